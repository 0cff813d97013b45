//! A workaround that makes a plan stop soon after it is cancelled.
//!
//! **Upstream:** DataFusion cancels a plan by dropping its stream, which takes effect only when an operator yields. A
//! join or a window may compute for hours within one poll.
//!
//! **Here:** every operator's output and every join's condition fail once the token is cancelled. Window frames check
//! the token that `with_cancellation` provides. The canary covers joins only.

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

use super::lookup::LookupJoinExec;
use super::{Plan, StepExec, WrapStreamExec};

/// Wraps the operators of a plan that is about to run in this process, so that they stop when `token` is cancelled.
pub fn cancellable(plan: Plan, token: &CancellationToken) -> Result<Plan> {
    // Rebuilding these would lose a step's work queues, or a recursive query's work table.
    let has_shared_state =
        plan.downcast_ref::<StepExec>().is_some_and(StepExec::reads_splits) || plan.is::<RecursiveQueryExec>();
    let plan = if has_shared_state {
        plan
    } else {
        let children = plan.children().into_iter().map(|child| cancellable(child.clone(), token));
        let children = children.collect::<Result<_>>()?;
        with_cancellable_condition(replace_children_if_necessary(plan, children)?, token)?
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
    let cancellable_filter = |filter: &JoinFilter| {
        let condition = CancellableExpr { inner: filter.expression().clone(), token: token.clone() };
        Some(JoinFilter::new(Arc::new(condition), filter.column_indices().to_vec(), filter.schema().clone()))
    };
    if let Some(lookup) = plan.downcast_ref::<LookupJoinExec>()
        && let Some(filter) = lookup.join.filter()
    {
        return Ok(lookup.with_join(lookup.join.builder().with_filter(cancellable_filter(filter)).build()?));
    }
    if let Some(join) = plan.downcast_ref::<HashJoinExec>()
        && let Some(filter) = join.filter()
    {
        return join.builder().with_filter(cancellable_filter(filter)).build_exec();
    }
    if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>()
        && let Some(filter) = join.filter()
    {
        return Ok(Arc::new(NestedLoopJoinExecBuilder::from(join).with_filter(cancellable_filter(filter)).build()?));
    }
    if let Some(join) = plan.downcast_ref::<SortMergeJoinExec>()
        && let Some(filter) = join.filter()
    {
        let mut join = join.clone();
        join.filter = cancellable_filter(filter);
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

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, Int64Array};
    use datafusion::common::{JoinSide, JoinType};
    use datafusion::datasource::memory::MemorySourceConfig;
    use datafusion::execution::TaskContext;
    use datafusion::physical_expr::expressions::{Column, is_null};
    use datafusion::physical_plan::ExecutionPlan;
    use datafusion::physical_plan::joins::utils::ColumnIndex;
    use datafusion::prelude::SessionConfig;
    use futures::FutureExt;

    use super::*;

    /// The join evaluates its condition 2,000 times, which is many times Tokio's budget for one poll.
    #[tokio::test]
    async fn datafusions_join_does_not_yield_while_no_row_matches() {
        let numbers: ArrayRef = Arc::new(Int64Array::from_iter_values(0..2000));
        let left = RecordBatch::try_from_iter([("n", numbers)]).unwrap();
        let (schema, right) = (left.schema(), left.slice(0, 16));
        let scan = |batch| MemorySourceConfig::try_new_exec(&[vec![batch]], schema.clone(), None).unwrap();
        let never = is_null(Arc::new(Column::new("n", 0))).unwrap();
        let filter = JoinFilter::new(never, vec![ColumnIndex { index: 0, side: JoinSide::Left }], schema.clone());
        let join = NestedLoopJoinExec::try_new(scan(left), scan(right), Some(filter), &JoinType::Inner, None).unwrap();
        let context = TaskContext::default().with_session_config(SessionConfig::new().with_batch_size(16));
        let mut output = join.execute(0, Arc::new(context)).unwrap();
        let first_poll = output.next().now_or_never();
        assert!(
            first_poll.is_some_and(|batch| batch.is_none_or(|batch| batch.unwrap().num_rows() == 0)),
            "DataFusion's nested-loop join now yields: if its other joins do too, delete `CancellableExpr` in `plan/cancel.rs`"
        );
    }
}
