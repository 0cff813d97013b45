//! Runs a run's plans: in this process, or on a cluster (`service`).

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::{collect, execute_stream};
use datafusion::prelude::SessionConfig;
use futures::TryStreamExt;
use thresher_base::{Error, Result};
use thresher_common::plan::{
    Parallelism, Plan, ProgressMeter, StageTrace, TaskLog, TaskRecord, cancellable, enable_work_stealing,
    push_down_filters,
};
use thresher_common::resources;
use thresher_common::resources::ComputeThreads;
use thresher_common::scan::ColumnCache;
use thresher_sql::{self as sql, Joins, plan_error};
use thresher_storage::{PendingFlushes, objects};
use tokio_util::sync::CancellationToken;

/// Runs the plans of one run. Several may be under way at once.
pub trait Runner: Sync {
    fn parallelism(&self) -> Parallelism;

    /// The most input that one plan judges, if its rows are short. A partition's key hashes are held until it is
    /// done, so this bounds memory.
    fn round_bytes(&self) -> u64;

    /// Blocks until the plan has ended, and returns its messages.
    fn run(&self, stage: &Stage, plan: Plan) -> Result<Vec<RecordBatch>>;

    /// Blocks until the files that the plans have written are durable.
    fn flush(&self) -> Result<()>;

    /// What has happened since the last call.
    fn take_activity(&self) -> Activity;
}

/// One plan of a run, as errors, logs and traces name it.
#[derive(Clone, Default)]
pub struct Stage {
    pub name: String,
    pub run: String,
    pub traceparent: Option<String>,
    pub meter: Arc<ProgressMeter>,
    /// Whether its errors must quote no value.
    pub reads_sensitive: bool,
    pub cancel: CancellationToken,
}

#[derive(Default)]
pub struct Activity {
    pub tasks: Vec<TaskRecord>,
    pub warnings: Vec<String>,
    /// The run's requests to object stores so far, if this process makes them all.
    pub storage_requests: Option<u64>,
}

/// Runs plans in this process.
pub struct Local {
    threads: usize,
    runtime: ComputeThreads,
    session: SessionState,
    config: SessionConfig,
    log: Arc<TaskLog>,
    flushes: Arc<PendingFlushes>,
    pub meter: Arc<ProgressMeter>,
    pub cancel: CancellationToken,
}

impl Local {
    pub fn new(threads: usize, memory: u64, cancel: CancellationToken) -> Result<Self> {
        let runtime = ComputeThreads::start(threads)?;
        objects::enable_cache(memory);
        let cache = Arc::new(ColumnCache::new(memory));
        let session = sql::session(threads, resources::runtime_env(memory, cache.clone())?, Joins::Hash);
        let (log, meter) = (Arc::new(TaskLog::default()), Arc::new(ProgressMeter::default()));
        let flushes = Arc::new(PendingFlushes::default());
        let config = session.config().clone().with_extension(log.clone()).with_extension(meter.clone());
        let config = config.with_extension(flushes.clone()).with_extension(cache);
        Ok(Self { threads, runtime, session, config, log, flushes, meter, cancel })
    }

    fn context(&self, traceparent: Option<String>) -> Arc<TaskContext> {
        let config = self.config.clone().with_extension(Arc::new(StageTrace(traceparent)));
        Arc::new(TaskContext::from(&self.session).with_session_config(config))
    }

    /// Hands a plan's rows over as they come, and stops it if `take` fails.
    pub fn stream(&self, stage: &str, plan: Plan, mut take: impl FnMut(RecordBatch) -> Result<()>) -> Result<()> {
        let failed = |error| plan_error(stage, &error);
        self.runtime.handle().block_on(async {
            let mut batches =
                execute_stream(push_down_filters(plan).map_err(failed)?, self.context(None)).map_err(failed)?;
            while let Some(batch) = batches.try_next().await.map_err(failed)? {
                take(batch)?;
            }
            Ok(())
        })
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        objects::clear_cache_unused_for(Duration::ZERO);
    }
}

impl Runner for Local {
    fn parallelism(&self) -> Parallelism {
        Parallelism { slots: self.threads, task_bytes: None }
    }

    fn round_bytes(&self) -> u64 {
        self.threads as u64 * (48 << 20)
    }

    fn run(&self, stage: &Stage, plan: Plan) -> Result<Vec<RecordBatch>> {
        let plan = push_down_filters(plan).map_err(Error::internal)?;
        enable_work_stealing(&plan);
        // A plan that fails in one partition stops in the others too.
        let stop = stage.cancel.child_token();
        let plan = cancellable(plan, &stop).map_err(Error::internal)?;
        let _stop = stop.drop_guard();
        let plan = Arc::new(CoalescePartitionsExec::new(plan));
        let work = self.runtime.handle().spawn(collect(plan, self.context(stage.traceparent.clone())));
        let abort = work.abort_handle();
        match futures::executor::block_on(stage.cancel.run_until_cancelled(work)) {
            Some(Ok(result)) => result.map_err(|error| plan_error(&stage.name, &error)),
            Some(Err(_)) => Err(thresher_base::panic::panicked()),
            None => {
                abort.abort();
                Err(Error::Cancelled)
            }
        }
    }

    fn flush(&self) -> Result<()> {
        self.flushes.wait()
    }

    fn take_activity(&self) -> Activity {
        Activity {
            tasks: std::mem::take(&mut self.log.tasks.lock()),
            warnings: Vec::new(),
            storage_requests: Some(objects::requests()).filter(|&count| count > 0),
        }
    }
}
