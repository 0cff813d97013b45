//! Pairs of a key's hash and a row's position: sending them by bucket, and holding them until all
//! have arrived.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Arc;

use arrow::buffer::Buffer;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use thresher_base::{Error, Result};
use thresher_storage::read_exactly;

use crate::resources::SpilledBytes;
use crate::step::message::{MessageKind, Outbox};

/// A split's id, then a row's index in the split, so that positions order as rows do.
pub type Position = u64;

/// The position that marks a hash as a referenced source's key.
pub const REFERENCED: Position = Position::MAX;
const ROW_BITS: u32 = 40;
const PAIR_BYTES: usize = 24;
/// There are enough buckets that a bucket's pairs usually fit the processor's cache, and that 1,000 tasks have work.
const BUCKETS: usize = 1024;
const BLOCK_BYTES: usize = 32 * PAIR_BYTES;
/// A task spills beyond this size even if the pool has room. Pairs are written and read only once, so keeping more in
/// memory gains little time.
const SOFT_LIMIT_BYTES: usize = 80 << 20;

pub fn position(split: u32, row: u64) -> Position {
    u64::from(split) << ROW_BITS | row
}

#[inline]
pub fn pairs(block: &[u8]) -> impl ExactSizeIterator<Item = (u128, Position)> {
    block.as_chunks::<PAIR_BYTES>().0.iter().map(|pair| {
        let hash = u128::from_le_bytes(*pair.first_chunk().expect("a pair has 24 bytes"));
        (hash, u64::from_le_bytes(*pair.last_chunk().expect("a pair has 24 bytes")))
    })
}

#[inline]
pub fn fingerprints(block: &[u8]) -> impl ExactSizeIterator<Item = u64> {
    block.as_chunks().0.iter().map(|bytes| u64::from_le_bytes(*bytes))
}

/// Sends the rows at these positions to their splits as failed, and clears `positions`.
pub fn send_failed(positions: &mut Vec<Position>, outbox: &mut Outbox) {
    positions.sort_unstable();
    for same_split in positions.chunk_by(|a, b| a >> ROW_BITS == b >> ROW_BITS) {
        let rows: Vec<u8> = same_split.iter().flat_map(|at| (at & ((1 << ROW_BITS) - 1)).to_le_bytes()).collect();
        outbox.send((same_split[0] >> ROW_BITS) as u32, MessageKind::Failed, &rows);
    }
    positions.clear();
}

/// Collects pairs into one block for each bucket, and sends a block when it is full.
pub struct PairSender {
    blocks: Vec<[u8; BLOCK_BYTES]>,
    filled: Vec<u16>,
}

impl PairSender {
    pub fn new() -> Self {
        Self { blocks: vec![[0; BLOCK_BYTES]; BUCKETS], filled: vec![0; BUCKETS] }
    }

    #[inline]
    pub fn send(&mut self, hash: u128, position: Position, outbox: &mut Outbox) {
        let mut pair = [0; PAIR_BYTES];
        pair[..16].copy_from_slice(&hash.to_le_bytes());
        pair[16..].copy_from_slice(&position.to_le_bytes());
        self.append((hash >> 64) as usize % BUCKETS, pair, outbox);
    }

    /// Sends a short hash with no position. One sender gives either pairs or these.
    #[inline]
    pub fn send_fingerprint(&mut self, fingerprint: u64, outbox: &mut Outbox) {
        // The Bloom filter and the hash table use the other bits.
        self.append((fingerprint >> 16) as usize % BUCKETS, fingerprint.to_le_bytes(), outbox);
    }

    #[inline]
    fn append<const BYTES: usize>(&mut self, bucket: usize, entry: [u8; BYTES], outbox: &mut Outbox) {
        let (block, at) = (&mut self.blocks[bucket], usize::from(self.filled[bucket]));
        block[at..at + BYTES].copy_from_slice(&entry);
        self.filled[bucket] = ((at + BYTES) % BLOCK_BYTES) as u16;
        if at + BYTES == BLOCK_BYTES {
            outbox.send(bucket as u32, MessageKind::Pairs, block);
        }
    }

    pub fn flush(&mut self, outbox: &mut Outbox) {
        for (bucket, filled) in self.filled.iter_mut().enumerate().filter(|(_, filled)| **filled > 0) {
            outbox.send(bucket as u32, MessageKind::Pairs, &self.blocks[bucket][..usize::from(std::mem::take(filled))]);
        }
    }
}

/// Holds blocks by bucket, and spills them to disk once memory is short.
pub struct Buckets {
    buckets: BTreeMap<u32, Bucket>,
    reservation: MemoryReservation,
    spill: Option<File>,
    spilled: SpilledBytes,
    /// The size beyond which new blocks are spilled. It is unbounded once spilling has failed.
    soft_limit: usize,
    /// The size of the resident blocks.
    resident_bytes: usize,
}

