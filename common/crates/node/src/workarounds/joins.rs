//! Makes DataFusion's joins correct when each of their partitions is a task of its own.
//!
//! In one process, the partitions of a join share its build side and know which of its rows have matched. On Ballista
//! each task is alone.
//!
//! | Upstream | Here |
//! |---|---|
//! | Ballista runs a nested-loop join as several tasks, and each emits the left rows that it did not match | [`needs_whole_right_side`] |
//! | It coalesces the right side of a null-aware join, but then optimizes the stage again, which removes that | The same, and [`in_one_task`] uses an exchange |
//! | It repartitions a `CollectLeft` hash join, but the operators above still rely on the old partitioning and order | [`restore_properties`] |
//! | It cannot exchange rows that have no column | [`in_one_task`] adds a column |

use std::sync::Arc;

use datafusion::common::{JoinType, Result};
use datafusion::physical_expr::expressions::{UnKnownColumn, lit};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};
use thresher_common::plan::Plan;

/// `None` unless `plan` is a join that needs a workaround.
pub fn rewrite_join(plan: &Plan) -> Result<Option<Plan>> {
    let is_collect_left =
        plan.downcast_ref::<HashJoinExec>().is_some_and(|join| *join.partition_mode() == PartitionMode::CollectLeft);
    let rewritten = match plan.children()[..] {
        [left, right] if needs_whole_right_side(plan) => {
            replace_children_if_necessary(plan.clone(), vec![left.clone(), in_one_task(right.clone())?])?
        }
        _ if is_collect_left => plan.clone(),
        _ => return Ok(None),
    };
    restore_properties(rewritten, plan).map(Some)
}

/// Whether `plan` is a join that can decide on a left row only after it has seen every right row.
fn needs_whole_right_side(plan: &Plan) -> bool {
    use JoinType::{Full, Left, LeftAnti, LeftMark, LeftSemi};
    if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
        return matches!(join.join_type(), Left | LeftSemi | LeftAnti | LeftMark | Full);
    }
    plan.downcast_ref::<HashJoinExec>().is_some_and(|join| join.null_aware)
}

/// Exchanges all rows of `plan` into one partition.
fn in_one_task(plan: Plan) -> Result<Plan> {
    if plan.schema().fields().is_empty() {
        let with_column = in_one_task(Arc::new(ProjectionExec::try_new([(lit(true), "row".to_owned())], plan)?))?;
        return Ok(Arc::new(ProjectionExec::try_new(Vec::<ProjectionExpr>::new(), with_column)?));
    }
    Ok(Arc::new(RepartitionExec::try_new(plan, Partitioning::Hash(vec![lit(0)], 1))?))
}

/// Gives `plan` the partitioning and order of `original`, whatever Ballista makes of it.
fn restore_properties(plan: Plan, original: &Plan) -> Result<Plan> {
    let partitioned: Plan = match original.output_partitioning() {
        partitioning if partitioning.partition_count() == 1 => in_one_task(plan)?,
        // No operator above the join can rely on a key that is not in the join's output.
        Partitioning::Hash(keys, _) if keys.iter().any(|key| key.is::<UnKnownColumn>()) => plan,
        hashed @ Partitioning::Hash(..) => Arc::new(RepartitionExec::try_new(plan, hashed.clone())?),
        _ => plan,
    };
    Ok(match original.output_ordering() {
        Some(order) => Arc::new(SortExec::new(order.clone(), partitioned).with_preserve_partitioning(true)),
        None => partitioned,
    })
}

#[cfg(test)]
mod tests {
    use ballista_core::execution_plans::SortShuffleWriterExec;
    use ballista_core::execution_plans::sort_shuffle::SortShuffleConfig;
    use ballista_scheduler::state::task_builder::restrict_plan_to_partitions;
    use datafusion::datasource::memory::MemorySourceConfig;
    use datafusion::physical_plan::collect;
    use datafusion::physical_plan::joins::HashJoinExecBuilder;
    use datafusion::physical_plan::limit::GlobalLimitExec;

