//! Operators that change how a plan's batches are made, and nothing else about the plan.
//!
//! They are only for a plan that is about to run, since they can be neither optimized nor sent to a worker.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SendableRecordBatchStream,
};
use parking_lot::Mutex;

use super::{Plan, with_children};

/// Maps a partition's number and its stream to the stream that replaces it.
type WrapFn = dyn Fn(usize, SendableRecordBatchStream) -> SendableRecordBatchStream + Send + Sync;

/// Passes its input's batches on through a function.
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

/// Executes one partition of an operator.
type ExecuteFn = fn(&Plan, usize, Arc<TaskContext>) -> Result<SendableRecordBatchStream>;

/// Stands for an operator, and executes it by a function of ours.
#[derive(Debug)]
pub(super) struct ReplaceStreamExec {
    original: Plan,
    execute: ExecuteFn,
}

impl ReplaceStreamExec {
    pub fn plan(original: Plan, execute: ExecuteFn) -> Plan {
        Arc::new(Self { original, execute })
    }
}

impl DisplayAs for ReplaceStreamExec {
    fn fmt_as(&self, format: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        self.original.fmt_as(format, out)
    }
}

impl ExecutionPlan for ReplaceStreamExec {
    fn name(&self) -> &str {
        self.original.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.original.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.original.children()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        Ok(Self::plan(with_children(self.original.clone(), children)?, self.execute))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        (self.execute)(&self.original, partition, context)
    }
}

/// Gives one stream that has been started already, as whichever partition is executed first.
pub(super) struct StreamExec {
    properties: Arc<PlanProperties>,
    batches: Mutex<Option<SendableRecordBatchStream>>,
}

impl StreamExec {
    /// It has the properties of `original`.
    pub fn plan(original: &Plan, batches: SendableRecordBatchStream) -> Plan {
        Arc::new(Self { properties: original.properties().clone(), batches: Mutex::new(Some(batches)) })
    }
}

impl fmt::Debug for StreamExec {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl DisplayAs for StreamExec {
    fn fmt_as(&self, _: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl ExecutionPlan for StreamExec {
    fn name(&self) -> &str {
        "Stream"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.batches.lock().take().ok_or_else(|| internal_datafusion_err!("a stream was executed twice"))
    }
}
