//! A sliding window over a text, whose buffer grows only as far as one record needs.

use std::io::{self, ErrorKind, Read};

use memchr::{memchr, memchr_iter};
use thresher_base::error::find_wrapped_error;
use thresher_base::{Error, Result};
use thresher_storage::Reader;

use super::Compression;
use crate::input::MAX_RECORD_BYTES;

/// How many of the bytes before its position a window keeps.
pub const LOOK_BEHIND: usize = 256;
/// Reads start small, for small files and for probes, and grow to what the processor's cache holds.
const FIRST_READ: usize = 4 << 10;
const LARGEST_READ: usize = 256 << 10;
/// How much is kept of a record that exceeds a limit.
const EXCERPT_BYTES: usize = 1024;

pub struct Window {
    stream: Box<dyn Read + Send>,
    file: Reader,
    compression: Option<Compression>,
    newline: u8,
    buffer: Vec<u8>,
    /// The text's offset of the buffer's first byte.
    base: u64,
    position: usize,
    filled: usize,
    exhausted: bool,
    next_read: usize,
    /// The count of newlines from the window's start up to `counted`, which lags behind `position`.
    lines: u64,
    counted: usize,
}

/// A limit that a record exceeds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Limit {
    Size,
    Depth,
}

/// The bytes of a malformed record, and what is known about it.
pub struct MalformedRecord {
    pub bytes: Vec<u8>,
    /// The limit that it exceeds, if that is why it is malformed.
    pub limit: Option<Limit>,
    /// Whether it contains objects that may be records of their own.
    pub may_hold_records: bool,
}

impl Window {
    pub fn new(
        stream: Box<dyn Read + Send>,
        file: Reader,
        compression: Option<Compression>,
        base: u64,
        newline: u8,
    ) -> Self {
        Self {
            stream,
            file,
            compression,
            newline,
            buffer: Vec::new(),
            base,
            position: 0,
            filled: 0,
            exhausted: false,
            next_read: FIRST_READ,
            lines: 0,
            counted: 0,
        }
    }

    /// Advances to `offset`, and sets the line number there to `line`.
    pub fn start_at(&mut self, offset: u64, line: u64) -> Result<()> {
        while self.offset() < offset && !self.is_at_end()? {
            self.advance((offset - self.offset()).min(self.rest().len() as u64) as usize);
        }
        (self.lines, self.counted) = (line, self.position);
        Ok(())
    }

    pub fn newline(&self) -> u8 {
        self.newline
    }

    pub fn offset(&self) -> u64 {
        self.base + self.position as u64
    }

    /// What has been read from the position on.
    #[inline]
    pub fn rest(&self) -> &[u8] {
        &self.buffer[self.position..self.filled]
    }

    /// Up to [`LOOK_BEHIND`] bytes before the position.
    pub fn behind(&self) -> &[u8] {
        &self.buffer[self.position.saturating_sub(LOOK_BEHIND)..self.position]
    }

    /// Whether `rest` reaches to the end of the text.
    pub fn is_exhausted(&self) -> bool {
        self.exhausted
    }

    #[inline]
    pub fn is_at_end(&mut self) -> Result<bool> {
        Ok(self.peek(1)?.is_empty())
    }

    #[inline]
    pub fn advance(&mut self, length: usize) {
        self.position += length;
    }

    /// Like `advance`, over text that is known to contain this many newlines.
    #[inline]
    pub fn advance_lines(&mut self, length: usize, newlines: usize) {
        if self.counted != self.position {
            self.line();
        }
        self.position += length;
        (self.lines, self.counted) = (self.lines + newlines as u64, self.position);
    }

    /// The line of the position, from 0.
    pub fn line(&mut self) -> u64 {
        self.lines += memchr_iter(self.newline, &self.buffer[self.counted..self.position]).count() as u64;
        self.counted = self.position;
        self.lines
    }

    /// The next `length` bytes, or all that the text has left.
    #[inline]
    pub fn peek(&mut self, length: usize) -> Result<&[u8]> {
        if self.filled - self.position < length && !self.exhausted {
            self.read(length)?;
        }
        Ok(&self.buffer[self.position..self.filled.min(self.position + length)])
    }

