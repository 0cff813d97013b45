//! Keeps a `LIMIT` when the plan is cut into stages.
//!
//! **Upstream:** Ballista optimizes each stage's plan again. That removes a merge of partitions which the operator above
//! it does not need, and with it the limit that DataFusion had moved into the merge. Each partition then gives that
//! many rows.
//!
//! **Here:** the limit is repeated in an operator that the optimizer keeps.

use std::sync::Arc;

use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use thresher_common::plan::Plan;

/// `None` unless `plan` is a merge with a limit.
pub fn rewrite_merge(plan: &Plan) -> Option<Plan> {
    let limit = Some(plan.fetch()?);
    if let Some(merge) = plan.downcast_ref::<SortPreservingMergeExec>() {
        return Some(Arc::new(SortExec::new(merge.expr().clone(), plan.clone()).with_fetch(limit)));
    }
    plan.is::<CoalescePartitionsExec>().then(|| Arc::new(GlobalLimitExec::new(plan.clone(), 0, limit)) as Plan)
}

#[cfg(test)]
mod tests {
    use datafusion::common::tree_node::TreeNode;
    use datafusion::physical_expr::PhysicalSortExpr;
    use datafusion::physical_expr::expressions::is_null;
    use datafusion::physical_plan::projection::ProjectionExec;
    use datafusion::physical_plan::repartition::RepartitionExec;
    use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};

    use super::*;
    use crate::workarounds::canary::{cut_into_stages, key, scan};

    /// Whether the stage that reads the sorted partitions has a limit.
    fn keeps_limit(rewrite: fn(Plan) -> Plan) -> bool {
        let order = || [PhysicalSortExpr::new_default(key())].into();
        let sorted = SortExec::new(order(), scan(4)).with_preserve_partitioning(true).with_fetch(Some(1));
        let merge = Arc::new(SortPreservingMergeExec::new(order(), Arc::new(sorted)).with_fetch(Some(1)));
        let unordered =
            |input| Arc::new(ProjectionExec::try_new([(is_null(key()).unwrap(), "key".to_owned())], input).unwrap());
        let exchange =
            RepartitionExec::try_new(unordered(unordered(rewrite(merge))), Partitioning::Hash(vec![key()], 2)).unwrap();
        let is_merge =
            |node: &Plan| node.output_partitioning().partition_count() == 1 && node.output_ordering().is_some();
        cut_into_stages(Arc::new(exchange))[1].exists(|node| Ok(is_merge(node) && node.fetch() == Some(1))).unwrap()
    }

    #[test]
    fn ballista_drops_the_limit_of_a_merge_below_an_exchange() {
        assert!(keeps_limit(|merge| rewrite_merge(&merge).unwrap()));
        assert!(!keeps_limit(|merge| merge), "Ballista now keeps the limit of a merge: delete `workarounds/limits.rs`");
    }
}
