//! DataFusion takes a NaN with a sign bit for the least double, and for another value than a NaN without one.
//!
//! Which of the two an operation gives depends on the processor: on x86, `0.0 / 0.0 > 1` is false, and
//! `'NaN'::DOUBLE > 1` is true. We clear the sign wherever a NaN can arise, so that every NaN is the same value and the
//! greatest, as in DuckDB and Spark. Sources hold none.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, FieldRef, Float32Type, Float64Type};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::utils::take_function_args;
use datafusion::error::Result;
use datafusion::logical_expr::{
    Cast, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Projection, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, TryCast, Volatility,
};

pub const CLEAR_SIGN: &str = "thresher_clear_nan_sign";

/// Takes an expression whose operands have had the same done to them.
pub fn clear_in_expression(expr: &mut Expr, schema: &DFSchema) {
    let is_text = |value: &Expr| value.get_type(schema).is_ok_and(|data_type| data_type.is_string());
    let computes = match &*expr {
        Expr::BinaryExpr(binary) => binary.op.is_numerical_operators(),
        Expr::Negative(_) | Expr::ScalarFunction(_) => true,
        Expr::Cast(Cast { expr: value, .. }) | Expr::TryCast(TryCast { expr: value, .. }) => is_text(value),
        _ => false,
    };
    if !computes || !expr.get_type(schema).is_ok_and(|data_type| data_type.is_floating()) {
        return;
    }
    // Arithmetic only passes a NaN on, so once at the end is enough.
    if let Expr::BinaryExpr(binary) = expr {
        for operand in [binary.left.as_mut(), binary.right.as_mut()] {
            if let Expr::ScalarFunction(call) = operand
                && call.name() == CLEAR_SIGN
            {
                *operand = call.args.remove(0);
            }
        }
    }
    *expr = function().call(vec![std::mem::take(expr)]);
}

/// Takes an optimized plan, since the optimizer turns a subquery into a join only if its aggregate is at the top.
pub fn clear_after_aggregates(plan: LogicalPlan) -> Result<LogicalPlan> {
    let cleared = plan.transform_up_with_subqueries(|node| {
        let calls = match &node {
            LogicalPlan::Aggregate(aggregate) => aggregate.aggr_expr.len(),
            LogicalPlan::Window(window) => window.window_expr.len(),
            _ => return Ok(Transformed::no(node)),
        };
        let schema = Arc::clone(node.schema());
        let first_call = schema.fields().len() - calls;
        let may_be_nan = |column: usize| column >= first_call && schema.field(column).data_type().is_floating();
        if !(0..schema.fields().len()).any(may_be_nan) {
            return Ok(Transformed::no(node));
        }
        let columns = schema.iter().enumerate().map(|(column, (table, field))| match Expr::from((table, field)) {
            value if may_be_nan(column) => function().call(vec![value]).alias_qualified(table.cloned(), field.name()),
            value => value,
        });
        Ok(Transformed::yes(LogicalPlan::Projection(Projection::try_new(columns.collect(), Arc::new(node))?)))
    });
    cleared.data()
}

pub fn function() -> ScalarUDF {
    ClearSign(Signature::any(1, Volatility::Immutable)).into()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct ClearSign(Signature);

impl ScalarUDFImpl for ClearSign {
    fn name(&self) -> &str {
        CLEAR_SIGN
    }

    fn schema_name(&self, arguments: &[Expr]) -> Result<String> {
        Ok(arguments.iter().map(|argument| argument.schema_name().to_string()).collect())
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        take_function_args(self.name(), arguments).map(|[data_type]| data_type.clone())
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        take_function_args(self.name(), call.arg_fields).map(|[field]| Arc::clone(field))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [numbers] = take_function_args(self.name(), call.args)?;
        Ok(ColumnarValue::Array(with_one_nan(numbers.into_array(call.number_rows)?)))
    }
}

fn with_one_nan(numbers: ArrayRef) -> ArrayRef {
    if let Some(floats) = numbers.as_primitive_opt::<Float32Type>() {
        return Arc::new(floats.unary::<_, Float32Type>(|float| if float.is_nan() { f32::NAN } else { float }));
    }
    match numbers.as_primitive_opt::<Float64Type>() {
        // Without an early exit, this search uses vector instructions.
        Some(doubles) if doubles.values().iter().fold(false, |found, double| found | double.is_nan()) => {
            Arc::new(doubles.unary::<_, Float64Type>(|double| if double.is_nan() { f64::NAN } else { double }))
        }
        _ => numbers,
    }
}
