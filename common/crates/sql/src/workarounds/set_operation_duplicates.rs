//! DataFusion does not count duplicates in `EXCEPT ALL` and `INTERSECT ALL`.
//!
//! It plans them as an anti or a semi join, which drops or keeps all duplicates of a row: if `g` is 'a' twice, `SELECT
//! g FROM t EXCEPT ALL SELECT 'a'` drops both. We number the duplicates on each side, and the join compares the numbers
//! too.
//!
//! <https://github.com/apache/datafusion/issues/12955>, <https://github.com/apache/datafusion/issues/12956>

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{Column, JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{Distinct, Expr, ExprFunctionExt, Join, LogicalPlan, Projection, Window};

/// Takes a plan that is not analyzed yet. In such a plan, only the joins of set operations treat nulls as equal.
pub fn count_duplicates(plan: LogicalPlan) -> Result<LogicalPlan> {
    let counted = plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Join(join)
            if matches!(join.join_type, JoinType::LeftAnti | JoinType::LeftSemi)
                && join.null_equality == NullEquality::NullEqualsNull
                && !matches!(*join.left, LogicalPlan::Distinct(Distinct::All(_))) =>
        {
            let (left, left_number) = with_duplicate_numbers(join.left, "__left_copy")?;
            let (right, right_number) = with_duplicate_numbers(join.right, "__right_copy")?;
            let on = join.on.into_iter().chain([(left_number, right_number)]).collect();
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

fn with_duplicate_numbers(side: Arc<LogicalPlan>, name: &str) -> Result<(Arc<LogicalPlan>, Expr)> {
    let number = row_number().partition_by(side.schema().iter().map(Expr::from).collect()).build()?;
    let window = Window::try_new(vec![number.alias(name)], side)?;
    Ok((Arc::new(LogicalPlan::Window(window)), Expr::Column(Column::from_name(name))))
}
