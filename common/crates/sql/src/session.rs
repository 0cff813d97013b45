//! DataFusion as Thresher sets it up, so that one physical plan runs in this process and on Ballista alike.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SessionState, SessionStateBuilder, SessionStateDefaults};
use datafusion::logical_expr::{AggregateUDF, ScalarUDF};
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::prelude::SessionConfig;
use thresher_base::limits::BATCH_ROWS;

use super::{aggregates, dates, has_word, latest, overflow, percentile, plain_call, shield, subquery};

/// A join's smaller side is shared by all partitions while it is under this size, or failing a size, this many rows.
const SHARED_SIDE_BYTES: usize = 32 << 20;
const SHARED_SIDE_ROWS: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Joins {
    Hash,
    /// Slower, but it spills: the second attempt when memory ran out.
    SortMerge,
}

/// DataFusion's functions and ours, those that rewrites introduce included.
pub fn scalar_functions() -> Vec<Arc<ScalarUDF>> {
    let mut functions = SessionStateDefaults::default_scalar_functions();
    functions.extend([has_word::function(), latest::pack(), latest::unpack()].map(Arc::new));
    functions.extend([subquery::membership(), subquery::only_row(), shield::function()].map(Arc::new));
    functions.extend(plain_call::functions());
    functions.extend(overflow::functions().map(Arc::new));
    functions
}

/// The aggregates that SQL can call.
pub(super) fn plain_aggregates() -> Vec<Arc<AggregateUDF>> {
    let (mut functions, percentile) = (SessionStateDefaults::default_aggregate_functions(), percentile::function());
    functions.retain(|function| function.name() != percentile.name());
    functions.push(percentile);
    functions
}

/// Those that rewrites introduce included.
pub fn aggregate_functions() -> Vec<Arc<AggregateUDF>> {
    let mut functions = plain_aggregates();
    functions.push(Arc::new(latest::greatest()));
    functions.extend(aggregates::sorted_lists());
    functions
}

pub fn session(partitions: usize, runtime: Arc<RuntimeEnv>, joins: Joins) -> SessionState {
    // With one partition DataFusion plans a hash join whatever it is told.
    let partitions = partitions.max(if joins == Joins::SortMerge { 2 } else { 1 });
    let mut config = SessionConfig::new().with_target_partitions(partitions).with_batch_size(BATCH_ROWS);
    config.options_mut().sql_parser.collect_spans = true;
    // A LIMIT around a subquery takes the rows that its ORDER BY puts first.
    config.options_mut().sql_parser.enable_subquery_sort_elimination = false;
    // The two planners disagree on whether `x IS TRUE` can be null, which changes no row.
    config.options_mut().execution.skip_physical_aggregate_schema_check = true;
    // Each sort would set 10 MiB aside for its merge, which our pool grants when it is needed.
    config.options_mut().execution.sort_spill_reservation_bytes = 0;

    let optimizer = &mut config.options_mut().optimizer;
    optimizer.prefer_hash_join = joins == Joins::Hash;
    optimizer.hash_join_single_partition_threshold = SHARED_SIDE_BYTES;
    optimizer.hash_join_single_partition_threshold_rows = SHARED_SIDE_ROWS;
    // Splits are balanced already, and on a cluster each exchange is a stage that writes its rows to disk.
    optimizer.enable_round_robin_repartition = false;
    // This operator prints its batches to stdout whenever the log's filter is not sure to drop traces.
    optimizer.enable_topk_aggregation = false;
    // These share state between operators, which may be in different processes.
    optimizer.enable_dynamic_filter_pushdown = false;
    optimizer.enable_join_dynamic_filter_pushdown = false;
    optimizer.enable_topk_dynamic_filter_pushdown = false;
    optimizer.enable_aggregate_dynamic_filter_pushdown = false;
    optimizer.enable_physical_uncorrelated_scalar_subquery = false;

    let mut planners = SessionStateDefaults::default_expr_planners();
    planners.insert(0, Arc::new(overflow::SignedOperands));
    planners.insert(0, Arc::new(dates::DatesWithHours));
    // This rule finds columns by their bare names, and so takes one side of a join for the other. The logical
    // optimizer has moved filters down already, and our scans take none.
    let mut rules = PhysicalOptimizer::new().rules;
    rules.retain(|rule| !rule.name().starts_with("FilterPushdown"));

    SessionStateBuilder::new()
        .with_config(config)
        .with_runtime_env(runtime)
        .with_default_features()
        .with_expr_planners(planners)
        .with_physical_optimizer_rules(rules)
        .with_table_factories(HashMap::new())
        .with_file_formats(Vec::new())
        .with_scalar_functions(scalar_functions())
        .with_aggregate_functions(aggregate_functions())
        .with_optimizer_rule(Arc::new(latest::PackLatest))
        .build()
}

/// A session for planning alone, built once because registering the functions takes milliseconds.
pub(super) fn template() -> &'static SessionState {
    static TEMPLATE: LazyLock<SessionState> = LazyLock::new(|| session(2, Arc::default(), Joins::Hash));
    &TEMPLATE
}
