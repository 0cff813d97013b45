//! DataFusion's optimizer unwraps a cast or a function that is compared with a literal, even where that changes the
//! result.
//!
//! - It removes a cast that rounds, so `CAST(price AS INT) = 16` becomes `price = 16.00`, which 16.99 fails.
//! - It removes a `TRY_CAST`, so `TRY_CAST(g AS DECIMAL(18,1)) IS DISTINCT FROM NULL` is true for any text.
//! - It turns `extract(year FROM ts) < 9999` into a bound on `ts`, which overflows, so that no row passes.
//!
//! We put such an expression behind an optimizer barrier. We do so for `floor` too, which the optimizer unwraps by the
//! same rule as `extract`, although no wrong result is known for it.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Cast, Expr, ExprSchemable};

use super::optimizer_barrier::opaque;

/// The most digits that a 64-bit integer has.
const INTEGER_DIGITS: i8 = 20;

pub fn prevent_unwrapping(expr: Expr, schema: &DFSchema) -> Expr {
    if is_wrongly_unwrapped(&expr, schema) { opaque(expr) } else { expr }
}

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

/// Whether the optimizer would unwrap a cast between these types, although it may change the value.
fn changes_value(from: &DataType, to: &DataType) -> bool {
    use DataType::{Date32, Decimal128, Timestamp};
    let is_unwrapped =
        |data_type: &DataType| data_type.is_integer() || data_type.is_decimal() || data_type.is_temporal();
    let keeps_value = match (from, to) {
        (Decimal128(_, scale), Decimal128(_, finer)) => finer >= scale,
        (Timestamp(unit, zone), Timestamp(finer, other)) => finer >= unit && zone == other,
        (Date32, Timestamp(_, None)) => true,
        (_, Decimal128(digits, scale)) if from.is_integer() => {
            *digits == DECIMAL128_MAX_PRECISION || *digits as i8 - scale >= INTEGER_DIGITS
        }
        _ => from == to || (from.is_integer() && to.is_integer()),
    };
    is_unwrapped(from) && is_unwrapped(to) && !keeps_value
}
