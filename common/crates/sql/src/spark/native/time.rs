//! Dates and timestamps.

use std::sync::LazyLock;

use arrow::array::timezone::Tz;
use chrono::{
    Datelike, Days, Months, NaiveDate, NaiveDateTime, NaiveTime, Offset, TimeDelta, TimeZone, Timelike, Weekday,
};
use regex::Regex;

use super::{Definition, Fault, Outcome, Row, invalid, ok, or_not_cast, out_of_range};

const DAY_MICROS: i64 = 86_400_000_000;

pub(super) const ALL: &[Definition] = &[
    ("timestamp_text", "s>t", |row| {
        ok(row.time(0)?.format("%Y-%m-%d %H:%M:%S%.6f").to_string().trim_end_matches('0').trim_end_matches('.'))
    }),
    ("to_date", "t>d", |row| or_not_cast(date_and_rest(row.trimmed(0))?.map(|(date, _)| date), row.text(0), "a date")),
    ("to_timestamp", "t>s", |row| or_not_cast(to_timestamp(row.trimmed(0))?, row.text(0), "a timestamp")),
    ("timestamp_add", "tis>s", |row| {
        ok(Unit::named(row.text(0))?.add(row.int(1), row.time(2)?).ok_or_else(out_of_range)?)
    }),
    ("timestamp_diff", "tss>i", |row| ok(Unit::named(row.text(0))?.between(row.time(1)?, row.time(2)?))),
    ("months_between", "ssb>f", months_between),
    ("last_day", "d>d", |row| ok(last_day(row.date(0)?))),
    ("next_day", "dt>d", next_day),
    ("truncate_date", "dt>d", |row| ok(start_of(row.text(1), row.date(0)?))),
    ("truncate_time", "ts>s", truncate_time),
    ("make_date", "iii>d", |row| {
        let date = || {
            NaiveDate::from_ymd_opt(
                row.int(0).try_into().ok()?,
                row.int(1).try_into().ok()?,
                row.int(2).try_into().ok()?,
            )
        };
        date().map_or_else(
            || invalid(format!("{}-{}-{} is out of range for a date", row.int(0), row.int(1), row.int(2))),
            ok,
        )
    }),
    ("make_timestamp", "diif>s", |row| match (row.int(1), row.int(2), row.double(3)) {
        (hour @ 0..24, minute @ 0..60, seconds @ 0.0..=60.0) => {
            let micros = (hour * 60 + minute) * 60_000_000 + (seconds * 1e6).round() as i64;
            ok(Unit::Micros(1).add(micros, row.date(0)?.into()))
        }
        (hour, minute, seconds) => invalid(format!("{hour}:{minute}:{seconds} is out of range for a time")),
    }),
    ("from_utc", "st>s", |row| {
        ok(row.time(0)?.checked_add_offset(zone_at(row)?.offset_from_utc_datetime(&row.time(0)?).fix()))
    }),
    ("to_utc", "st>s", |row| ok(to_utc(row.time(0)?, &zone_at(row)?))),
];

#[derive(Clone, Copy)]
enum Unit {
    Micros(i64),
    Months(i64),
}

impl Unit {
    fn named(name: &str) -> Outcome<Self> {
        Ok(match &*name.to_lowercase() {
            "microsecond" => Self::Micros(1),
            "millisecond" => Self::Micros(1000),
            "second" => Self::Micros(1_000_000),
            "minute" => Self::Micros(60_000_000),
            "hour" => Self::Micros(3_600_000_000),
            "day" => Self::Micros(DAY_MICROS),
            "week" => Self::Micros(7 * DAY_MICROS),
            "month" => Self::Months(1),
            "quarter" => Self::Months(3),
            "year" => Self::Months(12),
            _ => return invalid(format!("`{name}` is no unit of time from MICROSECOND to YEAR")),
        })
    }

    fn add(self, count: i64, time: NaiveDateTime) -> Option<NaiveDateTime> {
        match self {
            Self::Micros(micros) => time.checked_add_signed(TimeDelta::microseconds(count.checked_mul(micros)?)),
            Self::Months(months) => {
                let months = Months::new(count.checked_mul(months)?.unsigned_abs().try_into().ok()?);
                if count < 0 { time.checked_sub_months(months) } else { time.checked_add_months(months) }
            }
        }
    }

    /// How many whole units have passed.
    fn between(self, from: NaiveDateTime, to: NaiveDateTime) -> Option<i64> {
        match self {
            Self::Micros(micros) => Some((to - from).num_microseconds()? / micros),
            Self::Months(months) => {
                let end = match to.date() {
                    end if end > from.date() && to.time() < from.time() => end.pred_opt()?,
                    end if end < from.date() && to.time() > from.time() => end.succ_opt()?,
                    end => end,
                };
                let place = |date: NaiveDate| month_number(date) * 32 + i64::from(date.day());
                Some((place(end) - place(from.date())) / 32 / months)
            }
        }
    }
}

fn month_number(date: NaiveDate) -> i64 {
    i64::from(date.year()) * 12 + i64::from(date.month())
}

fn last_day(date: NaiveDate) -> Option<NaiveDate> {
    date.with_day(date.num_days_in_month().into())
}

fn months_between(row: &Row) -> Outcome {
    let (later, earlier) = (row.time(0)?, row.time(1)?);
    let months = (month_number(later.date()) - month_number(earlier.date())) as f64;
    if later.day() == earlier.day() || [later, earlier].iter().all(|time| last_day(time.date()) == Some(time.date())) {
        return ok(months);
    }
    let seconds = |time: NaiveDateTime| f64::from(time.day() * 86_400 + time.num_seconds_from_midnight());
    let exact = months + (seconds(later) - seconds(earlier)) / (31.0 * 86_400.0);
    ok(if row.boolean(2) { (exact * 1e8 + 0.5).floor() / 1e8 } else { exact })
}

