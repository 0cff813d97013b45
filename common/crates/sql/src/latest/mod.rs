//! Makes "the latest row per key" fast, small and deterministic.
//!
//! DataFusion keeps the ordering values of `last_value(x ORDER BY ...)` in several allocations for each group and each
//! aggregate. This rule packs the ordering columns and the values into one string of bytes that sorts as they do, keeps
//! the greatest for each group, and unpacks the values. Aggregates that share an order and a filter share one string,
//! so among tied rows they all take the same one: that with the greatest values.

mod greatest;
mod pack;

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{AggregateFunction, NullTreatment};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan, Projection, SortExpr, lit};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

pub use greatest::greatest;
pub use pack::{pack, unpack};

#[derive(Debug)]
pub struct PackLatest;

/// Selects one row of a group: the last in an order, among those that pass a filter.
#[derive(PartialEq)]
struct RowSelector {
    order: Vec<SortExpr>,
    filter: Option<Expr>,
}

/// The values that are taken from one selected row, each with the index of its aggregate.
type SelectedValues = Vec<(usize, Expr)>;

impl OptimizerRule for PackLatest {
    fn name(&self) -> &str {
        "pack_latest"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Aggregate(aggregate) = &plan else { return Ok(Transformed::no(plan)) };
        let selectors = selectors(aggregate);
        if selectors.is_empty() {
            return Ok(Transformed::no(plan));
        }

        let input = aggregate.input.schema();
        let keys = aggregate.schema.fields().len() - aggregate.aggr_expr.len();
        let mut outputs: Vec<Expr> = aggregate.schema.iter().map(Expr::from).collect();
        let mut kept: Vec<Option<Expr>> = aggregate.aggr_expr.iter().cloned().map(Some).collect();
        for (selector, values) in selectors {
            let name = config.alias_generator().next("__latest");
            for (from_end, (index, value)) in values.iter().rev().enumerate() {
                let typed_null = lit(ScalarValue::try_new_null(&value.get_type(input)?)?);
                let args = vec![Expr::Column(Column::from_name(&name)), lit(from_end as i64), typed_null];
                let (table, field) = aggregate.schema.qualified_field(keys + index);
                outputs[keys + index] = unpack().call(args).alias_qualified(table.cloned(), field.name());
                kept[*index] = None;
            }
            let packed = pack::call(selector.order, values.into_iter().map(|(_, value)| value));
            let filter = selector.filter.map(Box::new);
            let call = AggregateFunction::new_udf(Arc::new(greatest()), vec![packed], false, filter, Vec::new(), None);
            kept.push(Some(Expr::AggregateFunction(call).alias(name)));
        }
        let kept = kept.into_iter().flatten().collect();
        let packed = Aggregate::try_new(Arc::clone(&aggregate.input), aggregate.group_expr.clone(), kept)?;
        let unpacked = Projection::try_new(outputs, Arc::new(LogicalPlan::Aggregate(packed)))?;
        Ok(Transformed::yes(LogicalPlan::Projection(unpacked)))
    }
}

/// Groups the aggregates that can be packed by the row that they select.
fn selectors(aggregate: &Aggregate) -> Vec<(RowSelector, SelectedValues)> {
    let mut selectors: Vec<(RowSelector, SelectedValues)> = Vec::new();
    for (index, expr) in aggregate.aggr_expr.iter().enumerate() {
        let Some((selector, value)) = as_selector(expr) else { continue };
        match selectors.iter_mut().find(|(known, _)| *known == selector) {
            Some((_, values)) => values.push((index, value)),
            None => selectors.push((selector, vec![(index, value)])),
        }
    }
    selectors.retain(|(selector, values)| {
        let mut parts = selector.order.iter().map(|key| &key.expr).chain(values.iter().map(|(_, value)| value));
        parts.all(|part| can_pack(part, aggregate.input.schema()))
    });
    selectors
}

fn as_selector(expr: &Expr) -> Option<(RowSelector, Expr)> {
    let Expr::AggregateFunction(AggregateFunction { func, params }) = expr.clone().unalias_nested().data else {
        return None;
    };
    let [value] = <[Expr; 1]>::try_from(params.args).ok().filter(|_| !params.distinct)?;
    let skips_nulls = params.null_treatment == Some(NullTreatment::IgnoreNulls);
    let (order, skips_nulls) = match func.name() {
        "last_value" => (params.order_by, skips_nulls),
        "first_value" => (params.order_by.iter().map(SortExpr::reverse).collect(), skips_nulls),
        "any_value" => (Vec::new(), true),
        _ => return None,
    };
    // The filter would compute a volatile value a second time, with another result.
    if skips_nulls && value.is_volatile() {
        return None;
    }
    let mut conditions = Vec::new();
    conditions.extend(params.filter.map(|filter| *filter));
    if skips_nulls {
        conditions.push(value.clone().is_not_null());
    }
    Some((RowSelector { order, filter: conjunction(conditions) }, value))
}

fn can_pack(expr: &Expr, schema: &DFSchema) -> bool {
    expr.get_type(schema).is_ok_and(|data_type| pack::supports(&data_type))
}
