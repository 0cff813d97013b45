//! Builds a column of text.
//!
//! Arrow's builder cannot be given a finished view, and chooses how to make one by a jump that is seldom predicted.

use std::mem::{replace, take};

use arrow::array::{NullBufferBuilder, StringViewArray};
use arrow::buffer::Buffer;

/// The longest text that a string view holds in itself.
pub const INLINE: usize = 12;
/// A view has 32 bits for an offset.
const BLOCK_BYTES: usize = 1 << 30;

/// The view of a text that fits in one: its length, its bytes and zeros.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Short(u128);

impl Short {
    #[inline(always)]
    pub fn of(text: &str) -> Option<Self> {
        let (bytes, length) = (text.as_bytes(), text.len());
        let (head, tail) = match (bytes.first_chunk(), bytes.last_chunk()) {
            _ if length > INLINE => return None,
            (Some(first), Some(last)) => {
                (u64::from_le_bytes(*first), u64::from(u32::from_le_bytes(*last)) >> (8 * (INLINE - length)))
            }
            _ => (word(bytes), 0),
        };
        Some(Self(length as u128 | u128::from(head) << 32 | u128::from(tail) << 96))
    }

    /// A place among `2^bits`.
    #[inline]
    pub fn slot(self, bits: u32) -> usize {
        ((self.0 as u64 ^ (self.0 >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - bits)) as usize
    }
}

/// Up to eight bytes as one number, the first lowest. The pieces that are loaded overlap, to spare a loop.
#[inline(always)]
pub fn word(bytes: &[u8]) -> u64 {
    let length = bytes.len();
    match (bytes.first_chunk().zip(bytes.last_chunk()), bytes) {
        (Some((first, last)), _) => {
            u64::from(u32::from_le_bytes(*first)) | u64::from(u32::from_le_bytes(*last)) << (8 * (length - 4))
        }
        (None, []) => 0,
        (None, _) => {
            [0, length / 2, length - 1].into_iter().fold(0, |word, at| word | u64::from(bytes[at]) << (8 * at))
        }
    }
}

pub struct Views {
    views: Vec<u128>,
    full: Vec<Buffer>,
    block: Vec<u8>,
    nulls: NullBufferBuilder,
    /// The room that the last batch took.
    expected: (usize, usize),
}

impl Views {
    pub fn new() -> Self {
        Self {
            views: Vec::new(),
            full: Vec::new(),
            block: Vec::new(),
            nulls: NullBufferBuilder::new(0),
            expected: (0, 0),
        }
    }

    #[inline(always)]
    fn push(&mut self, view: u128) {
        if self.views.capacity() == 0 {
            self.views.reserve(self.expected.0);
        }
        self.views.push(view);
    }

    #[inline]
    pub fn append_null(&mut self) {
        self.push(0);
        self.nulls.append_null();
    }

    #[inline(always)]
    pub fn append_short(&mut self, short: Short) {
        self.push(short.0);
        self.nulls.append_non_null();
    }

    /// `None` if the text is too long for Arrow.
    #[inline]
    pub fn append(&mut self, text: &str) -> Option<()> {
        if let Some(short) = Short::of(text) {
            self.append_short(short);
            return Some(());
        }
        let (length, head) = (i32::try_from(text.len()).ok()?, u32::from_le_bytes(*text.as_bytes().first_chunk()?));
        if self.block.len() > BLOCK_BYTES {
            self.end_block();
        }
        if self.block.capacity() == 0 {
            self.block.reserve(self.expected.1);
        }
        self.push(
            length as u128
                | u128::from(head) << 32
                | (self.full.len() as u128) << 64
                | (self.block.len() as u128) << 96,
        );
        self.block.extend_from_slice(text.as_bytes());
        self.nulls.append_non_null();
        Some(())
    }

    fn end_block(&mut self) {
        self.full.push(take(&mut self.block).into());
    }

    pub fn finish(&mut self) -> StringViewArray {
        self.expected = (self.views.len() + self.views.len() / 32, self.block.len() + self.block.len() / 16);
        if !self.block.is_empty() {
            self.end_block();
        }
        let nulls = replace(&mut self.nulls, NullBufferBuilder::new(self.expected.0)).finish();
        // SAFETY: there is a null bit for each view, and each view was made above from a whole `str`: it holds that,
        // or gives the block and the offset at which it was appended. A test has Arrow validate the result.
        #[expect(unsafe_code)]
        unsafe {
            StringViewArray::new_unchecked(take(&mut self.views).into(), take(&mut self.full), nulls)
        }
    }
}
