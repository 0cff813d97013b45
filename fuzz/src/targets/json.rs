//! JSON is framed the same however it is read, and as `serde_json` frames it.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use serde_json::value::RawValue;
use thresher_formats::input::{MAX_DEPTH, MAX_RECORD_BYTES};
use thresher_job::{FileFormat, Source};

use crate::files;
use crate::records::{self, Record, Records, Value};

static SOURCE: LazyLock<Arc<Source>> = LazyLock::new(|| records::source(FileFormat::Json));

pub fn check(bytes: &[u8]) {
    // The records are read after some blank lines, so the layout is also detected without those.
    records::file_ranges(&SOURCE, &files::write("input.json", bytes), u64::MAX);
    let is_gap = |gap: &str| gap.chars().all(|c| c.is_ascii_whitespace() || ",[]\u{feff}".contains(c));
    let Records { records, is_json_lines, newline } = records::read(&SOURCE, "", bytes, is_gap);

    let Ok(text) = std::str::from_utf8(bytes) else { return };
    let is_beyond_serde = ["NaN", "Infinity", "\u{feff}"].iter().any(|word| text.contains(word));
    if is_beyond_serde || text.len() > MAX_RECORD_BYTES || text.matches(['{', '[']).count() >= MAX_DEPTH {
        return;
    }
    for record in &records {
        let is_object = serde_json::from_str::<&RawValue>(&record.raw).is_ok_and(is_object);
        assert!(record.values.is_some() == is_object || is_object && !is_json_lines, "{record:?}");
        check_values(record);
    }
    let concatenated = |_| serde_json::Deserializer::from_str(text).into_iter().collect();
    if let Ok::<Vec<&RawValue>, serde_json::Error>(items) = serde_json::from_str(text).or_else(concatenated)
        && items.iter().copied().all(is_object)
        // JSON Lines may have a line with two objects, which is malformed.
        && (!is_json_lines || text.trim_start().starts_with('[') || items.iter().any(|item| item.get().contains(char::from(newline))))
    {
        let well_formed: Vec<_> = records.iter().map(|record| record.values.as_ref().map(|_| &*record.raw)).collect();
        assert_eq!(well_formed, items.iter().map(|item| Some(item.get())).collect::<Vec<_>>());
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
            assert_eq!(*value, Value::of(&text));
        } else if written.starts_with(|c: char| c == '-' || c.is_ascii_digit()) {
            assert_eq!(*value, Value::of(written));
        }
    }
}