#[derive(Default)]
struct Bucket {
    /// The blocks that arrived before the soft limit was reached. They are spilled only if the pool refuses memory.
    resident: Vec<Buffer>,
    /// The blocks that arrived later, which are spilled next.
    spillable: Vec<Buffer>,
    spilled: Vec<Range<u64>>,
}

fn spill_error(error: io::Error) -> Error {
    Error::io("spill to", std::env::temp_dir().display(), error)
}

impl Buckets {
    pub fn new(pool: &Arc<dyn MemoryPool>) -> Self {
        let reservation = MemoryConsumer::new("key hashes").with_can_spill(true).register(pool);
        // The pool grants any request of an empty reservation, because a sort needs that. Blocks can always be spilled,
        // so this reservation is kept from being empty.
        reservation.grow(1);
        Self {
            buckets: BTreeMap::new(),
            reservation,
            spill: None,
            spilled: SpilledBytes::default(),
            soft_limit: SOFT_LIMIT_BYTES,
            resident_bytes: 0,
        }
    }

    pub fn add(&mut self, bucket: u32, block: Buffer) {
        self.buckets.entry(bucket).or_default().spillable.push(block);
    }

    /// Accounts for the memory of the blocks just added.
    pub fn reserve(&mut self, bytes: usize) -> Result<()> {
        if self.reservation.try_grow(bytes).is_err() {
            self.buckets.values_mut().for_each(|bucket| bucket.spillable.append(&mut bucket.resident));
            self.resident_bytes = 0;
            return self.spill().map_err(spill_error);
        }
        // Blocks share the memory of their batch, so only spilling all of a batch frees any.
        if self.reservation.size() <= self.soft_limit {
            return Ok(());
        } else if self.resident_bytes == 0 {
            self.buckets.values_mut().for_each(|bucket| bucket.resident.append(&mut bucket.spillable));
            self.resident_bytes = self.reservation.size();
        } else if self.reservation.size() - self.resident_bytes > self.soft_limit / 8 && self.spill().is_err() {
            self.soft_limit = usize::MAX;
        }
        Ok(())
    }

    /// If this fails, every block is still in memory.
    fn spill(&mut self) -> io::Result<()> {
        let file = self.spill.take().map_or_else(tempfile::tempfile, Ok)?;
        let mut writer = BufWriter::with_capacity(256 << 10, &*self.spill.insert(file));
        writer.seek(SeekFrom::Start(self.spilled.bytes()))?;
        self.buckets.values().flat_map(|bucket| &bucket.spillable).try_for_each(|block| writer.write_all(block))?;
        writer.flush()?;
        for bucket in self.buckets.values_mut().filter(|bucket| !bucket.spillable.is_empty()) {
            let start = self.spilled.bytes();
            self.spilled.add(bucket.spillable.drain(..).map(|block| block.len() as u64).sum());
            bucket.spilled.push(start..self.spilled.bytes());
        }
        self.reservation.resize(self.resident_bytes.max(1));
        Ok(())
    }

    /// Takes all the blocks of one bucket.
    pub fn pop(&mut self) -> Result<Option<Vec<Buffer>>> {
        let Some((_, Bucket { resident, mut spillable, spilled })) = self.buckets.pop_first() else { return Ok(None) };
        spillable.extend(resident);
        for (range, file) in spilled.into_iter().zip(self.spill.iter().cycle()) {
            let block = read_exactly(file, range).map_err(spill_error)?;
            spillable.push(Buffer::from_vec(block));
        }
        Ok(Some(spillable))
    }
}

#[cfg(test)]
mod tests {
    use datafusion::execution::memory_pool::GreedyMemoryPool;

    use super::*;

    #[test]
    fn blocks_past_the_soft_limit_are_spilled_if_they_can_be_and_kept_if_not() {
        let unwritable = File::open("/dev/null").unwrap();
        // In the last case the resident blocks are spilled too, once the pool refuses.
        for (limit, spill, spilled) in [(2000, None, 600), (2000, Some(unwritable), 0), (450, None, 1000)] {
            let pool: Arc<dyn MemoryPool> = Arc::new(GreedyMemoryPool::new(limit));
            let mut buckets = Buckets { spill, soft_limit: 350, ..Buckets::new(&pool) };
            for block in 0..10u8 {
                buckets.add(u32::from(block % 2), Buffer::from_vec(vec![block; 100]));
                buckets.reserve(100).unwrap();
            }
            assert_eq!(buckets.spilled.bytes(), spilled);
            for first in [0, 1] {
                let mut bytes: Vec<u8> =
                    buckets.pop().unwrap().unwrap().iter().flat_map(|block| block.to_vec()).collect();
                bytes.sort_unstable();
                assert_eq!(bytes, (first..10).step_by(2).flat_map(|block| [block; 100]).collect::<Vec<u8>>());
            }
        }
    }
}
