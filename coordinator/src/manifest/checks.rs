//! What the manifest keeps of checks: what each has judged, so that it runs again only after a change, and the value of
//! each metric, so that a baseline needs no old input.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use thresher_base::digest::Digest;
use thresher_formats::output::PartitionKey;

use super::StoredFile;

/// Those of one source or table.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct StoredChecks {
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub checks: BTreeMap<String, StoredCheck>,
    /// A table's failing rows.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub warned: BTreeMap<PartitionKey, Vec<StoredFile>>,
    /// The undeclared columns that a source's files have had, and those that it has declared, normalised.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seen_columns: Option<BTreeSet<String>>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct StoredCheck {
    /// A digest of what it computes.
    pub computes: Digest,
    /// A digest of how it judges that: its bounds, and `on_fail`.
    pub bounds: Digest,
    /// A check of a whole source or table has one, with the empty key.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub partitions: BTreeMap<PartitionKey, Judgement>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Judgement {
    /// A digest of the rows that were judged. It is empty for a missing day.
    pub version: Digest,
    pub value: Measured,
    /// The value with which a run has let it through, although it failed.
    #[serde(default, skip_serializing_if = "Measured::is_unknown")]
    pub accepted: Measured,
    /// Set by a metric for a partition that has no rows.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub empty: bool,
}

/// It is stored as text, since JSON has no number for NaN.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(into = "String", from = "String")]
pub enum Measured {
    /// Its rows could not be read.
    #[default]
    Unknown,
    /// It was judged, and is not stored because it is sensitive.
    Withheld,
    /// `None` is SQL's null.
    Value(Option<f64>),
}

impl Measured {
    pub fn is_unknown(&self) -> bool {
        matches!(self, Self::Unknown)
    }

    /// The number that is judged. A null counts as 0.
    pub fn number(self) -> Option<f64> {
        if let Self::Value(value) = self { Some(value.unwrap_or(0.0)) } else { None }
    }
}

impl PartialEq for Measured {
    fn eq(&self, other: &Self) -> bool {
        String::from(*self) == String::from(*other)
    }
}

impl From<Measured> for String {
    fn from(measured: Measured) -> Self {
        match measured {
            Measured::Unknown => "unknown".into(),
            Measured::Withheld => "withheld".into(),
            Measured::Value(None) => "null".into(),
            Measured::Value(Some(number)) => format!("{number:?}"),
        }
    }
}

impl From<String> for Measured {
    fn from(text: String) -> Self {
        match &*text {
            "withheld" => Self::Withheld,
            "null" => Self::Value(None),
            number => number.parse().map_or(Self::Unknown, |number| Self::Value(Some(number))),
        }
    }
}
