//! Hands filters and the keys of joins to the scans below them, in a plan that is about to run in this process.
//!
//! A task on a worker has the same done to its stage, so a broadcast join filters its scan there too.

use std::sync::Arc;

use datafusion::common::{JoinType, NullEquality, Result};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::union::UnionExec;

use super::lookup::LookupJoinExec;
use super::{Plan, StepExec, window, with_children};
use crate::scan::{KeyFilter, KeySlot, ScanFilter};

/// A row of an operator's output is of no use unless each of these columns has a value of its slot.
type Keys = Vec<(usize, Arc<KeySlot>)>;

/// It also puts our own joins and windows in place of DataFusion's.
pub fn push_down_filters(plan: Plan) -> Result<Plan> {
    push(plan, Keys::new())
}

fn push(plan: Plan, mut keys: Keys) -> Result<Plan> {
    // A recursive query runs its plan repeatedly, with other rows each time, so no join may keep its build side.
    if plan.is::<RecursiveQueryExec>() {
        return Ok(plan);
    }
    // Without some rows, others would be among the first.
    if plan.fetch().is_some() {
        keys.clear();
    }
    if let Some(scan) = as_scan(&plan) {
        return Ok(scan.with_filter(ScanFilter::of_keys(keys), plan.properties().clone()));
    }
    if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
        return push_through_join(join, keys);
    }
    let keys = translate(&keys, |column| input_column(&plan, column));
    if let Some(filter) = plan.downcast_ref::<FilterExec>().filter(|_| plan.fetch().is_none())
        && let Some(scan) = as_scan(filter.input())
    {
        let projection = filter.projection().as_deref().map(<[usize]>::to_vec);
        let own = ScanFilter::of_keys(keys).with_predicate(filter.predicate(), &filter.input().schema(), projection)?;
        // The operators above rely on what the filter makes constant.
        return Ok(scan.with_filter(own, plan.properties().clone()));
    }
    let children = plan.children().into_iter().map(|child| push(child.clone(), keys.clone())).collect::<Result<_>>()?;
    window::within_memory(with_children(plan, children)?)
}

fn as_scan(plan: &Plan) -> Option<&StepExec> {
    plan.downcast_ref::<StepExec>().filter(|step| step.takes_filter())
}

fn translate(keys: &Keys, column: impl Fn(usize) -> Option<usize>) -> Keys {
    keys.iter().filter_map(|(output, slot)| Some((column(*output)?, slot.clone()))).collect()
}

fn index_of(expr: &PhysicalExprRef) -> Option<usize> {
    expr.downcast_ref::<Column>().map(Column::index)
}

/// The column of its inputs that an operator gives as `output`, if leaving out the input rows with some value there
/// only leaves out the output rows with that value.
fn input_column(plan: &Plan, output: usize) -> Option<usize> {
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        index_of(&projection.expr()[output].expr)
    } else if let Some(filter) = plan.downcast_ref::<FilterExec>() {
        Some(filter.projection().as_ref().map_or(output, |columns| columns[output]))
    } else if let Some(aggregate) = plan.downcast_ref::<AggregateExec>() {
        let groups = Some(aggregate.group_expr()).filter(|groups| groups.is_single())?;
        index_of(&groups.expr().get(output).filter(|_| aggregate.limit_options().is_none())?.0)
    } else {
        let exchanges = plan.is::<RepartitionExec>() || plan.is::<CoalescePartitionsExec>();
        (exchanges || plan.is::<UnionExec>() || plan.is::<CooperativeExec>()).then_some(output)
    }
}

fn push_through_join(join: &HashJoinExec, keys: Keys) -> Result<Plan> {
    use JoinType::{Inner, Left, LeftAnti, LeftMark, LeftSemi, RightSemi};
    let (kind, types) = (join.join_type, (join.left.schema(), join.right.schema()));
    let is_plain = !join.null_aware && join.null_equality == NullEquality::NullEqualsNothing;
    let has_plain_type = |(left, right): &&(PhysicalExprRef, PhysicalExprRef)| {
        let types = (left.data_type(&types.0), right.data_type(&types.1));
        is_plain && matches!(types, (Ok(left), Ok(right)) if left == right && KeyFilter::supports(&left))
    };
    let plain_keys = Vec::from_iter(join.on.iter().filter(has_plain_type));
    let equal = Vec::from_iter(plain_keys.iter().filter_map(|(left, right)| index_of(left).zip(index_of(right))));

    let (mut left, mut right) = (Keys::new(), Keys::new());
    for (output, slot) in keys.into_iter().filter(|_| !join.null_aware) {
        let (of_left, of_right) = preserved_column(join, output);
        // A row of the other side with such a key could match only rows that are of no use.
        let equal_to_left = equal.iter().filter(|key| Some(key.0) == of_left).map(|key| key.1);
        let equal_to_right = equal.iter().filter(|key| Some(key.1) == of_right).map(|key| key.0);
        left.extend(of_left.into_iter().chain(equal_to_right).map(|column| (column, slot.clone())));
        right.extend(of_right.into_iter().chain(equal_to_left).map(|column| (column, slot.clone())));
    }

    let mut offered = Vec::new();
    if join.mode == PartitionMode::CollectLeft
        && matches!(kind, Inner | Left | LeftSemi | LeftAnti | LeftMark | RightSemi)
    {
        for (build, probe) in plain_keys.iter().filter_map(|(build, probe)| Some((build, index_of(probe)?))) {
            let slot = Arc::new(KeySlot::default());
            right.push((probe, slot.clone()));
            offered.push((build.clone(), slot));
        }
    }
    let children = vec![push(join.left.clone(), left)?, push(join.right.clone(), right)?];
    // Keys that have reached no scan need not be collected.
    offered.retain(|(_, slot)| Arc::strong_count(slot) > 1);
    Ok(LookupJoinExec::plan(join.builder().reset_state().with_new_children(children)?.build()?, offered))
}

/// The column of the left or of the right side that a join gives as `output`, unless the join may fill it with nulls.
fn preserved_column(join: &HashJoinExec, output: usize) -> (Option<usize>, Option<usize>) {
    use JoinType::*;
    let column = join.projection.as_ref().map_or(output, |columns| columns[output]);
    let [left, right] = [&join.left, &join.right].map(|side| side.schema().fields().len());
    match join.join_type {
        Inner | Left | LeftSemi | LeftAnti | LeftMark if column < left => (Some(column), None),
        Inner | Right if column >= left => (None, Some(column - left)),
        RightSemi | RightAnti | RightMark if column < right => (None, Some(column)),
        _ => (None, None),
    }
}
