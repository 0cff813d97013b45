//! Times that are written as numbers: since 1970, or as spreadsheets count days.

use std::ops::Range;

use chrono::{DateTime, NaiveDateTime};

use super::date::MICROS;
use super::number;

const MICROS_PER_DAY: i128 = 86_400_000_000;
/// The serial number of 1 January 1970.
const SERIAL_OF_1970: i128 = 25_569;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Epoch {
    Seconds,
    Millis,
    Micros,
    /// Days, of which 1 January 1900 is the first.
    Excel,
}

impl Epoch {
    /// Each by its name as a column's `format`.
    pub const FORMATS: [(&str, Self); 4] =
        [("epoch_s", Self::Seconds), ("epoch_ms", Self::Millis), ("epoch_us", Self::Micros), ("excel", Self::Excel)];

    pub fn of_format(format: &str) -> Option<Self> {
        Self::FORMATS.iter().find(|(name, _)| *name == format).map(|(_, epoch)| *epoch)
    }

    /// Parses a number in plain notation. `None` unless it is in the years 1 to 9999.
    pub fn parse(self, plain: &str) -> Option<NaiveDateTime> {
        let scaled = |digits| number::scaled(plain, digits).map(|(number, _)| number);
        let micros = match self {
            Self::Seconds => scaled(6)?,
            Self::Millis => scaled(3)?,
            Self::Micros => scaled(0)?,
            Self::Excel => {
                let micros = serial_micros(plain)?;
                // Spreadsheets count a 29 February 1900, which never was.
                let missing_day = match micros.div_euclid(MICROS_PER_DAY) {
                    ..1 | 60 => return None,
                    1..60 => MICROS_PER_DAY,
                    _ => 0,
                };
                micros + missing_day - SERIAL_OF_1970 * MICROS_PER_DAY
            }
        };
        let micros = i64::try_from(micros).ok().filter(|micros| MICROS.contains(micros))?;
        Some(DateTime::from_timestamp_micros(micros)?.naive_utc())
    }

    /// The microseconds since 1970 that times of our days give if they are in a coarser unit than this one.
    pub fn of_coarser_units(self) -> Range<i64> {
        match self {
            Self::Millis => 100_000_000_000..10_000_000_000_000,
            Self::Micros => 100_000_000..10_000_000_000_000,
            // A spreadsheet's days.
            Self::Seconds => 20_000_000_000..80_000_000_000,
            Self::Excel => 0..0,
        }
    }
}

/// A number of days as microseconds. It is rounded to milliseconds, which is all that a spreadsheet keeps.
pub fn serial_micros(plain: &str) -> Option<i128> {
    const SCALE: i128 = 1_000_000_000_000;
    let (days, _) = number::scaled(plain, 12)?;
    days.checked_mul(MICROS_PER_DAY / 1000)?.checked_add(SCALE / 2).map(|millis| millis.div_euclid(SCALE) * 1000)
}
