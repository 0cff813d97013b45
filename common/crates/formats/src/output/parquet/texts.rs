//! The dictionary and the statistics of a chunk of text.

use std::hash::BuildHasher;
use std::hint::black_box;

use arrow::array::{Array, ArrayRef, AsArray};
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use parquet::basic::Encoding;
use parquet::data_type::ByteArray;
use parquet::file::statistics::Statistics;

use super::chunk::ValueEncoder;
use super::delta;
use super::snappy::ROUND_BYTES;
use crate::value::MAX_INLINE_BYTES;

/// A longer minimum or maximum is left out of the statistics, to keep the footer small.
const STATISTICS_BYTES: usize = 128;
const STEP_BYTES: usize = 14 << 10;

#[derive(Default)]
pub struct TextEncoder {
    /// Short texts, by their view.
    short: HashTable<(u128, u16)>,
    long: LongTexts,
    hasher: RandomState,
    entries: Vec<u8>,
    /// Where each entry ends.
    ends: Vec<usize>,
    min_max: MinMax,
}

/// An open-addressed table of the entries that are too long for a view. A column of unique texts fills one in every
/// chunk, so it grows without reading or hashing them again.
#[derive(Default)]
struct LongTexts {
    /// Each has 16 bits of a hash, above an index into the entries.
    slots: Vec<u32>,
    /// The hash and the index of each text.
    texts: Vec<(u32, u16)>,
}

impl LongTexts {
    const VACANT: u32 = u32::MAX;
    /// Enough for the largest dictionary.
    const MAX_SLOTS: usize = 1 << 17;

    /// Makes room for texts with these hashes, and reads their slots without a branch, so that the cache misses
    /// overlap.
    fn prepare(&mut self, hashes: &[u32]) {
        let needed = (2 * (self.texts.len() + hashes.len())).next_power_of_two();
        if needed > self.slots.len() {
            self.slots = vec![Self::VACANT; (4 * needed).min(Self::MAX_SLOTS).max(needed)];
            for (hash, index) in std::mem::take(&mut self.texts) {
                self.insert(self.probe(hash, |_| false), hash, index);
            }
        }
        let mask = self.slots.len() - 1;
        black_box(hashes.iter().fold(0, |all, hash| all ^ self.slots[*hash as usize & mask]));
    }

    /// The slot of the entry that `is_text` accepts, or else the vacant one in which it belongs.
    #[inline]
    fn probe(&self, hash: u32, is_text: impl Fn(u16) -> bool) -> usize {
        let mut slot = hash as usize & (self.slots.len() - 1);
        loop {
            match self.slots[slot] {
                Self::VACANT => return slot,
                found if (found ^ hash) >> 16 == 0 && is_text(found as u16) => return slot,
                _ => slot = (slot + 1) & (self.slots.len() - 1),
            }
        }
    }

    /// No dictionary has an entry with the greatest index, so no slot in use is `VACANT`.
    #[inline]
    fn insert(&mut self, slot: usize, hash: u32, index: u16) {
        self.slots[slot] = hash & !0xffff | u32::from(index);
        self.texts.push((hash, index));
    }
}

#[derive(Default)]
struct MinMax {
    texts: Option<(Vec<u8>, Vec<u8>)>,
    /// Their first bytes as numbers. Most texts' prefixes lie strictly between these, and need no full comparison.
    prefixes: (u128, u128),
}

impl MinMax {
    #[inline(always)]
    fn prefix(text: &[u8]) -> u128 {
        match (text.first_chunk::<16>(), text.first_chunk::<8>().zip(text.last_chunk::<8>())) {
            (Some(prefix), _) => u128::from_be_bytes(*prefix),
            (None, Some((first, last))) => {
                u128::from(u64::from_be_bytes(*first)) << 64
                    | u128::from(u64::from_be_bytes(*last)) << (8 * (16 - text.len()))
            }
            (None, None) => {
                text.iter().enumerate().fold(0, |prefix, (at, byte)| prefix | u128::from(*byte) << (120 - 8 * at))
            }
        }
    }

    #[inline(always)]
    fn update(&mut self, text: &[u8]) {
        let prefix = Self::prefix(text);
        if prefix <= self.prefixes.0 || self.prefixes.1 <= prefix {
            self.compare(text);
        }
    }

