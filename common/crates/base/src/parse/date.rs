//! Dates and timestamps as people write them.
//!
//! `03/04/2019` has two interpretations. [`parse`] returns both, and its caller decides for a whole column.

use std::ops::RangeInclusive;

use chrono::format::{Fixed, Item, Numeric, Parsed, StrftimeItems, parse_and_remainder};
use chrono::{Datelike, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta};

use super::zone::Zone;

/// The years 1 to 9999, in days and in microseconds since 1970. Other readers and SQL's functions fail beyond them.
pub const DAYS: RangeInclusive<i32> = -719_162..=2_932_896;
pub const MICROS: RangeInclusive<i64> = -62_135_596_800_000_000..=253_402_300_799_999_999;

/// A date and time as written, and the zone's seconds east of UTC, if it names one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Moment {
    pub date: NaiveDate,
    pub time: NaiveTime,
    pub offset: Option<i32>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ParsedDate {
    Unambiguous(Moment),
    /// Two numbers and then a year, as in `03/04/2019`. At least one order of the two is a valid date.
    Numeric {
        day_first: Option<Moment>,
        month_first: Option<Moment>,
        /// Whether the separator is `.`.
        dotted: bool,
    },
}

impl Moment {
    /// The date as written, in days since 1970.
    #[inline]
    pub fn days(self) -> i32 {
        self.date.num_days_from_ce() - 719_163
    }

    #[inline]
    pub fn utc(self) -> Option<NaiveDateTime> {
        self.date.and_time(self.time).checked_sub_signed(TimeDelta::seconds(self.offset.unwrap_or(0).into()))
    }

    /// Places it in `zone`, unless it has an offset.
    pub fn or_in(self, zone: Zone) -> Self {
        Self { offset: self.offset.or_else(|| Some(zone.offset_of(self.date.and_time(self.time)).seconds)), ..self }
    }
}

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// The year, month and day of a `2019-04-03` that starts `bytes`, and the bytes after it.
#[inline(always)]
fn split_iso_date(bytes: &[u8]) -> Option<([u32; 3], &[u8])> {
    let &[y1, y2, y3, y4, b'-', m1, m2, b'-', d1, d2, ref rest @ ..] = bytes else { return None };
    let digits = [y1, y2, y3, y4, m1, m2, d1, d2].map(|byte| u32::from(byte.wrapping_sub(b'0')));
    let pair = |at: usize| 10 * digits[at] + digits[at + 1];
    digits.iter().all(|digit| *digit < 10).then(|| ([100 * pair(0) + pair(2), pair(4), pair(6)], rest))
}

#[inline]
fn calendar_date(year: u32, month: u32, day: u32) -> Option<NaiveDate> {
    NaiveDate::from_ymd_opt(year as i32, month, day).filter(|_| year > 0)
}

/// Parses exactly the form `2019-04-03`, as days since 1970.
#[inline]
pub fn iso_days(text: &str) -> Option<i32> {
    let ([year, month, day], []) = split_iso_date(text.as_bytes())? else { return None };
    Some(Moment { date: calendar_date(year, month, day)?, time: NaiveTime::MIN, offset: None }.days())
}

/// Parses exactly the form `2019-04-03T10:00:00`, also with a space, and with `Z` or `+02:00`, as microseconds since 1970.
#[inline]
pub fn iso_micros(text: &str, needs_offset: bool) -> Option<i64> {
    let (date, time) = text.split_at_checked(10)?;
    let pair = |tens: u8, ones: u8, limit: i64| {
        let number = i64::from(tens.wrapping_sub(b'0')) * 10 + i64::from(ones.wrapping_sub(b'0'));
        (ones.is_ascii_digit() && number < limit).then_some(number)
    };
    let &[b'T' | b' ', h, hh, b':', m, mm, b':', s, ss, ref zone @ ..] = time.as_bytes() else { return None };
    let offset = match *zone {
        [] if !needs_offset => 0,
        [b'Z'] => 0,
        [sign @ (b'+' | b'-'), h, hh, b':', m, mm] => {
            (pair(h, hh, 15)? * 60 + pair(m, mm, 60)?) * if sign == b'+' { 60 } else { -60 }
        }
        _ => return None,
    };
    let seconds =
        i64::from(iso_days(date)?) * 86_400 + pair(h, hh, 24)? * 3600 + pair(m, mm, 60)? * 60 + pair(s, ss, 60)?
            - offset;
    Some(seconds * 1_000_000).filter(|micros| MICROS.contains(micros))
}

