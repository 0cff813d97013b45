//! The stages and tasks of one plan: which can run, and which must run again when a worker is lost. It does no I/O.
//!
//! Ballista's planner cuts the plan into a tree of stages. Its own `ExecutionGraph` is not used, because that keeps a
//! list of each stage's outputs apart from the tasks that wrote them. When it runs a stage again, the outputs of the
//! first attempt stay in the list and are read too; a canary in `tests.rs` shows it. Two rules prevent that here:
//!
//! - A stage's output is what its finished tasks hold, and is recorded nowhere else.
//! - All tasks of a stage read the same attempt of its inputs. If any input is lost, the stage starts again.
//!
//! Each attempt of a task has an id of its own, which names its files, so no attempt can touch or read another's. A slow
//! task may therefore have two attempts at once. The first to finish counts.

mod skew;
#[cfg(test)]
mod tests;
mod unions;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Instant;

use ballista_core::JobId;
use ballista_core::execution_plans::ShuffleReaderExec;
use ballista_core::serde::scheduler::PartitionLocation;
use ballista_scheduler::physical_optimizer::join_selection::JoinSelection;
use ballista_scheduler::planner::{
    DefaultDistributedPlanner, DistributedPlanner, find_unresolved_shuffles, remove_unresolved_shuffles,
};
use datafusion::common::tree_node::TreeNode;
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlanProperties;
use thresher_base::{Error, Result};
use thresher_common::plan::{Plan, StepExec};
use thresher_node::shuffle;
use thresher_proto::ShuffleRead;

pub use self::skew::Slice;
pub use self::unions::restrict_stage;
use super::fault;

/// A task of a stage, which may have several attempts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StageTask {
    pub stage: usize,
    pub index: usize,
}

/// One attempt of a task.
pub struct TaskAttempt {
    pub id: u32,
    pub task: StageTask,
    /// How many tasks its stage has.
    pub stage_tasks: usize,
    /// The whole stage's plan, and the partitions of it that this task runs.
    pub plan: Plan,
    pub partitions: Vec<usize>,
    pub slice: Option<Slice>,
}

pub struct StageGraph {
    stages: BTreeMap<usize, StageNode>,
    /// The stage whose output is the plan's result.
    root: usize,
    options: ConfigOptions,
    /// The task and the worker of each running attempt, by the attempt's id.
    running: HashMap<u32, (StageTask, String)>,
    /// The number of attempts so far, which is also the id of the latest.
    attempts: u32,
    /// Running attempts whose input was lost, or whose task another has finished, with their workers.
    superseded: Vec<(u32, String)>,
}

struct StageNode {
    /// The plan before the locations of its inputs are filled in.
    plan: Plan,
    inputs: Vec<usize>,
    /// It is set once all inputs are complete.
    resolved: Option<ResolvedStage>,
}

struct ResolvedStage {
    plan: Plan,
    /// The partitions of each task.
    tasks: Vec<(Vec<usize>, Option<Slice>)>,
    reads_files: bool,
    pending: BTreeSet<usize>,
    /// For each finished task, its worker and the blocks that it wrote.
    finished: BTreeMap<usize, (String, Vec<PartitionLocation>)>,
    /// No task starts before this time.
    paused_until: Option<Instant>,
}

/// A worker's place among the workers.
#[derive(Debug, Clone, Copy)]
pub struct Seat {
    pub index: usize,
    pub count: usize,
}

impl ResolvedStage {
    /// Each worker has its own part of the tasks that read files, so that it finds what it has read in an earlier stage
    /// in its caches. Once it has done those, it takes the last of another's.
    fn next_for(&self, Seat { index, count }: Seat) -> Option<usize> {
        if !self.reads_files {
            return self.pending.first().copied();
        }
        let [start, end] = [index, index + 1].map(|seat| (seat * self.tasks.len()).div_ceil(count));
        self.pending.range(start..end).next().or(self.pending.last()).copied()
    }
}

impl StageNode {
    fn is_complete(&self) -> bool {
        self.resolved.as_ref().is_some_and(|stage| stage.finished.len() == stage.tasks.len())
    }

