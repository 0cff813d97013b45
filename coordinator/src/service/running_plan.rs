//! One plan on the cluster: its tasks as workers get them, and what follows from each kind of failure.

use std::collections::{HashMap, HashSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use ballista_core::JobId;
use ballista_core::execution_plans::compute_global_output_partition_ids;
use ballista_core::extension::SessionConfigHelperExt;
use ballista_core::serde::protobuf::failed_task::FailedReason;
use ballista_core::serde::protobuf::task_status::Status;
use ballista_core::serde::protobuf::{FailedTask, KeyValuePair, ShuffleWritePartition, TaskDefinition, TaskStatus};
use ballista_core::serde::scheduler::{ExecutorMetadata, PartitionId, PartitionLocation, PartitionStats};
use datafusion::config::ConfigOptions;
use datafusion_proto::physical_plan::AsExecutionPlan;
use datafusion_proto::protobuf::PhysicalPlanNode;
use prost::Message;
use thresher_base::{Error, Result};
use thresher_common::plan::{Plan, TaskRecord, epoch_millis, stage_name};
use thresher_node::cluster;
use thresher_node::cluster::Codec;
use thresher_proto::{TaskDone, TaskLabel};

use super::audit::AuditLog;
use super::graph::{Seat, StageGraph, StageTask, TaskAttempt, restrict_stage};
use super::retry::{FetchRetries, RetryDecision};
use crate::runner::Stage;

/// How often a task may fail on storage with a transient error.
const MAX_STORAGE_FAILURES: u32 = 5;
/// A task that has lost this many workers runs alone on the next, so that it is clear which task kills workers.
const WORKERS_LOST_UNTIL_ALONE: u32 = 2;
/// A task that has lost this many workers fails the run.
const MAX_WORKERS_LOST: u32 = 5;
/// A task is a straggler once it has taken this many times as long as is usual in its stage, and two seconds more.
const STRAGGLER_FACTOR: u64 = 3;
const STRAGGLER_DELAY_MILLIS: u64 = 2000;

pub struct RunningPlan {
    id: JobId,
    stage: Stage,
    /// How often the whole plan was run before.
    repeats: u32,
    settings: Vec<KeyValuePair>,
    network_timeout: Duration,
    pub graph: StageGraph,
    pub audit_log: AuditLog,
    history: HashMap<StageTask, TaskHistory>,
    /// When each attempt that has not ended was started.
    started: HashMap<u32, Instant>,
    /// The failed fetches, by the stage whose output is fetched.
    fetch_retries: HashMap<usize, FetchRetries>,
    /// The result is not fetched again before this time.
    result_paused_until: Option<Instant>,
    /// The name of each stage that has started. A stage without a step of ours has none.
    stage_names: HashMap<usize, Option<String>>,
    /// The workers that have run a task of this plan, and so may hold its shuffle files.
    pub workers: HashSet<String>,
    /// Each finished task, with its stage's id.
    pub tasks: Vec<(u32, TaskRecord)>,
    /// A sentence for each lost worker of which the run has not been told.
    pub losses: Vec<String>,
    error: Option<Error>,
}

/// What has happened to a task's attempts.
#[derive(Default)]
struct TaskHistory {
    attempts: u32,
    /// The rows and bytes that it has added to the run's progress.
    progress: Option<(u64, u64)>,
    /// This and `workers_lost` are counted since the task last succeeded.
    storage_failures: u32,
    workers_lost: u32,
}

impl RunningPlan {
    pub fn new(id: &str, stage: &Stage, repeats: u32, plan: Plan, slots: usize, timeout: Duration) -> Result<Self> {
        let (id, config) = (JobId::from(id.to_owned()), cluster::session_config(slots));
        let graph = StageGraph::new(&id, plan, ConfigOptions::clone(config.options()));
        Ok(Self {
            graph: graph.map_err(|error| unsupported_plan_error(stage, error))?,
            id,
            stage: stage.clone(),
            repeats,
            settings: config.to_key_value_pairs(),
            network_timeout: timeout,
            audit_log: AuditLog::default(),
            history: HashMap::new(),
            started: HashMap::new(),
            fetch_retries: HashMap::new(),
            result_paused_until: None,
            stage_names: HashMap::new(),
            workers: HashSet::new(),
            tasks: Vec::new(),
            losses: Vec::new(),
            error: None,
        })
    }

    /// `None` while the plan is running.
    pub fn result(&self) -> Option<Result<Vec<PartitionLocation>>> {
        match &self.error {
            Some(error) => Some(Err(error.clone())),
            None if self.result_paused_until.is_some_and(|until| Instant::now() < until) => None,
            None => self.graph.result().map(Ok),
        }
    }

    pub fn run(&self) -> &str {
        &self.stage.run
    }

    pub fn next_task(&self, seat: Seat) -> Option<StageTask> {
        self.graph.next_task(Instant::now(), seat).filter(|_| self.error.is_none())
    }

    /// A task that is worth a second attempt on this worker, which has nothing else to do.
    pub fn straggler(&self, worker: &str) -> Option<StageTask> {
        let is_slow = |(attempt, task): &(u32, StageTask)| {
            let taken = self.started.get(attempt).map_or(0, |started| started.elapsed().as_millis() as u64);
            taken > STRAGGLER_DELAY_MILLIS
                && self.median_millis(task.stage).is_some_and(|usual| is_straggler(taken, usual))
                && self.history.get(task).is_none_or(|history| history.workers_lost == 0)
        };
        self.graph.lone_attempts(worker).find(is_slow).map(|(_, task)| task).filter(|_| self.error.is_none())
    }

    fn median_millis(&self, stage: usize) -> Option<u64> {
        let of_stage = self.tasks.iter().filter(|(own, _)| *own as usize == stage);
        let mut millis = Vec::from_iter(of_stage.map(|(_, task)| task.millis));
        millis.sort_unstable();
        millis.get(millis.len() / 2).copied()
    }

    pub fn must_run_alone(&self, task: StageTask) -> bool {
        self.history.get(&task).is_some_and(|history| history.workers_lost >= WORKERS_LOST_UNTIL_ALONE)
    }

    /// Starts the next attempt of a task. `None` if it cannot be serialised, which fails the plan.
    pub fn start(&mut self, task: StageTask, worker: &str) -> Option<(TaskDefinition, TaskLabel)> {
        let attempt = self.graph.start(task, worker)?;
        self.audit_log.record_start(&attempt);
        self.started.insert(attempt.id, Instant::now());
        self.workers.insert(worker.to_owned());
        self.stage_names.entry(task.stage).or_insert_with(|| stage_name(&attempt.plan));
        let history = self.history.entry(task).or_default();
        history.attempts += 1;
        let (number, storage_failures) = (history.attempts + self.repeats, history.storage_failures);

        let (plan, outputs) = self.or_fail_plan(|_| {
            let (plan, outputs) = restrict_to_task(&attempt)?;
            let plan = PhysicalPlanNode::try_from_physical_plan(plan, &Codec::default()).map_err(Error::internal)?;
            Ok((plan.encode_to_vec(), outputs))
        })?;
        let definition = TaskDefinition {
            task_id: attempt.id,
            task_attempt_num: storage_failures,
            job_id: self.id.clone().into(),
            stage_id: task.stage as u32,
            plan,
            props: self.settings.clone(),
            global_output_partition_ids: outputs.into_iter().map(|partition| partition as u32).collect(),
            vcores_consumed: 1,
            ..TaskDefinition::default()
        };
        let Stage { run, traceparent, reads_sensitive, .. } = self.stage.clone();
        Some((
            definition,
            TaskLabel { run, traceparent, stage: self.name_of(task.stage), attempt: number, reads_sensitive },
        ))
    }

    /// Records how an attempt ended. Returns the task's record if the attempt succeeded and was not superseded.
    pub fn record_task_end(
        &mut self,
        worker: &ExecutorMetadata,
        status: TaskStatus,
        mut done: TaskDone,
    ) -> Option<&TaskRecord> {
        let attempt = status.task_id;
        self.started.remove(&attempt);
        let input_stages: Vec<usize> = done.shuffle_reads.iter().map(|read| read.stage as usize).collect();
        if let Some(Status::Successful(success)) = &status.status {
            self.audit_log.record_finish(attempt, &success.partitions, std::mem::take(&mut done.shuffle_reads));
        }
        let task = self.graph.task_of(attempt)?;
        match status.status {
            Some(Status::Successful(success)) => {
                let blocks = block_locations(&self.id, task.stage, attempt, worker, &success.partitions);
                self.or_fail_plan(|graph| graph.finish(attempt, blocks));
                self.record_success(task, &worker.id, &input_stages, done);
                return self.tasks.last().map(|(_, record)| record);
            }
            Some(Status::Failed(FailedTask {
                failed_reason: Some(FailedReason::FetchPartitionError(input)),
                error,
                ..
            })) => {
                self.graph.retry(attempt);
                if let Some(until) = self.record_fetch_failure(input.map_stage_id as usize, &error) {
                    self.graph.pause(task.stage, until);
                }
            }
            _ => {
                let error = done.error.take().and_then(|error| serde_json::from_str::<Error>(&error).ok());
                let error = error.unwrap_or_else(|| Error::internal("a task ended without a result or an error"));
                let history = self.history.entry(task).or_default();
                history.storage_failures += 1;
                if !error.is_retryable() || history.storage_failures >= MAX_STORAGE_FAILURES {
                    self.error.get_or_insert(error.in_stage(&self.stage.name));
                }
                self.graph.retry(attempt);
            }
        }
        None
    }

    pub fn record_result_fetch_failure(&mut self, cause: &str) {
        self.result_paused_until = self.record_fetch_failure(self.graph.root(), cause);
    }

    /// Takes out of the run's progress the finished tasks that must run again.
    pub fn take_back_progress(&mut self, must_repeat: impl Fn(&StageGraph, StageTask) -> bool) {
        let repeated = self.history.iter_mut().filter(|(task, _)| must_repeat(&self.graph, **task));
        for (rows, bytes) in repeated.filter_map(|(_, history)| history.progress.take()) {
            self.stage.meter.subtract(rows, bytes);
        }
    }

    /// `cause` is `None` for a worker that has drained.
    pub fn lose_worker(&mut self, worker: &str, cause: Option<&str>) {
        if !self.workers.remove(worker) {
            return;
        }
        self.losses.extend(cause.map(|cause| format!("{worker} was lost ({cause}), and its work is done again")));
        // The worker's loss explains the fetches that have failed so far.
        self.fetch_retries.clear();
        for task in self.or_fail_plan(|graph| graph.lose_worker(worker)).unwrap_or_default() {
            let history = self.history.entry(task).or_default();
            history.workers_lost += 1;
            if history.workers_lost >= MAX_WORKERS_LOST {
                let (plan, stage) = (&self.stage.name, self.name_of(task.stage));
                self.error.get_or_insert(Error::cluster(
                    format!("{plan} failed: {MAX_WORKERS_LOST} workers were lost while they ran one task of the stage `{stage}`"),
                    "the task probably has them killed for lack of memory: give the workers more, or lower their \
                     --memory so that they spill sooner; a window over one huge partition cannot spill",
                ));
            }
        }
        self.take_back_progress(StageGraph::is_outstanding);
    }

    fn record_success(&mut self, task: StageTask, worker: &str, input_stages: &[usize], done: TaskDone) {
        for &input in input_stages {
            self.fetch_retries.entry(input).and_modify(FetchRetries::record_success);
        }
        let history = self.history.entry(task).or_default();
        let progress = history.progress.or_else(|| {
            self.stage.meter.add(done.read_rows, done.read_bytes);
            Some((done.read_rows, done.read_bytes))
        });
        *history = TaskHistory { attempts: history.attempts, progress, ..TaskHistory::default() };
        let (attempt, start) = (history.attempts + self.repeats, epoch_millis().saturating_sub(done.millis));
        let (stage, worker) = (done.stage.unwrap_or_else(|| self.name_of(task.stage)), worker.to_owned());
        let record = TaskRecord { stage, worker, rows: done.rows, millis: done.millis, attempt, start };
        self.tasks.push((task.stage as u32, record));
    }

    /// Handles a failed fetch of the output of stage `input`. Returns when to retry it, unless the stage is recomputed
    /// or the plan fails.
    fn record_fetch_failure(&mut self, input: usize, cause: &str) -> Option<Instant> {
        let (now, name, retries) = (Instant::now(), &self.stage.name, self.fetch_retries.entry(input).or_default());
        if !retries.is_failing() {
            tracing::warn!("{name} waits for a worker's shuffle files: {cause}");
        }
        match retries.record_failure(now, self.network_timeout) {
            RetryDecision::After(wait) => return Some(now + wait),
            RetryDecision::Recompute => {
                self.or_fail_plan(|graph| graph.discard_output(input));
                self.take_back_progress(StageGraph::is_outstanding);
            }
            RetryDecision::Fail => {
                let seconds = self.network_timeout.as_secs();
                self.error.get_or_insert(Error::cluster(
                    format!("{name} failed, because a worker's Arrow Flight port could not be reached for {seconds} s"),
                    "check that the addresses in `coordinator workers` can be reached from every machine (--listen, \
                     --advertise), and that each certificate names its host or --tls-worker-name; the coordinator's log has the details, \
                     and its --network-timeout sets how long a run waits",
                ));
            }
        }
        None
    }

    fn name_of(&self, stage: usize) -> String {
        self.stage_names.get(&stage).cloned().flatten().unwrap_or_else(|| format!("{}, stage {stage}", self.stage.name))
    }

    /// Calls planning code. An error or panic in it fails this plan, and not the session of the worker that caused the
    /// call.
    fn or_fail_plan<T>(&mut self, work: impl FnOnce(&mut StageGraph) -> Result<T>) -> Option<T> {
        let result = catch_unwind(AssertUnwindSafe(|| work(&mut self.graph)))
            .unwrap_or_else(|_| Err(thresher_base::panic::panicked()));
        result.map_err(|error| self.error.get_or_insert(unsupported_plan_error(&self.stage, error))).ok()
    }
}

pub fn is_straggler(millis: u64, median_millis: u64) -> bool {
    millis > STRAGGLER_FACTOR * median_millis && millis > median_millis + STRAGGLER_DELAY_MILLIS
}

fn unsupported_plan_error(stage: &Stage, error: Error) -> Error {
    match error {
        Error::Internal(cause) => Error::cluster(
            format!("{} cannot be run on a cluster: {cause}", stage.name),
            "run the job without --cluster, and please report this with the job file",
        ),
        other => other,
    }
}

/// The part of its stage's plan that an attempt runs, and the partitions that it writes.
pub fn restrict_to_task(attempt: &TaskAttempt) -> Result<(Plan, Vec<usize>)> {
    let plan = restrict_stage(attempt.plan.clone(), &attempt.partitions).map_err(Error::internal)?;
    let plan = attempt.slice.iter().try_fold(plan, |plan, slice| slice.restrict(plan))?;
    Ok((plan, compute_global_output_partition_ids(&attempt.plan, &attempt.partitions)))
}

/// Where other workers find the blocks that an attempt wrote.
pub fn block_locations(
    plan: &JobId,
    stage: usize,
    attempt: u32,
    worker: &ExecutorMetadata,
    written: &[ShuffleWritePartition],
) -> Vec<PartitionLocation> {
    let location = |block: &ShuffleWritePartition| PartitionLocation {
        map_partition_id: attempt as usize,
        partition_id: PartitionId::new(plan, stage, block.partition_id as usize),
        executor_meta: worker.clone(),
        partition_stats: PartitionStats::new(Some(block.num_rows), Some(block.num_batches), Some(block.num_bytes)),
        file_id: block.file_id,
        is_sort_shuffle: block.is_sort_shuffle,
    };
    written.iter().map(location).collect()
}
