//! From a syntax tree to a logical plan. Tables, checks and `query` all take this one path.

use chrono::{DateTime, Utc};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchemaRef, ScalarValue};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, Limit, LogicalPlan};
use datafusion::sql::sqlparser::ast;

use super::catalog::{Catalog, Providers};
use super::decimals::{self, Literals};
use super::mistake::Refusal;
use super::names::planned;
use super::session::template;
use super::{aggregates, copies, natural, overflow, patterns, shield, subquery, ties, using, values, windows};

/// The logical plan, with its final types, and without the forms that DataFusion gets wrong.
pub fn analyzed(tree: &ast::Query, inputs: &Providers, now: DateTime<Utc>) -> Result<LogicalPlan> {
    let (catalog, mut marked) = (Catalog { inputs, now }, tree.clone());
    let literals = Literals::of(&mut marked);
    let plan = planned(&marked, &catalog)?;
    let plan = natural::keep_outer_joins(plan, &marked, &catalog);
    let plan = copies::count(using::merge_columns(plan, tree)?)?;
    let plan = windows::arguments::settle_time_offsets(aggregates::drop_needless_orders(plan)?)?;
    let plan = subquery::mend(shield::keep_nulls(plan)?)?;
    let plan = coerced(decimals::keep_exact(plan, &literals)?)?;
    patterns::check(&plan, &catalog)?;
    windows::arguments::check_shifts(&plan, &catalog)?;
    check_offsets(&plan, &catalog)?;
    let plan = aggregates::unalias_distinct(values::keep_values(overflow::check_operators(plan)?)?)?;
    subquery::correlated::prepare(shield::spell_out_null_keys(plan)?)
}

pub fn optimized(plan: LogicalPlan, session: &SessionState) -> Result<LogicalPlan> {
    let plan = ties::settle_functions(session.optimizer().optimize(plan, session, |_, _| {})?)?;
    let plan = aggregates::wrap_distinct_lists(shield::name_join_keys(plan)?)?;
    windows::wrap_functions(overflow::widen_sums(plan)?)
}

/// The types that DataFusion gives a query's columns by its own rules, if it can.
pub fn plain_types(tree: &ast::Query, inputs: &Providers, now: DateTime<Utc>) -> Option<DFSchemaRef> {
    planned(tree, &Catalog { inputs, now }).and_then(coerced).ok().map(|plan| plan.schema().clone())
}

/// A session in which `now()` gives this time.
pub fn started(session: &SessionState, now: DateTime<Utc>) -> SessionState {
    let mut session = session.clone();
    session.mark_start_execution();
    session.execution_props_mut().query_execution_start_time = Some(now);
    session
}

/// An OFFSET travels to a worker in 32 bits, and the optimizer adds nested ones up.
fn check_offsets(plan: &LogicalPlan, catalog: &Catalog) -> Result<()> {
    let mut skipped = 0i64;
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::Limit(Limit { skip: Some(skip), input, .. }) = node
            && let Ok(Expr::Literal(ScalarValue::Int64(Some(rows)), _)) =
                catalog.simplifier(input.schema().clone()).simplify(*skip.clone())
        {
            skipped = skipped.saturating_add(rows);
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    if skipped > u32::MAX.into() {
        let cause = format!("OFFSET can skip at most {} rows", u32::MAX);
        return Err(Refusal::at("offset", cause, "filter by row_number() instead"));
    }
    Ok(())
}

fn coerced(plan: LogicalPlan) -> Result<LogicalPlan> {
    template().analyzer().execute_and_check(plan, template().config_options(), |_, _| {})
}
