//! One leader's time in office, and what it may do only during that.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use thresher_base::{Error, Result};
use thresher_node::cluster::etcd::{Etcd, POLL};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// How long a write is tried while the lease is still being renewed, as when etcd is full.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Term {
    pub etcd: Arc<Etcd>,
    pub number: u64,
    pub over: CancellationToken,
    /// Each renewal of the lease moves it on.
    pub until: Mutex<Instant>,
}

pub fn deposed() -> Error {
    Error::cluster(
        "no coordinator leads the cluster now",
        "check that etcd runs and that the coordinators reach it, then try again",
    )
}

impl Term {
    /// A process that was frozen knows this at once, before it has asked etcd.
    pub fn is_over(&self) -> bool {
        if Instant::now() > *self.until.lock() {
            self.over.cancel();
        }
        self.over.is_cancelled()
    }

    /// Repeats a call until etcd says whether this coordinator still leads.
    async fn insist<F: Future<Output = Result<bool>>>(&self, call: impl Fn() -> F) -> Result<()> {
        let started = Instant::now();
        while !self.is_over() {
            match call().await {
                Ok(true) => return Ok(()),
                Ok(false) => self.over.cancel(),
                Err(error) if started.elapsed() > PATIENCE && !self.is_over() => return Err(error),
                Err(_) => tokio::time::sleep(POLL).await,
            }
        }
        Err(deposed())
    }

    pub async fn confirm(&self) -> Result<()> {
        self.insist(|| async { Ok(self.etcd.leader().await?.is_some_and(|leader| leader.term == self.number)) }).await
    }

    /// `None` removes the run.
    pub async fn store(&self, run: &str, record: Option<&[u8]>) -> Result<()> {
        self.insist(|| self.etcd.store_run(self.number, run, record)).await
    }
}
