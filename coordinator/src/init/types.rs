//! Infers a column's type and options from sampled text. Whether a value is valid for a type is decided by the same
//! code as in a run.

use std::collections::BTreeSet;

use arrow::array::Array;
use thresher_base::Location;
use thresher_base::parse::date::ParsedDate;
use thresher_base::parse::number::DecimalMark;
use thresher_base::parse::{date, number};
use thresher_base::wording::grouped;
use thresher_formats::input::{StoredType, folded};
use thresher_formats::value::ColumnBuilder;
use thresher_job::{Column, ColumnType, Source};

use super::render::toml_string;
use super::sample::SampledField;
use super::sensitive;

/// A type fits if this percentage of the values is valid for it. The others are bad data, which a run should reject.
const MIN_VALID_PERCENT: usize = 95;
/// A number with more digits than a double holds is taken for an identifier.
const MAX_DOUBLE_DIGITS: usize = 15;

pub struct InferredColumn {
    pub column: Column,
    pub values: Vec<Option<String>>,
    /// What a reader of the job should know about the choice.
    pub notes: Vec<String>,
    /// What it seems to hold, if that is personal. The job file then quotes none of its values.
    pub sensitive: Option<&'static str>,
}

impl InferredColumn {
    pub fn non_null_values(&self) -> impl Iterator<Item = &str> {
        self.values.iter().flatten().map(String::as_str)
    }
}

pub fn is_nearly_all(some: usize, all: usize) -> bool {
    some > 0 && some * 100 >= all * MIN_VALID_PERCENT
}

fn is_null_marker(text: &str) -> bool {
    let code = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    code.is_some_and(|code| code.len() <= 2 && code.bytes().all(|byte| byte.is_ascii_alphabetic()))
        || (text.chars().count() <= 3 && text.chars().all(|c| "-–—?.*".contains(c)))
        || ["n.a.", "n.a", "nil", "missing", "unknown"].contains(&text.to_lowercase().as_str())
}

/// Whether the text is a number with a decimal point, and whether it is one with a decimal comma.
fn parses_by_mark(text: &str) -> [bool; 2] {
    [DecimalMark::Point, DecimalMark::Comma].map(|mark| number::plain(text, mark).is_some())
}

fn is_numeric(values: &[&str]) -> bool {
    is_nearly_all(values.iter().filter(|text| parses_by_mark(text).contains(&true)).count(), values.len())
}

/// A field's non-null values, or none if its file gives it a type.
fn untyped_values(field: &SampledField) -> Vec<&str> {
    field.values.iter().flatten().filter(|_| field.stored == StoredType::Text).map(String::as_str).collect()
}

/// Finds the markers that stand for null among numbers and dates, such as `-`. Makes them null in every field, as
/// the job's `missing` will, and returns them.
pub fn extract_null_markers(fields: &mut [SampledField]) -> Vec<String> {
    let mut all = BTreeSet::new();
    for field in fields.iter() {
        let (markers, rest): (Vec<&str>, Vec<&str>) =
            untyped_values(field).into_iter().partition(|text| is_null_marker(text));
        let dates = || rest.iter().filter(|text| date::parse(text).is_some()).count();
        if !markers.is_empty() && (is_numeric(&rest) || is_nearly_all(dates(), rest.len())) {
            all.extend(markers.into_iter().map(String::from));
        }
    }
    for value in fields.iter_mut().flat_map(|field| &mut field.values) {
        value.take_if(|text| all.contains(text));
    }
    all.into_iter().collect()
}

