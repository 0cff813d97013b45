//! CSV and TSV.
//!
//! A record that is invalid costs only its first line. The lines after it are read on their own,
//! so an unclosed quote swallows nothing.

mod guess;
mod header;
mod split;

use memchr::{memchr_iter, memchr2};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

pub use self::guess::guess_header;
pub use self::header::Header;

use self::split::{Fault, Quoting, Splitter};
use super::text::{Frame, Limit, Parser, Window};
use super::{MAX_RECORD_BYTES, Sink};
use thresher_base::Result;

/// How much text is searched for a cut, and how many regular records in a row make one likely.
const LOOK_AHEAD: usize = 64 << 10;
const CONVINCING: usize = 3;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Dialect {
    pub delimiter: u8,
    pub header_row: u64,
    /// The lines up to the header's end.
    pub lines_before: u64,
    width: usize,
    named: usize,
    /// `None` if the header has one cell, which a record may well repeat.
    header: Option<Fingerprint>,
    /// Each source column's cell.
    cells: Vec<Option<usize>>,
}

/// Recognises a line again, and keeps each piece small however long the line is.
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
    splitter: Splitter,
    header: Option<Fingerprint>,
    /// Each sink's cell, if it is to be read.
    cells: Vec<Option<usize>>,
    scratch: String,
}

impl CsvParser {
    pub fn new(dialect: &Dialect, newline: u8, sinks: &[Sink]) -> Self {
        let cell = |sink: &Sink| dialect.cells[sink.column].filter(|_| !sink.given && !sink.ignores_text);
        Self {
            splitter: Splitter { named: dialect.named, ..Splitter::new(dialect.delimiter, newline, dialect.width) },
            header: dialect.header,
            cells: sinks.iter().map(cell).collect(),
            scratch: String::new(),
        }
    }

    /// The length of a line that is plainly one record, whether sound or not.
    fn plain_line(&self, bytes: &[u8]) -> Option<usize> {
        let length = memchr2(self.splitter.newline, b'"', bytes).filter(|at| bytes[*at] != b'"')?;
        let has_value = |byte: &u8| *byte != self.splitter.delimiter && !byte.is_ascii_whitespace();
        (bytes[..length].iter().any(has_value) && !self.is_header(&bytes[..length])).then_some(length)
    }

    /// Files that were joined end to end have their header several times.
    #[inline]
    fn is_header(&self, record: &[u8]) -> bool {
        self.header.is_some_and(|header| header.matches(record))
    }
}

impl Parser for CsvParser {
    fn frame(&mut self, window: &mut Window, wanted: bool) -> Result<Frame> {
        const MOST: usize = MAX_RECORD_BYTES + 1;
        if !wanted && let Some(length) = self.plain_line(window.rest()) {
            return Ok(Frame::Sound { length, stride: length + 1, newlines: Some(1) });
        }
        let limit = loop {
            let bytes = &window.rest()[..window.rest().len().min(MOST)];
            match self.splitter.split(bytes, window.is_exhausted() && bytes.len() < MOST) {
                Ok((length, stride)) if self.splitter.is_blank(bytes) || self.is_header(&bytes[..length]) => {
                    window.advance(stride);
                    return Ok(Frame::Blank);
                }
                Ok((length, stride)) => return Ok(Frame::Sound { length, stride, newlines: None }),
                Err(Fault::Unfinished) if bytes.len() < MOST => window.grow(MOST)?,
                Err(Fault::Unfinished) => break Some(Limit::Size),
                Err(Fault::Quotes | Fault::TooWide) => break None,
            }
        };
        window.scrap_line(limit).map(Frame::Broken)
    }

    fn locate(&mut self, record: &str) {
        // Decoding leaves quotes and delimiters as they are, so the record is still sound.
        let _ = self.splitter.split(record.as_bytes(), true);
    }

    fn push(&mut self, record: &str, sinks: &mut [Sink]) {
        for (sink, place) in sinks.iter_mut().zip(&self.cells) {
            match place.and_then(|place| self.splitter.cells.get(place)) {
                Some(cell) => sink.builder.push_text(cell.unescaped(&record[cell.start..cell.end], &mut self.scratch)),
                None => sink.builder.push_null(),
            }
        }
    }
}

/// Moves to a line that most likely starts a record, and does not lie inside a quoted cell.
pub fn seek_record(window: &mut Window, dialect: &Dialect) -> Result<()> {
    window.seek_line_start()?;
    let mut splitter = Splitter::new(dialect.delimiter, window.newline(), dialect.width);
    let ahead = window.peek(LOOK_AHEAD)?;
    let mut starts = std::iter::once(0).chain(memchr_iter(splitter.newline, ahead).map(|at| at + 1));
    let start = starts.find(|start| starts_regular_records(&mut splitter, &ahead[*start..], ahead.len() < LOOK_AHEAD));
    window.advance(start.unwrap_or(0));
    Ok(())
}

/// The last line of a quoted cell may have enough cells, but it has a stray quote in one of them.
fn starts_regular_records(splitter: &mut Splitter, mut bytes: &[u8], complete: bool) -> bool {
    (0..CONVINCING).all(|_| {
        let Ok((_, stride)) = splitter.split(bytes, complete) else { return false };
        let stray =
            splitter.cells.iter().any(|cell| cell.quoting == Quoting::None && cell.bytes(bytes).contains(&b'"'));
        bytes = &bytes[stride..];
        !stray && splitter.cells.len() == splitter.width
    })
}
