//! `value AT TIME ZONE zone`, which is also `timezone(zone, value)`.
//!
//! | Value | Result |
//! |---|---|
//! | A `timestamptz` | Its local time in the zone, as a plain timestamp |
//! | A plain timestamp or a date | The instant at which the zone's clocks show it, displayed in that zone |
//! | Such an instant | The same instant, displayed in the zone |
//!
//! DataFusion makes a cast of all three. That gives no local time, and fails on a time that the clocks skip or repeat.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{DataType, Field, FieldRef, Int64Type, TimeUnit};
use chrono::DateTime;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::utils::take_function_args;
use datafusion::common::{exec_datafusion_err, internal_err, plan_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, LogicalPlan, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility,
};
use datafusion::sql::sqlparser::ast;
use thresher_base::parse::zone::Zone;
use thresher_job::INSTANT_ZONE;

use super::call::call;

const NAME: &str = "timezone";

pub fn function() -> ScalarUDF {
    AtTimeZone(Signature::any(2, Volatility::Immutable)).into()
}

pub fn rewrite_as_call(expr: &mut ast::Expr) {
    let ast::Expr::AtTimeZone { timestamp, time_zone } = expr else { return };
    let mut value = *timestamp.clone();
    if is_written_as_instant(&value) {
        value = call(NAME, vec![ast::Expr::value(ast::Value::SingleQuotedString("UTC".into())), value]);
    }
    *expr = call(NAME, vec![*time_zone.clone(), value]);
}

/// `now()` and a cast to TIMESTAMPTZ are instants, to which DataFusion gives the type of a plain timestamp in UTC.
fn is_written_as_instant(expr: &ast::Expr) -> bool {
    use ast::TimezoneInfo::{Tz, WithTimeZone};
    match expr {
        ast::Expr::Cast { data_type, .. } | ast::Expr::TypedString(ast::TypedString { data_type, .. }) => {
            matches!(data_type, ast::DataType::Timestamp(_, Tz | WithTimeZone))
        }
        ast::Expr::Function(call) => ["now", "current_timestamp"].contains(&call.name.to_string().as_str()),
        ast::Expr::Nested(inner) => is_written_as_instant(inner),
        ast::Expr::BinaryOp { left, op: ast::BinaryOperator::Plus | ast::BinaryOperator::Minus, .. } => {
            is_written_as_instant(left)
        }
        _ => false,
    }
}

