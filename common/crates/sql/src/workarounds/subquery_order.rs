//! DataFusion drops the ORDER BY of a subquery, even under a LIMIT.
//!
//! `SELECT id FROM (SELECT id FROM t ORDER BY price DESC) LIMIT 1` gives any row. The SQL standard allows that, but
//! users expect the row with the highest price. We turn off the option that drops the sort.

use datafusion::common::config::ConfigOptions;

pub fn keep(options: &mut ConfigOptions) {
    options.sql_parser.enable_subquery_sort_elimination = false;
}