/// Parses a trimmed text. A year must have four digits, since the century would otherwise be a guess.
#[inline]
pub fn parse(text: &str) -> Option<ParsedDate> {
    if let Some(([year, month, day], rest)) = split_iso_date(text.as_bytes())
        && !rest.first().is_some_and(u8::is_ascii_digit)
    {
        return Cursor(rest).finish(year, month, day).map(ParsedDate::Unambiguous);
    }
    let mut cursor = Cursor(text.as_bytes());
    if cursor.abbreviated_name(&WEEKDAYS).is_some() {
        cursor.skip(b"., ");
    }
    if let Some(month) = cursor.abbreviated_name(&MONTHS) {
        cursor.skip(b".-/ ");
        let day = cursor.digits(1, 2)?;
        cursor.skip_ordinal_suffix();
        cursor.skip(b",-/ ");
        let year = cursor.digits(4, 4)?;
        return cursor.finish(year, month, day).map(ParsedDate::Unambiguous);
    }
    if let Some(packed) = cursor.digits(8, 8) {
        return cursor.finish(packed / 10_000, packed / 100 % 100, packed % 100).map(ParsedDate::Unambiguous);
    }
    if let Some(year) = cursor.digits(4, 4) {
        let separator = cursor.one_of(b"-/.")?;
        let month = cursor.digits(1, 2).or_else(|| cursor.abbreviated_name(&MONTHS))?;
        cursor.one_of(&[separator])?;
        let day = cursor.digits(1, 2)?;
        return cursor.finish(year, month, day).map(ParsedDate::Unambiguous);
    }
    let first = cursor.digits(1, 2)?;
    let mut with_month_name = cursor;
    with_month_name.skip_ordinal_suffix();
    with_month_name.skip(b".-/ ");
    if let Some(month) = with_month_name.abbreviated_name(&MONTHS) {
        with_month_name.skip(b".,-/ ");
        let year = with_month_name.digits(4, 4)?;
        return with_month_name.finish(year, month, first).map(ParsedDate::Unambiguous);
    }
    let separator = cursor.one_of(b"-/.")?;
    cursor.skip(b" ");
    let second = cursor.digits(1, 2)?;
    cursor.one_of(&[separator])?;
    cursor.skip(b" ");
    let year = cursor.digits(4, 4)?;
    match (cursor.finish(year, second, first), cursor.finish(year, first, second)) {
        (None, None) => None,
        (Some(moment), _) if first == second => Some(ParsedDate::Unambiguous(moment)),
        (day_first, month_first) => Some(ParsedDate::Numeric { day_first, month_first, dotted: separator == b'.' }),
    }
}

/// Like [`parse`], for a text that ends in the name of a zone: `… PST`, `… Europe/Paris` or `…+01:00[Europe/Paris]`.
pub fn parse_with_zone_name(text: &str) -> Option<ParsedDate> {
    let (time, name) = text.strip_suffix(']').map_or_else(|| text.rsplit_once(' '), |text| text.rsplit_once('['))?;
    let zone = Zone::of_value(name)?;
    Some(match parse(time.trim_end())? {
        ParsedDate::Unambiguous(moment) => ParsedDate::Unambiguous(moment.or_in(zone)),
        ParsedDate::Numeric { day_first, month_first, dotted } => {
            let [day_first, month_first] = [day_first, month_first].map(|moment| Some(moment?.or_in(zone)));
            ParsedDate::Numeric { day_first, month_first, dotted }
        }
    })
}

