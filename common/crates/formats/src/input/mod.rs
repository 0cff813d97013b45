//! Reads Parquet, JSON and CSV files as a source's columns.
//!
//! [`probe`] detects a file's form and cuts it into pieces, and a [`RangeReader`] reads one of
//! them. Both guess: where a record starts, the encoding, each column's decimal mark. [`review`]
//! holds the guesses against what the whole file showed, and has it read again if one was wrong.
//! So a clean file is read once, and the result never depends on the cuts.

mod csv;
mod detect;
mod discover;
mod json;
mod landed;
mod names;
mod parquet;
mod review;
mod table_formats;
#[cfg(test)]
mod tests;
mod text;

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use thresher_base::limits::{BATCH_ROWS, MAX_COLUMNS};

pub use self::detect::probe;
pub use self::discover::{Discovered, Stored, discover};
pub use self::landed::{LandedName, push_line};
pub use self::names::folded;
pub use self::review::{Confirmed, Detected, Findings, Review, review};
pub use self::table_formats::refuse_table_formats;

pub use self::text::Marks;

use self::parquet::ParquetReader;
use self::text::{TextForm, TextReader};
use thresher_base::Result;
use thresher_job::Source;
use thresher_storage::{FileRef, Reader};

pub(crate) use self::parquet::{GroupReader, PageHeaders, ParquetFile, Selection, guarded};
use crate::value::{ColumnBuilder, Style, Values};

// Fuzzers get far lower limits, so that short inputs exceed them.

/// A CSV or JSON record that is longer than this is malformed.
pub const MAX_RECORD_BYTES: usize = if cfg!(fuzzing) { 1100 } else { 64 << 20 };
/// A JSON record that nests deeper than this is malformed.
pub const MAX_DEPTH: usize = if cfg!(fuzzing) { 16 } else { 128 };
/// The approximate size of a batch in memory.
const BATCH_BYTES: usize = if cfg!(fuzzing) { 500 } else { 4 << 20 };

/// Part of one file, read by one task.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FileRange {
    pub file: FileRef,
    /// About the work, in bytes.
    pub weight: u64,
    /// Rows of a Parquet file. In text, the bytes among which the piece's records start.
    range: Range<u64>,
    /// `None` for Parquet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    text: Option<TextForm>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    given: Vec<usize>,
    /// The columns whose style is not the usual one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    styles: Vec<(usize, Style)>,
    /// On a file's first piece only.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    notes: Option<Notes>,
}

/// What a header or a footer showed that belongs in the run report.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Notes {
    undeclared: Vec<String>,
    warnings: Vec<String>,
}

#[derive(Debug)]
pub enum Probe {
    Skipped {
        reason: String,
    },
    /// In file order, and at least one.
    Ranges(Vec<FileRange>),
}

/// What a reader's caller wants of a column.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Nothing,
    /// Only which values of an optional text column are invalid. The array may be anything.
    Validity,
    /// Also which are null. Any text may stand for the others.
    Presence,
    Values,
}

#[derive(Debug)]
pub struct Batch {
    pub rows: usize,
    /// One for each source column: `None` if it is not needed, and all null if the file lacks it.
    pub columns: Vec<Option<Values>>,
    /// Ascending. Such rows are null in every column, and invalid in none.
    pub malformed: Vec<u32>,
    /// One for each row, if the reader was asked for certain records only.
    pub origins: Vec<Origin>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Origin {
    /// From 0, within the piece.
    pub line: u64,
    pub raw: String,
}

/// How far past its end a piece of text is usually read.
const TEXT_OVERRUN: u64 = 1 << 20;

pub struct RangeReader {
    file: Reader,
    records: Records,
}

enum Records {
    Parquet(Box<ParquetReader>),
    Text(Box<TextReader>),
}

/// A column that is needed, and what builds it.
struct Sink {
    column: usize,
    /// Its values come from folders, so the file's are not read.
    given: bool,
    /// Only invalid values matter, and no text can be one.
    ignores_text: bool,
    /// It matters only whether a text is blank.
    only_presence: bool,
    builder: ColumnBuilder,
}

impl RangeReader {
    /// `only` lists records by their place in the piece, ascending from 0. Just those come then,
    /// each with its origin.
    pub fn open(source: &Arc<Source>, file_range: &FileRange, needs: &[Need], only: Option<Vec<u64>>) -> Result<Self> {
        let file = Reader::open(&file_range.file)?;
        let needed = needs.iter().zip(&source.columns).enumerate().filter(|(_, (need, _))| **need != Need::Nothing);
        let sinks = needed
            .map(|(index, (need, column))| Sink {
                column: index,
                given: file_range.given.contains(&index),
                ignores_text: *need == Need::Validity && column.digits.is_none(),
                only_presence: *need == Need::Presence && column.takes_any_text() && source.missing.is_empty(),
                builder: ColumnBuilder::new(source, index).with_style(file_range.style(index)),
            })
            .collect();
        let range = file_range.range.clone();
        let records = match &file_range.text {
            None => Records::Parquet(Box::new(ParquetReader::open(source, &file, range, sinks, only)?)),
            Some(form) => {
                // Where a text is transcoded or compressed this is not quite what is read, which costs only time.
                file.prefetch(Some(range.start..range.end.saturating_add(TEXT_OVERRUN)));
                Records::Text(Box::new(TextReader::open(source, &file, form, range, sinks, only)?))
            }
        };
        Ok(Self { file, records })
    }

    /// The next rows, of which there is at least one.
    pub fn next_batch(&mut self) -> Result<Option<Batch>> {
        match &mut self.records {
            Records::Parquet(reader) => reader.next_batch(),
            Records::Text(reader) => reader.next_batch(),
        }
    }

    /// Those that it has made so far. A reader of certain records is quicker if it is given a whole reading's.
    pub fn marks(&mut self) -> Option<&mut Marks> {
        match &mut self.records {
            Records::Parquet(_) => None,
            Records::Text(reader) => Some(&mut reader.marks),
        }
    }

    pub fn finish(self) -> Result<Findings> {
        self.file.check_unchanged()?;
        Ok(match self.records {
            Records::Parquet(reader) => reader.finish(),
            Records::Text(reader) => reader.finish(),
        })
    }
}

impl FileRange {
    fn style(&self, column: usize) -> Style {
        self.styles.iter().find(|(styled, _)| *styled == column).map(|(_, style)| *style).unwrap_or_default()
    }
}

/// The most rows in a batch. A null takes room too, so very wide batches are shorter.
fn batch_rows(columns: usize) -> usize {
    (BATCH_BYTES / 8 / columns.max(1)).clamp(1, BATCH_ROWS)
}
