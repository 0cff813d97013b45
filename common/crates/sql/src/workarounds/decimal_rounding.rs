//! DataFusion gives the wrong types to `floor`, `ceil` and `round` of a decimal.
//!
//! - `floor` and `ceil` keep the type of their argument, although the result may need one more digit: `ceil(CAST(99.99
//!   AS DECIMAL(4,2)))` overflows. We widen the argument by a digit.
//! - The scale of `round(price, digits)` depends on whether `digits` is a literal. It becomes one only when the
//!   optimizer folds a cast, after other types were derived from the old scale. So `CASE WHEN id = 1 THEN round(price,
//!   1) ELSE price END` rounds every price, and a comparison fails. We fold `digits` at once. If it is not constant, we
//!   call `round` through a wrapper whose type never changes.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{Expr, ExprSchemable, cast};

use super::optimizer_barrier::unoptimized;

/// Takes a call whose arguments have their final types, and that is not coerced yet.
pub fn correct_types(
    call: &mut ScalarFunction,
    schema: &DFSchema,
    simplify: impl Fn(Expr) -> Result<Expr>,
) -> Result<()> {
    let value_type = call.args.first().and_then(|value| value.get_type(schema).ok());
    let Some(DataType::Decimal128(precision, scale)) = value_type else { return Ok(()) };
    let is_integer =
        |digits: &Expr| digits.get_type(schema).is_ok_and(|data_type| data_type.is_integer() || data_type.is_null());
    match (call.func.name(), call.args.as_mut_slice()) {
        ("floor" | "ceil", [value]) if precision < DECIMAL128_MAX_PRECISION => {
            *value = cast(std::mem::take(value), DataType::Decimal128(precision + 1, scale));
        }
        ("round", [_, digits]) if is_integer(digits) => match simplify(cast(digits.clone(), DataType::Int32))? {
            literal @ Expr::Literal(..) => *digits = literal,
            _ => call.func = unoptimized(&call.func),
        },
        _ => {}
    }
    Ok(())
}
