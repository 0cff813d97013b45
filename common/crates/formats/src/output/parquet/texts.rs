//! The dictionary and the statistics of a chunk of text.

use std::hash::BuildHasher;

use arrow::array::{Array, ArrayRef, AsArray};
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use parquet::basic::Encoding;
use parquet::data_type::ByteArray;
use parquet::file::statistics::Statistics;

use super::chunk::Values;
use super::delta;
use super::snappy::ROUND_BYTES;
use crate::value::INLINE;

/// Longer texts are not worth their place in the footer.
const STATISTICS_BYTES: usize = 128;
const STEP_BYTES: usize = 14 << 10;

#[derive(Default)]
pub struct Texts {
    /// Short texts, by their view.
    short: HashTable<(u128, u16)>,
    long: HashTable<u16>,
    hasher: RandomState,
    entries: Vec<u8>,
    /// Where each entry ends.
    ends: Vec<usize>,
    range: Range,
}

#[derive(Default)]
struct Range {
    texts: Option<(Vec<u8>, Vec<u8>)>,
    /// Their first bytes as numbers. Most texts are seen to lie strictly between these.
    heads: (u128, u128),
}

impl Range {
    #[inline(always)]
    fn head(text: &[u8]) -> u128 {
        match (text.first_chunk::<16>(), text.first_chunk::<8>().zip(text.last_chunk::<8>())) {
            (Some(head), _) => u128::from_be_bytes(*head),
            (None, Some((first, last))) => {
                u128::from(u64::from_be_bytes(*first)) << 64
                    | u128::from(u64::from_be_bytes(*last)) << (8 * (16 - text.len()))
            }
            (None, None) => {
                text.iter().enumerate().fold(0, |head, (at, byte)| head | u128::from(*byte) << (120 - 8 * at))
            }
        }
    }

    #[inline(always)]
    fn widen(&mut self, text: &[u8]) {
        let head = Self::head(text);
        if head <= self.heads.0 || self.heads.1 <= head {
            self.compare(text);
        }
    }

    fn compare(&mut self, text: &[u8]) {
        let (least, greatest) = self.texts.get_or_insert_with(|| (text.to_vec(), text.to_vec()));
        if text < least.as_slice() {
            text.clone_into(least);
        } else if text > greatest.as_slice() {
            text.clone_into(greatest);
        }
        self.heads = (Self::head(least), Self::head(greatest));
    }
}

#[inline(always)]
fn append_plain(text: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(&(text.len() as u32).to_le_bytes());
    out.extend_from_slice(text);
}

impl Texts {
    fn add(&mut self, text: &[u8]) -> u16 {
        self.range.widen(text);
        append_plain(text, &mut self.entries);
        self.ends.push(self.entries.len());
        (self.ends.len() - 1) as u16
    }

    fn index_of_long(&mut self, text: &[u8]) -> u16 {
        let hash = self.hasher.hash_one(text);
        self.long.find(hash, |&index| &self.entry(index)[4..] == text).copied().unwrap_or_else(|| {
            let (index, mut long) = (self.add(text), std::mem::take(&mut self.long));
            long.insert_unique(hash, index, |&index| self.hasher.hash_one(&self.entry(index)[4..]));
            self.long = long;
            index
        })
    }
}

impl Values for Texts {
    const STEP_ROWS: usize = 1024;
    /// With the step that passes it, a page is still one round of the compressor.
    const PAGE_BYTES: usize = ROUND_BYTES - 2 * STEP_BYTES;
    const IS_TEXT: bool = true;

    fn step_rows(array: &ArrayRef) -> usize {
        let bytes: usize = array.as_string_view().lengths().take(16).map(|length| length as usize).sum();
        (16 * STEP_BYTES / bytes.max(1)).clamp(32, Self::STEP_ROWS)
    }

    fn plain(&mut self, array: &ArrayRef, out: &mut Vec<u8>) {
        for text in array.as_string_view().bytes_iter() {
            self.range.widen(text);
            append_plain(text, out);
        }
    }

    fn index(&mut self, array: &ArrayRef, indices: &mut Vec<u16>) {
        let texts = array.as_string_view();
        let (views, end) = (texts.views(), indices.len() + texts.len());
        let is_constant = views.iter().all(|view| *view == views[0]);
        let mut last = None;
        for (row, &view) in views.iter().enumerate().take(if is_constant { 1 } else { views.len() }) {
            let index = match last {
                Some((same, index)) if same == view => index,
                _ if view as u32 as usize > INLINE => self.index_of_long(texts.value(row).as_bytes()),
                _ => {
                    let hash = self.hasher.hash_one(view);
                    self.short.find(hash, |(known, _)| *known == view).map(|(_, index)| *index).unwrap_or_else(|| {
                        let index = self.add(texts.value(row).as_bytes());
                        self.short.insert_unique(hash, (view, index), |(view, _)| self.hasher.hash_one(view));
                        index
                    })
                }
            };
            last = Some((view, index));
            indices.push(index);
        }
        indices.resize(end, last.map_or(0, |(_, index)| index));
    }

    fn recode(plain: &[u8], out: &mut Vec<u8>) -> Option<Encoding> {
        delta::texts(plain, out).then_some(Encoding::DELTA_BYTE_ARRAY)
    }

    fn dictionary(&self) -> (usize, &[u8]) {
        (self.ends.len(), &self.entries)
    }

    fn entry(&self, index: u16) -> &[u8] {
        let index = usize::from(index);
        &self.entries[index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]]
    }

    fn statistics(&self, nulls: u64) -> Statistics {
        let range =
            self.range.texts.as_ref().filter(|(least, greatest)| least.len().max(greatest.len()) <= STATISTICS_BYTES);
        let (least, greatest) =
            range.map(|(least, greatest)| (ByteArray::from(least.clone()), ByteArray::from(greatest.clone()))).unzip();
        Statistics::byte_array(least, greatest, None, Some(nulls), false)
    }
}
