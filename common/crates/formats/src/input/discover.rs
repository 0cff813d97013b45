//! Schema discovery: finds a file's columns when no job declares any yet.

use std::sync::Arc;

use arrow::datatypes::{DataType, Fields};
use indexmap::IndexMap;
use serde_json::value::RawValue;
use thresher_base::{Error, Result};
use thresher_job::{Column, ColumnType, FileFormat, Source};
use thresher_storage::{FileRef, Reader};

use super::detect::{FileName, detect_newline, is_parquet, read_sample};
use super::parquet::ParquetFile;
use super::text::{StoredText, Syntax};
use super::{FileRange, Need, Probe, RangeReader, csv, probe};

/// Nested objects are flattened to this depth.
const MAX_FLATTENED_DEPTH: usize = 3;
/// A nested object with more keys than this is taken to be a map, whose keys are data.
const MAX_NESTED_KEYS: usize = 50;
const MAX_FIELDS: usize = 2000;

#[derive(Debug, Clone, Default)]
pub struct Discovered {
    /// The fields by name or dotted path, in the file's order.
    pub fields: IndexMap<String, StoredType>,
    pub delimiter: Option<u8>,
    /// Whether its records may have further fields, as in JSON.
    pub is_open: bool,
}

/// How a file holds a field.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StoredType {
    /// As text, so that its type must be inferred from its values.
    Text,
    As(ColumnType),
    /// No column type can hold it.
    Nested,
}

/// Discovers a file's fields. The inner `Err` is the reason why the file is skipped.
///
/// JSON is divided into about `range_count` ranges, and the first `records_per_range` records of each are sampled.
pub fn discover(file: &FileRef, range_count: u64, records_per_range: u64) -> Result<Result<Discovered, String>> {
    let text_source = |names: &[String]| {
        let column = |name: &String| Column { optional: true, ..Column::plain(name, ColumnType::Text) };
        Arc::new(Source::plain("data", file.location.clone(), names.iter().map(column).collect()))
    };
    let mut source = text_source(&["any".into()]);
    let (reader, name) = (Reader::open(file)?, FileName::new(file.location.name()));
    let head = reader.range(0..1024)?;
    if is_parquet(&source, &head, &name) {
        let mut discovered = Discovered::default();
        add_parquet_fields(&mut discovered, "", ParquetFile::new(&reader).footer(None)?.schema().fields());
        return Ok(Ok(discovered));
    }

    let text = StoredText::detect(&source, &reader, &head)?;
    let mut window = text.window(&reader, 0, b'\n')?;
    let (sample, complete) = read_sample(&mut window)?;
    let has_csv_extension = matches!(name.format(), Some(FileFormat::Csv | FileFormat::Tsv));
    let header = csv::guess_header(sample, complete, detect_newline(sample), text.encoding(), has_csv_extension);
    let (delimiter, mut names) = header.unwrap_or_default();
    names.retain(|name| !name.is_empty());
    if !names.is_empty() {
        source = text_source(&names);
    }
    let file_ranges = match probe(&source, file, &[], file.size.div_ceil(range_count).max(1 << 20))? {
        Probe::Skipped { reason } => return Ok(Err(reason)),
        Probe::Ranges(file_ranges) => file_ranges,
    };
    let is_json = |file_range: &FileRange| {
        file_range.format.as_text().is_some_and(|format| matches!(format.syntax, Syntax::Json(_)))
    };
    if file_ranges.iter().all(is_json) {
        return discover_json_fields(&source, &file_ranges, records_per_range).map(Ok);
    }
    if names.iter().all(|name| name.parse::<f64>().is_ok()) {
        return Err(Error::input(&file.location, "its first row is numbers, and no header", "add a header line"));
    }
    let fields = names.into_iter().map(|name| (name, StoredType::Text)).collect();
    Ok(Ok(Discovered { fields, delimiter: Some(delimiter), is_open: false }))
}

fn add_parquet_fields(discovered: &mut Discovered, prefix: &str, fields: &Fields) {
    for field in fields {
        let path = format!("{prefix}{}", field.name());
        match field.data_type() {
            DataType::Struct(inner) => add_parquet_fields(discovered, &format!("{path}."), inner),
            kind => drop(discovered.fields.insert(path, stored_type(kind))),
        }
    }
}

fn stored_type(kind: &DataType) -> StoredType {
    use DataType::*;
    StoredType::As(match kind {
        Dictionary(_, values) => return stored_type(values),
        List(item) | LargeList(item) if !item.data_type().is_nested() => ColumnType::Text,
        kind if kind.is_nested() => return StoredType::Nested,
        UInt64 => return StoredType::Text,
        kind if kind.is_integer() => ColumnType::Int,
        kind if kind.is_floating() => ColumnType::Double,
        Decimal32(precision, scale) | Decimal64(precision, scale) | Decimal128(precision, scale) if *scale >= 0 => {
            ColumnType::Decimal { precision: *precision, scale: *scale as u8 }
        }
        Boolean => ColumnType::Bool,
        Date32 | Date64 => ColumnType::Date,
        Timestamp(..) => ColumnType::Timestamp,
        Duration(_) => ColumnType::Duration,
        _ => return StoredType::Text,
    })
}

fn discover_json_fields(source: &Arc<Source>, file_ranges: &[FileRange], records_per_range: u64) -> Result<Discovered> {
    let mut discovered = Discovered { is_open: true, ..Discovered::default() };
    let needs = vec![Need::Nothing; source.columns.len()];
    for file_range in file_ranges {
        let mut reader = RangeReader::open(source, file_range, &needs, Some((0..records_per_range).collect()))?;
        while let Some(batch) = reader.next_batch()? {
            for origin in &batch.origins {
                add_members(&mut discovered, "", origin.raw.trim_start_matches('\u{feff}'), 0);
            }
        }
    }
    // A field that has nested fields is not a column itself, though it may be null in some records.
    let paths: Vec<String> = discovered.fields.keys().filter(|path| path.contains('.')).cloned().collect();
    for path in paths {
        for (end, _) in path.match_indices('.') {
            discovered.fields.shift_remove(&path[..end]);
        }
    }
    Ok(discovered)
}

/// Adds the object's members as fields. Returns `false` if it is not valid JSON, or is taken to be a map.
fn add_members(discovered: &mut Discovered, prefix: &str, object: &str, depth: usize) -> bool {
    let members = serde_json::from_str::<IndexMap<String, &RawValue>>(object);
    let Some(members) = members.ok().filter(|members| depth == 0 || members.len() <= MAX_NESTED_KEYS) else {
        return false;
    };
    for (name, value) in members.into_iter().filter(|(name, _)| !name.trim().is_empty()) {
        let (path, value) = (format!("{prefix}{name}"), value.get());
        let is_flat = || {
            serde_json::from_str::<Vec<&RawValue>>(value)
                .is_ok_and(|items| items.iter().all(|item| !item.get().starts_with(['{', '['])))
        };
        let stored = match value.as_bytes().first() {
            Some(b'{')
                if depth < MAX_FLATTENED_DEPTH && add_members(discovered, &format!("{path}."), value, depth + 1) =>
            {
                continue;
            }
            Some(b'[') if is_flat() => StoredType::As(ColumnType::Text),
            Some(b'{' | b'[') => StoredType::Nested,
            _ => StoredType::Text,
        };
        if discovered.fields.len() < MAX_FIELDS || discovered.fields.contains_key(&path) {
            let known = discovered.fields.entry(path).or_insert(stored);
            if *known == StoredType::Text || stored == StoredType::Nested {
                *known = stored;
            }
        }
    }
    true
}
