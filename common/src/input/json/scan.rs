//! Checks JSON's grammar and finds where values end, without building them.
//!
//! Beyond the standard, `NaN`, `Infinity` and `-Infinity` are values, because Python writes them.

use crate::input::MAX_DEPTH;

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
#[inline]
pub fn value(bytes: &[u8], at: usize, depth: usize) -> Scan<(usize, Kind)> {
    match bytes.get(at) {
        Some(b'"') => string(bytes, at),
        _ => unquoted(bytes, at, depth),
    }
}

fn unquoted(bytes: &[u8], at: usize, depth: usize) -> Scan<(usize, Kind)> {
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
    let (mut at, mut kind) = (at + 1, Kind::Text);
    loop {
        at = next_special(bytes, at);
        match &bytes[at..] {
            [b'"', ..] => return Ok((at + 1, kind)),
            [b'\\', b'n' | b'"' | b'/' | b'\\' | b't' | b'r' | b'b' | b'f', ..] => at += 2,
            [b'\\', b'u', rest @ ..] if code_unit(rest).is_some() => at += 6,
            _ => return stop(at),
        }
        kind = Kind::EscapedText;
    }
}

/// The next quote, backslash or control character, or the end.
///
/// Strings are short, and this looks for three things at once, so it beats a call of `memchr`.
#[inline]
fn next_special(bytes: &[u8], mut at: usize) -> usize {
    const ONES: u64 = u64::MAX / 255;
    while let Some(word) = bytes[at..].first_chunk::<8>() {
        let word = u64::from_le_bytes(*word);
        // Flipping bit 1 puts the quote right above the control characters, and the space above it.
        let quote_or_control = (word ^ (ONES * 0x02)).wrapping_sub(ONES * 0x21);
        let backslash = (word ^ (ONES * u64::from(b'\\'))).wrapping_sub(ONES);
        let found = (quote_or_control | backslash) & !word & (ONES * 0x80);
        if found != 0 {
            return at + found.trailing_zeros() as usize / 8;
        }
        at += 8;
    }
    at + bytes[at..].iter().take_while(|byte| !matches!(byte, b'"' | b'\\' | ..b' ')).count()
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

fn code_unit(bytes: &[u8]) -> Option<u32> {
    bytes.get(..4)?.iter().try_fold(0, |unit, digit| Some(unit * 16 + char::from(*digit).to_digit(16)?))
}

/// Appends what the inside of a scanned string stands for. Half a surrogate pair becomes U+FFFD.
pub fn unescape(mut text: &str, into: &mut String) {
    loop {
        let (plain, escape) = text.split_at(next_special(text.as_bytes(), 0));
        into.push_str(plain);
        let (character, length) = match escape.as_bytes() {
            [_, b'n', ..] => ('\n', 2),
            [_, b't', ..] => ('\t', 2),
            [_, b'r', ..] => ('\r', 2),
            [_, b'b', ..] => ('\u{8}', 2),
            [_, b'f', ..] => ('\u{c}', 2),
            [_, b'u', rest @ ..] => code_point(rest),
            [_, other, ..] => (char::from(*other), 2),
            _ => return,
        };
        into.push(character);
        text = escape.get(length..).unwrap_or_default();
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
