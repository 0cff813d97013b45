//! Runs one task on Ballista's executor.

use std::sync::Arc;

use std::time::{Duration, Instant};

use ballista_core::error::BallistaError;
use ballista_core::serde::BallistaCodec;
use ballista_core::serde::protobuf::failed_task::FailedReason;
use ballista_core::serde::protobuf::task_status::Status;
use ballista_core::serde::protobuf::{
    ExecutionError, ExecutorRegistration, FailedTask, IoError, ShuffleWritePartition, SuccessfulTask, TaskDefinition,
    TaskStatus,
};
use ballista_core::serde::scheduler::TaskKey;
use ballista_core::serde::scheduler::from_proto::get_task_definition;
use ballista_executor::execution_engine::{DefaultExecutionEngine, ExecutionEngine};
use ballista_executor::executor::Executor;
use ballista_executor::metrics::LoggingMetricsCollector;
use datafusion::execution::TaskContext;
use datafusion::execution::runtime_env::RuntimeEnv;
use prost::Message;
use thresher_common::cluster::{self, FlightClients};
use thresher_common::plan::{Meter, Plan, StepExec, TaskTotal, epoch_millis};
use thresher_common::telemetry::{self, traces};
use thresher_common::{Error, process};
use thresher_proto::{TaskDone, TaskLabel};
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

/// What is learnt about a task while it runs.
#[derive(Default)]
struct Facts {
    stage: Option<String>,
    total: Arc<TaskTotal>,
    meter: Arc<Meter>,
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
    /// `writer` is dropped once nothing of the task can write a shuffle file, which may be after that answer.
    pub async fn run(
        self: Arc<Self>,
        task: TaskDefinition,
        label: TaskLabel,
        worker: String,
        cancel: CancellationToken,
        writer: watch::Receiver<()>,
    ) -> TaskDone {
        let (started, attempt) = (Instant::now(), task.task_attempt_num);
        let mut status = TaskStatus {
            task_id: task.task_id,
            job_id: task.job_id.clone(),
            stage_id: task.stage_id,
            stage_attempt_num: task.stage_attempt_num,
            launch_time: task.launch_time,
            start_exec_time: epoch_millis(),
            ..TaskStatus::default()
        };
        let span = label.traceparent.as_deref().map(|stage| traces::Span::start("task", Some(stage)));
        self.metrics.running.inc();
        let mut facts = Facts::default();
        let running = futures::FutureExt::catch_unwind(std::panic::AssertUnwindSafe(
            self.execute(task, &mut facts, &cancel, writer),
        ));
        let result = running.await.unwrap_or_else(|_| Err(BallistaError::Internal(String::new())));
        let millis = started.elapsed().as_millis() as u64;
        self.metrics.running.dec();
        self.metrics.tasks.inc();
        self.metrics.busy_seconds.inc_by(started.elapsed().as_secs_f64());
        let mut handled = facts.total.0.lock().clone();
        let shuffled = || result.iter().flatten();
        if facts.stage.is_none() {
            handled.rows = shuffled().map(|partition| partition.num_rows).sum();
        }
        if handled.bytes == 0 {
            handled.bytes = shuffled().map(|partition| partition.num_bytes).sum();
        }
        let stage = facts.stage.as_ref().unwrap_or(&label.stage);
        span.iter().for_each(|span| handled.describe(span, stage, &worker, label.attempt));

        let mut error = None;
        status.status = Some(match result {
            Ok(partitions) => {
                Status::Successful(SuccessfulTask { executor_id: worker, partitions, ..Default::default() })
            }
            Err(cause) => {
                let failed;
                (failed, error) = classify(cause);
                if !cancel.is_cancelled() {
                    let cause = error.clone().map_or_else(
                        || "a shuffle file could not be fetched".into(),
                        |error| error.in_stage(stage).one_line(),
                    );
                    span.iter().for_each(|span| span.fail(&cause));
                    let in_run = telemetry::in_run(
                        &label.run,
                        label.traceparent.as_deref().and_then(traces::trace_id).as_deref(),
                    );
                    in_run.in_scope(|| {
                        tracing::warn!("attempt {} at a task of `{stage}` failed: {cause}", label.attempt)
                    });
                }
                if error.as_ref().is_some_and(Error::is_passing) {
                    cancel.run_until_cancelled(tokio::time::sleep(FIRST_BACKOFF * 2u32.pow(attempt.min(5)))).await;
                }
                Status::Failed(failed)
            }
        });
        status.end_exec_time = epoch_millis();
        let error = error.and_then(|error| serde_json::to_string(&error).ok());
        let read = facts.meter.read();
        TaskDone {
            status: status.encode_to_vec(),
            stage: facts.stage,
            rows: handled.rows,
            millis,
            error,
            read_rows: read.rows,
            read_bytes: read.bytes,
        }
    }

