//! Keeps Ballista from undoing our choice to broadcast the build side of a join.
//!
//! **Upstream:** Ballista exchanges both sides of a `CollectLeft` join unless DataFusion's statistics show the build side
//! to be small. Those know little of what a filter or another join leaves, and there is no setting that trusts the plan.
//!
//! **Here:** an operator on top of the build side reports it as small.

use std::fmt;
use std::sync::Arc;

use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics, internal_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties, SendableRecordBatchStream,
};
use thresher_common::plan::{CLUSTER_BROADCAST_BYTES, Plan, streams_probe_side};

/// `None` unless `plan` is a join whose build side can be broadcast. One whose order matters is left to [`super::joins`].
pub fn keep_broadcast(plan: &Plan) -> Result<Option<Plan>> {
    let is_broadcast = |join: &&HashJoinExec| {
        join.mode == PartitionMode::CollectLeft && streams_probe_side(join.join_type) && !join.null_aware
    };
    let Some(join) = plan.downcast_ref::<HashJoinExec>().filter(is_broadcast) else { return Ok(None) };
    if plan.output_ordering().is_some() {
        return Ok(None);
    }
    let build: Plan = match join.left.downcast_ref::<CoalescePartitionsExec>() {
        Some(all) if all.fetch().is_none() => {
            Arc::new(CoalescePartitionsExec::new(SmallExec::plan(all.input().clone())))
        }
        _ => SmallExec::plan(join.left.clone()),
    };
    replace_children_if_necessary(plan.clone(), vec![build, join.right.clone()]).map(Some)
}

#[derive(Debug)]
pub(crate) struct SmallExec(Plan);

impl SmallExec {
    pub fn plan(input: Plan) -> Plan {
        Arc::new(Self(input))
    }
}

impl DisplayAs for SmallExec {
    fn fmt_as(&self, _: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl ExecutionPlan for SmallExec {
    fn name(&self) -> &str {
        "Small"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.0]
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![true]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        children.pop().map(Self::plan).ok_or_else(|| internal_datafusion_err!("{} has one input", self.name()))
    }

    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let total_byte_size = Precision::Inexact(CLUSTER_BROADCAST_BYTES / 2);
        Ok(Arc::new(Statistics { total_byte_size, ..Statistics::new_unknown(&self.schema()) }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.0.execute(partition, context)
    }
}

#[cfg(test)]
mod tests {
    use datafusion::common::JoinType;
    use datafusion::physical_plan::joins::HashJoinExecBuilder;
    use thresher_common::plan::WrapStreamExec;

    use super::*;
    use crate::workarounds::canary::{cut_into_stages, find, key, scan};

    #[test]
    fn ballista_exchanges_a_build_side_of_unknown_size() {
        let unknown = WrapStreamExec::plan("Unknown", scan(1), |_, batches| batches);
        let join = HashJoinExecBuilder::new(unknown, scan(2), vec![(key(), key())], JoinType::Inner);
        let join = join.with_partition_mode(PartitionMode::CollectLeft).build_exec().unwrap();
        let mode = |plan: Plan| cut_into_stages(plan).iter().find_map(find::<HashJoinExec>).unwrap().mode;
        assert_eq!(mode(keep_broadcast(&join).unwrap().unwrap()), PartitionMode::CollectLeft);
        assert_eq!(
            mode(join),
            PartitionMode::Partitioned,
            "Ballista now keeps a broadcast: delete `workarounds/broadcasts.rs`"
        );
    }
}
