//! The SQL parser gives `IS DISTINCT FROM` too low a precedence.
//!
//! It takes all that follows for the right operand, so `a IS DISTINCT FROM b OR c` compares `a` with `b OR c`. We
//! rotate the syntax tree into `(a IS DISTINCT FROM b) OR c`.
//!
//! <https://github.com/apache/datafusion-sqlparser-rs/pull/2436>

use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, UnaryOperator, Value};

/// Takes an expression whose children are corrected already. If its last operand is an AND or an OR that binds more
/// loosely than it does, that operator moves above it. An operand in brackets is an `Expr::Nested`, and stays.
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
