//! Validates JSON and finds where values end, without building them.
//!
//! Beyond the standard, `NaN`, `Infinity` and `-Infinity` are values, because Python writes them.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use crate::block::{BLOCK, Block};

/// A JSON record that nests deeper than this is malformed. Fuzzers get a limit that short inputs exceed.
pub const MAX_DEPTH: usize = if cfg!(fuzzing) { 16 } else { 128 };

/// Where the text stopped being JSON.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ScanError {
    pub at: usize,
    pub too_deep: bool,
}

pub type ScanResult<T> = Result<T, ScanError>;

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

fn error_at<T>(at: usize) -> ScanResult<T> {
    Err(ScanError { at, too_deep: false })
}

#[inline]
pub fn skip_space(bytes: &[u8], mut at: usize) -> usize {
    while let Some(b' ' | b'\t' | b'\n' | b'\r') = bytes.get(at) {
        at += 1;
    }
    at
}

/// Scans the value at `at`, which is nested in `depth` others, and returns its end and its kind.
#[inline(always)]
pub fn value(bytes: &[u8], at: usize, depth: usize) -> ScanResult<(usize, Kind)> {
    match bytes.get(at) {
        Some(b'"') => string(bytes, at),
        _ => unquoted(bytes, at, depth),
    }
}

/// Like [`value`], for any value but a string.
pub fn unquoted(bytes: &[u8], at: usize, depth: usize) -> ScanResult<(usize, Kind)> {
    let literal = |literal: &[u8], kind| {
        if bytes[at..].starts_with(literal) { Ok((at + literal.len(), kind)) } else { error_at(at) }
    };
    match bytes.get(at) {
        Some(open @ (b'{' | b'[')) => {
            let end = dispatch!(Level::new(), simd => nested(simd, bytes, at, depth))?;
            Ok((end, if *open == b'{' { Kind::Object } else { Kind::Array }))
        }
        Some(b'-') if bytes.get(at + 1) == Some(&b'I') => literal(b"-Infinity", Kind::NotFinite),
        Some(b'-' | b'0'..=b'9') => Ok((number(bytes, at)?, Kind::Number)),
        Some(b't') => literal(b"true", Kind::Bool),
        Some(b'f') => literal(b"false", Kind::Bool),
        Some(b'n') => literal(b"null", Kind::Null),
        Some(b'N') => literal(b"NaN", Kind::NotFinite),
        Some(b'I') => literal(b"Infinity", Kind::NotFinite),
        _ => error_at(at),
    }
}

/// The end of the object or array that opens at `at`. This is a loop, so that all of it uses vector instructions.
#[inline(always)]
fn nested(simd: impl Simd, bytes: &[u8], mut at: usize, outside: usize) -> ScanResult<usize> {
    // One bit for each open bracket, which is set for an object. The innermost is the lowest.
    let (mut depth, mut objects) = (outside, 0_u128);
    loop {
        let is_opened = matches!(bytes.get(at), Some(b'{' | b'['));
        at = match bytes.get(at) {
            Some(b'"') => string_from(simd, bytes, at + 1)?.0,
            Some(b'0'..=b'9') => number(bytes, at)?,
            Some(b'{' | b'[') if depth >= MAX_DEPTH => return Err(ScanError { at, too_deep: true }),
            Some(open @ (b'{' | b'[')) => {
                (depth, objects) = (depth + 1, objects << 1 | u128::from(*open == b'{'));
                at + 1
            }
            _ => unquoted(bytes, at, depth)?.0,
        };
        let mut is_first = is_opened;
        loop {
            at = skip_space(bytes, at);
            match bytes.get(at) {
                Some(close) if *close == [b']', b'}'][objects as usize & 1] => {
                    (at, depth, objects) = (at + 1, depth - 1, objects >> 1)
                }
                _ if is_first => break,
                Some(b',') => {
                    at = skip_space(bytes, at + 1);
                    break;
                }
                _ => return error_at(at),
            }
            if depth == outside {
                return Ok(at);
            }
            is_first = false;
        }
        if objects & 1 == 1 {
            if bytes.get(at) != Some(&b'"') {
                return error_at(at);
            }
            at = skip_colon(bytes, string_from(simd, bytes, at + 1)?.0)?;
        }
    }
}

