//! Writes the inferred job as TOML. Whatever came from the data is quoted, in comments too.

use std::fmt::Write;

use datafusion::sql::sqlparser::ast::Expr;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::{RESERVED_FOR_COLUMN_ALIAS, RESERVED_FOR_TABLE_ALIAS};
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use thresher_base::Location;
use thresher_base::parse::number::DecimalMark;
use thresher_base::wording::{abbreviated_list, counted, truncate_chars};
use thresher_job::{Column, ColumnType, HeaderLine, ReadOptions};

use super::layout::FolderScheme;
use super::{InferredSource, suggestions, unique_snake_case};

/// A comment starts no further right than this, unless its line is longer.
const MAX_COMMENT_COLUMN: usize = 64;

pub fn job(name: &str, input: &Location, output: &str, sources: &[InferredSource]) -> String {
    let mut text = format!(
        "# A Thresher job, inferred from a sample of the data. It runs as it is:\n\
         #   coordinator submit job.toml\n\
         # Lines such as `# key = ...` are suggestions; remove the `# ` to use one.\n\
         name = {}\ninput = {}\noutput = {}  # relative to this file\n",
        toml_string(name),
        toml_string(input.as_str()),
        toml_string(output)
    );
    for source in sources {
        text += &(settings(source) + &columns(source) + &checks(source, sources));
    }
    text += "\n# A table is a query over the accepted rows of sources, and over other tables.\n\
             # It becomes a folder of Parquet files, or one file if it has `file = \"name.csv\"`.";
    let mut taken = sources.iter().map(|source| source.group.name.clone()).collect();
    for source in sources {
        let name = unique_snake_case(&format!("clean_{}", source.group.name), "", &mut taken);
        let _ = writeln!(text, "\n[tables.{}]", toml_key(&name));
        if !source.partition_by.is_empty() {
            let _ = writeln!(text, "partition_by = {}", toml_array(&source.partition_by));
        }
        let _ =
            writeln!(text, "sql = {}", toml_string(&format!("SELECT * FROM {}", sql_identifier(&source.group.name))));
    }
    text
}

fn settings(source: &InferredSource) -> String {
    let (group, is_delta) = (&source.group, source.group.files.iter().any(|file| file.in_delta.is_some()));
    let mut text =
        format!("\n# {}; the sample has {}", counted(group.files.len(), "file"), counted(source.rows, "row"));
    if source.malformed > 0 {
        let _ = write!(text, ", and {} that could not be read", counted(source.malformed, "record"));
    }
    let mut lines: Vec<(String, String)> = Vec::new();
    let mut add = |line: String, note: &str| lines.push((line, note.to_owned()));
    if group.path != group.name {
        add(format!("path = {}", toml_string(&group.path)), "");
    }
    match group.folders {
        FolderScheme::Dates => {
            add(format!("partition_by_date = {}", toml_array(&source.partition_by)), "from the date folders")
        }
        _ if source.partition_by.is_empty() => {}
        FolderScheme::Named(_) => {
            let note = if is_delta { "from the Delta table" } else { "from the name=value folders" };
            add(format!("partition_by = {}", toml_array(&source.partition_by)), note)
        }
    }
    if let Some(key) = &source.key {
        let columns = [&source.partition_by[..], &key.columns].concat();
        let note = match key.duplicates {
            0 => "unique in the sample; a row that repeats it is rejected".into(),
            duplicates => format!("rejects {} of the sample as duplicates", counted(duplicates, "row")),
        };
        add(format!("{}key = {}", if key.is_declared { "" } else { "# " }, toml_array(&columns)), &note);
    }
    let discovered = || group.files.iter().flat_map(|file| &file.discovered);
    let ReadOptions { header, comment, skip_footer, sheet, records, .. } = &group.options;
    if let Some(sheet) = sheet {
        add(format!("sheet = {}", toml_string(sheet)), "");
    }
    if !records.is_empty() {
        let outer = discovered().find(|found| !found.outer_keys.is_empty()).map(|found| &found.outer_keys);
        let around =
            outer.map_or("what is around it".into(), |keys| abbreviated_list(keys.iter().map(|key| toml_string(key))));
        add(
            format!("records = {}", toml_string(&records.join("."))),
            &format!("the rows are this array's items; not read: {around}"),
        );
    }
    if let Some(title) = discovered().find_map(|found| found.title.as_ref()).filter(|_| *header != HeaderLine::Absent) {
        let title = toml_string(&truncate_chars(title, 30));
        add(
            "header = true".into(),
            &format!("what lies above it is skipped, from {title} on; give its line if that is wrong"),
        );
    }
    if *header == HeaderLine::Absent {
        add(
            "header = false".into(),
            "the first line looks like a row, so the columns go by position; rename them freely",
        );
    }
    if let Some(comment) = comment {
        add(format!("comment = {}", toml_string(comment)), "lines that start so are skipped");
    }
    match (group.footer.as_ref().map(|start| toml_string(&truncate_chars(start, 30))), skip_footer) {
        (Some(start), 0) => {
            add("# skip_footer = 1".into(), &format!("some files end in lines such as {start}, which are read as rows"))
        }
        (Some(start), _) => add(
            format!("skip_footer = {skip_footer}"),
            &format!("each file's last lines, from {start} on, are no rows"),
        ),
        (None, _) => {}
    }
    match source.decimal {
        Some(DecimalMark::Point) => add("decimal = \".\"".into(), "so 1,234 is over a thousand"),
        Some(DecimalMark::Comma) => add("decimal = \",\"".into(), "so 1.234 is over a thousand"),
        None => {}
    }
    match group.is_in_output {
        _ if is_delta => {
            add("# history = \"mirror\"".into(), "as always for a Delta table: what it deletes is removed here")
        }
        true => {
            add("history = \"mirror\"".into(), "this is another job's table: what that job removes is removed here")
        }
        false => add(
            "# history = \"keep\"".into(),
            "rows outlive their files; \"keep\" always stores them, for later tables, and \"mirror\" deletes them too",
        ),
    }
    add("# max_rejected_percent = 5".into(), "a quality gate: if more is rejected, nothing is published");
    format!("{text}.\n[sources.{}]\n{}", toml_key(&group.name), align_comments(&lines))
}

