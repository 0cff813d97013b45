//! Decodes the `PLAIN` encoding: numbers as their bits, and texts as Arrow's views.

use std::hint::select_unpredictable as select;

use arrow::buffer::Buffer;
use arrow::datatypes::ArrowNativeType;
use bytes::Bytes;

use crate::value::MAX_INLINE_BYTES;

/// The bytes before a text, which give its length.
const LENGTH_BYTES: usize = 4;

pub struct PlainPage {
    bytes: Buffer,
    at: usize,
    /// Whether the whole page is ASCII, once that is known. Its texts then need no check for UTF-8.
    is_ascii: Option<bool>,
}

impl PlainPage {
    pub fn new(bytes: Bytes) -> Self {
        Self { bytes: bytes.into(), at: 0, is_ascii: None }
    }

    fn next_bytes(&mut self, length: usize) -> Option<&[u8]> {
        let bytes = self.bytes.get(self.at..)?.get(..length)?;
        self.at += length;
        Some(bytes)
    }
}

pub trait PlainValue: ArrowNativeType {
    /// Appends `count` values. If any of them points into the page, that is then the last of `buffers`.
    fn read(page: &mut PlainPage, count: usize, out: &mut Vec<Self>, buffers: &mut Vec<Buffer>) -> Option<()>;

    fn skip(page: &mut PlainPage, count: usize) -> Option<()> {
        page.next_bytes(count * size_of::<Self>()).map(drop)
    }
}

impl PlainValue for u32 {
    fn read(page: &mut PlainPage, count: usize, out: &mut Vec<Self>, _: &mut Vec<Buffer>) -> Option<()> {
        out.extend(page.next_bytes(4 * count)?.as_chunks().0.iter().copied().map(Self::from_le_bytes));
        Some(())
    }
}

impl PlainValue for u64 {
    fn read(page: &mut PlainPage, count: usize, out: &mut Vec<Self>, _: &mut Vec<Buffer>) -> Option<()> {
        out.extend(page.next_bytes(8 * count)?.as_chunks().0.iter().copied().map(Self::from_le_bytes));
        Some(())
    }
}

/// By a text's length, the bits of its stored form that its view begins with. The last is for all longer texts.
const VIEW_MASKS: [u128; MAX_INLINE_BYTES + 2] = {
    let (mut masks, mut length) = ([u64::MAX as u128; _], 0);
    while length <= MAX_INLINE_BYTES {
        masks[length] = u128::MAX >> (8 * (MAX_INLINE_BYTES - length));
        length += 1;
    }
    masks
};

/// A view begins as a stored text does: with its length and its first bytes.
impl PlainValue for u128 {
    fn read(page: &mut PlainPage, count: usize, out: &mut Vec<Self>, buffers: &mut Vec<Buffer>) -> Option<()> {
        let (bytes, first, mut at) = (page.bytes.as_slice(), page.at, page.at);
        if count > (bytes.len() - first) / LENGTH_BYTES || i32::try_from(bytes.len()).is_err() {
            return None;
        }
        let is_listed = buffers.last().is_some_and(|last| last.ptr_eq(&page.bytes));
        let (buffer, start, mut longest) = ((buffers.len() - usize::from(is_listed)) as u64, out.len(), 0);
        out.extend((0..count).map(|_| {
            let stored = Self::from_le_bytes(super::load_padded(bytes, at));
            let length = stored as u32 as usize;
            let location = select(length > MAX_INLINE_BYTES, buffer | ((at + LENGTH_BYTES) as u64) << 32, 0);
            (at, longest) = (at + LENGTH_BYTES + length, longest.max(length));
            stored & VIEW_MASKS[length.min(MAX_INLINE_BYTES + 1)] | Self::from(location) << 64
        }));
        let mut rest = bytes.get(first..at)?;
        if !*page.is_ascii.get_or_insert_with(|| bytes.is_ascii()) {
            for view in &out[start..] {
                let text;
                (text, rest) = rest[LENGTH_BYTES..].split_at(*view as u32 as usize);
                simdutf8::basic::from_utf8(text).ok()?;
            }
        }
        if longest > MAX_INLINE_BYTES && !is_listed {
            buffers.push(page.bytes.clone());
        }
        page.at = at;
        Some(())
    }

    fn skip(page: &mut PlainPage, count: usize) -> Option<()> {
        let mut rest = &page.bytes[page.at..];
        for _ in 0..count {
            let (length, after) = rest.split_first_chunk()?;
            rest = after.get(u32::from_le_bytes(*length) as usize..)?;
        }
        page.at = page.bytes.len() - rest.len();
        Some(())
    }
}
