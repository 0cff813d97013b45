//! Runs a recursive query on a cluster, as one task.
//!
//! **Upstream:** a recursive query runs its recursive term again and again, but Ballista cuts that term into stages,
//! which run once and apart from the work table. And DataFusion cannot serialise `RecursiveQueryExec` or
//! `WorkTableExec`.
//!
//! **Here:** [`SingleTaskExec`] hides the query from Ballista's planner, and [`RecursionNode`] serialises all three
//! operators.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_datafusion_err, internal_err};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::work_table::WorkTableExec;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SendableRecordBatchStream,
};
use datafusion_proto::physical_plan::{AsExecutionPlan, PhysicalExtensionCodec};
use datafusion_proto::protobuf::{self, PhysicalPlanNode};
use prost::Message;
use thresher_common::plan::{Parallelism, Plan, work_list};
use thresher_sql::external;

use crate::error::internal_error;

/// Wraps each recursive query of a plan in a [`SingleTaskExec`].
pub fn wrap_recursive_queries(plan: Plan) -> Result<Plan> {
    let wrap = |plan: Plan| {
        if !plan.is::<RecursiveQueryExec>() {
            return Ok(Transformed::no(plan));
        }
        let work_item = work_list(&[()], |()| 1, &Parallelism { slots: 1, task_bytes: None }).map_err(external)?;
        Ok(Transformed::new(
            Arc::new(SingleTaskExec { hidden: plan, work_item }) as Plan,
            true,
            TreeNodeRecursion::Jump,
        ))
    };
    Ok(plan.transform_down(wrap)?.data)
}

/// An optimizer barrier: the plan that it runs is not one of its children.
#[derive(Debug)]
struct SingleTaskExec {
    /// The recursive query, which has one partition.
    hidden: Plan,
    /// A work list of one item, so that Ballista gives this operator to one task.
    work_item: Plan,
}

