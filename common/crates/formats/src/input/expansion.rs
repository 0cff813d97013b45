//! Limits how far packed input may expand, so that a small file cannot hold a run for hours or fill its memory.

use std::io::{self, Read};

use thresher_base::{Error, Location, Result};
use thresher_storage::Reader;

use super::parquet::varint;

/// Anything may expand to this size, and nothing larger is held in memory. Fuzzers get a limit that they can reach.
pub const MAX_UNPACKED_BYTES: u64 = if cfg!(fuzzing) { 1 << 20 } else { 256 << 20 };
/// Past that size, this is the most that a stored byte may become.
const MAX_RATIO: u64 = 500;

pub fn limit_for(stored_bytes: u64) -> u64 {
    stored_bytes.saturating_mul(MAX_RATIO).max(MAX_UNPACKED_BYTES)
}

pub fn expands_too_far(file: &Location) -> Error {
    let cause = format!("it expands past the limit of {} MiB and {MAX_RATIO} times its size", MAX_UNPACKED_BYTES >> 20);
    Error::input(file, cause, "if you trust it, unpack it or save it as CSV; or move it out of the source")
}

pub fn too_large_to_hold(file: &Location, what: &str, limit: u64) -> Error {
    let cause = format!("{what} over the limit of {} MiB", limit >> 20);
    Error::input(file, cause, "if you trust it, unpack it or save it as CSV; or move it out of the source")
}

/// Fails at once if the index at the end of an xz file lists too much. If it lists less than there is, [`Limited`] fails.
pub fn refuse_large_xz(file: &Reader) -> Result<()> {
    const MAX_INDEX_BYTES: u64 = 64 << 10;
    let tail = file.range(file.size().saturating_sub(MAX_INDEX_BYTES)..file.size())?;
    let listed = || {
        let (rest, footer) = tail.split_last_chunk::<12>().filter(|(_, footer)| footer.ends_with(b"YZ"))?;
        let length = (u32::from_le_bytes(*footer[4..].first_chunk()?) as usize + 1) * 4;
        let mut index = rest[rest.len().checked_sub(length)?..].strip_prefix(b"\0")?;
        // Each block has its stored size, and then its own.
        (0..varint(&mut index)?)
            .try_fold(0_u64, |sum, _| varint(&mut index).and(varint(&mut index)).map(|own| sum.saturating_add(own)))
    };
    if listed() > Some(limit_for(file.size())) { Err(expands_too_far(file.location())) } else { Ok(()) }
}

/// Fails once a stream has given more than [`limit_for`] allows.
pub struct Limited<R> {
    stream: R,
    bytes_left: u64,
    file: Location,
}

impl<R> Limited<R> {
    pub fn new(stream: R, stored_bytes: u64, file: &Location) -> Self {
        Self { stream, bytes_left: limit_for(stored_bytes), file: file.clone() }
    }
}

impl<R: Read> Read for Limited<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.stream.read(buffer)?;
        self.bytes_left = self.bytes_left.checked_sub(length as u64).ok_or_else(|| expands_too_far(&self.file))?;
        Ok(length)
    }
}

/// A stream of what `fill` appends to a buffer, call after call, until it returns `false`.
pub struct Generated<F> {
    fill: F,
    buffer: Vec<u8>,
    served: usize,
}

impl<F: FnMut(&mut Vec<u8>) -> Result<bool>> Generated<F> {
    pub fn new(fill: F) -> Self {
        Self { fill, buffer: Vec::new(), served: 0 }
    }
}

impl<F: FnMut(&mut Vec<u8>) -> Result<bool>> Read for Generated<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.served == self.buffer.len() {
            self.buffer.clear();
            self.served = 0;
            while self.buffer.len() < buffer.len() && (self.fill)(&mut self.buffer)? {}
        }
        let length = (&self.buffer[self.served..]).read(buffer)?;
        self.served += length;
        Ok(length)
    }
}
