//! Reads a text's records, and checks on the way what must hold for any text of any format.
//!
//! A file range and its findings are sent between processes, so their private fields are reached here as JSON.

use std::sync::Arc;

use arrow::array::{Array, AsArray};
use serde_json::{from_value, to_value};
use thresher_base::{Error, Result};
use thresher_formats::input::{FileRange, Findings, Need, Probe, RangeReader, Review, probe, review};
use thresher_formats::value::Values;
use thresher_job::{Column, ColumnType, FileFormat, Source};
use thresher_storage::FileRef;

use crate::files;

/// Where a reader's first read ends.
const FIRST_READ: usize = 4097;
/// More than a reader looks behind a record.
const PADDING: usize = 300;

#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Null,
    Invalid,
    Text(String),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Record {
    /// `None` if it is malformed.
    pub values: Option<Vec<Value>>,
    pub raw: String,
    line: u64,
}

#[derive(Default)]
pub struct Records {
    pub records: Vec<Record>,
    pub is_json_lines: bool,
    pub newline: u8,
}

impl Value {
    /// What a text column makes of this text.
    pub fn of(text: &str) -> Self {
        if text.trim().is_empty() { Self::Null } else { Self::Text(text.trim().into()) }
    }

    fn at(values: &Values, row: usize) -> Self {
        if values.invalid.contains(&(row as u32)) {
            Self::Invalid
        } else if values.array.is_null(row) {
            Self::Null
        } else {
            Self::Text(values.array.as_string_view().value(row).into())
        }
    }
}

/// A source in UTF-8 with the optional text columns `id`, `name` and `maker.name`.
pub fn source(format: FileFormat) -> Arc<Source> {
    let column = |name| Column { optional: true, ..Column::plain(name, ColumnType::Text) };
    let source = Source::plain("s", files::location("s"), ["id", "name", "maker.name"].map(column).into());
    Arc::new(Source { format: Some(format), encoding: Some("UTF-8".into()), ..source })
}

/// `None` if the input is refused. Any other error is a finding.
#[track_caller]
pub fn unless_refused<T>(result: Result<T>) -> Option<T> {
    match result {
        Ok(value) => Some(value),
        Err(Error::Input { .. }) => None,
        Err(error) => panic!("{error}"),
    }
}

/// `None` if the file is skipped or refused.
pub fn file_ranges(source: &Source, file: &FileRef, target: u64) -> Option<Vec<FileRange>> {
    match unless_refused(probe(source, file, &[], target))? {
        Probe::Ranges(ranges) => Some(ranges),
        Probe::Skipped { .. } => None,
    }
}

