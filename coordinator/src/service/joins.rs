//! Makes DataFusion's joins safe to run as one task per partition.
//!
//! In one process, the partitions of a join share its build side and know which of its rows have
//! matched; on Ballista each task is alone. Ballista mends hash joins by repartitioning them, but
//! leaves nested-loop joins as they are, and does not tell the operators above that their input is
//! no longer partitioned or sorted as they were promised.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};
use thresher_common::plan::Plan;

pub fn for_ballista(plan: Plan) -> Result<Plan> {
    let mend = |plan: Plan| {
        if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>()
            && gives_rows_of_left_alone(*join.join_type())
            && join.right().output_partitioning().partition_count() > 1
        {
            let all_right = Arc::new(CoalescePartitionsExec::new(join.right().clone()));
            let in_one_task = replace_children_if_necessary(plan.clone(), vec![join.left().clone(), all_right])?;
            return as_promised(in_one_task, &plan).map(Transformed::yes);
        }
        match plan.downcast_ref::<HashJoinExec>() {
            Some(join) if *join.partition_mode() == PartitionMode::CollectLeft || join.null_aware => {
                as_promised(plan.clone(), &plan).map(Transformed::yes)
            }
            _ => Ok(Transformed::no(plan)),
        }
    };
    Ok(plan.transform_up(mend)?.data)
}

fn gives_rows_of_left_alone(kind: JoinType) -> bool {
    matches!(kind, JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark | JoinType::Full)
}

/// Gives `plan` the partitioning and order of `original`, however it comes to be run.
fn as_promised(plan: Plan, original: &Plan) -> Result<Plan> {
    let partitioned: Plan = match original.output_partitioning() {
        partitioning if partitioning.partition_count() == 1 => Arc::new(CoalescePartitionsExec::new(plan)),
        // A key that the join does not give cannot be relied on above it.
        Partitioning::Hash(keys, _)
            if keys.iter().any(|key| key.is::<datafusion::physical_expr::expressions::UnKnownColumn>()) =>
        {
            plan
        }
        hashed @ Partitioning::Hash(..) => Arc::new(RepartitionExec::try_new(plan, hashed.clone())?),
        _ => plan,
    };
    Ok(match original.output_ordering() {
        Some(order) => Arc::new(SortExec::new(order.clone(), partitioned).with_preserve_partitioning(true)),
        None => partitioned,
    })
}