fn next_day(row: &Row) -> Outcome {
    let (date, name) = (row.date(0)?, row.text(1).to_lowercase());
    let is_named = |day: &NaiveDate| {
        let full = day.format("%A").to_string().to_lowercase();
        [&full[..2], &full[..3], &full].contains(&name.as_str())
    };
    date.iter_days()
        .skip(1)
        .take(7)
        .find(is_named)
        .map_or_else(|| invalid(format!("'{name}' is no day of the week")), ok)
}

/// `None` for a unit that is shorter than a week, or not known.
fn start_of(unit: &str, date: NaiveDate) -> Option<NaiveDate> {
    match &*unit.to_lowercase() {
        "year" | "yyyy" | "yy" => date.with_ordinal(1),
        "quarter" => date.with_day(1)?.with_month0(date.month0() / 3 * 3),
        "month" | "mon" | "mm" => date.with_day(1),
        "week" => date.checked_sub_days(Days::new(date.weekday().days_since(Weekday::Mon).into())),
        _ => None,
    }
}

fn truncate_time(row: &Row) -> Outcome {
    let (name, time) = (row.text(0), row.time(1)?);
    ok(match Unit::named(if name.eq_ignore_ascii_case("dd") { "day" } else { name }) {
        Ok(Unit::Micros(micros @ ..=DAY_MICROS)) => {
            Unit::Micros(1).add(-time.and_utc().timestamp_micros().rem_euclid(micros), time)
        }
        _ => start_of(name, time.date()).map(NaiveDateTime::from),
    })
}

pub(super) fn zone(name: &str) -> Outcome<Tz> {
    let unknown = |_| Fault::Unsupported(format!("'{name}' is no time zone such as 'Europe/Paris' or '+02:00'"));
    if name == "Z" { "UTC" } else { name }.parse().map_err(unknown)
}

/// The zone of a row that has a time and a zone's name.
fn zone_at(row: &Row) -> Outcome<Tz> {
    if row.time(0)?.year() > 2099 && row.text(1).contains('/') {
        return Err(Fault::Unsupported(format!("the clocks of '{}' are known only until 2099", row.text(1))));
    }
    zone(row.text(1))
}

/// A time that is skipped or repeated has the offset from before the change.
pub(super) fn to_utc(local: NaiveDateTime, zone: &Tz) -> Option<NaiveDateTime> {
    let offset = |local| zone.offset_from_local_datetime(&local).earliest();
    local.checked_sub_offset(offset(local).or_else(|| offset(local.checked_sub_days(Days::new(1))?))?.fix())
}

/// The date at the start of a text, and what follows its space or T.
fn date_and_rest(text: &str) -> Outcome<Option<(NaiveDate, &str)>> {
    static DATE: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"(?s)^([+-]?[0-9]{4,5})(?:-([0-9]{1,2})(?:-([0-9]{1,2})(?:[ T](.*))?)?)?$")
            .expect("the pattern is fixed")
    });
    let digits = text.trim_start_matches(['+', '-']).split('-').next().unwrap_or_default();
    let is_far_year = matches!(digits.len(), 6 | 7) && digits.bytes().all(|digit| digit.is_ascii_digit());
    if is_far_year || ["epoch", "now", "today", "yesterday", "tomorrow"].contains(&&*text.to_lowercase()) {
        return Err(Fault::Unsupported(format!("cannot cast '{text}' to a date; write it as YYYY-MM-DD")));
    }
    Ok(DATE.captures(text).and_then(|parts| {
        let number = |group| parts.get(group).map_or(Some(1), |part| part.as_str().parse().ok());
        let date = NaiveDate::from_ymd_opt(parts[1].parse().ok()?, number(2)?, number(3)?)?;
        Some((date, parts.get(4).map_or("", |rest| rest.as_str())))
    }))
}

fn to_timestamp(text: &str) -> Outcome<Option<NaiveDateTime>> {
    static TIME: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"^T?([0-9]{1,2})(?::([0-9]{1,2})(?::([0-9]{1,2})(?:\.([0-9]*))? *([^0-9].*)?)?)?$")
            .expect("the pattern is fixed")
    });
    let (date, rest) = match date_and_rest(text)? {
        Some((date, "")) => return Ok(Some(NaiveDateTime::from(date)).filter(|_| !text.ends_with('T'))),
        Some(both) => both,
        // Spark would take today for its date.
        None if text.contains([':', 'T']) && TIME.is_match(text) => {
            return Err(Fault::Unsupported(format!("cannot cast '{text}' to a timestamp, because it has no date")));
        }
        None => return Ok(None),
    };
    let Some(parts) = TIME.captures(rest).filter(|_| !rest.starts_with('T')) else { return Ok(None) };
    let part = |group| parts.get(group).map_or("", |part| part.as_str());
    let [hour, minute, second, micros] =
        [part(1), part(2), part(3), &format!("{:0<6.6}", part(4))].map(|digits| digits.parse().unwrap_or(0));
    let Some(time) = NaiveTime::from_hms_micro_opt(hour, minute, second, micros) else { return Ok(None) };
    Ok(if part(5).is_empty() { Some(date.and_time(time)) } else { to_utc(date.and_time(time), &zone(part(5))?) })
}
