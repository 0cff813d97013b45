//! DataFusion silently changes the offset and the default of `lag` and `lead`.
//!
//! It takes the null offset in `lag(id, NULL)` for 0. It casts the default to the type of the value whatever that
//! loses, so `lead(id, 1, 0.5)` has the default 0. We refuse both. Where the value is a decimal,
//! [`super::decimals_and_doubles`] has widened it to hold the default.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchemaRef, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

use crate::error::RefusalError;

/// Whether a cast of the number to this type would change its value.
pub fn is_rounded_by_cast(number: &ScalarValue, data_type: &DataType) -> bool {
    let may_round = number.data_type().is_numeric() && (data_type.is_integer() || data_type.is_decimal());
    let round_trip = number.cast_to(data_type).and_then(|cast| cast.cast_to(&number.data_type()));
    may_round && round_trip.is_ok_and(|round_trip| round_trip != *number)
}

/// Takes an analyzed plan.
pub fn check(plan: &LogicalPlan, simplifier: impl Fn(DFSchemaRef) -> ExprSimplifier) -> Result<()> {
    let checked = plan.apply_with_subqueries(|node| {
        let LogicalPlan::Window(window) = node else { return Ok(TreeNodeRecursion::Continue) };
        let schema = window.input.schema();
        let constant = |argument: Option<&Expr>| {
            simplifier(schema.clone()).simplify(argument?.clone()).ok()?.as_literal().cloned()
        };
        for expr in &window.window_expr {
            let Expr::WindowFunction(call) = expr.clone().unalias_nested().data else { continue };
            let (name @ ("lag" | "lead"), [value, rest @ ..]) = (call.fun.name(), call.params.args.as_slice()) else {
                continue;
            };
            if constant(rest.first()).is_some_and(|offset| offset.is_null()) {
                return Err(RefusalError::at(name, format!("the offset of `{name}` is null"), "give a whole number"));
            }
            let data_type = value.get_type(schema)?;
            if constant(rest.get(1)).is_some_and(|default| is_rounded_by_cast(&default, &data_type)) {
                let cause = format!("the default of `{name}` has more decimals than its value can hold");
                return Err(RefusalError::at(name, cause, "CAST the value to DOUBLE, or to a DECIMAL that holds both"));
            }
        }
        Ok(TreeNodeRecursion::Continue)
    });
    checked.map(drop)
}
