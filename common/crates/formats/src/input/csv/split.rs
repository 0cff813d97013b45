//! Splits a CSV record into cells.
//!
//! The `csv` crate never reports a record as malformed: after an unclosed quote it reads on to the next quote, however
//! far away. Only a strict parser can tell such a record from one with a quoted newline.

use fearless_simd::{Level, Simd, dispatch};
use memchr::{memchr, memchr_iter, memchr2};

use crate::block::{BLOCK, Block, mask_through_lowest_bit};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Quoting {
    None,
    Plain,
    /// Quotes inside it are written `""`.
    Doubled,
    /// Quotes inside it are written `\"`, as Spark does.
    Backslashed,
}

/// Where a cell's text lies in its record, without the quotes around it.
#[derive(Debug, Clone, Copy)]
pub struct Cell {
    pub start: usize,
    pub end: usize,
    pub quoting: Quoting,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SplitError {
    /// The record may continue beyond the bytes that were given.
    Incomplete,
    InvalidQuotes,
    TooWide,
}

pub struct Tokenizer {
    pub delimiter: u8,
    pub newline: u8,
    pub quote: Option<u8>,
    /// Cells past this many must be empty.
    pub width: usize,
    /// The header has no names past this many cells. If a row is too wide and has a value there, an extra delimiter has
    /// shifted its values.
    pub named_width: usize,
    pub cells: Vec<Cell>,
    /// Whether the last record had empty cells past `width`.
    pub is_padded: bool,
    /// Whether it had a quoted cell.
    pub has_quotes: bool,
}

impl Tokenizer {
    pub fn new(delimiter: u8, newline: u8, quote: Option<u8>, width: usize) -> Self {
        Self {
            delimiter,
            newline,
            quote,
            width,
            named_width: width,
            cells: Vec::new(),
            is_padded: false,
            has_quotes: false,
        }
    }

    /// Splits the first record in `bytes` into `cells`, and returns its length without and with its newline.
    ///
    /// `complete` says that the text ends where `bytes` do.
    #[inline]
    pub fn split(&mut self, bytes: &[u8], complete: bool) -> Result<(usize, usize), SplitError> {
        (self.is_padded, self.has_quotes) = (false, false);
        if let Some(length) = dispatch!(Level::new(), simd => self.split_unquoted(simd, bytes)) {
            return Ok((length, length + 1));
        }
        match self.split_with_escape(bytes, complete, self.quote.unwrap_or(b'"')) {
            Err(SplitError::InvalidQuotes) => self.split_with_escape(bytes, complete, b'\\'),
            split => split,
        }
    }

    /// The fast path, for a line without quotes that is not too wide.
    #[inline(always)]
    fn split_unquoted(&mut self, simd: impl Simd, bytes: &[u8]) -> Option<usize> {
        self.cells.clear();
        let (mut start, mut at) = (0, 0);
        loop {
            let block = Block::load(simd, &bytes[at..])?;
            let newlines = block.equal_mask(self.newline);
            if self.quote.map_or(0, |quote| block.equal_mask(quote)) & mask_through_lowest_bit(newlines) != 0 {
                return None;
            }
            let mut ends = (block.equal_mask(self.delimiter) | newlines) & mask_through_lowest_bit(newlines);
            while ends != 0 {
                let end = at + ends.trailing_zeros() as usize;
                self.cells.push(Cell { start, end, quoting: Quoting::None });
                (start, ends) = (end + 1, ends & (ends - 1));
            }
            if self.cells.len() > self.width {
                return None;
            } else if newlines != 0 {
                return Some(start - 1);
            }
            at += BLOCK;
        }
    }

    fn split_with_escape(&mut self, bytes: &[u8], complete: bool, escape: u8) -> Result<(usize, usize), SplitError> {
        self.cells.clear();
        let (mut start, mut unchecked) = (0, self.named_width);
        loop {
            let first = self.skip_padding(bytes, start);
            let (cell, end) = match bytes.get(first) {
                Some(byte) if Some(*byte) == self.quote => {
                    self.has_quotes = true;
                    self.quoted_cell(bytes, first, complete, escape)?
                }
                _ => self.unquoted_cell(bytes, start),
            };
            if end == bytes.len() && !complete {
                return Err(SplitError::Incomplete);
            }
            if self.cells.len() < self.width {
                self.cells.push(cell);
            } else if cell.is_empty(bytes) && self.cells[unchecked..].iter().all(|cell| cell.is_empty(bytes)) {
                (unchecked, self.is_padded) = (self.width, true);
            } else {
                return Err(SplitError::TooWide);
            }
            match bytes.get(end) {
                Some(byte) if *byte == self.delimiter => start = end + 1,
                Some(_) => return Ok((end, end + 1)),
                None => return Ok((end, end)),
            }
        }
    }

