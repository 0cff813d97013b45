//! Reads Parquet, JSON, CSV and Avro files and workbooks, alone or in archives, as a source's columns.
//!
//! [`probe`] detects a file's format and divides it into file ranges, and a [`RangeReader`] reads one of them. Both are
//! speculative: they guess where a record starts, the encoding, and each column's decimal mark. [`review`] checks the
//! guesses against what the whole file showed, and has it read again if one was wrong. So a clean file is read once,
//! and the result never depends on the boundaries between ranges.

mod archive;
mod avro;
mod csv;
mod detect;
mod discover;
mod expansion;
mod json;
mod landed;
mod legacy_calendar;
mod names;
mod parquet;
mod parts;
mod review;
pub mod stored;
mod table_formats;
#[cfg(test)]
pub(crate) mod tests;
mod text;
mod workbook;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use serde::{Deserialize, Serialize};
use thresher_base::limits::{BATCH_ROWS, MAX_COLUMNS};

pub use self::avro::{AvroSchema, hex};
pub use self::detect::{probe, probe_in_table};
pub use self::discover::{Discovered, MAX_NESTED_KEYS, StoredType, discover};
pub use self::landed::{LandedName, push_line};
pub use self::parquet::{FieldIdentity, InTable, ParquetFooter, Shape, TableField};
pub use self::review::{Confirmed, Detected, Findings, Review, review};
pub use self::stored::{Fingerprint, StoredFileReader};
pub use self::table_formats::refuse_table_formats;

pub use self::text::{Marks, Skipped, SkippedLines};

use self::parquet::ParquetReader;
use self::parts::Part;
use self::stored::{StoredFormat, StoredRowsReader};
use self::text::{MadeFrom, StoredText, Syntax, TextFormat, TextReader};
use thresher_base::Result;
use thresher_job::Source;
pub use thresher_job::folded;
use thresher_storage::{FileRef, Reader};

pub(crate) use self::parquet::PageHeaders;
#[cfg(test)]
pub(crate) use self::parquet::faults;
#[cfg(fuzzing)]
pub(crate) use self::parquet::{ParquetFile, RowGroupReader, Selection, call_parquet_crate};
pub use crate::json::parts::{items_of, members_of, scalar_text};
pub use crate::json::scan::MAX_DEPTH;
pub use crate::json::write::rows_as_json;
use crate::value::{ColumnBuilder, Style, Values};

// Fuzzers get far lower limits, so that short inputs exceed them.

/// A CSV or JSON record that is longer than this is malformed.
pub const MAX_RECORD_BYTES: usize = if cfg!(fuzzing) { 1100 } else { 64 << 20 };
/// The approximate size of a batch in memory.
const BATCH_BYTES: usize = if cfg!(fuzzing) { 500 } else { 4 << 20 };

/// Part of one file, read by one task.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FileRange {
    pub file: FileRef,
    #[serde(default, skip_serializing_if = "Part::is_whole")]
    part: Part,
    /// An estimate of the work, in bytes.
    pub weight: u64,
    /// For Parquet, row numbers. For Avro, the bytes of whole blocks. For text, the byte offsets at which this range's records may start.
    range: Range<u64>,
    format: Format,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    in_table: Option<InTable>,
    /// The columns whose values come from the file's path.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    path_columns: Vec<usize>,
    /// The fields whose style is not the default.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    styles: Vec<(usize, Style)>,
    /// Only the first range of each part has these.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    notes: Option<Notes>,
}

/// A file's format, with all that a reader must know beforehand.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Format {
    Parquet,
    Avro,
    /// CSV, JSON or a sheet.
    Text(TextFormat),
    /// Not an input file, but the stored rows of some.
    Stored(Box<StoredFormat>),
}

impl Format {
    fn as_text(&self) -> Option<&TextFormat> {
        match self {
            Self::Text(format) => Some(format),
            Self::Parquet | Self::Avro | Self::Stored(_) => None,
        }
    }
}

/// What a header or a footer showed that belongs in the run report.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Notes {
    undeclared: Vec<String>,
    /// The declared columns that the file lacks.
    #[serde(skip)]
    missing: Vec<usize>,
    warnings: Vec<String>,
    /// The names in a CSV file's header. Tasks do not need them.
    #[serde(skip)]
    header: Vec<String>,
    #[serde(skip)]
    skipped: SkippedLines,
    /// Whether the file has a column of its own that is named `_file`.
    #[serde(skip)]
    has_file_column: bool,
}

