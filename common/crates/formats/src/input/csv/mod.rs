//! CSV and TSV.
//!
//! Only the first line of a malformed record is rejected. The lines after it are parsed afresh, so an unclosed quote
//! does not swallow them.

mod guess;
mod header;
mod irregular;
mod sample;
mod split;

use memchr::{memchr_iter, memchr2};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

pub use self::guess::{Guess, guess_footer, guess_header, is_like_row};
pub use self::header::Header;

use self::irregular::{HeaderSpotter, Spotted, is_total_label, swallows_lines};
pub use self::sample::Sample;
use self::split::{Quoting, SplitError, Tokenizer};
use super::names::Names;
use super::text::{Frame, Irregularity, Limit, MalformedRecord, Occurrences, Parser, Skipped, TextFindings, Window};
use super::{ColumnSink, MAX_COLUMNS, MAX_RECORD_BYTES};
use thresher_base::Result;
use thresher_job::Source;

/// How much text is searched for a range boundary.
const LOOK_AHEAD: usize = 64 << 10;
/// How many consecutive regular records make a line the likely start of a record.
const REGULAR_RECORDS_NEEDED: usize = 3;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Dialect {
    pub delimiter: u8,
    pub quote: Option<u8>,
    /// Whether it was made from a sheet, so that what is not quoted is typed, and no cell can be out of its place.
    pub is_sheet: bool,
    comment: Option<String>,
    /// Whether it is usual in this file for a row to have empty cells past the header's.
    rows_end_in_delimiter: bool,
    pub header_row: Option<u64>,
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
    pub fn of_names(source: &Source, delimiter: u8, quote: Option<u8>, is_sheet: bool, header: &[String]) -> Self {
        let names = Names::new(header.iter().map(String::as_str)).for_columns(&source.columns);
        Self {
            delimiter,
            quote,
            is_sheet,
            comment: None,
            rows_end_in_delimiter: true,
            header_row: None,
            lines_before: 0,
            width: header.len(),
            named_width: header.iter().rposition(|name| !name.is_empty()).map_or(0, |at| at + 1),
            header: None,
            cells: source.columns.iter().map(|column| column.from.iter().find_map(|name| names.find(name))).collect(),
        }
    }

    fn tokenizer(&self, newline: u8) -> Tokenizer {
        match self.is_sheet {
            true => Tokenizer::new(self.delimiter, newline, self.quote, MAX_COLUMNS),
            false => Tokenizer {
                named_width: self.named_width,
                ..Tokenizer::new(self.delimiter, newline, self.quote, self.width)
            },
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
    dialect: Dialect,
    /// For each sink, the index of its cell, if that is to be read.
    cells: Vec<Option<usize>>,
    scratch: String,
    spotter: HeaderSpotter,
    /// Whether the job file leaves it open if quotes are text.
    doubts_quotes: bool,
    /// Whether a row's last cell may be empty, so that a row with one more may be a shifted one.
    may_end_empty: bool,
    irregular: Occurrences,
}

impl CsvParser {
    pub fn new(source: &Source, dialect: &Dialect, newline: u8, sinks: &[ColumnSink]) -> Self {
        let is_read = |sink: &ColumnSink| !sink.from_path && (!sink.ignores_text || dialect.is_sheet);
        let mut columns = source.columns.iter().zip(&dialect.cells);
        Self {
            tokenizer: dialect.tokenizer(newline),
            dialect: dialect.clone(),
            cells: sinks.iter().map(|sink| dialect.cells[sink.column].filter(|_| is_read(sink))).collect(),
            scratch: String::new(),
            spotter: HeaderSpotter::new(source, &dialect.cells),
            doubts_quotes: source.reading.quote.is_none() && !dialect.is_sheet,
            may_end_empty: !columns
                .any(|(column, cell)| !column.optional && cell.is_some_and(|cell| cell + 1 == dialect.width)),
            irregular: Occurrences::default(),
        }
    }

    /// The length of a line without quotes that is certainly one record, whether well-formed or not.
    fn unquoted_line_length(&self, bytes: &[u8]) -> Option<usize> {
        let Tokenizer { newline, quote, delimiter, .. } = self.tokenizer;
        let length = memchr2(newline, quote.unwrap_or(newline), bytes).filter(|at| bytes[*at] == newline)?;
        let has_value = |byte: &u8| *byte != delimiter && *byte != 0x1a && !byte.is_ascii_whitespace();
        (bytes[..length].iter().any(has_value) && !self.is_header(&bytes[..length])).then_some(length)
    }

    /// Concatenated files have their header several times.
    #[inline]
    fn is_header(&self, record: &[u8]) -> bool {
        self.dialect.header.is_some_and(|header| header.matches(record))
    }

    /// Notes what is irregular about the record that was just split, and returns whether it is a row.
    #[inline]
    fn inspect(&mut self, window: &mut Window, length: usize) -> bool {
        let (record, tokenizer) = (&window.rest()[..length], &self.tokenizer);
        let label = tokenizer.cells.iter().map(|cell| cell.bytes(record)).find(|cell| !cell.is_empty());
        let (irregularity, is_row) = match self.spotter.spot(tokenizer, record) {
            Some(Spotted::Same) => return false,
            Some(Spotted::Changed) => (Irregularity::ChangedHeader, false),
            None if label.is_some_and(is_total_label) => (Irregularity::TotalRow, true),
            None if self.dialect.is_sheet => return true,
            None if tokenizer.has_quotes
                && self.doubts_quotes
                && let Some(swallowed) = swallows_lines(record, tokenizer, Some(tokenizer.width)) =>
            {
                (swallowed, true)
            }
            None if tokenizer.cells.len() < tokenizer.named_width => (Irregularity::ShortRow, true),
            None if tokenizer.is_padded && !self.dialect.rows_end_in_delimiter => {
                (Irregularity::LongRow, !self.may_end_empty)
            }
            None => return true,
        };
        self.irregular.note(irregularity, window);
        is_row
    }
}

impl Parser for CsvParser {
    fn frame(&mut self, window: &mut Window, selected: bool) -> Result<Frame> {
        const MAX_BYTES: usize = MAX_RECORD_BYTES + 1;
        if let Some(mark) = &self.dialect.comment
            && window.peek(mark.len())? == mark.as_bytes()
        {
            return window.consume_malformed_line(Some(Limit::Size)).map(|_| Frame::Skipped(Skipped::Comment));
        }
        if !selected && let Some(length) = self.unquoted_line_length(window.rest()) {
            return Ok(Frame::WellFormed { length, stride: length + 1, newlines: Some(1) });
        }
        let limit = loop {
            let bytes = &window.rest()[..window.rest().len().min(MAX_BYTES)];
            match self.tokenizer.split(bytes, window.is_exhausted() && bytes.len() < MAX_BYTES) {
                Ok((length, stride)) if self.tokenizer.is_blank(bytes) || self.is_header(&bytes[..length]) => {
                    let why = if self.tokenizer.is_blank(bytes) { Skipped::Blank } else { Skipped::RepeatedHeader };
                    window.advance(stride);
                    return Ok(Frame::Skipped(why));
                }
                Ok((length, stride)) => {
                    if self.inspect(window, length) {
                        return Ok(Frame::WellFormed { length, stride, newlines: None });
                    }
                    let mut record = MalformedRecord::new(None);
                    record.consume(window, length);
                    window.advance(stride - length);
                    return Ok(Frame::Malformed(record));
                }
                Err(SplitError::Incomplete) if bytes.len() < MAX_BYTES => window.grow(MAX_BYTES)?,
                Err(SplitError::Incomplete) => break Some(Limit::Size),
                Err(SplitError::InvalidQuotes) => break None,
                Err(SplitError::TooWide) => {
                    let is_header = self.spotter.spot(&self.tokenizer, bytes).is_some();
                    self.irregular
                        .note(if is_header { Irregularity::ChangedHeader } else { Irregularity::LongRow }, window);
                    break None;
                }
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
                Some(cell) if self.dialect.is_sheet && cell.quoting == Quoting::None => {
                    sink.builder.push_typed(&record[cell.start..cell.end])
                }
                Some(cell) => {
                    let mut raw = &record[cell.start..cell.end];
                    if cell.end == record.len() {
                        // The rest of a line's end is no part of a value that keeps its spaces.
                        raw = raw.trim_end_matches('\r');
                    }
                    sink.builder.push_text(cell.unescaped(raw, self.tokenizer.quote, &mut self.scratch))
                }
                None => sink.builder.push_null(),
            }
        }
    }

    fn finish(&mut self, _: &Window, _: &mut [ColumnSink], findings: &mut TextFindings) {
        findings.irregular = std::mem::take(&mut self.irregular);
    }
}

/// Moves to a line that most likely starts a record, and does not lie inside a quoted cell.
pub fn seek_record(window: &mut Window, dialect: &Dialect) -> Result<()> {
    window.seek_line_start()?;
    let mut tokenizer = Tokenizer::new(dialect.delimiter, window.newline(), dialect.quote, dialect.width);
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
        let has_quote = |cell: &[u8]| tokenizer.quote.is_some_and(|quote| cell.contains(&quote));
        let has_stray_quote =
            tokenizer.cells.iter().any(|cell| cell.quoting == Quoting::None && has_quote(cell.bytes(bytes)));
        bytes = &bytes[stride..];
        !has_stray_quote && tokenizer.cells.len() == tokenizer.width
    })
}
