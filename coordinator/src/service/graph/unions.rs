//! A workaround that keeps a union's branch out of the tasks that do not own it.
//!
//! **Upstream:** Ballista restricts a stage to a task by taking partitions away from its leaves, but leaves all that is
//! below an operator with one partition, such as a sort. Such a branch of a union then gives its rows in every task.
//!
//! **Here:** the branch is first replaced with one that has no rows, and that Ballista can restrict.

use std::sync::Arc;

use ballista_scheduler::state::task_builder::restrict_plan_to_partitions;
use datafusion::common::{Result, internal_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::physical_expr::Distribution;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::UnionExec;
use thresher_common::plan::Plan;

/// The part of a stage that gives these partitions to its root, which is a shuffle writer.
pub fn restrict_stage(stage: Plan, partitions: &[usize]) -> Result<Plan> {
    let restricted = restrict_plan_to_partitions(without_foreign_branches(stage, partitions)?, partitions)?;
    // The writer takes all that its input has, so one more partition would repeat the rows of another task.
    match restricted.children().into_iter().map(partition_count).find(|count| *count != partitions.len()) {
        Some(count) => internal_err!("a task would read {count} partitions, though it has {}", partitions.len()),
        None => Ok(restricted),
    }
}

fn partition_count(plan: &Plan) -> usize {
    plan.output_partitioning().partition_count()
}

fn without_foreign_branches(plan: Plan, partitions: &[usize]) -> Result<Plan> {
    if plan.is::<CoalescePartitionsExec>() || plan.is::<SortPreservingMergeExec>() {
        return Ok(plan);
    }
    let requirements = plan.input_distribution_requirements();
    let mut distributions = requirements.per_child_distributions();
    let (mut children, mut start) = (Vec::new(), 0);
    for child in plan.children() {
        let is_read_whole = matches!(distributions.next(), Some(Distribution::SinglePartition));
        children.push(if plan.is::<UnionExec>() {
            let range = start..start + partition_count(child);
            start = range.end;
            let own = partitions.iter().filter(|partition| range.contains(partition));
            branch(child.clone(), &Vec::from_iter(own.map(|partition| partition - range.start)))?
        } else if is_read_whole {
            child.clone()
        } else {
            without_foreign_branches(child.clone(), partitions)?
        });
    }
    replace_children_if_necessary(plan, children)
}

/// `partitions` are counted within the branch.
fn branch(plan: Plan, partitions: &[usize]) -> Result<Plan> {
    if !partitions.is_empty() {
        return without_foreign_branches(plan, partitions);
    }
    if partition_count(&restrict_plan_to_partitions(plan.clone(), &[])?) == 0 {
        return Ok(plan);
    }
    let no_rows = MemorySourceConfig::try_new_exec(&vec![Vec::new(); partition_count(&plan)], plan.schema(), None)?;
    // The operators above the union may rely on its order.
    Ok(match plan.output_ordering() {
        Some(order) => Arc::new(SortExec::new(order.clone(), no_rows).with_preserve_partitioning(true)),
        None => no_rows,
    })
}

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, Int64Array, RecordBatch};
    use datafusion::physical_expr::PhysicalSortExpr;
    use datafusion::physical_expr::expressions::Column;
    use datafusion::physical_plan::collect;
    use datafusion::physical_plan::limit::GlobalLimitExec;

    use super::*;

    /// Gives two rows in each partition.
    fn scan(partitions: usize) -> Plan {
        let batch = RecordBatch::try_from_iter([("key", Arc::new(Int64Array::from(vec![1, 2])) as ArrayRef)]).unwrap();
        MemorySourceConfig::try_new_exec(&vec![vec![batch.clone()]; partitions], batch.schema(), None).unwrap()
    }

    /// The rows of all tasks together, of which there should be nine.
    async fn rows_of_tasks(restrict: impl Fn(Plan, &[usize]) -> Result<Plan>) -> usize {
        let sorted =
            Arc::new(SortExec::new([PhysicalSortExpr::new_default(Arc::new(Column::new("key", 0)))].into(), scan(1)));
        let limited = Arc::new(GlobalLimitExec::new(scan(1), 0, Some(1)));
        let inner = UnionExec::try_new(vec![scan(1), limited]).unwrap();
        let union = UnionExec::try_new(vec![sorted, scan(2), inner]).unwrap();
        let mut rows = 0;
        for partition in 0..partition_count(&union) {
            let batches = collect(restrict(union.clone(), &[partition]).unwrap(), Arc::default()).await.unwrap();
            rows += batches.iter().map(|batch| batch.num_rows()).sum::<usize>();
        }
        rows
    }

    #[tokio::test]
    async fn ballista_gives_a_sorted_branch_to_every_task() {
        let ours = |plan, own: &[usize]| restrict_plan_to_partitions(without_foreign_branches(plan, own)?, own);
        assert_eq!(rows_of_tasks(ours).await, 9);
        assert!(
            rows_of_tasks(restrict_plan_to_partitions).await > 9,
            "Ballista now restricts every branch of a union: delete `graph/unions.rs`"
        );
    }
}
