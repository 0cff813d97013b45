//! Chooses the partitions that one plan judges, and whether their key hashes are exchanged.

use thresher_common::plan::Parallelism;

/// A task holds the key hashes of all that it judges, and is done again in full if its worker is lost.
const MAX_PARTITION_BYTES: u64 = 128 << 20;
/// Without an exchange, a round's size does not bound memory. Its referenced keys are still loaded at once.
const UNEXCHANGED_ROUND_SCALE: u64 = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Placement {
    /// Any task judges any split, and equal keys meet by an exchange.
    Exchanged,
    /// One task judges all of a partition, and compares its keys itself.
    TaskForPartition,
}

/// The indices of the next round's partitions, in ascending order. There is at least one, if `weights` has any.
pub fn next(weights: &[u64], round_bytes: u64, parallelism: &Parallelism) -> (Vec<usize>, Placement) {
    let (total, slots) = (weights.iter().sum::<u64>(), parallelism.slots as u64);
    // In one process an exchange costs little, and lets tasks steal each other's splits.
    let limit = parallelism.task_bytes.map(|task| match slots {
        1 => task.saturating_mul(2).min(MAX_PARTITION_BYTES),
        _ => (total / (2 * slots)).max(task / 4).min(MAX_PARTITION_BYTES),
    });
    let is_small = |index: &usize| limit.is_some_and(|limit| weights[*index] <= limit);
    let (small, large): (Vec<usize>, Vec<usize>) = (0..weights.len()).partition(is_small);
    let (mut chosen, bytes, placement) = match small.is_empty() {
        true => (large, round_bytes, Placement::Exchanged),
        false => (small, round_bytes * UNEXCHANGED_ROUND_SCALE, Placement::TaskForPartition),
    };
    let mut weight = 0;
    let fitting = chosen.iter().take_while(|&&index| {
        weight += weights[index];
        weight <= bytes
    });
    chosen.truncate(fitting.count().max(1));
    (chosen, placement)
}

#[cfg(test)]
mod tests {
    use super::Placement::{Exchanged, TaskForPartition};
    use super::*;

    #[test]
    fn only_a_partition_that_would_hold_the_others_up_is_exchanged() {
        let round = |megabytes: &[u64], slots, task_bytes| {
            next(
                &Vec::from_iter(megabytes.iter().map(|size| size << 20)),
                100 << 20,
                &Parallelism { slots, task_bytes },
            )
        };
        let cluster = Some(24 << 20);
        assert_eq!(round(&[40; 4], 2, None), (vec![0, 1], Exchanged));
        assert_eq!(round(&[40; 4], 2, cluster), (vec![0, 1, 2, 3], TaskForPartition));
        assert_eq!(round(&[40; 4], 8, cluster), (vec![0, 1], Exchanged));
        assert_eq!(round(&[10, 300, 10], 2, cluster), (vec![0, 2], TaskForPartition));
        assert_eq!(round(&[300], 1, cluster), (vec![0], Exchanged));
        assert_eq!(round(&[1], 8, cluster), (vec![0], TaskForPartition));
    }
}
