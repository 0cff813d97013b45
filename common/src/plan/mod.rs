//! Thresher's steps as DataFusion operators.
//!
//! Every step is a [`StepExec`] above either a list of work or another plan. The same plans run
//! in one process and on Ballista, which cuts them into stages at each [`exchange`].

mod backlog;
mod cancel;
mod exec;
mod lookup;
mod meter;
mod parallelism;
mod provider;
mod record;
mod step;
mod wrap;

use std::sync::Arc;

use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, Partitioning};
use serde::Serialize;

pub use backlog::enable_work_stealing;
pub use cancel::cancellable;
pub use exec::{Description, StepExec, stage_name};
pub use lookup::use_lookup_joins;
pub use meter::{Progress, ProgressMeter};
pub use parallelism::Parallelism;
pub use provider::Provider;
pub use record::{TaskLog, TaskRecord, TaskTotal, epoch_millis};
pub use step::Step;
pub use wrap::WrapStreamExec;

use crate::step::message::{self, Kind, Outbox};
use thresher_base::{Error, Result};

pub type Plan = Arc<dyn ExecutionPlan>;

/// A leaf that hands each task its share of `items`, of about equal weight.
///
/// It must be DataFusion's own memory source: Ballista restricts that to a task's partitions, and
/// would give all of a custom leaf to every task.
pub fn work_list<T: Serialize>(items: &[T], weight: impl Fn(&T) -> u64, parallelism: &Parallelism) -> Result<Plan> {
    let weights: Vec<u64> = items.iter().map(weight).collect();
    let task = |share: std::ops::Range<usize>| {
        let mut outbox = Outbox::default();
        for item in &items[share] {
            outbox.send_json(0, Kind::Work, item)?;
        }
        Ok(vec![outbox.take()?])
    };
    let tasks = parallelism.assign(&weights).into_iter().map(task).collect::<Result<Vec<_>>>()?;
    Ok(MemorySourceConfig::try_new_exec(&tasks, message::schema(), None).map_err(Error::internal)?)
}

/// Brings the messages of each route together in one of `tasks` tasks.
pub fn exchange(input: Plan, tasks: usize) -> Result<Plan> {
    let by_route = Partitioning::Hash(vec![Arc::new(Column::new("route", 0))], tasks);
    Ok(Arc::new(RepartitionExec::try_new(input, by_route).map_err(Error::internal)?))
}
