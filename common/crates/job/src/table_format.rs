//! `format` and `keep_versions`: whether a table is published as folders of files, or as a Delta table.

use std::time::Duration;

use thresher_base::Result;
use thresher_base::parse::duration;

use super::entry::{Entry, Fields};
use super::keys;

const WEEK: Duration = Duration::from_secs(7 * 24 * 60 * 60);
const CENTURY_SECONDS: f64 = 100.0 * 365.0 * 24.0 * 60.0 * 60.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TableFormat {
    pub is_delta: bool,
    /// How long the replaced files of a Delta table stay.
    pub keep_versions: Duration,
}

impl Default for TableFormat {
    fn default() -> Self {
        Self { is_delta: false, keep_versions: WEEK }
    }
}

impl TableFormat {
    /// This one, as far as the fields do not say otherwise.
    pub(super) fn overridden_by(self, fields: &Fields) -> Result<Self> {
        Ok(Self {
            is_delta: fields.read("format", |format| format.choice(keys::TABLE_FORMATS))?.unwrap_or(self.is_delta),
            keep_versions: fields.read("keep_versions", parse_duration)?.unwrap_or(self.keep_versions),
        })
    }

    /// The format of a table with these fields, in a job that has this one.
    pub(super) fn of_table(self, fields: &Fields) -> Result<Self> {
        if let Some(format) = fields.get("format").filter(|_| fields.get("file").is_some()) {
            return Err(format.key_error("a table has `format` or `file`, not both", "remove one of them"));
        }
        let format = Self { is_delta: self.is_delta && fields.get("file").is_none(), ..self }.overridden_by(fields)?;
        match fields.get("keep_versions").filter(|_| !format.is_delta) {
            Some(entry) => {
                Err(entry.key_error("only a Delta table keeps versions", "add `format = \"delta\"`, or remove it"))
            }
            None => Ok(format),
        }
    }

    /// `keep_versions`, if this is Delta.
    pub fn delta(self) -> Option<Duration> {
        self.is_delta.then_some(self.keep_versions)
    }
}

fn parse_duration(entry: &Entry) -> Result<Duration> {
    let seconds = entry.value().as_str().and_then(|text| duration::parse(text).ok()?);
    let seconds = seconds.filter(|seconds| *seconds <= CENTURY_SECONDS).map(|seconds| seconds.ceil() as u64);
    seconds
        .map(Duration::from_secs)
        .ok_or_else(|| entry.expected("a duration in ISO 8601, without months or years", "\"P7D\""))
}
