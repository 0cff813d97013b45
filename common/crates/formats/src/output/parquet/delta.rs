//! Parquet's delta encodings, for pages of values that are close to their neighbours: ids, times, codes and URLs.
//!
//! They are several times quicker than compressing such a page, and mostly smaller.

use std::sync::LazyLock;

use prost::encoding::encode_varint;

const BLOCK: usize = 128;
const MINIBLOCK: usize = 32;
/// How many texts show whether a page is worth encoding.
const SAMPLE: usize = 32;

/// `THRESHER_NO_DELTAS` overrules a table's `delta_encoding`.
pub fn is_allowed() -> bool {
    static ALLOWED: LazyLock<bool> =
        LazyLock::new(|| std::env::var_os("THRESHER_NO_DELTAS").is_none_or(|value| value.is_empty()));
    *ALLOWED
}

/// Encodes plain integers, unless two neighbours are too far apart for that to save much.
pub fn encode_integers(plain: &[u8], out: &mut Vec<u8>) -> bool {
    let values: Vec<i64> = plain.as_chunks().0.iter().map(|bytes| i64::from_le_bytes(*bytes)).collect();
    let are_close =
        values.windows(2).all(|pair| pair[1].checked_sub(pair[0]).is_some_and(|delta| i32::try_from(delta).is_ok()));
    let is_suitable = are_close && values.len() > MINIBLOCK;
    if is_suitable {
        binary_pack(&values, out);
    }
    is_suitable
}

/// Encodes plain texts, unless the first few share less than a third of their bytes with the one before.
pub fn encode_texts(plain: &[u8], out: &mut Vec<u8>) -> bool {
    let texts = || PrefixedTexts { plain, at: 0, last: (0, 0) };
    let (mut count, mut prefix_bytes, mut all_bytes) = (0, 0, 0);
    for text in texts().take(SAMPLE) {
        count += 1;
        prefix_bytes += text.prefix_length;
        all_bytes += text.length;
    }
    if count < SAMPLE || 3 * prefix_bytes <= all_bytes {
        return false;
    }
    let (mut prefixes, mut lengths) = (Vec::with_capacity(plain.len() / 16), Vec::with_capacity(plain.len() / 16));
    let mut suffixes = Vec::with_capacity(plain.len());
    for PrefixedText { start, length, prefix_length } in texts() {
        let (rest, end) = (&plain[start + prefix_length..], suffixes.len() + length - prefix_length);
        // A copy of a fixed length needs no call.
        match rest.first_chunk::<32>().filter(|_| length - prefix_length <= 32) {
            Some(block) => suffixes.extend_from_slice(block),
            None => suffixes.extend_from_slice(&rest[..length - prefix_length]),
        }
        suffixes.truncate(end);
        prefixes.push(prefix_length as i64);
        lengths.push((length - prefix_length) as i64);
    }
    binary_pack(&prefixes, out);
    binary_pack(&lengths, out);
    out.extend_from_slice(&suffixes);
    true
}

struct PrefixedText {
    start: usize,
    length: usize,
    /// How many of its first bytes the one before has too.
    prefix_length: usize,
}

/// The texts of a plain page.
struct PrefixedTexts<'a> {
    plain: &'a [u8],
    at: usize,
    /// The start and length of the text before.
    last: (usize, usize),
}

impl Iterator for PrefixedTexts<'_> {
    type Item = PrefixedText;

    #[inline(always)]
    fn next(&mut self) -> Option<PrefixedText> {
        let (start, length) = (self.at + 4, u32::from_le_bytes(*self.plain[self.at..].first_chunk()?) as usize);
        let (last, last_length) = std::mem::replace(&mut self.last, (start, length));
        let word = |at: usize| self.plain[at..].first_chunk().map(|bytes| u128::from_le_bytes(*bytes));
        let (mut prefix_length, max_length) = (0, length.min(last_length));
        // The page's last few bytes are not compared, which only shares less.
        while let Some((own, other)) = word(start + prefix_length).zip(word(last + prefix_length)) {
            prefix_length += (own ^ other).trailing_zeros() as usize / 8;
            if own != other || prefix_length >= max_length {
                break;
            }
        }
        prefix_length = prefix_length.min(max_length);
        // Some readers want each suffix to be UTF-8 on its own.
        while (1..length).contains(&prefix_length) && self.plain[start + prefix_length] & 0xc0 == 0x80 {
            prefix_length -= 1;
        }
        self.at = start + length;
        Some(PrefixedText { start, length, prefix_length })
    }
}

fn zigzag(number: i64, out: &mut Vec<u8>) {
    encode_varint((number << 1 ^ number >> 63) as u64, out);
}

/// `DELTA_BINARY_PACKED`, of at least one value. The deltas between them fit 32 bits.
fn binary_pack(values: &[i64], out: &mut Vec<u8>) {
    [BLOCK, BLOCK / MINIBLOCK, values.len()].into_iter().for_each(|number| encode_varint(number as u64, out));
    zigzag(values[0], out);
    for (after, before) in values[1..].chunks(BLOCK).zip(values.chunks(BLOCK)) {
        let deltas = || after.iter().zip(before).map(|(after, before)| (after - before) as i32);
        let min_delta = deltas().min().unwrap_or(0);
        let mut excess = [0; BLOCK];
        excess.iter_mut().zip(deltas()).for_each(|(excess, delta)| *excess = delta.wrapping_sub(min_delta) as u32);
        let miniblocks = excess.as_chunks::<MINIBLOCK>().0;
        let width =
            |miniblock: &[u32; MINIBLOCK]| u32::BITS - miniblock.iter().fold(0, |all, bits| all | bits).leading_zeros();
        zigzag(min_delta.into(), out);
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
