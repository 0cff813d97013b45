//! The dictionary and the statistics of a chunk of 64-bit values.

use std::hash::BuildHasher;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::ScalarBuffer;
use foldhash::fast::RandomState;
use parquet::basic::Encoding;
use parquet::file::statistics::Statistics;

use super::chunk::ValueEncoder;
use super::delta;

/// Marks an empty slot. No dictionary has this many entries.
const VACANT: u16 = u16::MAX;
/// The largest dictionary fills half of these. Twice as many would not stay in the processor's cache beside it.
const MAX_SLOTS: usize = 1 << 17;

/// Values of 64 bits, as their bits: doubles if `FLOAT`, and otherwise signed integers.
#[derive(Default)]
pub struct NumberEncoder<const FLOAT: bool> {
    /// An open-addressed table of indices into `entries`. A general one would be larger,
    /// and size decides its speed.
    slots: Vec<u16>,
    hasher: RandomState,
    entries: Vec<[u8; 8]>,
    /// The minimum and the maximum, as [`Self::ordered`] gives them.
    min_max: Option<(i64, i64)>,
}

impl<const FLOAT: bool> NumberEncoder<FLOAT> {
    /// Turns a value's bits into an integer of the same order, and back. NaNs come outside the infinities.
    #[inline]
    fn ordered(bits: i64) -> i64 {
        if FLOAT { bits ^ (((bits >> 63) as u64) >> 1) as i64 } else { bits }
    }

    fn bits(array: &ArrayRef) -> ScalarBuffer<i64> {
        let data = array.to_data();
        ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
    }

    #[inline]
    fn slot(&self, bits: i64) -> usize {
        self.hasher.hash_one(bits) as usize & (self.slots.len() - 1)
    }

    /// Grows the table, so that it is under a quarter full with this many more values, or else as large as it gets.
    fn reserve(&mut self, values: usize) {
        let needed = (4 * (self.entries.len() + values)).next_power_of_two().min(MAX_SLOTS);
        if needed > self.slots.len() {
            self.slots = vec![VACANT; (4 * needed).min(MAX_SLOTS)];
            for entry in std::mem::take(&mut self.entries) {
                self.find_or_add(i64::from_le_bytes(entry));
            }
        }
    }

    fn find_or_add(&mut self, bits: i64) -> u16 {
        let mut slot = self.slot(bits);
        loop {
            match self.slots[slot] {
                VACANT => {
                    self.slots[slot] = self.entries.len() as u16;
                    self.entries.push(bits.to_le_bytes());
                }
                index if self.entries[usize::from(index)] == bits.to_le_bytes() => return index,
                _ => slot = (slot + 1) & (self.slots.len() - 1),
            }
        }
    }

    fn index(&mut self, bits: &[i64], indices: &mut Vec<u16>) {
        let start = indices.len();
        self.reserve(bits.len());
        // The first guesses are made without a branch, so that their cache misses overlap.
        indices.extend(bits.iter().map(|&bits| self.slots[self.slot(bits)]));
        for (values, guesses) in bits.chunks(64).zip(indices[start..].chunks_mut(64)) {
            let mut wrong = self.wrong_guesses(values, guesses);
            while wrong != 0 {
                let row = wrong.trailing_zeros() as usize;
                guesses[row] = self.find_or_add(values[row]);
                wrong &= wrong - 1;
            }
        }
    }

    /// A bit for each of up to 64 values. Which are wrong cannot be predicted, so this does not branch on it.
    #[inline]
    fn wrong_guesses(&self, values: &[i64], guesses: &[u16]) -> u64 {
        let Some(last) = self.entries.len().checked_sub(1) else { return u64::MAX >> (64 - values.len()) };
        values.iter().zip(guesses).rev().fold(0, |wrong, (bits, &guess)| {
            let is_wrong = (guess == VACANT) | (self.entries[usize::from(guess).min(last)] != bits.to_le_bytes());
            wrong << 1 | u64::from(is_wrong)
        })
    }

    fn update_min_max(&mut self, values: impl Iterator<Item = i64>) {
        let (min, max) = self.min_max.unwrap_or((i64::MAX, i64::MIN));
        let min_max = values.map(Self::ordered).fold((min, max), |(min, max), value| (min.min(value), max.max(value)));
        self.min_max = Some(min_max).filter(|(min, max)| min <= max);
    }
}

impl<const FLOAT: bool> ValueEncoder for NumberEncoder<FLOAT> {
    const STEP_ROWS: usize = 4096;
    const PAGE_BYTES: usize = 112 << 10;
    const IS_TEXT: bool = false;

    fn encode_plain(&mut self, array: &ArrayRef, out: &mut Vec<u8>) {
        let bits = Self::bits(array);
        self.update_min_max(bits.iter().copied());
        if cfg!(target_endian = "little") {
            out.extend_from_slice(bits.inner());
        } else {
            out.extend(bits.iter().flat_map(|bits| bits.to_le_bytes()));
        }
    }

    fn encode_indices(&mut self, array: &ArrayRef, indices: &mut Vec<u16>) {
        let (bits, known) = (Self::bits(array), self.entries.len());
        self.index(&bits, indices);
        let entries = std::mem::take(&mut self.entries);
        self.update_min_max(entries[known..].iter().map(|bytes| i64::from_le_bytes(*bytes)));
        self.entries = entries;
    }

    fn delta_encode(plain: &[u8], out: &mut Vec<u8>) -> Option<Encoding> {
        (!FLOAT && delta::encode_integers(plain, out)).then_some(Encoding::DELTA_BINARY_PACKED)
    }

    fn dictionary(&self) -> (usize, &[u8]) {
        (self.entries.len(), self.entries.as_flattened())
    }

    fn entry(&self, index: u16) -> &[u8] {
        &self.entries[usize::from(index)]
    }

    fn statistics(&self, nulls: u64) -> Statistics {
        if !FLOAT {
            let (min, max) = self.min_max.unzip();
            return Statistics::int64(min, max, None, Some(nulls), false);
        }
        let number = |ordered| f64::from_bits(Self::ordered(ordered) as u64);
        let min_max = self.min_max.map(|(min, max)| (number(min), number(max)));
        // The format wants no range where there is a NaN, and both zeros inside one that ends at zero.
        let min_max = min_max.filter(|(min, max)| !min.is_nan() && !max.is_nan());
        let (min, max) = min_max.map(|(min, max)| (if min == 0.0 { -0.0 } else { min }, max + 0.0)).unzip();
        Statistics::double(min, max, None, Some(nulls), false)
    }
}
