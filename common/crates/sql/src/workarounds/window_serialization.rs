//! DataFusion loses parts of a window function when it serializes a plan.
//!
//! It drops the FILTER of `sum(n) FILTER (WHERE id > 1) OVER (...)`, the IGNORE NULLS of `lag` and similar functions,
//! and the flag that says that its optimizer has reversed a function to save a sort. A function's name does reach the
//! worker. So we replace each function with a wrapper whose name says whether it ignores nulls, whose filter is its
//! last argument, and which is never reversed.
//!
//! The wrapper of an aggregate also applies [`super::sliding_float_aggregates`], and checks for cancellation, because a
//! window operator may compute for hours without yielding.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{ScalarValue, internal_datafusion_err, internal_err};
use datafusion::error::Result;
use datafusion::execution::SessionStateDefaults;
use datafusion::logical_expr::expr::NullTreatment;
use datafusion::logical_expr::function::{AccumulatorArgs, ExpressionArgs, PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Expr, LogicalPlan, PartitionEvaluator, Signature, Volatility,
    WindowFunctionDefinition, WindowUDF, WindowUDFImpl,
};
use datafusion::physical_expr::PhysicalExpr;
use thresher_base::Error;
use tokio_util::sync::CancellationToken;

use super::sliding_float_aggregates;
use crate::cancellation::current_cancellation;
use crate::error::external;
use crate::rewrite::{INTERNAL_PREFIX, named_like};

/// The window functions that take their value from another row.
pub const NAVIGATION_FUNCTIONS: [&str; 5] = ["lag", "lead", "first_value", "last_value", "nth_value"];
/// An accumulator checks for cancellation once in this many rows.
const ROWS_PER_CHECK: u32 = 8;

/// Takes an optimized plan.
pub fn wrap_functions(plan: LogicalPlan) -> Result<LogicalPlan> {
    let wrapped = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Window(mut window) = node else { return Ok(Transformed::no(node)) };
        window.window_expr = window.window_expr.iter().map(wrap).collect();
        Ok(Transformed::yes(LogicalPlan::Window(window)))
    });
    wrapped.data()
}

fn wrap(original: &Expr) -> Expr {
    let Expr::WindowFunction(mut call) = original.clone().unalias_nested().data else { return original.clone() };
    call.fun = match &call.fun {
        WindowFunctionDefinition::AggregateUDF(inner) => {
            let filter = call.params.filter.take();
            let wrapper = AggregateWrapper::function(inner, filter.is_some());
            call.params.args.extend(filter.map(|filter| *filter));
            wrapper.into()
        }
        WindowFunctionDefinition::WindowUDF(inner) if NAVIGATION_FUNCTIONS.contains(&inner.name()) => {
            NavigationWrapper::function(inner, call.params.null_treatment == Some(NullTreatment::IgnoreNulls)).into()
        }
        WindowFunctionDefinition::WindowUDF(_) => return original.clone(),
    };
    named_like(original, Expr::WindowFunction(call))
}

/// Both wrappers of each aggregate, with and without a filter.
pub fn aggregate_wrappers(aggregates: &[Arc<AggregateUDF>]) -> Vec<Arc<AggregateUDF>> {
    aggregates
        .iter()
        .flat_map(|inner| [false, true].map(|filtered| AggregateWrapper::function(inner, filtered)))
        .collect()
}