    fn output(&self) -> Vec<PartitionLocation> {
        let finished = self.resolved.iter().flat_map(|stage| stage.finished.values());
        let mut blocks = finished.flat_map(|(_, blocks)| blocks).cloned().collect();
        fault::inject(&mut blocks);
        blocks
    }
}

impl StageGraph {
    pub fn new(id: &JobId, plan: Plan, options: ConfigOptions) -> Result<Self> {
        let planned =
            DefaultDistributedPlanner::new().plan_query_stages(id, plan, &options).map_err(Error::internal)?;
        let root =
            planned.last().map(|stage| stage.stage_id()).ok_or_else(|| Error::internal("a plan has no stage"))?;
        let mut stages = BTreeMap::new();
        for stage in planned {
            let (id, plan): (usize, Plan) = (stage.stage_id(), stage);
            let inputs = find_unresolved_shuffles(&plan).map_err(Error::internal)?;
            let inputs = inputs.iter().map(|input| input.stage_id).collect();
            stages.insert(id, StageNode { plan, inputs, resolved: None });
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
        let root = &self.stages[&self.root];
        root.is_complete().then(|| root.output())
    }

    pub fn result_read(&self, locations: &[PartitionLocation]) -> ShuffleRead {
        shuffle::describe_read(self.root, locations)
    }

    pub fn running_tasks(&self) -> usize {
        self.running.len()
    }

    pub fn pending_tasks(&self) -> usize {
        self.runnable(self.root).iter().map(|(_, stage)| stage.pending.len()).sum()
    }

    /// Whether the plan needs this task's output, and does not have it.
    pub fn is_outstanding(&self, task: StageTask) -> bool {
        self.is_outstanding_below(self.root, task)
    }

    fn is_outstanding_below(&self, id: usize, task: StageTask) -> bool {
        match &self.stages[&id] {
            stage if stage.is_complete() => false,
            StageNode { resolved, .. } if id == task.stage => {
                resolved.as_ref().is_none_or(|stage| !stage.finished.contains_key(&task.index))
            }
            StageNode { inputs, .. } => inputs.iter().any(|&input| self.is_outstanding_below(input, task)),
        }
    }

    /// The task that a worker should start next.
    pub fn next_task(&self, now: Instant, seat: Seat) -> Option<StageTask> {
        let mut stages = self.runnable(self.root).into_iter();
        stages.find_map(|(id, stage)| {
            let index = stage.next_for(seat).filter(|_| stage.paused_until.is_none_or(|until| until <= now))?;
            Some(StageTask { stage: id, index })
        })
    }

    /// The running attempts that are the only one of their task, on another worker than this, and of a stage that is at
    /// least half finished.
    pub fn lone_attempts(&self, worker: &str) -> impl Iterator<Item = (u32, StageTask)> {
        let is_lone = move |(task, own_worker): &(StageTask, String)| {
            let stage = self.stages[&task.stage].resolved.as_ref();
            stage.is_some_and(|stage| 2 * stage.finished.len() >= stage.tasks.len())
                && own_worker != worker
                && self.attempts_of(*task) == 1
        };
        self.running.iter().filter(move |(_, running)| is_lone(running)).map(|(attempt, (task, _))| (*attempt, *task))
    }

    fn attempts_of(&self, task: StageTask) -> usize {
        self.running.values().filter(|(running, _)| *running == task).count()
    }

    /// Starts a new attempt of a task. `None` unless the task is pending or running.
    pub fn start(&mut self, task: StageTask, worker: &str) -> Option<TaskAttempt> {
        if !self.resolved(task.stage)?.pending.remove(&task.index) && self.attempts_of(task) == 0 {
            return None;
        }
        let stage = self.resolved(task.stage)?;
        let (plan, (partitions, slice), stage_tasks) =
            (stage.plan.clone(), stage.tasks[task.index].clone(), stage.tasks.len());
        self.attempts += 1;
        self.running.insert(self.attempts, (task, worker.to_owned()));
        Some(TaskAttempt { id: self.attempts, task, stage_tasks, plan, partitions, slice })
    }

    /// The task of an attempt, unless the attempt has ended or was superseded.
    pub fn task_of(&self, attempt: u32) -> Option<StageTask> {
        self.running.get(&attempt).map(|(task, _)| *task)
    }

    pub fn finish(&mut self, attempt: u32, blocks: Vec<PartitionLocation>) -> Result<()> {
        if let Some((task, worker)) = self.running.remove(&attempt)
            && let Some(stage) = self.resolved(task.stage)
        {
            stage.finished.insert(task.index, (worker, blocks));
            self.supersede(|other| other == task);
        }
        self.update(self.root)
    }

    /// Makes an attempt's task pending again, unless it has another.
    pub fn retry(&mut self, attempt: u32) {
        if let Some((task, _)) = self.running.remove(&attempt)
            && self.attempts_of(task) == 0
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

    /// Discards a stage's output, so that all its tasks run again.
    pub fn discard_output(&mut self, stage: usize) -> Result<()> {
        self.reset(stage);
        self.update(self.root)
    }

    /// Reschedules the tasks that a worker was running or whose output it held, where they are still needed. Returns
    /// the tasks that it was running.
    pub fn lose_worker(&mut self, worker: &str) -> Result<Vec<StageTask>> {
        let lost = self.running.iter().filter(|(_, (_, task_worker))| task_worker == worker);
        let (attempts, tasks): (Vec<u32>, Vec<StageTask>) = lost.map(|(attempt, (task, _))| (*attempt, *task)).unzip();
        attempts.into_iter().for_each(|attempt| self.retry(attempt));
        for stage in self.stages.values_mut().filter_map(|stage| stage.resolved.as_mut()) {
            stage.pending.extend(
                stage.finished.extract_if(.., |_, (task_worker, _)| task_worker == worker).map(|(index, _)| index),
            );
        }
        self.update(self.root)?;
        Ok(tasks)
    }

    /// The attempts that should be cancelled, with their workers.
    pub fn take_superseded(&mut self) -> Vec<(u32, String)> {
        std::mem::take(&mut self.superseded)
    }

    fn resolved(&mut self, stage: usize) -> Option<&mut ResolvedStage> {
        self.stages.get_mut(&stage)?.resolved.as_mut()
    }

    /// The stages at or below `id` whose output is needed and whose inputs are complete.
    fn runnable(&self, id: usize) -> Vec<(usize, &ResolvedStage)> {
        match &self.stages[&id] {
            stage if stage.is_complete() => Vec::new(),
            StageNode { resolved: Some(resolved), .. } => vec![(id, resolved)],
            StageNode { inputs, .. } => inputs.iter().flat_map(|&input| self.runnable(input)).collect(),
        }
    }

    /// Restores the rule that an unfinished stage is resolved exactly if its inputs are complete. A complete stage
    /// no longer needs its inputs, so their loss matters only if it becomes unfinished again.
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
            self.supersede(|task| task.stage == id);
        }
    }

