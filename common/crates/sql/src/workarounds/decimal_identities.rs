//! DataFusion's optimizer applies identities of integers to decimals that it knows are not null.
//!
//! It replaces `coalesce(price, 0) % 1` with zero, although 16.99 % 1 is 0.99. It replaces `coalesce(price, 0) * 0`
//! with the literal zero, whose type is not that of the product. We put the decimal operands of `*` and `%` behind an
//! optimizer barrier.

use datafusion::common::DFSchema;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator};

use super::optimizer_barrier::opaque;

pub fn hide_operands(expr: &mut Expr, schema: &DFSchema) {
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Multiply | Operator::Modulo, right }) = expr else { return };
    for operand in [left, right] {
        // The operands of a nested product are behind barriers already.
        let is_hidden = matches!(**operand, Expr::BinaryExpr(BinaryExpr { op: Operator::Multiply, .. }));
        if !is_hidden && operand.get_type(schema).is_ok_and(|data_type| data_type.is_decimal()) {
            **operand = opaque(std::mem::take(operand));
        }
    }
}
