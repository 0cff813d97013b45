//! An operator that passes its input's batches on through a function, and changes nothing else about the plan.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SendableRecordBatchStream,
};

use super::Plan;

/// Maps a partition's number and its stream to the stream that replaces it.
type WrapFn = dyn Fn(usize, SendableRecordBatchStream) -> SendableRecordBatchStream + Send + Sync;

/// Only for a plan that is about to run, since this operator can be neither optimized nor sent to a worker.
pub struct WrapStreamExec {
    name: &'static str,
    input: Plan,
    wrap: Arc<WrapFn>,
}

impl WrapStreamExec {
    pub fn plan(
        name: &'static str,
        input: Plan,
        wrap: impl Fn(usize, SendableRecordBatchStream) -> SendableRecordBatchStream + Send + Sync + 'static,
    ) -> Plan {
        Arc::new(Self { name, input, wrap: Arc::new(wrap) })
    }
}

impl fmt::Debug for WrapStreamExec {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_tuple(self.name).field(&self.input).finish()
    }
}

impl DisplayAs for WrapStreamExec {
    fn fmt_as(&self, _: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.name)
    }
}

impl ExecutionPlan for WrapStreamExec {
    fn name(&self) -> &str {
        self.name
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![true]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        let input = children.pop().ok_or_else(|| internal_datafusion_err!("{} has one input", self.name))?;
        Ok(Arc::new(Self { name: self.name, input, wrap: self.wrap.clone() }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        Ok((self.wrap)(partition, self.input.execute(partition, context)?))
    }
}
