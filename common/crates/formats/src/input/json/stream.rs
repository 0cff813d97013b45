//! Frames records that lines do not delimit: the items of an array, or objects one after another.
//!
//! After a broken record, and at a cut, the next record must be told from an object nested in one.
//! Indentation settles that where the file has it. Elsewhere the text around the brace has to.

use memchr::{memchr, memchr_iter, memrchr};
use thresher_base::Result;

use super::keys::Keys;
use super::scan::{self, Kind, Scan, Stop};
use super::{BYTE_ORDER_MARK, Stream, limit};
use crate::input::MAX_RECORD_BYTES;
use crate::input::text::{Frame, Limit, Scrap, Window};

/// A scan counts only if this much text follows it, so that it is the same however much was read.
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

/// Whether a bracket after this text starts the file, or another file that was joined to it.
fn opens_outer_array(behind: &[u8]) -> bool {
    matches!(behind.strip_suffix(BYTE_ORDER_MARK).unwrap_or(behind).trim_ascii_end(), [] | [.., b']'])
}

/// Frames the record at the start of the window, and finds its values if `keys` are given.
pub fn frame(window: &mut Window, layout: &Stream, mut keys: Option<&mut Keys>) -> Result<Frame> {
    const MOST: usize = MAX_RECORD_BYTES + MARGIN + 1;
    let (scanned, reached) = loop {
        let bytes = &window.rest()[..window.rest().len().min(MOST)];
        let scanned = match &mut keys {
            Some(keys) if bytes.starts_with(b"{") => keys.scan(bytes, 0..bytes.len()).map(|end| (end, Kind::Object)),
            _ => scan::value(bytes, 0, 0),
        };
        let reached = scanned.map_or_else(|stop| stop.at, |(end, _)| end);
        if reached + MARGIN <= bytes.len() || bytes.len() == MOST || window.is_exhausted() {
            break (scanned, reached);
        }
        window.grow(MOST)?;
    };
    let too_long = reached > MAX_RECORD_BYTES;
    let mut scrap = Scrap::new(if too_long { Some(Limit::Size) } else { scanned.err().and_then(limit) });
    let unsettled = too_long && layout.indent.is_none();
    let runs_on = unsettled && layout.array && holds_a_sibling(&window.rest()[..MAX_RECORD_BYTES]);
    if runs_on {
        // It is not long, but cut short inside a list, which the records after it seem to continue.
        scrap = Scrap { doubtful: true, ..Scrap::new(None) };
    }
    match scanned {
        _ if unsettled && !runs_on => {
            skip_balanced(window, &mut scrap)?;
            scrap.doubtful = layout.array && window.is_at_end()?;
        }
        Ok((end, kind)) if !too_long && ends_cleanly(&window.rest()[end..]) => {
            if kind == Kind::Object {
                return Ok(Frame::Sound { length: end, stride: end, newlines: None });
            }
            scrap.take(window, end);
        }
        _ => {
            let opening = opening(window.peek(MARGIN)?).map(<[u8]>::to_vec);
            let keys = outer_keys(&window.rest()[..reached.min(MAX_RECORD_BYTES)]).map(|keys| keys.map(<[u8]>::to_vec));
            let broken = Broken { opening, keys, error: window.offset() + reached as u64 };
            scrap.take(window, if let (Ok((end, Kind::Object)), false) = (scanned, runs_on) { end } else { 1 });
            seek(window, layout, Some(&broken), &mut scrap)?;
            let closes_array = layout.array && window.is_at_end()?;
            trim_gap(&mut scrap.bytes, closes_array);
        }
    }
    Ok(Frame::Broken(scrap))
}

/// Whether no other text follows a value on its line.
fn ends_cleanly(after: &[u8]) -> bool {
    let next = after.iter().take(MARGIN).find(|byte| !matches!(byte, b' ' | b'\t'));
    matches!(next, None | Some(b',' | b'\n' | b'\r' | b'{' | b']' | 0xef))
}

fn trim_gap(record: &mut Vec<u8>, closes_array: bool) {
    let trimmed = record.trim_ascii_end();
    let separator: &[u8] = if closes_array { b"]" } else { b"," };
    record.truncate(trimmed.strip_suffix(separator).unwrap_or(trimmed).trim_ascii_end().len().max(1));
}

