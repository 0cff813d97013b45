//! DataFusion's optimizer applies identities to bitwise operators that do not hold.
//!
//! It replaces `n ^ n` with zero even if `n` is null, and takes `-n` for the complement of `n`, so that `n & -n` becomes
//! zero. We put the operands behind optimizer barriers: the right one behind two, so that it never equals the left.

use datafusion::logical_expr::Operator::{BitwiseAnd, BitwiseOr, BitwiseXor};
use datafusion::logical_expr::{BinaryExpr, Expr};

use super::optimizer_barrier::opaque;

pub fn hide_operands(expr: &mut Expr) {
    let Expr::BinaryExpr(BinaryExpr { left, op: BitwiseAnd | BitwiseOr | BitwiseXor, right }) = expr else { return };
    **left = opaque(std::mem::take(left));
    **right = opaque(opaque(std::mem::take(right)));
}
