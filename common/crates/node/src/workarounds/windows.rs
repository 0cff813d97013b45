//! Keeps a window function's input sorted by all its keys when the plan is cut into stages.
//!
//! **Upstream:** DataFusion leaves a key out of the sort below a window if it knows the key to be constant, or equal to
//! another key. Ballista drops that knowledge at a stage's boundary, so the window then rejects its input as unsorted.
//!
//! **Here:** the keys that were left out are put back into the sort.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{ExecutionPlanProperties, WindowExpr};
use thresher_common::plan::Plan;

/// `None` unless `plan` is a window operator.
pub fn rewrite_window(plan: &Plan) -> Result<Option<Plan>> {
    let bounded = plan.downcast_ref::<BoundedWindowAggExec>().map(BoundedWindowAggExec::window_expr);
    let unbounded = plan.downcast_ref::<WindowAggExec>().map(WindowAggExec::window_expr);
    let Some([window, ..]) = bounded.or(unbounded) else { return Ok(None) };
    let sorted = sort_by_all_keys(plan.children()[0], window.as_ref());
    replace_children_if_necessary(plan.clone(), vec![sorted]).map(Some)
}

fn sort_by_all_keys(input: &Plan, window: &dyn WindowExpr) -> Plan {
    let equivalences = input.equivalence_properties();
    let sort = input.downcast_ref::<SortExec>().filter(|sort| sort.fetch().is_none());
    let mut order =
        sort.map(SortExec::expr).or(input.output_ordering()).map(|order| order.to_vec()).unwrap_or_default();
    let original_length = order.len();
    let partition_keys = window.partition_by().iter().cloned().map(PhysicalSortExpr::new_default);
    for (index, key) in partition_keys.chain(window.order_by().iter().cloned()).enumerate() {
        if order.iter().any(|sorted| sorted.expr == key.expr.clone()) {
            continue;
        }
        let is_equal_to_key = |sorted: &PhysicalSortExpr| equivalences.eq_group().exprs_equal(&sorted.expr, &key.expr);
        if equivalences.is_expr_constant(&key.expr).is_some() {
            order.insert(index.min(order.len()), key);
        } else if let Some(equal) = order.iter().position(is_equal_to_key) {
            order.insert(equal, PhysicalSortExpr::new(key.expr, order[equal].options));
        }
    }
    let has_new_keys = order.len() > original_length;
    // A key of the ORDER BY may be equal to one of the PARTITION BY, and must not stand among those.
    order.sort_by_key(|sorted| !window.partition_by().contains(&sorted.expr));
    match LexOrdering::new(order) {
        Some(order) if has_new_keys => {
            let unsorted = sort.map_or(input, SortExec::input).clone();
            Arc::new(SortExec::new(order, unsorted).with_preserve_partitioning(true))
        }
        _ => input.clone(),
    }
}

#[cfg(test)]
mod tests {
    use datafusion::datasource::MemTable;
    use datafusion::prelude::{SessionConfig, SessionContext};

    use super::*;
    use crate::workarounds::canary::{batch, cut_into_stages, find};

    #[tokio::test]
    async fn ballista_forgets_that_a_windows_partition_key_is_constant() {
        let session = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(2));
        let table = MemTable::try_new(batch().schema(), vec![vec![batch()]; 2]).unwrap();
        session.register_table("t", Arc::new(table)).unwrap();
        let query = session.sql("SELECT count(*) OVER (PARTITION BY key) FROM t WHERE key = 1").await.unwrap();
        let plan = query.create_physical_plan().await.unwrap();
        let accepts_input = |window: &WindowAggExec| window.partition_by_sort_keys().is_ok_and(|keys| keys.len() == 1);
        assert!(accepts_input(find(&plan).unwrap()));
        assert!(
            !accepts_input(cut_into_stages(plan).iter().find_map(find).unwrap()),
            "a window now keeps its sort order across Ballista's stages: delete `workarounds/windows.rs`"
        );
    }
}
