//! Compares 32 bytes at once, with the SIMD instructions that `S` stands for.
//!
//! Values are short, so a call of `memchr` for each costs more than the search. A loop over a record chooses the
//! processor's best instructions with `dispatch!(Level::new(), ..)`, and all that it calls must be inlined into it.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, u8x32};

pub const BLOCK: usize = 32;

/// The comparisons return a bitmask with one bit for each byte. The lowest bit is the first byte's.
#[derive(Clone, Copy)]
pub struct Block<S: Simd>(pub u8x32<S>);

impl<S: Simd> Block<S> {
    /// Loads the first bytes, padded with zeros if there are too few.
    #[inline(always)]
    pub fn load_padded(simd: S, bytes: &[u8]) -> Self {
        match Self::load(simd, bytes) {
            Some(block) => block,
            None => Self(u8x32::load_array_ref(simd, &padded(bytes))),
        }
    }

    /// Loads the first bytes, if there are enough for a block.
    #[inline(always)]
    pub fn load(simd: S, bytes: &[u8]) -> Option<Self> {
        Some(Self(u8x32::load_array_ref(simd, bytes.first_chunk()?)))
    }

    #[inline(always)]
    pub fn equal_mask(self, byte: u8) -> u32 {
        self.0.simd_eq(byte).to_bitmask() as u32
    }

    #[inline(always)]
    pub fn difference_mask(self, other: Self) -> u32 {
        !(self.0.simd_eq(other.0).to_bitmask() as u32)
    }
}

#[cold]
fn padded(bytes: &[u8]) -> [u8; BLOCK] {
    let mut padded = [0; BLOCK];
    padded[..bytes.len()].copy_from_slice(bytes);
    padded
}

/// The bits up to and including the lowest that is set, or all if none is.
#[inline]
pub fn mask_through_lowest_bit(bits: u32) -> u32 {
    bits ^ bits.wrapping_sub(1)
}

#[inline]
fn is_ascii(bytes: &[u8]) -> bool {
    let Some(last) = bytes.last_chunk::<BLOCK>().filter(|_| bytes.len() > 4 * BLOCK) else { return bytes.is_ascii() };
    dispatch!(Level::new(), simd => {
        let mut all = u8x32::load_array_ref(simd, last);
        for block in bytes.as_chunks().0 {
            all |= u8x32::load_array_ref(simd, block);
        }
        all.simd_ge(0x80).to_bitmask() == 0
    })
}

/// The bytes as a `str` if they are valid UTF-8, and whether they are all ASCII.
#[inline]
pub fn as_text(bytes: &[u8]) -> Option<(&str, bool)> {
    if is_ascii(bytes) {
        // SAFETY: ASCII is valid UTF-8. Validating a short record once more takes as long as splitting it.
        #[expect(unsafe_code)]
        return Some((unsafe { std::str::from_utf8_unchecked(bytes) }, true));
    }
    simdutf8::basic::from_utf8(bytes).ok().map(|text| (text, false))
}
