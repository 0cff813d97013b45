//! Runs one task on Ballista's executor.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ballista_core::error::BallistaError;
use ballista_core::serde::BallistaCodec;
use ballista_core::serde::protobuf::failed_task::FailedReason;
use ballista_core::serde::protobuf::task_status::Status;
use ballista_core::serde::protobuf::{
    ExecutorRegistration, FailedTask, FetchPartitionError, ShuffleWritePartition, SuccessfulTask, TaskDefinition,
    TaskStatus,
};
use ballista_core::serde::scheduler::TaskKey;
use ballista_core::serde::scheduler::from_proto::get_task_definition;
use ballista_executor::execution_engine::{DefaultExecutionEngine, ExecutionEngine};
use ballista_executor::executor::Executor;
use ballista_executor::metrics::LoggingMetricsCollector;
use datafusion::execution::TaskContext;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::StreamExt;
use prost::Message;
use thresher_base::Error;
use thresher_common::plan::{
    Plan, ProgressMeter, TaskMetricsTotal, WrapStreamExec, cancellable, push_down_filters, stage_name,
};
use thresher_common::scan::{ColumnCache, compact_if_sparse};
use thresher_common::trace;
use thresher_node::cluster::FlightClients;
use thresher_node::workarounds::{FetchError, FirstError, LiveTaskGuard, ShuffleReads};
use thresher_node::{cluster, telemetry};
use thresher_proto::{TaskDone, TaskLabel};
use thresher_sql::{plan_error, without_values};
use thresher_storage::PendingFlushes;
use tokio_util::sync::CancellationToken;

use crate::fault;
use crate::metrics::Metrics;

const FIRST_BACKOFF: Duration = Duration::from_millis(250);

pub struct TaskRunner {
    executor: Executor,
    engine: Arc<DefaultExecutionEngine>,
    codec: BallistaCodec,
    pub cache: Arc<ColumnCache>,
    pub metrics: Arc<Metrics>,
}

/// A task as the coordinator gave it to this worker.
pub struct Assignment {
    pub task: TaskDefinition,
    pub label: TaskLabel,
    pub worker: String,
    pub cancel: CancellationToken,
    /// The task has not succeeded until these have.
    pub flushes: Arc<PendingFlushes>,
}

/// One guard for the task's plan and one for its supervisor. They are dropped once nothing of the task runs or can
/// write a shuffle file, which may be after the task has reported its end.
pub type TaskGuards = [LiveTaskGuard; 2];

/// What is recorded about a task while it runs.
#[derive(Default)]
struct TaskObservations {
    stage: Option<String>,
    total: Arc<TaskMetricsTotal>,
    meter: Arc<ProgressMeter>,
    shuffle: ShuffleReads,
    first_error: FirstError,
}

impl TaskRunner {
    pub fn new(
        folder: String,
        slots: usize,
        runtime_env: Arc<RuntimeEnv>,
        cache: Arc<ColumnCache>,
        clients: Arc<FlightClients>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let engine = Arc::new(DefaultExecutionEngine::with_client_pool(clients));
        let config = cluster::session_config(slots);
        let executor = Executor::new(
            ExecutorRegistration::default(),
            &folder,
            Arc::new(move |_| Ok(runtime_env.clone())),
            Arc::new(move || config.clone()),
            Arc::new(cluster::function_registry()),
            Arc::new(LoggingMetricsCollector::default()),
            slots,
            engine.clone(),
        );
        Self { executor, engine, codec: cluster::codec(), cache, metrics }
    }

    /// Always returns a report, since the coordinator counts a slot as taken until it has one.
    pub async fn run(self: Arc<Self>, assignment: Assignment, guards: TaskGuards) -> TaskDone {
        let Assignment { task, label, worker, cancel, flushes } = assignment;
        let started = Instant::now();
        let earlier_failures = task.task_attempt_num;
        let mut status = empty_status(&task);
        let span = label.traceparent.as_deref().map(|stage| trace::Span::start("task", Some(stage)));
        let mut observed = TaskObservations::default();
        let running = futures::FutureExt::catch_unwind(std::panic::AssertUnwindSafe(self.execute(
            task,
            &mut observed,
            &cancel,
            flushes,
            guards,
        )));
        let result = running.await.unwrap_or_else(|_| Err(BallistaError::Internal(String::new())));
        let millis = started.elapsed().as_millis() as u64;
        self.metrics.tasks.inc();
        self.metrics.busy_seconds.inc_by(started.elapsed().as_secs_f64());
        let mut metrics = observed.total.0.lock().clone();
        let shuffled = || result.iter().flatten();
        if observed.stage.is_none() {
            metrics.rows = shuffled().map(|partition| partition.num_rows).sum();
        }
        if metrics.bytes == 0 {
            metrics.bytes = shuffled().map(|partition| partition.num_bytes).sum();
        }
        let stage = observed.stage.as_ref().unwrap_or(&label.stage);
        if let Some(span) = &span {
            metrics.add_to_span(span, stage, &worker, label.attempt);
        }

        let mut error = None;
        let log_failure = |cause: &str| {
            if !cancel.is_cancelled() {
                if let Some(span) = &span {
                    span.fail(cause);
                }
                let trace = label.traceparent.as_deref().and_then(trace::trace_id);
                telemetry::run_span(&label.run, trace.as_deref())
                    .in_scope(|| tracing::warn!("attempt {} at a task of `{stage}` failed: {cause}", label.attempt));
            }
        };
        status.status = Some(match (observed.shuffle.first_error(), result) {
            (Some(fetch_error), _) => {
                log_failure(&format!("a shuffle file could not be fetched: {}", fetch_error.cause));
                Status::Failed(fetch_failed(fetch_error))
            }
            (None, Ok(partitions)) => {
                Status::Successful(SuccessfulTask { executor_id: worker, partitions, ..Default::default() })
            }
            (None, Err(cause)) => {
                let cause = observed.first_error.get().unwrap_or_else(|| convert_error(&cause));
                let task_error = error.insert(if label.reads_sensitive { without_values(cause) } else { cause });
                log_failure(&task_error.clone().in_stage(stage).one_line());
                if task_error.is_retryable() {
                    cancel
                        .run_until_cancelled(tokio::time::sleep(FIRST_BACKOFF * 2u32.pow(earlier_failures.min(5))))
                        .await;
                }
                Status::Failed(FailedTask::default())
            }
        });
        let error = error.and_then(|error| serde_json::to_string(&error).ok());
        let progress = observed.meter.read();
        TaskDone {
            status: status.encode_to_vec(),
            stage: observed.stage,
            rows: metrics.rows,
            millis,
            error,
            read_rows: progress.rows,
            read_bytes: progress.bytes,
            shuffle_reads: observed.shuffle.into_reads(),
            was_flushing: false,
        }
    }

