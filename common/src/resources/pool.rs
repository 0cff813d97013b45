//! Shares a process's memory among operators, so that those that can spill always make progress.
//!
//! A refusal makes an operator spill, but fails one that has nothing to spill. DataFusion's own pools refuse the first
//! batch of a sort and the merge that frees its memory, so a sort fails just when it should spill.

use std::fmt;

use datafusion::common::resources_err;
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use parking_lot::Mutex;

/// What the merge of one sort may hold however low the limit is. When refused, it merges fewer files at a time.
const MERGE_FLOOR: usize = 64 << 20;
/// What an operator that cannot spill may hold in any case, so that a count does not fail beside a large join.
const FIXED_FLOOR: usize = 1 << 20;

#[derive(Debug)]
pub struct SpillingPool {
    limit: usize,
    held: Mutex<Held>,
}

#[derive(Debug, Default)]
struct Held {
    spillers: usize,
    spillable: usize,
    merging: usize,
    fixed: usize,
}

#[derive(Clone, Copy)]
enum Use {
    Spillable,
    /// A sort merges its own runs.
    SortMerge,
    /// Sorted streams are merged, which takes the current batch of each.
    StreamMerge,
    /// Such as the table of a hash join.
    Fixed,
}

impl Use {
    fn of(reservation: &MemoryReservation) -> Self {
        match reservation.consumer() {
            consumer if consumer.can_spill() => Self::Spillable,
            consumer if consumer.name().starts_with("ExternalSorterMerge") => Self::SortMerge,
            consumer if consumer.name().contains("Merge") => Self::StreamMerge,
            _ => Self::Fixed,
        }
    }
}

impl Held {
    fn bytes(&mut self, kind: Use) -> &mut usize {
        match kind {
            Use::Spillable => &mut self.spillable,
            Use::SortMerge | Use::StreamMerge => &mut self.merging,
            Use::Fixed => &mut self.fixed,
        }
    }
}

impl SpillingPool {
    pub fn new(limit: usize) -> Self {
        Self { limit, held: Mutex::default() }
    }

    /// No kind of use can take the last quarter from another.
    fn left_by(&self, others: usize) -> usize {
        self.limit.saturating_sub(others).max(self.limit / 4)
    }
}

impl MemoryPool for SpillingPool {
    fn name(&self) -> &str {
        "spilling"
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.held.lock().spillers += usize::from(consumer.can_spill());
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.held.lock().spillers -= usize::from(consumer.can_spill());
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        *self.held.lock().bytes(Use::of(reservation)) += additional;
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        *self.held.lock().bytes(Use::of(reservation)) -= shrink;
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        let kind = Use::of(reservation);
        let wanted = reservation.size().saturating_add(additional);
        let mut held = self.held.lock();
        let granted = match kind {
            // The first batch is in memory already, and there is nothing to spill in its place.
            Use::Spillable if reservation.size() == 0 => true,
            Use::Spillable => wanted <= self.left_by(held.fixed + held.merging) / held.spillers.max(1),
            Use::SortMerge => wanted <= self.limit.max(MERGE_FLOOR),
            Use::StreamMerge => true,
            Use::Fixed if wanted <= FIXED_FLOOR => true,
            Use::Fixed => held.fixed.saturating_add(additional) <= self.left_by(held.spillable + held.merging),
        };
        if !granted {
            return resources_err!("{} cannot have {wanted} bytes of {self}", reservation.consumer().name());
        }
        *held.bytes(kind) += additional;
        Ok(())
    }

    fn reserved(&self) -> usize {
        let held = self.held.lock();
        held.spillable + held.merging + held.fixed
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
    use std::sync::Arc;

    use super::*;

    #[test]
    fn only_what_cannot_be_spilled_or_put_off_exceeds_the_limit() {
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
}
