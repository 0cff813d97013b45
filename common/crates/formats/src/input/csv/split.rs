//! Splits a CSV record into cells.
//!
//! The `csv` crate never calls a record invalid: after an unclosed quote it reads on to the next
//! quote, however far away. Telling such a record from one with a quoted newline takes strictness.

use fearless_simd::{Level, Simd, dispatch};
use memchr::{memchr, memchr_iter, memchr2};

use crate::input::text::{BLOCK, Block, through_first};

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
pub enum Fault {
    /// More text is needed to tell.
    Unfinished,
    Quotes,
    TooWide,
}

pub struct Splitter {
    pub delimiter: u8,
    pub newline: u8,
    /// Cells past this many must be empty.
    pub width: usize,
    /// The header names no cell past this many. In a row that is too wide, a value there was pushed there.
    pub named: usize,
    pub cells: Vec<Cell>,
}

impl Splitter {
    pub fn new(delimiter: u8, newline: u8, width: usize) -> Self {
        Self { delimiter, newline, width, named: width, cells: Vec::new() }
    }

    /// The length of the first record in `bytes`, without and with its newline.
    ///
    /// `complete` says that the text ends where `bytes` do.
    #[inline]
    pub fn split(&mut self, bytes: &[u8], complete: bool) -> Result<(usize, usize), Fault> {
        if let Some(length) = dispatch!(Level::new(), simd => self.split_unquoted(simd, bytes)) {
            return Ok((length, length + 1));
        }
        match self.split_with(bytes, complete, b'"') {
            Err(Fault::Quotes) => self.split_with(bytes, complete, b'\\'),
            split => split,
        }
    }

    /// The usual record: a line without quotes that is not too wide.
    #[inline(always)]
    fn split_unquoted(&mut self, simd: impl Simd, bytes: &[u8]) -> Option<usize> {
        self.cells.clear();
        let (mut start, mut at) = (0, 0);
        loop {
            let block = Block::whole(simd, &bytes[at..])?;
            let newlines = block.equal(self.newline);
            if block.equal(b'"') & through_first(newlines) != 0 {
                return None;
            }
            let mut ends = (block.equal(self.delimiter) | newlines) & through_first(newlines);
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

    fn split_with(&mut self, bytes: &[u8], complete: bool, escape: u8) -> Result<(usize, usize), Fault> {
        self.cells.clear();
        let (mut start, mut unchecked) = (0, self.named);
        loop {
            let first = self.skip_padding(bytes, start);
            let (cell, end) = match bytes.get(first) {
                Some(b'"') => self.quoted(bytes, first, complete, escape)?,
                _ => self.bare(bytes, start),
            };
            if end == bytes.len() && !complete {
                return Err(Fault::Unfinished);
            }
            if self.cells.len() < self.width {
                self.cells.push(cell);
            } else if cell.is_empty(bytes) && self.cells[unchecked..].iter().all(|cell| cell.is_empty(bytes)) {
                unchecked = self.width;
            } else {
                return Err(Fault::TooWide);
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
        let pads = |byte: &&u8| matches!(**byte, b' ' | b'\r') && **byte != self.delimiter && **byte != self.newline;
        at + bytes[at..].iter().take_while(pads).count()
    }

    #[inline]
    fn bare(&self, bytes: &[u8], start: usize) -> (Cell, usize) {
        let end = either(self.delimiter, self.newline, &bytes[start..]).map_or(bytes.len(), |at| start + at);
        (Cell { start, end, quoting: Quoting::None }, end)
    }

    fn quoted(&self, bytes: &[u8], open: usize, complete: bool, escape: u8) -> Result<(Cell, usize), Fault> {
        let (mut at, mut quoting) = (open + 1, Quoting::Plain);
        let close = loop {
            at += either(b'"', escape, &bytes[at..]).ok_or(if complete { Fault::Quotes } else { Fault::Unfinished })?;
            match (bytes[at], bytes.get(at + 1)) {
                (b'"', Some(b'"')) if escape == b'"' => (at, quoting) = (at + 2, Quoting::Doubled),
                (b'"', _) => break at,
                (_, Some(b'"' | b'\\')) => (at, quoting) = (at + 2, Quoting::Backslashed),
                _ => at += 1,
            }
        };
        let end = self.skip_padding(bytes, close + 1);
        if bytes.get(end).is_none_or(|byte| *byte == self.delimiter || *byte == self.newline) {
            return Ok((Cell { start: open + 1, end: close, quoting }, end));
        }
        // `"Big" burger` was written without any quoting, and only starts with a quote.
        let (cell, end) = self.bare(bytes, open);
        if end == bytes.len() && !complete {
            return Err(Fault::Unfinished);
        }
        let text = &bytes[open..end];
        let literal = close < end && memchr_iter(b'"', text).count() == 2 && memchr(b'\\', text).is_none();
        if literal { Ok((cell, end)) } else { Err(Fault::Quotes) }
    }

    /// Whether the last record was a spreadsheet's empty row. A lone `""` is a record without a value.
    pub fn is_blank(&self, bytes: &[u8]) -> bool {
        self.cells.iter().all(|cell| cell.is_empty(bytes) && (self.width > 1 || cell.quoting == Quoting::None))
    }
}

/// The first place of either byte, which is usually near.
#[inline]
fn either(one: u8, other: u8, bytes: &[u8]) -> Option<usize> {
    // Choosing instructions would take longer than one block does.
    let near = dispatch!(Level::baseline(), simd => Block::whole(simd, bytes).map(|block| block.equal(one) | block.equal(other)));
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

    /// What the cell's `written` text stands for.
    #[inline]
    pub fn unescaped<'a>(self, mut written: &'a str, scratch: &'a mut String) -> &'a str {
        let escape = match self.quoting {
            Quoting::None | Quoting::Plain => return written,
            Quoting::Doubled => '"',
            Quoting::Backslashed => '\\',
        };
        scratch.clear();
        while let Some((before, after)) = written.split_once(escape) {
            scratch.push_str(before);
            let escaped = after.chars().next().filter(|next| *next == '"' || *next == escape);
            scratch.push(escaped.unwrap_or(escape));
            written = &after[usize::from(escaped.is_some())..];
        }
        scratch.push_str(written);
        scratch
    }
}
