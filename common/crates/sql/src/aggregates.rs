//! Makes the `ORDER BY` and `DISTINCT` inside an aggregate mean what they say.

use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::functions_aggregate::array_agg::array_agg_udaf;
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::functions_aggregate::string_agg::string_agg_udaf;
use datafusion::logical_expr::expr::NullTreatment;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, Aggregate, AggregateUDF, AggregateUDFImpl, Expr, LogicalPlan, Projection, Signature,
};
use datafusion::physical_expr::PhysicalSortExpr;

use super::latest::INTERNAL;
use super::shield::rewrite_expressions;
use super::ties::named_like;

/// Besides those that take WITHIN GROUP.
const ORDER_DEPENDENT: [&str; 5] = ["array_agg", "string_agg", "first_value", "last_value", "nth_value"];
/// Those that take DISTINCT only because the optimizer groups by their argument first.
const DISTINCT_BY_GROUPING: [&str; 4] = ["stddev", "stddev_pop", "approx_median", "approx_percentile_cont_with_weight"];

/// For a plan fresh from SQL. An aggregate that has no use for an order takes its keys for more arguments, so that
/// `count(a ORDER BY b)` skips the rows without `b`. And `any_value` ignores the order.
pub fn drop_needless_orders(plan: LogicalPlan) -> Result<LogicalPlan> {
    let settle = |expr: Expr| match expr {
        Expr::AggregateFunction(mut call) if !call.params.order_by.is_empty() => {
            if call.func.name() == "any_value" {
                (call.func, call.params.null_treatment) = (first_value_udaf(), Some(NullTreatment::IgnoreNulls));
            } else if !ORDER_DEPENDENT.contains(&call.func.name()) && !call.func.supports_within_group_clause() {
                call.params.order_by.clear();
            }
            Ok(Transformed::yes(Expr::AggregateFunction(call)))
        }
        other => Ok(Transformed::no(other)),
    };
    plan.transform_up_with_subqueries(|node| rewrite_expressions(node, |expr| expr.transform_up(settle))).data()
}

/// For an analyzed plan. DataFusion computes [`DISTINCT_BY_GROUPING`] only if no aggregate beside them has an alias, and
/// our rewrites leave aliases. They move to a projection.
pub fn unalias_distinct(plan: LogicalPlan) -> Result<LogicalPlan> {
    let unaliased = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Aggregate(aggregate) = &node else { return Ok(Transformed::no(node)) };
        let calls: Vec<Expr> = aggregate.aggr_expr.iter().map(|call| call.clone().unalias()).collect();
        let needs_grouping = |call: &Expr| match call {
            Expr::AggregateFunction(call) => call.params.distinct && DISTINCT_BY_GROUPING.contains(&call.func.name()),
            _ => false,
        };
        if calls == aggregate.aggr_expr || !calls.iter().any(needs_grouping) {
            return Ok(Transformed::no(node));
        }
        let plain = Aggregate::try_new(Arc::clone(&aggregate.input), aggregate.group_expr.clone(), calls)?;
        let columns = node.schema().iter().zip(plain.schema.iter());
        let columns =
            columns.map(|((table, field), now)| Expr::from(now).alias_qualified(table.cloned(), field.name()));
        let renamed = Projection::try_new(columns.collect(), Arc::new(LogicalPlan::Aggregate(plain)))?;
        Ok(Transformed::yes(LogicalPlan::Projection(renamed)))
    });
    unaliased.data()
}

/// For an optimized plan. To save a sort, DataFusion reverses an aggregate's order, and then its result. With DISTINCT it
/// forgets the second step. Such an aggregate sorts its own values anyway, so the order moves into the function.
pub fn wrap_distinct_lists(plan: LogicalPlan) -> Result<LogicalPlan> {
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
    if !call.params.distinct || !lists().contains(&call.func) || call.params.args.first() != Some(&key.expr) {
        return None;
    }
    call.func = SortedList::function(&call.func, SortOptions::new(!key.asc, key.nulls_first));
    call.params.order_by.clear();
    Some(named_like(original, Expr::AggregateFunction(call)))
}

fn lists() -> [Arc<AggregateUDF>; 2] {
    [array_agg_udaf(), string_agg_udaf()]
}

/// All wrappers, for a worker to find by name.
pub fn sorted_lists() -> impl Iterator<Item = Arc<AggregateUDF>> {
    let orders = [(false, false), (false, true), (true, false), (true, true)];
    lists().into_iter().flat_map(move |inner| {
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
        let name = format!("{INTERNAL}{} {order}", inner.name());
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

    fn default_value(&self, kind: &DataType) -> Result<ScalarValue> {
        self.inner.default_value(kind)
    }

    fn supports_null_handling_clause(&self) -> bool {
        self.inner.supports_null_handling_clause()
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let key = call.exprs.first().map(|value| PhysicalSortExpr::new(Arc::clone(value), self.order));
        self.inner.accumulator(AccumulatorArgs { order_bys: key.as_slice(), ..call })
    }
}
