//! Runs a run's plans on the workers.

use std::collections::BTreeMap;
use std::time::Duration;

use arrow::array::RecordBatch;
use ballista_core::serde::protobuf::job_status::Status;
use ballista_core::serde::protobuf::{JobStatus, PartitionLocation};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use thresher_common::plan::{Plan, Shape, TaskRecord, seal_recursions};
use thresher_common::{Error, Result};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::scheduler::Scheduler;
use super::stages;
use crate::runner::{Activity, Runner, Stage};

/// Small enough that workers end a stage together and that a lost task costs little; large enough
/// that scheduling it is cheap by comparison.
const TASK_BYTES: u64 = 24 << 20;
/// How often a plan may fail on the network while no worker leaves.
const ATTEMPTS: u32 = 3;
const WORKER_CHECK: Duration = Duration::from_millis(100);
const FETCHES: usize = 32;

pub struct OnCluster<'a> {
    scheduler: &'a Scheduler,
    network: Handle,
    cancel: &'a CancellationToken,
    /// Told when the run begins and ceases to wait for a worker.
    waiting: &'a dyn Fn(bool),
    activity: Mutex<Activity>,
}

enum Failure {
    Lasting(Error),
    /// A worker could not be reached.
    Network(String),
}

impl<'a> OnCluster<'a> {
    pub fn new(
        scheduler: &'a Scheduler,
        network: Handle,
        cancel: &'a CancellationToken,
        waiting: &'a dyn Fn(bool),
    ) -> Self {
        Self { scheduler, network, cancel, waiting, activity: Mutex::default() }
    }

    /// Ballista redoes lost tasks by itself. This repeats the whole plan where it gives up, or where
    /// a worker is lost between the plan's end and the fetching of its outcome.
    async fn run_to_end(&self, stage: &Stage, plan: Plan) -> Result<Vec<RecordBatch>> {
        let (name, mut failures, mut repeats) = (&stage.name, 0, 0);
        loop {
            let departures = *self.scheduler.departures.borrow();
            let cause = match self.attempt(stage, plan.clone(), repeats).await {
                Ok(outcome) => return Ok(outcome),
                Err(Failure::Lasting(error)) => return Err(error),
                Err(Failure::Network(cause)) => cause,
            };
            tracing::warn!("{name} is tried again: {cause}");
            tokio::time::sleep(Duration::from_millis(250) * 2u32.pow(failures)).await;
            repeats += 1;
            failures += u32::from(departures == *self.scheduler.departures.borrow());
            if failures == ATTEMPTS {
                return Err(Error::cluster(
                    format!(
                        "{name} failed {ATTEMPTS} times, because a worker's Arrow Flight port could not be reached"
                    ),
                    "check that the addresses in `coordinator workers` can be reached from every machine (--listen, --advertise), \
                     and that each certificate names its host; the coordinator's log has the details",
                ));
            }
        }
    }

    async fn attempt(&self, stage: &Stage, plan: Plan, repeats: u32) -> Result<Vec<RecordBatch>, Failure> {
        let name = &stage.name;
        let (sender, mut statuses) = mpsc::channel(64);
        let id = self.scheduler.submit(stage, repeats, plan, sender).await.map_err(Failure::Lasting)?;
        let outcome = self.cancel.run_until_cancelled(async {
            match self.wait(&mut statuses).await {
                Ok(locations) => Ok(self.fetch(locations).await),
                Err(cause) => Err(cause),
            }
        });
        let outcome = outcome.await;
        let state = self.scheduler.forget(&id, outcome.is_some()).await;
        let mut activity = self.activity.lock();
        activity.warnings.extend(stragglers(&state.tasks));
        activity.tasks.extend(state.tasks.into_iter().map(|(_, task)| task));
        match (outcome, state.error) {
            (None, _) => Err(Failure::Lasting(Error::Cancelled)),
            (Some(Ok(fetched)), _) => fetched.map_err(Failure::Network),
            (Some(Err(cause)), _) if cause.contains("FetchPartitionError") || cause.contains("FetchFailed") => {
                Err(Failure::Network(cause))
            }
            (Some(Err(_)), Some(error)) => Err(Failure::Lasting(error.in_stage(name))),
            (Some(Err(cause)), None) => Err(Failure::Lasting(Error::cluster(
                format!("{name} cannot be run on a cluster: {cause}"),
                "run the job without --cluster, and please report this with the job file",
            ))),
        }
    }

