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
use prost::Message;
use thresher_base::Error;
use thresher_common::plan::{ProgressMeter, TaskTotal, cancellable, stage_name};
use thresher_common::trace;
use thresher_node::cluster::shuffle::{FetchFailure, ShuffleReads};
use thresher_node::cluster::{FirstError, FlightClients};
use thresher_node::{cluster, telemetry};
use thresher_proto::{TaskDone, TaskLabel};
use thresher_sql::plan_error;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::fault;
use crate::metrics::Metrics;

const FIRST_BACKOFF: Duration = Duration::from_millis(250);

pub struct Tasks {
    executor: Executor,
    engine: Arc<DefaultExecutionEngine>,
    codec: BallistaCodec,
    pub metrics: Arc<Metrics>,
}

/// A task as the coordinator gave it to this worker.
pub struct Assignment {
    pub task: TaskDefinition,
    pub label: TaskLabel,
    pub worker: String,
    pub cancel: CancellationToken,
}

/// Dropped once nothing of a task runs or can write a shuffle file, which may be after the task has answered.
pub type Alive = [watch::Receiver<()>; 2];

/// What is learnt about a task while it runs.
#[derive(Default)]
struct Facts {
    stage: Option<String>,
    total: Arc<TaskTotal>,
    meter: Arc<ProgressMeter>,
    shuffle: ShuffleReads,
    first_error: FirstError,
}

impl Tasks {
    pub fn new(
        folder: String,
        slots: usize,
        environment: Arc<RuntimeEnv>,
        clients: Arc<FlightClients>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let engine = Arc::new(DefaultExecutionEngine::with_client_pool(clients));
        let config = cluster::session_config(slots);
        let executor = Executor::new(
            ExecutorRegistration::default(),
            &folder,
            Arc::new(move |_| Ok(environment.clone())),
            Arc::new(move || config.clone()),
            Arc::new(cluster::functions()),
            Arc::new(LoggingMetricsCollector::default()),
            slots,
            engine.clone(),
        );
        Self { executor, engine, codec: cluster::codec(), metrics }
    }

    /// Always gives an answer, since the coordinator counts a slot as taken until it has one.
    pub async fn run(self: Arc<Self>, assignment: Assignment, alive: Alive) -> TaskDone {
        let Assignment { task, label, worker, cancel } = assignment;
        let (started, attempt, mut status) = (Instant::now(), task.task_attempt_num, status_of(&task));
        let span = label.traceparent.as_deref().map(|stage| trace::Span::start("task", Some(stage)));
        let mut facts = Facts::default();
        let running = futures::FutureExt::catch_unwind(std::panic::AssertUnwindSafe(
            self.execute(task, &mut facts, &cancel, alive),
        ));
        let result = running.await.unwrap_or_else(|_| Err(BallistaError::Internal(String::new())));
        let millis = started.elapsed().as_millis() as u64;
        self.metrics.tasks.inc();
        self.metrics.busy_seconds.inc_by(started.elapsed().as_secs_f64());
        let mut metrics = facts.total.0.lock().clone();
        let shuffled = || result.iter().flatten();
        if facts.stage.is_none() {
            metrics.rows = shuffled().map(|partition| partition.num_rows).sum();
        }
        if metrics.bytes == 0 {
            metrics.bytes = shuffled().map(|partition| partition.num_bytes).sum();
        }
        let stage = facts.stage.as_ref().unwrap_or(&label.stage);
        span.iter().for_each(|span| metrics.describe(span, stage, &worker, label.attempt));

        let mut error = None;
        let log_failure = |cause: &str| {
            if !cancel.is_cancelled() {
                span.iter().for_each(|span| span.fail(cause));
                let trace = label.traceparent.as_deref().and_then(trace::trace_id);
                telemetry::in_run(&label.run, trace.as_deref())
                    .in_scope(|| tracing::warn!("attempt {} at a task of `{stage}` failed: {cause}", label.attempt));
            }
        };
        status.status = Some(match (facts.shuffle.failure(), result) {
            (Some(failure), _) => {
                log_failure(&format!("a shuffle file could not be fetched: {}", failure.cause));
                Status::Failed(fetch_failed(failure))
            }
            (None, Ok(partitions)) => {
                Status::Successful(SuccessfulTask { executor_id: worker, partitions, ..Default::default() })
            }
            (None, Err(cause)) => {
                let own = error.insert(facts.first_error.get().unwrap_or_else(|| own_error(&cause)));
                log_failure(&own.clone().in_stage(stage).one_line());
                if own.is_retryable() {
                    cancel.run_until_cancelled(tokio::time::sleep(FIRST_BACKOFF * 2u32.pow(attempt.min(5)))).await;
                }
                Status::Failed(FailedTask::default())
            }
        });
        let error = error.and_then(|error| serde_json::to_string(&error).ok());
        let read = facts.meter.read();
        TaskDone {
            status: status.encode_to_vec(),
            stage: facts.stage,
            rows: metrics.rows,
            millis,
            error,
            read_rows: read.rows,
            read_bytes: read.bytes,
            shuffle_reads: facts.shuffle.into_reads(),
        }
    }

