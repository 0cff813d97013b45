//! Guards the expressions whose value DataFusion's optimizer or kernels would change. For an analyzed plan.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Between, BinaryExpr, Cast, Expr, ExprSchemable, LogicalPlan, Operator, cast, lit};

use super::plain_call;
use super::shield::{opaque, rewrite_expressions};

/// The most that a 64-bit integer has.
const INTEGER_DIGITS: i8 = 20;
/// Functions whose arguments and result all have one type.
const CHOICES: [&str; 5] = ["coalesce", "nvl", "nullif", "greatest", "least"];

pub fn keep_values(plan: LogicalPlan) -> Result<LogicalPlan> {
    let guarded = plan.transform_up_with_subqueries(|node| {
        let schema = merge_schema(&node.inputs());
        let guard = |mut part: Expr| {
            unsign_zeros(&mut part, &schema)?;
            compare_in_microseconds(&mut part, &schema);
            hide_factors(&mut part, &schema);
            // The optimizer drops its null arguments, even if that leaves none.
            if let Expr::ScalarFunction(call) = &mut part
                && call.name() == "concat_ws"
            {
                call.func = plain_call::of(&call.func);
            }
            Ok(Transformed::yes(if is_wrongly_unwrapped(&part, &schema) { opaque(part) } else { part }))
        };
        rewrite_expressions(node, |expr| expr.transform_up(guard))
    });
    guarded.data()
}

/// The optimizer compares a literal with the value inside a cast or a function. It does so even if the cast rounds, so
/// that `CAST(price AS INT) = 16` becomes `price = 16.00`, and even if the bounds of a year overflow a timestamp.
fn is_wrongly_unwrapped(expr: &Expr, schema: &DFSchema) -> bool {
    match expr {
        Expr::Cast(Cast { expr, field }) => {
            expr.get_type(schema).is_ok_and(|from| changes_value(&from, field.data_type()))
        }
        Expr::TryCast(_) => true,
        Expr::ScalarFunction(call) => ["date_part", "floor"].contains(&call.name()),
        _ => false,
    }
}

/// Whether a cast between types that the optimizer compares across may give another value.
fn changes_value(from: &DataType, to: &DataType) -> bool {
    use DataType::{Date32, Decimal128, Timestamp};
    let is_compared = |kind: &DataType| kind.is_integer() || kind.is_decimal() || kind.is_temporal();
    let keeps_value = match (from, to) {
        (Decimal128(_, scale), Decimal128(_, finer)) => finer >= scale,
        (Timestamp(unit, zone), Timestamp(finer, other)) => finer >= unit && zone == other,
        (Date32, Timestamp(_, None)) => true,
        (_, Decimal128(digits, scale)) if from.is_integer() => {
            *digits == DECIMAL128_MAX_PRECISION || *digits as i8 - scale >= INTEGER_DIGITS
        }
        _ => from == to || (from.is_integer() && to.is_integer()),
    };
    is_compared(from) && is_compared(to) && !keeps_value
}

/// The optimizer takes `x % 1` for zero, and gives `x * 0` the type of its zero, if it knows that `x` is not null.
fn hide_factors(expr: &mut Expr, schema: &DFSchema) {
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Multiply | Operator::Modulo, right }) = expr else { return };
    for operand in [left, right] {
        let is_hidden = matches!(**operand, Expr::BinaryExpr(BinaryExpr { op: Operator::Multiply, .. }));
        if !is_hidden && operand.get_type(schema).is_ok_and(|kind| kind.is_decimal()) {
            **operand = opaque(std::mem::take(operand));
        }
    }
}

/// These tell zero from minus zero, which `=` does not. Adding zero turns the second into the first.
fn unsign_zeros(expr: &mut Expr, schema: &DFSchema) -> Result<()> {
    let compared: Vec<&mut Expr> = match expr {
        Expr::InList(test) => [test.expr.as_mut()].into_iter().chain(&mut test.list).collect(),
        Expr::Case(case) if case.expr.is_some() => {
            let tests = case.when_then_expr.iter_mut().map(|(test, _)| test.as_mut());
            case.expr.as_deref_mut().into_iter().chain(tests).collect()
        }
        Expr::ScalarFunction(call) if call.name() == "nullif" => call.args.iter_mut().collect(),
        // Its ORDER BY must be its very argument.
        Expr::AggregateFunction(call) if call.params.distinct && call.params.order_by.is_empty() => {
            call.params.args.iter_mut().take(1).collect()
        }
        Expr::WindowFunction(call) if call.params.distinct => call.params.args.iter_mut().take(1).collect(),
        _ => Vec::new(),
    };
    for value in compared {
        if let Some(kind) = value.get_type(schema).ok().filter(DataType::is_floating) {
            *value = std::mem::take(value) + lit(ScalarValue::new_zero(&kind)?);
        }
    }
    Ok(())
}

/// A date is compared with a timestamp in nanoseconds, which hold only the years 1677 to 2262, and so not 9999-12-31.
fn compare_in_microseconds(expr: &mut Expr, schema: &DFSchema) {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    let compared: Vec<&mut Expr> = match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: Eq | NotEq | Lt | LtEq | Gt | GtEq, right })
        | Expr::BinaryExpr(BinaryExpr { left, op: IsDistinctFrom | IsNotDistinctFrom, right }) => vec![left, right],
        Expr::Between(Between { expr, low, high, .. }) => vec![expr, low, high],
        Expr::InList(test) => [test.expr.as_mut()].into_iter().chain(&mut test.list).collect(),
        _ => return,
    };
    let coarser: Option<Vec<Expr>> = compared.iter().map(|value| in_microseconds(value, schema)).collect();
    compared.into_iter().zip(coarser.unwrap_or_default()).for_each(|(value, coarser)| *value = coarser);
}

/// A cast to a timestamp without a zone, as one to microseconds, if that loses nothing.
fn in_microseconds(expr: &Expr, schema: &DFSchema) -> Option<Expr> {
    use DataType::{Date32, Null, Timestamp};
    let microseconds = Timestamp(TimeUnit::Microsecond, None);
    if let Expr::ScalarFunction(call) = expr
        && CHOICES.contains(&call.name())
        && expr.get_type(schema).ok()? == Timestamp(TimeUnit::Nanosecond, None)
    {
        let choices = call.args.iter().map(|choice| in_microseconds(choice, schema));
        return choices.collect::<Option<_>>().map(|choices| call.func.call(choices));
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
