//! How work is shared among tasks.

use std::cmp::Reverse;
use std::ops::Range;

/// What a runner has to work with.
#[derive(Debug, Clone, Copy)]
pub struct Parallelism {
    /// The tasks that run at once.
    pub slots: usize,
    /// The most that one task should read. Without it there is one task per slot.
    pub task_bytes: Option<u64>,
}

impl Parallelism {
    /// Cuts a list into runs of about equal weight, the heaviest first. There is always at least one.
    ///
    /// Neighbours stay together because they tend to share a partition, and so an output file.
    pub fn assign(&self, weights: &[u64]) -> Vec<Range<usize>> {
        let weight = |index: usize| u128::from(weights[index].max(1));
        let total: u128 = (0..weights.len()).map(weight).sum();
        let rounds = self.task_bytes.map_or(1, |bytes| total.div_ceil(u128::from(bytes.max(1)) * self.slots as u128));
        let tasks = rounds * self.slots as u128;
        let mut shares: Vec<(u128, u128, Range<usize>)> = Vec::new();
        let mut before = 0;
        for index in 0..weights.len() {
            let task = (2 * before + weight(index)) * tasks / (2 * total);
            match shares.last_mut() {
                Some((last, sum, range)) if *last == task => (*sum, range.end) = (*sum + weight(index), index + 1),
                _ => shares.push((task, weight(index), index..index + 1)),
            }
            before += weight(index);
        }
        if shares.is_empty() {
            shares.push((0, 0, 0..0));
        }
        shares.sort_by_key(|(_, sum, _)| Reverse(*sum));
        shares.into_iter().map(|(.., range)| range).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn every_item_is_in_one_share_and_shares_are_even(
            weights in prop::collection::vec(1..1000u64, 0..200),
            slots in 1..9usize,
            task_bytes in prop::option::of(1..5000u64),
        ) {
            let shares = Parallelism { slots, task_bytes }.assign(&weights);
            let mut items: Vec<usize> = shares.iter().cloned().flatten().collect();
            items.sort_unstable();
            prop_assert_eq!(items, (0..weights.len()).collect::<Vec<_>>());

            let sums: Vec<u64> = shares.iter().map(|share| weights[share.clone()].iter().sum()).collect();
            prop_assert!(sums.is_sorted_by(|a, b| a >= b));
            let fair = weights.iter().sum::<u64>().div_ceil(slots as u64).min(task_bytes.unwrap_or(u64::MAX));
            prop_assert!(sums[0] <= fair + weights.iter().max().unwrap_or(&0));
        }
    }
}
