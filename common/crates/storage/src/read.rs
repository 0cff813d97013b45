//! Reads ranges of a file, pinned to the version with which it was listed.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use thresher_base::digest::Digest;
use thresher_base::{Error, Location, Result};
use xxhash_rust::xxh3::Xxh3;

use crate::backend::{FileRef, ReadHandle};

#[derive(Clone)]
pub struct Reader {
    file: Arc<FileRef>,
    handle: Arc<dyn ReadHandle>,
}

impl Reader {
    pub fn open(file: &FileRef) -> Result<Self> {
        let handle = crate::of(&file.location).open(file)?;
        handle.check_unchanged()?;
        Ok(Self { file: Arc::new(file.clone()), handle: handle.into() })
    }

    /// Reads a file that lies inside another. `file` only names it and gives its size.
    pub fn of_part(file: FileRef, handle: impl ReadHandle + 'static) -> Self {
        Self { file: Arc::new(file), handle: Arc::new(handle) }
    }

    pub fn size(&self) -> u64 {
        self.file.size
    }

    pub fn location(&self) -> &Location {
        &self.file.location
    }

    /// Whether many small reads at scattered offsets are cheap.
    pub fn seeks_cheaply(&self) -> bool {
        self.handle.seeks_cheaply()
    }

    pub fn check_unchanged(&self) -> Result<()> {
        self.handle.check_unchanged()
    }

    /// Says which ranges are about to be read, each from front to back, so that they can be fetched at once.
    pub fn prefetch(&self, ranges: impl IntoIterator<Item = Range<u64>>) {
        self.handle.prefetch(&mut ranges.into_iter());
    }

    /// The bytes of `range`, as far as the file reaches.
    pub fn range(&self, range: Range<u64>) -> Result<Bytes> {
        self.handle.read_range(range.start..range.end.min(self.size()).max(range.start))
    }

    /// The bytes from `offset` to the end.
    pub fn stream(&self, offset: u64) -> impl Read + Send + use<> {
        Stream { reader: self.clone(), offset }
    }
}

struct Stream {
    reader: Reader,
    offset: u64,
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = match self.reader.size().saturating_sub(self.offset).min(buffer.len() as u64) as usize {
            0 => 0,
            length => self.reader.handle.read_at(self.offset, &mut buffer[..length])?,
        };
        self.offset += length as u64;
        Ok(length)
    }
}

/// Reads the whole file.
pub fn digest_of(file: &FileRef) -> Result<Digest> {
    let reader = Reader::open(file)?;
    let (mut stream, mut hasher) = (reader.stream(0), Xxh3::new());
    let mut buffer = vec![0; 256 << 10];
    loop {
        match stream.read(&mut buffer).map_err(|error| Error::io("read", &file.location, error))? {
            0 => return reader.check_unchanged().map(|()| hasher.digest128().into()),
            length => hasher.update(&buffer[..length]),
        }
    }
}
