//! JSON is framed the same however it is read, and as `serde_json` frames it.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use crate::input::json::{Layout, Stream, detect_layout};
use crate::input::text::Syntax;
use crate::input::{MAX_DEPTH, MAX_RECORD_BYTES, Value};
use crate::records::{self, Record, plain_text};
use crate::storage::Reader;

pub fn check(bytes: &[u8]) {
    let is_gap = |gap: &str| gap.chars().all(|c| c.is_ascii_whitespace() || ",[]\u{feff}".contains(c));
    let layout = match detect_layout(plain_text().window(&Reader(bytes.into()), 0, b'\n').unwrap()).unwrap() {
        // Numbering records across pieces is the review's work.
        Layout::Stream(stream) => Layout::Stream(Stream { one_line: false, ..stream }),
        Layout::Lines => Layout::Lines,
    };
    let records = records::read(bytes, Syntax::Json(layout), is_gap);

    let Ok(text) = std::str::from_utf8(bytes) else { return };
    let is_beyond_serde = ["NaN", "Infinity", "\u{feff}"].iter().any(|word| text.contains(word));
    if is_beyond_serde || text.len() > MAX_RECORD_BYTES || text.matches(['{', '[']).count() >= MAX_DEPTH {
        return;
    }
    for record in &records {
        let is_object = serde_json::from_str::<&RawValue>(&record.raw).is_ok_and(is_object);
        assert!(record.values.is_some() == is_object || is_object && layout != Layout::Lines, "{record:?}");
        check_values(record);
    }
    let in_a_row = |_| serde_json::Deserializer::from_str(text).into_iter().collect();
    if let Ok::<Vec<&RawValue>, serde_json::Error>(items) = serde_json::from_str(text).or_else(in_a_row)
        && items.iter().copied().all(is_object)
        // JSON Lines may have a line with two objects, which is malformed.
        && (layout != Layout::Lines || text.trim_start().starts_with('[') || items.iter().any(|item| item.get().contains('\n')))
    {
        let sound: Vec<_> = records.iter().map(|record| record.values.as_ref().map(|_| &*record.raw)).collect();
        assert_eq!(sound, items.iter().map(|item| Some(item.get())).collect::<Vec<_>>());
    }
}

fn is_object(value: &RawValue) -> bool {
    value.get().starts_with('{')
}

fn check_values(record: &Record) {
    let (Some(values), Ok(object)) = (&record.values, serde_json::from_str::<BTreeMap<String, &RawValue>>(&record.raw))
    else {
        return;
    };
    for (key, value) in ["id", "name"].into_iter().zip(values) {
        let Some(written) = object.get(key).map(|value| value.get()) else { continue };
        if let Ok(text) = serde_json::from_str::<String>(written) {
            assert_eq!(*value, Value::Text(text));
        } else if written.starts_with(|c: char| c == '-' || c.is_ascii_digit()) {
            assert_eq!(*value, Value::Number(written.into()));
        }
    }
}
