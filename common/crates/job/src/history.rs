//! The keys of a source that say what becomes of its rows when its files go, change or are not yet complete.

use chrono::{Days, Months, NaiveDate};
use serde::{Deserialize, Serialize};
use thresher_base::Result;

use super::entry::{Entry, Fields};
use super::{Partitioning, keys};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct HistoryOptions {
    pub mode: History,
    pub on_rewrite: Option<OnRewrite>,
    /// The name of the file that a folder must hold before it is read.
    pub ready: Option<String>,
    pub allow_empty: bool,
    pub retain: Option<Period>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum History {
    #[default]
    Auto,
    Keep,
    Mirror,
}

/// What it means when a stored partition loses files and gains others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnRewrite {
    Replace,
    Add,
}

/// A length of time in the calendar, which is never zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Period {
    months: u32,
    days: u32,
}

impl HistoryOptions {
    pub(super) fn parse(fields: &Fields, partitioning: Partitioning) -> Result<Self> {
        let mode = fields.read("history", |mode| mode.choice(keys::HISTORY_MODES))?.unwrap_or_default();
        if let Some(entry) = fields.get("on_rewrite").filter(|_| mode == History::Mirror) {
            let cause =
                "`on_rewrite` has no effect with history = \"mirror\", where a file that is gone always takes its rows";
            return Err(entry.key_error(cause, "remove one of them"));
        }
        if let Some(entry) = fields.get("retain").filter(|_| partitioning != Partitioning::Date) {
            let cause = "`retain` prunes days, and this source has none";
            return Err(entry.key_error(cause, "add `partition_by_date`, or remove `retain`"));
        }
        if let Some(entry) = fields.get("ready").filter(|_| fields.get("kafka").is_some()) {
            let cause = "`ready` does not apply to a topic, whose files are complete once they have landed";
            return Err(entry.key_error(cause, "remove it"));
        }
        Ok(Self {
            mode,
            on_rewrite: fields.read("on_rewrite", |action| action.choice(keys::ON_REWRITE))?,
            ready: fields.read("ready", parse_file_name)?,
            allow_empty: fields.read("allow_empty", Entry::boolean)?.unwrap_or(false),
            retain: fields.read("retain", parse_period)?,
        })
    }
}

impl Period {
    /// `None` if it has months, whose lengths differ.
    pub(super) fn fixed_days(self) -> Option<u32> {
        (self.months == 0).then_some(self.days)
    }

    /// ISO 8601 with a date part only: `P90D`, `P2W`, `P1Y6M`.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut rest = text.strip_prefix('P')?;
        let mut number = |unit: char| match rest.split_once(unit) {
            Some((digits, after)) if digits.bytes().all(|byte| byte.is_ascii_digit()) => {
                rest = after;
                digits.parse::<u16>().ok().map(u32::from)
            }
            _ => Some(0),
        };
        let period = Self { months: number('Y')? * 12 + number('M')?, days: number('W')? * 7 + number('D')? };
        (rest.is_empty() && period.months + period.days > 0).then_some(period)
    }

    /// The day that lies this long before `day`. `None` if that is before the year 1.
    pub fn before(self, day: NaiveDate) -> Option<NaiveDate> {
        let earlier =
            day.checked_sub_months(Months::new(self.months))?.checked_sub_days(Days::new(self.days.into()))?;
        Some(earlier).filter(|earlier| Some(*earlier) >= NaiveDate::from_ymd_opt(1, 1, 1))
    }
}

fn parse_period(entry: &Entry) -> Result<Period> {
    let expected = || entry.expected("a period of days, weeks, months or years in ISO 8601, above zero", "\"P90D\"");
    entry.value().as_str().and_then(Period::parse).ok_or_else(expected)
}

fn parse_file_name(entry: &Entry) -> Result<String> {
    match entry.non_empty_text()? {
        name if name.contains(['/', '*']) || matches!(name, "." | "..") => {
            Err(entry.expected("the name of one file, without a folder or a pattern", "\"_SUCCESS\""))
        }
        name => Ok(name.to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn periods_count_back_in_the_calendar() {
        let day = "2024-03-31".parse().unwrap();
        for (text, expected) in
            [("P1D", "2024-03-30"), ("P2W", "2024-03-17"), ("P1M", "2024-02-29"), ("P1Y1M1W1D", "2023-02-20")]
        {
            assert_eq!(Period::parse(text).unwrap().before(day), expected.parse().ok(), "{text}");
        }
        assert_eq!(Period::parse("P9999Y").unwrap().before(day), None);
        for text in
            ["", "P", "P0D", "PD", "90D", "P90", "PT1H", "P1DT1H", "P1D1M", "P-1D", "P1.5D", "p1d", "P99999999D"]
        {
            assert_eq!(Period::parse(text), None, "{text}");
        }
    }
}
