//! Gives `IS DISTINCT FROM` its precedence.
//!
//! The parser takes all that follows it for its right side, so `a IS DISTINCT FROM b OR c` compares `a` with `b OR c`.

use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, UnaryOperator, Value};

/// For an expression whose children are done. Lifts an AND or OR that is its last operand, and binds more loosely than
/// it does, above it. One in brackets is a `Nested`, and stays.
pub fn restore(expr: &mut Expr) {
    use BinaryOperator::{And, Or, Xor};
    let (last, looser): (&mut Expr, &[BinaryOperator]) = match expr {
        Expr::IsDistinctFrom(_, last) | Expr::IsNotDistinctFrom(_, last) => (last, &[And, Or, Xor]),
        Expr::UnaryOp { op: UnaryOperator::Not, expr: last } => (last, &[And, Or, Xor]),
        Expr::BinaryOp { op: And, right: last, .. } => (last, &[Or]),
        _ => return,
    };
    let Expr::BinaryOp { left, op, right } = last else { return };
    if looser.contains(op) {
        let take = |expr: &mut Expr| Box::new(std::mem::replace(expr, Expr::value(Value::Null)));
        let (op, right) = (op.clone(), take(right));
        *last = *take(left);
        restore(expr);
        *expr = Expr::BinaryOp { left: take(expr), op, right };
    }
}
