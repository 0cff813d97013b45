//! Reads ranges of a file, pinned to the state in which it was listed.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;

use super::{FileRef, Location, stamp};
use crate::{Error, Result};

#[derive(Debug, Clone)]
pub struct Reader {
    file: Arc<FileRef>,
    handle: Arc<File>,
}

impl Reader {
    pub fn open(file: &FileRef) -> Result<Self> {
        let handle = File::open(file.location.path()).map_err(|error| match error.kind() {
            ErrorKind::NotFound if file.stamp.is_some() => Error::changed(&file.location),
            _ => Error::io("read", &file.location, error),
        })?;
        let reader = Self { file: Arc::new(file.clone()), handle: Arc::new(handle) };
        reader.check_unchanged()?;
        Ok(reader)
    }

    pub fn size(&self) -> u64 {
        self.file.size
    }

    pub fn location(&self) -> &Location {
        &self.file.location
    }

    pub fn check_unchanged(&self) -> Result<()> {
        let now = self.handle.metadata().map_err(|error| Error::io("read", self.location(), error))?;
        if now.len() != self.file.size || self.file.stamp.as_ref().is_some_and(|listed| *listed != stamp(&now)) {
            return Err(Error::changed(self.location()));
        }
        Ok(())
    }

    /// The bytes of `range`, as far as the file reaches.
    pub fn range(&self, range: Range<u64>) -> Result<Bytes> {
        let mut bytes = vec![0; range.end.min(self.size()).saturating_sub(range.start) as usize];
        self.fill(range.start, &mut bytes)?;
        Ok(bytes.into())
    }

    /// The bytes from `offset` to the end.
    pub fn stream(&self, offset: u64) -> impl Read + Send + use<> {
        Stream { reader: self.clone(), offset }
    }

    fn fill(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.handle.read_exact_at(buffer, offset).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => Error::changed(self.location()),
            _ => Error::io("read", self.location(), error),
        })
    }
}

struct Stream {
    reader: Reader,
    offset: u64,
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.reader.size().saturating_sub(self.offset).min(buffer.len() as u64) as usize;
        self.reader.fill(self.offset, &mut buffer[..length])?;
        self.offset += length as u64;
        Ok(length)
    }
}

pub fn read_all(location: &Location) -> Result<Bytes> {
    std::fs::read(location.path()).map(Bytes::from).map_err(|error| Error::io("read", location, error))
}
