//! Recursive queries on a cluster.
//!
//! A recursion runs its plan again and again, so it cannot be cut into stages. [`SealedExec`] hides
//! it from Ballista, and one task runs all of it. DataFusion cannot serialise its two operators, so
//! that is done here too.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_datafusion_err, internal_err};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::work_table::WorkTableExec;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SendableRecordBatchStream,
};
use datafusion_proto::physical_plan::AsExecutionPlan;
use datafusion_proto::protobuf::{self, PhysicalPlanNode};
use prost::Message;
use thresher_base::Error;
use thresher_common::plan::{Parallelism, Plan, work_list};
use thresher_sql::external;

use super::Codec;

/// Seals each recursive query of a plan.
pub fn wrap_recursive_queries(plan: Plan) -> Result<Plan> {
    let seal = |plan: Plan| {
        if !plan.is::<RecursiveQueryExec>() {
            return Ok(Transformed::no(plan));
        }
        let ticket = work_list(&[()], |()| 1, &Parallelism { slots: 1, task_bytes: None }).map_err(external)?;
        Ok(Transformed::new(Arc::new(SealedExec { sealed: plan, ticket }) as Plan, true, TreeNodeRecursion::Jump))
    };
    Ok(plan.transform_down(seal)?.data)
}

#[derive(Debug)]
struct SealedExec {
    /// Has one partition.
    sealed: Plan,
    /// A work list of one item, so that Ballista gives this operator to one task.
    ticket: Plan,
}

impl DisplayAs for SealedExec {
    fn fmt_as(&self, _: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl ExecutionPlan for SealedExec {
    fn name(&self) -> &str {
        "Sealed"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.sealed.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.ticket]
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
        let ticket = children.pop().ok_or_else(|| internal_datafusion_err!("a sealed plan has one input"))?;
        // In a union, the tasks of the other inputs get this one without any partition.
        if ticket.properties().partitioning.partition_count() == 0 {
            let nothing = datafusion::physical_plan::empty::EmptyExec::new(self.schema());
            return Ok(Arc::new(nothing.with_partitions(0)));
        }
        Ok(Arc::new(Self { sealed: self.sealed.clone(), ticket }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.sealed.execute(partition, context)
    }
}

/// One of the three operators: sealed if it has a plan, or else a recursion if it has two inputs.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Encoded {
    #[prost(message, optional, tag = "1")]
    sealed: Option<PhysicalPlanNode>,
    #[prost(message, optional, tag = "2")]
    schema: Option<protobuf::Schema>,
    #[prost(string, tag = "3")]
    name: String,
    #[prost(bool, tag = "4")]
    distinct: bool,
}

impl Encoded {
    pub fn of(plan: &Plan, codec: &Codec) -> Result<Option<Self>> {
        let named = |name: &str, distinct| {
            let schema =
                protobuf::Schema::try_from(plan.schema().as_ref()).map_err(Error::internal).map_err(external)?;
            Ok(Some(Self { sealed: None, schema: Some(schema), name: name.to_owned(), distinct }))
        };
        if let Some(SealedExec { sealed, .. }) = plan.downcast_ref() {
            Ok(Some(Self {
                sealed: Some(PhysicalPlanNode::try_from_physical_plan(sealed.clone(), codec)?),
                ..Self::default()
            }))
        } else if let Some(recursion) = plan.downcast_ref::<RecursiveQueryExec>() {
            named(recursion.name(), recursion.is_distinct())
        } else {
            plan.downcast_ref::<WorkTableExec>().map_or(Ok(None), |table| named(table.name(), false))
        }
    }

    pub fn into_plan(self, inputs: &[Plan], context: &TaskContext, codec: &Codec) -> Result<Plan> {
        let schema: SchemaRef =
            Arc::new(Schema::try_from(&self.schema.unwrap_or_default()).map_err(Error::internal).map_err(external)?);
        match (self.sealed, inputs) {
            (Some(sealed), [ticket]) => Ok(Arc::new(SealedExec {
                sealed: sealed.try_into_physical_plan(context, codec)?,
                ticket: ticket.clone(),
            })),
            (None, []) => Ok(Arc::new(WorkTableExec::new(self.name, schema, None)?)),
            (None, [first, repeated]) => {
                // A work table does not tell its projection, so that is found again by name.
                let project = |plan: Plan| {
                    if plan.downcast_ref::<WorkTableExec>().is_none_or(|table| table.name() != self.name) {
                        return Ok(Transformed::no(plan));
                    }
                    let columns = plan
                        .schema()
                        .fields()
                        .iter()
                        .map(|field| schema.index_of(field.name()))
                        .collect::<Result<_, _>>()?;
                    Ok(Transformed::yes(
                        Arc::new(WorkTableExec::new(self.name.clone(), schema.clone(), Some(columns))?) as Plan,
                    ))
                };
                let repeated = repeated.clone().transform_up(project)?.data;
                Ok(Arc::new(RecursiveQueryExec::try_new(self.name, schema, first.clone(), repeated, self.distinct)?))
            }
            _ => internal_err!("a recursive query has the wrong inputs"),
        }
    }
}
