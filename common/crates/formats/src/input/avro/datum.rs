//! Decodes Avro's binary encoding straight to JSON text.

use std::io::Write;

use arrow::datatypes::i256;
use chrono::{DateTime, NaiveDate, NaiveTime};
use thresher_base::parse::date::{DAYS, MICROS};

use super::schema::{AvroSchema, Meaning, Node};
use crate::input::legacy_calendar::LegacyCalendar;
use crate::input::parquet::{format_interval, format_uuid};
use crate::input::{MAX_DEPTH, MAX_RECORD_BYTES};
use crate::json::write::push_quoted;

/// Reads a zigzag varint.
pub(super) fn long(bytes: &mut &[u8]) -> Option<i64> {
    let mut zigzag = 0u64;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        zigzag |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64));
        }
    }
    None
}

pub(super) fn counted_bytes<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(long(bytes)?).ok()?;
    bytes.split_off(..length)
}

/// Calls `item` for each item of an array or a map.
pub(super) fn each_item<'a>(bytes: &mut &'a [u8], mut item: impl FnMut(&mut &'a [u8]) -> Option<()>) -> Option<()> {
    loop {
        let count = match long(bytes)? {
            0 => return Some(()),
            // The size of the items follows a negative count.
            count @ ..0 => long(bytes).and(count.checked_neg())?,
            count => count,
        };
        (0..count).try_for_each(|_| item(bytes))?;
    }
}

impl AvroSchema {
    /// A whole message as JSON on one line. `None` if it does not fit the schema, or is over the limits of a record.
    pub fn decode(&self, mut message: &[u8]) -> Option<Vec<u8>> {
        let mut json = Vec::new();
        self.write_next(&mut message, None, &mut json)?;
        message.is_empty().then_some(json)
    }

    pub(super) fn write_next(
        &self,
        bytes: &mut &[u8],
        calendar: Option<LegacyCalendar>,
        json: &mut Vec<u8>,
    ) -> Option<()> {
        Decoder { nodes: &self.nodes, calendar, limit: json.len() + MAX_RECORD_BYTES, json }.write(self.root, bytes, 0)
    }
}

struct Decoder<'a> {
    nodes: &'a [Node],
    calendar: Option<LegacyCalendar>,
    json: &'a mut Vec<u8>,
    /// A null takes no byte, so a few bytes may stand for any amount of JSON.
    limit: usize,
}