/// The records of `body`. They must not depend on the file's ranges, on where a read ends or on which of them are
/// asked for. Unless one is past a limit, only gaps may lie between them.
pub fn read(source: &Arc<Source>, header: &str, body: &[u8], is_gap: impl Fn(&str) -> bool) -> Records {
    let whole_range = |file: &FileRef| Some(file_ranges(source, file, u64::MAX)?.remove(0));
    let mut file = files::write("text", &padded(header, PADDING, b'\n', body));
    let Some(mut range) = whole_range(&file) else {
        // CSV whose rows all have a cell more than its header is refused.
        assert!(body.trim_ascii().is_empty() || !header.is_empty(), "the text is not read");
        return Records::default();
    };
    let newline: u8 = from_value(to_value(&range).unwrap()["format"]["text"]["newline"].take()).unwrap();
    if newline != b'\n' {
        file = files::write("text", &padded(header, PADDING, newline, body));
        range = whole_range(&file).unwrap();
    }
    let all = || (0..=body.len() as u64).collect();
    let (records, findings) = read_range(source, &range, all());

    // The input chooses the numbers, so that a finding can be replayed.
    let choice = xxhash_rust::xxh3::xxh3_64(body) as usize;
    let within = choice % (body.len() + 1);
    let shifted = files::write("shifted", &padded(header, FIRST_READ - within, newline, body));
    assert_eq!(read_range(source, &moved_to(&range, &shifted), all()).0, records, "with a read that ends at {within}");

    let odd: Vec<Record> = records.iter().skip(1).step_by(2).cloned().collect();
    let only = (1..=body.len() as u64).step_by(2).collect();
    assert_eq!(read_range(source, &range, only).0, odd, "among the odd records");

    let target = (choice >> 32) % (body.len() + 1) / 2 + body.len() / 8 + 16;
    if let Some(joined) = read_ranges(source, file_ranges(source, &file, target as u64).unwrap(), all()) {
        assert_eq!(joined, records, "in ranges of {target}");
    }

    let findings = &to_value(findings).unwrap()["text"];
    let past_limits = findings["too_long"].as_u64().unwrap() + findings["too_deep"].as_u64().unwrap();
    if let (Ok(mut rest), 0) = (std::str::from_utf8(body), past_limits) {
        for record in &records {
            let (gap, after) = rest.split_once(&record.raw).expect("a record is not in the text");
            assert!(is_gap(gap), "{gap:?} is lost");
            rest = after;
        }
        assert!(is_gap(rest), "{rest:?} is lost");
    }
    let is_json_lines = to_value(&range).unwrap()["format"]["text"]["syntax"]["json"] == "lines";
    Records { records, is_json_lines, newline }
}

/// The header, five blank lines and the body, which starts at `offset`.
fn padded(header: &str, offset: usize, newline: u8, body: &[u8]) -> Vec<u8> {
    let mut bytes = header.as_bytes().to_vec();
    bytes.resize(offset, b' ');
    (1..=5).for_each(|line| bytes[offset * line / 5 - 1] = newline);
    bytes.extend(body);
    bytes
}

/// The range, with the format that was detected for it, as the whole of another file with the same header.
fn moved_to(range: &FileRange, file: &FileRef) -> FileRange {
    let mut range = to_value(range).unwrap();
    range["file"] = to_value(file).unwrap();
    range["range"]["end"] = file.size.into();
    from_value(range).unwrap()
}

/// Reads all of a file as a run does: again and again, until the review confirms its ranges. Lines count from the
/// first range's start.
fn read_ranges(source: &Arc<Source>, mut ranges: Vec<FileRange>, only: Vec<u64>) -> Option<Vec<Record>> {
    for _ in 0..8 {
        let (records, findings): (Vec<_>, Vec<_>) =
            ranges.iter().map(|range| read_range(source, range, only.clone())).unzip();
        match unless_refused(review(source, &ranges, &findings))? {
            Review::Reread(corrected) => ranges = corrected,
            Review::Confirmed(confirmed) => {
                let mut joined = Vec::new();
                for (records, first_line) in records.into_iter().zip(&confirmed.first_lines) {
                    let before = first_line - confirmed.first_lines[0];
                    joined.extend(records.into_iter().map(|record| Record { line: before + record.line, ..record }));
                }
                return Some(joined);
            }
        }
    }
    panic!("the review never confirms the ranges");
}

fn read_range(source: &Arc<Source>, range: &FileRange, only: Vec<u64>) -> (Vec<Record>, Findings) {
    let mut reader = RangeReader::open(source, range, &[Need::Values; 3], Some(only)).unwrap();
    let mut records = Vec::new();
    while let Some(batch) = reader.next_batch().unwrap() {
        assert!(batch.columns.iter().flatten().all(|values| values.array.len() == batch.rows));
        assert_eq!(batch.origins.len(), batch.rows);
        for (row, origin) in batch.origins.into_iter().enumerate() {
            let values = batch.columns.iter().flatten().map(|values| Value::at(values, row)).collect();
            let values = (!batch.malformed.contains(&(row as u32))).then_some(values);
            records.push(Record { values, raw: origin.raw, line: origin.line });
        }
    }
    (records, reader.finish().unwrap())
}
