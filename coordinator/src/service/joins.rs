//! Makes DataFusion's joins safe to run as one task per partition.
//!
//! In one process, the partitions of a join share its build side and know which of its rows have
//! matched; on Ballista each task is alone. Ballista mends hash joins by repartitioning them, but
//! leaves nested-loop joins as they are, and does not tell the operators above that their input is
//! no longer partitioned or sorted as they were promised.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::physical_expr::expressions::{UnKnownColumn, lit};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};
use thresher_common::plan::Plan;

pub fn for_ballista(plan: Plan) -> Result<Plan> {
    let mend = |plan: Plan| {
        let hash_join = plan.downcast_ref::<HashJoinExec>();
        let needs_all_of_right = hash_join.is_some_and(|join| join.null_aware)
            || plan
                .downcast_ref::<NestedLoopJoinExec>()
                .is_some_and(|join| gives_rows_of_left_alone(*join.join_type()));
        let mended = match plan.children()[..] {
            [left, right] if needs_all_of_right => {
                replace_children_if_necessary(plan.clone(), vec![left.clone(), in_one_task(right.clone())?])?
            }
            _ if hash_join.is_some_and(|join| *join.partition_mode() == PartitionMode::CollectLeft) => plan.clone(),
            _ => return Ok(Transformed::no(plan)),
        };
        as_promised(mended, &plan).map(Transformed::yes)
    };
    Ok(plan.transform_up(mend)?.data)
}

/// An exchange, because Ballista optimises each stage again and would remove a mere coalescing.
fn in_one_task(plan: Plan) -> Result<Plan> {
    // Ballista cannot exchange rows that have no column.
    if plan.schema().fields().is_empty() {
        let filled = in_one_task(Arc::new(ProjectionExec::try_new([(lit(true), "row".to_owned())], plan)?))?;
        return Ok(Arc::new(ProjectionExec::try_new(Vec::<ProjectionExpr>::new(), filled)?));
    }
    Ok(Arc::new(RepartitionExec::try_new(plan, Partitioning::Hash(vec![lit(0)], 1))?))
}

fn gives_rows_of_left_alone(kind: JoinType) -> bool {
    matches!(kind, JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark | JoinType::Full)
}

/// Gives `plan` the partitioning and order of `original`, however it comes to be run.
fn as_promised(plan: Plan, original: &Plan) -> Result<Plan> {
    let partitioned: Plan = match original.output_partitioning() {
        partitioning if partitioning.partition_count() == 1 => in_one_task(plan)?,
        // A key that the join does not give cannot be relied on above it.
        Partitioning::Hash(keys, _) if keys.iter().any(|key| key.is::<UnKnownColumn>()) => plan,
        hashed @ Partitioning::Hash(..) => Arc::new(RepartitionExec::try_new(plan, hashed.clone())?),
        _ => plan,
    };
    Ok(match original.output_ordering() {
        Some(order) => Arc::new(SortExec::new(order.clone(), partitioned).with_preserve_partitioning(true)),
        None => partitioned,
    })
}