    #[inline]
    fn skip_padding(&self, bytes: &[u8], at: usize) -> usize {
        let is_padding =
            |byte: &&u8| matches!(**byte, b' ' | b'\r') && **byte != self.delimiter && **byte != self.newline;
        at + bytes[at..].iter().take_while(is_padding).count()
    }

    #[inline]
    fn unquoted_cell(&self, bytes: &[u8], start: usize) -> (Cell, usize) {
        let end = find_either(self.delimiter, self.newline, &bytes[start..]).map_or(bytes.len(), |at| start + at);
        (Cell { start, end, quoting: Quoting::None }, end)
    }

    fn quoted_cell(&self, bytes: &[u8], open: usize, complete: bool, escape: u8) -> Result<(Cell, usize), SplitError> {
        let (quote, mut at, mut quoting) = (bytes[open], open + 1, Quoting::Plain);
        let close = loop {
            at += find_either(quote, escape, &bytes[at..]).ok_or(if complete {
                SplitError::InvalidQuotes
            } else {
                SplitError::Incomplete
            })?;
            match (bytes[at] == quote, bytes.get(at + 1)) {
                (true, Some(next)) if *next == quote && escape == quote => (at, quoting) = (at + 2, Quoting::Doubled),
                (true, _) => break at,
                (_, Some(next)) if [quote, b'\\'].contains(next) => (at, quoting) = (at + 2, Quoting::Backslashed),
                _ => at += 1,
            }
        };
        let end = self.skip_padding(bytes, close + 1);
        if bytes.get(end).is_none_or(|byte| *byte == self.delimiter || *byte == self.newline) {
            return Ok((Cell { start: open + 1, end: close, quoting }, end));
        }
        // A cell such as `"Big" box` was written without any quoting, and merely starts with a quote.
        let (cell, end) = self.unquoted_cell(bytes, open);
        if end == bytes.len() && !complete {
            return Err(SplitError::Incomplete);
        }
        let text = &bytes[open..end];
        let literal = close < end && memchr_iter(quote, text).count() == 2 && memchr(b'\\', text).is_none();
        if literal { Ok((cell, end)) } else { Err(SplitError::InvalidQuotes) }
    }

    /// Whether the last record was a spreadsheet's empty row, or the Ctrl-Z with which DOS ends a file. A lone `""` is a
    /// record without a value.
    pub fn is_blank(&self, bytes: &[u8]) -> bool {
        self.cells.iter().all(|cell| cell.is_empty(bytes) && (self.width > 1 || cell.quoting == Quoting::None))
            || matches!(self.cells[..], [only] if only.bytes(bytes).trim_ascii() == b"\x1a")
    }
}

/// Like `memchr2`, but faster if the byte is near, as it usually is.
#[inline]
fn find_either(one: u8, other: u8, bytes: &[u8]) -> Option<usize> {
    // Runtime dispatch would take longer than searching one block does.
    let near = dispatch!(Level::baseline(), simd => Block::load(simd, bytes).map(|block| block.equal_mask(one) | block.equal_mask(other)));
    match near.unwrap_or(0) {
        0 => memchr2(one, other, bytes),
        found => Some(found.trailing_zeros() as usize),
    }
}

impl Cell {
    pub fn bytes(self, record: &[u8]) -> &[u8] {
        &record[self.start..self.end]
    }

    pub fn is_empty(self, record: &[u8]) -> bool {
        self.bytes(record).iter().all(u8::is_ascii_whitespace)
    }

    /// Removes the escapes from the cell's `raw` text.
    #[inline]
    pub fn unescaped<'a>(self, mut raw: &'a str, quote: Option<u8>, scratch: &'a mut String) -> &'a str {
        let quote = char::from(quote.unwrap_or_default());
        let escape = match self.quoting {
            Quoting::None | Quoting::Plain => return raw,
            Quoting::Doubled => quote,
            Quoting::Backslashed => '\\',
        };
        scratch.clear();
        while let Some((before, after)) = raw.split_once(escape) {
            scratch.push_str(before);
            let escaped = after.chars().next().filter(|next| *next == quote || *next == escape);
            scratch.push(escaped.unwrap_or(escape));
            raw = &after[usize::from(escaped.is_some())..];
        }
        scratch.push_str(raw);
        scratch
    }
}
