//! Breaks ties: where SQL leaves the order of rows open, their own values decide it, and never the order in which they
//! arrive.
//!
//! [`super::latest`] does the same for the aggregates `first_value` and `last_value`.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction};
use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, ExprSchemable, LogicalPlan, Projection, Sort, SortExpr, Window, WindowFrameUnits,
};

use super::rewrite::named_like;

/// Aggregates that list their rows, or pick one by its position.
const LIST_AGGREGATES: [&str; 3] = ["array_agg", "string_agg", "nth_value"];

/// Adds the remaining columns to every ORDER BY, and sorts the input of each LIMIT. With `ordered`, the result is
/// sorted too.
///
/// This comes before the optimizer, which would push a LIMIT down to the scans.
pub fn break_ties_in_sorts(plan: LogicalPlan, ordered: bool) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| {
        Ok(match node {
            LogicalPlan::Sort(mut sort) => {
                append_keys(&mut sort.expr, sortable_columns(sort.input.schema()), true);
                Transformed::yes(LogicalPlan::Sort(sort))
            }
            // A sort would keep the subquery of an EXISTS from becoming a join.
            LogicalPlan::Limit(mut limit) if limit.input.all_out_ref_exprs().is_empty() => {
                limit.input = Arc::new(sorted(Arc::unwrap_or_clone(limit.input)));
                Transformed::yes(LogicalPlan::Limit(limit))
            }
            other => Transformed::no(other),
        })
    })?;
    Ok(if ordered { sorted(rewritten.data) } else { rewritten.data })
}

fn sorted(plan: LogicalPlan) -> LogicalPlan {
    let mut expr = Vec::new();
    append_keys(&mut expr, sortable_columns(plan.schema()), true);
    if expr.is_empty() || is_sorted(&plan) {
        return plan;
    }
    LogicalPlan::Sort(Sort { expr, input: Arc::new(plan), fetch: None })
}

fn is_sorted(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Sort(_) => true,
        LogicalPlan::Distinct(Distinct::On(distinct)) => distinct.sort_expr.is_some(),
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Filter(_) | LogicalPlan::Limit(_) => {
            plan.inputs().into_iter().all(is_sorted)
        }
        _ => false,
    }
}

/// Completes the order of the aggregates and window functions that can tell tied rows apart.
///
/// This comes after the optimizer, so that only the columns that the query needs anyway are compared.
pub fn break_ties_in_functions(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Aggregate(aggregate) => break_ties_in_aggregate(aggregate).map(Transformed::yes),
        LogicalPlan::Window(window) => break_ties_in_window(window).map(Transformed::yes),
        other => Ok(Transformed::no(other)),
    });
    rewritten.data()
}

fn break_ties_in_aggregate(mut aggregate: Aggregate) -> Result<LogicalPlan> {
    let as_list_aggregate = |expr: &Expr| match expr.clone().unalias_nested().data {
        Expr::AggregateFunction(call) if LIST_AGGREGATES.contains(&call.func.name()) => Some(call),
        _ => None,
    };
    let calls: Vec<AggregateFunction> = aggregate.aggr_expr.iter().filter_map(as_list_aggregate).collect();
    let sortable_value = |call: &AggregateFunction| {
        let value = call.params.args.first()?;
        value.get_type(aggregate.input.schema()).is_ok_and(|data_type| is_sortable(&data_type)).then(|| value.clone())
    };
    let non_distinct = || calls.iter().filter(|call| !call.params.distinct);

    let mut rewritten = Vec::new();
    for expr in &aggregate.aggr_expr {
        let Some(mut call) = as_list_aggregate(expr) else {
            rewritten.push(expr.clone());
            continue;
        };
        let mut order = call.params.order_by.clone();
        if !call.params.distinct {
            // Lists that share an order get the same one, so that their items still pair up.
            let longer = non_distinct().map(|other| &other.params.order_by).filter(|other| other.starts_with(&order));
            order = longer.max_by_key(|other| other.len()).cloned().unwrap_or_default();
            let ascending = order.first().is_none_or(|key| key.asc);
            append_keys(&mut order, non_distinct().filter_map(sortable_value), ascending);
        } else {
            append_keys(&mut order, sortable_value(&call), true);
        }
        call.params.order_by = order;
        rewritten.push(named_like(expr, Expr::AggregateFunction(call)));
    }
    aggregate.aggr_expr = rewritten;
    Ok(LogicalPlan::Aggregate(aggregate))
}

fn break_ties_in_window(window: Window) -> Result<LogicalPlan> {
    let (mut unchanged, mut extended) = (Vec::new(), Vec::new());
    for expr in &window.window_expr {
        match expr.clone().unalias_nested().data {
            Expr::WindowFunction(mut call) if depends_on_ties(&call) => {
                let params = &mut call.params;
                let varying =
                    sortable_columns(window.input.schema()).filter(|column| !params.partition_by.contains(column));
                append_keys(&mut params.order_by, varying, true);
                extended.push(named_like(expr, Expr::WindowFunction(call)));
            }
            _ => unchanged.push(expr.clone()),
        }
    }
    if extended.is_empty() {
        return Ok(LogicalPlan::Window(window));
    }
    // The functions of one node share their order, and `rank` must keep its ties.
    let mut plan = window.input;
    for functions in [extended, unchanged].into_iter().filter(|functions| !functions.is_empty()) {
        plan = Arc::new(LogicalPlan::Window(Window::try_new(functions, plan)?));
    }
    Projection::try_new(window.schema.iter().map(Expr::from).collect(), plan).map(LogicalPlan::Projection)
}

/// Whether the function depends on the order of tied rows, and ordering them leaves its frame as it is.
fn depends_on_ties(call: &WindowFunction) -> bool {
    let frame = &call.params.window_frame;
    let from_start = frame.start_bound.is_unbounded();
    let whole = from_start && frame.end_bound.is_unbounded();
    let by_rows = frame.units == WindowFrameUnits::Rows;
    match call.fun.name() {
        "rank" | "dense_rank" | "percent_rank" | "cume_dist" => false,
        _ if !by_rows && !frame.can_accept_multi_orderby() => false,
        "row_number" | "ntile" | "lag" | "lead" => true,
        "first_value" if call.params.null_treatment.is_none() => by_rows || from_start,
        "first_value" | "last_value" | "nth_value" | "array_agg" | "string_agg" => by_rows || whole,
        _ => by_rows && !whole,
    }
}

/// Appends a sort key for each value that is not a literal, and not a key already.
fn append_keys(order: &mut Vec<SortExpr>, values: impl IntoIterator<Item = Expr>, ascending: bool) {
    for value in values {
        if !matches!(value, Expr::Literal(..)) && !order.iter().any(|key| key.expr == value) {
            order.push(value.sort(ascending, !ascending));
        }
    }
}

fn sortable_columns(schema: &DFSchema) -> impl Iterator<Item = Expr> {
    schema.iter().filter(|(_, field)| is_sortable(field.data_type())).map(Expr::from)
}

fn is_sortable(data_type: &DataType) -> bool {
    match data_type {
        DataType::List(item) | DataType::LargeList(item) => is_sortable(item.data_type()),
        DataType::Struct(fields) => fields.iter().all(|field| is_sortable(field.data_type())),
        other => !other.is_nested() && !other.is_null(),
    }
}
