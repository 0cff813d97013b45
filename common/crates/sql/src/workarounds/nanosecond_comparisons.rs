//! DataFusion compares a date with a timestamp in nanoseconds, which hold only the years 1677 to 2262.
//!
//! `d < TIMESTAMP '9999-12-31 23:59:59'` therefore fails with an overflow. We compare in microseconds wherever that
//! loses no precision.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Between, BinaryExpr, Cast, Expr, ExprSchemable, Operator, cast};

/// Functions whose arguments all have the type of their result, so that all of them can be cast. `nvl2` is not one: its
/// first argument is only tested for null, and may have any type.
const SAME_TYPE_FUNCTIONS: [&str; 5] = ["coalesce", "nvl", "nullif", "greatest", "least"];

pub fn compare_in_microseconds(expr: &mut Expr, schema: &DFSchema) {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    let compared: Vec<&mut Expr> = match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: Eq | NotEq | Lt | LtEq | Gt | GtEq, right })
        | Expr::BinaryExpr(BinaryExpr { left, op: IsDistinctFrom | IsNotDistinctFrom, right }) => vec![left, right],
        Expr::Between(Between { expr, low, high, .. }) => vec![expr, low, high],
        Expr::InList(test) => [test.expr.as_mut()].into_iter().chain(&mut test.list).collect(),
        _ => return,
    };
    let converted: Option<Vec<Expr>> = compared.iter().map(|value| in_microseconds(value, schema)).collect();
    let Some(converted) = converted else { return };
    for (value, converted) in compared.into_iter().zip(converted) {
        *value = converted;
    }
}

/// The same timestamp in microseconds. `None` if it has a time zone, or may need nanoseconds.
fn in_microseconds(expr: &Expr, schema: &DFSchema) -> Option<Expr> {
    use DataType::{Date32, Null, Timestamp};
    let microseconds = Timestamp(TimeUnit::Microsecond, None);
    if let Expr::ScalarFunction(call) = expr
        && SAME_TYPE_FUNCTIONS.contains(&call.name())
        && expr.get_type(schema).ok()? == Timestamp(TimeUnit::Nanosecond, None)
    {
        let arguments = call.args.iter().map(|argument| in_microseconds(argument, schema));
        return arguments.collect::<Option<_>>().map(|arguments| call.func.call(arguments));
    }
    let Expr::Cast(Cast { expr: value, field }) = expr else {
        return (expr.get_type(schema).ok()? == microseconds).then(|| expr.clone());
    };
    let text = value.as_literal().and_then(|literal| literal.try_as_str().flatten());
    let decimals =
        |text: &str| text.split('.').nth(1).map_or(0, |rest| rest.bytes().take_while(u8::is_ascii_digit).count());
    match (value.get_type(schema).ok()?, field.data_type()) {
        (_, to) if *to == microseconds => Some(expr.clone()),
        (_, to) if *to != Timestamp(TimeUnit::Nanosecond, None) => None,
        (Timestamp(TimeUnit::Nanosecond, None), _) => in_microseconds(value, schema),
        (Date32 | Null | Timestamp(_, None), _) => Some(cast(*value.clone(), microseconds)),
        _ => text.filter(|text| decimals(text) <= 6).map(|_| cast(*value.clone(), microseconds)),
    }
}
