//! Makes a plan stop soon after it is cancelled.
//!
//! Dropping a plan's stream stops it only when its operators yield, and a join or a window may compute for hours without
//! giving a batch. Here every operator's output and every join's condition fail once the token is cancelled.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::task::Poll;

use arrow::array::RecordBatch;
use arrow::datatypes::{FieldRef, Schema};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::SendableRecordBatchStream;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{
    HashJoinExec, NestedLoopJoinExec, NestedLoopJoinExecBuilder, SortMergeJoinExec,
};
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, stream};
use thresher_base::Error;
use thresher_sql::{external, with_cancellation};
use tokio_util::sync::CancellationToken;

use super::{Plan, StepExec, WrapStreamExec};

/// For a plan that is about to run in this process.
pub fn cancellable(plan: Plan, token: &CancellationToken) -> Result<Plan> {
    // Rebuilding these would lose a step's shared backlog, or a recursion's work table.
    let is_kept_whole =
        plan.downcast_ref::<StepExec>().is_some_and(StepExec::reads_splits) || plan.is::<RecursiveQueryExec>();
    let plan = match is_kept_whole {
        true => plan,
        false => {
            let children = plan.children().into_iter().map(|child| cancellable(child.clone(), token));
            let children = children.collect::<Result<_>>()?;
            with_cancellable_condition(replace_children_if_necessary(plan, children)?, token)?
        }
    };
    let token = token.clone();
    Ok(WrapStreamExec::plan("Cancellable", plan, move |_, batches| until_cancelled(batches, token.clone())))
}

fn until_cancelled(mut batches: SendableRecordBatchStream, token: CancellationToken) -> SendableRecordBatchStream {
    let (schema, mut cancelled) = (batches.schema(), Box::pin(token.clone().cancelled_owned()));
    let next = stream::poll_fn(move |context| match cancelled.as_mut().poll(context) {
        Poll::Ready(()) => Poll::Ready(Some(Err(external(Error::Cancelled)))),
        Poll::Pending => with_cancellation(token.clone(), || batches.poll_next_unpin(context)),
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, next))
}

fn with_cancellable_condition(plan: Plan, token: &CancellationToken) -> Result<Plan> {
    let checked = |filter: &JoinFilter| {
        let condition = CancellableExpr { inner: filter.expression().clone(), token: token.clone() };
        Some(JoinFilter::new(Arc::new(condition), filter.column_indices().to_vec(), filter.schema().clone()))
    };
    if let Some(join) = plan.downcast_ref::<HashJoinExec>()
        && let Some(filter) = join.filter()
    {
        return join.builder().with_filter(checked(filter)).build_exec();
    }
    if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>()
        && let Some(filter) = join.filter()
    {
        return Ok(Arc::new(NestedLoopJoinExecBuilder::from(join).with_filter(checked(filter)).build()?));
    }
    if let Some(join) = plan.downcast_ref::<SortMergeJoinExec>()
        && let Some(filter) = join.filter()
    {
        let mut join = join.clone();
        join.filter = checked(filter);
        return Ok(Arc::new(join));
    }
    Ok(plan)
}

#[derive(Debug)]
struct CancellableExpr {
    inner: Arc<dyn PhysicalExpr>,
    token: CancellationToken,
}

impl PartialEq for CancellableExpr {
    fn eq(&self, other: &Self) -> bool {
        self.inner.eq(&other.inner)
    }
}

impl Eq for CancellableExpr {}

impl Hash for CancellableExpr {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.inner.hash(state);
    }
}

impl fmt::Display for CancellableExpr {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(&self.inner, out)
    }
}

impl PhysicalExpr for CancellableExpr {
    fn return_field(&self, schema: &Schema) -> Result<FieldRef> {
        self.inner.return_field(schema)
    }

    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        if self.token.is_cancelled() { Err(external(Error::Cancelled)) } else { self.inner.evaluate(batch) }
    }

    fn children(&self) -> Vec<&Arc<dyn PhysicalExpr>> {
        vec![&self.inner]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Arc<dyn PhysicalExpr>>) -> Result<Arc<dyn PhysicalExpr>> {
        let inner = children.pop().ok_or_else(|| internal_datafusion_err!("a condition has one child"))?;
        Ok(Arc::new(Self { inner, token: self.token.clone() }))
    }

    fn fmt_sql(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.inner.fmt_sql(out)
    }
}
