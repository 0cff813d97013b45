//! What all rewrites of a plan share: they keep the names of columns, and mark the functions that they introduce.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, LogicalPlan};

/// Starts the name of each function that only rewrites may call. A job's SQL cannot name them.
pub const INTERNAL_PREFIX: &str = "thresher_";

/// Rewrites a node's expressions, and keeps the names by which the nodes above know them.
pub fn rewrite_expressions(
    node: LogicalPlan,
    mut rewrite: impl FnMut(Expr) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    let names = NamePreserver::new(&node);
    let mut keeping_name = |expr: Expr| {
        let name = names.save(&expr);
        Ok(rewrite(expr)?.update_data(|expr| name.restore(expr)))
    };
    node.map_expressions(|expr| match expr {
        // Each key of a ROLLUP or a CUBE is a column of its own.
        Expr::GroupingSet(_) => expr.map_children(&mut keeping_name),
        _ => keeping_name(expr),
    })
}

/// Gives `expr` the name of the expression that it replaces.
pub fn named_like(original: &Expr, expr: Expr) -> Expr {
    let (table, name) = original.qualified_name();
    expr.alias_qualified(table, name)
}
