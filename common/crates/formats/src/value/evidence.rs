//! What one field's values in one file say about their style, and about what the job file should say of them.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use thresher_base::parse::number::DecimalMark;
use thresher_base::wording::{SENSITIVE, truncate_name};
use thresher_job::SourceField;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Evidence {
    /// The count of values that are valid only with a decimal point, or only with the day first. For times that are
    /// numbers, of those that are near 1970 in any unit.
    #[serde(rename = "first")]
    pub point_or_day_first: u64,
    /// The count of values that are valid only with a decimal comma, or only with the month first.
    #[serde(rename = "second")]
    pub comma_or_month_first: u64,
    /// The first ambiguous value with dots, for which convention favours one meaning: `1.234`, `03.04.2019`.
    #[serde(rename = "dotted")]
    pub ambiguous_dotted: Option<String>,
    /// The first ambiguous value of another form: `1,234`, `03/04/2019`.
    #[serde(rename = "open")]
    pub ambiguous_other: Option<String>,
    /// Each with the first value that gave it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub hints: BTreeMap<Hint, String>,
    /// For a struct's field, whether any of the struct's values had its key. `None` if there was no such value.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub is_found: Option<bool>,
    /// For a struct, the keys that are none of its fields.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub undeclared: BTreeSet<String>,
}

/// Why a value is invalid, or may not be what its writer meant.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Hint {
    CalendarDuration,
    Symbols,
    ShortYear,
    NumberAsTime,
    WrongUnit,
    ZoneName,
    OutOfRange,
    NoZone,
    ClockChange,
    Nested,
    TwinKeys,
    Formula,
    JsonInString,
}

impl Evidence {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(super) fn hint(&mut self, hint: Hint, value: impl std::fmt::Display) {
        self.hints.entry(hint).or_insert_with(|| truncate_name(&value.to_string()).to_owned());
    }

    /// Adds the evidence of a later part of the file.
    pub fn merge(&mut self, later: &Self) {
        self.point_or_day_first += later.point_or_day_first;
        self.comma_or_month_first += later.comma_or_month_first;
        for (ours, theirs) in
            [(&mut self.ambiguous_dotted, &later.ambiguous_dotted), (&mut self.ambiguous_other, &later.ambiguous_other)]
        {
            if ours.is_none() {
                ours.clone_from(theirs);
            }
        }
        self.is_found = self.is_found.max(later.is_found);
        self.undeclared.extend(later.undeclared.iter().cloned());
        later.hints.iter().for_each(|(hint, value)| self.hint(*hint, value));
    }

    pub(super) fn majority_mark(&self) -> Option<DecimalMark> {
        match self.point_or_day_first.cmp(&self.comma_or_month_first) {
            std::cmp::Ordering::Greater => Some(DecimalMark::Point),
            std::cmp::Ordering::Less => Some(DecimalMark::Comma),
            std::cmp::Ordering::Equal => None,
        }
    }
}

impl Hint {
    /// `is_shown` says that a message may quote values.
    pub fn warning(self, field: &SourceField, value: &str, is_shown: bool) -> String {
        let (name, column) = (&field.name, field.column.element());
        let value = if is_shown && !column.sensitive { value.replace(char::is_control, " ") } else { SENSITIVE.into() };
        let invalid = |why: &str| format!("`{value}` in column `{name}` is invalid, because {why}");
        match self {
            Self::CalendarDuration => {
                invalid("months and years have no fixed length; minutes come after a `T`, as in `PT30M`")
            }
            Self::Symbols => invalid(
                "of the signs around its number; list them in the column's `symbols`, as in `symbols = [\"$\", \"%\"]`, \
                 which also allows (5) and 5- for -5",
            ),
            Self::ShortYear => invalid(
                "its year has two digits; if all have, give the column a `format` with %y, such as \"%d/%m/%y\"",
            ),
            Self::NumberAsTime => invalid(
                "it is a number; give the column the `format` \"excel\", \"epoch_s\", \"epoch_ms\" or \"epoch_us\"",
            ),
            Self::WrongUnit => invalid(&format!(
                "it seems to be in another unit than that of `format = \"{}\"`; there are epoch_s, epoch_ms, epoch_us and excel",
                column.format.as_deref().unwrap_or_default()
            )),
            Self::ZoneName => invalid(
                "of its zone's name; a timestamptz takes names such as Europe/Paris, and abbreviations with one meaning. \
                 For another, write it into the column's `format`, and set `zone`",
            ),
            Self::OutOfRange => format!(
                "column `{name}` has a time that is infinite or outside the years 1 to 9999, which is invalid; \
                 with `on_invalid = \"warn\"` it is null"
            ),
            Self::NoZone => {
                format!(
                    "`{value}` in column `{name}` names no time zone, and is taken for UTC; set the column's `zone`"
                )
            }
            Self::ClockChange => format!(
                "`{value}` in column `{name}` was skipped or repeated when the clocks changed in its `zone`; it is read \
                 with the offset from before a gap, or from after a repeat"
            ),
            Self::Nested => format!(
                "column `{name}` has objects or lists, which are no {}; declare it as a list, a struct or json",
                column.kind
            ),
            Self::Formula => format!(
                "column `{name}` has a formula whose result the file does not hold, which is invalid; open the workbook \
                 in a spreadsheet program, and save it"
            ),
            Self::JsonInString => format!(
                "column `{name}` has strings that hold JSON, in which the JSON functions find nothing; declare it as text, \
                 which they read too, or as a list or a struct"
            ),
            Self::TwinKeys => format!(
                "a record has several keys that match column `{name}`, and the exact spelling or else the last is read; \
                 declare a column for each, with its exact spelling in `from`"
            ),
        }
    }
}
