//! Parquet's delta encodings, for pages of values that are close to their neighbours: ids, times, codes and URLs.
//!
//! They are several times quicker than compressing such a page, and mostly smaller.

use std::sync::LazyLock;

use prost::encoding::encode_varint;

const BLOCK: usize = 128;
const MINIBLOCK: usize = 32;
/// The texts that show whether a page is worth encoding.
const SAMPLE: usize = 32;

/// `THRESHER_NO_DELTAS` overrules a table's `delta_encoding`.
pub fn are_allowed() -> bool {
    static ALLOWED: LazyLock<bool> =
        LazyLock::new(|| std::env::var_os("THRESHER_NO_DELTAS").is_none_or(|value| value.is_empty()));
    *ALLOWED
}

/// Encodes plain integers, unless two neighbours are too far apart for that to save much.
pub fn integers(plain: &[u8], out: &mut Vec<u8>) -> bool {
    let values: Vec<i64> = plain.as_chunks().0.iter().map(|bytes| i64::from_le_bytes(*bytes)).collect();
    let close =
        values.windows(2).all(|pair| pair[1].checked_sub(pair[0]).is_some_and(|step| i32::try_from(step).is_ok()));
    let suits = close && values.len() > MINIBLOCK;
    if suits {
        pack(&values, out);
    }
    suits
}

/// Encodes plain texts, unless the first few share less than a third of their bytes with the one before.
pub fn texts(plain: &[u8], out: &mut Vec<u8>) -> bool {
    let texts = || Shared { plain, at: 0, last: (0, 0) };
    let add = |(count, shared, all), text: Text| (count + 1, shared + text.shared, all + text.length);
    let (count, shared, all) = texts().take(SAMPLE).fold((0, 0, 0), add);
    if count < SAMPLE || 3 * shared <= all {
        return false;
    }
    let (mut prefixes, mut lengths) = (Vec::with_capacity(plain.len() / 16), Vec::with_capacity(plain.len() / 16));
    let mut suffixes = Vec::with_capacity(plain.len());
    for Text { start, length, shared } in texts() {
        let (rest, end) = (&plain[start + shared..], suffixes.len() + length - shared);
        // A copy of a fixed length needs no call.
        match rest.first_chunk::<32>().filter(|_| length - shared <= 32) {
            Some(block) => suffixes.extend_from_slice(block),
            None => suffixes.extend_from_slice(&rest[..length - shared]),
        }
        suffixes.truncate(end);
        prefixes.push(shared as i64);
        lengths.push((length - shared) as i64);
    }
    pack(&prefixes, out);
    pack(&lengths, out);
    out.extend_from_slice(&suffixes);
    true
}

struct Text {
    start: usize,
    length: usize,
    /// How many of its first bytes the one before has too.
    shared: usize,
}

/// The texts of a plain page.
struct Shared<'a> {
    plain: &'a [u8],
    at: usize,
    /// The start and length of the text before.
    last: (usize, usize),
}

impl Iterator for Shared<'_> {
    type Item = Text;

    #[inline(always)]
    fn next(&mut self) -> Option<Text> {
        let (start, length) = (self.at + 4, u32::from_le_bytes(*self.plain[self.at..].first_chunk()?) as usize);
        let (last, last_length) = std::mem::replace(&mut self.last, (start, length));
        let word = |at: usize| self.plain[at..].first_chunk().map(|bytes| u128::from_le_bytes(*bytes));
        let (mut shared, most) = (0, length.min(last_length));
        // The page's last few bytes are not compared, which only shares less.
        while let Some((own, other)) = word(start + shared).zip(word(last + shared)) {
            shared += (own ^ other).trailing_zeros() as usize / 8;
            if own != other || shared >= most {
                break;
            }
        }
        shared = shared.min(most);
        // Some readers want each suffix to be UTF-8 on its own.
        while (1..length).contains(&shared) && self.plain[start + shared] & 0xc0 == 0x80 {
            shared -= 1;
        }
        self.at = start + length;
        Some(Text { start, length, shared })
    }
}

fn zigzag(number: i64, out: &mut Vec<u8>) {
    encode_varint((number << 1 ^ number >> 63) as u64, out);
}

/// `DELTA_BINARY_PACKED`, of at least one value. The steps between them fit 32 bits.
fn pack(values: &[i64], out: &mut Vec<u8>) {
    [BLOCK, BLOCK / MINIBLOCK, values.len()].into_iter().for_each(|number| encode_varint(number as u64, out));
    zigzag(values[0], out);
    for (after, before) in values[1..].chunks(BLOCK).zip(values.chunks(BLOCK)) {
        let steps = || after.iter().zip(before).map(|(after, before)| (after - before) as i32);
        let least = steps().min().unwrap_or(0);
        let mut excess = [0; BLOCK];
        excess.iter_mut().zip(steps()).for_each(|(excess, step)| *excess = step.wrapping_sub(least) as u32);
        let miniblocks = excess.as_chunks::<MINIBLOCK>().0;
        let width =
            |miniblock: &[u32; MINIBLOCK]| u32::BITS - miniblock.iter().fold(0, |all, bits| all | bits).leading_zeros();
        zigzag(least.into(), out);
        // A miniblock of padding has the width 0, and so no bytes.
        out.extend(miniblocks.iter().map(|miniblock| width(miniblock) as u8));
        for miniblock in miniblocks {
            let (width, mut bits, mut filled) = (width(miniblock), 0u64, 0);
            for &value in miniblock.iter().filter(|_| width > 0) {
                (bits, filled) = (bits | u64::from(value) << filled, filled + width);
                if filled >= 32 {
                    out.extend_from_slice(&(bits as u32).to_le_bytes());
                    (bits, filled) = (bits >> 32, filled - 32);
                }
            }
        }
    }
}