/// The decimal mark to declare, if a file might leave it ambiguous: a run refuses `1,234` unless another number in
/// its file shows which mark is used.
pub fn decimal_mark(fields: &[SampledField], has_semicolons: bool) -> Option<DecimalMark> {
    let (mut point, mut comma, mut is_ambiguous) = (0, 0, false);
    for text in fields.iter().map(untyped_values).filter(|values| is_numeric(values)).flatten() {
        match parses_by_mark(text) {
            [true, false] => point += 1,
            [false, true] => comma += 1,
            _ => {}
        }
        is_ambiguous |= text.contains(',') || (has_semicolons && text.contains('.'));
    }
    match (point, comma) {
        _ if !is_ambiguous => None,
        (0, 0) => Some(if has_semicolons { DecimalMark::Comma } else { DecimalMark::Point }),
        _ if is_nearly_all(point, point + comma) => Some(DecimalMark::Point),
        _ => is_nearly_all(comma, point + comma).then_some(DecimalMark::Comma),
    }
}

/// How a run would parse some values as a column.
struct ParseOutcome<'a> {
    valid: usize,
    null: usize,
    invalid: Vec<&'a str>,
}

impl<'a> ParseOutcome<'a> {
    fn of(column: &Column, decimal: Option<DecimalMark>, values: &[&'a str]) -> Self {
        let parse_with = |decimal| {
            let source = Source { decimal, ..Source::plain("", Location::root(), vec![column.clone()]) };
            let mut builder = ColumnBuilder::new(&source, 0);
            values.iter().for_each(|text| builder.push_text(text));
            builder.finish()
        };
        let built = parse_with(decimal);
        let null = built.array.null_count() - built.invalid.len();
        let mut invalid = built.invalid;
        // Without `decimal`, each file has its own mark.
        if decimal.is_none() && column.kind.is_number() && !invalid.is_empty() {
            let other = parse_with(Some(DecimalMark::Comma)).invalid;
            invalid.retain(|row| other.binary_search(row).is_ok());
        }
        let invalid: Vec<&str> = invalid.into_iter().map(|row| values[row as usize]).collect();
        Self { valid: values.len() - null - invalid.len(), null, invalid }
    }

    fn fits(&self) -> bool {
        is_nearly_all(self.valid, self.valid + self.invalid.len())
    }
}

pub fn infer_column(field: SampledField, decimal: Option<DecimalMark>) -> InferredColumn {
    let values: Vec<&str> = field.values.iter().flatten().map(String::as_str).collect();
    let mut notes = Vec::new();
    let sensitive = sensitive::kind_of(&field.name, field.values.iter().flatten().map(String::as_str))
        .filter(|_| !field.is_from_folders);
    let mut column = Column::plain(&field.name, ColumnType::Text);
    let mut absent = field.values.len() - values.len() - field.unreadable.min(field.values.len() - values.len());
    match field.stored {
        StoredType::As(kind) => column.kind = kind,
        _ => {
            column = choose_type(&field, &values, decimal, &mut notes).unwrap_or(column);
            let outcome = ParseOutcome::of(&column, decimal, &values);
            absent += outcome.null;
            // A run decides between day first and month first for each file, so either order is valid here.
            let is_date = |text: &&&str| {
                matches!(column.kind, ColumnType::Date | ColumnType::Timestamp)
                    && column.format.is_none()
                    && date::parse(text).is_some()
            };
            let invalid: Vec<_> = outcome.invalid.iter().filter(|text| !is_date(text)).collect();
            if let Some(example) = invalid.first() {
                let example = toml_string(&example[..example.floor_char_boundary(30)]);
                let example = if sensitive.is_some() { String::new() } else { format!(", such as {example}") };
                notes.push(format!("{} would be rejected{example}", grouped(invalid.len() as u64)));
            }
        }
    }
    let is_renamed = folded(&field.name) != folded(&field.input_name);
    let may_be_numbered = field.name.ends_with(char::is_numeric) && field.name != field.input_name.to_lowercase();
    if is_renamed || may_be_numbered {
        column.from = vec![field.input_name.clone()];
    }
    if field.unreadable > 0 {
        column.warn_on_invalid = true;
        notes.push(format!("{} with no scalar value, such as an object or NaN", grouped(field.unreadable as u64)));
    }
    column.optional = absent > 0 || field.missing_from_files > 0 || (values.is_empty() && !field.is_from_folders);
    match (absent, field.missing_from_files) {
        _ if values.is_empty() => notes.push("no value in the sample".into()),
        (0, 0) => {}
        (0, _) => notes.push("not in every file".into()),
        _ => notes.push(format!("{} without a value", grouped(absent as u64))),
    }
    InferredColumn { column, values: field.values, notes, sensitive }
}

/// Returns `None` for plain text.
fn choose_type(
    field: &SampledField,
    values: &[&str],
    decimal: Option<DecimalMark>,
    notes: &mut Vec<String>,
) -> Option<Column> {
    let of = |kind| Column::plain(&field.name, kind);
    let parse_as_type = |kind| ParseOutcome::of(&of(kind), decimal, values);
    let digits: Vec<&str> =
        values.iter().copied().filter(|text| text.bytes().all(|byte| byte.is_ascii_digit())).collect();
    let padded: BTreeSet<usize> =
        digits.iter().filter(|text| text.len() > 1 && text.starts_with('0')).map(|text| text.len()).collect();
    let is_time_unit =
        field.is_from_folders && ["month", "week", "day", "hour", "minute"].contains(&field.name.as_str());
    // Leading zeros mark a code, such as a postal code, except in folders such as `month=01`.
    if let Some(&width) = padded.first().filter(|_| !is_time_unit) {
        let code = Column { digits: u8::try_from(width).ok().filter(|width| *width <= 38), ..of(ColumnType::Text) };
        let is_code = padded.len() == 1 && digits.iter().all(|text| text.len() <= width);
        return (is_code && ParseOutcome::of(&code, decimal, values).fits()).then_some(code);
    }

    let (ints, doubles) = (parse_as_type(ColumnType::Int), parse_as_type(ColumnType::Double));
    if doubles.fits() {
        let is_packed_date = |text: &&str| text.len() == 8 && date::parse(text).is_some();
        let marks: &[char] = match decimal {
            Some(DecimalMark::Point) => &['.', 'e', 'E'],
            Some(DecimalMark::Comma) => &[',', 'e', 'E'],
            None => &['.', ',', 'e', 'E'],
        };
        let has_fraction = values.iter().any(|text| text.contains(marks) && parses_by_mark(text).contains(&true));
        return match ints.valid == doubles.valid && !has_fraction {
            true if field.name.contains("date") && values.iter().all(is_packed_date) => Some(of(ColumnType::Date)),
            true => Some(of(ColumnType::Int)),
            false => digits.iter().all(|text| text.len() <= MAX_DOUBLE_DIGITS).then(|| of(ColumnType::Double)),
        };
    }
    // A column of `F` or of `N` alone is more likely a code.
    let spellings: BTreeSet<String> = values.iter().map(|text| text.to_lowercase()).collect();
    let has_both = |pair: &[&str; 2]| pair.iter().all(|word| spellings.contains(*word));
    let has_word = ["true", "false", "yes", "no"].iter().any(|word| spellings.contains(*word));
    if (has_word || [["t", "f"], ["y", "n"]].iter().any(has_both)) && parse_as_type(ColumnType::Bool).fits() {
        return Some(of(ColumnType::Bool));
    }
    if parse_as_type(ColumnType::Duration).fits() {
        return Some(of(ColumnType::Duration));
    }
    choose_date_type(&field.name, values, notes)
}

fn choose_date_type(name: &str, values: &[&str], notes: &mut Vec<String>) -> Option<Column> {
    let parsed: Vec<(&str, ParsedDate)> = values.iter().filter_map(|text| Some((*text, date::parse(text)?))).collect();
    let kind = if parsed.iter().any(|(text, _)| text.contains(':')) { ColumnType::Timestamp } else { ColumnType::Date };
    let column = Column::plain(name, kind);
    let null = ParseOutcome::of(&column, None, values).null;
    if !is_nearly_all(parsed.len(), values.len() - null) {
        return None;
    }
    let (mut day_first, mut month_first, mut ambiguous) = (false, false, None);
    for (text, candidate) in &parsed {
        if let ParsedDate::Numeric { day_first: day, month_first: month, dotted } = candidate {
            day_first |= month.is_none();
            month_first |= day.is_none();
            if ambiguous.is_none() && day.is_some() && month.is_some() {
                ambiguous = Some((*text, *dotted));
            }
        }
    }
    let Some((example, dotted)) = ambiguous else { return Some(column) };

    // A file in which every date is ambiguous would fail a run, so the job declares the order.
    let separator = example.chars().find(|c| !c.is_ascii_digit())?;
    let find_format = |order: [&str; 2]| {
        let times = ["", " %H:%M", " %H:%M:%S", " %H:%M:%S%.f", " %I:%M %p", " %I:%M:%S %p", "T%H:%M:%S"];
        let mut formats = times.iter().map(|time| format!("{}{separator}{}{separator}%Y{time}", order[0], order[1]));
        formats.find(|format| {
            is_nearly_all(
                parsed.iter().filter(|(text, _)| date::parse_as(text, format).is_some()).count(),
                parsed.len(),
            )
        })
    };
    let (days, months) = (find_format(["%d", "%m"]), find_format(["%m", "%d"]));
    let format = match (day_first, month_first) {
        (true, false) => days.clone(),
        (false, true) => months.clone(),
        (false, false) => days.clone().filter(|_| dotted),
        (true, true) => None,
    };
    if format.is_none() {
        let formats = [days, months].map(|format| format.map(|format| toml_string(&format)));
        notes.push(match formats {
            [Some(days), Some(months)] => {
                format!("{example} is ambiguous; for a {kind}, give it format = {days} or {months}")
            }
            _ => format!("{example} is ambiguous, and the dates are not all written alike"),
        });
    }
    format.map(|format| Column { format: Some(format), ..column })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::init::render::declaration;

    fn field(name: &str, values: &str) -> SampledField {
        SampledField {
            name: name.into(),
            input_name: name.into(),
            stored: StoredType::Text,
            values: values.split('|').map(|text| (!text.is_empty()).then(|| text.to_owned())).collect(),
            unreadable: 0,
            missing_from_files: 0,
            is_from_folders: false,
        }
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
            ("1|(D)|2", r#"{ type = "int", optional = true }"#),
            (&one_in_twenty, r#""int""#),
            ("1|2|oops", r#""text""#),
            ("12345678901234567890123|1", r#""text""#),
            ("01001|36005|1003", r#"{ type = "text", digits = 5 }"#),
            ("007|0123", r#""text""#),
            ("yes|No", r#""bool""#),
            ("F|F", r#""text""#),
            ("PT5M|PT|P1DT2H", r#"{ type = "duration", optional = true }"#),
            ("2024-01-31|3 March 2020", r#""date""#),
            ("2024-01-31T10:00:00Z|2024-02-01", r#""timestamp""#),
            ("03/04/2019|25/04/2019", r#"{ type = "date", format = "%d/%m/%Y" }"#),
            ("03/04/2019 10:00|04/25/2019 11:30", r#"{ type = "timestamp", format = "%m/%d/%Y %H:%M" }"#),
            ("03.04.2019", r#"{ type = "date", format = "%d.%m.%Y" }"#),
            ("03/04/2019", r#""text""#),
            ("|", r#"{ type = "text", optional = true }"#),
        ] {
            let mut fields = [field("x", values)];
            extract_null_markers(&mut fields);
            let decimal = decimal_mark(&fields, false);
            let [field] = fields;
            assert_eq!(declaration(&infer_column(field, decimal).column), expected, "{values}");
        }
    }
}
