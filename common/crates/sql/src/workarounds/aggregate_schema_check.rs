//! DataFusion's logical and physical planners disagree on whether `x IS TRUE` can be null.
//!
//! Its check of an aggregate's input then fails `SELECT max(b) FROM (SELECT n > 2 IS TRUE AS b FROM t)` with an
//! internal error. The difference changes no row, so we turn the check off.

use datafusion::common::config::ConfigOptions;

pub fn disable(options: &mut ConfigOptions) {
    options.execution.skip_physical_aggregate_schema_check = true;
}
