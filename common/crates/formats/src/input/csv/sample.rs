//! The first records of a CSV file, split with one delimiter, from which its header and its dialect are found.

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use memchr::{memchr, memchr_iter};
use thresher_base::limits::MAX_COLUMNS;
use thresher_job::ReadOptions;

use super::split::{SplitError, Tokenizer};

#[derive(Clone, Copy)]
pub struct Sample<'a> {
    pub bytes: &'a [u8],
    /// Whether it is the whole text.
    pub is_complete: bool,
    pub newline: u8,
    pub encoding: &'static Encoding,
    pub is_sheet: bool,
    pub options: &'a ReadOptions,
}

/// A record of the sample.
pub struct Record {
    pub start: usize,
    pub length: usize,
    /// Where what follows it starts.
    pub end: usize,
    /// Trimmed.
    pub cells: Vec<String>,
    pub is_too_wide: bool,
}

impl Sample<'_> {
    pub(super) fn tokenizer(&self, delimiter: u8) -> Tokenizer {
        Tokenizer::new(delimiter, self.newline, self.quote(), MAX_COLUMNS)
    }

    pub(super) fn quote(&self) -> Option<u8> {
        if self.is_sheet { Some(b'"') } else { self.options.quote_char() }
    }

    /// The bytes with which a comment's line starts.
    pub fn comment(&self) -> Option<String> {
        self.options.comment.as_ref().map(|start| if self.is_sheet { format!("\"{start}") } else { start.clone() })
    }

    /// Whether the line that starts these bytes is neither blank nor a comment.
    pub fn has_content(&self, bytes: &[u8]) -> bool {
        let is_filler = |byte: &u8| byte.is_ascii_whitespace() || b",;|\x1a".contains(byte);
        !bytes.iter().take_while(|byte| **byte != self.newline).all(is_filler)
            && self.comment().is_none_or(|start| !bytes.starts_with(start.as_bytes()))
    }

    pub(super) fn line_starts(&self, from: usize) -> impl Iterator<Item = usize> {
        std::iter::once(from).chain(memchr_iter(self.newline, &self.bytes[from..]).map(move |at| from + at + 1))
    }

    /// The number of lines that end before an offset.
    pub(super) fn lines_before(&self, offset: usize) -> u64 {
        memchr_iter(self.newline, &self.bytes[..offset]).count() as u64
    }

    pub fn record_at(&self, start: usize, delimiter: u8) -> Option<Record> {
        self.split(start, delimiter).ok()
    }

    fn split(&self, start: usize, delimiter: u8) -> Result<Record, SplitError> {
        let (mut tokenizer, bytes, mut scratch) = (self.tokenizer(delimiter), &self.bytes[start..], String::new());
        let ((length, stride), is_too_wide) = match tokenizer.split(bytes, self.is_complete) {
            Err(SplitError::TooWide) => ((0, 0), true),
            split => (split?, false),
        };
        let cells = tokenizer.cells.iter().map(|cell| {
            let raw = self.decode(cell.bytes(bytes));
            cell.unescaped(&raw, tokenizer.quote, &mut scratch).trim().to_owned()
        });
        Ok(Record { start, length, end: start + stride, cells: cells.collect(), is_too_wide })
    }

    /// The well-formed records from `start` on that have content.
    pub(super) fn records(&self, mut start: usize, delimiter: u8) -> impl Iterator<Item = Record> {
        std::iter::from_fn(move || {
            while let Some(rest) = self.bytes.get(start..).filter(|rest| !rest.is_empty()) {
                match self.has_content(rest).then(|| self.split(start, delimiter)) {
                    Some(Err(SplitError::Incomplete)) => break,
                    Some(Ok(record)) if !record.is_too_wide => {
                        start = record.end;
                        return Some(record);
                    }
                    _ => start += memchr(self.newline, rest).map_or(rest.len(), |end| end + 1),
                }
            }
            None
        })
    }

    /// The length of Excel's `sep=;` line and the delimiter that it declares, if the sample starts with one.
    pub(super) fn sep_line(&self) -> (usize, Option<u8>) {
        let Some(end) = memchr(self.newline, self.bytes) else { return (0, None) };
        match self.bytes[..end].strip_prefix(b"\"").unwrap_or(&self.bytes[..end]) {
            _ if self.is_sheet => (0, Some(b',')),
            [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter, rest @ ..]
                if delimiter.is_ascii()
                    && !b"\"\r\n".contains(delimiter)
                    && !rest.iter().any(u8::is_ascii_alphanumeric) =>
            {
                (end + 1, Some(*delimiter))
            }
            _ => (0, None),
        }
    }

    /// Guesses each cell's encoding, since the header is needed before the rest of the file has been read.
    fn decode(&self, cell: &[u8]) -> String {
        let fallback = if std::str::from_utf8(cell).is_ok() { UTF_8 } else { WINDOWS_1252 };
        let encoding = if self.encoding.is_single_byte() { self.encoding } else { fallback };
        encoding.decode_without_bom_handling(cell).0.into_owned()
    }
}

impl Record {
    pub(super) fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }
}
