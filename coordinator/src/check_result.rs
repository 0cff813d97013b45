//! What a check or a gate has found in one partition, as the run report lists it.

use std::fmt;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize, Serializer};
use thresher_base::wording::grouped;
use thresher_formats::output::Preview;
use thresher_job::OnFail;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CheckResult {
    /// The source or table.
    pub subject: String,
    pub name: String,
    /// `None` for a check of all rows, and for a subject without partitions.
    pub partition: Option<String>,
    pub status: CheckStatus,
    #[serde(serialize_with = "whole_if_it_is")]
    pub value: Option<f64>,
    /// The least value that would have passed.
    #[serde(default, skip_serializing_if = "Option::is_none", serialize_with = "whole_if_it_is")]
    pub min: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none", serialize_with = "whole_if_it_is")]
    pub max: Option<f64>,
    /// Whether it was let through, by this run's flags or by those of an earlier run that found the same value.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ignored: bool,
    /// Why it did not pass.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// Some of the rows that failed it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub samples: Option<Preview>,
}

/// In order of severity.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CheckStatus {
    Passed,
    NotJudged,
    Warned,
    Failed,
}

impl CheckResult {
    pub fn passed(subject: &str, name: &str, partition: Option<String>) -> Self {
        let (value, min, max, ignored, message, samples) = Default::default();
        let (subject, name, status) = (subject.to_owned(), name.to_owned(), CheckStatus::Passed);
        Self { subject, name, partition, status, value, min, max, ignored, message, samples }
    }

    /// It stops the run if `on_fail` says so, and otherwise warns.
    pub fn failing(self, on_fail: OnFail, message: String) -> Self {
        let status = if on_fail == OnFail::Fail { CheckStatus::Failed } else { CheckStatus::Warned };
        Self { status, message: Some(message), ..self }
    }

    pub fn not_judged(self, message: String) -> Self {
        Self { status: CheckStatus::NotJudged, message: Some(message), ..self }
    }

    pub fn stops_run(&self) -> bool {
        self.status == CheckStatus::Failed && !self.ignored
    }

    pub fn warns(&self) -> bool {
        self.status == CheckStatus::Warned && !self.ignored
    }

    /// The subject, with the partition if there is one.
    pub fn place(&self) -> String {
        self.partition
            .as_ref()
            .map_or_else(|| self.subject.clone(), |partition| format!("{}, {partition}", self.subject))
    }

    pub fn line(&self) -> String {
        format!("{}: {}", self.place(), self.message.as_deref().unwrap_or_default())
    }
}

/// The results of each check, in the order in which the checks first occur.
pub fn by_check<'a>(results: impl IntoIterator<Item = &'a CheckResult>) -> Vec<Vec<&'a CheckResult>> {
    let mut groups: IndexMap<_, Vec<_>> = IndexMap::new();
    results.into_iter().for_each(|result| groups.entry((&result.subject, &result.name)).or_default().push(result));
    groups.into_values().collect()
}

/// One result for each check: the last of those with its most severe status. To be not judged is as severe as to pass,
/// since the first partitions of every baseline are not.
pub fn most_severe(results: &[CheckResult]) -> Vec<&CheckResult> {
    let severity =
        |result: &&CheckResult| (result.stops_run(), result.warns(), result.status.max(CheckStatus::NotJudged));
    by_check(results).into_iter().filter_map(|group| group.into_iter().max_by_key(severity)).collect()
}

impl CheckStatus {
    pub const ALL: [Self; 4] = [Self::Passed, Self::NotJudged, Self::Warned, Self::Failed];

    pub fn name(self) -> &'static str {
        match self {
            Self::Passed => "passed",
            Self::NotJudged => "not_judged",
            Self::Warned => "warned",
            Self::Failed => "failed",
        }
    }
}

impl fmt::Display for CheckStatus {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&self.name().replace('_', " "))
    }
}

fn whole_if_it_is<S: Serializer>(value: &Option<f64>, out: S) -> Result<S::Ok, S::Error> {
    match value {
        Some(number) if number.fract() == 0.0 && number.abs() < 1e15 => out.serialize_i64(*number as i64),
        other => other.serialize(out),
    }
}

/// A value or a bound in a message, to 13 digits: as far as it is judged.
pub fn number_text(number: f64) -> String {
    let rounded: f64 = format!("{number:.12e}").parse().unwrap_or(number);
    match rounded.abs() {
        0.0 => "0".into(),
        1e-6..1e15 => {
            let digits = rounded.abs().to_string();
            let fraction = digits.find('.').map_or("", |at| &digits[at..]);
            format!("{}{}{fraction}", if rounded < 0.0 { "-" } else { "" }, grouped(rounded.abs() as u64))
        }
        _ => format!("{rounded:e}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_show_all_that_is_judged_and_no_noise() {
        let numbers = [0.1 + 0.2, -1234567.25, 999.9999999, -0.0, 1e-9, 3e20, f64::NAN];
        assert_eq!(numbers.map(number_text), ["0.3", "-1,234,567.25", "999.9999999", "0", "1e-9", "3e20", "NaN"]);
    }
}
