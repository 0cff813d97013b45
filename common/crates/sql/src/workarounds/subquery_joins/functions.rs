//! The functions that rewritten subqueries call.

use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray};
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::utils::take_function_args;
use datafusion::common::{exec_err, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, create_udf,
};

/// `thresher_in(found, unknown)`: true if found, else null if unknown, else false. If this were written with AND and
/// OR, the optimizer would turn it back into the `NOT IN` that it stands for.
pub fn in_result() -> ScalarUDF {
    let answer = |arguments: &[ColumnarValue]| {
        let arguments = ColumnarValue::values_to_arrays(arguments)?;
        let [found, unknown] = take_function_args("thresher_in", &arguments)?;
        let (Some(found), Some(unknown)) = (found.as_boolean_opt(), unknown.as_boolean_opt()) else {
            return internal_err!("thresher_in was not given conditions");
        };
        let answers = found.iter().zip(unknown).map(|pair| match pair {
            (Some(true), _) => Some(true),
            (_, Some(true)) => None,
            _ => Some(false),
        });
        Ok(ColumnarValue::Array(Arc::new(BooleanArray::from_iter(answers))))
    };
    create_udf("thresher_in", vec![DataType::Boolean; 2], DataType::Boolean, Volatility::Immutable, Arc::new(answer))
}

/// `thresher_only_row(value, rows)`: the value, or an error if `rows` is more than one.
pub fn only_row() -> ScalarUDF {
    OnlyRow(Signature::any(2, Volatility::Immutable)).into()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct OnlyRow(Signature);

impl ScalarUDFImpl for OnlyRow {
    fn name(&self) -> &str {
        "thresher_only_row"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        let [value, _] = take_function_args(self.name(), arguments)?;
        Ok(value.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [value, rows] = take_function_args(self.name(), call.args)?;
        let rows = rows.into_array(call.number_rows)?;
        match rows.as_primitive_opt::<Int64Type>().and_then(arrow::compute::max) {
            Some(rows @ 2..) => exec_err!(
                "a subquery that stands for one value gave {rows} rows; narrow it with WHERE, or use an aggregate \
                 such as max()"
            ),
            _ => Ok(value),
        }
    }
}
