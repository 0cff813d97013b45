//! Compresses text in Snappy's format, in about two thirds of the time that the `snap` crate takes.
//!
//! Text is a string of short matches. The usual encoder waits for each before it can look for the next, and takes
//! branches that cannot be predicted. This one divides a page into lanes and looks in all of them in turn, without a
//! branch, so that the waits overlap. It cannot skip ahead in data that does not compress, so it is for text alone.

use std::hint::select_unpredictable as select;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, u8x32};
use prost::encoding::encode_varint;

const LANES: usize = 4;
/// Positions have 16 bits, so none can lie outside a lane's arrays.
const POSITIONS: usize = 1 << 16;
/// How many bytes are compressed at once, in one round of all lanes. A page that fills it is compressed best.
pub const ROUND_BYTES: usize = LANES * (POSITIONS - 1);
/// Padding around a lane's bytes, which are loaded in whole words and blocks.
const BEFORE: usize = 8;
const BLOCK: usize = 32;
const SLOT_BITS: u32 = 14;
const HASHED_BYTES: u32 = 6;
const MIN_MATCH: u16 = 4;
/// The longest literal that is copied without a call.
const SHORT_LITERAL: usize = 16;

#[derive(Clone, Copy, Default)]
#[repr(align(8))]
struct Match {
    at: u16,
    from: u16,
    length: u16,
}

#[derive(Clone)]
struct Lane {
    bytes: [u8; BEFORE + POSITIONS + BLOCK],
    /// By hash, where such bytes were last seen.
    hash_table: [u16; 1 << SLOT_BITS],
    matches: [Match; POSITIONS / MIN_MATCH as usize],
}

pub struct TextCompressor(Vec<Lane>);

impl Default for TextCompressor {
    fn default() -> Self {
        let matches = [Match::default(); _];
        Self(vec![Lane { bytes: [0; _], hash_table: [0; _], matches }; LANES])
    }
}

impl TextCompressor {
    /// Compresses `head` and then `text` into `out`, which has the size that `snap` would need. Gives the length.
    pub fn compress(&mut self, head: &[u8], text: &[u8], out: &mut [u8]) -> usize {
        self.compress_at(Level::new(), head, text, out)
    }

    /// The same, with only the SIMD instructions that every processor of this architecture has.
    #[cfg(fuzzing)]
    pub fn compress_with_baseline_simd(&mut self, head: &[u8], text: &[u8], out: &mut [u8]) -> usize {
        self.compress_at(Level::baseline(), head, text, out)
    }

    fn compress_at(&mut self, level: Level, head: &[u8], text: &[u8], out: &mut [u8]) -> usize {
        let lanes: &mut [Lane; LANES] = self.0.first_chunk_mut().expect("all lanes were made");
        let mut rest_of_out = &mut *out;
        encode_varint((head.len() + text.len()) as u64, &mut rest_of_out);
        let unused = rest_of_out.len();
        let mut written = out.len() - unused;
        written = head.chunks(POSITIONS).fold(written, |written, part| literal(part, out, written));

        let lane_bytes = text.len().div_ceil(LANES * text.len().div_ceil(ROUND_BYTES).max(1)).max(1);
        for round in text.chunks(LANES * lane_bytes) {
            let mut ends = [0; LANES];
            for ((lane, end), part) in lanes.iter_mut().zip(&mut ends).zip(round.chunks(lane_bytes)) {
                lane.bytes[BEFORE..][..part.len()].copy_from_slice(part);
                lane.hash_table.fill(0);
                *end = part.len();
            }
            let counts = dispatch!(level, simd => find_matches(simd, lanes, ends));
            for ((lane, count), end) in lanes.iter().zip(counts).zip(ends) {
                written = dispatch!(level, _ => lane.write(count, end, out, written));
            }
        }
        written
    }
}

/// Gives how many matches each lane has. No match starts in a lane's last block, so none reaches past its end.
#[inline(always)]
fn find_matches(simd: impl Simd, lanes: &mut [Lane; LANES], ends: [usize; LANES]) -> [usize; LANES] {
    // An empty slot stands for position 0, which must lie behind.
    let (mut at, mut counts) = ([1; LANES], [0; LANES]);
    let steps_left = |at: u16, end: usize| end.saturating_sub(at.into()) / BLOCK;
    while let Some(steps @ 1..) = (0..LANES).map(|lane| steps_left(at[lane], ends[lane])).min() {
        for _ in 0..steps {
            for lane in 0..LANES {
                lanes[lane].step(simd, &mut at[lane], &mut counts[lane]);
            }
        }
    }
    for lane in 0..LANES {
        while steps_left(at[lane], ends[lane]) > 0 {
            lanes[lane].step(simd, &mut at[lane], &mut counts[lane]);
        }
    }
    counts
}

impl Lane {
    /// The eight bytes that end at a position.
    #[inline(always)]
    fn word_before(&self, position: usize) -> u64 {
        u64::from_le_bytes(*self.bytes[position..].first_chunk().expect("a lane is padded"))
    }

    #[inline(always)]
    fn slot(&mut self, position: usize) -> &mut u16 {
        let hash = self.word_before(position + 8).wrapping_mul(0x9e37_79b1_85eb_ca87 << (64 - 8 * HASHED_BYTES));
        &mut self.hash_table[(hash >> (64 - SLOT_BITS)) as usize]
    }

    #[inline(always)]
    fn block<S: Simd>(&self, simd: S, position: u16) -> u8x32<S> {
        u8x32::from_slice(simd, &self.bytes[BEFORE + usize::from(position)..][..BLOCK])
    }

