//! A column's decimal mark and date order in one file, decided from all of its values.
//!
//! A file is first read in the default style while [`Evidence`] is gathered. Only if the evidence
//! calls for another style is it read again, so clean files are read once, and the result does not
//! depend on how the file was split.

use serde::{Deserialize, Serialize};
use thresher_base::parse::number::DecimalMark;
use thresher_job::{ColumnType, Source};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Style {
    /// A decimal point; of numeric dates only those with a single reading.
    #[default]
    Usual,
    DecimalComma,
    Dates(DateOrder),
    /// Nothing settles the mark, so a number that reads two ways is invalid.
    Unsettled,
}

/// What one column's values in one file say about their style.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Evidence {
    /// Values that read only with a decimal point, or only with the day first.
    pub first: u64,
    /// Values that read only with a decimal comma, or only with the month first.
    pub second: u64,
    /// A value that reads both ways, of which custom favours one: `1.234`, `03.04.2019`.
    pub dotted: Option<String>,
    /// A value that reads both ways: `1,234`, `03/04/2019`.
    pub open: Option<String>,
    /// A duration in months or years.
    pub calendar: Option<String>,
}

/// A value whose reading nothing in its file settles.
#[derive(Debug, Clone, PartialEq)]
pub struct Ambiguity {
    pub column: usize,
    pub value: String,
    pub cause: &'static str,
    pub remedy: String,
}

impl Evidence {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Adds the evidence of a later part of the file.
    pub fn merge(&mut self, later: &Self) {
        self.first += later.first;
        self.second += later.second;
        for (ours, theirs) in
            [(&mut self.dotted, &later.dotted), (&mut self.open, &later.open), (&mut self.calendar, &later.calendar)]
        {
            if ours.is_none() {
                ours.clone_from(theirs);
            }
        }
    }

    fn majority_mark(&self) -> Option<DecimalMark> {
        match self.first.cmp(&self.second) {
            std::cmp::Ordering::Greater => Some(DecimalMark::Point),
            std::cmp::Ordering::Less => Some(DecimalMark::Comma),
            std::cmp::Ordering::Equal => None,
        }
    }
}

/// The style of each column of a file, and the values that remain ambiguous.
///
/// `semicolons` says that the file is delimited as spreadsheets do where the comma is the mark.
pub fn decide_styles(source: &Source, evidence: &[Evidence], semicolons: bool) -> (Vec<Style>, Vec<Ambiguity>) {
    let mut all_numbers = Evidence::default();
    for (_, seen) in source.columns.iter().zip(evidence).filter(|(column, _)| column.kind.is_number()) {
        all_numbers.merge(seen);
    }
    let mut ambiguities = Vec::new();
    let mut styles = Vec::new();
    for (index, (column, seen)) in source.columns.iter().zip(evidence).enumerate() {
        let style = match column.kind {
            _ if seen.is_empty() => Ok(Style::Usual),
            kind if kind.is_number() => number_style(kind, seen, &all_numbers, semicolons).map_err(|value| Ambiguity {
                column: index,
                value: value.clone(),
                cause: "its separator may be a decimal mark or may group thousands",
                remedy: format!("set `decimal = \".\"` or `decimal = \",\"` in [sources.{}]", source.name),
            }),
            ColumnType::Date | ColumnType::Timestamp => date_style(seen).map_err(|value| Ambiguity {
                column: index,
                value: value.clone(),
                cause: "the day or the month may come first",
                remedy: "give the column a `format`, such as \"%d/%m/%Y\" or \"%m/%d/%Y\"".into(),
            }),
            _ => Ok(Style::Usual),
        };
        styles.push(style.unwrap_or_else(|ambiguity| {
            ambiguities.push(ambiguity);
            if column.kind.is_number() { Style::Unsettled } else { Style::Usual }
        }));
    }
    (styles, ambiguities)
}

fn number_style<'a>(
    kind: ColumnType,
    seen: &'a Evidence,
    file: &Evidence,
    semicolons: bool,
) -> Result<Style, &'a String> {
    match seen.majority_mark().or(file.majority_mark()) {
        Some(DecimalMark::Point) => Ok(Style::Usual),
        Some(DecimalMark::Comma) => Ok(Style::DecimalComma),
        None => match (&seen.open, &seen.dotted) {
            // As a fraction, `1,234` could not be an int at all.
            (Some(value), _) if kind != ColumnType::Int || semicolons => Err(value),
            (_, Some(value)) if semicolons => Err(value),
            _ if semicolons && seen.second > 0 => Ok(Style::DecimalComma),
            _ => Ok(Style::Usual),
        },
    }
}

fn date_style(seen: &Evidence) -> Result<Style, &String> {
    let ambiguous = seen.open.as_ref().or(seen.dotted.as_ref());
    match (ambiguous, seen.first > 0, seen.second > 0) {
        (None, ..) => Ok(Style::Usual),
        (_, true, false) => Ok(Style::Dates(DateOrder::DayFirst)),
        (_, false, true) => Ok(Style::Dates(DateOrder::MonthFirst)),
        // Wherever dates are written with dots, the day comes first.
        (_, false, false) if seen.open.is_none() => Ok(Style::Dates(DateOrder::DayFirst)),
        (Some(value), ..) => Err(value),
    }
}
