//! DataFusion mixes up `=` and `IS NOT DISTINCT FROM` among the keys of joins.
//!
//! A join has one flag that says whether nulls are equal, for all its keys, and the optimizer ignores it when it
//! regroups joins and keys. In `t JOIN u ON t.n = u.n JOIN u v ON v.n IS NOT DISTINCT FROM u.n`, nulls then match in
//! the first join too. We write `a IS NOT DISTINCT FROM b` as `coalesce(a, 0) = coalesce(b, 0) AND (a IS NULL) = (b IS
//! NULL)`, which a hash join can still use as keys.

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::functions::expr_fn::coalesce;
use datafusion::logical_expr::Operator::{IsDistinctFrom, IsNotDistinctFrom};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, lit};

use super::optimizer_barrier::opaque;

/// Takes an analyzed plan.
pub fn rewrite_as_equalities(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| {
        if !matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_)) {
            return Ok(Transformed::no(node));
        }
        let schema = merge_schema(&node.inputs());
        let reads_column = |side: &Expr| side.any_column_refs() || side.contains_outer();
        let rewrite = |subexpr: Expr| match &subexpr {
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (IsNotDistinctFrom | IsDistinctFrom), right })
                if reads_column(left) && reads_column(right) =>
            {
                let data_type =
                    left.get_type(&schema).ok().filter(|data_type| !data_type.is_nested() && !subexpr.is_volatile());
                let filler = data_type.and_then(|data_type| ScalarValue::new_default(&data_type).ok());
                let Some(filler) = filler.filter(|filler| !filler.is_null()) else {
                    // Without a value to stand in for null, the comparison is kept from becoming a key.
                    return Ok(Transformed::yes(opaque(subexpr)));
                };
                let filled = |side: &Expr| coalesce(vec![side.clone(), lit(filler.clone())]);
                let same = filled(left).eq(filled(right)).and(left.clone().is_null().eq(right.clone().is_null()));
                Ok(Transformed::yes(if *op == IsDistinctFrom { !same } else { same }))
            }
            _ => Ok(Transformed::no(subexpr)),
        };
        node.map_expressions(|expr| expr.transform_up(rewrite))
    });
    rewritten.data()
}