    fn compare(&mut self, text: &[u8]) {
        let (min, max) = self.texts.get_or_insert_with(|| (text.to_vec(), text.to_vec()));
        if text < min.as_slice() {
            text.clone_into(min);
        } else if text > max.as_slice() {
            text.clone_into(max);
        }
        self.prefixes = (Self::prefix(min), Self::prefix(max));
    }
}

#[inline(always)]
fn append_plain(text: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(&(text.len() as u32).to_le_bytes());
    out.extend_from_slice(text);
}

impl TextEncoder {
    #[inline]
    fn add(&mut self, text: &[u8]) -> u16 {
        self.min_max.update(text);
        append_plain(text, &mut self.entries);
        self.ends.push(self.entries.len());
        (self.ends.len() - 1) as u16
    }

    #[inline]
    fn index_of_long(&mut self, text: &[u8], hash: u32) -> u16 {
        let slot = self.long.probe(hash, |index| &self.entry(index)[4..] == text);
        if self.long.slots[slot] == LongTexts::VACANT {
            let index = self.add(text);
            self.long.insert(slot, hash, index);
        }
        self.long.slots[slot] as u16
    }
}

impl ValueEncoder for TextEncoder {
    const STEP_ROWS: usize = 1024;
    /// Even with the step that goes over this, a page is still one round of the compressor.
    const PAGE_BYTES: usize = ROUND_BYTES - 2 * STEP_BYTES;
    const IS_TEXT: bool = true;

    fn step_rows(array: &ArrayRef) -> usize {
        let bytes: usize = array.as_string_view().lengths().take(16).map(|length| length as usize).sum();
        (16 * STEP_BYTES / bytes.max(1)).clamp(32, Self::STEP_ROWS)
    }

    fn encode_plain(&mut self, array: &ArrayRef, out: &mut Vec<u8>) {
        for text in array.as_string_view().bytes_iter() {
            self.min_max.update(text);
            append_plain(text, out);
        }
    }

    fn encode_indices(&mut self, array: &ArrayRef, indices: &mut Vec<u16>) {
        let texts = array.as_string_view();
        let (views, end) = (texts.views(), indices.len() + texts.len());
        let is_constant = views.iter().all(|view| *view == views[0]);
        let views = if is_constant { &views[..views.len().min(1)] } else { &views[..] };
        let is_long = |view: u128| view as u32 as usize > MAX_INLINE_BYTES;
        let is_repeat = |row: usize| row > 0 && views[row - 1] == views[row];
        let long_rows = (0..views.len()).filter(|&row| is_long(views[row]) && !is_repeat(row));
        let hashes: Vec<u32> = long_rows.map(|row| self.hasher.hash_one(texts.value(row).as_bytes()) as u32).collect();
        self.long.prepare(&hashes);
        let (mut index, mut long_texts) = (0, 0);
        for (row, &view) in views.iter().enumerate() {
            index = match view {
                _ if is_repeat(row) => index,
                _ if is_long(view) => {
                    long_texts += 1;
                    self.index_of_long(texts.value(row).as_bytes(), hashes[long_texts - 1])
                }
                _ => {
                    let hash = self.hasher.hash_one(view);
                    self.short.find(hash, |(known, _)| *known == view).map(|(_, index)| *index).unwrap_or_else(|| {
                        let index = self.add(texts.value(row).as_bytes());
                        self.short.insert_unique(hash, (view, index), |(view, _)| self.hasher.hash_one(view));
                        index
                    })
                }
            };
            indices.push(index);
        }
        indices.resize(end, index);
    }

    fn delta_encode(plain: &[u8], out: &mut Vec<u8>) -> Option<Encoding> {
        delta::encode_texts(plain, out).then_some(Encoding::DELTA_BYTE_ARRAY)
    }

    fn dictionary(&self) -> (usize, &[u8]) {
        (self.ends.len(), &self.entries)
    }

    fn entry(&self, index: u16) -> &[u8] {
        let index = usize::from(index);
        &self.entries[index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]]
    }

    fn statistics(&self, nulls: u64) -> Statistics {
        let min_max = self.min_max.texts.as_ref().filter(|(min, max)| min.len().max(max.len()) <= STATISTICS_BYTES);
        let (min, max) = min_max.map(|(min, max)| (ByteArray::from(min.clone()), ByteArray::from(max.clone()))).unzip();
        Statistics::byte_array(min, max, None, Some(nulls), false)
    }
}