/// One for each plain timestamp that a table's plan places in another zone than UTC.
pub fn warnings(table: &str, plan: &LogicalPlan) -> Vec<String> {
    let is_call = |expr: &Expr| matches!(expr, Expr::ScalarFunction(call) if call.name() == NAME);
    let mut warnings = BTreeSet::new();
    let _ = plan.apply_with_subqueries(|node| {
        let schema = merge_schema(&node.inputs());
        let warning_of = |expr: &Expr| {
            let Expr::ScalarFunction(call) = expr else { return None };
            let [zone, value] = &call.args[..] else { return None };
            let zone = zone.as_literal().filter(|_| is_call(expr))?.try_as_str()??;
            let is_plain = matches!(value.get_type(&schema), Ok(DataType::Timestamp(_, None)));
            let is_utc = ["UTC", "Etc/UTC", "GMT", "+00:00"].contains(&zone);
            let is_written = value.exists(|part| Ok(is_call(part) || matches!(part, Expr::Cast(cast) if cast.expr.as_literal().is_some())));
            let what = value.column_refs().into_iter().map(|column| format!("`{}`", column.name)).min();
            (is_plain && !is_utc && (what.is_some() || !is_written.ok()?) && !is_call(value)).then(|| {
                format!(
                    "{table}: AT TIME ZONE '{zone}' takes {}, a plain timestamp, for a local time there, and does not convert it. \
                     Declare the column as timestamptz to get its local time, with a `zone` if its values are local; or \
                     write AT TIME ZONE 'UTC' first",
                    what.unwrap_or_else(|| "its value".into())
                )
            })
        };
        node.apply_expressions(|expr| {
            expr.apply(|part| {
                warnings.extend(warning_of(part));
                Ok(TreeNodeRecursion::Continue)
            })
        })
    });
    warnings.into_iter().collect()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct AtTimeZone(Signature);

fn unknown_zone(name: &str) -> String {
    format!("unknown time zone `{name}`; write a name such as 'Europe/Paris', or an offset such as '+05:30'")
}

impl ScalarUDFImpl for AtTimeZone {
    fn name(&self) -> &str {
        NAME
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("the type of `{NAME}` depends on its zone")
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        let [zone_field, value] = take_function_args(NAME, call.arg_fields)?;
        let zone = call.scalar_arguments[0].and_then(|zone| zone.try_as_str().flatten());
        if let Some(name) = zone.filter(|name| Zone::parse(name).is_none()) {
            return plan_err!("{}", unknown_zone(name));
        }
        let fixed =
            || zone.ok_or_else(|| plan_datafusion_err!("only a timestamptz can take its time zone from a column"));
        let data_type = match value.data_type() {
            _ if !zone_field.data_type().is_string() => {
                return plan_err!("a time zone must be text, such as 'Europe/Paris'");
            }
            DataType::Timestamp(unit, Some(own)) if &**own == INSTANT_ZONE => DataType::Timestamp(*unit, None),
            DataType::Timestamp(TimeUnit::Microsecond, _) | DataType::Date32 => {
                DataType::Timestamp(TimeUnit::Microsecond, Some(fixed()?.into()))
            }
            _ => DataType::Timestamp(TimeUnit::Nanosecond, Some(fixed()?.into())),
        };
        Ok(Arc::new(Field::new(NAME, data_type, true)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let result_type = call.return_type().clone();
        let DataType::Timestamp(unit, result_zone) = &result_type else {
            return internal_err!("`{NAME}` gives a timestamp");
        };
        let [zones, values] = take_function_args(NAME, call.args)?;
        let (values, strict) =
            (values.into_array(call.number_rows)?, CastOptions { safe: false, ..CastOptions::default() });
        let is_local = matches!(values.data_type(), DataType::Timestamp(_, None) | DataType::Date32 | DataType::Date64);
        let shifted = match result_zone {
            None => shift(&values, *unit, &zones, |zone, utc| zone.offset_at(utc))?,
            Some(_) if is_local => {
                let local = cast_with_options(&values, &DataType::Timestamp(*unit, None), &strict)?;
                shift(&local, *unit, &zones, |zone, local| -zone.offset_of(local).seconds)?
            }
            Some(_) => values,
        };
        Ok(ColumnarValue::Array(cast_with_options(&shifted, &result_type, &strict)?))
    }
}

/// Adds to each timestamp the seconds that `by` gives for it in its zone. The result has plain numbers of ticks.
fn shift(
    times: &ArrayRef,
    unit: TimeUnit,
    zones: &ColumnarValue,
    by: impl Fn(Zone, chrono::NaiveDateTime) -> i32,
) -> Result<ArrayRef> {
    let per_second = match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1_000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => 1_000_000_000,
    };
    let is_constant = matches!(zones, ColumnarValue::Scalar(_));
    let (ticks, names) = (
        cast(times, &DataType::Int64)?,
        cast(&zones.to_array(if is_constant { 1 } else { times.len() })?, &DataType::Utf8View)?,
    );
    let (names, mut last) = (names.as_string_view(), None);
    let shifted = ticks.as_primitive::<Int64Type>().iter().enumerate().map(|(row, ticks)| {
        let row = if is_constant { 0 } else { row };
        let Some(ticks) = ticks.filter(|_| names.is_valid(row)) else { return Ok(None) };
        let zone = match last {
            Some((name, zone)) if is_constant || name == names.value(row) => zone,
            _ => Zone::parse(names.value(row))
                .ok_or_else(|| exec_datafusion_err!("{}", unknown_zone(names.value(row))))?,
        };
        last = Some((names.value(row), zone));
        let time = DateTime::from_timestamp(ticks.div_euclid(per_second), 0);
        let shifted = time.and_then(|time| ticks.checked_add(i64::from(by(zone, time.naive_utc())) * per_second));
        shifted.map(Some).ok_or_else(|| exec_datafusion_err!("a timestamp is out of range in its time zone"))
    });
    Ok(Arc::new(shifted.collect::<Result<Int64Array>>()?))
}
