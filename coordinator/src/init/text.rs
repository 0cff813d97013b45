//! Writes the fitted job as TOML. Whatever came from the data is quoted, in comments too.

use std::fmt::Write;

use datafusion::sql::sqlparser::ast::Expr;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::{RESERVED_FOR_COLUMN_ALIAS, RESERVED_FOR_TABLE_ALIAS};
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use thresher_base::Location;
use thresher_base::parse::number::DecimalMark;
use thresher_base::wording::{counted, some_of};
use thresher_job::Column;

use super::layout::Folders;
use super::{Draft, plain_name, suggestions};

/// A comment starts no further right than this, unless its line is longer.
const COMMENT_COLUMN: usize = 64;

pub fn job(name: &str, input: &Location, output: &str, drafts: &[Draft]) -> String {
    let mut text = format!(
        "# A Thresher job, fitted to a sample of the data. It runs as it is:\n\
         #   coordinator submit job.toml\n\
         # Lines such as `# key = ...` are suggestions; remove the `# ` to use one.\n\
         name = {}\ninput = {}\noutput = {}  # relative to this file\n",
        quoted(name),
        quoted(input.as_str()),
        quoted(output)
    );
    for draft in drafts {
        text += &(settings(draft) + &columns(draft) + &checks(draft, drafts));
    }
    text += "\n# A table is a query over sources, whose accepted rows it sees, and other tables.\n\
             # It becomes a folder of Parquet files, or one file if it has `file = \"name.csv\"`.";
    let mut taken = drafts.iter().map(|draft| draft.group.name.clone()).collect();
    for draft in drafts {
        let name = plain_name(&format!("clean_{}", draft.group.name), "", &mut taken);
        let _ = writeln!(text, "\n[tables.{}]", key(&name));
        if !draft.partition_by.is_empty() {
            let _ = writeln!(text, "partition_by = {}", list(&draft.partition_by));
        }
        let _ = writeln!(text, "sql = {}", quoted(&format!("SELECT * FROM {}", in_sql(&draft.group.name))));
    }
    text
}

fn settings(draft: &Draft) -> String {
    let group = &draft.group;
    let mut text = format!("\n# {}; the sample has {}", counted(group.files.len(), "file"), counted(draft.rows, "row"));
    if draft.malformed > 0 {
        let _ = write!(text, ", and {} that could not be read", counted(draft.malformed, "record"));
    }
    let mut lines: Vec<(String, String)> = Vec::new();
    let mut add = |line: String, note: &str| lines.push((line, note.to_owned()));
    if group.path != group.name {
        add(format!("path = {}", quoted(&group.path)), "");
    }
    match group.folders {
        Folders::Dates => add(format!("partition_by_date = {}", list(&draft.partition_by)), "from the date folders"),
        _ if draft.partition_by.is_empty() => {}
        Folders::Named(_) => {
            add(format!("partition_by = {}", list(&draft.partition_by)), "from the name=value folders")
        }
    }
    if let Some(found) = &draft.key {
        let columns = [&draft.partition_by[..], &found.columns].concat();
        let note = match found.repeats {
            0 => "unique in the sample; a row that repeats it is rejected".into(),
            repeats => format!("rejects {} of the sample, as repeats", counted(repeats, "row")),
        };
        add(format!("{}key = {}", if found.is_convincing { "" } else { "# " }, list(&columns)), &note);
    }
    if !draft.missing.is_empty() {
        add(format!("missing = {}", list(&draft.missing)), "found among numbers or dates, and taken for no value");
    }
    match draft.decimal {
        Some(DecimalMark::Point) => add("decimal = \".\"".into(), "so 1,234 is over a thousand"),
        Some(DecimalMark::Comma) => add("decimal = \",\"".into(), "so 1.234 is over a thousand"),
        None => {}
    }
    add("# max_rejected_percent = 5".into(), "a gate: with more, nothing is published");
    format!("{text}.\n[sources.{}]\n{}", key(&group.name), aligned(&lines))
}

fn columns(draft: &Draft) -> String {
    let line = |fitted: &super::Fitted| {
        (format!("{} = {}", key(&fitted.column.name), declaration(&fitted.column)), fitted.notes.join("; "))
    };
    let lines: Vec<_> = draft.columns.iter().map(line).collect();
    let mut text = format!("\n[sources.{}.columns]\n{}", key(&draft.group.name), aligned(&lines));
    if !draft.nested.is_empty() {
        let names = some_of(draft.nested.iter().map(|name| quoted(name)));
        let _ = writeln!(text, "# Left out, since no type holds lists of objects, or maps: {names}");
    }
    text
}

fn checks(draft: &Draft, all: &[Draft]) -> String {
    let mut text = format!("\n[sources.{}.checks]\n", key(&draft.group.name));
    let mut lines = suggestions::checks(draft, all);
    if lines.is_empty() {
        lines.push("Each is a SQL condition that a row must pass, such as: amount_is_positive = \"amount > 0\"".into());
    }
    text.extend(lines.iter().map(|line| format!("# {line}\n")));
    text
}

pub fn declaration(column: &Column) -> String {
    let mut options = Vec::new();
    options.extend(column.digits.map(|digits| format!("digits = {digits}")));
    options.extend(column.format.as_ref().map(|format| format!("format = {}", quoted(format))));
    options.extend((column.from != [column.name.as_str()]).then(|| format!("from = {}", list(&column.from))));
    options.extend(column.optional.then(|| "optional = true".into()));
    options.extend(column.warn_on_invalid.then(|| "on_invalid = \"warn\"".into()));
    match options.is_empty() {
        true => format!("\"{}\"", column.kind),
        false => format!("{{ type = \"{}\", {} }}", column.kind, options.join(", ")),
    }
}

/// Lines, each with its comment if it has one.
fn aligned(lines: &[(String, String)]) -> String {
    let widths = lines.iter().filter(|(_, note)| !note.is_empty()).map(|(line, _)| line.chars().count());
    let width = widths.filter(|width| *width <= COMMENT_COLUMN).max().unwrap_or(0);
    let line = |(line, note): &(String, String)| match note.is_empty() {
        true => format!("{line}\n"),
        false => format!("{line:width$}  # {}\n", note.replace(char::is_control, " ")),
    };
    lines.iter().map(line).collect()
}

/// A TOML string on one line.
pub fn quoted(text: &str) -> String {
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

pub fn list(texts: &[String]) -> String {
    format!("[{}]", texts.iter().map(|text| quoted(text)).collect::<Vec<_>>().join(", "))
}

/// A name that [`plain_name`] gave, as a TOML key.
pub fn key(name: &str) -> String {
    if name.is_ascii() { name.to_owned() } else { quoted(name) }
}

/// A name that [`plain_name`] gave, in SQL.
pub fn in_sql(name: &str) -> String {
    let reserved = [RESERVED_FOR_COLUMN_ALIAS, RESERVED_FOR_TABLE_ALIAS].concat();
    let is_reserved = matches!(Token::make_keyword(name), Token::Word(word) if reserved.contains(&word.keyword));
    let test =
        Parser::new(&GenericDialect).try_with_sql(&format!("{name} IN (1)")).and_then(|mut test| test.parse_expr());
    let is_a_name = matches!(test, Ok(Expr::InList { expr, .. }) if matches!(*expr, Expr::Identifier(_)));
    let is_plain = name.is_ascii() && is_a_name && !is_reserved;
    if is_plain { name.to_owned() } else { format!("\"{name}\"") }
}