    /// Doubles `rest`, up to `max_bytes` bytes, so that parsing a long record again stays linear.
    pub fn grow(&mut self, max_bytes: usize) -> Result<()> {
        self.peek((self.rest().len() * 2).clamp(1, max_bytes)).map(drop)
    }

    fn read(&mut self, length: usize) -> Result<()> {
        self.line();
        let dropped = self.position.saturating_sub(LOOK_BEHIND);
        self.buffer.copy_within(dropped..self.filled, 0);
        self.base += dropped as u64;
        self.position -= dropped;
        self.filled -= dropped;
        self.counted = self.position;

        let capacity = self.position + length + self.next_read;
        self.next_read = (self.next_read * 4).min(LARGEST_READ);
        if self.buffer.len() < capacity {
            self.buffer.reserve_exact(capacity - self.buffer.len());
            self.buffer.resize(capacity, 0);
        }
        while self.filled < capacity && !self.exhausted {
            match self.stream.read(&mut self.buffer[self.filled..capacity]) {
                Ok(0) => self.exhausted = true,
                Ok(read) => self.filled += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(classify_read_error(&self.file, self.compression, error)),
            }
        }
        Ok(())
    }

    /// The line's length without and with its newline, or `None` if it is over the limit.
    #[inline]
    pub fn measure_line(&mut self) -> Result<Option<(usize, usize)>> {
        let mut searched = 0;
        let (length, stride) = loop {
            match memchr(self.newline, &self.rest()[searched..]) {
                Some(at) => break (searched + at, searched + at + 1),
                None => searched = self.rest().len(),
            }
            if self.exhausted || searched > MAX_RECORD_BYTES {
                break (searched, searched);
            }
            self.grow(MAX_RECORD_BYTES + 1)?;
        };
        Ok((length <= MAX_RECORD_BYTES).then_some((length, stride)))
    }

    /// Moves to the start of the next line, unless the position is the start of one.
    pub fn seek_line_start(&mut self) -> Result<()> {
        if self.behind().last() != Some(&self.newline) {
            self.consume_malformed_line(Some(Limit::Size))?;
        }
        Ok(())
    }

    /// Consumes the line as a malformed record, however long it is.
    pub fn consume_malformed_line(&mut self, limit: Option<Limit>) -> Result<MalformedRecord> {
        let mut record = MalformedRecord::new(limit);
        while !self.is_at_end()? {
            let end = memchr(self.newline, self.rest());
            record.consume(self, end.unwrap_or(self.rest().len()));
            if end.is_some() {
                self.advance(1);
                break;
            }
        }
        Ok(record)
    }
}

impl MalformedRecord {
    pub fn new(limit: Option<Limit>) -> Self {
        Self { bytes: Vec::new(), limit, may_hold_records: false }
    }

    /// Moves `length` bytes from the window into the record.
    pub fn consume(&mut self, window: &mut Window, length: usize) {
        if self.limit.is_none() && self.bytes.len() + length > MAX_RECORD_BYTES {
            self.limit = Some(Limit::Size);
            self.bytes.truncate(EXCERPT_BYTES);
        }
        let kept = if self.limit.is_some() { length.min(EXCERPT_BYTES - self.bytes.len()) } else { length };
        self.bytes.extend_from_slice(&window.rest()[..kept]);
        window.advance(length);
    }
}

/// Finds the cause of a failed read. Storage wraps an error of ours, so any other error comes from the decompressor,
/// and only that is blamed on the file.
pub fn classify_read_error(file: &Reader, compression: Option<Compression>, error: io::Error) -> Error {
    match (find_wrapped_error(&error).or(file.check_unchanged().err()), compression) {
        (Some(ours), _) => ours,
        (None, None) => Error::io("read", file.location(), error),
        (None, Some(compression)) => {
            let state = if error.kind() == ErrorKind::UnexpectedEof { "cut short" } else { "corrupt" };
            let cause = format!("its {} data is {state}", compression.name());
            Error::input(file.location(), cause, "copy or compress it again, or move it out of the source")
        }
    }
}
