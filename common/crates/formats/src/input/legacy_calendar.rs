//! Corrects the old dates that Spark 2, and Spark 3 in its legacy mode, count in the Julian calendar.

use chrono::NaiveDate;

use crate::value::MICROS_PER_DAY;

/// 15 October 1582, the first day of the Gregorian calendar, and 1 January 1900.
const FIRST_GREGORIAN_DAY: i64 = -141_427;
const MICROS_OF_1900: i64 = -25_567 * MICROS_PER_DAY;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct LegacyCalendar {
    /// Whether the writer says that its zone was another than UTC.
    has_other_zone: bool,
}

impl LegacyCalendar {
    /// `metadata` looks a key up in a file's metadata, and `marker` is the key by which Spark 3 marks its legacy mode.
    pub fn of<'a>(metadata: impl Fn(&str) -> Option<&'a str>, marker: &str) -> Option<Self> {
        let last_old = if marker.ends_with("INT96") { (3, 0) } else { (2, 99) };
        let version = metadata("org.apache.spark.version").and_then(|version| {
            let mut numbers = version.split('.').map(|number| number.parse::<u32>().ok());
            numbers.next().flatten().zip(numbers.next().flatten())
        });
        let zone = metadata("org.apache.spark.timeZone");
        let has_other_zone = zone.is_some_and(|zone| !["UTC", "Etc/UTC", "GMT", "Z", "+00:00"].contains(&zone));
        (metadata(marker).is_some() || version.is_some_and(|version| version <= last_old))
            .then_some(Self { has_other_zone })
    }

    /// The day since 1970 that has the date which Spark meant. A 29 February that only the Julian calendar has becomes
    /// 1 March, as in Spark.
    pub fn days(self, stored: i64) -> i64 {
        if !(-800_000..FIRST_GREGORIAN_DAY).contains(&stored) {
            return stored;
        }
        // Days since 1 March of the Julian year -4800, in which each fourth year ends in a leap day.
        let since = stored + 2_440_588 + 32_082;
        let year = (4 * since + 3) / 1461;
        let march = NaiveDate::from_ymd_opt(year as i32 - 4800, 3, 1).unwrap_or_default();
        i64::from(march.to_epoch_days()) + since - 1461 * year / 4
    }

    /// Before 1900, Spark's correction depends on the writer's zone in a way that only Java knows. Such a time becomes
    /// one that is out of range, and so invalid.
    pub fn micros(self, stored: i64) -> i64 {
        if stored < MICROS_OF_1900 && self.has_other_zone {
            return i64::MIN;
        }
        let day = stored.div_euclid(MICROS_PER_DAY);
        stored + (self.days(day) - day) * MICROS_PER_DAY
    }
}
