//! DataFusion tells 0.0 from -0.0 in `IN`, `CASE x WHEN`, `nullif`, DISTINCT aggregates and the keys of a window,
//! although `=` does not.
//!
//! For an `x` of -0.0, `x = 0` is true and `x IN (0, 1, 2, 3)` is false. We add zero to each floating-point value in
//! these places, which turns -0.0 into 0.0.

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::expr::WindowFunctionParams;
use datafusion::logical_expr::{Expr, ExprSchemable, lit};

pub fn normalize(expr: &mut Expr, schema: &DFSchema) -> Result<()> {
    let compared: Vec<&mut Expr> = match expr {
        Expr::InList(test) => [test.expr.as_mut()].into_iter().chain(&mut test.list).collect(),
        Expr::Case(case) if case.expr.is_some() => {
            let tests = case.when_then_expr.iter_mut().map(|(test, _)| test.as_mut());
            case.expr.as_deref_mut().into_iter().chain(tests).collect()
        }
        Expr::ScalarFunction(call) if call.name() == "nullif" => call.args.iter_mut().collect(),
        // The ORDER BY of a DISTINCT aggregate must be exactly its argument, so an aggregate that has one is left
        // alone.
        Expr::AggregateFunction(call) if call.params.distinct && call.params.order_by.is_empty() => {
            call.params.args.iter_mut().take(1).collect()
        }
        Expr::WindowFunction(call) => {
            let WindowFunctionParams { args, distinct, partition_by, order_by, .. } = &mut call.params;
            let keys = partition_by.iter_mut().chain(order_by.iter_mut().map(|key| &mut key.expr));
            args.iter_mut().take(usize::from(*distinct)).chain(keys).collect()
        }
        _ => Vec::new(),
    };
    for value in compared {
        if let Some(data_type) = value.get_type(schema).ok().filter(DataType::is_floating) {
            *value = std::mem::take(value) + lit(ScalarValue::new_zero(&data_type)?);
        }
    }
    Ok(())
}