    async fn execute(
        &self,
        task: TaskDefinition,
        facts: &mut Facts,
        cancel: &CancellationToken,
        alive: Alive,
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
        facts.stage = stage_name(&task.plan);
        let name = facts.stage.as_deref().unwrap_or("query");
        fault::before(name).map_err(thresher_sql::external)?;

        // The root must stay Ballista's shuffle writer.
        let inputs =
            task.plan.children().into_iter().map(|rows| cancellable(facts.shuffle.check(rows.clone())?, cancel));
        let inputs = inputs.map(|rows| rows.map(|rows| facts.first_error.watch(rows))).collect::<Result<_, _>>()?;
        let plan = replace_children_if_necessary(task.plan, inputs)?;

        let key = TaskKey { job_id: task.job_id.clone(), stage_id: task.stage_id, task_id: task.task_id };
        let (outputs, config) = (
            task.global_output_partition_ids,
            task.session_config.with_extension(facts.total.clone()).with_extension(facts.meter.clone()),
        );
        let stage = engine.create_query_stage_exec(
            task.job_id,
            task.stage_id,
            task.task_id,
            outputs,
            plan,
            &executor.work_dir,
            &config,
        )?;
        let runtime = executor.produce_runtime(&config)?;
        let context = TaskContext::new(
            None,
            task.session_id,
            config.with_extension(Arc::new(alive)),
            functions.scalar_functions.clone(),
            functions.higher_order_functions.clone(),
            functions.aggregate_functions.clone(),
            functions.window_functions.clone(),
            runtime,
        );
        let result = executor.execute_query_stage(key, stage.clone(), Arc::new(context)).await;
        let spilled = stage.collect_plan_metrics().iter().filter_map(|set| set.spilled_bytes()).sum::<usize>();
        self.metrics.spilled_bytes.inc_by(spilled as u64);
        fault::after(name);
        result
    }
}

/// Names the task, and says nothing yet of how it ended.
pub fn status_of(task: &TaskDefinition) -> TaskStatus {
    TaskStatus { task_id: task.task_id, job_id: task.job_id.clone(), stage_id: task.stage_id, ..TaskStatus::default() }
}

fn fetch_failed(failure: FetchFailure) -> FailedTask {
    let input = FetchPartitionError { map_stage_id: failure.stage as u32, ..Default::default() };
    let failed_reason = Some(FailedReason::FetchPartitionError(input));
    FailedTask { error: failure.cause, failed_reason, ..Default::default() }
}

fn own_error(cause: &BallistaError) -> Error {
    match cause {
        // The coordinator puts the stage's name in.
        BallistaError::DataFusionError(error) => plan_error("", error),
        BallistaError::IoError(error) => {
            Error::io("write", "a shuffle file", std::io::Error::new(error.kind(), error.to_string()))
        }
        BallistaError::Internal(_) => thresher_base::panic::panicked(),
        other => Error::internal(other),
    }
}
