//! Writes new files.

use std::io::{self, Write};

use thresher_base::digest::Digest;
use thresher_base::{Error, Location, Result};
use xxhash_rust::xxh3::Xxh3;

use crate::backend::{FileRef, WriteHandle, unique_name};
use crate::flush::Flusher;
use crate::{Reader, fault};

/// A file that did not exist before.
///
/// On a disk its folder must exist. A task that outlives its run therefore fails, rather than bring
/// the run's staging folder back.
pub struct Writer {
    handle: Box<dyn WriteHandle>,
    size: u64,
    hasher: Option<Box<Xxh3>>,
}

pub struct Finished {
    pub size: u64,
    /// The digest of all its bytes, if the writer was made [`Writer::with_digest`].
    pub digest: Option<Digest>,
}

impl Writer {
    pub fn create(location: Location) -> Result<Self> {
        Ok(Self { handle: crate::of(&location).create(&location)?, size: 0, hasher: None })
    }

    pub fn with_digest(self) -> Self {
        Self { hasher: Some(Box::default()), ..self }
    }

    /// See [`WriteHandle::expect_reads`].
    pub fn expect_reads(&mut self) {
        self.handle.expect_reads();
    }

    /// The bytes written so far.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Ends a file that is to be published. It is durable once `flusher` has been waited for.
    pub fn finish(self, flusher: &mut Flusher) -> Result<Finished> {
        self.handle.finish(flusher)?;
        Ok(Finished { size: self.size, digest: self.hasher.map(|hasher| hasher.digest128().into()) })
    }
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.handle.write(bytes)?;
        self.size += written as u64;
        if let Some(hasher) = &mut self.hasher {
            hasher.update(&bytes[..written]);
        }
        Ok(written)
    }

    /// Nothing reads a file before it is finished.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Copies a file, from any storage to any other, and makes the copy durable. Fails if the file changes meanwhile.
pub fn copy_content(from: &FileRef, to: &Location) -> Result<()> {
    fault::before_change("write", to)?;
    let (reader, mut writer) = (Reader::open(from)?, Writer::create(to.clone())?);
    let mut stream = io::BufReader::with_capacity(1 << 20, reader.stream(0));
    io::copy(&mut stream, &mut writer).map_err(|error| Error::io("write", to, error))?;
    reader.check_unchanged()?;
    let mut flusher = Flusher::default();
    writer.finish(&mut flusher)?;
    flusher.wait()
}

/// Writes a file that only this run reads, and so need not survive a crash.
pub fn stage(folder: &Location, extension: &str, bytes: &[u8]) -> Result<FileRef> {
    let location = folder.join(&format!("{}.{extension}", unique_name()));
    crate::of(&location).write_temporary(&location, bytes)?;
    Ok(FileRef { location, size: bytes.len() as u64, version: None })
}
