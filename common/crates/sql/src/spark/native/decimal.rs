//! Arithmetic on decimals whose exact result is rounded to a given type.

use std::sync::Arc;

use arrow::array::{Array, AsArray, Decimal128Array};
use arrow::datatypes::{DataType, Decimal128Type, i256};
use datafusion::common::utils::take_function_args;
use datafusion::common::{exec_datafusion_err, exec_err, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};

/// It takes an operator, two decimals, and any value of the result's type.
pub(super) fn function() -> ScalarUDF {
    Arithmetic(Signature::any(4, Volatility::Immutable)).into()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Arithmetic(Signature);

impl ScalarUDFImpl for Arithmetic {
    fn name(&self) -> &str {
        "thresher_spark_decimal"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[3].clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [operator, left, right, result] = take_function_args(self.name(), call.args)?;
        let (left, right) = (left.into_array(call.number_rows)?, right.into_array(call.number_rows)?);
        let operator = arrow::compute::cast(&operator.into_array(1)?, &DataType::Utf8)?;
        let (Some(left), Some(right), DataType::Decimal128(digits, scale), false) = (
            left.as_primitive_opt::<Decimal128Type>(),
            right.as_primitive_opt::<Decimal128Type>(),
            result.data_type(),
            operator.is_empty(),
        ) else {
            return internal_err!("{} takes decimals", self.name());
        };
        let (operator, limit) = (operator.as_string::<i32>().value(0), 10_u128.pow(digits.into()));
        let compute = |(a, b): (i128, i128)| {
            if b == 0 && matches!(operator, "/" | "%") {
                return exec_err!("division by zero; `try_divide` gives null");
            }
            let exact =
                compute(operator, (i256::from_i128(a), left.scale()), (i256::from_i128(b), right.scale()), scale);
            let fitting = exact.and_then(i256::to_i128).filter(|value| value.unsigned_abs() < limit);
            fitting.ok_or_else(|| exec_datafusion_err!("a number is too large for decimal({digits},{scale})"))
        };
        let values = left.iter().zip(right).map(|(a, b)| a.zip(b).map(compute).transpose());
        let values = values.collect::<Result<Decimal128Array>>()?;
        Ok(ColumnarValue::Array(Arc::new(values.with_precision_and_scale(digits, scale)?)))
    }
}

/// Each number comes with its scale. `None` if a step overflows.
fn compute(operator: &str, (a, of_a): (i256, i8), (b, of_b): (i256, i8), scale: i8) -> Option<i256> {
    let power = |exponent: i32| i256::from(10).checked_pow(exponent.max(0) as u32);
    let (of_a, of_b, wider) = (i32::from(of_a), i32::from(of_b), i32::from(of_a.max(of_b)));
    let aligned = || Some((a.checked_mul(power(wider - of_a)?)?, b.checked_mul(power(wider - of_b)?)?));
    let (numerator, denominator, own_scale) = match operator {
        "+" => (aligned().and_then(|(a, b)| a.checked_add(b))?, i256::ONE, wider),
        "-" => (aligned().and_then(|(a, b)| a.checked_sub(b))?, i256::ONE, wider),
        "%" => (aligned().and_then(|(a, b)| a.checked_rem(b))?, i256::ONE, wider),
        "*" => (a.checked_mul(b)?, i256::ONE, of_a + of_b),
        _ => (a, b, of_a - of_b),
    };
    let shift = i32::from(scale) - own_scale;
    let (numerator, denominator) = (numerator.checked_mul(power(shift)?)?, denominator.checked_mul(power(-shift)?)?);
    let (quotient, rest) = (numerator.checked_div(denominator)?, numerator.checked_rem(denominator)?);
    let goes_away_from_zero = match operator {
        "ceil" => rest.is_positive(),
        "floor" => rest.is_negative(),
        _ => rest.checked_abs()?.checked_mul(2.into())? >= denominator.checked_abs()?,
    };
    Some(if goes_away_from_zero { quotient + numerator.signum() * denominator.signum() } else { quotient })
}