    async fn execute(
        &self,
        task: TaskDefinition,
        facts: &mut Facts,
        cancel: &CancellationToken,
        writer: watch::Receiver<()>,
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
        facts.stage = stage_of(&task.plan);
        let name = facts.stage.as_deref().unwrap_or("query");
        fault::before(name).map_err(datafusion::error::DataFusionError::from)?;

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
            task.plan,
            &executor.work_dir,
            &config,
        )?;
        let runtime = executor.produce_runtime(&config)?;
        let context = TaskContext::new(
            None,
            task.session_id,
            config.with_extension(Arc::new(writer)),
            functions.scalar_functions.clone(),
            functions.higher_order_functions.clone(),
            functions.aggregate_functions.clone(),
            functions.window_functions.clone(),
            runtime,
        );
        let mut running = std::pin::pin!(executor.execute_query_stage(key.clone(), stage.clone(), Arc::new(context)));
        let result = tokio::select! {
            biased;
            result = &mut running => result,
            () = cancel.cancelled() => {
                executor.cancel_task(key.job_id, key.stage_id, key.task_id).await?;
                running.await
            }
        };
        let spilled = stage.collect_plan_metrics().iter().filter_map(|set| set.spilled_bytes()).sum::<usize>();
        self.metrics.spilled_bytes.inc_by(spilled as u64);
        fault::after(name);
        result
    }
}

/// The stage of the first step that does more than read, or else of the last that reads.
fn stage_of(plan: &Plan) -> Option<String> {
    fn steps(plan: &Plan) -> Vec<&StepExec> {
        plan.children().into_iter().flat_map(steps).chain(plan.downcast_ref::<StepExec>()).collect()
    }
    let steps = steps(plan);
    steps.iter().find(|step| !step.is_scan()).or(steps.last()).map(|step| step.stage().to_owned())
}

/// What Ballista is to do about a failure, and the error for the user unless it is Ballista's to mend.
fn classify(cause: BallistaError) -> (FailedTask, Option<Error>) {
    let error = match &cause {
        // The coordinator puts the stage's name in.
        BallistaError::DataFusionError(error) => Error::from_plan("", error),
        BallistaError::IoError(error) => {
            Error::io("write", "a shuffle file", std::io::Error::new(error.kind(), error.to_string()))
        }
        BallistaError::Internal(_) => process::panicked(),
        other => Error::internal(other),
    };
    let failed = FailedTask::from(cause);
    if matches!(failed.failed_reason, Some(FailedReason::FetchPartitionError(_) | FailedReason::TaskKilled(_))) {
        return (failed, None);
    }
    let passing = error.is_passing();
    let reason =
        if passing { FailedReason::IoError(IoError {}) } else { FailedReason::ExecutionError(ExecutionError {}) };
    (
        FailedTask {
            error: error.to_string(),
            retryable: passing,
            count_to_failures: passing,
            failed_reason: Some(reason),
        },
        Some(error),
    )
}
