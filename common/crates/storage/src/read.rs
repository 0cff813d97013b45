//! Reads ranges of a file, pinned to the state in which it was listed.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::io::{pread, retry_on_intr};
use thresher_base::digest::Digest;
use thresher_base::{Error, Location, Result};
use xxhash_rust::xxh3::Xxh3;

use super::remote::{self, Download};
use super::{FileRef, version};

#[derive(Clone)]
pub struct Reader {
    file: Arc<FileRef>,
    handle: Arc<Handle>,
}

enum Handle {
    Disk(File),
    Remote(Mutex<Download>),
}

impl Reader {
    pub fn open(file: &FileRef) -> Result<Self> {
        let handle = match file.location.is_remote() {
            true => Handle::Remote(Mutex::new(Download::open(file)?)),
            false => Handle::Disk(File::open(file.location.path()).map_err(|error| match error.kind() {
                ErrorKind::NotFound if file.version.is_some() => Error::changed(&file.location),
                _ => Error::io("read", &file.location, error),
            })?),
        };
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

    pub fn is_on_disk(&self) -> bool {
        matches!(*self.handle, Handle::Disk(_))
    }

    /// An object store checks this with each request.
    pub fn check_unchanged(&self) -> Result<()> {
        let Handle::Disk(handle) = &*self.handle else { return Ok(()) };
        let now = handle.metadata().map_err(|error| Error::io("read", self.location(), error))?;
        if now.len() != self.file.size || self.file.version.as_ref().is_some_and(|listed| *listed != version(&now)) {
            return Err(Error::changed(self.location()));
        }
        Ok(())
    }

    /// Says which ranges are about to be read, each from front to back, so that they can be fetched at once.
    pub fn prefetch(&self, ranges: impl IntoIterator<Item = Range<u64>>) {
        if let Handle::Remote(download) = &*self.handle {
            download.lock().prefetch(ranges.into_iter().collect());
        }
    }

    /// The bytes of `range`, as far as the file reaches.
    pub fn range(&self, range: Range<u64>) -> Result<Bytes> {
        let range = range.start..range.end.min(self.size()).max(range.start);
        if let Handle::Disk(handle) = &*self.handle {
            return read_exactly(handle, range).map(Bytes::from).map_err(|error| self.failure(error));
        }
        let (mut bytes, mut filled) = (vec![0; (range.end - range.start) as usize], 0);
        while filled < bytes.len() {
            filled += self.read_at(range.start + filled as u64, &mut bytes[filled..])?;
        }
        Ok(bytes.into())
    }

    /// The bytes from `offset` to the end.
    pub fn stream(&self, offset: u64) -> impl Read + Send + use<> {
        Stream { reader: self.clone(), offset }
    }

    fn failure(&self, error: io::Error) -> Error {
        match error.kind() {
            ErrorKind::UnexpectedEof => Error::changed(self.location()),
            _ => Error::io("read", self.location(), error),
        }
    }

    /// Fills some of a buffer that is not empty and does not reach past the file's end.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        match &*self.handle {
            Handle::Disk(handle) => {
                handle.read_exact_at(buffer, offset).map(|()| buffer.len()).map_err(|error| self.failure(error))
            }
            Handle::Remote(download) => {
                let bytes = download.lock().read(offset)?;
                let length = bytes.len().min(buffer.len());
                buffer[..length].copy_from_slice(&bytes[..length]);
                Ok(length)
            }
        }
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
            length => self.reader.read_at(self.offset, &mut buffer[..length])?,
        };
        self.offset += length as u64;
        Ok(length)
    }
}

/// Reads into a buffer that it need not clear first.
pub fn read_exactly(file: &File, range: Range<u64>) -> io::Result<Vec<u8>> {
    let length = (range.end - range.start) as usize;
    let mut bytes = Vec::with_capacity(length);
    while bytes.len() < length {
        let offset = range.start + bytes.len() as u64;
        if retry_on_intr(|| pread(file, spare_capacity(&mut bytes), offset))? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
    }
    bytes.truncate(length);
    Ok(bytes)
}

pub fn read_all(location: &Location) -> Result<Bytes> {
    let bytes = match location.is_remote() {
        true => remote::get(location)?.map(|(bytes, _)| bytes).ok_or(ErrorKind::NotFound.into()),
        false => std::fs::read(location.path()).map(Bytes::from),
    };
    bytes.map_err(|error| Error::io("read", location, error))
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