/// DataFusion's window functions and their wrappers.
pub fn window_functions() -> Vec<Arc<WindowUDF>> {
    let inner = SessionStateDefaults::default_window_functions();
    let navigating = inner.iter().filter(|inner| NAVIGATION_FUNCTIONS.contains(&inner.name()));
    let wrappers = navigating.flat_map(|inner| [false, true].map(|ignore| NavigationWrapper::function(inner, ignore)));
    wrappers.chain(inner.clone()).collect()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct NavigationWrapper {
    name: String,
    inner: Arc<WindowUDF>,
    ignore_nulls: bool,
}

impl NavigationWrapper {
    fn function(inner: &Arc<WindowUDF>, ignore_nulls: bool) -> Arc<WindowUDF> {
        let name = format!("{INTERNAL_PREFIX}{}{}", inner.name(), if ignore_nulls { "_ignore_nulls" } else { "" });
        Arc::new(Self { name, inner: Arc::clone(inner), ignore_nulls }.into())
    }
}

impl WindowUDFImpl for NavigationWrapper {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        self.inner.signature()
    }

    fn expressions(&self, arguments: ExpressionArgs) -> Vec<Arc<dyn PhysicalExpr>> {
        self.inner.expressions(arguments)
    }

    fn partition_evaluator(&self, call: PartitionEvaluatorArgs) -> Result<Box<dyn PartitionEvaluator>> {
        let call = PartitionEvaluatorArgs::new(call.input_exprs(), call.input_fields(), false, self.ignore_nulls);
        self.inner.partition_evaluator_factory(call)
    }

    fn field(&self, arguments: WindowUDFFieldArgs) -> Result<FieldRef> {
        self.inner.field(arguments)
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct AggregateWrapper {
    name: String,
    signature: Signature,
    inner: Arc<AggregateUDF>,
    /// Whether its last argument is its filter.
    filtered: bool,
}

impl AggregateWrapper {
    fn function(inner: &Arc<AggregateUDF>, filtered: bool) -> Arc<AggregateUDF> {
        let name = format!("{INTERNAL_PREFIX}window_{}{}", inner.name(), if filtered { "_filtered" } else { "" });
        let signature = Signature::variadic_any(Volatility::Immutable);
        Arc::new(Self { name, signature, inner: Arc::clone(inner), filtered }.into())
    }

    fn without_filter<'a, T>(&self, arguments: &'a [T]) -> &'a [T] {
        &arguments[..arguments.len().saturating_sub(self.filtered.into())]
    }

    fn wrap_accumulator(
        &self,
        call: AccumulatorArgs,
        create: impl FnOnce(AccumulatorArgs) -> Result<Box<dyn Accumulator>>,
    ) -> Result<Box<dyn Accumulator>> {
        let (exprs, expr_fields) = (self.without_filter(call.exprs), self.without_filter(call.expr_fields));
        let inner = create(AccumulatorArgs { exprs, expr_fields, ..call })?;
        Ok(Box::new(FrameAccumulator {
            inner,
            filtered: self.filtered,
            cancel: current_cancellation(),
            rows_since_check: 0,
        }))
    }
}

impl AggregateUDFImpl for AggregateWrapper {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("{} has a field, not just a type", self.name)
    }

    fn return_field(&self, arguments: &[FieldRef]) -> Result<FieldRef> {
        self.inner.return_field(self.without_filter(arguments))
    }

    fn is_nullable(&self) -> bool {
        self.inner.is_nullable()
    }

    fn default_value(&self, data_type: &DataType) -> Result<ScalarValue> {
        self.inner.default_value(data_type)
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.wrap_accumulator(call, |call| self.inner.accumulator(call))
    }

    fn create_sliding_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.wrap_accumulator(call, |call| sliding_float_aggregates::accumulator(&self.inner, call))
    }
}

#[derive(Debug)]
struct FrameAccumulator {
    inner: Box<dyn Accumulator>,
    filtered: bool,
    cancel: Option<CancellationToken>,
    rows_since_check: u32,
}

impl FrameAccumulator {
    fn with_filtered_rows(
        &mut self,
        values: &[ArrayRef],
        consume: fn(&mut dyn Accumulator, &[ArrayRef]) -> Result<()>,
    ) -> Result<()> {
        let Some((filter, values)) = values.split_last().filter(|_| self.filtered) else {
            return consume(self.inner.as_mut(), values);
        };
        let filter = filter.as_boolean_opt().ok_or_else(|| internal_datafusion_err!("a filter is not boolean"))?;
        let kept = values.iter().map(|values| arrow::compute::filter(values, filter)).collect::<Result<Vec<_>, _>>()?;
        consume(self.inner.as_mut(), &kept)
    }
}

impl Accumulator for FrameAccumulator {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.with_filtered_rows(values, |inner, values| inner.update_batch(values))
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.with_filtered_rows(values, |inner, values| inner.retract_batch(values))
    }

    fn supports_retract_batch(&self) -> bool {
        self.inner.supports_retract_batch()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.rows_since_check = (self.rows_since_check + 1) % ROWS_PER_CHECK;
        if self.rows_since_check == 0 && self.cancel.as_ref().is_some_and(CancellationToken::is_cancelled) {
            return Err(external(Error::Cancelled));
        }
        self.inner.evaluate()
    }

    fn size(&self) -> usize {
        self.inner.size()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.inner.state()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.inner.merge_batch(states)
    }
}
