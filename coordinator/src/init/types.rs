//! Infers a column's type and options from sampled text.
//!
//! A type is chosen only if it keeps every sampled value, as judged by the same code as in a run. Otherwise the column is
//! text, and a note offers the narrower type.

use std::collections::BTreeSet;

use arrow::array::Array;
use thresher_base::Location;
use thresher_base::parse::date;
use thresher_base::parse::number::DecimalMark;
use thresher_base::wording::grouped;
use thresher_formats::input::{StoredType, folded};
use thresher_formats::value::ColumnBuilder;
use thresher_job::{Column, ColumnType, Source};

use super::render::{declaration, toml_string};
use super::sample::SampledField;
use super::{dates, nested, numbers, sensitive};

/// A type is offered if this percentage of the values is valid for it.
const MIN_VALID_PERCENT: usize = 95;

pub struct InferredColumn {
    pub column: Column,
    pub values: Vec<Option<String>>,
    /// What a reader of the job should know about the choice.
    pub notes: Vec<String>,
    /// What it seems to hold, if that is personal. The job file then quotes none of its values.
    pub sensitive: Option<&'static str>,
}

/// A type that the values suggest.
pub struct Candidate {
    pub column: Column,
    /// Why it may change their meaning, although they are valid for it.
    pub doubt: Option<String>,
}

impl InferredColumn {
    pub fn non_null_values(&self) -> impl Iterator<Item = &str> {
        self.values.iter().flatten().map(String::as_str)
    }
}

impl From<Column> for Candidate {
    fn from(column: Column) -> Self {
        Self { column, doubt: None }
    }
}

pub fn is_nearly_all(some: usize, all: usize) -> bool {
    some > 0 && some * 100 >= all * MIN_VALID_PERCENT
}

/// Whether enough values are of a type to offer it. In a small sample one other value, such as a unit, is over 5%.
pub fn is_worth_offering(some: usize, all: usize) -> bool {
    is_nearly_all(some, all) || some > 1 && some + 1 == all
}

/// What stands for null among numbers or dates, besides what every such column takes for it.
pub fn is_null_marker(text: &str) -> bool {
    let code = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    code.is_some_and(|code| code.len() <= 2 && code.bytes().all(|byte| byte.is_ascii_alphabetic()))
        || (text.chars().count() <= 3 && text.chars().all(|c| "-–—?.*".contains(c)))
        || ["n.a.", "n.a", "nil", "missing", "unknown", "nan", "nat"].contains(&text.to_lowercase().as_str())
}

/// How a run would parse some values as a column.
#[derive(Default)]
struct ParseOutcome<'a> {
    null: usize,
    invalid: Vec<&'a str>,
}

