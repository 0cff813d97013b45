//! Reads a text's records, and checks on the way what must hold for any text of any syntax.

use std::ops::Range;

use crate::input::text::{Syntax, Text, TextFindings, TextForm, TextReader};
use crate::input::{Value, sinks};
use crate::job::SOURCE;
use crate::storage::Reader;

/// Where a window's first read ends.
const FIRST_READ: usize = 4097;

#[derive(Debug, Clone, PartialEq)]
pub struct Record {
    /// `None` if it is malformed.
    pub values: Option<Vec<Value>>,
    pub raw: String,
    line: u64,
}

/// UTF-8 that is not compressed, whatever a file starts with.
pub fn plain_text() -> Text {
    Text::detect(&SOURCE, &Reader([].into()), b"").unwrap()
}

/// The records, which must not depend on cuts, on where a read ends or on which of them are asked for. Unless one
/// is past a limit, only gaps may lie between them.
pub fn read(body: &[u8], syntax: Syntax, is_gap: impl Fn(&str) -> bool) -> Vec<Record> {
    let form = TextForm::new(plain_text(), b'\n', syntax);
    let file = padded(body, 300);
    let all = || (0..=body.len() as u64).collect();
    let (records, found) = read_range(&file, &form, 0..file.size(), all());

    // The input chooses the numbers, so that a finding can be replayed.
    let choice = xxhash_rust::xxh3::xxh3_64(body) as usize;
    let within = choice % (body.len() + 1);
    let shifted = padded(body, FIRST_READ - within);
    assert_eq!(read_range(&shifted, &form, 0..shifted.size(), all()).0, records, "with a read that ends at {within}");

    let odd: Vec<Record> = records.iter().skip(1).step_by(2).cloned().collect();
    let only = (1..=body.len() as u64).step_by(2).collect();
    assert_eq!(read_range(&file, &form, 0..file.size(), only).0, odd, "among the odd records");

    // As after a review, each piece starts where the one before it ended.
    let target = (choice >> 32) % (body.len() + 1) / 2 + body.len() / 8 + 1;
    let (mut joined, mut start, mut lines) = (Vec::new(), 0, 0);
    for (range, _) in form.cut(&file, 300, target as u64).unwrap() {
        let (piece, found) = read_range(&file, &form, start..range.end, all());
        joined.extend(piece.into_iter().map(|record| Record { line: record.line + lines, ..record }));
        (start, lines) = (found.end, lines + found.lines);
    }
    assert_eq!(joined, records, "in pieces of {target}");

    if let (Ok(mut rest), 0) = (std::str::from_utf8(body), found.too_long + found.too_deep) {
        for record in &records {
            let (gap, after) = rest.split_once(&record.raw).expect("a record is not in the text");
            assert!(is_gap(gap), "{gap:?} is lost");
            rest = after;
        }
        assert!(is_gap(rest), "{rest:?} is lost");
    }
    records
}

/// The body after five blank lines that take `length` bytes.
fn padded(body: &[u8], length: usize) -> Reader {
    let mut bytes = vec![b' '; length];
    (1..=5).for_each(|line| bytes[length * line / 5 - 1] = b'\n');
    bytes.extend(body);
    Reader(bytes.into())
}

fn read_range(file: &Reader, form: &TextForm, range: Range<u64>, only: Vec<u64>) -> (Vec<Record>, TextFindings) {
    let mut reader = TextReader::open(&SOURCE, file, form, range, sinks(), Some(only)).unwrap();
    let mut records = Vec::new();
    while let Some(batch) = reader.next_batch().unwrap() {
        assert!(batch.columns.iter().flatten().all(|values| values.len() == batch.rows));
        assert_eq!(batch.origins.len(), batch.rows);
        for (row, origin) in batch.origins.into_iter().enumerate() {
            let values = batch.columns.iter().flatten().map(|values| values[row].clone()).collect();
            let values = (!batch.malformed.contains(&(row as u32))).then_some(values);
            records.push(Record { values, raw: origin.raw, line: origin.line });
        }
    }
    (records, reader.finish().0)
}
