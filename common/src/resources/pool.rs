//! A workaround that divides a process's memory among operators, so that those that can spill always make progress.
//!
//! **Upstream:** a refusal makes an operator spill, but fails one that has nothing to spill. DataFusion's own pools
//! refuse the first batch of a sort, and the merge that frees its memory, so a sort fails just when it should spill.
//!
//! **Here:** [`SpillingPool`] grants those two beyond its limit. The canary covers the first batch only.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::resources_err;
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use parking_lot::Mutex;

use crate::scan::ColumnCache;

/// What the merge of one sort may hold however low the limit is. When refused, it merges fewer files at a time.
const MERGE_FLOOR: usize = 64 << 20;
/// What an operator that cannot spill may hold in any case, so that a count does not fail beside a large join.
const UNSPILLABLE_FLOOR: usize = 1 << 20;

#[derive(Debug)]
pub struct SpillingPool {
    limit: usize,
    usage: Mutex<Usage>,
    cache: Option<Arc<ColumnCache>>,
}

#[derive(Debug, Default)]
struct Usage {
    /// The number of consumers that can spill. The other fields are bytes.
    spillable_consumers: usize,
    spillable: usize,
    merging: usize,
    unspillable: usize,
}

#[derive(Clone, Copy)]
enum ConsumerKind {
    Spillable,
    /// A sort merges its own runs.
    SortMerge,
    /// Sorted streams are merged, which takes the current batch of each.
    StreamMerge,
    /// Memory that cannot be freed early, such as the table of a hash join.
    Unspillable,
}

impl ConsumerKind {
    /// DataFusion identifies a merge only by its consumer's name. No other function reads those names.
    fn of(reservation: &MemoryReservation) -> Self {
        match reservation.consumer() {
            consumer if consumer.can_spill() => Self::Spillable,
            consumer if consumer.name().starts_with("ExternalSorterMerge") => Self::SortMerge,
            consumer if consumer.name().contains("Merge") => Self::StreamMerge,
            _ => Self::Unspillable,
        }
    }
}

impl Usage {
    fn bytes(&mut self, kind: ConsumerKind) -> &mut usize {
        match kind {
            ConsumerKind::Spillable => &mut self.spillable,
            ConsumerKind::SortMerge | ConsumerKind::StreamMerge => &mut self.merging,
            ConsumerKind::Unspillable => &mut self.unspillable,
        }
    }
}

impl SpillingPool {
    pub fn new(limit: usize) -> Self {
        Self { limit, usage: Mutex::default(), cache: None }
    }

    /// The cache may use only what no operator needs.
    pub fn beside(self, cache: Arc<ColumnCache>) -> Self {
        Self { cache: Some(cache), ..self }
    }

    /// The memory that is left when other kinds of consumer hold `others`. It is at least a quarter of the limit.
    fn available_beside(&self, others: usize) -> usize {
        self.limit.saturating_sub(others).max(self.limit / 4)
    }
}

impl MemoryPool for SpillingPool {
    fn name(&self) -> &str {
        "spilling"
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.usage.lock().spillable_consumers += usize::from(consumer.can_spill());
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.usage.lock().spillable_consumers -= usize::from(consumer.can_spill());
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        *self.usage.lock().bytes(ConsumerKind::of(reservation)) += additional;
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        *self.usage.lock().bytes(ConsumerKind::of(reservation)) -= shrink;
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        let kind = ConsumerKind::of(reservation);
        let new_size = reservation.size().saturating_add(additional);
        let mut usage = self.usage.lock();
        let granted = match kind {
            // The first batch is in memory already, and there is nothing to spill in its place.
            ConsumerKind::Spillable if reservation.size() == 0 => true,
            ConsumerKind::Spillable => {
                new_size <= self.available_beside(usage.unspillable + usage.merging) / usage.spillable_consumers.max(1)
            }
            ConsumerKind::SortMerge => new_size <= self.limit.max(MERGE_FLOOR),
            ConsumerKind::StreamMerge => true,
            ConsumerKind::Unspillable if new_size <= UNSPILLABLE_FLOOR => true,
            ConsumerKind::Unspillable => {
                usage.unspillable.saturating_add(additional) <= self.available_beside(usage.spillable + usage.merging)
            }
        };
        if !granted {
            return resources_err!("{} cannot have {new_size} bytes of {self}", reservation.consumer().name());
        }
        *usage.bytes(kind) += additional;
        let reserved = usage.spillable + usage.merging + usage.unspillable;
        if let Some(cache) = self.cache.as_ref().filter(|cache| cache.bytes() > self.limit.saturating_sub(reserved)) {
            cache.evict_unused_for(Duration::ZERO);
        }
        Ok(())
    }

