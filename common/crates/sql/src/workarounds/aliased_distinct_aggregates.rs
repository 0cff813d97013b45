//! DataFusion fails on some DISTINCT aggregates when an aggregate of the same node has an alias.
//!
//! It computes `stddev(DISTINCT x)` only through an optimizer rule that groups by `x` first, and that rule skips a node
//! with an alias. Any rewrite of an argument leaves one, so `stddev(DISTINCT id * 1)` is "not implemented". We move the
//! aliases that our own rewrites leave to a projection above the aggregate. An alias that the optimizer adds later, as
//! for `id * (1 + 1)`, still makes the query fail.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::error::Result;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, Projection};

/// The aggregates that support DISTINCT only because the optimizer groups by their argument first.
const DISTINCT_BY_GROUPING: [&str; 4] = ["stddev", "stddev_pop", "approx_median", "approx_percentile_cont_with_weight"];

/// Takes an analyzed plan.
pub fn move_aliases(plan: LogicalPlan) -> Result<LogicalPlan> {
    let unaliased = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Aggregate(aggregate) = &node else { return Ok(Transformed::no(node)) };
        let calls: Vec<Expr> = aggregate.aggr_expr.iter().map(|call| call.clone().unalias()).collect();
        let needs_grouping = |call: &Expr| match call {
            Expr::AggregateFunction(call) => call.params.distinct && DISTINCT_BY_GROUPING.contains(&call.func.name()),
            _ => false,
        };
        if calls == aggregate.aggr_expr || !calls.iter().any(needs_grouping) {
            return Ok(Transformed::no(node));
        }
        let without_aliases = Aggregate::try_new(Arc::clone(&aggregate.input), aggregate.group_expr.clone(), calls)?;
        let columns = node.schema().iter().zip(without_aliases.schema.iter());
        let columns = columns
            .map(|((table, field), new_column)| Expr::from(new_column).alias_qualified(table.cloned(), field.name()));
        let renamed = Projection::try_new(columns.collect(), Arc::new(LogicalPlan::Aggregate(without_aliases)))?;
        Ok(Transformed::yes(LogicalPlan::Projection(renamed)))
    });
    unaliased.data()
}
