//! Runs a run's plans: in this process, or on a cluster (`service`).

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::execution::TaskContext;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::{collect, execute_stream};
use futures::TryStreamExt;
use thresher_base::{Error, Result};
use thresher_common::plan::{
    Parallelism, Plan, ProgressMeter, TaskLog, TaskRecord, cancellable, enable_work_stealing, use_lookup_joins,
};
use thresher_common::resources;
use thresher_common::resources::ComputeThreads;
use thresher_sql::{self as sql, Joins, plan_error};
use thresher_storage::PendingFlushes;
use tokio_util::sync::CancellationToken;

/// Runs the plans of one run, one after another.
pub trait Runner {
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
    context: Arc<TaskContext>,
    log: Arc<TaskLog>,
    flushes: Arc<PendingFlushes>,
    pub meter: Arc<ProgressMeter>,
    pub cancel: CancellationToken,
}

impl Local {
    pub fn new(threads: usize, memory: u64, cancel: CancellationToken) -> Result<Self> {
        let runtime = ComputeThreads::start(threads)?;
        let environment: Arc<RuntimeEnv> = resources::runtime_env(memory)?;
        let session = sql::session(threads, environment, Joins::Hash);
        let (log, meter) = (Arc::new(TaskLog::default()), Arc::new(ProgressMeter::default()));
        let config = session.config().clone().with_extension(log.clone()).with_extension(meter.clone());
        let flushes = Arc::new(PendingFlushes::default());
        let context = Arc::new(TaskContext::from(&session).with_session_config(config.with_extension(flushes.clone())));
        Ok(Self { threads, runtime, context, log, flushes, meter, cancel })
    }

    /// Hands a plan's rows over as they come, and stops it if `take` fails.
    pub fn stream(&self, stage: &str, plan: Plan, mut take: impl FnMut(RecordBatch) -> Result<()>) -> Result<()> {
        let failed = |error| plan_error(stage, &error);
        self.runtime.handle().block_on(async {
            let mut batches = execute_stream(plan, self.context.clone()).map_err(failed)?;
            while let Some(batch) = batches.try_next().await.map_err(failed)? {
                take(batch)?;
            }
            Ok(())
        })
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
        self.log.traceparent.lock().clone_from(&stage.traceparent);
        enable_work_stealing(&plan);
        // A plan that fails in one partition stops in the others too.
        let stop = self.cancel.child_token();
        let plan = use_lookup_joins(plan).and_then(|plan| cancellable(plan, &stop)).map_err(Error::internal)?;
        let _stop = stop.drop_guard();
        let plan = Arc::new(CoalescePartitionsExec::new(plan));
        let work = self.runtime.handle().spawn(collect(plan, self.context.clone()));
        let abort = work.abort_handle();
        match futures::executor::block_on(self.cancel.run_until_cancelled(work)) {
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
            storage_requests: Some(thresher_storage::objects::requests()).filter(|&count| count > 0),
        }
    }
}
