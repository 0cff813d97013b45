//! Makes finished files durable while the work goes on.

use std::collections::VecDeque;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use thresher_base::{Error, Result};

/// A call that returns once a file is durable.
type Flush = Box<dyn FnOnce() -> Result<()> + Send>;

/// Flushes finished files to disk on a thread of its own, or waits for their uploads.
#[derive(Default)]
pub struct Flusher {
    running: Option<(SyncSender<Flush>, JoinHandle<Result<()>>)>,
    uploads: VecDeque<Flush>,
}

impl Flusher {
    /// Bounds the descriptors or buffers that wait.
    const MAX_QUEUED: usize = 8;

    /// For a file that can be read already.
    pub(crate) fn flush_in_background(&mut self, flush: Flush) -> Result<()> {
        let (queue, _) = self.running.get_or_insert_with(|| {
            let (queue, flushes) = sync_channel::<Flush>(Self::MAX_QUEUED);
            (queue, std::thread::spawn(move || flushes.into_iter().try_for_each(|flush| flush())))
        });
        // The thread hangs up only when a flush has failed.
        queue.send(flush).or_else(|_| self.wait())
    }

    /// For a file that cannot be read until `upload` has returned.
    pub(crate) fn add_upload(&mut self, upload: Flush) -> Result<()> {
        self.uploads.push_back(upload);
        self.wait_for_uploads(Self::MAX_QUEUED)
    }

    /// Waits until at most `left` are under way.
    fn wait_for_uploads(&mut self, left: usize) -> Result<()> {
        self.uploads.drain(..self.uploads.len().saturating_sub(left)).try_for_each(|upload| upload())
    }

    /// Returns once every file is durable.
    pub fn wait(&mut self) -> Result<()> {
        self.wait_for_uploads(0)?;
        let Some((queue, thread)) = self.running.take() else { return Ok(()) };
        drop(queue);
        join(thread)
    }

    /// Returns once every file can be read. It is durable once `later` has been waited for.
    pub fn leave_to(&mut self, later: &PendingFlushes) -> Result<()> {
        self.wait_for_uploads(0)?;
        let mut later = later.0.lock();
        later.threads.extend(self.running.take().map(|(_, thread)| thread));
        later.wait_for_all_but(PendingFlushes::MAX_THREADS)
    }
}

/// The flushes that a run's tasks did not wait for, so that its next stage could begin.
#[derive(Default)]
pub struct PendingFlushes(Mutex<FlushThreads>);

#[derive(Default)]
struct FlushThreads {
    threads: VecDeque<JoinHandle<Result<()>>>,
    /// Kept, since the task that learns of it may belong to a plan that is then tried again.
    failure: Option<Error>,
}

impl PendingFlushes {
    /// Bounds the threads, and the descriptors that they hold.
    const MAX_THREADS: usize = 4;

    pub fn is_empty(&self) -> bool {
        self.0.lock().threads.is_empty()
    }

    /// Returns once every file is durable.
    pub fn wait(&self) -> Result<()> {
        self.0.lock().wait_for_all_but(0)
    }
}

impl FlushThreads {
    fn wait_for_all_but(&mut self, newest: usize) -> Result<()> {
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
        let later = PendingFlushes::default();
        let task = |result: Result<()>| {
            let mut flusher = Flusher::default();
            flusher.flush_in_background(Box::new(|| result)).and_then(|()| flusher.leave_to(&later))
        };
        task(Ok(())).and_then(|()| later.wait()).unwrap();

        task(Err(Error::internal("cannot flush"))).unwrap();
        let failed: Vec<bool> = (0..5).map(|_| task(Ok(())).is_err()).collect();
        assert_eq!(failed, [false, false, false, true, true]);
        assert!(later.wait().unwrap_err().to_string().contains("flush"));
    }
}
