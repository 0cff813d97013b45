//! DataFusion truncates an OFFSET to 32 bits when it serializes a plan.
//!
//! On a worker, `SELECT id FROM t OFFSET 4294967297` skips one row. We refuse a query whose offsets do not fit. They
//! are added up, as the optimizer adds up nested ones.

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchemaRef, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, Limit, LogicalPlan};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

use crate::error::RefusalError;

/// Takes an analyzed plan.
pub fn check(plan: &LogicalPlan, simplifier: impl Fn(DFSchemaRef) -> ExprSimplifier) -> Result<()> {
    let mut skipped = 0i64;
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::Limit(Limit { skip: Some(skip), input, .. }) = node
            && let Ok(Expr::Literal(ScalarValue::Int64(Some(rows)), _)) =
                simplifier(input.schema().clone()).simplify(*skip.clone())
        {
            skipped = skipped.saturating_add(rows);
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    if skipped > u32::MAX.into() {
        let cause = format!("OFFSET can skip at most {} rows", u32::MAX);
        return Err(RefusalError::at("offset", cause, "filter by row_number() instead"));
    }
    Ok(())
}
