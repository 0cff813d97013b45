//! The reasons for which a source's rows can fail, and counts of them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use thresher_job::{OnFail, Source, SourceField, built_in};

/// An index into [`Reasons`]. They are numbered in the order in which a row is judged.
pub type Reason = u32;

pub struct Reasons {
    columns: usize,
    /// The columns and the fields that are nested in them.
    fields: usize,
    reasons: Vec<(String, OnFail)>,
}

impl Reasons {
    pub const MALFORMED: Reason = 0;

    pub fn of(source: &Source) -> Self {
        let mut reasons = vec![("malformed".to_owned(), OnFail::Reject)];
        let fields = source.fields();
        for SourceField { name, column, .. } in &fields {
            let on_invalid = if column.warn_on_invalid { OnFail::Warn } else { OnFail::Reject };
            reasons.push((format!("{name}.missing"), OnFail::Reject));
            reasons.push((format!("{name}.invalid"), on_invalid));
        }
        reasons.extend(source.checks.iter().map(|check| (check.name.clone(), check.on_fail)));
        reasons.push((built_in::DUPLICATE_KEY.to_owned(), OnFail::Reject));
        Self { columns: source.columns.len(), fields: fields.len(), reasons }
    }

    /// `field` is an index into [`Source::fields`].
    pub fn missing(field: usize) -> Reason {
        1 + 2 * field as Reason
    }

    pub fn invalid(field: usize) -> Reason {
        2 + 2 * field as Reason
    }

    /// The field of a reason that [`Self::invalid`] gave.
    pub fn invalid_field(&self, reason: Reason) -> Option<usize> {
        let field = (reason as usize).checked_sub(2)? / 2;
        (field < self.fields && Self::invalid(field) == reason).then_some(field)
    }

    /// The field of a reason that [`Self::missing`] gave, if it is a nested one.
    pub fn missing_nested_field(&self, reason: Reason) -> Option<usize> {
        self.invalid_field(reason + 1).filter(|field| *field >= self.columns)
    }

    pub fn check(&self, check: usize) -> Reason {
        (1 + 2 * self.fields + check) as Reason
    }

    pub fn duplicate(&self) -> Reason {
        self.reasons.len() as Reason - 1
    }

    pub fn name(&self, reason: Reason) -> &str {
        &self.reasons[reason as usize].0
    }

    /// Whether the reason with this name only warns.
    pub fn only_warns(&self, name: &str) -> bool {
        self.reasons.iter().any(|(own, on_fail)| own == name && *on_fail == OnFail::Warn)
    }

    /// Whether a row with these reasons is rejected, and not merely warned.
    pub fn reject(&self, reasons: &[Reason]) -> bool {
        reasons.iter().any(|&reason| self.reasons[reason as usize].1 != OnFail::Warn)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub read: u64,
    pub accepted: u64,
    pub rejected: u64,
    /// Accepted rows that have a warning.
    pub warned: u64,
    /// The number of failed rows for each reason.
    pub checks: BTreeMap<String, u64>,
}

impl Counts {
    pub fn add(&mut self, other: &Self) {
        self.read += other.read;
        self.accepted += other.accepted;
        self.rejected += other.rejected;
        self.warned += other.warned;
        for (reason, rows) in &other.checks {
            *self.checks.entry(reason.clone()).or_default() += rows;
        }
    }

    /// The reasons with their numbers of rows, the commonest first.
    pub fn leading_reasons(&self) -> Vec<(&str, u64)> {
        let mut reasons: Vec<_> = self.checks.iter().map(|(reason, rows)| (reason.as_str(), *rows)).collect();
        reasons.sort_by_key(|(_, rows)| std::cmp::Reverse(*rows));
        reasons
    }

    pub fn sum<'a>(all: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut sum = Self::default();
        all.into_iter().for_each(|counts| sum.add(counts));
        sum
    }
}
