//! The checks that judge a partition, or a whole source or table: `metric`, `newest`, `no_rows` and `equals`.

use chrono::{NaiveDate, NaiveDateTime, TimeDelta};
use serde::Serialize;
use thresher_base::parse::duration;
use thresher_base::{Location, Result};

use super::entry::{Entry, Fields};
use super::{OnFail, Period, Span, Sql};

pub(super) const MAX_PREVIOUS: i64 = 1000;
const DEFAULT_MIN_HISTORY: usize = 4;

#[derive(Debug, Clone)]
pub struct DatasetCheck {
    /// The source or table that it belongs to.
    pub subject: String,
    pub name: String,
    /// Never [`OnFail::Reject`].
    pub on_fail: OnFail,
    pub rule: DatasetRule,
    pub span: Span,
}

#[derive(Debug, Clone)]
pub enum DatasetRule {
    Metric { sql: Sql, bounds: Bounds },
    Newest { sql: Sql, within: MaxAge },
    NoRows(Sql),
    Equals { location: Location, tolerance: f64 },
}

/// What a metric must keep to. At least one of these is set.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Bounds {
    pub min: Option<f64>,
    pub max: Option<f64>,
    pub like_previous: Option<LikePrevious>,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct LikePrevious {
    pub partitions: usize,
    pub tolerance_percent: f64,
    pub same_weekday: bool,
    pub min_history: usize,
}

/// How long before the start of the execution day the newest row may lie.
#[derive(Debug, Clone)]
pub struct MaxAge {
    pub text: String,
    length: Length,
}

#[derive(Debug, Clone)]
enum Length {
    Fixed(TimeDelta),
    Calendar(Period),
}

impl MaxAge {
    /// The earliest time that passes on this execution day.
    pub fn earliest(&self, day: NaiveDate) -> NaiveDateTime {
        let earliest = match self.length {
            Length::Fixed(length) => NaiveDateTime::from(day).checked_sub_signed(length),
            Length::Calendar(period) => period.before(day).map(NaiveDateTime::from),
        };
        earliest.unwrap_or(NaiveDateTime::MIN)
    }

    fn parse(entry: &Entry) -> Result<Self> {
        let text = entry.value().as_str().unwrap_or_default();
        let seconds = duration::parse(text).ok().flatten();
        let fixed = seconds.and_then(|seconds| TimeDelta::try_milliseconds((seconds * 1e3) as i64));
        let length = fixed.map(Length::Fixed).or_else(|| Period::parse(text).map(Length::Calendar));
        let length = length.ok_or_else(|| entry.expected("a duration in ISO 8601, such as P1D or PT6H", "\"P1D\""))?;
        Ok(Self { text: text.to_owned(), length })
    }
}

/// `main` is the entry of `fields` that names the kind of check.
pub(super) fn parse_rule(main: &Entry, fields: &Fields) -> Result<DatasetRule> {
    Ok(match main.key {
        "metric" => DatasetRule::Metric { sql: main.sql()?, bounds: parse_bounds(main, fields)? },
        "newest" => {
            let within = MaxAge::parse(fields.require("within", "within = \"P1D\"")?)?;
            DatasetRule::Newest { sql: main.sql()?, within }
        }
        "no_rows" => DatasetRule::NoRows(main.sql()?),
        _ => DatasetRule::Equals {
            location: main.location_beside_file()?,
            tolerance: fields.read("tolerance", |entry| not_negative(entry, "1e-9"))?.unwrap_or(0.0),
        },
    })
}

fn parse_bounds(metric: &Entry, fields: &Fields) -> Result<Bounds> {
    let number = |entry: &Entry| entry.number().ok_or_else(|| entry.expected("a number", "1000"));
    let bounds = Bounds {
        min: fields.read("min", number)?,
        max: fields.read("max", number)?,
        like_previous: parse_like_previous(fields)?,
    };
    match bounds {
        Bounds { min: None, max: None, like_previous: None } => Err(metric.key_error(
            "a metric without a bound can never fail",
            "add `min`, `max`, or `like_previous` with `tolerance_percent`",
        )),
        Bounds { min: Some(min), max: Some(max), .. } if min > max => {
            Err(metric.key_error(format!("no value is at least {min} and at most {max}"), "swap `min` and `max`"))
        }
        _ => Ok(bounds),
    }
}

fn parse_like_previous(fields: &Fields) -> Result<Option<LikePrevious>> {
    let count = |entry: &Entry| {
        let count = entry.integer().filter(|count| (1..=MAX_PREVIOUS).contains(count));
        count.map(|count| count as usize).ok_or_else(|| entry.expected("a whole number from 1 to 1000", "28"))
    };
    let Some(partitions) = fields.read("like_previous", count)? else {
        let stray = ["tolerance_percent", "same_weekday", "min_history"].into_iter().find_map(|key| fields.get(key));
        return stray.map_or(Ok(None), |entry| {
            let cause = format!("`{}` has no effect without `like_previous`", entry.key);
            Err(entry.key_error(cause, "add `like_previous = 28`, or remove it"))
        });
    };
    let tolerance = fields.require("tolerance_percent", "tolerance_percent = 30")?;
    Ok(Some(LikePrevious {
        partitions,
        tolerance_percent: not_negative(tolerance, "30")?,
        same_weekday: fields.read("same_weekday", Entry::boolean)?.unwrap_or(false),
        min_history: fields.read("min_history", count)?.unwrap_or(DEFAULT_MIN_HISTORY),
    }))
}

fn not_negative(entry: &Entry, example: &str) -> Result<f64> {
    entry.number().filter(|number| *number >= 0.0).ok_or_else(|| entry.expected("a number of 0 or more", example))
}