/// Moves past a value that is too long to hold, by counting its brackets.
fn skip_balanced(window: &mut Window, scrap: &mut Scrap) -> Result<()> {
    let (mut depth, mut quoted, mut previous) = (0u64, false, 0);
    while !window.is_at_end()? {
        let end = window.rest().iter().enumerate().find_map(|(at, &byte)| {
            match byte {
                // The value was cut short, and this is the next line's record.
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
        scrap.take(window, end.unwrap_or(window.rest().len()));
        if end.is_some() {
            break;
        }
    }
    Ok(())
}

/// The record after which the next one is sought.
struct Broken {
    opening: Option<Vec<u8>>,
    /// Its first key, and the one under which it broke.
    keys: Option<[Vec<u8>; 2]>,
    error: u64,
}

/// Shows each of an object's own keys as it is written, as far as the object is sound.
fn each_key<'a>(object: &'a [u8], mut see: impl FnMut(&'a [u8])) -> Scan<usize> {
    scan::items(object, 0, 0, b'}', |at| {
        let end = scan::string(object, at)?.0;
        see(&object[at..end]);
        Ok(scan::value(object, scan::colon(object, end)?, 1)?.0)
    })
}

/// The first and the last key in the start of an object.
fn outer_keys(start: &[u8]) -> Option<[&[u8]; 2]> {
    let mut keys: Option<[&[u8]; 2]> = None;
    if start.starts_with(b"{") {
        // The scan ends where the record broke.
        let _ = each_key(start, |key| keys.get_or_insert([key; 2])[1] = key);
    }
    keys
}

/// An object that is nested in a record seldom has both the record's first key and the key that it lies under.
fn is_sibling(object: &[u8], keys: [&[u8]; 2]) -> bool {
    let mut seen = [false; 2];
    let scanned = each_key(object, |key| seen = [seen[0] || key == keys[0], seen[1] || key == keys[1]]);
    scanned.is_ok() && seen == [true; 2]
}

/// Whether there is another record in the start of one that is too long.
fn holds_a_sibling(start: &[u8]) -> bool {
    let Some(keys) = outer_keys(start) else { return false };
    let mut passed = 1;
    memchr_iter(b'{', start).any(|at| {
        if at < passed || !start[..at].trim_ascii_end().ends_with(b",") {
            return false;
        }
        let object = &start[at..start.len().min(at + LOOK_AHEAD)];
        passed = at + scan::value(object, 0, 0).map_or_else(|stop| stop.at, |(end, _)| end);
        is_sibling(object, keys)
    })
}

/// An object's first key as it is written, even if it is written wrongly.
fn opening(object: &[u8]) -> Option<&[u8]> {
    let start = object[..object.len().min(MARGIN)].strip_prefix(b"{")?.trim_ascii_start();
    Some(&start[..memchr(b':', start)?])
}

/// Moves to where a record most likely starts, or to the end.
pub fn seek_record(window: &mut Window, layout: &Stream) -> Result<()> {
    seek(window, layout, None, &mut Scrap::new(Some(Limit::Size)))
}

fn seek(window: &mut Window, layout: &Stream, broken: Option<&Broken>, passed: &mut Scrap) -> Result<()> {
    while !window.is_at_end()? {
        let length = match memchr(b'{', window.rest()) {
            Some(0) => {
                window.peek(LOOK_AHEAD)?;
                match not_a_record(window, layout, broken, &mut passed.doubtful) {
                    Some(length) => length,
                    None => break,
                }
            }
            Some(brace) => brace,
            None => window.rest().len(),
        };
        passed.take(window, length);
    }
    Ok(())
}

/// How many bytes to pass over, unless the brace at the start of the window starts a record.
///
/// `doubtful` is set on passing over an object that nothing shows to be nested.
fn not_a_record(window: &Window, layout: &Stream, broken: Option<&Broken>, doubtful: &mut bool) -> Option<usize> {
    let (behind, ahead) = (window.behind(), &window.rest()[..window.rest().len().min(LOOK_AHEAD)]);
    let placed = match (layout.indent, behind.trim_ascii_end()) {
        (Some(most), _) => indent(behind, window.newline()).is_some_and(|indent| indent <= most),
        _ if behind.ends_with(&[window.newline()]) => true,
        (None, [before @ .., b'[']) => opens_outer_array(before),
        (None, before) => !before.ends_with(b":"),
    };
    if !placed {
        return Some(1);
    }
    let scanned = scan::value(ahead, 0, 0).map(|(end, _)| end);
    if layout.indent.is_none() && !looks_like_a_record(ahead, scanned, window.offset(), broken) {
        if let (Ok(end), Some(_), false) = (scanned, broken, *doubtful) {
            let list_end = nested_list_end(ahead, end);
            *doubtful = list_end.is_none() && opening(ahead).is_some();
            return list_end.or(Some(end));
        }
        return Some(scanned.unwrap_or(1));
    }
    // This reads far ahead, so it comes last: whatever it finds, the search gets that far or ends.
    nested_list_end(ahead, scanned.ok()?)
}

fn looks_like_a_record(ahead: &[u8], scanned: Scan<usize>, offset: u64, broken: Option<&Broken>) -> bool {
    // Braces in a string have no bare quote after them.
    let has_key = ahead.get(scan::space(ahead, 1)) == Some(&b'"');
    let (sound, reached) = match scanned {
        Ok(end) => (has_key, end),
        Err(Stop { at, .. }) => (has_key && at + MARGIN > LOOK_AHEAD, at),
    };
    broken.map_or(sound, |broken| {
        let reached = offset + reached as u64;
        let alike = opening(ahead).is_some_and(|key| broken.opening.as_ref().is_none_or(|broken| broken == key));
        // A record that is cut short may have taken its neighbour for one of its own values.
        let sibling = || broken.keys.as_ref().is_some_and(|[first, last]| is_sibling(ahead, [first, last]));
        if sound { alike || reached > broken.error || sibling() } else { alike && reached != broken.error }
    })
}

/// Where a run of objects ends, if it ends as a list inside a record does.
fn nested_list_end(bytes: &[u8], mut end: usize) -> Option<usize> {
    loop {
        let next = scan::space(bytes, end);
        match bytes.get(next)? {
            b',' => end = scan::value(bytes, scan::space(bytes, next + 1), 0).ok()?.0,
            b']' => return matches!(bytes.get(scan::space(bytes, next + 1))?, b',' | b'}' | b']').then_some(next),
            _ => return None,
        }
    }
}

/// The indentation of the line that `behind` ends in, if it holds only punctuation so far.
pub fn indent(behind: &[u8], newline: u8) -> Option<usize> {
    let line = &behind[memrchr(newline, behind)? + 1..];
    let bare = line.iter().all(|byte| matches!(byte, b' ' | b'\t' | b',' | b'[' | b']' | b'}'));
    bare.then(|| line.len() - line.trim_ascii_start().len())
}
