//! Dates, timestamps and instants, from text, from numbers and from Arrow's types.

use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, TimeUnit};
use chrono::DateTime;
use thresher_base::parse::date::{self, DAYS, MICROS, Moment, ParsedDate};
use thresher_base::parse::epoch::Epoch;
use thresher_base::parse::zone::Zone;
use thresher_base::{OrInternal, Result};
use thresher_job::{Column, ColumnType};

use super::{DateOrder, Evidence, Hint, Style};

pub const MICROS_PER_DAY: i64 = 86_400_000_000;
/// A time before this, the year 1985, shows that its column may well have times of 1970 too.
const NEAR_1970: i64 = 473_385_600_000_000;

/// How a column's times are written.
#[derive(Clone)]
pub struct TimeFormat {
    notation: Notation,
    is_instant: bool,
    zone: Option<Zone>,
}

#[derive(Clone)]
enum Notation {
    Detected,
    Strftime(String),
    Epoch(Epoch),
}

impl TimeFormat {
    pub fn of(column: &Column) -> Self {
        let notation = match &column.format {
            Some(format) => {
                Epoch::of_format(format).map_or_else(|| Notation::Strftime(format.clone()), Notation::Epoch)
            }
            None => Notation::Detected,
        };
        // A format's last letters are only matched, although they name the zone of its values.
        let says_utc =
            |format: &&str| !format.ends_with("%Z") && ["Z", "UTC", "GMT"].iter().any(|utc| format.ends_with(utc));
        let zone = column.format.as_deref().filter(says_utc).map(|_| Zone::Fixed(0));
        let zone = zone.or(column.zone.as_deref().and_then(Zone::parse));
        Self { notation, is_instant: column.kind == ColumnType::TimestampTz, zone }
    }

    /// Parses a trimmed text, and records the evidence on its style.
    #[inline]
    pub fn parse(&self, style: Style, evidence: &mut Evidence, text: &str) -> Option<Moment> {
        let parsed = match &self.notation {
            Notation::Strftime(format) => return date::parse_as(text, format),
            Notation::Epoch(epoch) => return parse_number(*epoch, style, evidence, text).or_else(|| parse_typed(text)),
            Notation::Detected => {
                date::parse(text).or_else(|| date::parse_with_zone_name(text).filter(|_| self.is_instant))?
            }
        };
        let (day_first, month_first, dotted) = match parsed {
            ParsedDate::Unambiguous(moment) => return Some(moment),
            ParsedDate::Numeric { day_first, month_first, dotted } => (day_first, month_first, dotted),
        };
        evidence.point_or_day_first += u64::from(month_first.is_none());
        evidence.comma_or_month_first += u64::from(day_first.is_none());
        if day_first.is_some() && month_first.is_some() {
            let example = if dotted { &mut evidence.ambiguous_dotted } else { &mut evidence.ambiguous_other };
            example.get_or_insert_with(|| text.to_owned());
        }
        match style {
            Style::Dates(DateOrder::DayFirst) => day_first,
            Style::Dates(DateOrder::MonthFirst) => month_first,
            _ => day_first.xor(month_first),
        }
    }

    /// A timestamp's or an instant's microseconds since 1970.
    #[inline]
    pub fn micros(&self, evidence: &mut Evidence, mut moment: Moment) -> Option<i64> {
        if self.is_instant && moment.offset.is_none() {
            let local = moment.date.and_time(moment.time);
            match self.zone.map(|zone| zone.offset_of(local)) {
                Some(offset) => {
                    moment.offset = Some(offset.seconds);
                    if offset.is_in_transition {
                        evidence.hint(Hint::ClockChange, local);
                    }
                }
                None => evidence.hint(Hint::NoZone, local),
            }
        }
        Some(moment.utc()?.and_utc().timestamp_micros()).filter(|micros| MICROS.contains(micros))
    }

