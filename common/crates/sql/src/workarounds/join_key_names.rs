//! DataFusion fails on a join whose computed keys have the same name as each other, or as a column.
//!
//! It computes each key as a column that is named after the expression, and such a name leaves out casts and optimizer
//! barriers. So `ON abs(CAST(t.id AS DOUBLE)) = u.id AND abs(t.id) = u.n` fails for having two columns of one name. A
//! key that is itself a cast is named by its whole text, so we cast each key that is a function call to its own type.

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast};

/// Takes an optimized plan.
pub fn make_unique(plan: LogicalPlan) -> Result<LogicalPlan> {
    let named = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Join(mut join) = node else { return Ok(Transformed::no(node)) };
        for (left, right) in &mut join.on {
            for (key, side) in [(left, &join.left), (right, &join.right)] {
                if matches!(key, Expr::ScalarFunction(_)) {
                    let data_type = key.get_type(side.schema())?;
                    *key = cast(std::mem::take(key), data_type);
                }
            }
        }
        Ok(Transformed::yes(LogicalPlan::Join(join)))
    });
    named.data()
}
