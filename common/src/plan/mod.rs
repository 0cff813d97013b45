//! Thresher's steps as DataFusion operators.
//!
//! Every step is a [`StepExec`] above either a list of work or another plan. The same plans run
//! in one process and on Ballista, which cuts them into stages at each [`exchange`].

mod cancel;
mod exec;
mod fold;
mod joins;
mod lookup;
mod optimizer;
mod parallelism;
mod progress;
mod provider;
mod pushdown;
mod step;
mod task_log;
mod window;
mod work_stealing;
mod wrap;

use std::sync::Arc;

use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary as with_children;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, Partitioning};
use serde::Serialize;
use thresher_base::{Error, Result};

pub use cancel::cancellable;
pub use exec::{StepDescription, StepExec, stage_name};
pub use joins::streams_probe_side;
pub use optimizer::{CLUSTER_BROADCAST_BYTES, Estimate, describe_plan, planning_session};
pub use parallelism::Parallelism;
pub use progress::{Progress, ProgressMeter};
pub use provider::InputProvider;
pub use pushdown::push_down_filters;
pub use step::Step;
pub use task_log::{StageTrace, TaskLog, TaskMetricsTotal, TaskRecord, epoch_millis};
pub use work_stealing::enable_work_stealing;
pub use wrap::WrapStreamExec;

use crate::step::message::{self, MessageKind, Outbox};

pub type Plan = Arc<dyn ExecutionPlan>;

/// A leaf that gives each task a range of `items`. The ranges have about equal weight.
///
/// It must be DataFusion's own memory source: Ballista restricts that to a task's partitions, and
/// would give all of a custom leaf to every task.
pub fn work_list<T: Serialize>(items: &[T], weight: impl Fn(&T) -> u64, parallelism: &Parallelism) -> Result<Plan> {
    grouped_work_list(&Vec::from_iter(items.chunks(1)), weight, parallelism)
}

/// The same, in which the items of a group stay in one task, unless work stealing is enabled.
pub fn grouped_work_list<T: Serialize>(
    groups: &[&[T]],
    weight: impl Fn(&T) -> u64,
    parallelism: &Parallelism,
) -> Result<Plan> {
    let weights: Vec<u64> = groups.iter().map(|group| group.iter().map(&weight).sum()).collect();
    let task = |range: std::ops::Range<usize>| {
        let mut outbox = Outbox::default();
        for item in groups[range].iter().copied().flatten() {
            outbox.send_json(0, MessageKind::Work, item)?;
        }
        Ok(vec![outbox.take()?])
    };
    let tasks = parallelism.assign(&weights).into_iter().map(task).collect::<Result<Vec<_>>>()?;
    Ok(MemorySourceConfig::try_new_exec(&tasks, message::schema(), None).map_err(Error::internal)?)
}

/// Repartitions messages by their route, so that all messages of a route reach the same one of `tasks` tasks.
pub fn exchange(input: Plan, tasks: usize) -> Result<Plan> {
    exchange_by(input, &[0], tasks)
}

/// Repartitions rows, so that those with equal `columns` reach the same one of `tasks` tasks.
pub fn exchange_by(input: Plan, columns: &[usize], tasks: usize) -> Result<Plan> {
    let schema = input.schema();
    let keys = columns.iter().map(|&column| Arc::new(Column::new(schema.field(column).name(), column)) as _);
    Ok(Arc::new(RepartitionExec::try_new(input, Partitioning::Hash(keys.collect(), tasks)).map_err(Error::internal)?))
}
