//! DataFusion's optimizer drops the null arguments of `concat_ws`, even if that leaves only the separator.
//!
//! `concat_ws(g, NULL)` then fails for having too few arguments, where it should give empty text. We call the function
//! through a wrapper that the optimizer does not simplify.

use datafusion::logical_expr::Expr;

use super::optimizer_barrier::unoptimized;

pub fn keep_arguments(expr: &mut Expr) {
    if let Expr::ScalarFunction(call) = expr
        && call.name() == "concat_ws"
    {
        call.func = unoptimized(&call.func);
    }
}