    /// The same for a time that a file stores without a zone.
    pub fn micros_of_local(&self, evidence: &mut Evidence, micros: i64) -> Option<i64> {
        let local = DateTime::from_timestamp_micros(micros)?.naive_utc();
        self.micros(evidence, Moment { date: local.date(), time: local.time(), offset: None })
    }

    /// Why a text is invalid, if a key would settle that.
    pub fn hint_for(&self, text: &str) -> Option<Hint> {
        let is_number = text.parse::<f64>().is_ok_and(|number| number.is_finite() && number.abs() >= 1000.0);
        let (start, last) = text.rsplit_once(' ').unwrap_or_default();
        let parts = Vec::from_iter(text.split([' ', 'T']).next().unwrap_or_default().split(['/', '-', '.']));
        let is_short = |part: &&str| part.len() <= 2 && part.parse::<u8>().is_ok();
        match self.notation {
            Notation::Epoch(_) => is_number.then_some(Hint::WrongUnit),
            _ if is_number => (text.len() != 8).then_some(Hint::NumberAsTime),
            Notation::Strftime(ref format) if format.contains("%y") => None,
            _ if parts.len() == 3 && is_short(&parts[0]) && is_short(&parts[2]) => Some(Hint::ShortYear),
            _ => (last.starts_with(|c: char| c.is_ascii_uppercase())
                && start.contains(':')
                && date::parse(start).is_some())
            .then_some(Hint::ZoneName),
        }
    }
}

/// Parses what a typed file has as a date or a time, to which no `format` applies.
pub fn parse_typed(text: &str) -> Option<Moment> {
    match date::parse(text).filter(|_| text.as_bytes().get(4) == Some(&b'-'))? {
        ParsedDate::Unambiguous(moment) => Some(moment),
        ParsedDate::Numeric { .. } => None,
    }
}

fn parse_number(epoch: Epoch, style: Style, evidence: &mut Evidence, text: &str) -> Option<Moment> {
    let time = match text.split_once(',') {
        // Three digits may be a group of thousands.
        Some((whole, fraction)) if fraction.len() != 3 => epoch.parse(&format!("{whole}.{fraction}"))?,
        _ => epoch.parse(text)?,
    };
    let micros = time.and_utc().timestamp_micros();
    if epoch.of_coarser_units().contains(&micros) {
        evidence.ambiguous_other.get_or_insert_with(|| text.to_owned());
        (style != Style::NotFrom1970).then_some(())?;
    } else {
        // 0 and -1 often stand for no value.
        evidence.point_or_day_first += u64::from(micros < NEAR_1970 && micros.abs() > 1_000_000);
    }
    Some(Moment { date: time.date(), time: time.time(), offset: (epoch != Epoch::Excel).then_some(0) })
}

pub fn ticks_per_second(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1_000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => 1_000_000_000,
    }
}

/// Arrow's dates or timestamps as microseconds since 1970. Those outside the years 1 to 9999 are null.
pub fn micros_of(array: &ArrayRef) -> Result<Int64Array> {
    let ticks = cast(array, &DataType::Int64).or_internal()?;
    let ticks = ticks.as_primitive::<Int64Type>();
    let (factor, divisor) = match array.data_type() {
        DataType::Timestamp(TimeUnit::Nanosecond, _) => (1, 1000),
        DataType::Timestamp(unit, _) => (1_000_000 / ticks_per_second(*unit), 1),
        DataType::Date64 => (1000, 1),
        _ => (MICROS_PER_DAY, 1),
    };
    // No early exit, so that the loop is vectorised.
    if (factor, divisor) == (1, 1) && ticks.values().iter().fold(true, |all, micros| all & MICROS.contains(micros)) {
        return Ok(ticks.clone());
    }
    Ok(ticks.unary_opt(|ticks| (ticks / divisor).checked_mul(factor).filter(|micros| MICROS.contains(micros))))
}

pub fn are_all_in_range(days: &[i32]) -> bool {
    days.iter().fold(true, |all, day| all & DAYS.contains(day))
}
