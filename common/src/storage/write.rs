//! Writes new files, and flushes them to disk while the work goes on.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::JoinHandle;

use super::{FileRef, Location, unique_name};
use crate::{Error, Result};

/// A file that did not exist before.
///
/// Its folder must exist. A task that outlives its run therefore fails, rather than bring the
/// run's staging folder back.
pub struct Writer {
    location: Location,
    file: BufWriter<File>,
    size: u64,
    /// A flush of what was written early on, so that little is left to wait for at the end.
    early_flush: Option<JoinHandle<io::Result<()>>>,
    flushed: u64,
}

impl Writer {
    pub fn create(location: Location) -> Result<Self> {
        let file = File::create_new(location.path()).map_err(|error| Error::io("write", &location, error))?;
        Ok(Self { location, file: BufWriter::with_capacity(256 << 10, file), size: 0, early_flush: None, flushed: 0 })
    }

    pub fn location(&self) -> &Location {
        &self.location
    }

    fn await_early_flush(&mut self) -> io::Result<()> {
        self.early_flush
            .take()
            .map_or(Ok(()), |thread| thread.join().unwrap_or_else(|_| Err(io::ErrorKind::Other.into())))
    }

    fn flush_early(&mut self) -> io::Result<()> {
        const EVERY: u64 = 8 << 20;
        if self.size >= self.flushed + EVERY && self.early_flush.as_ref().is_none_or(JoinHandle::is_finished) {
            self.await_early_flush()?;
            let file = self.file.get_ref().try_clone()?;
            self.early_flush = Some(std::thread::Builder::new().spawn(move || file.sync_data())?);
            self.flushed = self.size;
        }
        Ok(())
    }

    /// Ends a file that is to be published, and gives its size.
    pub fn finish(mut self, flusher: &mut Flusher) -> Result<u64> {
        self.await_early_flush().map_err(|error| Error::io("flush", &self.location, error))?;
        let file = self.file.into_inner().map_err(|error| Error::io("write", &self.location, error.into_error()))?;
        flusher.flush(self.location, file)?;
        Ok(self.size)
    }
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes).map_err(|error| Error::io("write", &self.location, error))?;
        self.size += written as u64;
        self.flush_early().map_err(|error| Error::io("flush", &self.location, error))?;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(self.file.flush().map_err(|error| Error::io("write", &self.location, error))?)
    }
}

/// Writes a file that only this run reads, and so need not survive a crash.
pub fn stage(folder: &Location, extension: &str, bytes: &[u8]) -> Result<FileRef> {
    let location = folder.join(&format!("{}.{extension}", unique_name()));
    File::create_new(location.path())
        .and_then(|mut file| file.write_all(bytes))
        .map_err(|error| Error::io("write", &location, error))?;
    Ok(FileRef { location, size: bytes.len() as u64, stamp: None })
}

/// Flushes finished files to disk on a thread of its own.
#[derive(Default)]
pub struct Flusher {
    running: Option<(SyncSender<Unflushed>, JoinHandle<Result<()>>)>,
}

type Unflushed = (Location, File);

impl Flusher {
    /// Bounds the descriptors that wait to be flushed.
    const QUEUE: usize = 8;

    fn flush(&mut self, location: Location, file: File) -> Result<()> {
        let (queue, _) = self.running.get_or_insert_with(|| {
            let (queue, files) = sync_channel::<Unflushed>(Self::QUEUE);
            let flush =
                |(location, file): Unflushed| file.sync_all().map_err(|error| Error::io("flush", location, error));
            (queue, std::thread::spawn(move || files.into_iter().try_for_each(flush)))
        });
        // The thread hangs up only when a flush has failed.
        queue.send((location, file)).or_else(|_| self.wait())
    }

    /// Returns once every file is on disk.
    pub fn wait(&mut self) -> Result<()> {
        let Some((queue, thread)) = self.running.take() else { return Ok(()) };
        drop(queue);
        thread.join().map_err(|_| Error::internal("the flushing thread stopped"))?
    }
}