/// The result of [`probe`].
#[derive(Debug)]
pub enum Probe {
    Skipped {
        reason: String,
    },
    /// At least one range, in file order. Those of one part of an archive or a workbook have the same suffix.
    Ranges(Vec<FileRange>),
}

/// What a reader's caller wants of a column.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Nothing,
    /// Only which values of an optional text column are invalid. The array's contents are unspecified.
    Validity,
    /// Which values are invalid and which are null. The contents of the others are unspecified.
    Presence,
    Values,
}

#[derive(Debug)]
pub struct Batch {
    pub rows: usize,
    /// One for each source column: `None` if it is not needed, and all null if the file lacks it.
    pub columns: Vec<Option<Values>>,
    /// The malformed rows, ascending. They are null in every column, and invalid in none.
    pub malformed: Vec<u32>,
    /// One for each row if the reader was given a selection, and otherwise empty.
    pub origins: Vec<Origin>,
    /// Set by a reader that was opened with [`RangeReader::with_positions`], and for selected stored rows.
    pub positions: Option<Positions>,
}

/// Where each row of a batch came from.
#[derive(Debug, Clone, Default)]
pub struct Positions {
    /// As [`Origin::line`].
    pub lines: Vec<u64>,
    /// For stored rows, the file that each came from. Their lines then count from the start of that file, from 1.
    pub files: Option<ArrayRef>,
}

impl Batch {
    fn new(rows: usize, columns: Vec<Option<Values>>) -> Self {
        Self { rows, columns, malformed: Vec::new(), origins: Vec::new(), positions: None }
    }
}

/// Where a row came from: its line, and its record as the file has it.
#[derive(Debug, Clone, PartialEq)]
pub struct Origin {
    /// Counted from 0 at the start of the file range.
    pub line: u64,
    pub raw: String,
    /// Whether it is a stored row whose record was not kept, so that `raw` is its stored values as JSON.
    pub is_derived: bool,
}

/// How far past the end of a text range to prefetch, since its last record extends beyond it.
const TEXT_PREFETCH_MARGIN: u64 = 1 << 20;

pub struct RangeReader {
    /// `None` for stored rows, which never change.
    file: Option<Reader>,
    inner: FormatReader,
    /// If positions are wanted, the number of rows that were read.
    position: Option<u64>,
}

enum FormatReader {
    Parquet(Box<ParquetReader>),
    Text(Box<TextReader>),
    Stored(Box<StoredRowsReader>),
}

/// A column that is needed, and what builds it.
struct ColumnSink {
    column: usize,
    /// Whether the column's values come from the file's path, so that those in the file are not read.
    from_path: bool,
    /// Whether text values can be skipped, because only invalid values matter and every text is valid.
    ignores_text: bool,
    /// Whether all that matters about a text is if it is blank.
    only_presence: bool,
    builder: ColumnBuilder,
}

impl RangeReader {
    /// `selection` lists records by their index in the range, ascending from 0. If it is given, the reader returns just
    /// those, each with its origin.
    pub fn open(
        source: &Arc<Source>,
        file_range: &FileRange,
        needs: &[Need],
        selection: Option<Vec<u64>>,
    ) -> Result<Self> {
        Self::new(source, file_range, needs, selection, false)
    }

    /// Returns all records, each with its position.
    pub fn with_positions(source: &Arc<Source>, file_range: &FileRange, needs: &[Need]) -> Result<Self> {
        Self::new(source, file_range, needs, None, true)
    }

