//! Any schema and any bytes decode to valid JSON or to nothing, and a file gives the same rows however it is split.

use std::sync::{Arc, LazyLock};

use thresher_formats::input::AvroSchema;
use thresher_job::Source;

use crate::{files, whole};

const SYNC: &[u8; 16] = b"0123456789abcdef";

static SOURCE: LazyLock<Arc<Source>> =
    LazyLock::new(|| whole::source("columns = { a = { type = 'json', optional = true } }"));

/// The input is a schema, a newline, and a value.
pub fn check(bytes: &[u8]) {
    whole::read(&SOURCE, &files::write("input.avro", &[b"Obj\x01", bytes].concat()), u64::MAX);
    let Some((schema, value)) = memchr::memchr(b'\n', bytes).map(|end| (&bytes[..end], &bytes[end + 1..])) else {
        return;
    };
    let Some(parsed) = std::str::from_utf8(schema).ok().and_then(|json| AvroSchema::parse(json, &[]).ok()) else {
        return;
    };
    let decoded = parsed.decode(value);
    if let Some(json) = decoded.as_ref().map(|json| std::str::from_utf8(json).unwrap()) {
        let finite = json.replace("NaN", "0").replace("Infinity", "0");
        assert!(
            !json.contains('\n')
                && (json.contains('\\') || serde_json::from_str::<&serde_json::value::RawValue>(&finite).is_ok()),
            "{json}"
        );
    }

    let block = [&long(1), &counted(value), &SYNC[..]].concat();
    let header = [b"Obj\x01", &long(1)[..], &counted(b"avro.schema"), &counted(schema), &long(0), SYNC].concat();
    let file = files::write("blocks.avro", &[header, block.repeat(3)].concat());
    let rows = whole::read(&SOURCE, &file, u64::MAX);
    assert_eq!(rows.as_ref().map(|(rows, _)| rows.len()), decoded.and(parsed.field_names()).map(|_| 3));
    if memchr::memmem::find(value, &SYNC[..4]).is_none() {
        assert_eq!(whole::read(&SOURCE, &file, 1), rows);
    }
}

fn long(number: usize) -> Vec<u8> {
    match number * 2 {
        small @ ..0x80 => vec![small as u8],
        large => vec![large as u8 | 0x80, (large >> 7) as u8],
    }
}

fn counted(bytes: &[u8]) -> Vec<u8> {
    [&long(bytes.len()), bytes].concat()
}
