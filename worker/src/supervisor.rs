//! Frees the slot of a cancelled task, even if the task does not stop.
//!
//! A plan checks for cancellation between batches, in join conditions and in window frames. A thread that is inside
//! any other long computation cannot be interrupted, so it is left to finish alone, and later tasks get new threads.

use std::sync::Arc;

use parking_lot::Mutex;
use prost::Message;
use thresher_base::Result;
use thresher_common::resources::ComputeThreads;
use thresher_node::workarounds::{LiveTaskGuard, LiveTasks};
use thresher_proto::TaskDone;
use tokio::time::timeout;

use crate::task::{Assignment, TaskRunner, empty_status};

pub struct Supervisor {
    slots: usize,
    /// The threads on which new tasks run. Earlier threads last for as long as a task that is still wanted runs on
    /// them.
    threads: Mutex<Arc<ComputeThreads>>,
}

impl Supervisor {
    pub fn new(slots: usize) -> Result<Self> {
        Ok(Self { slots, threads: Mutex::new(Arc::new(ComputeThreads::start(slots)?)) })
    }

    /// Must not run on a compute thread. `writer` is dropped once the task can write no shuffle file.
    pub async fn run(
        self: Arc<Self>,
        runner: Arc<TaskRunner>,
        assignment: Assignment,
        writer: LiveTaskGuard,
    ) -> TaskDone {
        let (threads, cancel) = (self.threads.lock().clone(), assignment.cancel.clone());
        let without_result = TaskDone { status: empty_status(&assignment.task).encode_to_vec(), ..TaskDone::default() };
        let this_task = LiveTasks::default();
        runner.metrics.running.inc();
        let running = threads.handle().spawn(runner.clone().run(assignment, [writer, this_task.guard()]));
        let done = cancel.run_until_cancelled(running).await.and_then(Result::ok);
        // A task that failed in one partition may still be running in others.
        cancel.cancel();
        if timeout(ComputeThreads::GRACE, this_task.all_stopped()).await.is_err() {
            self.replace_threads(&threads);
        }
        runner.metrics.running.dec();
        done.unwrap_or(without_result)
    }

    fn replace_threads(&self, busy: &Arc<ComputeThreads>) {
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
