//! Frames records that lines do not delimit: the items of an array, or concatenated objects.
//!
//! After a malformed record, and at a range boundary, the reader must resynchronise: it must tell the next record from
//! an object that is nested in one. Indentation decides that where the file has it. Elsewhere, heuristics on the text
//! around the brace do.

use memchr::{memchr, memchr_iter, memrchr};
use thresher_base::Result;

use super::{BYTE_ORDER_MARK, StreamLayout, exceeded_limit};
use crate::input::MAX_RECORD_BYTES;
use crate::input::text::{Frame, Limit, MalformedRecord, Window};
use crate::json::keys::KeyMatcher;
use crate::json::scan::{self, Kind, ScanError, ScanResult};

/// A scan is trusted only if this much text follows it, so that its result does not depend on how much was buffered.
const MARGIN: usize = 64;
/// How much text decides whether a brace starts a record.
const LOOK_AHEAD: usize = 64 << 10;

/// Moves past white space, commas and the brackets of the file's own arrays.
pub fn skip_gap(window: &mut Window) -> Result<()> {
    loop {
        window.peek(BYTE_ORDER_MARK.len())?;
        let rest = window.rest();
        let length = match rest.first() {
            Some(b'[') => usize::from(opens_outer_array(window.behind())),
            Some(0xef) if rest.starts_with(BYTE_ORDER_MARK) => BYTE_ORDER_MARK.len(),
            _ => rest.iter().take_while(|byte| matches!(byte, b' ' | b'\t' | b'\n' | b'\r' | b',' | b']')).count(),
        };
        if length == 0 {
            return Ok(());
        }
        window.advance(length);
    }
}

/// Whether a bracket after this text starts the file, or another file that was concatenated to it.
fn opens_outer_array(behind: &[u8]) -> bool {
    matches!(behind.strip_suffix(BYTE_ORDER_MARK).unwrap_or(behind).trim_ascii_end(), [] | [.., b']'])
}

/// Scans the value at the start of the window, which grows as far as that needs. Also returns how far the scan got.
#[inline]
pub(super) fn scan_value(
    window: &mut Window,
    mut keys: Option<&mut KeyMatcher>,
) -> Result<(ScanResult<(usize, Kind)>, usize)> {
    const MAX_BYTES: usize = MAX_RECORD_BYTES + MARGIN + 1;
    loop {
        let bytes = &window.rest()[..window.rest().len().min(MAX_BYTES)];
        let scanned = match &mut keys {
            Some(keys) if bytes.starts_with(b"{") => keys.scan(bytes, 0..bytes.len()).map(|end| (end, Kind::Object)),
            _ => scan::value(bytes, 0, 0),
        };
        let reached = scanned.map_or_else(|error| error.at, |(end, _)| end);
        if reached + MARGIN <= bytes.len() || bytes.len() == MAX_BYTES || window.is_exhausted() {
            return Ok((scanned, reached));
        }
        window.grow(MAX_BYTES)?;
    }
}

/// Frames the record at the start of the window, and finds its values if `keys` are given. Sets `is_cut` if
/// the record is valid up to the end of the text, and does not end there.
pub fn frame(
    window: &mut Window,
    layout: &StreamLayout,
    keys: Option<&mut KeyMatcher>,
    is_cut: &mut bool,
) -> Result<Frame> {
    let (scanned, reached) = scan_value(window, keys)?;
    *is_cut |= scanned.is_err() && window.is_exhausted() && reached >= window.rest().trim_ascii_end().len();
    let too_long = reached > MAX_RECORD_BYTES;
    let mut record =
        MalformedRecord::new(if too_long { Some(Limit::Size) } else { scanned.err().and_then(exceeded_limit) });
    let end_is_unknown = too_long && layout.indent.is_none();
    let is_truncated = end_is_unknown && layout.array && contains_sibling(&window.rest()[..MAX_RECORD_BYTES]);
    if is_truncated {
        // The record is not too long. It is truncated inside a list, which the records after it seem to continue.
        record = MalformedRecord { may_hold_records: true, ..MalformedRecord::new(None) };
    }
    match scanned {
        _ if end_is_unknown && !is_truncated => {
            skip_balanced(window, &mut record)?;
            record.may_hold_records = layout.array && window.is_at_end()?;
        }
        Ok((end, kind)) if !too_long && ends_cleanly(&window.rest()[end..]) => {
            if kind == Kind::Object {
                return Ok(Frame::WellFormed { length: end, stride: end, newlines: None });
            }
            record.consume(window, end);
        }
        _ => {
            let first_key = raw_first_key(window.peek(MARGIN)?).map(<[u8]>::to_vec);
            let keys = first_and_last_key(&window.rest()[..reached.min(MAX_RECORD_BYTES)])
                .map(|keys| keys.map(<[u8]>::to_vec));
            let hints = ResyncHints { first_key, keys, error_offset: window.offset() + reached as u64 };
            let known_length = match scanned {
                Ok((end, Kind::Object)) if !is_truncated => end,
                _ => 1,
            };
            record.consume(window, known_length);
            resynchronise(window, layout, Some(&hints), &mut record)?;
            let closes_array = layout.array && window.is_at_end()?;
            trim_gap(&mut record.bytes, closes_array);
        }
    }
    Ok(Frame::Malformed(record))
}

