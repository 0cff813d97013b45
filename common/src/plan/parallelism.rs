//! How work is divided among tasks.

use std::cmp::Reverse;
use std::ops::Range;

const MAX_PROJECTION_SCALE: usize = 8;
/// Whoever asks for smaller tasks than this means it.
const MIN_SCALED_BYTES: u64 = 16 << 20;

/// How many tasks a runner can run at once, and how large they should be.
#[derive(Debug, Clone, Copy)]
pub struct Parallelism {
    /// The tasks that run at once.
    pub slots: usize,
    /// The most that one task should read. Without it there is one task per slot.
    pub task_bytes: Option<u64>,
}

impl Parallelism {
    /// Whether all tasks run in this process, and so share its memory and steal each other's work.
    pub fn is_local(&self) -> bool {
        self.task_bytes.is_none()
    }

    /// For a scan that decodes only some of the columns. Its tasks take more splits, since each has a fixed cost: it
    /// builds the hash tables of its broadcast joins.
    pub(super) fn reading(self, columns: usize, all_columns: usize) -> Self {
        let scale = (all_columns / columns.max(1)).clamp(1, MAX_PROJECTION_SCALE) as u64;
        Self {
            task_bytes: self
                .task_bytes
                .map(|bytes| if bytes < MIN_SCALED_BYTES { bytes } else { bytes.saturating_mul(scale) }),
            ..self
        }
    }

    /// Cuts a list into ranges of about equal weight, one for each task. There is always at least one. They are in the
    /// order of the list, except that any that are far heavier than the mean come first.
    ///
    /// Neighbouring items stay together because they tend to share a partition, and so an output file.
    pub fn assign(&self, weights: &[u64]) -> Vec<Range<usize>> {
        let weight = |index: usize| u128::from(weights[index].max(1));
        let total: u128 = (0..weights.len()).map(weight).sum();
        let tasks_per_slot =
            self.task_bytes.map_or(1, |bytes| total.div_ceil(u128::from(bytes.max(1)) * self.slots as u128));
        let tasks = tasks_per_slot * self.slots as u128;
        let mut assignments: Vec<Assignment> = Vec::new();
        let mut weight_before = 0;
        for index in 0..weights.len() {
            // An item goes to the task in whose fraction of the total weight its midpoint lies.
            let task = (2 * weight_before + weight(index)) * tasks / (2 * total);
            match assignments.last_mut() {
                Some(last) if last.task == task => {
                    last.weight += weight(index);
                    last.items.end = index + 1;
                }
                _ => assignments.push(Assignment { task, weight: weight(index), items: index..index + 1 }),
            }
            weight_before += weight(index);
        }
        if assignments.is_empty() {
            assignments.push(Assignment { task: 0, weight: 0, items: 0..0 });
        }
        let heavy = 3 * total / (2 * assignments.len() as u128);
        assignments.sort_by_key(|assignment| Reverse(assignment.weight.max(heavy)));
        assignments.into_iter().map(|assignment| assignment.items).collect()
    }
}

struct Assignment {
    task: u128,
    weight: u128,
    items: Range<usize>,
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn every_item_is_in_one_range_and_ranges_are_even(
            weights in prop::collection::vec(1..1000u64, 0..200),
            slots in 1..9usize,
            task_bytes in prop::option::of(1..5000u64),
        ) {
            let ranges = Parallelism { slots, task_bytes }.assign(&weights);
            let mut items: Vec<usize> = ranges.iter().cloned().flatten().collect();
            items.sort_unstable();
            prop_assert_eq!(items, (0..weights.len()).collect::<Vec<_>>());

            let sums: Vec<u64> = ranges.iter().map(|range| weights[range.clone()].iter().sum()).collect();
            let (heaviest, total) = (*sums.iter().max().unwrap(), sums.iter().sum::<u64>());
            prop_assert!(sums[0] == heaviest || 2 * heaviest * sums.len() as u64 <= 3 * total);
            let fair = weights.iter().sum::<u64>().div_ceil(slots as u64).min(task_bytes.unwrap_or(u64::MAX));
            prop_assert!(heaviest <= fair + weights.iter().max().unwrap_or(&0));
        }
    }
}
