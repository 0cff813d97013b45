//! Divides a partition of a join that has far more rows than the others, as it does when one key is very common.
//!
//! Each of its tasks reads some blocks of one side, and all of the other. That gives the join's rows if it decides on
//! each row of the divided side alone, and if nothing above it in the stage needs all rows of a key in one task.

use std::ops::Range;
use std::sync::Arc;

use ballista_core::execution_plans::ShuffleReaderExec;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use thresher_base::{Error, Result};
use thresher_common::plan::{Parallelism, Plan, StepExec, streams_probe_side};
use thresher_node::shuffle::row_count;

/// A partition is divided if it has this many times the mean of rows, and at least `MIN_ROWS`.
const SKEW: f64 = 1.4;
const MIN_ROWS: u64 = 50_000;

/// What a task reads of a divided partition.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Slice {
    /// The stage of which it reads only `blocks`.
    pub divided: usize,
    pub blocks: Range<usize>,
    /// The stage of which it reads the whole partition, as the other tasks of that partition do.
    pub replicated: usize,
}

/// Each task's partition, and its slice if that is divided. Those with slices come first. `rows` is a stage's plan.
pub fn tasks(rows: &Plan) -> Vec<(usize, Option<Slice>)> {
    let partitions = rows.output_partitioning().partition_count().max(1);
    let sides = divisible_sides(rows);
    let largest =
        |side: &ShuffleReaderExec| side.partition.iter().map(|blocks| blocks.iter().map(row_count).sum::<u64>()).max();
    let chosen = sides.into_iter().max_by_key(|(side, _)| largest(side));
    let mut tasks = Vec::new();
    for partition in 0..partitions {
        match chosen.map(|(divided, replicated)| slices(divided, replicated, partition)) {
            Some(slices) if slices.len() > 1 => tasks.extend(slices.into_iter().map(|slice| (partition, Some(slice)))),
            _ => tasks.push((partition, None)),
        }
    }
    tasks.sort_by_key(|(_, slice)| slice.is_none());
    tasks
}

fn slices(divided: &ShuffleReaderExec, replicated: &ShuffleReaderExec, partition: usize) -> Vec<Slice> {
    let weights = Vec::from_iter(divided.partition.get(partition).into_iter().flatten().map(row_count));
    let (rows, all_rows) =
        (weights.iter().sum::<u64>(), divided.partition.iter().flatten().map(row_count).sum::<u64>());
    let times_mean = rows as f64 * divided.partition.len() as f64 / all_rows as f64;
    if rows < MIN_ROWS || times_mean < SKEW {
        return Vec::new();
    }
    let ranges = Parallelism { slots: times_mean.ceil() as usize, task_bytes: None }.assign(&weights);
    ranges
        .into_iter()
        .map(|blocks| Slice { divided: divided.stage_id, blocks, replicated: replicated.stage_id })
        .collect()
}

/// Each side of the stage's join that may be divided, with the other side.
fn divisible_sides(plan: &Plan) -> Vec<(&ShuffleReaderExec, &ShuffleReaderExec)> {
    if plan.fetch().is_some() {
        return Vec::new();
    }
    if let Some(join) = plan.downcast_ref::<HashJoinExec>().filter(|join| !join.null_aware) {
        let (kind, readers) = (join.join_type, reader(&join.left).zip(reader(&join.right)));
        return match (join.mode, readers) {
            (PartitionMode::CollectLeft, _) if streams_probe_side(kind) => divisible_sides(&join.right),
            (PartitionMode::Partitioned, Some((left, right))) => {
                let sides = [(kind.swap(), left, right), (kind, right, left)].into_iter();
                sides.filter(|(kind, ..)| streams_probe_side(*kind)).map(|(_, own, other)| (own, other)).collect()
            }
            _ => Vec::new(),
        };
    }
    let is_partial = |aggregate: &AggregateExec| *aggregate.mode() == AggregateMode::Partial;
    let takes_any_rows = is_row_by_row(plan)
        || plan.downcast_ref::<AggregateExec>().is_some_and(is_partial)
        || plan.downcast_ref::<StepExec>().is_some_and(StepExec::writes_table);
    if takes_any_rows { divisible_sides(plan.children()[0]) } else { Vec::new() }
}

fn is_row_by_row(plan: &Plan) -> bool {
    (plan.is::<ProjectionExec>() || plan.is::<FilterExec>()) && plan.fetch().is_none()
}

fn reader(plan: &Plan) -> Option<&ShuffleReaderExec> {
    match is_row_by_row(plan) {
        true => reader(plan.children()[0]),
        false => plan.downcast_ref::<ShuffleReaderExec>().filter(|reader| !reader.broadcast),
    }
}

impl Slice {
    /// `plan` is restricted to the one partition already.
    pub fn restrict(&self, plan: Plan) -> Result<Plan> {
        let restrict = |plan: Plan| {
            let reader = plan.downcast_ref::<ShuffleReaderExec>().filter(|reader| reader.stage_id == self.divided);
            let Some(reader) = reader else { return Ok(Transformed::no(plan)) };
            let blocks = reader.partition.iter().map(|blocks| blocks[self.blocks.clone()].to_vec()).collect();
            let own =
                ShuffleReaderExec::try_new(self.divided, blocks, reader.schema(), plan.output_partitioning().clone())?;
            Ok(Transformed::yes(Arc::new(own) as Plan))
        };
        plan.transform_up(restrict).data().map_err(Error::internal)
    }
}
