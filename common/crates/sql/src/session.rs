//! DataFusion as Thresher sets it up, so that one physical plan runs in this process and on Ballista alike.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SessionState, SessionStateBuilder, SessionStateDefaults};
use datafusion::logical_expr::{AggregateUDF, ScalarUDF};
use datafusion::optimizer::Optimizer;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::join_selection::JoinSelection;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::prelude::SessionConfig;
use thresher_base::limits::BATCH_ROWS;

use super::workarounds::{
    aggregate_schema_check, date_plus_hours, exchange_spill_deadlock, filter_pushdown, filters_below_totals,
    float_extremes, integer_overflow, nan_sign, optimizer_barrier, percentile_precision, reversed_distinct_aggregates,
    single_partition_hash_join, stale_constants, stale_unique_keys, subquery_joins, subquery_order,
    topk_prints_to_stdout, unsigned_arithmetic, window_serialization,
};
use super::{has_word, json, latest, spark, time_zone};

/// A join's smaller side is broadcast to all partitions if it is under this size or, if its size is unknown, this many
/// rows.
const BROADCAST_BYTES: usize = 32 << 20;
const BROADCAST_ROWS: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Joins {
    Hash,
    /// Slower, but it can spill. A table is built again with this after a hash join ran out of memory.
    SortMerge,
}

/// DataFusion's scalar functions and ours, including those that rewrites introduce.
pub fn scalar_functions() -> Vec<Arc<ScalarUDF>> {
    let mut functions = SessionStateDefaults::default_scalar_functions();
    functions.extend(
        [nan_sign::function(), has_word::function(), time_zone::function(), latest::pack(), latest::unpack()]
            .map(Arc::new),
    );
    functions.extend([subquery_joins::in_result(), subquery_joins::only_row()].map(Arc::new));
    functions.extend(optimizer_barrier::functions());
    functions.extend(integer_overflow::functions().map(Arc::new));
    functions.extend(json::functions());
    functions.extend_from_slice(spark::native::functions());
    functions
}

/// The aggregates that SQL can call.
fn public_aggregates() -> Vec<Arc<AggregateUDF>> {
    let mut functions = SessionStateDefaults::default_aggregate_functions();
    for own in float_extremes::functions().into_iter().chain([percentile_precision::function()]) {
        functions.retain(|function| function.name() != own.name());
        functions.push(own);
    }
    functions
}

/// The aggregates that SQL can call, and those that rewrites introduce.
pub fn aggregate_functions() -> Vec<Arc<AggregateUDF>> {
    let mut functions = public_aggregates();
    functions.push(Arc::new(latest::greatest()));
    functions.extend(reversed_distinct_aggregates::wrappers());
    functions
}

/// The wrappers in which aggregates run as window functions, for a worker to find by name.
pub fn window_aggregates() -> Vec<Arc<AggregateUDF>> {
    window_serialization::aggregate_wrappers(&public_aggregates())
}

fn config(partitions: usize, joins: Joins) -> SessionConfig {
    let min_partitions = match joins {
        Joins::Hash => 1,
        Joins::SortMerge => single_partition_hash_join::MIN_SORT_MERGE_PARTITIONS,
    };
    let mut config =
        SessionConfig::new().with_target_partitions(partitions.max(min_partitions)).with_batch_size(BATCH_ROWS);
    let options = config.options_mut();
    options.sql_parser.collect_spans = true;
    // Each sort would reserve 10 MiB for its merge in advance. Our memory pool grants that when it is needed.
    options.execution.sort_spill_reservation_bytes = 0;
    aggregate_schema_check::disable(options);
    exchange_spill_deadlock::finish_each_file_at_once(options);
    subquery_order::keep(options);
    topk_prints_to_stdout::disable_operator(options);

    let optimizer = &mut options.optimizer;
    optimizer.prefer_hash_join = joins == Joins::Hash;
    optimizer.hash_join_single_partition_threshold = BROADCAST_BYTES;
    optimizer.hash_join_single_partition_threshold_rows = BROADCAST_ROWS;
    // Our scans read whole columns, and this rule fails on a struct that a WITH has renamed.
    optimizer.enable_leaf_expression_pushdown = false;
    // Splits are balanced already, and on a cluster each exchange is a stage that writes its rows to disk.
    optimizer.enable_round_robin_repartition = false;
    // These features share state between operators, which on a cluster may be in different processes.
    optimizer.enable_dynamic_filter_pushdown = false;
    optimizer.enable_join_dynamic_filter_pushdown = false;
    optimizer.enable_topk_dynamic_filter_pushdown = false;
    optimizer.enable_aggregate_dynamic_filter_pushdown = false;
    optimizer.enable_physical_uncorrelated_scalar_subquery = false;
    config
}

pub fn session(partitions: usize, runtime: Arc<RuntimeEnv>, joins: Joins) -> SessionState {
    build_session(partitions, runtime, joins, None)
}

/// A session for planning, in which `plan_joins` takes the place of DataFusion's `JoinSelection`.
pub fn session_with(partitions: usize, joins: Joins, plan_joins: PhysicalRule) -> SessionState {
    build_session(partitions, Arc::default(), joins, Some(plan_joins))
}

type PhysicalRule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

fn build_session(
    partitions: usize,
    runtime: Arc<RuntimeEnv>,
    joins: Joins,
    plan_joins: Option<PhysicalRule>,
) -> SessionState {
    let mut planners = SessionStateDefaults::default_expr_planners();
    planners.insert(0, Arc::new(unsigned_arithmetic::SignedOperandsPlanner));
    planners.insert(0, Arc::new(date_plus_hours::DatePlusHoursPlanner));
    let mut rules = PhysicalOptimizer::new().rules;
    filter_pushdown::remove_rules(&mut rules);
    if let Some(at) = rules.iter().position(|rule| rule.name() == JoinSelection::new().name()) {
        rules[at] = plan_joins.unwrap_or_else(|| rules[at].clone());
        rules.insert(at + 1, Arc::new(stale_constants::HideConstants));
    }
    let mut logical_rules = Optimizer::new().rules;
    filters_below_totals::guard(&mut logical_rules);
    stale_unique_keys::forget_before_readers(&mut logical_rules);

    SessionStateBuilder::new()
        .with_config(config(partitions, joins))
        .with_runtime_env(runtime)
        .with_default_features()
        .with_expr_planners(planners)
        .with_optimizer_rules(logical_rules)
        .with_physical_optimizer_rules(rules)
        .with_table_factories(HashMap::new())
        .with_file_formats(Vec::new())
        .with_scalar_functions(scalar_functions())
        .with_aggregate_functions(aggregate_functions())
        .with_optimizer_rule(Arc::new(latest::PackLatest))
        .build()
}

/// A session for planning alone, built once because registering the functions takes milliseconds.
pub(super) fn planning_session() -> &'static SessionState {
    static SESSION: LazyLock<SessionState> = LazyLock::new(|| session(2, Arc::default(), Joins::Hash));
    &SESSION
}
