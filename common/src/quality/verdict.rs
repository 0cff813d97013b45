//! A split's verdict: its row count, and the positions and reasons of the rows that failed.
//!
//! Encoded as varints: the row count; the distinct sets of reasons; each file range's marks; then for each
//! failed row its distance from the one before and its set. Even if every row fails, that is two bytes a row.

use std::ops::Range;

use bytes::{Buf, Bytes};
use indexmap::IndexSet;
use prost::encoding::{decode_varint, encode_varint};
use serde::{Deserialize, Serialize};
use thresher_base::{Error, Result};
use thresher_formats::input::Marks;
use thresher_storage::{FileRef, Reader};

use super::reason::Reason;

/// A file range's marks as varints, which take a sixth of the memory.
#[derive(Default)]
pub struct PackedMarks(Bytes);

impl PackedMarks {
    pub fn new(marks: &Marks) -> Self {
        let mut bytes = Vec::new();
        marks.deltas().flatten().for_each(|number| encode_varint(number, &mut bytes));
        Self(bytes.into())
    }

    pub fn unpack(mut self) -> Marks {
        let (mut marks, mut number) = (Marks::default(), || decode_varint(&mut self.0).ok());
        while let [Some(records), Some(lines), Some(bytes)] = [number(), number(), number()] {
            marks.push_delta([records, lines, bytes]);
        }
        marks
    }
}

#[derive(Default)]
pub struct VerdictBuilder {
    /// The marks of each of the split's files.
    pub marks: Vec<PackedMarks>,
    sets: IndexSet<Vec<Reason>, foldhash::fast::RandomState>,
    entries: Vec<u8>,
    last_row: u64,
}

impl VerdictBuilder {
    /// Adds a failed row. Rows must come in ascending order. Returns the index of the set of reasons.
    pub fn push(&mut self, row: u64, reasons: &[Reason]) -> usize {
        let set = self.sets.get_index_of(reasons).unwrap_or_else(|| self.sets.insert_full(reasons.to_vec()).0);
        encode_varint(row - self.last_row, &mut self.entries);
        encode_varint(set as u64, &mut self.entries);
        self.last_row = row;
        set
    }

    pub fn sets(&self) -> impl Iterator<Item = &[Reason]> {
        self.sets.iter().map(Vec::as_slice)
    }

    pub fn encode(&self, rows: u64) -> Vec<u8> {
        let mut bytes = Vec::new();
        encode_varint(rows, &mut bytes);
        encode_varint(self.sets.len() as u64, &mut bytes);
        for set in &self.sets {
            encode_varint(set.len() as u64, &mut bytes);
            set.iter().for_each(|&reason| encode_varint(reason.into(), &mut bytes));
        }
        encode_varint(self.marks.len() as u64, &mut bytes);
        for marks in &self.marks {
            encode_varint(marks.0.len() as u64, &mut bytes);
            bytes.extend(&marks.0);
        }
        bytes.extend(&self.entries);
        bytes
    }
}

/// Where an encoded verdict lies. One file has those of several splits.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StagedVerdict {
    pub(super) file: FileRef,
    pub(super) range: Range<u64>,
}

/// A decoded verdict, which yields the failed rows in order.
#[derive(Default)]
pub struct Verdict {
    pub rows: u64,
    pub sets: Vec<Vec<Reason>>,
    pub marks: Vec<PackedMarks>,
    entries: Bytes,
    next: Option<(u64, usize)>,
}

impl Verdict {
    pub fn decode(mut bytes: Bytes) -> Result<Self> {
        let mut number = || decode_varint(&mut bytes).map_err(Error::internal);
        let rows = number()?;
        let mut sets = Vec::new();
        for _ in 0..number()? {
            sets.push((0..number()?).map(|_| Ok(number()? as Reason)).collect::<Result<_>>()?);
        }
        let mut marks = Vec::new();
        for _ in 0..number()? {
            let length = decode_varint(&mut bytes).map_err(Error::internal)? as usize;
            marks.push(PackedMarks(bytes.split_to(length.min(bytes.len()))));
        }
        let mut verdict = Self { rows, sets, marks, entries: bytes, next: None };
        verdict.advance(0);
        Ok(verdict)
    }

    /// A split in which no row failed has none staged.
    pub fn read(staged: Option<&StagedVerdict>) -> Result<Self> {
        let Some(StagedVerdict { file, range }) = staged else { return Ok(Self::default()) };
        let reader = Reader::open(file)?;
        reader.prefetch([range.clone()]);
        Self::decode(reader.range(range.clone())?)
    }

    /// The next failed row and the index of its set, if it lies before `end`.
    pub fn next_before(&mut self, end: u64) -> Option<(u64, usize)> {
        let entry = self.next.filter(|(row, _)| *row < end)?;
        self.advance(entry.0);
        Some(entry)
    }

    fn advance(&mut self, last_row: u64) {
        let mut number = || self.entries.has_remaining().then(|| decode_varint(&mut self.entries).ok()).flatten();
        self.next = number().and_then(|distance| Some((last_row + distance, number()? as usize)));
    }
}