/// Whether no other text follows a value on its line.
fn ends_cleanly(after: &[u8]) -> bool {
    let next = after.iter().take(MARGIN).find(|byte| !matches!(byte, b' ' | b'\t'));
    matches!(next, None | Some(b',' | b'\n' | b'\r' | b'{' | b']' | 0xef))
}

/// Removes the comma or the closing bracket that follows a malformed record.
fn trim_gap(record: &mut Vec<u8>, closes_array: bool) {
    let trimmed = record.trim_ascii_end();
    let separator: &[u8] = if closes_array { b"]" } else { b"," };
    record.truncate(trimmed.strip_suffix(separator).unwrap_or(trimmed).trim_ascii_end().len().max(1));
}

/// Moves past a value that is too long to hold, by counting its brackets.
fn skip_balanced(window: &mut Window, record: &mut MalformedRecord) -> Result<()> {
    let (mut depth, mut quoted, mut previous) = (0u64, false, 0);
    while !window.is_at_end()? {
        let end = window.rest().iter().enumerate().find_map(|(at, &byte)| {
            match byte {
                // The value was truncated, and this is the next line's record.
                b'{' if previous == b'\n' => return Some(at),
                _ if quoted && previous == b'\\' => {
                    previous = 0;
                    return None;
                }
                b'"' => quoted = !quoted,
                b'{' | b'[' if !quoted => depth += 1,
                b'}' | b']' if !quoted => depth = depth.saturating_sub(1),
                _ => {}
            }
            previous = byte;
            (depth == 0 && !quoted && matches!(byte, b'"' | b'}' | b']' | b',')).then_some(at + 1)
        });
        record.consume(window, end.unwrap_or(window.rest().len()));
        if end.is_some() {
            break;
        }
    }
    Ok(())
}

/// What is known about the malformed record after which the reader resynchronises.
struct ResyncHints {
    /// The result of [`raw_first_key`].
    first_key: Option<Vec<u8>>,
    /// Its first valid key, and the key in whose value the error is.
    keys: Option<[Vec<u8>; 2]>,
    /// The offset in the text at which scanning failed.
    error_offset: u64,
}

/// Calls `visit` with the raw text of each top-level key of an object, up to the first error.
fn visit_keys<'a>(object: &'a [u8], mut visit: impl FnMut(&'a [u8])) -> ScanResult<usize> {
    scan::scan_items(object, 0, 0, b'}', |at| {
        let end = scan::string(object, at)?.0;
        visit(&object[at..end]);
        Ok(scan::value(object, scan::skip_colon(object, end)?, 1)?.0)
    })
}

/// The first and the last top-level key of an object that may be incomplete.
fn first_and_last_key(start: &[u8]) -> Option<[&[u8]; 2]> {
    let mut keys: Option<[&[u8]; 2]> = None;
    if start.starts_with(b"{") {
        // The scan is expected to fail, since the record is malformed.
        let _ = visit_keys(start, |key| keys.get_or_insert([key; 2])[1] = key);
    }
    keys
}

/// Whether an object has both `keys` of a malformed record, and so is probably another record. A nested object seldom
/// has both the record's first key and the key that it is nested under.
fn is_sibling(object: &[u8], keys: [&[u8]; 2]) -> bool {
    let mut seen = [false; 2];
    let scanned = visit_keys(object, |key| seen = [seen[0] || key == keys[0], seen[1] || key == keys[1]]);
    scanned.is_ok() && seen == [true; 2]
}

/// Whether the first bytes of a record that is too long contain another record.
fn contains_sibling(start: &[u8]) -> bool {
    let Some(keys) = first_and_last_key(start) else { return false };
    let mut scanned_to = 1;
    memchr_iter(b'{', start).any(|at| {
        if at < scanned_to || !start[..at].trim_ascii_end().ends_with(b",") {
            return false;
        }
        let object = &start[at..start.len().min(at + LOOK_AHEAD)];
        scanned_to = at + scan::value(object, 0, 0).map_or_else(|error| error.at, |(end, _)| end);
        is_sibling(object, keys)
    })
}

/// The raw text of an object's first key, even if that is not a valid string.
fn raw_first_key(object: &[u8]) -> Option<&[u8]> {
    let start = object[..object.len().min(MARGIN)].strip_prefix(b"{")?.trim_ascii_start();
    Some(&start[..memchr(b':', start)?])
}

