//! Two ways in which the other workarounds keep DataFusion's optimizer from rewriting an expression.
//!
//! - [`opaque`] wraps a value, so that the optimizer cannot combine it with the expression around it.
//! - [`unoptimized`] wraps a function, so that the optimizer cannot simplify a call of it.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::internal_err;
use datafusion::common::utils::take_function_args;
use datafusion::error::Result;
use datafusion::functions::math::round;
use datafusion::functions::string::concat_ws;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use crate::rewrite::INTERNAL_PREFIX;

pub const OPAQUE: &str = "thresher_opaque";

/// The barriers that rewrites introduce, for a worker to find by name.
pub fn functions() -> [Arc<ScalarUDF>; 3] {
    [Arc::new(opaque_function()), unoptimized(&round()), unoptimized(&concat_ws())]
}

/// The same value, of which the optimizer knows only its type and that it may be null.
pub fn opaque(expr: Expr) -> Expr {
    opaque_function().call(vec![expr])
}

fn opaque_function() -> ScalarUDF {
    Opaque(Signature::any(1, Volatility::Immutable)).into()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Opaque(Signature);

impl ScalarUDFImpl for Opaque {
    fn name(&self) -> &str {
        OPAQUE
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

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        take_function_args(self.name(), call.args).map(|[value]| value)
    }
}

/// The same function without its simplifications. Its return type depends only on the types of its arguments, and not
/// on whether they are literals. A worker finds the wrapper only if [`functions`] lists it.
pub fn unoptimized(inner: &Arc<ScalarUDF>) -> Arc<ScalarUDF> {
    Arc::new(Unoptimized { name: format!("{INTERNAL_PREFIX}{}", inner.name()), inner: Arc::clone(inner) }.into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Unoptimized {
    name: String,
    inner: Arc<ScalarUDF>,
}

impl ScalarUDFImpl for Unoptimized {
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