    async fn wait(&self, statuses: &mut mpsc::Receiver<JobStatus>) -> Result<Vec<PartitionLocation>, String> {
        let mut waiting = false;
        loop {
            if waiting != (self.scheduler.slots() == 0) {
                waiting = !waiting;
                (self.waiting)(waiting);
            }
            match tokio::time::timeout(WORKER_CHECK, statuses.recv())
                .await
                .map(|status| status.map(|status| status.status))
            {
                Ok(Some(Some(Status::Successful(job)))) => {
                    waiting.then(|| (self.waiting)(false));
                    return Ok(job.partition_location);
                }
                Ok(Some(Some(Status::Failed(job)))) => return Err(job.error),
                Ok(None) => return Err("the scheduler dropped it".into()),
                _ => {}
            }
        }
    }

    /// Fetches the last stage's messages: counts and file names, never rows.
    async fn fetch(&self, locations: Vec<PartitionLocation>) -> Result<Vec<RecordBatch>, String> {
        let fetch = |location: PartitionLocation| async move {
            let layout = location.layout();
            let (worker, partition) =
                location.executor_meta.zip(location.partition_id).ok_or("an outcome has no place")?;
            let mut client =
                self.scheduler.flight.get(&worker.host, worker.port as u16).await.map_err(|error| error.to_string())?;
            let batches = client.fetch_partition(&worker.id, &partition.into(), location.file_id, layout, false).await;
            batches.map_err(|error| error.to_string())?.try_collect::<Vec<_>>().await.map_err(|error| error.to_string())
        };
        let filled = locations
            .into_iter()
            .filter(|location| location.partition_stats.as_ref().is_none_or(|stats| stats.num_rows != 0));
        stream::iter(filled).map(fetch).buffered(FETCHES).try_concat().await
    }
}

impl Runner for OnCluster<'_> {
    fn shape(&self) -> Shape {
        Shape { slots: self.scheduler.slots().max(1), task_bytes: Some(TASK_BYTES) }
    }

    /// Key hashes wait in shuffle files, and not in memory.
    fn wave_bytes(&self) -> u64 {
        self.shape().slots as u64 * (96 << 20)
    }

    fn run(&self, stage: &Stage, plan: Plan) -> Result<Vec<RecordBatch>> {
        let plan = seal_recursions(plan).and_then(stages::for_ballista).map_err(Error::internal)?;
        self.network.block_on(self.run_to_end(stage, plan))
    }

    /// A worker may be lost at any time, so each task has waited for its own files.
    fn flush(&self) -> Result<()> {
        Ok(())
    }

    fn take_activity(&self) -> Activity {
        std::mem::take(&mut self.activity.lock())
    }
}

/// A warning for each stage whose slowest task held it up: by seconds, and several times the usual.
fn stragglers(tasks: &[(u32, TaskRecord)]) -> Vec<String> {
    let mut stages: BTreeMap<u32, Vec<&TaskRecord>> = BTreeMap::new();
    tasks.iter().for_each(|(stage, task)| stages.entry(*stage).or_default().push(task));
    let straggler = |mut tasks: Vec<&TaskRecord>| {
        tasks.sort_by_key(|task| task.millis);
        let (usual, slowest) = (tasks[(tasks.len() - 1) / 2], *tasks.last()?);
        let cause = if slowest.rows > 2 * usual.rows {
            "It had far more rows: look for a much-repeated join or group key, or a large compressed file, which cannot be split"
        } else {
            "It had about as many rows as the others: look at that worker's machine"
        };
        (slowest.millis > 3 * usual.millis && slowest.millis > usual.millis + 2000).then(|| {
            format!(
                "the stage `{}` had a straggler: a task on {} took {:.1} s, and the median {:.1} s. {cause}",
                slowest.stage,
                slowest.worker,
                slowest.millis as f64 / 1000.0,
                usual.millis as f64 / 1000.0
            )
        })
    };
    stages.into_values().filter_map(straggler).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_task_that_holds_its_stage_up_is_a_straggler() {
        for (tasks, expected) in [
            (vec![(1, 900, 10), (1, 1000, 10), (1, 9000, 90)], Some("far more rows")),
            (vec![(1, 1000, 10), (1, 9000, 10)], Some("that worker's machine")),
            (vec![(1, 10, 10), (1, 10, 10), (1, 900, 10)], None),
            (vec![(1, 5000, 10), (1, 5000, 10), (1, 9000, 10)], None),
            (vec![(1, 1000, 10), (2, 9000, 10)], None),
        ] {
            let record = |&(stage, millis, rows)| {
                (stage, TaskRecord { stage: "s".into(), worker: "w".into(), rows, millis, attempt: 1, start: 0 })
            };
            let warnings = stragglers(&tasks.iter().map(record).collect::<Vec<_>>());
            assert_eq!(warnings.len(), usize::from(expected.is_some()), "{tasks:?}");
            assert!(expected.is_none_or(|cause| warnings[0].contains(cause)), "{warnings:?}");
        }
    }
}
