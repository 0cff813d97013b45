//! A dictionary without hashing, for numbers that lie close together on a grid: counts, prices, measurements.
//!
//! A number's place on the grid is its slot, so nothing is compared and the slots in use stay in the processor's cache.

use foldhash::HashMap;

use super::numbers::VACANT;

const SLOTS: usize = 1 << 17;
/// Fewer numbers do not repay the slots.
const SAMPLE: usize = 256;
/// Adding this rounds a double to a whole number, and leaves that in its low bits.
const ROUNDER: f64 = (3u64 << 51) as f64;

/// Numbers are given as their bits: doubles if `FLOAT`, and otherwise signed integers.
pub struct Grid<const FLOAT: bool> {
    /// The steps in one unit.
    scale: f64,
    first: i64,
    slots: Vec<u16>,
    strays: HashMap<i64, u16>,
    places: Vec<u32>,
}

impl<const FLOAT: bool> Grid<FLOAT> {
    /// The coarsest grid that holds nearly all of these.
    pub fn fitting(numbers: &[i64]) -> Option<Self> {
        let sample = numbers.first_chunk::<SAMPLE>()?;
        [1e0, 1e1, 1e2, 1e3, 1e4].into_iter().take(if FLOAT { 5 } else { 1 }).find_map(|scale| {
            let mut steps = sample.map(|bits| Self::step(scale, bits).0);
            let first = steps.select_nth_unstable(SAMPLE / 2).1.wrapping_sub(SLOTS as i64 / 2);
            let strays = sample.iter().filter(|bits| Self::place(scale, first, **bits) as usize == SLOTS).count();
            let grid =
                || Self { scale, first, slots: vec![VACANT; SLOTS], strays: HashMap::default(), places: Vec::new() };
            (strays <= SAMPLE / 32).then(grid)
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

    /// `SLOTS` for a number that is off the grid.
    #[inline(always)]
    fn place(scale: f64, first: i64, bits: i64) -> u32 {
        let (step, exact) = Self::step(scale, bits);
        let place = step.wrapping_sub(first) as u64;
        if exact & (place / SLOTS as u64 == 0) { place as u32 } else { SLOTS as u32 }
    }

    /// Appends each number's index in `entries`, to which new numbers are added.
    pub fn index(&mut self, numbers: &[i64], entries: &mut Vec<[u8; 8]>, indices: &mut Vec<u16>) {
        let (scale, first, mut count, start) = (self.scale, self.first, entries.len(), indices.len());
        self.places.clear();
        self.places.extend(numbers.iter().map(|&bits| Self::place(scale, first, bits)));
        entries.resize(count + numbers.len(), [0; 8]);
        indices.resize(start + numbers.len(), 0);
        let (slots, room) = (self.slots.as_mut_slice(), entries.as_mut_slice());
        for ((&bits, &place), index) in numbers.iter().zip(&self.places).zip(&mut indices[start..]) {
            let slot = slots.get_mut(place as usize).unwrap_or_else(|| self.strays.entry(bits).or_insert(VACANT));
            // Whether a number is new cannot be predicted, so each is written as if it were, and then counted or not.
            let is_new = *slot == VACANT;
            *index = (*slot).min(count as u16);
            *slot = *index;
            room[count] = bits.to_le_bytes();
            count += usize::from(is_new);
        }
        entries.truncate(count);
    }
}
