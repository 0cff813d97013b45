//! CSV and TSV.
//!
//! Only the first line of a malformed record is rejected. The lines after it are parsed afresh, so an unclosed quote
//! does not swallow them.

mod guess;
mod header;
mod split;

use memchr::{memchr_iter, memchr2};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

pub use self::guess::guess_header;
pub use self::header::Header;

use self::split::{Quoting, SplitError, Tokenizer};
use super::names::Names;
use super::text::{Frame, Limit, Parser, Window};
use super::{ColumnSink, MAX_RECORD_BYTES};
use thresher_base::Result;
use thresher_job::Source;

/// How much text is searched for a range boundary.
const LOOK_AHEAD: usize = 64 << 10;
/// How many consecutive regular records make a line the likely start of a record.
const REGULAR_RECORDS_NEEDED: usize = 3;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Dialect {
    pub delimiter: u8,
    pub header_row: u64,
    /// The count of lines up to the header's end.
    pub lines_before: u64,
    /// The count of cells in the header.
    width: usize,
    /// The count of cells in the header, up to the last one that has a name.
    named_width: usize,
    /// Identifies repeated header lines. `None` if the header has only one cell, since a record may well equal it.
    header: Option<Fingerprint>,
    /// For each source column, the index of its cell.
    cells: Vec<Option<usize>>,
}

impl Dialect {
    /// For records that follow a header with these names.
    pub fn of_names(source: &Source, delimiter: u8, header: &[String]) -> Self {
        let names = Names::new(header.iter().map(String::as_str));
        Self {
            delimiter,
            header_row: 0,
            lines_before: 0,
            width: header.len(),
            named_width: header.iter().rposition(|name| !name.is_empty()).map_or(0, |at| at + 1),
            header: None,
            cells: source.columns.iter().map(|column| column.from.iter().find_map(|name| names.find(name))).collect(),
        }
    }
}

/// The length and the hash of a line, which keep a `FileRange` small however long the header is.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Fingerprint(usize, u64);

impl Fingerprint {
    fn new(line: &[u8]) -> Self {
        Self(Self::content(line).len(), xxh3_64(Self::content(line)))
    }

    #[inline]
    fn content(line: &[u8]) -> &[u8] {
        line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(line).trim_ascii_end()
    }

    #[inline]
    fn matches(self, line: &[u8]) -> bool {
        Self::content(line).len() == self.0 && Self::new(line) == self
    }
}

pub struct CsvParser {
    tokenizer: Tokenizer,
    header: Option<Fingerprint>,
    /// For each sink, the index of its cell, if that is to be read.
    cells: Vec<Option<usize>>,
    scratch: String,
}

impl CsvParser {
    pub fn new(dialect: &Dialect, newline: u8, sinks: &[ColumnSink]) -> Self {
        let cell = |sink: &ColumnSink| dialect.cells[sink.column].filter(|_| !sink.from_path && !sink.ignores_text);
        Self {
            tokenizer: Tokenizer {
                named_width: dialect.named_width,
                ..Tokenizer::new(dialect.delimiter, newline, dialect.width)
            },
            header: dialect.header,
            cells: sinks.iter().map(cell).collect(),
            scratch: String::new(),
        }
    }

    /// The length of a line without quotes that is certainly one record, whether well-formed or not.
    fn unquoted_line_length(&self, bytes: &[u8]) -> Option<usize> {
        let length = memchr2(self.tokenizer.newline, b'"', bytes).filter(|at| bytes[*at] != b'"')?;
        let has_value = |byte: &u8| *byte != self.tokenizer.delimiter && !byte.is_ascii_whitespace();
        (bytes[..length].iter().any(has_value) && !self.is_header(&bytes[..length])).then_some(length)
    }

    /// Concatenated files have their header several times.
    #[inline]
    fn is_header(&self, record: &[u8]) -> bool {
        self.header.is_some_and(|header| header.matches(record))
    }
}

impl Parser for CsvParser {
    fn frame(&mut self, window: &mut Window, selected: bool) -> Result<Frame> {
        const MAX_BYTES: usize = MAX_RECORD_BYTES + 1;
        if !selected && let Some(length) = self.unquoted_line_length(window.rest()) {
            return Ok(Frame::WellFormed { length, stride: length + 1, newlines: Some(1) });
        }
        let limit = loop {
            let bytes = &window.rest()[..window.rest().len().min(MAX_BYTES)];
            match self.tokenizer.split(bytes, window.is_exhausted() && bytes.len() < MAX_BYTES) {
                Ok((length, stride)) if self.tokenizer.is_blank(bytes) || self.is_header(&bytes[..length]) => {
                    window.advance(stride);
                    return Ok(Frame::Blank);
                }
                Ok((length, stride)) => return Ok(Frame::WellFormed { length, stride, newlines: None }),
                Err(SplitError::Incomplete) if bytes.len() < MAX_BYTES => window.grow(MAX_BYTES)?,
                Err(SplitError::Incomplete) => break Some(Limit::Size),
                Err(SplitError::InvalidQuotes | SplitError::TooWide) => break None,
            }
        };
        window.consume_malformed_line(limit).map(Frame::Malformed)
    }

    fn locate_values(&mut self, record: &str) -> bool {
        self.tokenizer.split(record.as_bytes(), true).is_ok()
    }

    fn push(&mut self, record: &str, sinks: &mut [ColumnSink]) {
        for (sink, index) in sinks.iter_mut().zip(&self.cells) {
            match index.and_then(|index| self.tokenizer.cells.get(index)) {
                Some(cell) => sink.builder.push_text(cell.unescaped(&record[cell.start..cell.end], &mut self.scratch)),
                None => sink.builder.push_null(),
            }
        }
    }
}

/// Moves to a line that most likely starts a record, and does not lie inside a quoted cell.
pub fn seek_record(window: &mut Window, dialect: &Dialect) -> Result<()> {
    window.seek_line_start()?;
    let mut tokenizer = Tokenizer::new(dialect.delimiter, window.newline(), dialect.width);
    let ahead = window.peek(LOOK_AHEAD)?;
    let mut starts = std::iter::once(0).chain(memchr_iter(tokenizer.newline, ahead).map(|at| at + 1));
    let start = starts.find(|start| starts_regular_records(&mut tokenizer, &ahead[*start..], ahead.len() < LOOK_AHEAD));
    window.advance(start.unwrap_or(0));
    Ok(())
}

/// Whether the next records all have the header's width. A stray quote rules them out, since the last line of a quoted
/// cell may have the right width too.
fn starts_regular_records(tokenizer: &mut Tokenizer, mut bytes: &[u8], complete: bool) -> bool {
    (0..REGULAR_RECORDS_NEEDED).all(|_| {
        let Ok((_, stride)) = tokenizer.split(bytes, complete) else { return false };
        let has_stray_quote =
            tokenizer.cells.iter().any(|cell| cell.quoting == Quoting::None && cell.bytes(bytes).contains(&b'"'));
        bytes = &bytes[stride..];
        !has_stray_quote && tokenizer.cells.len() == tokenizer.width
    })
}