/// Scans the object or array that opens at `at`, and returns its end. `item` gets each item's start and returns its
/// end.
#[inline]
pub fn scan_items(
    bytes: &[u8],
    at: usize,
    depth: usize,
    close: u8,
    mut item: impl FnMut(usize) -> ScanResult<usize>,
) -> ScanResult<usize> {
    if depth >= MAX_DEPTH {
        return Err(ScanError { at, too_deep: true });
    }
    let mut at = skip_space(bytes, at + 1);
    if bytes.get(at) == Some(&close) {
        return Ok(at + 1);
    }
    loop {
        at = skip_space(bytes, item(at)?);
        match bytes.get(at) {
            Some(b',') => at = skip_space(bytes, at + 1),
            Some(byte) if *byte == close => return Ok(at + 1),
            _ => return error_at(at),
        }
    }
}

/// Skips from the end of a key to the start of its value.
#[inline]
pub fn skip_colon(bytes: &[u8], at: usize) -> ScanResult<usize> {
    let at = skip_space(bytes, at);
    if bytes.get(at) == Some(&b':') { Ok(skip_space(bytes, at + 1)) } else { error_at(at) }
}

#[inline]
pub fn string(bytes: &[u8], at: usize) -> ScanResult<(usize, Kind)> {
    if bytes.get(at) != Some(&b'"') {
        return error_at(at);
    }
    dispatch!(Level::new(), simd => string_from(simd, bytes, at + 1))
}

/// Like [`string`], from after the opening quote.
#[inline(always)]
pub fn string_from(simd: impl Simd, bytes: &[u8], at: usize) -> ScanResult<(usize, Kind)> {
    let mut at = find_special_byte::<false>(simd, bytes, at);
    if bytes.get(at) == Some(&b'"') {
        return Ok((at + 1, Kind::Text));
    }
    loop {
        at = find_special_byte::<true>(simd, bytes, at);
        match &bytes[at..] {
            [b'"', ..] => return Ok((at + 1, Kind::EscapedText)),
            [b'\\', b'"' | b'/' | b'\\' | b't' | b'r' | b'b' | b'f', ..] => at += 2,
            [b'\\', b'u', rest @ ..] if parse_code_unit(rest).is_some() => at += 6,
            _ => return error_at(at),
        }
    }
}

/// Finds the next quote, backslash or control character, or else the end. `SKIP_NEWLINE_ESCAPES` skips `\n`, which is
/// by far the most common escape.
#[inline(always)]
fn find_special_byte<const SKIP_NEWLINE_ESCAPES: bool>(simd: impl Simd, bytes: &[u8], mut at: usize) -> usize {
    loop {
        // The zeros that pad the last block are control characters, so the search stops at the end.
        let block = Block::load_padded(simd, &bytes[at..]).0;
        let mut backslashes = block.simd_eq(b'\\');
        if SKIP_NEWLINE_ESCAPES {
            backslashes &= !Block::load_padded(simd, bytes.get(at + 1..).unwrap_or_default()).0.simd_eq(b'n');
        }
        // Flipping bit 1 puts the quote right above the control characters, and the space above it.
        match ((block ^ 2).simd_le(0x20) | backslashes).to_bitmask() {
            0 => at += BLOCK,
            special => return at + special.trailing_zeros() as usize,
        }
    }
}

#[inline(always)]
pub(super) fn number(bytes: &[u8], start: usize) -> ScanResult<usize> {
    let digits = |at: usize| match bytes[at..].iter().take_while(|byte| byte.is_ascii_digit()).count() {
        0 => error_at(at),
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

/// Parses the four hexadecimal digits of a `\u` escape.
pub fn parse_code_unit(bytes: &[u8]) -> Option<u32> {
    bytes.get(..4)?.iter().try_fold(0, |unit, digit| Some(unit * 16 + char::from(*digit).to_digit(16)?))
}
