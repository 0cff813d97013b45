//! Writes new files, and makes them durable while the work goes on.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use thresher_base::digest::Digest;
use thresher_base::{Error, Location, Result};
use xxhash_rust::xxh3::Xxh3;

use super::remote::{self, Pending, Upload};
use super::{FileRef, unique_name};

/// A file that did not exist before.
///
/// On a disk its folder must exist. A task that outlives its run therefore fails, rather than bring
/// the run's staging folder back.
pub struct Writer {
    location: Location,
    target: Target,
    size: u64,
    hasher: Option<Box<Xxh3>>,
}

pub struct Finished {
    pub size: u64,
    /// Of all its bytes, if the writer was made [`Writer::with_digest`].
    pub digest: Option<Digest>,
}

enum Target {
    Disk(DiskFile),
    Remote(Upload),
}

struct DiskFile {
    file: BufWriter<File>,
    /// A flush of what was written early on, so that little is left to wait for at the end.
    early_flush: Option<JoinHandle<io::Result<()>>>,
    unflushed: usize,
}

impl DiskFile {
    const FLUSH_BYTES: usize = 8 << 20;

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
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
    fn sync(mut self) -> io::Result<()> {
        self.await_early_flush()?;
        self.file.get_ref().sync_all()
    }
}

impl Writer {
    pub fn create(location: Location) -> Result<Self> {
        let target = if location.is_remote() {
            Target::Remote(Upload::create(&location)?)
        } else {
            let file = File::create_new(location.path()).map_err(|error| Error::io("write", &location, error))?;
            Target::Disk(DiskFile { file: BufWriter::with_capacity(256 << 10, file), early_flush: None, unflushed: 0 })
        };
        Ok(Self { location, target, size: 0, hasher: None })
    }

    pub fn with_digest(self) -> Self {
        Self { hasher: Some(Box::default()), ..self }
    }

    /// What is written so far.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Ends a file that is to be published.
    pub fn finish(self, flusher: &mut Flusher) -> Result<Finished> {
        match self.target {
            Target::Disk(mut disk) => {
                disk.file.flush().map_err(|error| Error::io("write", &self.location, error))?;
                flusher.flush(self.location, disk)?;
            }
            Target::Remote(upload) => flusher.follow(upload.finish()?)?,
        }
        Ok(Finished { size: self.size, digest: self.hasher.map(|hasher| hasher.digest128().into()) })
    }
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = match &mut self.target {
            Target::Disk(file) => file.write(bytes).map_err(|error| Error::io("write", &self.location, error))?,
            Target::Remote(upload) => upload.write(bytes)?,
        };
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

/// Writes a file that only this run reads, and so need not survive a crash.
pub fn stage(folder: &Location, extension: &str, bytes: &[u8]) -> Result<FileRef> {
    let location = folder.join(&format!("{}.{extension}", unique_name()));
    if location.is_remote() {
        remote::put(&location, bytes)?;
    } else {
        File::create_new(location.path())
            .and_then(|mut file| file.write_all(bytes))
            .map_err(|error| Error::io("write", &location, error))?;
    }
    Ok(FileRef { location, size: bytes.len() as u64, version: None })
}

/// Flushes finished files to disk on a thread of its own, or waits for their uploads.
#[derive(Default)]
pub struct Flusher {
    running: Option<(SyncSender<Unflushed>, JoinHandle<Result<()>>)>,
    uploads: VecDeque<Pending<()>>,
}

type Unflushed = (Location, DiskFile);

impl Flusher {
    /// Bounds the descriptors or buffers that wait.
    const QUEUE: usize = 8;

    fn flush(&mut self, location: Location, file: DiskFile) -> Result<()> {
        let (queue, _) = self.running.get_or_insert_with(|| {
            let (queue, files) = sync_channel::<Unflushed>(Self::QUEUE);
            let flush = |(location, file): Unflushed| file.sync().map_err(|error| Error::io("flush", location, error));
            (queue, std::thread::spawn(move || files.into_iter().try_for_each(flush)))
        });
        // The thread hangs up only when a flush has failed.
        queue.send((location, file)).or_else(|_| self.wait())
    }

    fn follow(&mut self, upload: Pending<()>) -> Result<()> {
        self.uploads.push_back(upload);
        self.uploads.drain(..self.uploads.len().saturating_sub(Self::QUEUE)).try_for_each(Pending::wait)
    }

    /// Returns once every file is durable.
    pub fn wait(&mut self) -> Result<()> {
        self.uploads.drain(..).try_for_each(Pending::wait)?;
        let Some((queue, thread)) = self.running.take() else { return Ok(()) };
        drop(queue);
        join(thread)
    }

    /// Returns once every file can be read. It is durable once `later` has been waited for.
    pub fn leave_to(&mut self, later: &PendingFlushes) -> Result<()> {
        self.uploads.drain(..).try_for_each(Pending::wait)?;
        let mut later = later.0.lock();
        later.threads.extend(self.running.take().map(|(_, thread)| thread));
        later.leave(PendingFlushes::MOST)
    }
}

/// The flushes that a run's tasks did not wait for, so that its next stage could begin.
#[derive(Default)]
pub struct PendingFlushes(Mutex<Flushing>);

#[derive(Default)]
struct Flushing {
    threads: VecDeque<JoinHandle<Result<()>>>,
    /// Kept, since the task that learns of it may belong to a plan that is then tried again.
    failure: Option<Error>,
}

impl PendingFlushes {
    /// Bounds the threads, and the descriptors that they hold.
    const MOST: usize = 4;

    /// Returns once every file is durable.
    pub fn wait(&self) -> Result<()> {
        self.0.lock().leave(0)
    }
}

impl Flushing {
    /// Waits for all but the newest threads.
    fn leave(&mut self, newest: usize) -> Result<()> {
        for thread in self.threads.drain(..self.threads.len().saturating_sub(newest)) {
            self.failure = self.failure.take().or(join(thread).err());
        }
        self.failure.clone().map_or(Ok(()), Err)
    }
}

fn join(thread: JoinHandle<Result<()>>) -> Result<()> {
    thread.join().map_err(|_| Error::internal("the flushing thread stopped"))?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flush_that_fails_after_its_task_fails_every_later_wait() {
        let (folder, later) = (tempfile::tempdir().unwrap(), PendingFlushes::default());
        let writer = |name: usize| Writer::create(Location::from_path(&folder.path().join(name.to_string()))?);
        let task = |writer: Writer| {
            let mut flusher = Flusher::default();
            writer.finish(&mut flusher).and_then(|_| flusher.leave_to(&later))
        };
        task(writer(0).unwrap()).and_then(|()| later.wait()).unwrap();

        // A pipe cannot be flushed.
        let (_reader, pipe) = io::pipe().unwrap();
        let file = BufWriter::new(File::from(std::os::fd::OwnedFd::from(pipe)));
        let target = Target::Disk(DiskFile { file, early_flush: None, unflushed: 0 });
        task(Writer { target, ..writer(1).unwrap() }).unwrap();
        let failed: Vec<bool> = (2..7).map(|name| task(writer(name).unwrap()).is_err()).collect();
        assert_eq!(failed, [false, false, false, true, true]);
        assert!(later.wait().unwrap_err().to_string().contains("flush"));
    }
}
