//! Open files on a disk.

use std::fs::{File, Metadata};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::thread::JoinHandle;

use bytes::Bytes;
use rustix::buffer::spare_capacity;
use rustix::io::{pread, retry_on_intr};
use thresher_base::{Error, Location, Result};

use crate::backend::{FileRef, ReadHandle, WriteHandle};
use crate::flush::Flusher;

/// A file's [`FileRef::version`].
pub(super) fn version(metadata: &Metadata) -> String {
    format!("{}.{:09}", metadata.mtime(), metadata.mtime_nsec())
}

pub(super) struct DiskReader {
    listed: FileRef,
    file: File,
}

impl DiskReader {
    pub fn open(listed: &FileRef) -> Result<Self> {
        let file = File::open(listed.location.path()).map_err(|error| match error.kind() {
            ErrorKind::NotFound if listed.version.is_some() => Error::changed(&listed.location),
            _ => Error::io("read", &listed.location, error),
        })?;
        Ok(Self { listed: listed.clone(), file })
    }

    fn read_error(&self, error: io::Error) -> Error {
        match error.kind() {
            ErrorKind::UnexpectedEof => Error::changed(&self.listed.location),
            _ => Error::io("read", &self.listed.location, error),
        }
    }
}

impl ReadHandle for DiskReader {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.file.read_exact_at(buffer, offset).map_err(|error| self.read_error(error))?;
        Ok(buffer.len())
    }

    fn read_range(&self, range: Range<u64>) -> Result<Bytes> {
        read_exactly(&self.file, range).map(Bytes::from).map_err(|error| self.read_error(error))
    }

    fn check_unchanged(&self) -> Result<()> {
        let FileRef { location, size, version: listed } = &self.listed;
        let now = self.file.metadata().map_err(|error| Error::io("read", location, error))?;
        if now.len() != *size || listed.as_ref().is_some_and(|listed| *listed != version(&now)) {
            return Err(Error::changed(location));
        }
        Ok(())
    }

    /// The kernel reads ahead by itself.
    fn prefetch(&self, _: &mut dyn Iterator<Item = Range<u64>>) {}

    fn seeks_cheaply(&self) -> bool {
        true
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

pub(super) struct DiskWriter {
    location: Location,
    file: BufWriter<File>,
    /// A flush of what was written early on, so that little is left to wait for at the end.
    early_flush: Option<JoinHandle<io::Result<()>>>,
    unflushed: usize,
}

impl DiskWriter {
    const FLUSH_BYTES: usize = 8 << 20;

    pub fn create(location: &Location) -> Result<Self> {
        let file = File::create_new(location.path()).map_err(|error| Error::io("write", location, error))?;
        let file = BufWriter::with_capacity(256 << 10, file);
        Ok(Self { location: location.clone(), file, early_flush: None, unflushed: 0 })
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes)?;
        self.unflushed += written;
        if self.unflushed >= Self::FLUSH_BYTES && self.early_flush.as_ref().is_none_or(JoinHandle::is_finished) {
            self.await_early_flush()?;
            let file = self.file.get_ref().try_clone()?;
            self.early_flush = Some(std::thread::Builder::new().spawn(move || file.sync_data())?);
            self.unflushed = 0;
        }
        Ok(written)
    }

    fn await_early_flush(&mut self) -> io::Result<()> {
        self.early_flush
            .take()
            .map_or(Ok(()), |thread| thread.join().unwrap_or_else(|_| Err(io::ErrorKind::Other.into())))
    }

    /// Makes all that is in the file durable. The early flush may have taken the file's only report of a failure.
    fn sync(&mut self) -> io::Result<()> {
        self.await_early_flush()?;
        self.file.get_ref().sync_all()
    }
}

impl WriteHandle for DiskWriter {
    fn write(&mut self, bytes: &[u8]) -> Result<usize> {
        self.append(bytes).map_err(|error| Error::io("write", &self.location, error))
    }

    fn finish(mut self: Box<Self>, flusher: &mut Flusher) -> Result<()> {
        self.file.flush().map_err(|error| Error::io("write", &self.location, error))?;
        flusher.flush_in_background(Box::new(move || {
            self.sync().map_err(|error| Error::io("flush", &self.location, error))
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_cannot_be_flushed_fails_its_flusher() {
        // A pipe cannot be flushed.
        let (_reader, pipe) = io::pipe().unwrap();
        let file = BufWriter::new(File::from(std::os::fd::OwnedFd::from(pipe)));
        let writer = DiskWriter { location: Location::root(), file, early_flush: None, unflushed: 0 };
        let mut flusher = Flusher::default();
        Box::new(writer).finish(&mut flusher).unwrap();
        assert!(flusher.wait().unwrap_err().to_string().contains("cannot flush"));
    }
}
