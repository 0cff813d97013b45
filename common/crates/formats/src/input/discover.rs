//! Finds out which columns a file has, where no job declares any yet.

use std::sync::Arc;

use arrow::datatypes::{DataType, Fields};
use indexmap::IndexMap;
use serde_json::value::RawValue;
use thresher_base::{Error, Result};
use thresher_job::{Column, ColumnType, FileFormat, Source};
use thresher_storage::{FileRef, Reader};

use super::detect::{Name, is_parquet, newline, sample_of};
use super::text::{Syntax, Text};
use super::{FileRange, Need, ParquetFile, Probe, RangeReader, csv, probe};

/// Objects are followed this deep, and an object with more keys than this has data for keys.
const DEPTH: usize = 3;
const INNER_KEYS: usize = 50;
const MOST_FIELDS: usize = 2000;

#[derive(Debug, Clone, Default)]
pub struct Discovered {
    /// By their names or dotted paths, in the file's order.
    pub fields: IndexMap<String, Stored>,
    pub delimiter: Option<u8>,
    /// Whether its records may have further fields, as in JSON.
    pub is_open: bool,
}

/// How a file holds a field.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stored {
    /// Its type shows only in its values.
    Text,
    As(ColumnType),
    /// No column type can hold it.
    Nested,
}

/// `Err` in the result says why the file is no input. Of JSON, `records` are looked at in each of `file_ranges`.
pub fn discover(file: &FileRef, file_ranges: u64, records: u64) -> Result<Result<Discovered, String>> {
    let named = |names: &[String]| {
        let column = |name: &String| Column { optional: true, ..Column::plain(name, ColumnType::Text) };
        Arc::new(Source::plain("data", file.location.clone(), names.iter().map(column).collect()))
    };
    let mut source = named(&["any".into()]);
    let (reader, name) = (Reader::open(file)?, Name::new(file.location.name()));
    let head = reader.range(0..1024)?;
    if is_parquet(&source, &head, &name) {
        let mut found = Discovered::default();
        add_stored(&mut found, "", ParquetFile::new(&reader).footer(None)?.schema().fields());
        return Ok(Ok(found));
    }

    let text = Text::detect(&source, &reader, &head)?;
    let mut window = text.window(&reader, 0, b'\n')?;
    let (sample, complete) = sample_of(&mut window)?;
    let is_named = matches!(name.format(), Some(FileFormat::Csv | FileFormat::Tsv));
    let header = csv::guess_header(sample, complete, newline(sample), text.encoding(), is_named);
    let (delimiter, mut names) = header.unwrap_or_default();
    names.retain(|name| !name.is_empty());
    if !names.is_empty() {
        source = named(&names);
    }
    let file_ranges = match probe(&source, file, &[], file.size.div_ceil(file_ranges).max(1 << 20))? {
        Probe::Skipped { reason } => return Ok(Err(reason)),
        Probe::Ranges(file_ranges) => file_ranges,
    };
    if file_ranges
        .iter()
        .all(|file_range| file_range.text.as_ref().is_some_and(|form| matches!(form.syntax, Syntax::Json(_))))
    {
        return json_fields(&source, &file_ranges, records).map(Ok);
    }
    if names.iter().all(|name| name.parse::<f64>().is_ok()) {
        return Err(Error::input(&file.location, "its first row is numbers, and no header", "add a header line"));
    }
    let fields = names.into_iter().map(|name| (name, Stored::Text)).collect();
    Ok(Ok(Discovered { fields, delimiter: Some(delimiter), is_open: false }))
}

fn add_stored(found: &mut Discovered, prefix: &str, fields: &Fields) {
    for field in fields {
        let path = format!("{prefix}{}", field.name());
        match field.data_type() {
            DataType::Struct(inner) => add_stored(found, &format!("{path}."), inner),
            kind => drop(found.fields.insert(path, stored(kind))),
        }
    }
}

fn stored(kind: &DataType) -> Stored {
    use DataType::*;
    Stored::As(match kind {
        Dictionary(_, values) => return stored(values),
        List(item) | LargeList(item) if !item.data_type().is_nested() => ColumnType::Text,
        kind if kind.is_nested() => return Stored::Nested,
        UInt64 => return Stored::Text,
        kind if kind.is_integer() => ColumnType::Int,
        kind if kind.is_floating() => ColumnType::Double,
        Decimal32(precision, scale) | Decimal64(precision, scale) | Decimal128(precision, scale) if *scale >= 0 => {
            ColumnType::Decimal { precision: *precision, scale: *scale as u8 }
        }
        Boolean => ColumnType::Bool,
        Date32 | Date64 => ColumnType::Date,
        Timestamp(..) => ColumnType::Timestamp,
        Duration(_) => ColumnType::Duration,
        _ => return Stored::Text,
    })
}

fn json_fields(source: &Arc<Source>, file_ranges: &[FileRange], records: u64) -> Result<Discovered> {
    let mut found = Discovered { is_open: true, ..Discovered::default() };
    let needs = vec![Need::Nothing; source.columns.len()];
    for file_range in file_ranges {
        let mut reader = RangeReader::open(source, file_range, &needs, Some((0..records).collect()))?;
        while let Some(batch) = reader.next_batch()? {
            for origin in &batch.origins {
                add_members(&mut found, "", origin.raw.trim_start_matches('\u{feff}'), 0);
            }
        }
    }
    // A field that is an object or null is no column itself.
    let paths: Vec<String> = found.fields.keys().filter(|path| path.contains('.')).cloned().collect();
    for path in paths {
        for (end, _) in path.match_indices('.') {
            found.fields.shift_remove(&path[..end]);
        }
    }
    Ok(found)
}

/// Tells whether the object's members became fields.
fn add_members(found: &mut Discovered, prefix: &str, object: &str, depth: usize) -> bool {
    let members = serde_json::from_str::<IndexMap<String, &RawValue>>(object);
    let Some(members) = members.ok().filter(|members| depth == 0 || members.len() <= INNER_KEYS) else { return false };
    for (name, value) in members.into_iter().filter(|(name, _)| !name.trim().is_empty()) {
        let (path, value) = (format!("{prefix}{name}"), value.get());
        let is_flat = || {
            serde_json::from_str::<Vec<&RawValue>>(value)
                .is_ok_and(|items| items.iter().all(|item| !item.get().starts_with(['{', '['])))
        };
        let stored = match value.as_bytes().first() {
            Some(b'{') if depth < DEPTH && add_members(found, &format!("{path}."), value, depth + 1) => continue,
            Some(b'[') if is_flat() => Stored::As(ColumnType::Text),
            Some(b'{' | b'[') => Stored::Nested,
            _ => Stored::Text,
        };
        if found.fields.len() < MOST_FIELDS || found.fields.contains_key(&path) {
            let known = found.fields.entry(path).or_insert(stored);
            if *known == Stored::Text || stored == Stored::Nested {
                *known = stored;
            }
        }
    }
    true
}
