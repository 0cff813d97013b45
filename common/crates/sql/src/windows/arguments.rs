//! The offsets and defaults of window functions, which DataFusion casts to the type of a column whatever that loses.

use arrow::compute::kernels::cast_utils::parse_interval_month_day_nano;
use arrow::datatypes::{DataType, IntervalMonthDayNano};
use arrow::temporal_conversions::NANOSECONDS_IN_DAY;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, WindowFrameBound, WindowFrameUnits};

use crate::catalog::Catalog;
use crate::mistake::Refusal;
use crate::shield::rewrite_expressions;

/// For a plan fresh from SQL. DataFusion takes a bare number for months, and drops the hours of an offset from a date.
pub fn settle_time_offsets(plan: LogicalPlan) -> Result<LogicalPlan> {
    let settled = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Window(window) = &node else { return Ok(Transformed::no(node)) };
        let schema = window.input.schema().clone();
        let settle = |mut part: Expr| {
            if let Expr::WindowFunction(call) = &mut part {
                round_offsets(call, &schema, time_offset)?;
            }
            Ok(Transformed::yes(part))
        };
        rewrite_expressions(node, |expr| expr.transform_up(settle))
    });
    settled.data()
}

/// For a call whose order has its final type, and that is not coerced yet.
pub fn settle_decimal_offsets(call: &mut WindowFunction, schema: &DFSchema) -> Result<()> {
    round_offsets(call, schema, |text, key, up| Ok(decimal_offset(text, key, up)))
}

/// An offset of RANGE that falls between two values of the key is rounded into the frame, which keeps the same rows.
/// `round` gets its text, the key's type and whether to round up, and gives `None` to leave it as it is.
fn round_offsets(
    call: &mut WindowFunction,
    schema: &DFSchema,
    round: impl Fn(&str, &DataType, bool) -> Result<Option<ScalarValue>>,
) -> Result<()> {
    let frame = &mut call.params.window_frame;
    let Some(key) = call.params.order_by.first().filter(|_| frame.units == WindowFrameUnits::Range) else {
        return Ok(());
    };
    let key = key.expr.get_type(schema)?;
    for (bound, is_start) in [(&mut frame.start_bound, true), (&mut frame.end_bound, false)] {
        let (offset, up) = match bound {
            WindowFrameBound::Preceding(offset) => (offset, !is_start),
            WindowFrameBound::Following(offset) => (offset, is_start),
            WindowFrameBound::CurrentRow => continue,
        };
        if let ScalarValue::Utf8(Some(text)) = offset
            && let Some(rounded) = round(text, &key, up)?
        {
            *offset = rounded;
        }
    }
    Ok(())
}

fn time_offset(text: &str, key: &DataType, up: bool) -> Result<Option<ScalarValue>> {
    if key.is_temporal() && text.parse::<f64>().is_ok_and(|number| number != 0.0) {
        let cause = format!("the offset {text} of RANGE has no unit, but the rows are ordered by time");
        return Err(Refusal::at("range", cause, format!("write it as in INTERVAL '{text} days'")));
    }
    let offset = parse_interval_month_day_nano(text).ok().filter(|_| *key == DataType::Date32);
    Ok(offset.filter(|offset| offset.nanoseconds != 0).map(|offset| {
        let is_between = offset.nanoseconds % NANOSECONDS_IN_DAY != 0;
        let days = offset.nanoseconds.div_euclid(NANOSECONDS_IN_DAY) as i32 + i32::from(up && is_between);
        ScalarValue::IntervalMonthDayNano(Some(IntervalMonthDayNano::new(
            offset.months,
            offset.days.saturating_add(days),
            0,
        )))
    }))
}

fn decimal_offset(text: &str, key: &DataType, up: bool) -> Option<ScalarValue> {
    let DataType::Decimal128(digits, scale) = *key else { return None };
    let plain = if text.contains(['e', 'E']) { text.parse::<f64>().ok()?.to_string() } else { text.to_owned() };
    let (whole, fraction) = plain.split_once('.')?;
    let (kept, cut) = fraction.split_at_checked(scale.try_into().ok()?)?;
    let unscaled: i128 = format!("0{whole}{kept}").parse().ok()?;
    let is_between = cut.bytes().any(|digit| digit != b'0');
    is_between.then(|| ScalarValue::Decimal128(Some(unscaled.saturating_add(up.into())), digits, scale))
}

/// Whether the number would be another in the type.
pub fn changes_in(number: &ScalarValue, kind: &DataType) -> bool {
    let is_rounded = number.data_type().is_numeric() && (kind.is_integer() || kind.is_decimal());
    let back = number.cast_to(kind).and_then(|cast| cast.cast_to(&number.data_type()));
    is_rounded && back.is_ok_and(|back| back != *number)
}

/// For an analyzed plan. Refuses a null offset, which would be taken for 1, and a default that would be rounded.
pub fn check_shifts(plan: &LogicalPlan, catalog: &Catalog) -> Result<()> {
    let checked = plan.apply_with_subqueries(|node| {
        let LogicalPlan::Window(window) = node else { return Ok(TreeNodeRecursion::Continue) };
        let schema = window.input.schema();
        let constant = |argument: Option<&Expr>| {
            catalog.simplifier(schema.clone()).simplify(argument?.clone()).ok()?.as_literal().cloned()
        };
        for expr in &window.window_expr {
            let Expr::WindowFunction(call) = expr.clone().unalias_nested().data else { continue };
            let (name @ ("lag" | "lead"), [value, rest @ ..]) = (call.fun.name(), call.params.args.as_slice()) else {
                continue;
            };
            if constant(rest.first()).is_some_and(|offset| offset.is_null()) {
                return Err(Refusal::at(name, format!("the offset of `{name}` is null"), "give a whole number"));
            }
            let kind = value.get_type(schema)?;
            if constant(rest.get(1)).is_some_and(|default| changes_in(&default, &kind)) {
                let cause = format!("the default of `{name}` has more decimals than its value can hold");
                return Err(Refusal::at(name, cause, "CAST the value to DOUBLE, or to a DECIMAL that holds both"));
            }
        }
        Ok(TreeNodeRecursion::Continue)
    });
    checked.map(drop)
}
