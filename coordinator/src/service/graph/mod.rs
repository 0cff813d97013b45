//! The stages and tasks of one plan: which can run, and which must run again when a worker is lost. It does no I/O.
//!
//! Ballista's planner cuts the plan into a tree of stages. Its own `ExecutionGraph` is not used, because that keeps a
//! list of each stage's outputs apart from the tasks that wrote them. When it runs a stage again, the outputs of the
//! first attempt stay in the list and are read too; `tests.rs` shows it. Two rules prevent that here:
//!
//! - A stage's output is what its finished tasks hold, and is recorded nowhere else.
//! - All tasks of a stage read the same attempt of its inputs. If any input is lost, the stage starts again.
//!
//! Each attempt of a task has an id of its own, which names its files, so no attempt can touch or read another's.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Instant;

use ballista_core::JobId;
use ballista_core::execution_plans::ShuffleReaderExec;
use ballista_core::serde::scheduler::PartitionLocation;
use ballista_scheduler::physical_optimizer::join_selection::JoinSelection;
use ballista_scheduler::planner::{
    DefaultDistributedPlanner, DistributedPlanner, find_unresolved_shuffles, remove_unresolved_shuffles,
};
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlanProperties;
use thresher_base::{Error, Result};
use thresher_common::plan::Plan;
use thresher_node::cluster::shuffle;
use thresher_proto::ShuffleRead;

use super::fault;

/// A task of a stage, which may have several attempts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Task {
    pub stage: usize,
    pub index: usize,
}

/// One attempt of a task.
pub struct Attempt {
    pub id: u32,
    pub task: Task,
    /// How many tasks its stage has.
    pub siblings: usize,
    /// The whole stage's plan, and the partitions of it that this task runs.
    pub plan: Plan,
    pub partitions: Vec<usize>,
}

pub struct Graph {
    stages: BTreeMap<usize, Stage>,
    /// The stage whose output is the plan's result.
    root: usize,
    options: ConfigOptions,
    /// By the attempt's id, with its worker.
    running: HashMap<u32, (Task, String)>,
    attempts: u32,
    /// Running attempts whose input was lost, with their workers.
    superseded: Vec<(u32, String)>,
}

struct Stage {
    /// Does not know yet where its inputs are.
    plan: Plan,
    inputs: Vec<usize>,
    /// Once all its inputs were complete.
    resolved: Option<Resolved>,
}

struct Resolved {
    plan: Plan,
    /// The partitions of each task.
    tasks: Vec<Vec<usize>>,
    pending: BTreeSet<usize>,
    /// For each finished task, its worker and the blocks that it wrote.
    finished: BTreeMap<usize, (String, Vec<PartitionLocation>)>,
    /// No task starts before this.
    paused_until: Option<Instant>,
}

impl Stage {
    fn is_complete(&self) -> bool {
        self.resolved.as_ref().is_some_and(|stage| stage.finished.len() == stage.tasks.len())
    }

    fn output(&self) -> Vec<PartitionLocation> {
        let finished = self.resolved.iter().flat_map(|stage| stage.finished.values());
        let mut blocks = finished.flat_map(|(_, blocks)| blocks).cloned().collect();
        fault::misplace_block(&mut blocks);
        blocks
    }
}

impl Graph {
    pub fn new(id: &JobId, plan: Plan, options: ConfigOptions) -> Result<Self> {
        let cut = DefaultDistributedPlanner::new().plan_query_stages(id, plan, &options).map_err(Error::internal)?;
        let root = cut.last().map(|stage| stage.stage_id()).ok_or_else(|| Error::internal("a plan has no stage"))?;
        let mut stages = BTreeMap::new();
        for stage in cut {
            let (id, plan): (usize, Plan) = (stage.stage_id(), stage);
            let inputs = find_unresolved_shuffles(&plan).map_err(Error::internal)?;
            let inputs = inputs.iter().map(|input| input.stage_id).collect();
            stages.insert(id, Stage { plan, inputs, resolved: None });
        }
        let mut graph = Self { stages, root, options, running: HashMap::new(), attempts: 0, superseded: Vec::new() };
        graph.update(root)?;
        Ok(graph)
    }

    pub fn root(&self) -> usize {
        self.root
    }

    /// Where the plan's result is, once all of it is there.
    pub fn result(&self) -> Option<Vec<PartitionLocation>> {
        Some(&self.stages[&self.root]).filter(|root| root.is_complete()).map(Stage::output)
    }

    pub fn result_read(&self, locations: &[PartitionLocation]) -> ShuffleRead {
        shuffle::read_of(self.root, locations)
    }

    pub fn running_tasks(&self) -> usize {
        self.running.len()
    }

    pub fn pending_tasks(&self) -> usize {
        self.runnable(self.root).iter().map(|(_, stage)| stage.pending.len()).sum()
    }

    /// The task that should start next.
    pub fn next_task(&self, now: Instant) -> Option<Task> {
        let mut stages = self.runnable(self.root).into_iter();
        stages.find_map(|(id, stage)| {
            let index = *stage.pending.first().filter(|_| stage.paused_until.is_none_or(|until| until <= now))?;
            Some(Task { stage: id, index })
        })
    }

    /// `None` unless the task is pending.
    pub fn start(&mut self, task: Task, worker: &str) -> Option<Attempt> {
        let stage = self.resolved(task.stage)?;
        stage.pending.take(&task.index)?;
        let (plan, partitions, siblings) = (stage.plan.clone(), stage.tasks[task.index].clone(), stage.tasks.len());
        self.attempts += 1;
        self.running.insert(self.attempts, (task, worker.to_owned()));
        Some(Attempt { id: self.attempts, task, siblings, plan, partitions })
    }

