//! Workarounds for what DataFusion 55 does wrong: one module for each bug, or family of bugs.
//!
//! Each module's header says what is wrong and what we do. Each has a canary in `canaries/`: a test that runs
//! DataFusion without our code, and fails once the bug is fixed there. `prepare.rs` applies the rewrites, in an order
//! that matters, and `session.rs` sets the options. [`optimizer_barrier`] is not a workaround, but the tool that
//! several of them use.
//!
//! | Module | What DataFusion does wrong |
//! |---|---|
//! | [`aggregate_order_by`] | `ORDER BY` in `count` skips rows, and in `any_value` is ignored |
//! | [`aggregate_schema_check`] | An aggregate over `x IS TRUE` fails an internal check |
//! | [`aliased_distinct_aggregates`] | `stddev(DISTINCT ...)` fails beside an alias |
//! | [`bitwise_identities`] | `n ^ n` is zero for a null, and `n & -n` is zero |
//! | [`changed_column_types`] | The optimizer changes a column's type |
//! | [`computed_sort_keys`] | A plan that sorts by `ln(x)` is refused, and a repeated key upsets the later ones |
//! | [`concat_ws_nulls`] | `concat_ws` fails if all its values are null |
//! | [`date_plus_hours`] | A date plus hours loses the hours |
//! | [`decimal_identities`] | A decimal `% 1` is taken for zero |
//! | [`decimal_rounding`] | `floor`, `ceil` and `round` of a decimal have the wrong type |
//! | [`decimals_and_doubles`] | A decimal beside a literal or a double is inexact |
//! | [`distinct_from_precedence`] | `IS DISTINCT FROM` takes a following AND or OR as its operand |
//! | [`exchange_spill_deadlock`] | An exchange that spills can wait for ever |
//! | [`filter_pushdown`] | A filter is pushed to the wrong side of a join |
//! | [`filters_below_totals`] | A false condition leaves the row of an aggregate without keys |
//! | [`float_extremes`] | `min` and `max` of doubles are wrong with NaN or infinity |
//! | [`from_without_select`] | `FROM t` gives no column |
//! | [`in_list_merging`] | `IN` lists are merged as sets of constants |
//! | [`integer_overflow`] | Integer arithmetic wraps around |
//! | [`join_key_names`] | Computed join keys get the same name |
//! | [`lag_lead_arguments`] | The offset and the default of `lag` and `lead` are changed |
//! | [`name_resolution`] | Aggregates clash, sort keys are misread, and `* REPLACE` ignores an unknown name |
//! | [`nan_sign`] | A NaN with a sign bit is the least double |
//! | [`nanosecond_comparisons`] | Dates are compared in nanoseconds, which overflow |
//! | [`natural_outer_join`] | An outer `NATURAL` join becomes a cross join |
//! | [`negative_zero`] | 0.0 and -0.0 differ in `IN`, `CASE`, `nullif`, DISTINCT, windows, sorts and joins that sort |
//! | [`null_safe_join_keys`] | Join keys with `=` and with `IS NOT DISTINCT FROM` are mixed up |
//! | [`offset_serialization`] | A serialized OFFSET is truncated to 32 bits |
//! | [`percentile_precision`] | `percentile_cont` interpolates with six decimals |
//! | [`range_frame_offsets`] | The offset of a RANGE frame is rounded, or taken for months |
//! | [`regex_wildcard`] | `~ '.*'` is false for a null |
//! | [`reversed_distinct_aggregates`] | A DISTINCT list comes out in reverse order |
//! | [`series_serialization`] | A serialized `range` loses its projection |
//! | [`set_operation_duplicates`] | `EXCEPT ALL` and `INTERSECT ALL` do not count duplicates |
//! | [`single_partition_hash_join`] | One partition always gets a hash join |
//! | [`sliding_float_aggregates`] | A sliding sum keeps the rounding errors of earlier rows, and `bit_xor` of nulls is zero |
//! | [`stale_constants`] | A column counts as constant, or as equal to another, when it no longer is |
//! | [`stale_unique_keys`] | A key counts as unique after its rows were repeated |
//! | [`subquery_joins`] | Subqueries become joins that give other rows |
//! | [`subquery_order`] | A subquery's ORDER BY is dropped under a LIMIT |
//! | [`topk_prints_to_stdout`] | Top-k aggregation prints to stdout |
//! | [`unsigned_arithmetic`] | `row_number()` is unsigned |
//! | [`unwrapped_comparisons`] | A cast or a function is removed from a comparison |
//! | [`using_columns`] | An outer join's `USING` column is null |
//! | [`window_serialization`] | A serialized window function loses FILTER, IGNORE NULLS and its direction |
//!
//! Other workarounds must lie above this crate, because they rewrite physical plans for our operators or for Ballista:
//!
//! - `common/src/plan/cancel.rs`, for operators that compute for a long time without yielding;
//! - `common/crates/node/src/workarounds/`, for plans that run on a cluster.

pub mod aggregate_order_by;
pub mod aggregate_schema_check;
pub mod aliased_distinct_aggregates;
mod bitwise_identities;
#[cfg(test)]
pub mod canaries;
pub mod changed_column_types;
pub mod computed_sort_keys;
mod concat_ws_nulls;
pub mod date_plus_hours;
mod decimal_identities;
mod decimal_rounding;
pub mod decimals_and_doubles;
pub mod distinct_from_precedence;
pub mod exchange_spill_deadlock;
pub mod filter_pushdown;
pub mod filters_below_totals;
pub mod float_extremes;
pub mod from_without_select;
pub mod in_list_merging;
pub mod integer_overflow;
pub mod join_key_names;
pub mod lag_lead_arguments;
pub mod name_resolution;
pub mod nan_sign;
mod nanosecond_comparisons;
pub mod natural_outer_join;
pub mod negative_zero;
pub mod null_safe_join_keys;
pub mod offset_serialization;
pub mod optimizer_barrier;
pub mod percentile_precision;
pub mod range_frame_offsets;
mod regex_wildcard;
pub mod reversed_distinct_aggregates;
pub mod series_serialization;
pub mod set_operation_duplicates;
pub mod single_partition_hash_join;
mod sliding_float_aggregates;
pub mod stale_constants;
pub mod stale_unique_keys;
pub mod subquery_joins;
pub mod subquery_order;
pub mod topk_prints_to_stdout;
pub mod unsigned_arithmetic;
mod unwrapped_comparisons;
pub mod using_columns;
pub mod window_serialization;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::rewrite::rewrite_expressions;

/// Applies the workarounds that look at one expression at a time, in one pass over an analyzed plan.
pub fn correct_expressions(plan: LogicalPlan) -> Result<LogicalPlan> {
    let corrected = plan.transform_up_with_subqueries(|node| {
        let schema = merge_schema(&node.inputs());
        let correct = |mut expr: Expr| {
            negative_zero::normalize(&mut expr, &schema)?;
            nanosecond_comparisons::compare_in_microseconds(&mut expr, &schema);
            decimal_identities::hide_operands(&mut expr, &schema);
            bitwise_identities::hide_operands(&mut expr);
            concat_ws_nulls::keep_arguments(&mut expr);
            nan_sign::clear_in_expression(&mut expr, &schema);
            Ok(Transformed::yes(unwrapped_comparisons::prevent_unwrapping(expr, &schema)))
        };
        let corrected = rewrite_expressions(node, |expr| expr.transform_up(correct))?;
        corrected.transform_data(|node| negative_zero::normalize_sort(node, &schema))
    });
    corrected.data()
}