    fn new(
        source: &Arc<Source>,
        file_range: &FileRange,
        needs: &[Need],
        selection: Option<Vec<u64>>,
        with_positions: bool,
    ) -> Result<Self> {
        let needed = needs.iter().zip(&source.columns).enumerate().filter(|(_, (need, _))| **need != Need::Nothing);
        let sinks = needed
            .map(|(index, (need, column))| ColumnSink {
                column: index,
                from_path: file_range.path_columns.contains(&index),
                ignores_text: *need == Need::Validity && column.digits.is_none(),
                only_presence: *need == Need::Presence
                    && column.takes_any_text()
                    && source.missing.is_empty()
                    && column.missing.is_empty(),
                builder: ColumnBuilder::new(source, index)
                    .with_styles(&|field| file_range.style(field))
                    .keeping_invalid_texts(selection.is_some()),
            })
            .collect();
        let range = file_range.range.clone();
        let (inner, file) = match &file_range.format {
            Format::Parquet => {
                let file = file_range.part.open(&file_range.file)?;
                let reader = ParquetReader::open(source, &file, file_range.in_table.as_ref(), range, sinks, selection)?;
                (FormatReader::Parquet(Box::new(reader)), Some(file))
            }
            Format::Stored(format) => {
                let reader = StoredRowsReader::open(source, file_range, format, sinks, selection, with_positions)?;
                (FormatReader::Stored(Box::new(reader)), None)
            }
            Format::Avro => {
                let file = file_range.part.open(&file_range.file)?;
                let lines = TextFormat::new(
                    StoredText::made_from(MadeFrom::Avro(range)),
                    b'\n',
                    Syntax::Json(json::Layout::Lines),
                );
                let mut reader = TextReader::open(source, &file, &lines, 0..u64::MAX, sinks, selection)?;
                reader.with_positions = with_positions;
                (FormatReader::Text(Box::new(reader)), Some(file))
            }
            Format::Text(format) => {
                let file = file_range.part.open(&file_range.file)?;
                // For transcoded or compressed text this range is inexact, which costs only time.
                file.prefetch(Some(range.start..range.end.saturating_add(TEXT_PREFETCH_MARGIN)));
                let mut reader = TextReader::open(source, &file, format, range, sinks, selection)?;
                reader.with_positions = with_positions;
                (FormatReader::Text(Box::new(reader)), Some(file))
            }
        };
        Ok(Self { file, inner, position: with_positions.then_some(0) })
    }

    /// The next batch, which is never empty.
    pub fn next_batch(&mut self) -> Result<Option<Batch>> {
        match &mut self.inner {
            FormatReader::Parquet(reader) => {
                let mut batch = reader.next_batch()?;
                if let Some((batch, position)) = batch.as_mut().zip(self.position.as_mut()) {
                    batch.positions = Some(Positions { lines: (*position..).take(batch.rows).collect(), files: None });
                    *position += batch.rows as u64;
                }
                Ok(batch)
            }
            FormatReader::Text(reader) => reader.next_batch(),
            FormatReader::Stored(reader) => reader.next_batch(),
        }
    }

    /// The marks that the reader has recorded so far, if the format has any. A reader with a selection is faster if
    /// these are set to the marks of an earlier, complete read.
    pub fn marks(&mut self) -> Option<&mut Marks> {
        match &mut self.inner {
            FormatReader::Parquet(_) | FormatReader::Stored(_) => None,
            FormatReader::Text(reader) => Some(&mut reader.marks),
        }
    }

    pub fn finish(self) -> Result<Findings> {
        self.file.iter().try_for_each(Reader::check_unchanged)?;
        Ok(match self.inner {
            FormatReader::Parquet(reader) => reader.finish(),
            FormatReader::Text(reader) => reader.finish(),
            FormatReader::Stored(reader) => reader.finish(),
        })
    }
}

impl FileRange {
    /// What follows the file's path in `_file`, if the range is of a file in an archive or of one of several sheets.
    pub fn suffix(&self) -> &str {
        &self.part.suffix
    }

    /// The path and the size of the file in an archive that the range is of.
    pub fn member(&self) -> Option<(&str, u64)> {
        self.suffix().strip_prefix('/').zip(self.part.member_size())
    }

    /// Whether a column can be read without the others.
    pub fn is_columnar(&self) -> bool {
        matches!(self.format, Format::Parquet | Format::Stored(_))
    }

    /// The columns whose values are not read from the file.
    pub fn path_columns(&self) -> &[usize] {
        &self.path_columns
    }

    fn style(&self, column: usize) -> Style {
        self.styles.iter().find(|(styled, _)| *styled == column).map(|(_, style)| *style).unwrap_or_default()
    }
}

/// The most rows in a batch. Even a null takes memory, so very wide batches have fewer rows.
pub fn batch_rows(columns: usize) -> usize {
    (BATCH_BYTES / 8 / columns.max(1)).clamp(1, BATCH_ROWS)
}
