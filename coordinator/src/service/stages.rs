//! Makes DataFusion's joins and windows safe to cut into stages, and to run as one task per partition.
//!
//! In one process, the partitions of a join share its build side and know which of its rows have
//! matched; on Ballista each task is alone. Ballista mends hash joins by repartitioning them, but
//! leaves nested-loop joins as they are, and does not tell the operators above that their input is
//! no longer partitioned or sorted as they were promised.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::physical_expr::expressions::{UnKnownColumn, lit};
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning, WindowExpr};
use thresher_common::plan::Plan;

pub fn for_ballista(plan: Plan) -> Result<Plan> {
    let mend = |plan: Plan| {
        let bounded = plan.downcast_ref::<BoundedWindowAggExec>().map(BoundedWindowAggExec::window_expr);
        if let Some([window, ..]) = bounded.or(plan.downcast_ref::<WindowAggExec>().map(WindowAggExec::window_expr)) {
            let sorted = sorted_in_full(plan.children()[0], window.as_ref());
            return replace_children_if_necessary(plan.clone(), vec![sorted]).map(Transformed::yes);
        }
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

/// A window's input, with all the window's keys in its sort. DataFusion leaves out a key that it knows to be
/// constant or equal to another, which the window's stage no longer knows.
fn sorted_in_full(input: &Plan, window: &dyn WindowExpr) -> Plan {
    let known = input.equivalence_properties();
    let sort = input.downcast_ref::<SortExec>().filter(|sort| sort.fetch().is_none());
    let mut order =
        sort.map(SortExec::expr).or(input.output_ordering()).map(|order| order.to_vec()).unwrap_or_default();
    let given = order.len();
    let partition_keys = window.partition_by().iter().cloned().map(PhysicalSortExpr::new_default);
    for (place, key) in partition_keys.chain(window.order_by().iter().cloned()).enumerate() {
        if order.iter().any(|own| own.expr == key.expr.clone()) {
            continue;
        }
        if known.is_expr_constant(&key.expr).is_some() {
            order.insert(place.min(order.len()), key);
        } else if let Some(equal) = order.iter().position(|own| known.eq_group().exprs_equal(&own.expr, &key.expr)) {
            order.insert(equal, PhysicalSortExpr::new(key.expr, order[equal].options));
        }
    }
    match (order.len() > given).then(|| LexOrdering::new(order)).flatten() {
        Some(order) => {
            Arc::new(SortExec::new(order, sort.map_or(input, SortExec::input).clone()).with_preserve_partitioning(true))
        }
        None => input.clone(),
    }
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