    use super::*;
    use crate::workarounds::canary::{batch, cut_into_stages, find, job_id, key, scan};

    fn collect_left_join(join_type: JoinType, right: Plan) -> HashJoinExecBuilder {
        HashJoinExecBuilder::new(scan(1), right, vec![(key(), key())], join_type)
            .with_partition_mode(PartitionMode::CollectLeft)
    }

    async fn count_rows(plan: Plan) -> usize {
        collect(plan, Arc::default()).await.unwrap().iter().map(|batch| batch.num_rows()).sum()
    }

    #[tokio::test]
    async fn each_task_of_a_nested_loop_join_emits_the_unmatched_left_rows() {
        let message = "Ballista now distributes a nested-loop left join correctly: delete that case of \
                       `needs_whole_right_side` in `workarounds/joins.rs`";
        let right = MemorySourceConfig::try_new_exec(&[Vec::new(), Vec::new()], batch().schema(), None).unwrap();
        let join: Plan = Arc::new(NestedLoopJoinExec::try_new(scan(1), right, None, &JoinType::Left, None).unwrap());
        let [stage] = &cut_into_stages(join.clone())[..] else { panic!("{message}") };
        let rows = stage.children()[0];
        let mut rows_of_tasks = 0;
        for partition in 0..rows.output_partitioning().partition_count() {
            rows_of_tasks += count_rows(restrict_plan_to_partitions(rows.clone(), &[partition]).unwrap()).await;
        }
        assert_eq!((count_rows(join).await, rows_of_tasks), (2, 4), "{message}");
    }

    #[test]
    fn ballista_removes_its_own_coalescing_below_a_null_aware_join() {
        let join = collect_left_join(JoinType::LeftAnti, scan(2)).with_null_aware(true).build_exec().unwrap();
        let exchange = RepartitionExec::try_new(join, Partitioning::Hash(vec![key()], 2)).unwrap();
        let stages = cut_into_stages(Arc::new(exchange));
        let join: &HashJoinExec = stages.iter().find_map(find).unwrap();
        assert!(
            join.right().output_partitioning().partition_count() > 1,
            "Ballista now runs a null-aware join as one task: delete that case of `needs_whole_right_side` in \
             `workarounds/joins.rs`"
        );
    }

    #[test]
    fn ballista_repartitions_a_join_below_an_operator_that_needs_one_partition() {
        let join = collect_left_join(JoinType::Left, scan(1)).build_exec().unwrap();
        assert_eq!(join.output_partitioning().partition_count(), 1);
        let stages = cut_into_stages(Arc::new(GlobalLimitExec::new(join, 0, Some(1))));
        let limit: &GlobalLimitExec = stages.iter().find_map(find).unwrap();
        assert!(
            limit.input().output_partitioning().partition_count() > 1,
            "Ballista now keeps the partitioning of a join that it rewrites: delete the `CollectLeft` case of \
             `rewrite_join` in `workarounds/joins.rs`"
        );
    }

    #[tokio::test]
    async fn ballista_cannot_exchange_rows_without_columns() {
        let folder = tempfile::tempdir().unwrap();
        let exchange = async |columns: Vec<usize>| {
            let rows = MemorySourceConfig::try_new_exec(&[vec![batch()]], batch().schema(), Some(columns))?;
            let (folder, into_one) = (folder.path().display().to_string(), Partitioning::Hash(vec![lit(0)], 1));
            let writer =
                SortShuffleWriterExec::try_new(job_id(), 1, rows, folder, into_one, SortShuffleConfig::default())?;
            collect(Arc::new(writer), Arc::default()).await
        };
        exchange(vec![0]).await.unwrap();
        assert!(
            exchange(Vec::new()).await.is_err(),
            "Ballista now exchanges rows without columns: delete that case of `in_one_task` in `workarounds/joins.rs`"
        );
    }
}