impl Decoder<'_> {
    fn write(&mut self, node: usize, bytes: &mut &[u8], depth: usize) -> Option<()> {
        // A union counts as a level here, and not in JSON.
        (depth <= 2 * MAX_DEPTH && self.json.len() <= self.limit).then_some(())?;
        match &self.nodes[node] {
            Node::Null => self.json.extend(b"null"),
            Node::Boolean => {
                self.json.extend([&b"false"[..], b"true"].get(usize::from(*bytes.split_off_first()?)).copied()?)
            }
            Node::Integer(meaning) => self.integer(long(bytes)?, *meaning),
            Node::Float => {
                let number = f32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?);
                self.float(number.into(), number);
            }
            Node::Double => {
                let number = f64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?);
                self.float(number, number);
            }
            Node::String => self.bytes(counted_bytes(bytes)?, Meaning::Plain),
            Node::Bytes(None, meaning) => self.bytes(counted_bytes(bytes)?, *meaning),
            Node::Bytes(Some(size), meaning) => self.bytes(bytes.split_off(..*size)?, *meaning),
            Node::Enum(symbols) => self.json.extend(symbols.get(usize::try_from(long(bytes)?).ok()?)?),
            Node::Union(nodes) => self.write(*nodes.get(usize::try_from(long(bytes)?).ok()?)?, bytes, depth + 1)?,
            Node::Record(fields) => {
                self.json.push(b'{');
                for field in fields {
                    self.json.extend(&field.key);
                    self.member(field.node, bytes, depth)?;
                }
                self.close(b'}');
            }
            Node::Array(items) => {
                self.json.push(b'[');
                each_item(bytes, |bytes| self.member(*items, bytes, depth))?;
                self.close(b']');
            }
            Node::Map(values) => {
                self.json.push(b'{');
                each_item(bytes, |bytes| {
                    push_quoted(self.json, std::str::from_utf8(counted_bytes(bytes)?).ok()?);
                    self.json.push(b':');
                    self.member(*values, bytes, depth)
                })?;
                self.close(b'}');
            }
        }
        Some(())
    }

    fn member(&mut self, node: usize, bytes: &mut &[u8], depth: usize) -> Option<()> {
        self.write(node, bytes, depth + 1).map(|()| self.json.push(b','))
    }

    fn close(&mut self, bracket: u8) {
        self.json.pop_if(|last| *last == b',');
        self.json.push(bracket);
    }

    fn display(&mut self, value: std::fmt::Arguments) {
        self.json.write_fmt(value).expect("text can be written to memory");
    }

    /// `shortest` is the same number in its own type, so that a 32-bit 167.14 gains no digits.
    fn float(&mut self, number: f64, shortest: impl std::fmt::Debug) {
        match number.is_infinite() {
            true => self.json.extend(if number < 0.0 { &b"-Infinity"[..] } else { b"Infinity" }),
            false => self.display(format_args!("{shortest:?}")),
        }
    }

    fn integer(&mut self, number: i64, meaning: Meaning) {
        let split = |number: i64, per_second: i64| {
            (number.div_euclid(per_second), (number.rem_euclid(per_second) * (1_000_000_000 / per_second)) as u32)
        };
        let text = match meaning {
            Meaning::Date => {
                let days = i32::try_from(self.calendar.map_or(number, |calendar| calendar.days(number))).ok();
                days.filter(|days| DAYS.contains(days))
                    .and_then(NaiveDate::from_epoch_days)
                    .map(|date| date.to_string())
            }
            Meaning::TimeOfDay { per_second } => {
                let (seconds, nanos) = split(number, per_second);
                let time = u32::try_from(seconds)
                    .ok()
                    .and_then(|seconds| NaiveTime::from_num_seconds_from_midnight_opt(seconds, nanos));
                time.map(|time| time.to_string())
            }
            Meaning::Timestamp { per_second, is_utc } => {
                let (seconds, nanos) = split(number, per_second);
                let calendar = self.calendar.filter(|_| is_utc);
                let micros = seconds
                    .checked_mul(1_000_000)
                    .map(|micros| calendar.map_or(micros, |calendar| calendar.micros(micros)));
                let time = micros
                    .filter(|micros| MICROS.contains(micros))
                    .and_then(|micros| DateTime::from_timestamp(micros / 1_000_000, nanos));
                time.map(|time| format!("{:?}{}", time.naive_utc(), if is_utc { "Z" } else { "" }))
            }
            _ => return self.display(format_args!("{number}")),
        };
        push_quoted(self.json, &text.unwrap_or_else(|| format!("out of range: {number}")));
    }

    /// Bytes that are no text become an object, which is invalid for all types but `json`.
    fn bytes(&mut self, bytes: &[u8], meaning: Meaning) {
        let text = match meaning {
            Meaning::Decimal { scale } if let Some(number) = decimal(bytes, scale) => {
                return self.json.extend(number.bytes());
            }
            Meaning::Decimal { .. } => None,
            Meaning::Uuid => format_uuid(bytes),
            Meaning::Duration => format_interval(bytes),
            _ if let Ok(text) = std::str::from_utf8(bytes) => return push_quoted(self.json, text),
            _ => None,
        };
        match text {
            Some(text) => push_quoted(self.json, &text),
            None => self.display(format_args!(r#"{{"hex":"{}"}}"#, hex(bytes))),
        }
    }
}

pub fn hex(bytes: &[u8]) -> String {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits.filter_map(|digit| char::from_digit(digit.into(), 16)).collect()
}

/// `bytes` are a big-endian number in two's complement.
fn decimal(bytes: &[u8], scale: usize) -> Option<String> {
    let mut wide = [if bytes.first().is_some_and(|first| *first >= 0x80) { 0xff } else { 0 }; 32];
    wide[32usize.checked_sub(bytes.len())?..].copy_from_slice(bytes);
    let signed = i256::from_be_bytes(wide).to_string();
    let (sign, digits) = signed.split_at(usize::from(signed.starts_with('-')));
    let digits = format!("{digits:0>width$}", width = scale + 1);
    let (whole, fraction) = digits.split_at(digits.len() - scale);
    Some(format!("{sign}{whole}{}{fraction}", if scale > 0 { "." } else { "" }))
}
