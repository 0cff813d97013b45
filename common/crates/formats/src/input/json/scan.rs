//! Checks JSON's grammar and finds where values end, without building them.
//!
//! Beyond the standard, `NaN`, `Infinity` and `-Infinity` are values, because Python writes them.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use crate::input::MAX_DEPTH;
use crate::input::text::{BLOCK, Block};

/// Where the text stopped being JSON.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stop {
    pub at: usize,
    pub too_deep: bool,
}

pub type Scan<T> = Result<T, Stop>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Null,
    Bool,
    Number,
    NotFinite,
    Text,
    EscapedText,
    Array,
    Object,
}

fn stop<T>(at: usize) -> Scan<T> {
    Err(Stop { at, too_deep: false })
}

#[inline]
pub fn space(bytes: &[u8], mut at: usize) -> usize {
    while let Some(b' ' | b'\t' | b'\n' | b'\r') = bytes.get(at) {
        at += 1;
    }
    at
}

/// The end and kind of the value at `at`, which lies within `depth` others.
#[inline(always)]
pub fn value(bytes: &[u8], at: usize, depth: usize) -> Scan<(usize, Kind)> {
    match bytes.get(at) {
        Some(b'"') => string(bytes, at),
        _ => unquoted(bytes, at, depth),
    }
}

pub fn unquoted(bytes: &[u8], at: usize, depth: usize) -> Scan<(usize, Kind)> {
    let word = |word: &[u8], kind| if bytes[at..].starts_with(word) { Ok((at + word.len(), kind)) } else { stop(at) };
    let item = |at| Ok(value(bytes, at, depth + 1)?.0);
    match bytes.get(at) {
        Some(b'{') => {
            Ok((items(bytes, at, depth, b'}', |at| item(colon(bytes, string(bytes, at)?.0)?))?, Kind::Object))
        }
        Some(b'[') => Ok((items(bytes, at, depth, b']', item)?, Kind::Array)),
        Some(b'-') if bytes.get(at + 1) == Some(&b'I') => word(b"-Infinity", Kind::NotFinite),
        Some(b'-' | b'0'..=b'9') => Ok((number(bytes, at)?, Kind::Number)),
        Some(b't') => word(b"true", Kind::Bool),
        Some(b'f') => word(b"false", Kind::Bool),
        Some(b'n') => word(b"null", Kind::Null),
        Some(b'N') => word(b"NaN", Kind::NotFinite),
        Some(b'I') => word(b"Infinity", Kind::NotFinite),
        _ => stop(at),
    }
}

/// The end of the object or array that opens at `at`. `item` gets each item's start and gives its end.
#[inline]
pub fn items(
    bytes: &[u8],
    at: usize,
    depth: usize,
    close: u8,
    mut item: impl FnMut(usize) -> Scan<usize>,
) -> Scan<usize> {
    if depth >= MAX_DEPTH {
        return Err(Stop { at, too_deep: true });
    }
    let mut at = space(bytes, at + 1);
    if bytes.get(at) == Some(&close) {
        return Ok(at + 1);
    }
    loop {
        at = space(bytes, item(at)?);
        match bytes.get(at) {
            Some(b',') => at = space(bytes, at + 1),
            Some(byte) if *byte == close => return Ok(at + 1),
            _ => return stop(at),
        }
    }
}

/// From the end of a key to the start of its value.
#[inline]
pub fn colon(bytes: &[u8], at: usize) -> Scan<usize> {
    let at = space(bytes, at);
    if bytes.get(at) == Some(&b':') { Ok(space(bytes, at + 1)) } else { stop(at) }
}

#[inline]
pub fn string(bytes: &[u8], at: usize) -> Scan<(usize, Kind)> {
    if bytes.get(at) != Some(&b'"') {
        return stop(at);
    }
    dispatch!(Level::new(), simd => string_from(simd, bytes, at + 1))
}

/// The same, from after the opening quote.
#[inline(always)]
pub fn string_from(simd: impl Simd, bytes: &[u8], at: usize) -> Scan<(usize, Kind)> {
    let mut at = next_stop::<false>(simd, bytes, at);
    if bytes.get(at) == Some(&b'"') {
        return Ok((at + 1, Kind::Text));
    }
    loop {
        at = next_stop::<true>(simd, bytes, at);
        match &bytes[at..] {
            [b'"', ..] => return Ok((at + 1, Kind::EscapedText)),
            [b'\\', b'"' | b'/' | b'\\' | b't' | b'r' | b'b' | b'f', ..] => at += 2,
            [b'\\', b'u', rest @ ..] if code_unit(rest).is_some() => at += 6,
            _ => return stop(at),
        }
    }
}

/// The next quote, backslash or control character, or the end. `\n`, by far the most common escape, can be passed.
#[inline(always)]
fn next_stop<const PAST_NEWLINES: bool>(simd: impl Simd, bytes: &[u8], mut at: usize) -> usize {
    loop {
        // The zeros that fill the last block are control characters.
        let block = Block::of(simd, &bytes[at..]).0;
        let mut backslashes = block.simd_eq(b'\\');
        if PAST_NEWLINES {
            backslashes &= !Block::of(simd, bytes.get(at + 1..).unwrap_or_default()).0.simd_eq(b'n');
        }
        // Flipping bit 1 puts the quote right above the control characters, and the space above it.
        match ((block ^ 2).simd_le(0x20) | backslashes).to_bitmask() {
            0 => at += BLOCK,
            stops => return at + stops.trailing_zeros() as usize,
        }
    }
}

fn number(bytes: &[u8], start: usize) -> Scan<usize> {
    let digits = |at: usize| match bytes[at..].iter().take_while(|byte| byte.is_ascii_digit()).count() {
        0 => stop(at),
        count => Ok(at + count),
    };
    let mut at = start + usize::from(bytes[start] == b'-');
    at = if bytes.get(at) == Some(&b'0') { at + 1 } else { digits(at)? };
    if bytes.get(at) == Some(&b'.') {
        at = digits(at + 1)?;
    }
    if let Some(b'e' | b'E') = bytes.get(at) {
        at = digits(at + 1 + usize::from(matches!(bytes.get(at + 1), Some(b'+' | b'-'))))?;
    }
    Ok(at)
}

pub fn code_unit(bytes: &[u8]) -> Option<u32> {
    bytes.get(..4)?.iter().try_fold(0, |unit, digit| Some(unit * 16 + char::from(*digit).to_digit(16)?))
}
