//! DataFusion drops the hours of an interval that is added to a date.
//!
//! `DATE '2024-01-31' + INTERVAL '12 hours'` stays the date 2024-01-31. We cast the date to a timestamp first, if the
//! interval is written with hours, minutes or seconds that do not make whole days.

use arrow::compute::kernels::cast_utils::parse_interval_month_day_nano;
use arrow::datatypes::{DataType, IntervalMonthDayNano, TimeUnit};
use arrow::temporal_conversions::NANOSECONDS_IN_DAY;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, cast};
use datafusion::sql::sqlparser::ast::BinaryOperator::{Minus, Plus};

#[derive(Debug)]
pub struct DatePlusHoursPlanner;

impl ExprPlanner for DatePlusHoursPlanner {
    fn plan_binary_op(&self, mut raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let has_hours = |operand: &Expr| {
            matches!(operand.get_type(schema), Ok(DataType::Interval(_)))
                && operand.exists(|subexpr| Ok(has_fraction_of_a_day(subexpr))).unwrap_or(false)
        };
        let date = match raw.op {
            Plus | Minus if has_hours(&raw.right) => &mut raw.left,
            Plus if has_hours(&raw.left) => &mut raw.right,
            _ => return Ok(PlannerResult::Original(raw)),
        };
        if date.get_type(schema).is_ok_and(|data_type| data_type == DataType::Date32) {
            *date = cast(std::mem::take(date), DataType::Timestamp(TimeUnit::Microsecond, None));
        }
        Ok(PlannerResult::Original(raw))
    }
}

fn has_fraction_of_a_day(expr: &Expr) -> bool {
    let interval: Option<IntervalMonthDayNano> = match expr.as_literal() {
        Some(ScalarValue::IntervalMonthDayNano(interval)) => *interval,
        // Text such as '90 minutes', or the unit in `CAST(n || ' hours' AS INTERVAL)`.
        Some(ScalarValue::Utf8(Some(text))) => {
            parse_interval_month_day_nano(text).or_else(|_| parse_interval_month_day_nano(&format!("1 {text}"))).ok()
        }
        _ => None,
    };
    interval.is_some_and(|interval| interval.nanoseconds % NANOSECONDS_IN_DAY != 0)
}