/// Parses a text with a strftime format. A missing day of the month is the first, and a missing time is midnight.
#[inline]
pub fn parse_as(text: &str, format: &str) -> Option<Moment> {
    let (mut parsed, zone) = parse_items(text, format)?;
    let local = if parsed.timestamp().is_some() {
        let offset = parsed.offset().unwrap_or(0);
        parsed.set_offset(offset.into()).ok()?;
        parsed.to_naive_datetime_with_offset(offset).ok()?
    } else {
        if parsed.month().is_some() && parsed.day().is_none() {
            parsed.set_day(1).ok()?;
        }
        if parsed.hour_mod_12().is_some() && parsed.minute().is_none() {
            parsed.set_minute(0).ok()?;
        }
        let time = if parsed.hour_mod_12().is_some() { parsed.to_naive_time().ok()? } else { NaiveTime::MIN };
        parsed.to_naive_date().ok()?.and_time(time)
    };
    let moment = Moment { date: local.date(), time: local.time(), offset: parsed.offset() };
    let moment = match zone {
        Some(name) if moment.offset.is_none() => moment.or_in(Zone::of_value(name)?),
        _ => moment,
    };
    (1..=9999).contains(&local.year()).then_some(moment)
}

/// Returns the fields, and the word that `%Z` stands for. `chrono` would drop that word, and take any number of digits
/// for a field: `24` for the year 24, and `240115` under `%Y%m%d` for 5 January 2401.
#[inline]
fn parse_items<'a>(mut text: &'a str, format: &str) -> Option<(Parsed, Option<&'a str>)> {
    let (mut parsed, mut zone, mut follows_number) = (Parsed::new(), None, false);
    for item in StrftimeItems::new(format) {
        let rest = if item == Item::Fixed(Fixed::TimezoneName) {
            let is_in_name = |c: char| c.is_ascii_alphanumeric() || "/_+-:".contains(c);
            let (name, rest) = text.split_at(text.find(|c| !is_in_name(c)).unwrap_or(text.len()));
            zone = Some(name);
            rest
        } else {
            parse_and_remainder(&mut parsed, text, std::iter::once(&item)).ok()?
        };
        let length = text[..text.len() - rest.len()].trim_start().len();
        let is_whole = match &item {
            Item::Numeric(Numeric::Year | Numeric::IsoYear, _) => length == 4,
            Item::Numeric(Numeric::Ordinal, _) => length == 3 || !follows_number,
            Item::Numeric(Numeric::WeekdayFromMon | Numeric::NumDaysFromSun | Numeric::Quarter, _) => true,
            Item::Numeric(..) => length >= 2 || !follows_number,
            _ => true,
        };
        is_whole.then_some(())?;
        (text, follows_number) = (rest, matches!(item, Item::Numeric(..)));
    }
    text.is_empty().then_some((parsed, zone))
}

/// Parses an unambiguous timestamp, and converts it to UTC.
#[inline]
pub fn iso_timestamp(text: &str) -> Option<NaiveDateTime> {
    match parse(text)? {
        ParsedDate::Unambiguous(moment) => moment.utc(),
        ParsedDate::Numeric { .. } => None,
    }
}

/// The unread rest of a text. A method that finds nothing consumes nothing.
#[derive(Clone, Copy)]
struct Cursor<'a>(&'a [u8]);