    /// Moves past a match, or else past two bytes. Both are hashed, and a match that is found late is extended back.
    #[inline(always)]
    fn step(&mut self, simd: impl Simd, at: &mut u16, count: &mut usize) {
        let from = std::mem::replace(self.slot(usize::from(*at)), *at);
        *self.slot(usize::from(*at) + 1) = *at + 1;
        let length = (self.block(simd, *at).simd_eq(self.block(simd, from)).to_bitmask() as u32).trailing_ones() as u16;
        self.matches[*count % self.matches.len()] = Match { at: *at, from, length };
        *count += usize::from(length >= MIN_MATCH);
        *at += select(length >= MIN_MATCH, length, 2);
    }

    /// Writes the first `count` matches, and the bytes around them up to `end`.
    #[inline(always)]
    fn write(&self, count: usize, end: usize, out: &mut [u8], mut written: usize) -> usize {
        let mut done = 0;
        for &Match { at, from, length } in &self.matches[..count] {
            let (rest, gap) = (&self.bytes[BEFORE + usize::from(done)..], usize::from(at - done));
            let same_before = (self.word_before(at.into()) ^ self.word_before(from.into())).leading_zeros() / 8;
            let back = gap.min(same_before as usize).min(from.into());
            let mut unmatched = gap - back;
            if unmatched > SHORT_LITERAL {
                (written, unmatched) = (literal(&rest[..unmatched], out, written), 0);
            }
            // The literal is written in any case, and the copy over it if it is empty.
            let rest_of_out = &mut out[written..][..1 + SHORT_LITERAL + 4];
            rest_of_out[0] = (unmatched as u8).wrapping_sub(1) << 2;
            rest_of_out[1..=SHORT_LITERAL].copy_from_slice(&rest[..SHORT_LITERAL]);
            let literal_bytes = unmatched + usize::from(unmatched > 0);
            let (copy, copy_bytes) = copy(u32::from(at - from), u32::from(length) + back as u32);
            rest_of_out[literal_bytes..][..4].copy_from_slice(&copy.to_le_bytes());
            (written, done) = (written + literal_bytes + copy_bytes, at + length);
        }
        literal(&self.bytes[BEFORE + usize::from(done)..BEFORE + end], out, written)
    }
}

/// The element that copies 4 to 64 bytes, and how many bytes it takes.
#[inline(always)]
fn copy(distance: u32, length: u32) -> (u32, usize) {
    let is_short = (length < 12) & (distance < 2048);
    let tag = select(is_short, 1 | (length - 4) << 2 | distance >> 8 << 5, 2 | (length - 1) << 2);
    (tag | distance << 8, 3 - usize::from(is_short))
}

/// Writes up to 65,536 bytes as they are, at `written`, and gives their end.
fn literal(bytes: &[u8], out: &mut [u8], written: usize) -> usize {
    let Some(last) = bytes.len().checked_sub(1) else { return written };
    let tag: &[u8] = if last < 60 { &[(last as u8) << 2] } else { &[61 << 2, last as u8, (last >> 8) as u8] };
    out[written..][..tag.len()].copy_from_slice(tag);
    out[written + tag.len()..][..bytes.len()].copy_from_slice(bytes);
    written + tag.len() + bytes.len()
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};
    use snap::raw::{Decoder, Encoder, max_compress_len};

    use super::*;

    /// Words of up to `longest` bytes, each of `letters` kinds, drawn from a vocabulary of `words`.
    fn text(random: &mut StdRng, bytes: usize, (words, longest, letters): (usize, usize, u8)) -> Vec<u8> {
        let mut word = |_| (0..random.random_range(1..=longest)).map(|_| random.random_range(0..=letters)).collect();
        let words: Vec<Vec<u8>> = (0..words).map(&mut word).collect();
        std::iter::repeat_with(|| words.choose(random).unwrap()).flatten().copied().take(bytes).collect()
    }

    #[test]
    fn the_snap_crate_reads_back_any_bytes_whatever_the_instructions() {
        let (mut random, mut compressor) = (StdRng::seed_from_u64(1), TextCompressor::default());
        let kinds = [(1, 1, 0), (3, 5, 1), (300, 12, 25), (40, 200, 255), (5000, 90, 255), (2000, 6, 255)];
        for kind in kinds {
            let lengths = (0..300).step_by(7).chain([1, 5000, ROUND_BYTES, ROUND_BYTES + 1]);
            let all = text(&mut random, 2 * ROUND_BYTES, kind);
            for length in lengths {
                let head = [0, 9, 60, 61, POSITIONS + 1].choose(&mut random).unwrap();
                let whole = &all[random.random_range(0..100)..][..head + length];
                let [best, plain] = [Level::new(), Level::baseline()].map(|level| {
                    let mut out = vec![0; max_compress_len(whole.len())];
                    let length = compressor.compress_at(level, &whole[..*head], &whole[*head..], &mut out);
                    out[..length].to_vec()
                });
                assert!(
                    best == plain && Decoder::new().decompress_vec(&best).unwrap() == whole,
                    "{length} of {kind:?}"
                );
            }
        }
    }

    #[test]
    fn words_compress_about_as_well_as_with_the_snap_crate() {
        let text = text(&mut StdRng::seed_from_u64(2), ROUND_BYTES, (500, 20, 25));
        let ours = TextCompressor::default().compress(&[], &text, &mut vec![0; max_compress_len(text.len())]);
        let theirs = Encoder::new().compress_vec(&text).unwrap().len();
        assert!(ours * 10 < theirs * 11 && theirs * 2 < text.len(), "{ours} against {theirs}");
    }
}
