//! Runs a run's plans on the workers.

use std::collections::BTreeMap;
use std::time::Duration;

use arrow::array::RecordBatch;
use ballista_core::serde::scheduler::PartitionLocation;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use thresher_base::{Error, Result};
use thresher_common::plan::{Parallelism, Plan, TaskRecord};
use thresher_node::shuffle;
use thresher_node::workarounds::rewrite_for_stages;
use tokio::runtime::Handle;

use super::run_handle::RunHandle;
use super::running_plan::is_straggler;
use super::scheduler::Scheduler;
use crate::runner::{Activity, Runner, Stage};

/// A task's input is small enough that workers end a stage together and that a lost task costs little, and large enough
/// that scheduling it is cheap by comparison.
const TASK_BYTES: u64 = 24 << 20;
/// How often a plan is run before a failed audit fails the run.
const MAX_AUDITS: u32 = 3;
const WORKER_POLL_INTERVAL: Duration = Duration::from_millis(100);
const CONCURRENT_FETCHES: usize = 32;

pub struct ClusterRunner<'a> {
    scheduler: &'a Scheduler,
    network: Handle,
    run: &'a RunHandle,
    activity: Mutex<Activity>,
}

impl<'a> ClusterRunner<'a> {
    pub fn new(scheduler: &'a Scheduler, network: Handle, run: &'a RunHandle) -> Self {
        Self { scheduler, network, run, activity: Mutex::default() }
    }

    /// Several plans of the run may have lost the same worker.
    fn report_losses(&self, losses: Vec<String>) {
        for loss in losses {
            if self.run.record_loss(&loss) {
                self.activity.lock().warnings.push(loss);
            }
        }
    }

    /// Runs the plan, and again from the start if its audit fails.
    async fn run_audited(&self, stage: &Stage, plan: Plan) -> Result<Vec<RecordBatch>> {
        let mut repeats = 0;
        loop {
            let id = self.scheduler.submit(stage, repeats, plan.clone())?;
            let outcome = stage.cancel.run_until_cancelled(self.wait_and_fetch(&id)).await;
            let mut ended = self.scheduler.remove_plan(&id)?;
            self.report_losses(std::mem::take(&mut ended.losses));
            let mut activity = self.activity.lock();
            activity.warnings.extend(straggler_warnings(&ended.tasks));
            activity.tasks.extend(ended.tasks.drain(..).map(|(_, task)| task));
            let (locations, messages) = outcome.ok_or(Error::Cancelled)??;
            let Err(mismatch) = ended.audit_log.audit(&ended.graph.result_read(&locations)) else {
                return Ok(messages);
            };
            ended.take_back_progress(|_, _| true);
            repeats += 1;
            if repeats == MAX_AUDITS {
                return Err(Error::internal(format!("{} failed its audit {MAX_AUDITS} times: {mismatch}", stage.name)));
            }
            let warning = format!("{} was done again, because {mismatch}", stage.name);
            tracing::warn!("{warning}");
            activity.warnings.push(warning);
        }
    }

    /// The last stage's messages, and where they came from. A worker may be lost even while they are fetched.
    async fn wait_and_fetch(&self, id: &str) -> Result<(Vec<PartitionLocation>, Vec<RecordBatch>)> {
        loop {
            let locations = self.wait(id).await?;
            match self.fetch(&locations).await {
                Ok(messages) => return Ok((locations, messages)),
                Err(cause) => self.scheduler.record_result_fetch_failure(id, &cause),
            }
        }
    }

    async fn wait(&self, id: &str) -> Result<Vec<PartitionLocation>> {
        let (mut changes, mut waiting) = (self.scheduler.changes.subscribe(), false);
        loop {
            let result = self.scheduler.result(id);
            let lacks_workers = result.is_none() && self.scheduler.slots() == 0;
            self.report_losses(self.scheduler.take_losses(id));
            if lacks_workers != waiting {
                waiting = lacks_workers;
                self.run.set_waiting(waiting, self.scheduler.has_a_worker_left());
            }
            if let Some(result) = result {
                return result;
            }
            let _ = tokio::time::timeout(WORKER_POLL_INTERVAL, changes.changed()).await;
        }
    }

    /// Fetches the last stage's messages: counts and file names, never rows.
    async fn fetch(&self, locations: &[PartitionLocation]) -> Result<Vec<RecordBatch>, String> {
        let non_empty = locations.iter().filter(|location| shuffle::row_count(location) > 0);
        let fetches: Vec<_> = non_empty.map(|location| self.scheduler.flight.fetch_block(location)).collect();
        stream::iter(fetches).buffered(CONCURRENT_FETCHES).try_concat().await
    }
}

impl Runner for ClusterRunner<'_> {
    fn parallelism(&self) -> Parallelism {
        Parallelism { slots: self.scheduler.slots().max(1), task_bytes: Some(TASK_BYTES) }
    }

    /// Key hashes wait in shuffle files, and not in memory.
    fn round_bytes(&self) -> u64 {
        self.parallelism().slots as u64 * (96 << 20)
    }

    fn run(&self, stage: &Stage, plan: Plan) -> Result<Vec<RecordBatch>> {
        let plan = rewrite_for_stages(plan).map_err(Error::internal)?;
        self.network.block_on(self.run_audited(stage, plan))
    }

    /// A worker may be lost at any time, so no task has ended before its own files were durable.
    fn flush(&self) -> Result<()> {
        Ok(())
    }

    fn take_activity(&self) -> Activity {
        std::mem::take(&mut self.activity.lock())
    }
}

/// The tasks that a run is known to have left. Its plans hold only a round of them, which is sized by the present slots.
pub fn remaining_tasks(scheduler: &Scheduler, run: &RunHandle) -> u64 {
    (scheduler.tasks_of(&run.report().run) as u64).max(run.meter.remaining_bytes().div_ceil(TASK_BYTES))
}

/// A warning for each stage whose slowest task took several times as long as the median, and seconds longer.
fn straggler_warnings(tasks: &[(u32, TaskRecord)]) -> Vec<String> {
    let mut stages: BTreeMap<u32, Vec<&TaskRecord>> = BTreeMap::new();
    tasks.iter().for_each(|(stage, task)| stages.entry(*stage).or_default().push(task));
    let straggler = |mut tasks: Vec<&TaskRecord>| {
        tasks.sort_by_key(|task| task.millis);
        let (median, slowest) = (tasks[(tasks.len() - 1) / 2], *tasks.last()?);
        let cause = if slowest.rows > 2 * median.rows {
            "It had far more rows: look for a much-repeated join or group key, or a large compressed file, which cannot be split"
        } else {
            "It had about as many rows as the others: look at that worker's machine"
        };
        is_straggler(slowest.millis, median.millis).then(|| {
            format!(
                "the stage `{}` had a straggler: a task on {} took {:.1} s, and the median {:.1} s. {cause}",
                slowest.stage,
                slowest.worker,
                slowest.millis as f64 / 1000.0,
                median.millis as f64 / 1000.0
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
            let warnings = straggler_warnings(&tasks.iter().map(record).collect::<Vec<_>>());
            assert_eq!(warnings.len(), usize::from(expected.is_some()), "{tasks:?}");
            assert!(expected.is_none_or(|cause| warnings[0].contains(cause)), "{warnings:?}");
        }
    }
}
