//! Turns the inside of a scanned JSON string into the text that it stands for.

use std::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use super::scan::code_unit;
use crate::input::text::{BLOCK, Block, as_text};

/// Keeps its buffer from one string to the next.
#[derive(Default)]
pub struct Unescaper(Vec<u8>);

impl Unescaper {
    /// The string that lies at `quoted` in `text`. Half a surrogate pair becomes U+FFFD.
    pub fn unescape(&mut self, text: &str, quoted: Range<usize>) -> &str {
        // No escape is shorter than what it stands for, and whole blocks are copied.
        self.0.resize(self.0.len().max(quoted.len() + 2 * BLOCK), 0);
        let (inside, end) = (&text.as_bytes()[quoted.start + 1..], quoted.len() - 2);
        let length = dispatch!(Level::new(), simd => copy_unescaped(simd, inside, end, &mut self.0));
        as_text(&self.0[..length]).map_or("", |(text, _)| text)
    }
}

/// Copies `written` up to `end`, and gives the length of the copy. What follows `end` only spares padding.
#[inline(always)]
fn copy_unescaped(simd: impl Simd, written: &[u8], end: usize, out: &mut [u8]) -> usize {
    let (mut at, mut length) = (0, 0);
    loop {
        // Each step waits for the one before, so it takes two blocks, which mostly reach the next escape.
        let (first, second) = match written[at..].first_chunk::<{ 2 * BLOCK }>() {
            Some(both) => (Block::of(simd, both), Block::of(simd, &both[BLOCK..])),
            None => (Block::of(simd, &written[at..]), Block::of(simd, written.get(at + BLOCK..).unwrap_or_default())),
        };
        let room = &mut out[length..length + 2 * BLOCK + 1];
        first.0.store_slice(&mut room[..BLOCK]);
        second.0.store_slice(&mut room[BLOCK..2 * BLOCK]);
        let backslashes = u64::from(first.equal(b'\\')) | u64::from(second.equal(b'\\')) << BLOCK;
        let plain = backslashes.trailing_zeros() as usize;
        if at + plain >= end {
            return length + end - at;
        }
        room[plain] = b'\n';
        (at, length) = (at + plain, length + plain);
        match written[at..] {
            _ if backslashes == 0 => {}
            [_, b'n', ..] => (at, length) = (at + 2, length + 1),
            _ => {
                let (character, escape_length) = escape(&written[at..end]);
                (at, length) = (at + escape_length, length + character.encode_utf8(&mut out[length..]).len());
            }
        }
    }
}

/// The character of the escape other than `\n` that starts `bytes`, and the escape's length.
fn escape(bytes: &[u8]) -> (char, usize) {
    match bytes {
        [_, b't', ..] => ('\t', 2),
        [_, b'r', ..] => ('\r', 2),
        [_, b'b', ..] => ('\u{8}', 2),
        [_, b'f', ..] => ('\u{c}', 2),
        [_, b'u', rest @ ..] => code_point(rest),
        [_, other, ..] => (char::from(*other), 2),
        _ => ('\\', 1),
    }
}

/// The character whose first four digits start `bytes`, and the length of its escapes.
fn code_point(bytes: &[u8]) -> (char, usize) {
    let second = || code_unit(bytes.get(4..)?.strip_prefix(b"\\u")?).filter(|unit| (0xdc00..0xe000).contains(unit));
    let (point, length) = match code_unit(bytes) {
        Some(high @ 0xd800..0xdc00) if let Some(low) = second() => {
            (Some(0x10000 + ((high - 0xd800) << 10) + low - 0xdc00), 12)
        }
        unit => (unit, 6),
    };
    (point.and_then(char::from_u32).unwrap_or(char::REPLACEMENT_CHARACTER), length)
}
