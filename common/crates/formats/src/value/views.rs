//! Builds a `StringViewArray`.
//!
//! Arrow's builder cannot be given a finished view, and it makes one through a jump table that the processor often
//! mispredicts.

use std::mem::{replace, take};

use arrow::array::{NullBufferBuilder, StringViewArray};
use arrow::buffer::Buffer;

/// The longest text that a string view holds inline.
pub const MAX_INLINE_BYTES: usize = 12;
/// A data buffer is closed at this size, since a view has 32 bits for an offset.
const BLOCK_BYTES: usize = 1 << 30;

/// The string view of a text that is stored inline: its length, its bytes, and zeros as padding.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct InlineView(u128);

impl InlineView {
    #[inline(always)]
    pub fn of(text: &str) -> Option<Self> {
        let (bytes, length) = (text.as_bytes(), text.len());
        let (head, tail) = match (bytes.first_chunk(), bytes.last_chunk()) {
            _ if length > MAX_INLINE_BYTES => return None,
            (Some(first), Some(last)) => {
                (u64::from_le_bytes(*first), u64::from(u32::from_le_bytes(*last)) >> (8 * (MAX_INLINE_BYTES - length)))
            }
            _ => (load_word(bytes), 0),
        };
        Some(Self(length as u128 | u128::from(head) << 32 | u128::from(tail) << 96))
    }

    /// A hash of `bits` bits.
    #[inline]
    pub fn slot(self, bits: u32) -> usize {
        ((self.0 as u64 ^ (self.0 >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - bits)) as usize
    }
}

/// Loads up to eight bytes as a little-endian number. The loads overlap, which avoids a loop.
#[inline(always)]
pub fn load_word(bytes: &[u8]) -> u64 {
    let length = bytes.len();
    match (bytes.first_chunk().zip(bytes.last_chunk()), bytes) {
        (Some((first, last)), _) => {
            u64::from(u32::from_le_bytes(*first)) | u64::from(u32::from_le_bytes(*last)) << (8 * (length - 4))
        }
        (None, []) => 0,
        (None, _) => {
            [0, length / 2, length - 1].into_iter().fold(0, |loaded, at| loaded | u64::from(bytes[at]) << (8 * at))
        }
    }
}

pub struct ViewBuilder {
    views: Vec<u128>,
    finished_blocks: Vec<Buffer>,
    block: Vec<u8>,
    nulls: NullBufferBuilder,
    /// The views and the data bytes to reserve, estimated from the last batch.
    capacity_hint: (usize, usize),
}

impl ViewBuilder {
    pub fn new() -> Self {
        Self {
            views: Vec::new(),
            finished_blocks: Vec::new(),
            block: Vec::new(),
            nulls: NullBufferBuilder::new(0),
            capacity_hint: (0, 0),
        }
    }

    #[inline(always)]
    fn push(&mut self, view: u128) {
        if self.views.capacity() == 0 {
            self.views.reserve(self.capacity_hint.0);
        }
        self.views.push(view);
    }

    #[inline]
    pub fn append_null(&mut self) {
        self.push(0);
        self.nulls.append_null();
    }

    #[inline(always)]
    pub fn append_inline(&mut self, view: InlineView) {
        self.push(view.0);
        self.nulls.append_non_null();
    }

    /// Returns `None` if the text is too long for Arrow.
    #[inline]
    pub fn append(&mut self, text: &str) -> Option<()> {
        if let Some(view) = InlineView::of(text) {
            self.append_inline(view);
            return Some(());
        }
        let (length, head) = (i32::try_from(text.len()).ok()?, u32::from_le_bytes(*text.as_bytes().first_chunk()?));
        if self.block.len() > BLOCK_BYTES {
            self.finish_block();
        }
        if self.block.capacity() == 0 {
            self.block.reserve(self.capacity_hint.1);
        }
        self.push(
            length as u128
                | u128::from(head) << 32
                | (self.finished_blocks.len() as u128) << 64
                | (self.block.len() as u128) << 96,
        );
        self.block.extend_from_slice(text.as_bytes());
        self.nulls.append_non_null();
        Some(())
    }

    fn finish_block(&mut self) {
        self.finished_blocks.push(take(&mut self.block).into());
    }

    pub fn finish(&mut self) -> StringViewArray {
        self.capacity_hint = (self.views.len() + self.views.len() / 32, self.block.len() + self.block.len() / 16);
        if !self.block.is_empty() {
            self.finish_block();
        }
        let nulls = replace(&mut self.nulls, NullBufferBuilder::new(self.capacity_hint.0)).finish();
        // SAFETY: there is a null bit for each view, and each view was made above from a whole `str`: it holds that,
        // or gives the block and the offset at which it was appended. A test has Arrow validate the result.
        #[expect(unsafe_code)]
        unsafe {
            StringViewArray::new_unchecked(take(&mut self.views).into(), take(&mut self.finished_blocks), nulls)
        }
    }
}