    /// The task of an attempt, unless the attempt has ended or was superseded.
    pub fn task_of(&self, attempt: u32) -> Option<Task> {
        self.running.get(&attempt).map(|(task, _)| *task)
    }

    pub fn finish(&mut self, attempt: u32, blocks: Vec<PartitionLocation>) -> Result<()> {
        if let Some((task, worker)) = self.running.remove(&attempt)
            && let Some(stage) = self.resolved(task.stage)
        {
            stage.finished.insert(task.index, (worker, blocks));
        }
        self.update(self.root)
    }

    /// Makes an attempt's task pending again.
    pub fn retry(&mut self, attempt: u32) {
        if let Some((task, _)) = self.running.remove(&attempt)
            && let Some(stage) = self.resolved(task.stage)
        {
            stage.pending.insert(task.index);
        }
    }

    pub fn pause(&mut self, stage: usize, until: Instant) {
        if let Some(stage) = self.resolved(stage) {
            stage.paused_until = Some(until);
        }
    }

    /// Has a stage run again from its start.
    pub fn discard_output(&mut self, stage: usize) -> Result<()> {
        self.reset(stage);
        self.update(self.root)
    }

    /// Has all that a worker ran or holds done again, where it is still needed. Gives the tasks that it was running.
    pub fn lose_worker(&mut self, worker: &str) -> Result<Vec<Task>> {
        let lost = self.running.iter().filter(|(_, (_, own))| own == worker);
        let (attempts, tasks): (Vec<u32>, Vec<Task>) = lost.map(|(attempt, (task, _))| (*attempt, *task)).unzip();
        attempts.into_iter().for_each(|attempt| self.retry(attempt));
        for stage in self.stages.values_mut().filter_map(|stage| stage.resolved.as_mut()) {
            stage.pending.extend(stage.finished.extract_if(.., |_, (own, _)| own == worker).map(|(index, _)| index));
        }
        self.update(self.root)?;
        Ok(tasks)
    }

    /// The attempts that should be cancelled, with their workers.
    pub fn take_superseded(&mut self) -> Vec<(u32, String)> {
        std::mem::take(&mut self.superseded)
    }

    fn resolved(&mut self, stage: usize) -> Option<&mut Resolved> {
        self.stages.get_mut(&stage)?.resolved.as_mut()
    }

    /// The stages at or below `id` whose output is needed and whose inputs are complete.
    fn runnable(&self, id: usize) -> Vec<(usize, &Resolved)> {
        match &self.stages[&id] {
            stage if stage.is_complete() => Vec::new(),
            Stage { resolved: Some(resolved), .. } => vec![(id, resolved)],
            Stage { inputs, .. } => inputs.iter().flat_map(|&input| self.runnable(input)).collect(),
        }
    }

    /// Restores the rule that an unfinished stage is resolved exactly if its inputs are complete. A complete stage
    /// needs its inputs no more, so their loss matters only if it comes to be unfinished again.
    fn update(&mut self, id: usize) -> Result<()> {
        let stage = &self.stages[&id];
        if stage.is_complete() {
            return Ok(());
        }
        if stage.inputs.iter().any(|input| !self.stages[input].is_complete()) {
            let inputs = stage.inputs.clone();
            self.reset(id);
            return inputs.into_iter().try_for_each(|input| self.update(input));
        }
        if stage.resolved.is_none() {
            let resolved = Some(self.resolve(stage)?);
            self.stages.entry(id).and_modify(|stage| stage.resolved = resolved);
        }
        Ok(())
    }

    fn reset(&mut self, id: usize) {
        if self.stages.get_mut(&id).and_then(|stage| stage.resolved.take()).is_some() {
            let superseded = self.running.extract_if(|_, (task, _)| task.stage == id);
            self.superseded.extend(superseded.map(|(attempt, (_, worker))| (attempt, worker)));
        }
    }

    fn resolve(&self, stage: &Stage) -> Result<Resolved> {
        let by_partition = |input: &usize| {
            let mut partitions: HashMap<usize, Vec<PartitionLocation>> = HashMap::new();
            for block in self.stages[input].output() {
                partitions.entry(block.partition_id.partition_id).or_default().push(block);
            }
            (*input, partitions)
        };
        let mut plan = stage.plan.clone();
        if !stage.inputs.is_empty() {
            let inputs = stage.inputs.iter().map(by_partition).collect();
            plan = remove_unresolved_shuffles(plan, &inputs).map_err(Error::internal)?;
            // The inputs' real sizes are known now.
            plan = JoinSelection::new().optimize(plan, &self.options).map_err(Error::internal)?;
        }
        let rows = plan.children().first().copied().ok_or_else(|| Error::internal("a stage has no input"))?;
        let partitions = 0..rows.output_partitioning().partition_count().max(1);
        let tasks: Vec<Vec<usize>> = match passes_through_one_partition(rows) {
            true => vec![partitions.collect()],
            false => partitions.map(|partition| vec![partition]).collect(),
        };
        Ok(Resolved { plan, pending: (0..tasks.len()).collect(), tasks, finished: BTreeMap::new(), paused_until: None })
    }
}

/// Such a stage is one task, as in Ballista's scheduler, since each of several would compute all of its rows.
fn passes_through_one_partition(plan: &Plan) -> bool {
    !plan.is::<ShuffleReaderExec>()
        && (plan.output_partitioning().partition_count() == 1
            || matches!(plan.children()[..], [input] if passes_through_one_partition(input)))
}