    fn reserved(&self) -> usize {
        let usage = self.usage.lock();
        usage.spillable + usage.merging + usage.unspillable
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.limit)
    }
}

impl fmt::Display for SpillingPool {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "a pool of {} bytes", self.limit)
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, Int64Array, RecordBatch};
    use datafusion::datasource::memory::MemorySourceConfig;
    use datafusion::error::DataFusionError;
    use datafusion::execution::TaskContext;
    use datafusion::execution::memory_pool::{FairSpillPool, GreedyMemoryPool};
    use datafusion::execution::runtime_env::RuntimeEnvBuilder;
    use datafusion::physical_expr::PhysicalSortExpr;
    use datafusion::physical_expr::expressions::Column;
    use datafusion::physical_plan::collect;
    use datafusion::physical_plan::sorts::sort::SortExec;
    use datafusion::prelude::SessionConfig;

    use super::*;

    #[test]
    fn only_what_cannot_be_spilled_or_deferred_exceeds_the_limit() {
        const MIB: usize = 1 << 20;
        let pool: Arc<dyn MemoryPool> = Arc::new(SpillingPool::new(100 * MIB));
        let reserve = |name: &str, spills| MemoryConsumer::new(name).with_can_spill(spills).register(&pool);
        let (sort, other, join) = (reserve("sort", true), reserve("other", true), reserve("join", false));
        let (merge, count) = (reserve("ExternalSorterMerge[0]", false), reserve("count", false));
        assert!(sort.try_grow(60 * MIB).is_ok() && sort.try_grow(1).is_err());
        assert!(join.try_grow(41 * MIB).is_err() && join.try_grow(40 * MIB).is_ok());
        assert!(other.try_grow(MIB).is_ok() && other.try_grow(30 * MIB).is_err() && other.try_grow(29 * MIB).is_ok());
        assert!(merge.try_grow(100 * MIB).is_ok() && merge.try_grow(1).is_err());
        assert!(count.try_grow(MIB).is_ok() && count.try_grow(1).is_err());
        assert_eq!(pool.reserved(), 231 * MIB);
    }

    /// Sorts one batch of 8,000 bytes.
    async fn sort_with(pool: impl MemoryPool + 'static) -> Result<Vec<RecordBatch>> {
        let numbers: ArrayRef = Arc::new(Int64Array::from_iter_values((0..1000).rev()));
        let batch = RecordBatch::try_from_iter([("n", numbers)])?;
        let scan = MemorySourceConfig::try_new_exec(&[vec![batch.clone()]], batch.schema(), None)?;
        let sort = SortExec::new([PhysicalSortExpr::new_default(Arc::new(Column::new("n", 0)))].into(), scan);
        let config = SessionConfig::new().with_sort_spill_reservation_bytes(0);
        let runtime = RuntimeEnvBuilder::new().with_memory_pool(Arc::new(pool)).build_arc()?;
        collect(Arc::new(sort), Arc::new(TaskContext::default().with_session_config(config).with_runtime(runtime)))
            .await
    }

    #[tokio::test]
    async fn datafusions_pools_fail_a_sort_at_its_first_batch() {
        sort_with(GreedyMemoryPool::new(1 << 20)).await.unwrap();
        for sorted in [sort_with(GreedyMemoryPool::new(10_000)).await, sort_with(FairSpillPool::new(10_000)).await] {
            assert!(
                sorted.is_err_and(|error| matches!(error.find_root(), DataFusionError::ResourcesExhausted(_))),
                "DataFusion's sort now survives a refused first batch: delete that case in `resources/pool.rs`, and \
                 the pool itself if the sort's merge survives too"
            );
        }
    }
}
