//! One term of a leader, and the calls to etcd that succeed only during it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use thresher_base::Result;
use thresher_node::cluster::etcd::{Etcd, POLL_INTERVAL};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::error::CallError;

/// How long a call is retried while the lease is still being renewed, as when etcd is full.
const RETRY_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Term {
    pub etcd: Arc<Etcd>,
    pub number: u64,
    pub over: CancellationToken,
    /// When the term ends. Each renewal of the lease extends it.
    pub deadline: Mutex<Instant>,
}

impl Term {
    /// This checks the clock, so that a process that was suspended knows at once, before it has asked etcd.
    pub fn is_over(&self) -> bool {
        if Instant::now() > *self.deadline.lock() {
            self.over.cancel();
        }
        self.over.is_cancelled()
    }

    /// Repeats a call until etcd says whether this coordinator still leads.
    async fn retry_while_leading<F: Future<Output = Result<bool>>>(
        &self,
        call: impl Fn() -> F,
    ) -> Result<(), CallError> {
        let started = Instant::now();
        while !self.is_over() {
            match call().await {
                Ok(true) => return Ok(()),
                Ok(false) => self.over.cancel(),
                Err(error) if started.elapsed() > RETRY_TIMEOUT && !self.is_over() => return Err(error.into()),
                Err(_) => tokio::time::sleep(POLL_INTERVAL).await,
            }
        }
        Err(CallError::NoLeader)
    }

    /// Asks etcd whether this term still lasts.
    pub async fn confirm(&self) -> Result<(), CallError> {
        self.retry_while_leading(|| async {
            Ok(self.etcd.leader().await?.is_some_and(|leader| leader.term == self.number))
        })
        .await
    }

    /// Stores a run's record, or removes it if `record` is `None`.
    pub async fn store(&self, run: &str, record: Option<&[u8]>) -> Result<(), CallError> {
        self.retry_while_leading(|| self.etcd.store_run(self.number, run, record)).await
    }
}
