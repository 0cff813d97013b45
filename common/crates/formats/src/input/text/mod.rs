//! What JSON and CSV share: the format of a text, its division into ranges, and the framing of its records.
//!
//! Framing, which finds where a record ends, is stateless: it depends only on the bytes around the record. Two readers
//! that are at the same byte therefore agree from there on, which is what makes a range boundary verifiable.

mod decode;
mod lines;
mod marks;
mod reader;
mod window;

use std::ops::Range;

use serde::{Deserialize, Serialize};

pub use self::decode::{Compression, MadeFrom, StoredText};
pub use self::lines::{Irregularity, Occurrences, Skipped, SkippedLines, last_lines};
pub use self::marks::Marks;
pub use self::reader::{TextFindings, TextReader};
pub use self::window::{Limit, MalformedRecord, Window, classify_read_error};

use super::json::{Layout, StreamLayout};
use super::{ColumnSink, csv, json};
use thresher_base::Result;
use thresher_storage::Reader;

/// The assumed compression ratio of text.
const COMPRESSION_RATIO: u64 = 5;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TextFormat {
    pub stored: StoredText,
    pub newline: u8,
    pub syntax: Syntax,
    /// How often the boundaries of the file's ranges were realigned.
    pub realignments: u8,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Syntax {
    Json(Layout),
    Csv(csv::Dialect),
}

/// What comes next in a text.
pub enum Frame {
    /// A line that holds no record. The window has moved past it.
    Skipped(Skipped),
    /// A record of `length` bytes at the start of the window. `stride` is the distance to what follows it, and
    /// `newlines` is the count of newlines within that distance, if it is known.
    WellFormed { length: usize, stride: usize, newlines: Option<usize> },
    /// A record that cannot be parsed. The window has moved past it.
    Malformed(MalformedRecord),
}

/// Finds the records of one syntax, and the values in them.
pub trait Parser: Send {
    /// Moves past what lies between records.
    fn skip_gap(&mut self, _window: &mut Window) -> Result<()> {
        Ok(())
    }

    /// Frames the next record. One that is not `selected` may be reported as well-formed without being validated.
    fn frame(&mut self, window: &mut Window, selected: bool) -> Result<Frame>;

    /// Finds the values of a record that was framed before: after decoding to UTF-8 has changed their offsets, or from
    /// its `_raw`. Returns whether it is well-formed.
    #[must_use]
    fn locate_values(&mut self, record: &str) -> bool;

    /// Adds one value to each sink, from the record that was last framed or located.
    fn push(&mut self, record: &str, sinks: &mut [ColumnSink]);

    fn finish(&mut self, _window: &Window, _sinks: &mut [ColumnSink], _findings: &mut TextFindings) {}
}

impl TextFormat {
    pub fn new(stored: StoredText, newline: u8, syntax: Syntax) -> Self {
        Self { stored, newline, syntax, realignments: 0 }
    }

    pub fn delimiter(&self) -> Option<u8> {
        match &self.syntax {
            Syntax::Csv(dialect) => Some(dialect.delimiter),
            Syntax::Json(_) => None,
        }
    }

    /// The count of lines before the first range.
    pub fn lines_before(&self) -> u64 {
        match &self.syntax {
            Syntax::Csv(dialect) => dialect.lines_before,
            Syntax::Json(_) => 0,
        }
    }

    /// Whether `_row` counts records, because they all are on one line or lie in an envelope.
    pub fn counts_records(&self) -> bool {
        matches!(
            &self.syntax,
            Syntax::Json(Layout::Stream(StreamLayout { one_line: true, .. }) | Layout::Envelope { .. })
        )
    }

    /// Divides the text in `records` into ranges, each with its weight. Each boundary is where a record most likely
    /// starts.
    pub fn byte_ranges(
        &self,
        reader: &Reader,
        records: Range<u64>,
        target_weight: u64,
    ) -> Result<Vec<(Range<u64>, u64)>> {
        let Some(length) = self.stored.seekable_length(reader) else {
            let is_packed = self.stored.compression.is_some() || self.stored.made_from.is_some();
            return Ok(vec![(records, reader.size().saturating_mul(if is_packed { COMPRESSION_RATIO } else { 1 }))]);
        };
        let (mut start, end) = (records.start, records.end.min(length));
        let mut ranges = Vec::new();
        let range_length = (end - start).div_ceil((end - start).div_ceil(target_weight).max(1)).max(1);
        while start + range_length < end {
            let mut window = self.stored.window(reader, start + range_length, self.newline)?;
            match &self.syntax {
                Syntax::Json(Layout::Lines) => window.seek_line_start()?,
                Syntax::Json(Layout::Stream(stream)) => json::seek_record(&mut window, stream)?,
                Syntax::Json(Layout::Envelope { indent }) => {
                    json::seek_record(&mut window, &StreamLayout { array: true, indent: *indent, one_line: false })?
                }
                Syntax::Csv(dialect) => csv::seek_record(&mut window, dialect)?,
            }
            if window.offset() >= end {
                break;
            }
            ranges.push((start..window.offset(), window.offset() - start));
            start = window.offset();
        }
        ranges.push((start..end, (end - start).max(1)));
        Ok(ranges)
    }
}
