//! A faster hash join for the commonest case: each row looks up at most one row of a small table.
//!
//! DataFusion's join allows for many matches, so it copies both sides and compares keys through a function pointer.
//! Here the large side passes through as it is. Whether the small side's keys are unique is known only once it has
//! been read; if they are not, DataFusion's join takes over, with the rows that were read.

mod table;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use arrow::compute::{BatchCoalescer, concat_batches};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::common::{DataFusionError, JoinType, NullEquality, Result};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SendableRecordBatchStream,
};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, Stream, TryFutureExt, TryStreamExt, stream};

use self::table::LookupTable;
use super::Plan;

/// Replaces each hash join that may turn out to be a lookup, in a plan that is about to run in this process.
pub fn use_lookup_joins(plan: Plan) -> Result<Plan> {
    let replace = |plan: Plan| match plan.downcast_ref::<HashJoinExec>() {
        Some(join) if may_be_lookup(join) => Ok(Transformed::yes(LookupJoinExec::from_hash_join(join)?)),
        // A recursive query runs its plan repeatedly, with other rows each time, so a small side must not be cached.
        _ if plan.is::<RecursiveQueryExec>() => Ok(Transformed::new(plan, false, TreeNodeRecursion::Jump)),
        _ => Ok(Transformed::no(plan)),
    };
    Ok(plan.transform_down(replace)?.data)
}

/// Whether the join qualifies, provided that the keys of its left side, which is the small one, are unique.
fn may_be_lookup(join: &HashJoinExec) -> bool {
    let has_supported_type = |(left, right): &(Arc<dyn PhysicalExpr>, Arc<dyn PhysicalExpr>)| {
        let types = (left.data_type(&join.left.schema()), right.data_type(&join.right.schema()));
        matches!(types, (Ok(left), Ok(right)) if left == right && LookupTable::supports_key(&left))
    };
    matches!(join.join_type, JoinType::Inner | JoinType::Right)
        && (join.mode, join.null_equality) == (PartitionMode::CollectLeft, NullEquality::NullEqualsNothing)
        && join.left.properties().partitioning.partition_count() == 1
        && (join.filter.is_none() && join.fetch().is_none())
        && join.on.iter().all(has_supported_type)
}

struct LookupJoinExec {
    join: Arc<HashJoinExec>,
    small_side: OnceLock<SmallSideFuture>,
}

/// The small side while it is being read. The task of any partition may poll it.
type SmallSideFuture = Shared<BoxFuture<'static, Result<SmallSide, Arc<DataFusionError>>>>;

#[derive(Clone)]
enum SmallSide {
    Unique(Arc<(LookupTable, MemoryReservation)>),
    /// DataFusion's join over the rows that were read, for when the keys repeat or the table does not fit.
    Fallback(Plan),
}

impl LookupJoinExec {
    fn from_hash_join(join: &HashJoinExec) -> Result<Plan> {
        Ok(Arc::new(Self { join: Arc::new(join.builder().build()?), small_side: OnceLock::new() }))
    }
}

async fn read_small_side(join: Arc<HashJoinExec>, context: Arc<TaskContext>) -> Result<SmallSide> {
    let reservation = MemoryConsumer::new("HashJoinInput").register(context.memory_pool());
    let mut input = join.left.execute(0, context)?;
    let mut batches = Vec::new();
    let mut counter = RecordBatchMemoryCounter::new();
    while let Some(batch) = input.try_next().await? {
        reservation.try_grow(counter.count_batch(&batch))?;
        batches.push(batch);
    }
    let schema = join.left.schema();
    if reservation.try_grow(LookupTable::index_bytes(batches.iter().map(RecordBatch::num_rows).sum())).is_ok()
        && let Some(table) = LookupTable::new(&join, &concat_batches(&schema, &batches)?)?
    {
        return Ok(SmallSide::Unique(Arc::new((table, reservation))));
    }
    let read = MemorySourceConfig::try_new_exec(&[batches], schema, None)?;
    join.builder()
        .reset_state()
        .with_new_children(vec![read, join.right.clone()])?
        .build_exec()
        .map(SmallSide::Fallback)
}

/// Concatenates batches that have become small, as DataFusion's join does.
fn coalesce(
    batches: impl Stream<Item = Result<RecordBatch>> + Unpin,
    coalescer: BatchCoalescer,
) -> impl Stream<Item = Result<RecordBatch>> {
    stream::try_unfold((Some(batches), coalescer), |(mut batches, mut coalescer)| async move {
        while let Some(open) = batches.as_mut().filter(|_| !coalescer.has_completed_batch()) {
            match open.try_next().await? {
                Some(batch) => coalescer.push_batch(batch)?,
                None => {
                    coalescer.finish_buffered_batch()?;
                    batches = None;
                }
            }
        }
        Ok(coalescer.next_completed_batch().map(|batch| (batch, (batches, coalescer))))
    })
}

impl fmt::Debug for LookupJoinExec {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_tuple(self.name()).field(&self.join).finish()
    }
}

impl DisplayAs for LookupJoinExec {
    fn fmt_as(&self, _: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl ExecutionPlan for LookupJoinExec {
    fn name(&self) -> &str {
        "Lookup"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.join.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.join.children()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.join.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        Self::from_hash_join(&self.join.builder().with_new_children(children)?.build()?)
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let join = self.join.clone();
        let read = || read_small_side(join.clone(), context.clone()).map_err(Arc::new).boxed().shared();
        let small_side = self.small_side.get_or_init(read).clone();
        let batches = async move {
            let small_side = match small_side.await.map_err(DataFusionError::Shared)? {
                SmallSide::Unique(small_side) => small_side,
                SmallSide::Fallback(join) => return join.execute(partition, context),
            };
            let (schema, rows) = (join.schema(), context.session_config().batch_size());
            let coalescer = BatchCoalescer::new(schema.clone(), rows).with_biggest_coalesce_batch_size(Some(rows / 2));
            let large_side = join.right.execute(partition, context)?;
            let joined = large_side.and_then(move |batch| std::future::ready(small_side.0.join(&join, &batch)));
            Ok(Box::pin(RecordBatchStreamAdapter::new(schema, coalesce(joined, coalescer))) as _)
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.try_flatten_stream())))
    }
}