    async fn execute(
        &self,
        task: TaskDefinition,
        observed: &mut TaskObservations,
        cancel: &CancellationToken,
        flushes: Arc<PendingFlushes>,
        guards: TaskGuards,
    ) -> Result<Vec<ShuffleWritePartition>, BallistaError> {
        let Self { executor, engine, codec, .. } = self;
        let functions = &executor.function_registry;
        let task = get_task_definition(
            task,
            executor.runtime_producer.clone(),
            executor.produce_config(),
            functions.scalar_functions.clone(),
            functions.aggregate_functions.clone(),
            functions.window_functions.clone(),
            functions.higher_order_functions.clone(),
            codec.clone(),
        )?;
        observed.stage = stage_name(&task.plan);
        let name = observed.stage.as_deref().unwrap_or("query");
        fault::before_task(name).map_err(thresher_sql::external)?;

        // The root must stay Ballista's shuffle writer.
        let mut inputs = Vec::new();
        for input in task.plan.children() {
            let input = cancellable(push_down_filters(observed.shuffle.watch(input.clone())?)?, cancel)?;
            inputs.push(observed.first_error.watch(compacting(input)));
        }
        let plan = replace_children_if_necessary(task.plan, inputs)?;

        let key = TaskKey { job_id: task.job_id.clone(), stage_id: task.stage_id, task_id: task.task_id };
        let config = task.session_config.with_extension(observed.total.clone()).with_extension(observed.meter.clone());
        let stage = engine.create_query_stage_exec(
            task.job_id,
            task.stage_id,
            task.task_id,
            task.global_output_partition_ids,
            plan,
            &executor.work_dir,
            &config,
        )?;
        let runtime = executor.produce_runtime(&config)?;
        let context = TaskContext::new(
            None,
            task.session_id,
            config.with_extension(Arc::new(guards)).with_extension(self.cache.clone()).with_extension(flushes),
            functions.scalar_functions.clone(),
            functions.higher_order_functions.clone(),
            functions.aggregate_functions.clone(),
            functions.window_functions.clone(),
            runtime,
        );
        let result = executor.execute_query_stage(key, stage, Arc::new(context)).await;
        fault::after_task(name);
        result
    }
}

/// A shuffle file would otherwise get every buffer that a batch's string views point into.
fn compacting(plan: Plan) -> Plan {
    WrapStreamExec::plan("Compact", plan, |_, batches| {
        let schema = batches.schema();
        Box::pin(RecordBatchStreamAdapter::new(schema, batches.map(|batch| Ok(compact_if_sparse(&batch?)?))))
    })
}

/// A status that identifies the task, and does not yet say how it ended.
pub fn empty_status(task: &TaskDefinition) -> TaskStatus {
    TaskStatus { task_id: task.task_id, job_id: task.job_id.clone(), stage_id: task.stage_id, ..TaskStatus::default() }
}

fn fetch_failed(fetch_error: FetchError) -> FailedTask {
    let input = FetchPartitionError { map_stage_id: fetch_error.stage as u32, ..Default::default() };
    let failed_reason = Some(FailedReason::FetchPartitionError(input));
    FailedTask { error: fetch_error.cause, failed_reason, ..Default::default() }
}

fn convert_error(cause: &BallistaError) -> Error {
    match cause {
        // The coordinator fills in the stage's name.
        BallistaError::DataFusionError(error) => plan_error("", error),
        BallistaError::IoError(error) => {
            Error::io("write", "a shuffle file", std::io::Error::new(error.kind(), error.to_string()))
        }
        BallistaError::Internal(_) => thresher_base::panic::panicked(),
        other => Error::internal(other),
    }
}