impl DisplayAs for SingleTaskExec {
    fn fmt_as(&self, _: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl ExecutionPlan for SingleTaskExec {
    fn name(&self) -> &str {
        "SingleTask"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.hidden.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.work_item]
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
        let work_item = children.pop().ok_or_else(|| internal_datafusion_err!("a single-task plan has one input"))?;
        // In a union, the tasks of the other inputs get this operator without any partition.
        if work_item.properties().partitioning.partition_count() == 0 {
            let empty = EmptyExec::new(self.schema());
            return Ok(Arc::new(empty.with_partitions(0)));
        }
        Ok(Arc::new(Self { hidden: self.hidden.clone(), work_item }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.hidden.execute(partition, context)
    }
}

/// A serialised [`SingleTaskExec`] if it has `hidden`. Otherwise it is a `RecursiveQueryExec` if it has two inputs, and
/// a `WorkTableExec` if it has none.
#[derive(Clone, PartialEq, Message)]
pub struct RecursionNode {
    #[prost(message, optional, tag = "1")]
    hidden: Option<PhysicalPlanNode>,
    #[prost(message, optional, tag = "2")]
    schema: Option<protobuf::Schema>,
    #[prost(string, tag = "3")]
    name: String,
    #[prost(bool, tag = "4")]
    distinct: bool,
}

impl RecursionNode {
    /// `None` for any other operator.
    pub fn from_plan(plan: &Plan, codec: &dyn PhysicalExtensionCodec) -> Result<Option<Self>> {
        let named = |name: &str, distinct| {
            let schema = protobuf::Schema::try_from(plan.schema().as_ref()).map_err(internal_error)?;
            Ok(Some(Self { hidden: None, schema: Some(schema), name: name.to_owned(), distinct }))
        };
        if let Some(SingleTaskExec { hidden, .. }) = plan.downcast_ref() {
            let hidden = Some(PhysicalPlanNode::try_from_physical_plan(hidden.clone(), codec)?);
            Ok(Some(Self { hidden, ..Self::default() }))
        } else if let Some(recursion) = plan.downcast_ref::<RecursiveQueryExec>() {
            named(recursion.name(), recursion.is_distinct())
        } else if let Some(table) = plan.downcast_ref::<WorkTableExec>() {
            named(table.name(), false)
        } else {
            Ok(None)
        }
    }

    pub fn into_plan(self, inputs: &[Plan], context: &TaskContext, codec: &dyn PhysicalExtensionCodec) -> Result<Plan> {
        let schema: SchemaRef = Arc::new(Schema::try_from(&self.schema.unwrap_or_default()).map_err(internal_error)?);
        match (self.hidden, inputs) {
            (Some(hidden), [work_item]) => {
                let hidden = hidden.try_into_physical_plan(context, codec)?;
                Ok(Arc::new(SingleTaskExec { hidden, work_item: work_item.clone() }))
            }
            (None, []) => Ok(Arc::new(WorkTableExec::new(self.name, schema, None)?)),
            (None, [static_term, recursive_term]) => {
                let recursive_term = restore_projections(recursive_term.clone(), &self.name, &schema)?;
                let query =
                    RecursiveQueryExec::try_new(self.name, schema, static_term.clone(), recursive_term, self.distinct)?;
                Ok(Arc::new(query))
            }
            _ => internal_err!("a recursive query has the wrong inputs"),
        }
    }
}

/// A `WorkTableExec` does not expose its projection, so that is found again from the names of its columns.
fn restore_projections(recursive_term: Plan, table_name: &str, table_schema: &SchemaRef) -> Result<Plan> {
    let project = |plan: Plan| {
        if plan.downcast_ref::<WorkTableExec>().is_none_or(|table| table.name() != table_name) {
            return Ok(Transformed::no(plan));
        }
        let projected = plan.schema();
        let columns =
            projected.fields().iter().map(|field| table_schema.index_of(field.name())).collect::<Result<_, _>>()?;
        let table = WorkTableExec::new(table_name.to_owned(), table_schema.clone(), Some(columns))?;
        Ok(Transformed::yes(Arc::new(table) as Plan))
    };
    Ok(recursive_term.transform_up(project)?.data)
}

#[cfg(test)]
mod tests {
    use ballista_core::serde::BallistaPhysicalExtensionCodec;
    use datafusion::physical_plan::Partitioning;
    use datafusion::physical_plan::repartition::RepartitionExec;

    use super::*;
    use crate::workarounds::canary::{batch, cut_into_stages, find, key, scan};

    fn work_table() -> Plan {
        Arc::new(WorkTableExec::new("r".into(), batch().schema(), None).unwrap())
    }

    fn recursive_query(recursive_term: Plan) -> Plan {
        Arc::new(RecursiveQueryExec::try_new("r".into(), batch().schema(), scan(1), recursive_term, false).unwrap())
    }

    #[test]
    fn ballista_cuts_a_work_table_off_from_its_recursive_query() {
        let exchange = RepartitionExec::try_new(work_table(), Partitioning::Hash(vec![key()], 1)).unwrap();
        let stages = cut_into_stages(recursive_query(Arc::new(exchange)));
        let is_cut_off = |stage| find::<WorkTableExec>(stage).is_some() && find::<RecursiveQueryExec>(stage).is_none();
        assert!(
            stages.iter().any(is_cut_off),
            "Ballista now keeps a recursive query in one stage: delete `SingleTaskExec` in `workarounds/recursive_queries.rs`"
        );
    }

    #[test]
    fn datafusion_cannot_serialise_a_recursive_query() {
        let codec = BallistaPhysicalExtensionCodec::default();
        let serialises = |plan| PhysicalPlanNode::try_from_physical_plan(plan, &codec).is_ok();
        assert!(serialises(scan(1)));
        assert!(
            !serialises(work_table()) && !serialises(recursive_query(scan(1))),
            "DataFusion now serialises recursive queries: delete their cases of `RecursionNode` in `workarounds/recursive_queries.rs`"
        );
    }
}