    fn supersede(&mut self, is_superseded: impl Fn(StageTask) -> bool) {
        let superseded = self.running.extract_if(|_, (task, _)| is_superseded(*task));
        self.superseded.extend(superseded.map(|(attempt, (_, worker))| (attempt, worker)));
    }

    fn resolve(&self, stage: &StageNode) -> Result<ResolvedStage> {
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
        let tasks: Vec<_> = if passes_through_one_partition(rows) {
            vec![((0..rows.output_partitioning().partition_count().max(1)).collect(), None)]
        } else {
            skew::tasks(rows).into_iter().map(|(partition, slice)| (vec![partition], slice)).collect()
        };
        Ok(ResolvedStage {
            reads_files: plan
                .exists(|node| Ok(node.downcast_ref::<StepExec>().is_some_and(StepExec::reads_splits)))
                .unwrap_or(false),
            plan,
            pending: (0..tasks.len()).collect(),
            tasks,
            finished: BTreeMap::new(),
            paused_until: None,
        })
    }
}

/// Whether all of a stage's rows pass through one partition. Such a stage is one task, as in Ballista's scheduler,
/// since each of several tasks would compute all the rows.
fn passes_through_one_partition(plan: &Plan) -> bool {
    !plan.is::<ShuffleReaderExec>()
        && (plan.output_partitioning().partition_count() == 1
            || matches!(plan.children()[..], [input] if passes_through_one_partition(input)))
}
