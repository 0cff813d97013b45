//! DataFusion mishandles `ORDER BY` inside an aggregate whose result does not depend on an order.
//!
//! It passes the sort keys to the aggregate as further arguments, so `count(id ORDER BY n)` skips the rows in which `n`
//! is null, and panics under GROUP BY. We remove such an `ORDER BY`.
//!
//! It also ignores the order in `any_value(n ORDER BY id DESC)`. We call `first_value` with IGNORE NULLS instead.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::logical_expr::expr::NullTreatment;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::rewrite::rewrite_expressions;

/// The aggregates whose result depends on an order, besides those that take WITHIN GROUP.
const ORDER_DEPENDENT: [&str; 5] = ["array_agg", "string_agg", "first_value", "last_value", "nth_value"];

/// Takes a plan that is not analyzed yet.
pub fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewrite_call = |expr: Expr| match expr {
        Expr::AggregateFunction(mut call) if !call.params.order_by.is_empty() => {
            if call.func.name() == "any_value" {
                (call.func, call.params.null_treatment) = (first_value_udaf(), Some(NullTreatment::IgnoreNulls));
            } else if !ORDER_DEPENDENT.contains(&call.func.name()) && !call.func.supports_within_group_clause() {
                call.params.order_by.clear();
            }
            Ok(Transformed::yes(Expr::AggregateFunction(call)))
        }
        other => Ok(Transformed::no(other)),
    };
    plan.transform_up_with_subqueries(|node| rewrite_expressions(node, |expr| expr.transform_up(rewrite_call))).data()
}
