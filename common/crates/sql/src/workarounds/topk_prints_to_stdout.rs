//! DataFusion's top-k aggregation prints its batches to stdout whenever the logger may accept traces.
//!
//! `SELECT DISTINCT g FROM t ORDER BY g LIMIT 10` then mixes tables into the output of a command. We turn that operator
//! off.

use datafusion::common::config::ConfigOptions;

pub fn disable_operator(options: &mut ConfigOptions) {
    options.optimizer.enable_topk_aggregation = false;
}