fn columns(source: &InferredSource) -> String {
    let is_in_order = source.group.options.header == HeaderLine::Absent;
    let line = |column: &Column| match is_in_order {
        true => field(&Column { from: vec![column.name.clone()], ..column.clone() }),
        false => field(column),
    };
    let mut lines = Vec::new();
    for super::InferredColumn { column, notes, sensitive, .. } in &source.columns {
        let mut notes = notes.clone();
        notes.extend(
            sensitive
                .map(|kind| format!("likely {kind}: `sensitive = true` keeps them out of rejected rows and reports")),
        );
        lines.push((line(column), notes.join("; ")));
    }
    format!("\n[sources.{}.columns]\n{}", toml_key(&source.group.name), align_comments(&lines))
}

fn checks(source: &InferredSource, all: &[InferredSource]) -> String {
    let mut text = format!("\n[sources.{}.checks]\n", toml_key(&source.group.name));
    let mut lines = suggestions::checks(source, all);
    if lines.is_empty() {
        lines.push("Each is a SQL condition that a row must pass, such as: amount_is_positive = \"amount > 0\"".into());
    }
    text.extend(lines.iter().map(|line| format!("# {line}\n")));
    text
}

fn field(column: &Column) -> String {
    format!("{} = {}", toml_key(&column.name), declaration(column))
}

pub fn declaration(column: &Column) -> String {
    let (element, mut options) = (column.element(), Vec::new());
    if let Some(digits) = element.digits {
        options.push(format!("digits = {digits}"));
    }
    options.extend(element.format.iter().map(|format| format!("format = {}", toml_string(format))));
    options.extend(element.symbols.iter().map(|symbols| format!("symbols = {}", toml_array(symbols))));
    options.extend((!element.missing.is_empty()).then(|| format!("missing = {}", toml_array(&element.missing))));
    options.extend(element.keeps_spaces.then(|| "trim = false".into()));
    if column.from != [column.name.as_str()] {
        options.push(format!("from = {}", toml_array(&column.from)));
    }
    if column.optional {
        options.push("optional = true".into());
    }
    if column.warn_on_invalid {
        options.push("on_invalid = \"warn\"".into());
    }
    if element.kind == ColumnType::Struct {
        options.push(format!("columns = {{ {} }}", Vec::from_iter(element.columns.iter().map(field)).join(", ")));
    }
    match options.is_empty() {
        true => format!("\"{}\"", column.type_name()),
        false => format!("{{ type = \"{}\", {} }}", column.type_name(), options.join(", ")),
    }
}

/// Joins pairs of a line and its comment, which may be empty, so that the comments start in one column.
fn align_comments(lines: &[(String, String)]) -> String {
    let widths = lines.iter().filter(|(_, note)| !note.is_empty()).map(|(line, _)| line.chars().count());
    let width = widths.filter(|width| *width <= MAX_COMMENT_COLUMN).max().unwrap_or(0);
    let line = |(line, note): &(String, String)| match note.is_empty() {
        true => format!("{line}\n"),
        false => format!("{line:width$}  # {}\n", note.replace(char::is_control, " ")),
    };
    lines.iter().map(line).collect()
}

/// A TOML string on one line.
pub fn toml_string(text: &str) -> String {
    if text.contains(['"', '\\']) && !text.contains(|c: char| c == '\'' || c.is_control()) {
        return format!("'{text}'");
    }
    let escaped = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if c.is_control() => format!("\\u{:04X}", u32::from(c)),
        _ => c.to_string(),
    };
    format!("\"{}\"", text.chars().map(escaped).collect::<String>())
}

pub fn toml_array(texts: &[String]) -> String {
    format!("[{}]", texts.iter().map(|text| toml_string(text)).collect::<Vec<_>>().join(", "))
}

/// A name from [`unique_snake_case`] as a TOML key.
pub fn toml_key(name: &str) -> String {
    if name.is_ascii() { name.to_owned() } else { toml_string(name) }
}

/// A name from [`unique_snake_case`] as a SQL identifier, which is quoted only if it must be.
pub fn sql_identifier(name: &str) -> String {
    let reserved = [RESERVED_FOR_COLUMN_ALIAS, RESERVED_FOR_TABLE_ALIAS].concat();
    let is_reserved = matches!(Token::make_keyword(name), Token::Word(word) if reserved.contains(&word.keyword));
    // Some words that are not reserved, such as `user`, still do not parse as a column.
    let parsed =
        Parser::new(&GenericDialect).try_with_sql(&format!("{name} IN (1)")).and_then(|mut parser| parser.parse_expr());
    let is_identifier = matches!(parsed, Ok(Expr::InList { expr, .. }) if matches!(*expr, Expr::Identifier(_)));
    let is_plain = name.is_ascii() && is_identifier && !is_reserved;
    if is_plain { name.to_owned() } else { format!("\"{name}\"") }
}
