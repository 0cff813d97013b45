//! A column's decimal mark and date order in one file, decided from all of its values.
//!
//! A file is first read in the default style while [`Evidence`] is gathered. Only if the evidence
//! calls for another style is it read again, so clean files are read once, and the result does not
//! depend on how the file was split.

use serde::{Deserialize, Serialize};
use thresher_base::parse::epoch::Epoch;
use thresher_base::parse::number::DecimalMark;
use thresher_job::{ColumnType, Source};

use super::Evidence;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Style {
    /// A decimal point. A numeric date is valid only if day and month can be in just one order.
    #[default]
    Default,
    DecimalComma,
    Dates(DateOrder),
    /// The decimal mark could not be decided, so a number that is valid with either mark is invalid.
    Ambiguous,
    /// No other time is near 1970, so the numbers that give one in its first months are in the wrong unit.
    NotFrom1970,
}

/// A value with two meanings, between which nothing in its file decides.
#[derive(Debug, Clone, PartialEq)]
pub struct Ambiguity {
    pub field: usize,
    pub value: String,
    pub cause: &'static str,
    pub remedy: String,
}

/// The style of each of the source's fields in a file, and the values that remain ambiguous.
///
/// `semicolons` says that the file is delimited by `;`, as spreadsheets write it where the comma is the decimal mark.
pub fn decide_styles(source: &Source, evidence: &[Evidence], semicolons: bool) -> (Vec<Style>, Vec<Ambiguity>) {
    let columns = Vec::from_iter(source.fields().iter().map(|field| field.column.element()));
    let mut all_numbers = Evidence::default();
    for (_, column_evidence) in columns.iter().zip(evidence).filter(|(column, _)| column.kind.is_number()) {
        all_numbers.merge(column_evidence);
    }
    let mut ambiguities = Vec::new();
    let mut styles = Vec::new();
    for (index, (column, column_evidence)) in columns.iter().zip(evidence).enumerate() {
        let style = match column.kind {
            _ if column_evidence.is_empty() => Ok(Style::Default),
            kind if kind.is_number() => {
                number_style(kind, column_evidence, &all_numbers, semicolons).map_err(|value| Ambiguity {
                    field: index,
                    value: value.clone(),
                    cause: "its separator may be a decimal mark or may group thousands",
                    remedy: format!("set `decimal = \".\"` or `decimal = \",\"` in [sources.{}]", source.name),
                })
            }
            _ if column.format.as_deref().and_then(Epoch::of_format).is_some() => {
                let is_wrong_unit =
                    column_evidence.ambiguous_other.is_some() && column_evidence.point_or_day_first == 0;
                Ok(if is_wrong_unit { Style::NotFrom1970 } else { Style::Default })
            }
            kind if kind.is_time() => date_style(column_evidence).map_err(|value| Ambiguity {
                field: index,
                value: value.clone(),
                cause: "the day or the month may come first",
                remedy: "give the column a `format`, such as \"%d/%m/%Y\" or \"%m/%d/%Y\"".into(),
            }),
            _ => Ok(Style::Default),
        };
        styles.push(style.unwrap_or_else(|ambiguity| {
            ambiguities.push(ambiguity);
            if column.kind.is_number() { Style::Ambiguous } else { Style::Default }
        }));
    }
    (styles, ambiguities)
}

/// `file` is the evidence of all number columns. The error is an ambiguous value.
fn number_style<'a>(
    kind: ColumnType,
    column_evidence: &'a Evidence,
    file: &Evidence,
    semicolons: bool,
) -> Result<Style, &'a String> {
    match column_evidence.majority_mark().or(file.majority_mark()) {
        Some(DecimalMark::Point) => Ok(Style::Default),
        Some(DecimalMark::Comma) => Ok(Style::DecimalComma),
        None => match (&column_evidence.ambiguous_other, &column_evidence.ambiguous_dotted) {
            // As a fraction, `1,234` could not be an int at all.
            (Some(value), _) if kind != ColumnType::Int || semicolons => Err(value),
            (_, Some(value)) if semicolons => Err(value),
            _ if semicolons && column_evidence.comma_or_month_first > 0 => Ok(Style::DecimalComma),
            _ => Ok(Style::Default),
        },
    }
}

/// The error is an ambiguous value.
fn date_style(column_evidence: &Evidence) -> Result<Style, &String> {
    let ambiguous = column_evidence.ambiguous_other.as_ref().or(column_evidence.ambiguous_dotted.as_ref());
    match (ambiguous, column_evidence.point_or_day_first > 0, column_evidence.comma_or_month_first > 0) {
        (None, ..) => Ok(Style::Default),
        (_, true, false) => Ok(Style::Dates(DateOrder::DayFirst)),
        (_, false, true) => Ok(Style::Dates(DateOrder::MonthFirst)),
        // Wherever dates are written with dots, the day comes first.
        (_, false, false) if column_evidence.ambiguous_other.is_none() => Ok(Style::Dates(DateOrder::DayFirst)),
        (Some(value), ..) => Err(value),
    }
}
