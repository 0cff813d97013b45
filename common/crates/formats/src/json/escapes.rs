//! Unescapes JSON strings that the scanner has validated.

use std::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use super::scan::parse_code_unit;
use crate::block::{BLOCK, Block, as_text};

/// Keeps its buffer from one string to the next.
#[derive(Default)]
pub struct Unescaper(Vec<u8>);

impl Unescaper {
    /// Unescapes the string at `quoted` in `text`. A lone surrogate becomes U+FFFD.
    pub fn unescape(&mut self, text: &str, quoted: Range<usize>) -> &str {
        // No escape is shorter than what it stands for, and whole blocks are copied.
        self.0.resize(self.0.len().max(quoted.len() + 2 * BLOCK), 0);
        let (inside, end) = (&text.as_bytes()[quoted.start + 1..], quoted.len() - 2);
        let length = dispatch!(Level::new(), simd => copy_unescaped(simd, inside, end, &mut self.0));
        as_text(&self.0[..length]).expect("a validated string unescapes to UTF-8").0
    }
}

/// Copies `raw` up to `end` without its escapes, and returns the length of the copy. The bytes after `end` only save
/// padding the last block.
#[inline(always)]
fn copy_unescaped(simd: impl Simd, raw: &[u8], end: usize, out: &mut [u8]) -> usize {
    let (mut at, mut length) = (0, 0);
    loop {
        // Each iteration depends on the one before, so it takes two blocks, which mostly reach the next escape.
        let (first, second) = match raw[at..].first_chunk::<{ 2 * BLOCK }>() {
            Some(both) => (Block::load_padded(simd, both), Block::load_padded(simd, &both[BLOCK..])),
            None => (
                Block::load_padded(simd, &raw[at..]),
                Block::load_padded(simd, raw.get(at + BLOCK..).unwrap_or_default()),
            ),
        };
        let destination = &mut out[length..length + 2 * BLOCK + 1];
        first.0.store_slice(&mut destination[..BLOCK]);
        second.0.store_slice(&mut destination[BLOCK..2 * BLOCK]);
        let backslashes = u64::from(first.equal_mask(b'\\')) | u64::from(second.equal_mask(b'\\')) << BLOCK;
        let plain_length = backslashes.trailing_zeros() as usize;
        if at + plain_length >= end {
            return length + end - at;
        }
        destination[plain_length] = b'\n';
        (at, length) = (at + plain_length, length + plain_length);
        match raw[at..] {
            _ if backslashes == 0 => {}
            [_, b'n', ..] => (at, length) = (at + 2, length + 1),
            _ => {
                let (character, escape_length) = decode_escape(&raw[at..end]);
                (at, length) = (at + escape_length, length + character.encode_utf8(&mut out[length..]).len());
            }
        }
    }
}

/// Decodes the escape that starts `bytes`, which is not `\n`. Returns its character and its length.
fn decode_escape(bytes: &[u8]) -> (char, usize) {
    match bytes {
        [_, b't', ..] => ('\t', 2),
        [_, b'r', ..] => ('\r', 2),
        [_, b'b', ..] => ('\u{8}', 2),
        [_, b'f', ..] => ('\u{c}', 2),
        [_, b'u', rest @ ..] => decode_unicode_escape(rest),
        [_, other, ..] => (char::from(*other), 2),
        _ => ('\\', 1),
    }
}

/// Decodes a `\u` escape or a surrogate pair, from its first four digits on. Returns its character and its length.
fn decode_unicode_escape(bytes: &[u8]) -> (char, usize) {
    let second =
        || parse_code_unit(bytes.get(4..)?.strip_prefix(b"\\u")?).filter(|unit| (0xdc00..0xe000).contains(unit));
    let (point, length) = match parse_code_unit(bytes) {
        Some(high @ 0xd800..0xdc00) if let Some(low) = second() => {
            (Some(0x10000 + ((high - 0xd800) << 10) + low - 0xdc00), 12)
        }
        unit => (unit, 6),
    };
    (point.and_then(char::from_u32).unwrap_or(char::REPLACEMENT_CHARACTER), length)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The scanner refuses such an escape. If it ever let one through, the value must not turn into a null.
    #[test]
    #[should_panic(expected = "a validated string unescapes to UTF-8")]
    fn an_escape_that_was_not_validated_is_a_bug_and_not_an_empty_value() {
        let text = "\"\\é\"";
        Unescaper::default().unescape(text, 0..text.len());
    }
}