impl Cursor<'_> {
    #[inline]
    fn count_while(&self, accept: impl Fn(&u8) -> bool) -> usize {
        self.0.iter().take_while(|byte| accept(byte)).count()
    }

    #[inline]
    fn take_number(&mut self, length: usize) -> u32 {
        let (digits, rest) = self.0.split_at(length);
        self.0 = rest;
        digits.iter().fold(0, |number, digit| number * 10 + u32::from(digit - b'0'))
    }

    #[inline]
    fn digits(&mut self, min_digits: usize, max_digits: usize) -> Option<u32> {
        let length = self.count_while(u8::is_ascii_digit);
        (min_digits..=max_digits).contains(&length).then(|| self.take_number(length))
    }

    #[inline]
    fn one_of(&mut self, bytes: &[u8]) -> Option<u8> {
        let (&first, rest) = self.0.split_first().filter(|(first, _)| bytes.contains(first))?;
        self.0 = rest;
        Some(first)
    }

    #[inline]
    fn skip(&mut self, bytes: &[u8]) {
        self.0 = &self.0[self.count_while(|byte| bytes.contains(byte))..];
    }

    /// Consumes one of `words` in any letter case, and returns its index.
    #[inline]
    fn word(&mut self, words: &[&str]) -> Option<usize> {
        let (word, rest) = self.0.split_at(self.count_while(u8::is_ascii_alphabetic));
        let index = words.iter().position(|known| word.eq_ignore_ascii_case(known.as_bytes()))?;
        self.0 = rest;
        Some(index)
    }

    /// Consumes one of `names`, in full or abbreviated to three letters or more, and returns its number from 1.
    #[inline]
    fn abbreviated_name(&mut self, names: &[&str]) -> Option<u32> {
        let (word, rest) = self.0.split_at(self.count_while(u8::is_ascii_alphabetic));
        if word.len() < 3 {
            return None;
        }
        let matches =
            |name: &&str| name.as_bytes().get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
        let index = names.iter().position(matches)?;
        self.0 = rest;
        Some(index as u32 + 1)
    }

    #[inline]
    fn skip_ordinal_suffix(&mut self) {
        self.word(&["st", "nd", "rd", "th"]);
    }

    /// Reads the time and zone that may follow a date, up to the end of the text.
    #[inline]
    fn finish(mut self, year: u32, month: u32, day: u32) -> Option<Moment> {
        let date = calendar_date(year, month, day)?;
        let mut time = NaiveTime::MIN;
        if self.0.is_empty() {
            return Some(Moment { date, time, offset: None });
        }
        if self.one_of(b"Tt ,").is_some() {
            self.skip(b" ");
            time = self.time()?;
            self.skip(b" ");
        }
        let offset = self.zone()?;
        self.0.is_empty().then_some(Moment { date, time, offset })
    }

    #[inline]
    fn time(&mut self) -> Option<NaiveTime> {
        let (mut hour, minute, second) = match self.digits(6, 6) {
            Some(packed) => (packed / 10_000, packed / 100 % 100, packed % 100),
            None => {
                let hour = self.digits(1, 2)?;
                self.one_of(b":")?;
                let minute = self.digits(2, 2)?;
                (hour, minute, if self.one_of(b":").is_some() { self.digits(2, 2)? } else { 0 })
            }
        };
        let mut micros = 0;
        if self.one_of(b".,").is_some() {
            let length = Some(self.count_while(u8::is_ascii_digit).min(6)).filter(|length| *length > 0)?;
            micros = self.take_number(length) * 10u32.pow(6 - length as u32);
            self.skip(b"0123456789");
        }
        self.skip(b" ");
        if let Some(afternoon) = self.word(&["am", "pm"]) {
            hour = Some(hour).filter(|hour| (1..=12).contains(hour))? % 12 + 12 * afternoon as u32;
        }
        NaiveTime::from_hms_micro_opt(hour, minute, second, micros)
    }

    #[inline]
    fn zone(&mut self) -> Option<Option<i32>> {
        let utc = self.word(&["z", "utc", "gmt"]).map(|_| 0);
        let Some(sign) = self.one_of(b"+-") else { return Some(utc) };
        let (hours, minutes) = match self.digits(4, 4) {
            Some(packed) => (packed / 100, packed % 100),
            None => (self.digits(1, 2)?, if self.one_of(b":").is_some() { self.digits(2, 2)? } else { 0 }),
        };
        let seconds = (hours <= 18 && minutes < 60).then_some((hours * 3600 + minutes * 60) as i32)?;
        Some(Some(if sign == b'-' { -seconds } else { seconds }))
    }
}
