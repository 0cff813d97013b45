//! How work is divided among tasks.

use std::cmp::Reverse;
use std::ops::Range;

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

    /// Cuts a list into ranges of about equal weight, one for each task, the heaviest first. There is always at least
    /// one.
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
        assignments.sort_by_key(|assignment| Reverse(assignment.weight));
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
            prop_assert!(sums.is_sorted_by(|a, b| a >= b));
            let fair = weights.iter().sum::<u64>().div_ceil(slots as u64).min(task_bytes.unwrap_or(u64::MAX));
            prop_assert!(sums[0] <= fair + weights.iter().max().unwrap_or(&0));
        }
    }
}
