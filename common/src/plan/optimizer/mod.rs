//! Chooses the order of joins and their build sides, from what judging has seen of the rows.
//!
//! DataFusion joins tables in the order in which the SQL names them. This rule takes the place of its `JoinSelection`,
//! and works on the physical plan, where a column is an index and no name can be ambiguous. Plans that are stored or
//! proved are logical, so they never depend on the data.

mod estimate;
mod join_order;
mod selectivity;

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionState;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PartitionMode};
use parking_lot::Mutex;
use thresher_sql::Joins;

pub use self::estimate::{Estimate, describe_plan};
use super::{Parallelism, Plan};

/// The largest build side that all partitions share. In one process they share its memory too.
const LOCAL_BROADCAST_BYTES: f64 = (192 << 20) as f64;
/// On a cluster each task has a copy.
pub const CLUSTER_BROADCAST_BYTES: usize = 32 << 20;

/// A session in which to plan for a runner.
pub fn planning_session(parallelism: &Parallelism, joins: Joins) -> Arc<SessionState> {
    type Sessions = HashMap<(usize, bool, Joins), Arc<SessionState>>;
    // Registering the functions takes milliseconds.
    static SESSIONS: LazyLock<Mutex<Sessions>> = LazyLock::new(Mutex::default);
    let (slots, is_local) = (parallelism.slots, parallelism.is_local());
    let build = || Arc::new(thresher_sql::session_with(slots, joins, Arc::new(PlanJoins { is_local })));
    SESSIONS.lock().entry((slots, is_local, joins)).or_insert_with(build).clone()
}

#[derive(Debug)]
struct PlanJoins {
    is_local: bool,
}

impl PhysicalOptimizerRule for PlanJoins {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        self.choose_sides(join_order::reorder(plan, config)?, config.execution.target_partitions).map(|(plan, _)| plan)
    }

    fn name(&self) -> &str {
        "plan_joins"
    }

    fn schema_check(&self) -> bool {
        false
    }
}

impl PlanJoins {
    /// Makes the smaller input of each join its build side, which is the left one.
    fn choose_sides(&self, plan: Plan, partitions: usize) -> Result<(Plan, Estimate)> {
        let children = plan.children().into_iter().map(|child| self.choose_sides(child.clone(), partitions));
        let (children, inputs): (Vec<Plan>, Vec<Estimate>) = children.collect::<Result<_>>()?;
        let bytes = Vec::from_iter(children.iter().zip(&inputs).map(|(child, input)| input.bytes(&child.schema())));
        let plan = super::with_children(plan, children)?;
        let estimate = Estimate::from_inputs(&plan, inputs);
        let [left, right] = bytes[..] else { return Ok((plan, estimate)) };

        let chosen = if let Some(join) = plan.downcast_ref::<HashJoinExec>().filter(|join| !join.null_aware) {
            self.plan_hash_join(join, left, right, partitions)?
        } else if let Some(join) = plan.downcast_ref::<CrossJoinExec>().filter(|_| left > right) {
            join.swap_inputs()?
        } else if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>().filter(|_| left > right) {
            join.swap_inputs()?
        } else {
            plan
        };
        Ok((chosen, estimate))
    }

    fn plan_hash_join(&self, join: &HashJoinExec, left: f64, right: f64, partitions: usize) -> Result<Plan> {
        let limit = if self.is_local { LOCAL_BROADCAST_BYTES } else { CLUSTER_BROADCAST_BYTES as f64 };
        // A task cannot know which rows of a broadcast side other tasks have matched.
        let can_broadcast = |bytes: f64, kind| bytes < limit && (self.is_local || super::streams_probe_side(kind));
        let (keeping, swapping) = (can_broadcast(left, join.join_type), can_broadcast(right, join.join_type.swap()));
        let swaps = if keeping == swapping { left > right } else { swapping };
        let mode = match keeping || swapping || partitions == 1 {
            true => PartitionMode::CollectLeft,
            false => PartitionMode::Partitioned,
        };
        if swaps { join.swap_inputs(mode) } else { join.builder().with_partition_mode(mode).build_exec() }
    }
}
