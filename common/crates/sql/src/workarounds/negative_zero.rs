//! DataFusion tells 0.0 from -0.0 in `IN`, `CASE x WHEN`, `nullif`, DISTINCT aggregates, the keys of a window and every
//! sort, although `=` does not. A join that sorts therefore misses matches.
//!
//! For an `x` of -0.0, `x = 0` is true and `x IN (0, 1, 2, 3)` is false. We add zero to each floating-point value in
//! these places, which turns -0.0 into 0.0.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::expr::WindowFunctionParams;
use datafusion::logical_expr::{BinaryExpr, Distinct, Expr, ExprSchemable, LogicalPlan, Operator, cast, lit};

pub fn normalize(expr: &mut Expr, schema: &DFSchema) -> Result<()> {
    let compared: Vec<&mut Expr> = match expr {
        Expr::InList(test) => [test.expr.as_mut()].into_iter().chain(&mut test.list).collect(),
        Expr::Case(case) if case.expr.is_some() => {
            let tests = case.when_then_expr.iter_mut().map(|(test, _)| test.as_mut());
            case.expr.as_deref_mut().into_iter().chain(tests).collect()
        }
        Expr::ScalarFunction(call) if call.name() == "nullif" => call.args.iter_mut().collect(),
        Expr::AggregateFunction(call) => {
            let distinct_value = call.params.args.iter_mut().take(usize::from(call.params.distinct));
            distinct_value.chain(call.params.order_by.iter_mut().map(|key| &mut key.expr)).collect()
        }
        Expr::WindowFunction(call) => {
            let WindowFunctionParams { args, distinct, partition_by, order_by, .. } = &mut call.params;
            let keys = partition_by.iter_mut().chain(order_by.iter_mut().map(|key| &mut key.expr));
            args.iter_mut().take(usize::from(*distinct)).chain(keys).collect()
        }
        _ => Vec::new(),
    };
    add_zero(compared, schema).map(drop)
}

/// `schema` is that of the node's input.
pub fn normalize_sort(mut node: LogicalPlan, schema: &DFSchema) -> Result<Transformed<LogicalPlan>> {
    let changed = match &mut node {
        LogicalPlan::Sort(sort) => add_zero(sort.expr.iter_mut().map(|key| &mut key.expr), schema)?,
        LogicalPlan::Distinct(Distinct::On(distinct)) => {
            let order = distinct.sort_expr.iter_mut().flatten().map(|key| &mut key.expr);
            add_zero(distinct.on_expr.iter_mut().chain(order), schema)?
        }
        _ => false,
    };
    Ok(Transformed::new_transformed(node, changed))
}

/// Takes an optimized plan. DataFusion takes the two sides of an equality in a filter or a join for the very same
/// value, and so may sort by one in place of the other.
pub fn normalize_equalities(plan: LogicalPlan) -> Result<LogicalPlan> {
    let normalized = plan.transform_up_with_subqueries(|mut node| {
        match &mut node {
            LogicalPlan::Filter(filter) => normalize_condition(&mut filter.predicate, filter.input.schema())?,
            LogicalPlan::Join(join) => {
                for (left, right) in &mut join.on {
                    normalize_join_key(left, join.left.schema())?;
                    normalize_join_key(right, join.right.schema())?;
                }
            }
            _ => return Ok(Transformed::no(node)),
        }
        Ok(Transformed::yes(node))
    });
    normalized.data()
}

fn normalize_condition(condition: &mut Expr, schema: &DFSchema) -> Result<()> {
    let is_other_than_zero =
        |value: &Expr| matches!(value, Expr::Literal(ScalarValue::Float64(Some(x)), _) if *x != 0.0);
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else { return Ok(()) };
    match op {
        Operator::And => normalize_condition(left, schema).and_then(|()| normalize_condition(right, schema)),
        Operator::Eq if !is_other_than_zero(right) => add_zero([left.as_mut(), right.as_mut()], schema).map(drop),
        _ => Ok(()),
    }
}

fn normalize_join_key(key: &mut Expr, schema: &DFSchema) -> Result<()> {
    if add_zero([&mut *key], schema)? {
        // See `join_key_names`.
        *key = cast(key.clone(), key.get_type(schema)?);
    }
    Ok(())
}

/// Returns whether any of the values is a floating-point one.
fn add_zero<'a>(values: impl IntoIterator<Item = &'a mut Expr>, schema: &DFSchema) -> Result<bool> {
    let mut changed = false;
    for value in values {
        if let Some(data_type) = value.get_type(schema).ok().filter(DataType::is_floating) {
            *value = std::mem::take(value) + lit(ScalarValue::new_zero(&data_type)?);
            changed = true;
        }
    }
    Ok(changed)
}
