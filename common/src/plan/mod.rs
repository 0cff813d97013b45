//! Thresher's steps as DataFusion operators.
//!
//! Every step is a [`StepExec`] above either a list of work or another plan. The same plans run
//! in one process and on Ballista, which cuts them into stages at each [`exchange`].

mod cancel;
mod exec;
mod fold;
mod lookup;
mod parallelism;
mod progress;
mod provider;
mod step;
mod task_log;
mod work_stealing;
mod wrap;

use std::sync::Arc;

use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, Partitioning};
use serde::Serialize;
use thresher_base::{Error, Result};

pub use cancel::cancellable;
pub use exec::{StepDescription, StepExec, stage_name};
pub use lookup::use_lookup_joins;
pub use parallelism::Parallelism;
pub use progress::{Progress, ProgressMeter};
pub use provider::InputProvider;
pub use step::Step;
pub use task_log::{TaskLog, TaskMetricsTotal, TaskRecord, epoch_millis};
pub use work_stealing::enable_work_stealing;
pub use wrap::WrapStreamExec;

use crate::step::message::{self, MessageKind, Outbox};

pub type Plan = Arc<dyn ExecutionPlan>;

/// A leaf that gives each task a range of `items`. The ranges have about equal weight.
///
/// It must be DataFusion's own memory source: Ballista restricts that to a task's partitions, and
/// would give all of a custom leaf to every task.
pub fn work_list<T: Serialize>(items: &[T], weight: impl Fn(&T) -> u64, parallelism: &Parallelism) -> Result<Plan> {
    let weights: Vec<u64> = items.iter().map(weight).collect();
    let task = |range: std::ops::Range<usize>| {
        let mut outbox = Outbox::default();
        for item in &items[range] {
            outbox.send_json(0, MessageKind::Work, item)?;
        }
        Ok(vec![outbox.take()?])
    };
    let tasks = parallelism.assign(&weights).into_iter().map(task).collect::<Result<Vec<_>>>()?;
    Ok(MemorySourceConfig::try_new_exec(&tasks, message::schema(), None).map_err(Error::internal)?)
}

/// Repartitions messages by their route, so that all messages of a route reach the same one of `tasks` tasks.
pub fn exchange(input: Plan, tasks: usize) -> Result<Plan> {
    let by_route = Partitioning::Hash(vec![Arc::new(Column::new("route", 0))], tasks);
    Ok(Arc::new(RepartitionExec::try_new(input, by_route).map_err(Error::internal)?))
}
