//! The threads, memory pool and spill files with which plans run.

mod pool;
mod scratch;
mod spill_folder;
mod spill_metrics;

use std::sync::Arc;
use std::time::Duration;

use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use thresher_base::limits::STACK_BYTES;
use thresher_base::{Error, Result};

pub use self::scratch::ScratchFolder;
pub use self::spill_metrics::SpilledBytes;
use crate::scan::ColumnCache;

/// A merge holds a few batches of each spilled file that it reads, and several sorts merge at once.
const MEMORY_PER_MERGED_FILE: u64 = 16 << 20;

/// An environment whose operators spill to the temporary folder rather than hold more than `memory`. They empty `cache`
/// first.
pub fn runtime_env(memory: u64, cache: Arc<ColumnCache>) -> Result<Arc<RuntimeEnv>> {
    let pool = pool::SpillingPool::new(usize::try_from(memory).unwrap_or(usize::MAX)).beside(cache);
    RuntimeEnvBuilder::new()
        .with_disk_manager_builder(spill_folder::disk_manager())
        .with_memory_pool(Arc::new(pool))
        .with_max_spill_merge_fan_in((memory / MEMORY_PER_MERGED_FILE).clamp(4, 64) as usize)
        .build_arc()
        .map_err(Error::internal)
}

/// The threads on which plans run.
pub fn compute_runtime(threads: usize) -> Result<tokio::runtime::Runtime> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let runtime = builder.worker_threads(threads).thread_stack_size(STACK_BYTES).enable_all().build();
    runtime.map_err(|error| Error::usage(format!("cannot start {threads} threads: {}", error.kind()), "ask for fewer"))
}

/// A compute runtime whose owner does not wait for a thread that is inside a computation that cannot be interrupted.
pub struct ComputeThreads {
    handle: tokio::runtime::Handle,
    runtime: Option<tokio::runtime::Runtime>,
}

impl ComputeThreads {
    /// How long a cancelled plan is given to stop.
    pub const GRACE: Duration = Duration::from_millis(750);

    pub fn start(threads: usize) -> Result<Self> {
        let runtime = compute_runtime(threads)?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime) })
    }

    pub fn handle(&self) -> &tokio::runtime::Handle {
        &self.handle
    }
}

impl Drop for ComputeThreads {
    fn drop(&mut self) {
        let Some(runtime) = self.runtime.take() else { return };
        // Tokio does not let asynchronous code wait for a runtime.
        match tokio::runtime::Handle::try_current() {
            Ok(_) => runtime.shutdown_background(),
            Err(_) => runtime.shutdown_timeout(Self::GRACE),
        }
    }
}
