//! The step that brings equal key hashes together: it finds duplicates, or rows whose reference
//! has no match.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use datafusion::execution::memory_pool::MemoryPool;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use serde::{Deserialize, Serialize};
use thresher_base::Result;
use thresher_job::Keep;

use super::pairs::{Buckets, Position, REFERENCED, fingerprints, pairs, send_failed};
use crate::step::message::{MessageKind, Outbox, messages};
use crate::step::{Pull, StepTask, TaskMetrics};

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum CompareKeys {
    Duplicates(Keep),
    /// Takes fingerprints in place of pairs, and only tells whether two are equal, by a few `Failed` messages.
    AnyDuplicate,
    Unmatched,
}

impl CompareKeys {
    pub(crate) fn start(self, pool: &Arc<dyn MemoryPool>) -> impl StepTask + use<> {
        let (buckets, outbox) = (Buckets::new(pool), Outbox::default());
        CompareKeysTask {
            compare: self,
            buckets,
            bloom_filter: BloomFilter::default(),
            seen: HashTable::new(),
            failed: Vec::new(),
            outbox,
            rows: 0,
        }
    }
}

/// Given two rows with the same key, fails one or both. It leaves in `held` the row to compare later rows with.
#[inline]
pub(super) fn resolve_duplicate(keep: Keep, held: &mut Position, other: Position, failed: &mut Vec<Position>) {
    let (first, last) = (other.min(*held), other.max(*held));
    match keep {
        Keep::First => {
            *held = first;
            failed.push(last);
        }
        Keep::Last => {
            *held = last;
            failed.push(first);
        }
        Keep::None => failed.extend([first, last]),
    }
}

/// A Bloom filter that counts to two. It proves most hashes unique at a fraction of a hash table's cost: each hash sets
/// one bit, and a second bit if the first was already set.
#[derive(Default)]
struct BloomFilter(Vec<[u64; 2]>);

impl BloomFilter {
    fn reset(&mut self, hashes: usize) {
        self.0.clear();
        self.0.resize((hashes / 2).next_power_of_two().min(1 << 18), [0; 2]);
    }

    #[inline]
    fn word_and_bit(&self, hash: u64) -> (usize, u64) {
        ((hash >> 32) as usize & (self.0.len() - 1), 1 << ((hash >> 26) % 64))
    }

    #[inline]
    fn add(&mut self, hash: u64) {
        let (word, bit) = self.word_and_bit(hash);
        let [once, twice] = &mut self.0[word];
        *twice |= *once & bit;
        *once |= bit;
    }

    #[inline]
    fn may_repeat(&self, hash: u64) -> bool {
        let (word, bit) = self.word_and_bit(hash);
        self.0[word][1] & bit != 0
    }
}

struct CompareKeysTask {
    compare: CompareKeys,
    buckets: Buckets,
    bloom_filter: BloomFilter,
    /// A hash, in halves so that an entry takes 24 bytes, and a position.
    seen: HashTable<([u64; 2], Position)>,
    failed: Vec<Position>,
    outbox: Outbox,
    rows: u64,
}

impl CompareKeysTask {
    fn compare_bucket(&mut self, blocks: &[Buffer]) {
        let all_pairs = || {
            blocks
                .iter()
                .flat_map(|block| pairs(block))
                .map(|(hash, position)| ([hash as u64, (hash >> 64) as u64], position))
        };
        let rehash = |(hash, _): &([u64; 2], Position)| hash[0];
        self.seen.clear();
        match self.compare {
            CompareKeys::AnyDuplicate => {
                let all = || blocks.iter().flat_map(|block| fingerprints(block));
                let count = blocks.iter().map(|block| fingerprints(block).len()).sum();
                self.rows += count as u64;
                self.bloom_filter.reset(count);
                all().for_each(|fingerprint| self.bloom_filter.add(fingerprint));
                all().filter(|&fingerprint| self.bloom_filter.may_repeat(fingerprint)).for_each(
                    |fingerprint| match self.seen.entry(fingerprint, |(seen, _)| seen[0] == fingerprint, rehash) {
                        Entry::Occupied(_) => self.failed.resize(1, 0),
                        Entry::Vacant(vacant) => drop(vacant.insert(([fingerprint, 0], 0))),
                    },
                );
            }
            CompareKeys::Duplicates(keep) => {
                let count = blocks.iter().map(|block| pairs(block).len()).sum();
                self.rows += count as u64;
                self.bloom_filter.reset(count);
                all_pairs().for_each(|(hash, _)| self.bloom_filter.add(hash[0]));
                all_pairs().filter(|(hash, _)| self.bloom_filter.may_repeat(hash[0])).for_each(|(hash, position)| {
                    match self.seen.entry(hash[0], |(seen, _)| *seen == hash, rehash) {
                        Entry::Occupied(mut held) => {
                            resolve_duplicate(keep, &mut held.get_mut().1, position, &mut self.failed)
                        }
                        Entry::Vacant(vacant) => drop(vacant.insert((hash, position))),
                    }
                });
            }
            CompareKeys::Unmatched => {
                for (hash, position) in all_pairs().filter(|(_, position)| *position == REFERENCED) {
                    self.seen.entry(hash[0], |(seen, _)| *seen == hash, rehash).or_insert((hash, position));
                }
                for (hash, position) in all_pairs().filter(|(_, position)| *position != REFERENCED) {
                    self.rows += 1;
                    if self.seen.find(hash[0], |(seen, _)| *seen == hash).is_none() {
                        self.failed.push(position);
                    }
                }
            }
        }
    }
}

impl StepTask for CompareKeysTask {
    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        let mut bytes = 0;
        for message in messages(&batch) {
            bytes += message.body.len() + size_of::<Buffer>();
            match message.kind {
                MessageKind::Pairs => self.buckets.add(message.route, message.body),
                kind => self.outbox.send(message.route, kind, &message.body),
            }
        }
        self.buckets.reserve(bytes)
    }

    fn pull(&mut self, ended: bool) -> Result<Pull> {
        if !ended {
            return self.outbox.idle();
        }
        let Some(blocks) = self.buckets.pop()? else {
            send_failed(&mut self.failed, &mut self.outbox);
            return self.outbox.idle();
        };
        self.compare_bucket(&blocks);
        if self.failed.len() >= 1 << 17 {
            send_failed(&mut self.failed, &mut self.outbox);
        }
        self.outbox.busy()
    }

    fn metrics(&self) -> TaskMetrics {
        TaskMetrics::rows(self.rows)
    }
}
