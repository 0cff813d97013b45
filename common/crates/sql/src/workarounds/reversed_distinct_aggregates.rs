//! DataFusion returns a DISTINCT list in the wrong order when it reverses the aggregate to save a sort.
//!
//! It reverses the aggregate's `ORDER BY` to match its input, and should then reverse the result. With DISTINCT it
//! omits the second step, so `array_agg(DISTINCT id ORDER BY id DESC)` over rows sorted by `id` gives `[1, 2, 3]`. Such
//! an aggregate sorts its own values anyway, so we call a wrapper that holds the order, and leave no `ORDER BY` to
//! reverse.

use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::error::Result;
use datafusion::functions_aggregate::array_agg::array_agg_udaf;
use datafusion::functions_aggregate::string_agg::string_agg_udaf;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Expr, LogicalPlan, Signature};
use datafusion::physical_expr::PhysicalSortExpr;

use crate::rewrite::{INTERNAL_PREFIX, named_like};

/// Takes an optimized plan.
pub fn wrap_functions(plan: LogicalPlan) -> Result<LogicalPlan> {
    let wrapped = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Aggregate(mut aggregate) = node else { return Ok(Transformed::no(node)) };
        for call in &mut aggregate.aggr_expr {
            if let Some(wrapped) = wrap_distinct_list(call) {
                *call = wrapped;
            }
        }
        Ok(Transformed::yes(LogicalPlan::Aggregate(aggregate)))
    });
    wrapped.data()
}

fn wrap_distinct_list(original: &Expr) -> Option<Expr> {
    let Expr::AggregateFunction(mut call) = original.clone().unalias_nested().data else { return None };
    let [key] = call.params.order_by.as_slice() else { return None };
    if !call.params.distinct || !list_aggregates().contains(&call.func) || call.params.args.first() != Some(&key.expr) {
        return None;
    }
    call.func = SortedList::function(&call.func, SortOptions::new(!key.asc, key.nulls_first));
    call.params.order_by.clear();
    Some(named_like(original, Expr::AggregateFunction(call)))
}

fn list_aggregates() -> [Arc<AggregateUDF>; 2] {
    [array_agg_udaf(), string_agg_udaf()]
}

/// All wrappers, for a worker to find by name.
pub fn wrappers() -> impl Iterator<Item = Arc<AggregateUDF>> {
    let orders = [(false, false), (false, true), (true, false), (true, true)];
    list_aggregates().into_iter().flat_map(move |inner| {
        orders.map(|(descending, nulls_first)| SortedList::function(&inner, SortOptions { descending, nulls_first }))
    })
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct SortedList {
    name: String,
    inner: Arc<AggregateUDF>,
    order: SortOptions,
}

impl SortedList {
    fn function(inner: &Arc<AggregateUDF>, order: SortOptions) -> Arc<AggregateUDF> {
        let name = format!("{INTERNAL_PREFIX}{} {order}", inner.name());
        Arc::new(Self { name, inner: Arc::clone(inner), order }.into())
    }
}

impl AggregateUDFImpl for SortedList {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        self.inner.signature()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.inner.return_type(arguments)
    }

    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.inner.state_fields(arguments)
    }

    fn default_value(&self, data_type: &DataType) -> Result<ScalarValue> {
        self.inner.default_value(data_type)
    }

    fn supports_null_handling_clause(&self) -> bool {
        self.inner.supports_null_handling_clause()
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let key = call.exprs.first().map(|value| PhysicalSortExpr::new(Arc::clone(value), self.order));
        self.inner.accumulator(AccumulatorArgs { order_bys: key.as_slice(), ..call })
    }
}
