//! Finds out when a cancelled task has really stopped.
//!
//! **Upstream:** Ballista's shuffle writer runs its input on a Tokio task that it spawns and never aborts. That task
//! outlives a cancelled Ballista task, keeps computing, and creates the plan's shuffle folder again after its removal.
//!
//! **Here:** a worker puts a [`LiveTaskGuard`] into the task's context, which the spawned task holds too. It removes
//! the plan's folder a second time once the last guard is dropped.

use tokio::sync::watch;

/// A set of tasks that may still run.
#[derive(Default)]
pub struct LiveTasks(watch::Sender<()>);

/// Keeps a task in its [`LiveTasks`] until it is dropped.
pub struct LiveTaskGuard {
    _receiver: watch::Receiver<()>,
}

impl LiveTasks {
    pub fn guard(&self) -> LiveTaskGuard {
        LiveTaskGuard { _receiver: self.0.subscribe() }
    }

    /// Returns once every guard is dropped.
    pub async fn all_stopped(&self) {
        self.0.closed().await;
    }
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, StreamExt};

    use crate::workarounds::canary::start_shuffle_writer;

    /// The runtime has one thread, so yielding runs every task that is ready, and drops every task that was aborted.
    #[tokio::test]
    async fn ballistas_shuffle_writer_runs_on_after_its_stream_is_dropped() {
        let folder = tempfile::tempdir().unwrap();
        let (input, mut output) = start_shuffle_writer(folder.path());
        assert!(output.next().now_or_never().is_none());
        drop(output);
        for _ in 0..100 {
            tokio::task::yield_now().await;
        }
        assert!(
            !input.is_closed() && folder.path().join("canary").exists(),
            "Ballista now stops a dropped shuffle writer: delete the worker's second removal of a plan's folder, \
             which `workarounds/detached_writers.rs` serves"
        );
    }
}
