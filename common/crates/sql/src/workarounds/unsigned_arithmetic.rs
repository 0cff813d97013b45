//! DataFusion gives `row_number()`, `rank()` and similar functions an unsigned type, with which arithmetic goes wrong.
//!
//! `row_number() OVER (...) - rank() OVER (...)` wraps around to 18446744073709551614 in place of -2, and `row_number()
//! OVER (...) / 2` is a decimal. We cast unsigned operands of arithmetic to BIGINT.

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, cast};
use datafusion::sql::sqlparser::ast::BinaryOperator;

#[derive(Debug)]
pub struct SignedOperandsPlanner;

impl ExprPlanner for SignedOperandsPlanner {
    fn plan_binary_op(&self, mut raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        use BinaryOperator::{Divide, Minus, Modulo, Multiply, Plus};
        if matches!(raw.op, Plus | Minus | Multiply | Divide | Modulo) {
            for operand in [&mut raw.left, &mut raw.right] {
                // A literal is unsigned only if it is too large to be signed. A nested operator's operands are cast
                // already.
                let may_need_cast = !matches!(operand, Expr::Literal(..) | Expr::BinaryExpr(_));
                if may_need_cast && operand.get_type(schema).is_ok_and(|data_type| data_type == DataType::UInt64) {
                    *operand = cast(std::mem::take(operand), DataType::Int64);
                }
            }
        }
        Ok(PlannerResult::Original(raw))
    }
}
