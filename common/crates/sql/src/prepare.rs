//! From a syntax tree to a logical plan. Tables, checks and `query` all take this one path.
//!
//! The order of the rewrites matters: each one says which kind of plan it takes.

use std::sync::Arc;

use chrono::{DateTime, Utc};
use datafusion::common::DFSchemaRef;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::sql::sqlparser::ast;
use thresher_job::Dialect;

use super::catalog::{Catalog, Providers};
use super::session::planning_session;
use super::syntax::is_multi_row_function;
use super::workarounds::decimals_and_doubles::{self, Literals};
use super::workarounds::{
    self, aggregate_order_by, aliased_distinct_aggregates, computed_sort_keys, in_list_merging, integer_overflow,
    join_key_names, lag_lead_arguments, name_resolution, nan_sign, natural_outer_join, negative_zero,
    null_safe_join_keys, offset_serialization, range_frame_offsets, reversed_distinct_aggregates,
    set_operation_duplicates, subquery_joins, using_columns, window_serialization,
};
use super::{date_patterns, spark, spark_macros, ties};

/// Builds the logical plan, with its final types, and without the forms that DataFusion gets wrong.
pub fn analyze(tree: &ast::Query, inputs: &Providers, now: DateTime<Utc>) -> Result<LogicalPlan> {
    analyze_in(Dialect::default(), tree, inputs, now)
}

/// The same for SQL that is not yet accepted, and that its dialect may refuse.
pub fn analyze_in(dialect: Dialect, tree: &ast::Query, inputs: &Providers, now: DateTime<Utc>) -> Result<LogicalPlan> {
    let catalog = Catalog::new(inputs, now);
    let mut marked_tree = tree.clone();
    let literals = Literals::collect(&mut marked_tree);

    let plan = plan_query(&marked_tree, &catalog)?;
    let plan = natural_outer_join::keep_outer_joins(plan, &marked_tree, |tree| plan_query(tree, &catalog));
    let plan = using_columns::merge_columns(plan, tree)?;
    let plan = set_operation_duplicates::count_duplicates(plan)?;
    let plan = aggregate_order_by::rewrite(plan)?;
    let plan = range_frame_offsets::round_time_offsets(plan)?;
    let plan = in_list_merging::prevent_merging(plan)?;
    let plan = subquery_joins::rewrite_subqueries(plan)?;
    let plan = decimals_and_doubles::keep_exact(plan, &literals)?;

    let plan = run_analyzer(plan)?;
    date_patterns::check(&plan, &catalog)?;
    if dialect == Dialect::Spark {
        spark::differences::refuse(&plan)?;
    }
    let plan = spark_macros::expand(plan)?;
    lag_lead_arguments::check(&plan, |schema| catalog.simplifier(schema))?;
    offset_serialization::check(&plan, |schema| catalog.simplifier(schema))?;

    let plan = integer_overflow::use_checked_operators(plan)?;
    let plan = workarounds::correct_expressions(plan)?;
    let plan = aliased_distinct_aggregates::move_aliases(plan)?;
    let plan = null_safe_join_keys::rewrite_as_equalities(plan)?;
    subquery_joins::correlated::prepare(plan)
}

/// Runs DataFusion's optimizer, and then the rewrites that it must not see.
pub fn optimize(plan: LogicalPlan, session: &SessionState) -> Result<LogicalPlan> {
    let plan = session.optimizer().optimize(plan, session, |_, _| {})?;
    let plan = ties::break_ties_in_functions(plan)?;
    let plan = join_key_names::make_unique(plan)?;
    let plan = reversed_distinct_aggregates::wrap_functions(plan)?;
    let plan = integer_overflow::widen_sums(plan)?;
    let plan = nan_sign::clear_after_aggregates(plan)?;
    window_serialization::wrap_functions(plan)
}

/// Takes an optimized plan. Its last rewrites would only be in the way of the proofs about it.
pub async fn physical_plan(plan: LogicalPlan, session: &SessionState) -> Result<Arc<dyn ExecutionPlan>> {
    let plan = negative_zero::normalize_equalities(plan)?;
    session.query_planner().create_physical_plan(&computed_sort_keys::compute_first(plan)?, session).await
}

/// The types that DataFusion gives a query's columns by its own rules, if it can.
pub fn datafusion_types(tree: &ast::Query, inputs: &Providers, now: DateTime<Utc>) -> Option<DFSchemaRef> {
    let plan = plan_query(tree, &Catalog::new(inputs, now)).and_then(run_analyzer).ok()?;
    Some(plan.schema().clone())
}

/// A copy of the session in which `now()` gives this time.
pub fn with_start_time(session: &SessionState, now: DateTime<Utc>) -> SessionState {
    let mut session = session.clone();
    session.mark_start_execution();
    session.execution_props_mut().query_execution_start_time = Some(now);
    session
}

fn plan_query(tree: &ast::Query, catalog: &Catalog) -> Result<LogicalPlan> {
    let plan_with = |catalog: &Catalog| {
        let plan = |tree| catalog.planner().sql_statement_to_plan(ast::Statement::Query(Box::new(tree)));
        name_resolution::plan_query(tree, plan, is_multi_row_function)
    };
    plan_with(catalog).or_else(|error| plan_with(&Catalog { trusts_keys: true, ..*catalog }).map_err(|_| error))
}

fn run_analyzer(plan: LogicalPlan) -> Result<LogicalPlan> {
    planning_session().analyzer().execute_and_check(plan, planning_session().config_options(), |_, _| {})
}
