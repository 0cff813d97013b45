//! What differs between the types that we encode: their plain form, their dictionary and their statistics.

use std::hash::BuildHasher;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::ScalarBuffer;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use parquet::data_type::ByteArray;
use parquet::file::statistics::Statistics;

/// The longest text that a string view holds in itself.
const INLINE: u32 = 12;
/// Longer texts are not worth their place in the footer.
const STATISTICS_BYTES: usize = 128;

/// No dictionary has this many entries.
const VACANT: u16 = u16::MAX;

/// The state of one column chunk. No array that it is given has a null.
pub trait Values: Default + Send {
    /// Appends the values in plain encoding.
    fn plain(&mut self, array: &ArrayRef, out: &mut Vec<u8>);

    /// Appends each value's index, adding new values to the dictionary. The caller ensures that they fit.
    fn index(&mut self, array: &ArrayRef, indices: &mut Vec<u16>);

    /// The number of its entries, and those in plain encoding.
    fn dictionary(&self) -> (usize, &[u8]);

    /// One entry in plain encoding.
    fn entry(&self, index: u16) -> &[u8];

    fn statistics(&self, nulls: u64) -> Statistics;
}

/// Values of 64 bits, as their bits: doubles if `FLOAT`, and otherwise signed integers.
#[derive(Default)]
pub struct Numbers<const FLOAT: bool> {
    /// An open-addressed table of indices into `entries`. A general one would be larger,
    /// and size decides its speed.
    slots: Vec<u16>,
    hasher: RandomState,
    entries: Vec<[u8; 8]>,
    /// The least and the greatest, as [`Self::ordered`] gives them.
    range: Option<(i64, i64)>,
}

impl<const FLOAT: bool> Numbers<FLOAT> {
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

    /// Keeps the table under a quarter full.
    fn make_room(&mut self, values: usize) {
        let wanted = (4 * (self.entries.len() + values)).next_power_of_two();
        if wanted > self.slots.len() {
            self.slots = vec![VACANT; wanted];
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

    fn widen(&mut self, values: impl Iterator<Item = i64>) {
        let (least, greatest) = self.range.unwrap_or((i64::MAX, i64::MIN));
        let range = values
            .map(Self::ordered)
            .fold((least, greatest), |(least, greatest), value| (least.min(value), greatest.max(value)));
        self.range = Some(range).filter(|(least, greatest)| least <= greatest);
    }
}

impl<const FLOAT: bool> Values for Numbers<FLOAT> {
    fn plain(&mut self, array: &ArrayRef, out: &mut Vec<u8>) {
        let bits = Self::bits(array);
        self.widen(bits.iter().copied());
        if cfg!(target_endian = "little") {
            out.extend_from_slice(bits.inner());
        } else {
            out.extend(bits.iter().flat_map(|bits| bits.to_le_bytes()));
        }
    }

    fn index(&mut self, array: &ArrayRef, indices: &mut Vec<u16>) {
        let (bits, known, start) = (Self::bits(array), self.entries.len(), indices.len());
        self.make_room(bits.len());
        // The first guesses are made without a branch, so that their cache misses overlap.
        indices.extend(bits.iter().map(|&bits| self.slots[self.slot(bits)]));
        let is_wrong = |(bits, index): (&i64, &u16)| self.entries.get(usize::from(*index)) != Some(&bits.to_le_bytes());
        let wrong: Vec<bool> = bits.iter().zip(&indices[start..]).map(is_wrong).collect();
        for row in (0..bits.len()).filter(|&row| wrong[row]) {
            indices[start + row] = self.find_or_add(bits[row]);
        }
        let entries = std::mem::take(&mut self.entries);
        self.widen(entries[known..].iter().map(|bytes| i64::from_le_bytes(*bytes)));
        self.entries = entries;
    }

    fn dictionary(&self) -> (usize, &[u8]) {
        (self.entries.len(), self.entries.as_flattened())
    }

    fn entry(&self, index: u16) -> &[u8] {
        &self.entries[usize::from(index)]
    }

    fn statistics(&self, nulls: u64) -> Statistics {
        if !FLOAT {
            let (least, greatest) = self.range.unzip();
            return Statistics::int64(least, greatest, None, Some(nulls), false);
        }
        let number = |ordered| f64::from_bits(Self::ordered(ordered) as u64);
        let range = self.range.map(|(least, greatest)| (number(least), number(greatest)));
        // The format wants no range where there is a NaN, and both zeros inside one that ends at zero.
        let range = range.filter(|(least, greatest)| !least.is_nan() && !greatest.is_nan());
        let (least, greatest) =
            range.map(|(least, greatest)| (if least == 0.0 { -0.0 } else { least }, greatest + 0.0)).unzip();
        Statistics::double(least, greatest, None, Some(nulls), false)
    }
}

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
    #[inline]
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

    #[inline]
    fn widen(&mut self, text: &[u8]) {
        let head = Self::head(text);
        if self.heads.0 < head && head < self.heads.1 {
            return;
        }
        let (least, greatest) = self.texts.get_or_insert_with(|| (text.to_vec(), text.to_vec()));
        if text < least.as_slice() {
            text.clone_into(least);
        } else if text > greatest.as_slice() {
            text.clone_into(greatest);
        }
        self.heads = (Self::head(least), Self::head(greatest));
    }
}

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
    fn plain(&mut self, array: &ArrayRef, out: &mut Vec<u8>) {
        for text in array.as_string_view().bytes_iter() {
            self.range.widen(text);
            append_plain(text, out);
        }
    }

    fn index(&mut self, array: &ArrayRef, indices: &mut Vec<u16>) {
        let texts = array.as_string_view();
        indices.reserve(texts.len());
        let mut last = None;
        for (row, &view) in texts.views().iter().enumerate() {
            let index = match last {
                Some((same, index)) if same == view => index,
                _ if view as u32 > INLINE => self.index_of_long(texts.value(row).as_bytes()),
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