impl<'a> ParseOutcome<'a> {
    /// `files` has the values of each file, since without `decimal` each has its own mark.
    fn of(column: &Column, decimal: Option<DecimalMark>, files: &[Vec<&'a str>]) -> Self {
        let mut outcome = Self::default();
        for values in files {
            let parse_with = |decimal| {
                let source = Source { decimal, ..Source::plain("", Location::root(), vec![column.clone()]) };
                let mut builder = ColumnBuilder::new(&source, 0);
                values.iter().for_each(|text| builder.push_text(text));
                builder.finish()
            };
            let other = (decimal.is_none() && column.kind.is_number()).then(|| parse_with(Some(DecimalMark::Comma)));
            let marks = [parse_with(decimal)].into_iter().chain(other);
            let Some(built) = marks.min_by_key(|built| built.invalid.len()) else { continue };
            outcome.null += built.array.null_count() - built.invalid.len();
            outcome.invalid.extend(built.invalid.iter().map(|&row| values[row as usize]));
        }
        outcome
    }
}

/// The trimmed values of each file that are not empty.
fn values_by_file(field: &SampledField) -> Vec<Vec<&str>> {
    let ends = field.file_ends.iter().copied().chain([field.values.len()]);
    let files =
        [0].into_iter().chain(field.file_ends.iter().copied()).zip(ends).map(|(start, end)| &field.values[start..end]);
    files
        .map(|values| values.iter().flatten().map(|text| text.trim()).filter(|text| !text.is_empty()).collect())
        .collect()
}

pub fn infer_column(mut field: SampledField, decimal: Option<DecimalMark>) -> InferredColumn {
    let files = values_by_file(&field);
    let (values, mut notes) = (files.concat(), Vec::new());
    let is_scalar = matches!(field.stored, StoredType::Text | StoredType::As(_));
    let sensitive =
        sensitive::kind_of(&field.name, values.iter().copied()).filter(|_| is_scalar && !field.is_from_folders);
    let mut absent = (field.values.len() - values.len()).saturating_sub(if is_scalar { field.unreadable } else { 0 });
    let mut column = match &field.stored {
        StoredType::As(kind) => Column::plain(&field.name, *kind),
        StoredType::Nested => nested::infer(&field.name, &values, decimal, 0),
        StoredType::Declared(column) => {
            let has_spaces = values.iter().any(|json| json.contains("\" ") || json.contains(" \""));
            nested::with_each_part(nested::renamed(Column::clone(column), &field.name), &|part| {
                (part.keeps_spaces, part.warn_on_invalid) =
                    (has_spaces && part.kind == ColumnType::Text, field.unreadable > 0);
            })
        }
        StoredType::Text => {
            let narrower = narrower_type(&field, &files, decimal, sensitive.is_none(), &mut notes);
            absent += narrower.as_ref().map_or(0, |column| ParseOutcome::of(column, decimal, &files).null);
            narrower.unwrap_or_else(|| text_column(&field, &mut notes))
        }
    };
    let may_be_numbered = field.name.ends_with(char::is_numeric) && field.name != field.input_name.to_lowercase();
    if folded(&field.name) != folded(&field.input_name) || may_be_numbered || field.has_twin {
        column.from = vec![field.input_name.clone()];
    }
    if field.unreadable > 0 {
        column.warn_on_invalid = true;
        notes.push(format!(
            "{} with a value that no column holds, such as NaN or an infinite date",
            grouped(field.unreadable as u64)
        ));
    }
    if !column.missing.is_empty() {
        notes.push("`missing` was found among its values, and is read as null".into());
    }
    column.optional = absent > 0 || field.missing_from_files > 0 || (values.is_empty() && !field.is_from_folders);
    match (absent, field.missing_from_files) {
        _ if values.is_empty() => notes.push("no value in the sample".into()),
        (0, 0) => {}
        (0, _) => notes.push("not in every file".into()),
        _ => notes.push(format!("{} without a value", grouped(absent as u64))),
    }
    for value in &mut field.values {
        *value = value
            .as_deref()
            .map(str::trim)
            .filter(|text| !text.is_empty() && !column.missing.iter().any(|marker| marker == text))
            .map(str::to_owned);
    }
    InferredColumn { column, values: field.values, notes, sensitive }
}

fn text_column(field: &SampledField, notes: &mut Vec<String>) -> Column {
    let has_spaces = field.values.iter().flatten().any(|text| text.trim().len() < text.len());
    if has_spaces && !field.has_exact_text {
        notes.push("spaces around its values are removed; trim = false keeps them".into());
    }
    Column { keeps_spaces: has_spaces && field.has_exact_text, ..Column::plain(&field.name, ColumnType::Text) }
}

/// The type that keeps every value, if there is one but plain text.
fn narrower_type(
    field: &SampledField,
    files: &[Vec<&str>],
    decimal: Option<DecimalMark>,
    may_quote: bool,
    notes: &mut Vec<String>,
) -> Option<Column> {
    let (markers, values): (Vec<&str>, Vec<&str>) = files.concat().into_iter().partition(|text| is_null_marker(text));
    let missing = Vec::from_iter(BTreeSet::from_iter(markers).into_iter().map(str::to_owned));
    let candidates = [
        numbers::candidate(field, &values, decimal),
        is_bool(&values).then(|| Column::plain(&field.name, ColumnType::Bool).into()),
        Some(Column::plain(&field.name, ColumnType::Duration).into()),
        dates::candidate(&field.name, &values),
    ];
    for Candidate { mut column, doubt } in candidates.into_iter().flatten() {
        if column.kind != ColumnType::Bool {
            column.missing.clone_from(&missing);
        }
        let ParseOutcome { null, mut invalid } = ParseOutcome::of(&column, decimal, files);
        // A run decides between day first and month first for each file, and no date here is ambiguous.
        invalid.retain(|text| !(column.kind.is_time() && column.format.is_none() && date::parse(text).is_some()));
        let all = files.iter().map(Vec::len).sum::<usize>() - null;
        let offer = declaration(&column);
        match (invalid.first(), doubt) {
            _ if !is_worth_offering(all - invalid.len(), all) => continue,
            (None, None) => return Some(column),
            (None, Some(doubt)) => notes.push(format!("may be {offer}, but {doubt}")),
            (Some(example), _) => {
                let is_first = invalid.len() == 1 && files.iter().flatten().next() == Some(example);
                let example = toml_string(&example[..example.floor_char_boundary(30)]);
                let example = if may_quote { format!(", such as {example}") } else { String::new() };
                let place = if is_first { ", in the first row, which may be a line of units" } else { "" };
                notes.push(format!("as {offer}, {} would be rejected{example}{place}", grouped(invalid.len() as u64)));
            }
        }
        break;
    }
    None
}

/// A column of `F` or of `N` alone is more likely a code.
fn is_bool(values: &[&str]) -> bool {
    let spellings: BTreeSet<String> = values.iter().map(|text| text.to_lowercase()).collect();
    let has_both = |pair: &[&str; 2]| pair.iter().all(|word| spellings.contains(*word));
    ["true", "false", "yes", "no"].iter().any(|word| spellings.contains(*word))
        || [["t", "f"], ["y", "n"]].iter().any(has_both)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn field(name: &str, values: &str) -> SampledField {
        let values = values.split('|').map(|text| (!text.is_empty()).then(|| text.to_owned())).collect();
        SampledField { values, ..SampledField::new(name.into(), name, StoredType::Text) }
    }

    #[test]
    fn values_decide_the_type() {
        let one_in_twenty = format!("{}oops", "1|".repeat(19));
        for (values, expected) in [
            ("1|-2|0", r#""int""#),
            ("1|2.0", r#""double""#),
            ("1,5|2", r#""double""#),
            ("1,234|2", r#""int""#),
            ("1||NA", r#"{ type = "int", optional = true }"#),
            ("1|(D)|2", r#"{ type = "int", missing = ["(D)"], optional = true }"#),
            ("1.5|NaN", r#"{ type = "double", missing = ["NaN"], optional = true }"#),
            ("+|-|+", r#""text""#),
            (&one_in_twenty, r#""text""#),
            ("+4915100000001|+15550000003", r#""text""#),
            ("018.82|250.00", r#""text""#),
            ("192.168.100.200|172.217.160.142", r#""text""#),
            ("1E5|2E4", r#""text""#),
            ("1e-05|2.5", r#""double""#),
            ("1,2|2,10", r#""text""#),
            ("1.5|2,5", r#""text""#),
            ("0.30000000000000004|0.10000000000000001", r#""double""#),
            ("1234567890123456789.12|1", r#""text""#),
            ("$5|($1,200.50)", r#""text""#),
            ("1|2|oops", r#""text""#),
            ("12345678901234567890123|1", r#""text""#),
            ("01001|36005", r#"{ type = "text", digits = 5 }"#),
            ("01001|36005|1003", r#""text""#),
            ("007|0123", r#""text""#),
            ("yes|No", r#""bool""#),
            ("F|F", r#""text""#),
            ("PT5M|PT|P1DT2H", r#"{ type = "duration", optional = true }"#),
            ("2024-01-31|3 March 2020", r#""date""#),
            ("2024-01-31T10:00:00|2024-02-01", r#""timestamp""#),
            ("2024-01-31T10:00:00Z|2024-02-01 09:00 PST", r#""timestamptz""#),
            ("2024-01-31T10:00:00Z|2024-02-01", r#""text""#),
            ("2024-01-31T10:00:00.123456789", r#""text""#),
            ("01/01/2024|13/01/2024|02/01/2024|05/02/24", r#""text""#),
            ("03/04/2019|25/04/2019", r#"{ type = "date", format = "%d/%m/%Y" }"#),
            ("03/04/2019 10:00|04/25/2019 11:30", r#"{ type = "timestamp", format = "%m/%d/%Y %H:%M" }"#),
            ("03.04.2019", r#"{ type = "date", format = "%d.%m.%Y" }"#),
            ("03/04/2019", r#""text""#),
            ("|", r#"{ type = "text", optional = true }"#),
        ] {
            let fields = [field("x", values)];
            let decimal = numbers::decimal_mark(&fields, false);
            let [field] = fields;
            assert_eq!(declaration(&infer_column(field, decimal).column), expected, "{values}");
        }
    }
}
