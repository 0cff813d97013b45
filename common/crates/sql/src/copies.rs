//! Makes `EXCEPT ALL` and `INTERSECT ALL` count copies.
//!
//! DataFusion plans them as an anti or a semi join, which drops or keeps all copies of a row. Here each side numbers
//! its copies, and the join compares the numbers too.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{Column, JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{Distinct, Expr, ExprFunctionExt, Join, LogicalPlan, Projection, Window};

/// For a plan fresh from SQL, in which only set operations are joins that take nulls for equal.
pub fn count(plan: LogicalPlan) -> Result<LogicalPlan> {
    let counted = plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Join(join)
            if matches!(join.join_type, JoinType::LeftAnti | JoinType::LeftSemi)
                && join.null_equality == NullEquality::NullEqualsNull
                && !matches!(*join.left, LogicalPlan::Distinct(Distinct::All(_))) =>
        {
            let (left, left_copy) = numbered(join.left, "__left_copy")?;
            let (right, right_copy) = numbered(join.right, "__right_copy")?;
            let on = join.on.into_iter().chain([(left_copy, right_copy)]).collect();
            let paired =
                Join::try_new(left, right, on, None, join.join_type, join.join_constraint, join.null_equality, false)?;
            let columns = join.schema.iter().map(Expr::from).collect();
            let rows = Projection::try_new(columns, Arc::new(LogicalPlan::Join(paired)))?;
            Ok(Transformed::yes(LogicalPlan::Projection(rows)))
        }
        other => Ok(Transformed::no(other)),
    });
    counted.data()
}

fn numbered(side: Arc<LogicalPlan>, name: &str) -> Result<(Arc<LogicalPlan>, Expr)> {
    let number = row_number().partition_by(side.schema().iter().map(Expr::from).collect()).build()?;
    let window = Window::try_new(vec![number.alias(name)], side)?;
    Ok((Arc::new(LogicalPlan::Window(window)), Expr::Column(Column::from_name(name))))
}
