//! A direct-address table for a dictionary of numbers that lie close together: counts, prices, measurements.
//!
//! A number's slot is its distance from the first, in steps such as 1 or 0.01. So nothing is hashed or compared, and
//! the slots in use stay in the processor's cache.

use foldhash::HashMap;

use super::numbers::VACANT;

const SLOTS: usize = 1 << 17;
/// The numbers from which the step is chosen. Fewer would not repay the memory of the slots.
const SAMPLE: usize = 256;
/// Adding this rounds a double to a whole number, and leaves that in its low bits.
const ROUNDER: f64 = (3u64 << 51) as f64;

/// Numbers are given as their bits: doubles if `FLOAT`, and otherwise signed integers.
pub struct DirectIndex<const FLOAT: bool> {
    /// The steps in one unit.
    scale: f64,
    /// The step that slot 0 stands for.
    first: i64,
    slots: Vec<u16>,
    /// The indices of the numbers that have no slot.
    outliers: HashMap<i64, u16>,
    slot_numbers: Vec<u32>,
}

impl<const FLOAT: bool> DirectIndex<FLOAT> {
    /// The table with the coarsest step that has a slot for nearly all of these.
    pub fn fitting(numbers: &[i64]) -> Option<Self> {
        let sample = numbers.first_chunk::<SAMPLE>()?;
        [1e0, 1e1, 1e2, 1e3, 1e4].into_iter().take(if FLOAT { 5 } else { 1 }).find_map(|scale| {
            let mut steps = sample.map(|bits| Self::step(scale, bits).0);
            let first = steps.select_nth_unstable(SAMPLE / 2).1.wrapping_sub(SLOTS as i64 / 2);
            let outliers =
                sample.iter().filter(|bits| Self::slot_number(scale, first, **bits) as usize == SLOTS).count();
            let index = || Self {
                scale,
                first,
                slots: vec![VACANT; SLOTS],
                outliers: HashMap::default(),
                slot_numbers: Vec::new(),
            };
            (outliers <= SAMPLE / 32).then(index)
        })
    }

    /// The nearest step, and whether that stands for exactly these bits.
    #[inline(always)]
    fn step(scale: f64, bits: i64) -> (i64, bool) {
        if !FLOAT {
            return (bits, true);
        }
        let rounded = f64::from_bits(bits as u64) * scale + ROUNDER;
        (rounded.to_bits() as i64, ((rounded - ROUNDER) / scale).to_bits() as i64 == bits)
    }

    /// Gives `SLOTS` for a number that has no slot.
    #[inline(always)]
    fn slot_number(scale: f64, first: i64, bits: i64) -> u32 {
        let (step, exact) = Self::step(scale, bits);
        let slot_number = step.wrapping_sub(first) as u64;
        if exact & (slot_number / SLOTS as u64 == 0) { slot_number as u32 } else { SLOTS as u32 }
    }

    /// Appends each number's index in `entries`, to which new numbers are added.
    pub fn index(&mut self, numbers: &[i64], entries: &mut Vec<[u8; 8]>, indices: &mut Vec<u16>) {
        let (scale, first, mut count, start) = (self.scale, self.first, entries.len(), indices.len());
        self.slot_numbers.clear();
        self.slot_numbers.extend(numbers.iter().map(|&bits| Self::slot_number(scale, first, bits)));
        entries.resize(count + numbers.len(), [0; 8]);
        indices.resize(start + numbers.len(), 0);
        let (slots, resized) = (self.slots.as_mut_slice(), entries.as_mut_slice());
        for ((&bits, &slot_number), index) in numbers.iter().zip(&self.slot_numbers).zip(&mut indices[start..]) {
            let slot =
                slots.get_mut(slot_number as usize).unwrap_or_else(|| self.outliers.entry(bits).or_insert(VACANT));
            // Whether a number is new cannot be predicted, so each is written as if it were, and then counted or not.
            let is_new = *slot == VACANT;
            *index = (*slot).min(count as u16);
            *slot = *index;
            resized[count] = bits.to_le_bytes();
            count += usize::from(is_new);
        }
        entries.truncate(count);
    }
}
