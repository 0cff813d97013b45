//! Our hash join. It reads the build side first, so that the scans of the probe side can be given its keys.
//!
//! In the commonest case each row then looks up at most one row. DataFusion's join allows for many matches, so it
//! copies both sides and compares keys through a function pointer. In a lookup the probe side passes through as it is.
//! If keys repeat, or the join is of another kind, DataFusion's join takes over, with the rows that were read.

mod table;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use arrow::compute::BatchCoalescer;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, JoinType, NullEquality, Result};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_expr::{PhysicalExpr, PhysicalExprRef};
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SendableRecordBatchStream,
};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, Stream, TryFutureExt, TryStreamExt, stream};

use self::table::LookupTable;
use super::Plan;
use super::wrap::StreamExec;
use crate::scan::{KeyFilter, KeySlot, compact_if_sparse, concat_compactly, used_bytes};

/// Whether the join qualifies, provided that the keys of its left side, which is the small one, are unique.
fn may_be_lookup(join: &HashJoinExec) -> bool {
    let has_supported_type = |(left, right): &(Arc<dyn PhysicalExpr>, Arc<dyn PhysicalExpr>)| {
        let types = (left.data_type(&join.left.schema()), right.data_type(&join.right.schema()));
        matches!(types, (Ok(left), Ok(right)) if left == right && KeyFilter::supports(&left))
    };
    matches!(join.join_type, JoinType::Inner | JoinType::Right)
        && join.null_equality == NullEquality::NullEqualsNothing
        && (join.filter.is_none() && join.fetch().is_none())
        && join.on.iter().all(has_supported_type)
}

/// A key of the build side, and where the scans of the probe side expect its values.
type OfferedKey = (PhysicalExprRef, Arc<KeySlot>);

pub(super) struct LookupJoinExec {
    pub join: Arc<HashJoinExec>,
    offered: Vec<OfferedKey>,
    /// It is set only if all partitions share the small side.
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
    pub fn plan(join: HashJoinExec, offered: Vec<OfferedKey>) -> Plan {
        Arc::new(Self { join: Arc::new(join), offered, small_side: OnceLock::new() })
    }

    pub fn with_join(&self, join: HashJoinExec) -> Plan {
        Self::plan(join, self.offered.clone())
    }
}

async fn read_small_side(
    join: Arc<HashJoinExec>,
    partition: usize,
    offered: Vec<OfferedKey>,
    context: Arc<TaskContext>,
) -> Result<SmallSide> {
    let reservation = MemoryConsumer::new("HashJoinInput").register(context.memory_pool());
    let mut input = join.left.execute(partition, context)?;
    let mut batches = Vec::new();
    while let Some(batch) = input.try_next().await? {
        let batch = compact_if_sparse(&batch)?;
        reservation.try_grow(used_bytes(&batch))?;
        batches.push(batch);
    }
    let rows = concat_compactly(&join.left.schema(), batches)?;
    for (key, slot) in offered {
        slot.set(KeyFilter::new(&key.evaluate(&rows)?.into_array(rows.num_rows())?)?);
    }
    if may_be_lookup(&join)
        && reservation.try_grow(LookupTable::index_bytes(rows.num_rows())).is_ok()
        && let Some(table) = LookupTable::new(&join, &rows)?
    {
        return Ok(SmallSide::Unique(Arc::new((table, reservation))));
    }
    let read =
        StreamExec::plan(&join.left, Box::pin(RecordBatchStreamAdapter::new(rows.schema(), stream::iter([Ok(rows)]))));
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
        Ok(self.with_join(self.join.builder().with_new_children(children)?.build()?))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let join = self.join.clone();
        let read = |partition| {
            read_small_side(join.clone(), partition, self.offered.clone(), context.clone())
                .map_err(Arc::new)
                .boxed()
                .shared()
        };
        let small_side = match join.mode {
            PartitionMode::Partitioned => read(partition),
            _ => self.small_side.get_or_init(|| read(0)).clone(),
        };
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
