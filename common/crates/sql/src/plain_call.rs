//! Calls of DataFusion's functions that its optimizer cannot rewrite, and whose type rests on their arguments' types alone.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::internal_err;
use datafusion::error::Result;
use datafusion::functions::math::round;
use datafusion::functions::string::concat_ws;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};

use super::latest::INTERNAL;

/// Those that rewrites introduce.
pub fn functions() -> [Arc<ScalarUDF>; 2] {
    [round(), concat_ws()].map(|inner| of(&inner))
}

pub fn of(inner: &Arc<ScalarUDF>) -> Arc<ScalarUDF> {
    Arc::new(PlainCall { name: format!("{INTERNAL}{}", inner.name()), inner: Arc::clone(inner) }.into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct PlainCall {
    name: String,
    inner: Arc<ScalarUDF>,
}

impl ScalarUDFImpl for PlainCall {
    fn name(&self) -> &str {
        &self.name
    }

    fn schema_name(&self, arguments: &[Expr]) -> Result<String> {
        self.inner.schema_name(arguments)
    }

    fn signature(&self) -> &Signature {
        self.inner.signature()
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        self.inner.coerce_types(arguments)
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("{} has a field, not just a type", self.name)
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        let scalar_arguments = &vec![None; call.arg_fields.len()];
        self.inner.return_field_from_args(ReturnFieldArgs { arg_fields: call.arg_fields, scalar_arguments })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        self.inner.invoke_with_args(call)
    }
}
