//! Frees the slot of a cancelled task, even if the task does not stop.
//!
//! A plan looks for its cancellation between batches, in join conditions and in window frames. A thread that is inside
//! any other long computation cannot be interrupted, so it is left to finish alone, and later tasks get new threads.

use std::sync::Arc;

use parking_lot::Mutex;
use prost::Message;
use thresher_base::Result;
use thresher_common::resources::ComputeThreads;
use thresher_proto::TaskDone;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::task::{Assignment, Tasks, status_of};

pub struct Supervisor {
    slots: usize,
    /// Where new tasks run. Earlier threads last for as long as a task that is still wanted runs on them.
    threads: Mutex<Arc<ComputeThreads>>,
}

impl Supervisor {
    pub fn new(slots: usize) -> Result<Self> {
        Ok(Self { slots, threads: Mutex::new(Arc::new(ComputeThreads::start(slots)?)) })
    }

    /// Must not run on a compute thread. `writer` is dropped once the task can write no shuffle file.
    pub async fn run(
        self: Arc<Self>,
        tasks: Arc<Tasks>,
        assignment: Assignment,
        writer: watch::Receiver<()>,
    ) -> TaskDone {
        let (threads, cancel) = (self.threads.lock().clone(), assignment.cancel.clone());
        let unanswered = TaskDone { status: status_of(&assignment.task).encode_to_vec(), ..TaskDone::default() };
        let (stopped, alive) = watch::channel(());
        tasks.metrics.running.inc();
        let running = threads.handle().spawn(tasks.clone().run(assignment, [writer, alive]));
        let done = cancel.run_until_cancelled(running).await.and_then(Result::ok);
        // A task that failed in one partition may still be at work in others.
        cancel.cancel();
        if timeout(ComputeThreads::GRACE, stopped.closed()).await.is_err() {
            self.retire(&threads);
        }
        tasks.metrics.running.dec();
        done.unwrap_or(unanswered)
    }

    fn retire(&self, busy: &Arc<ComputeThreads>) {
        let mut threads = self.threads.lock();
        if Arc::ptr_eq(&threads, busy) {
            tracing::info!("a cancelled task has not stopped yet, so later tasks get new threads");
            match ComputeThreads::start(self.slots) {
                Ok(fresh) => *threads = Arc::new(fresh),
                Err(error) => tracing::warn!("{}", error.one_line()),
            }
        }
    }
}
