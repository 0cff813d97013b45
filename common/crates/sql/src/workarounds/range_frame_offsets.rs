//! DataFusion casts the offset of a RANGE frame to the type of the sort key, whatever that loses.
//!
//! - Over dates, it takes `RANGE 2 PRECEDING` for two months. We refuse an offset without a unit.
//! - Over dates, it drops the hours of `INTERVAL '12 hours' PRECEDING`. Over a `decimal(10,2)`, it rounds `RANGE 15.835
//!   PRECEDING` to 15.84. Either way the frame gains rows. We round such an offset towards the inside of the frame,
//!   which keeps exactly the rows that it names.

use arrow::compute::kernels::cast_utils::parse_interval_month_day_nano;
use arrow::datatypes::{DataType, IntervalMonthDayNano};
use arrow::temporal_conversions::NANOSECONDS_IN_DAY;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, WindowFrameBound, WindowFrameUnits};

use crate::error::RefusalError;
use crate::rewrite::rewrite_expressions;

/// Takes a plan that is not analyzed yet.
pub fn round_time_offsets(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Window(window) = &node else { return Ok(Transformed::no(node)) };
        let schema = window.input.schema().clone();
        let rewrite = |mut subexpr: Expr| {
            if let Expr::WindowFunction(call) = &mut subexpr {
                round_offsets(call, &schema, time_offset)?;
            }
            Ok(Transformed::yes(subexpr))
        };
        rewrite_expressions(node, |expr| expr.transform_up(rewrite))
    });
    rewritten.data()
}

/// Takes a call whose sort key has its final type, and that is not coerced yet.
pub fn round_decimal_offsets(call: &mut WindowFunction, schema: &DFSchema) -> Result<()> {
    round_offsets(call, schema, |text, key, round_up| Ok(decimal_offset(text, key, round_up)))
}

/// Rounds each offset that falls between two values of the sort key. `round` gets the offset's text, the key's type and
/// whether to round up, and returns `None` to leave the offset as it is.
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
        let (offset, round_up) = match bound {
            WindowFrameBound::Preceding(offset) => (offset, !is_start),
            WindowFrameBound::Following(offset) => (offset, is_start),
            WindowFrameBound::CurrentRow => continue,
        };
        if let ScalarValue::Utf8(Some(text)) = offset
            && let Some(rounded) = round(text, &key, round_up)?
        {
            *offset = rounded;
        }
    }
    Ok(())
}

fn time_offset(text: &str, key: &DataType, round_up: bool) -> Result<Option<ScalarValue>> {
    if key.is_temporal() && text.parse::<f64>().is_ok_and(|number| number != 0.0) {
        let cause = format!("the offset {text} of RANGE has no unit, but the rows are ordered by time");
        return Err(RefusalError::at("range", cause, format!("write it as in INTERVAL '{text} days'")));
    }
    let offset = parse_interval_month_day_nano(text).ok().filter(|_| *key == DataType::Date32);
    Ok(offset.filter(|offset| offset.nanoseconds != 0).map(|offset| {
        let is_between = offset.nanoseconds % NANOSECONDS_IN_DAY != 0;
        let days = offset.nanoseconds.div_euclid(NANOSECONDS_IN_DAY) as i32 + i32::from(round_up && is_between);
        ScalarValue::IntervalMonthDayNano(Some(IntervalMonthDayNano::new(
            offset.months,
            offset.days.saturating_add(days),
            0,
        )))
    }))
}

fn decimal_offset(text: &str, key: &DataType, round_up: bool) -> Option<ScalarValue> {
    let DataType::Decimal128(digits, scale) = *key else { return None };
    let plain = if text.contains(['e', 'E']) { text.parse::<f64>().ok()?.to_string() } else { text.to_owned() };
    let (whole, fraction) = plain.split_once('.')?;
    let (kept, dropped) = fraction.split_at_checked(scale.try_into().ok()?)?;
    let unscaled: i128 = format!("0{whole}{kept}").parse().ok()?;
    let is_between = dropped.bytes().any(|digit| digit != b'0');
    is_between.then(|| ScalarValue::Decimal128(Some(unscaled.saturating_add(round_up.into())), digits, scale))
}