/// Moves to where a record most likely starts, or to the end.
pub fn seek_record(window: &mut Window, layout: &StreamLayout) -> Result<()> {
    resynchronise(window, layout, None, &mut MalformedRecord::new(Some(Limit::Size)))
}

/// Moves to the next likely record, and adds the bytes before it to `skipped`.
fn resynchronise(
    window: &mut Window,
    layout: &StreamLayout,
    hints: Option<&ResyncHints>,
    skipped: &mut MalformedRecord,
) -> Result<()> {
    while !window.is_at_end()? {
        let length = match memchr(b'{', window.rest()) {
            Some(0) => {
                window.peek(LOOK_AHEAD)?;
                match bytes_to_skip(window, layout, hints, &mut skipped.may_hold_records) {
                    Some(length) => length,
                    None => break,
                }
            }
            Some(brace) => brace,
            None => window.rest().len(),
        };
        skipped.consume(window, length);
    }
    Ok(())
}

/// How many bytes to skip, or `None` if the brace at the start of the window starts a record.
///
/// `may_hold_records` is set when an object is skipped although nothing shows that it is nested.
fn bytes_to_skip(
    window: &Window,
    layout: &StreamLayout,
    hints: Option<&ResyncHints>,
    may_hold_records: &mut bool,
) -> Option<usize> {
    let (behind, ahead) = (window.behind(), &window.rest()[..window.rest().len().min(LOOK_AHEAD)]);
    let is_in_record_position = match (layout.indent, behind.trim_ascii_end()) {
        (Some(max_indent), _) => line_indent(behind, window.newline()).is_some_and(|indent| indent <= max_indent),
        _ if behind.ends_with(&[window.newline()]) => true,
        (None, [before @ .., b'[']) => opens_outer_array(before),
        (None, before) => !before.ends_with(b":"),
    };
    if !is_in_record_position {
        return Some(1);
    }
    let scanned = scan::value(ahead, 0, 0).map(|(end, _)| end);
    if layout.indent.is_none() && !looks_like_a_record(ahead, scanned, window.offset(), hints) {
        if let (Ok(end), Some(_), false) = (scanned, hints, *may_hold_records) {
            let list_end = nested_list_end(ahead, end);
            *may_hold_records = list_end.is_none() && raw_first_key(ahead).is_some();
            return list_end.or(Some(end));
        }
        return Some(scanned.unwrap_or(1));
    }
    // This check reads far ahead, so it comes last. Either the search skips all that it has read, or the search ends.
    nested_list_end(ahead, scanned.ok()?)
}

fn looks_like_a_record(ahead: &[u8], scanned: ScanResult<usize>, offset: u64, hints: Option<&ResyncHints>) -> bool {
    // A brace inside a string is never followed by an unescaped quote.
    let has_key = ahead.get(scan::skip_space(ahead, 1)) == Some(&b'"');
    let (well_formed, reached) = match scanned {
        Ok(end) => (has_key, end),
        Err(ScanError { at, .. }) => (has_key && at + MARGIN > LOOK_AHEAD, at),
    };
    hints.map_or(well_formed, |hints| {
        let reached = offset + reached as u64;
        let same_first_key =
            raw_first_key(ahead).is_some_and(|key| hints.first_key.as_ref().is_none_or(|first_key| first_key == key));
        // A truncated record may have taken the next record for one of its own values.
        let sibling = || hints.keys.as_ref().is_some_and(|[first, last]| is_sibling(ahead, [first, last]));
        if well_formed {
            same_first_key || reached > hints.error_offset || sibling()
        } else {
            same_first_key && reached != hints.error_offset
        }
    })
}

/// The offset of the `]` after a run of values, if what follows shows that the list is nested in a record.
fn nested_list_end(bytes: &[u8], mut end: usize) -> Option<usize> {
    loop {
        let next = scan::skip_space(bytes, end);
        match bytes.get(next)? {
            b',' => end = scan::value(bytes, scan::skip_space(bytes, next + 1), 0).ok()?.0,
            b']' => return matches!(bytes.get(scan::skip_space(bytes, next + 1))?, b',' | b'}' | b']').then_some(next),
            _ => return None,
        }
    }
}

/// The indentation of the last line of `behind`, if that line holds only punctuation so far.
pub fn line_indent(behind: &[u8], newline: u8) -> Option<usize> {
    let line = &behind[memrchr(newline, behind)? + 1..];
    let only_punctuation = line.iter().all(|byte| matches!(byte, b' ' | b'\t' | b',' | b'[' | b']' | b'}'));
    only_punctuation.then(|| line.len() - line.trim_ascii_start().len())
}
