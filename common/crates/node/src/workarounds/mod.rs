//! Workarounds for Ballista, and for DataFusion's physical plans when they are cut into stages.
//!
//! Each module says what is wrong upstream and what we do. Its tests are canaries: they show the bug without our code,
//! so they fail once an upgrade fixes it, and then name the code to delete.
//!
//! Ballista's `ExecutionGraph` is not worked around but replaced. See `coordinator/src/service/graph`, which has its
//! own canary.

mod broadcasts;
#[cfg(test)]
mod canary;
mod detached_writers;
mod first_error;
mod joins;
mod limits;
mod recursive_queries;
mod shuffle_reads;
mod windows;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use thresher_common::plan::Plan;

pub(crate) use broadcasts::SmallExec;
pub use detached_writers::{LiveTaskGuard, LiveTasks};
pub use first_error::FirstError;
pub(crate) use recursive_queries::RecursionNode;
pub(crate) use shuffle_reads::expect_rows;
pub use shuffle_reads::{FetchError, ShuffleReads};

/// Rewrites a plan so that it gives the same rows when Ballista cuts it into stages and runs a task per partition.
pub fn rewrite_for_stages(plan: Plan) -> Result<Plan> {
    let rewrite = |plan: Plan| {
        let rewritten = match windows::rewrite_window(&plan)?.or_else(|| limits::rewrite_merge(&plan)) {
            Some(rewritten) => Some(rewritten),
            None => broadcasts::keep_broadcast(&plan)
                .transpose()
                .or_else(|| joins::rewrite_join(&plan).transpose())
                .transpose()?,
        };
        Ok(rewritten.map_or(Transformed::no(plan), Transformed::yes))
    };
    Ok(recursive_queries::wrap_recursive_queries(plan)?.transform_up(rewrite)?.data)
}
