//! Time zones by name, and local times in them.

use chrono::{Datelike, FixedOffset, MappedLocalTime, NaiveDateTime, Offset, TimeDelta, TimeZone};
use chrono_tz::Tz;

/// The abbreviations that mean one offset, in hours. `CST`, `IST` and `BST` each name several.
const ABBREVIATIONS: [(&str, i32); 24] = [
    ("Z", 0),
    ("UT", 0),
    ("UTC", 0),
    ("GMT", 0),
    ("WET", 0),
    ("WEST", 1),
    ("CET", 1),
    ("CEST", 2),
    ("EET", 2),
    ("EEST", 3),
    ("JST", 9),
    ("KST", 9),
    ("AEST", 10),
    ("AEDT", 11),
    ("NZST", 12),
    ("NZDT", 13),
    ("EDT", -4),
    ("EST", -5),
    ("CDT", -5),
    ("MDT", -6),
    ("MST", -7),
    ("PDT", -7),
    ("PST", -8),
    ("HST", -10),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Zone {
    Named(Tz),
    /// Seconds east of UTC.
    Fixed(i32),
}

/// The offset of a local time, in seconds east of UTC.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LocalOffset {
    pub seconds: i32,
    /// Whether the clocks skipped that time, or showed it twice.
    pub is_in_transition: bool,
}

impl Zone {
    /// A name in the IANA database, or an offset such as `+05:30`.
    pub fn parse(name: &str) -> Option<Self> {
        if !name.starts_with(['+', '-']) {
            return name.parse().ok().map(Self::Named);
        }
        let with_minutes = if name.len() == 3 { format!("{name}00") } else { name.to_owned() };
        let offset = with_minutes.parse::<FixedOffset>().ok().filter(|_| name.len() <= 6)?;
        Some(Self::Fixed(offset.local_minus_utc()))
    }

    /// The zone that a value names. There `CET` is an offset, also in summer.
    pub fn of_value(word: &str) -> Option<Self> {
        match ABBREVIATIONS.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)) {
            Some((_, hours)) => Some(Self::Fixed(hours * 3600)),
            None => Self::parse(word).filter(|_| word.contains(['/', '+', '-'])),
        }
    }

    pub fn offset_at(self, utc: NaiveDateTime) -> i32 {
        match self {
            Self::Named(zone) => zone.offset_from_utc_datetime(&in_listed_year(utc)).fix().local_minus_utc(),
            Self::Fixed(seconds) => seconds,
        }
    }

    /// As in PostgreSQL, a time that was skipped has the offset from before the change, and one that was repeated has
    /// that from after it.
    pub fn offset_of(self, local: NaiveDateTime) -> LocalOffset {
        let Self::Named(zone) = self else {
            return LocalOffset { seconds: self.offset_at(local), is_in_transition: false };
        };
        let (seconds, is_in_transition) = match zone.offset_from_local_datetime(&in_listed_year(local)) {
            MappedLocalTime::Single(only) => (only.fix().local_minus_utc(), false),
            MappedLocalTime::Ambiguous(_, later) => (later.fix().local_minus_utc(), true),
            MappedLocalTime::None => {
                (self.offset_at(local.checked_sub_signed(TimeDelta::hours(40)).unwrap_or(local)), true)
            }
        };
        LocalOffset { seconds, is_in_transition }
    }
}

/// `chrono_tz` lists the changes of the clocks until 2099. A later year has those of one with the same calendar.
fn in_listed_year(time: NaiveDateTime) -> NaiveDateTime {
    let is_alike = |other: &NaiveDateTime| {
        (other.weekday(), other.date().leap_year()) == (time.weekday(), time.date().leap_year())
    };
    let listed = || (2072..2100).rev().filter_map(|year| time.with_year(year)).find(is_alike);
    if time.year() < 2100 { time } else { listed().unwrap_or(time) }
}
