//! What the number format of a cell in an `xlsx` file says about its number.

use chrono::NaiveTime;
use thresher_base::parse::epoch::{Epoch, serial_micros};

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum NumberFormat {
    #[default]
    Plain,
    /// Padded with zeros to this many digits, as `00000` does for a postal code.
    Code(usize),
    Date,
    /// A time of day. With a whole day or more in it, it is a date too.
    Time,
    Elapsed,
}

/// The days by which a serial number that counts from 1904 is less.
const DAYS_TO_1904: f64 = 1462.0;

impl NumberFormat {
    /// One of the formats that files only name by their number.
    pub fn built_in(id: u64) -> Self {
        match id {
            18..=21 | 32 | 33 | 45 | 47 => Self::Time,
            14..=17 | 22 | 27..=36 | 50..=58 => Self::Date,
            46 => Self::Elapsed,
            _ => Self::Plain,
        }
    }

    pub fn parse(code: &str) -> Self {
        let (mut letters, mut rest) = (String::new(), code.chars().map(|c| c.to_ascii_lowercase()));
        while let Some(c) = rest.next().filter(|c| *c != ';') {
            match c {
                '"' => drop(rest.find(|c| *c == '"')),
                '\\' | '_' | '*' => drop(rest.next()),
                '[' => {
                    let inside: String = rest.by_ref().take_while(|c| *c != ']').collect();
                    if !inside.is_empty() && inside.chars().all(|c| "hms".contains(c)) {
                        return Self::Elapsed;
                    }
                }
                _ => letters.push(c),
            }
        }
        match letters.matches('0').count() {
            _ if letters.contains(['y', 'd']) && !letters.contains("standard") => Self::Date,
            _ if letters.contains(['h', 's']) && !letters.contains("standard") => Self::Time,
            _ if letters.contains('m') => Self::Date,
            zeros @ 2.. if letters.chars().all(|c| "0- ".contains(c)) => Self::Code(zeros.min(40)),
            _ => Self::Plain,
        }
    }

    /// The value of a cell whose file has this number.
    pub fn value(self, stored: &str, counts_from_1904: bool) -> String {
        let Some(number) = stored.parse::<f64>().ok().filter(|number| number.is_finite()) else {
            return stored.to_owned();
        };
        let plain = plain_number(stored);
        let date = || {
            let serial = if counts_from_1904 { (number + DAYS_TO_1904).to_string() } else { plain.clone() };
            let time = Epoch::Excel.parse(&serial)?;
            Some(if time.time() == NaiveTime::MIN { time.date().to_string() } else { time.to_string() })
        };
        let value = match self {
            Self::Plain => None,
            Self::Code(digits) => plain.bytes().all(|byte| byte.is_ascii_digit()).then(|| format!("{plain:0>digits$}")),
            Self::Date | Self::Time if number >= 1.0 => date(),
            Self::Date | Self::Time | Self::Elapsed => serial_micros(&plain).map(clock_time),
        };
        value.unwrap_or(plain)
    }
}

/// Files have `0.10000000000000001` for 0.1, and `1E-3`.
pub fn plain_number(stored: &str) -> String {
    match stored.parse::<f64>() {
        Ok(number) if !stored.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-') => number.to_string(),
        _ => stored.to_owned(),
    }
}

/// Hours, minutes and seconds, as in `09:30:00` or `100:00:00.250`.
pub fn clock_time(micros: i128) -> String {
    let (seconds, millis) = (micros.abs() / 1_000_000, micros.abs() / 1000 % 1000);
    let (sign, fraction) =
        (if micros < 0 { "-" } else { "" }, if millis > 0 { format!(".{millis:03}") } else { String::new() });
    format!("{sign}{:02}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}
