//! Records that are the items of an array under a key, as in `{"count": 2, "data": [{…}, {…}]}`.
//!
//! What surrounds the array is skipped without being held, so it and the array may have any size. A file may have
//! several such envelopes, one after another or in an array.

use thresher_base::Result;
use thresher_job::folded;

use super::stream::{line_indent, scan_value};
use super::{BYTE_ORDER_MARK, Layout, exceeded_limit};
use crate::input::MAX_RECORD_BYTES;
use crate::input::text::{Frame, Limit, MalformedRecord, Window};
use crate::json::keys::KeyMatcher;
use crate::json::parts::scalar_text;
use crate::json::scan::{self, Kind, ScanResult};

const MAX_KEY_BYTES: usize = 64 << 10;
const MAX_GUESSED_DEPTH: usize = 4;

pub struct Envelope {
    /// Normalised.
    path: Vec<String>,
    /// Whether the text ended, or stopped being JSON, inside an envelope.
    pub is_broken: bool,
    pub without_records: u64,
    /// Whether this reader has been in an array of records, or started in one.
    has_entered: bool,
    is_finished: bool,
}

impl Envelope {
    pub fn new(path: &[String]) -> Self {
        let path = path.iter().map(|key| folded(key)).collect();
        Self { path, is_broken: false, without_records: 0, has_entered: false, is_finished: false }
    }

    /// Moves to the next record, or to the end.
    pub fn skip_gap(&mut self, window: &mut Window) -> Result<()> {
        if window.offset() == 0 && !self.is_finished {
            self.enter_array(window, 0)?;
        }
        while !self.is_finished {
            match next_byte(window, b",")? {
                Some(b']') => {
                    window.advance(1);
                    self.enter_array(window, self.path.len())?;
                }
                Some(_) => break,
                None => (self.is_broken, self.is_finished) = (true, true),
            }
        }
        Ok(())
    }

    /// Moves past the `[` of the next array of records, from between the members of the object that is `depth` deep.
    fn enter_array(&mut self, window: &mut Window, mut depth: usize) -> Result<()> {
        let mut has_records = depth > 0;
        loop {
            match (depth, next_byte(window, if depth == 0 { b",[]" } else { b"," })?) {
                (0, None) => {
                    // Only an array of envelopes has punctuation outside them.
                    self.is_broken |= window.behind().trim_ascii_end().ends_with(b",");
                    self.is_finished = true;
                    return Ok(());
                }
                (0, Some(b'{')) => (depth, has_records) = (1, false),
                (1.., Some(b'}')) => {
                    depth -= 1;
                    self.without_records += u64::from(depth == 0 && !has_records);
                }
                (1.., Some(b'"')) if let Some(key) = read_key(window)? => {
                    let is_on_path = folded(&key) == self.path[depth - 1];
                    match (next_byte(window, b"")?, depth == self.path.len()) {
                        (Some(b'['), true) if is_on_path => {
                            window.advance(1);
                            self.has_entered = true;
                            return Ok(());
                        }
                        (Some(b'{'), false) if is_on_path => depth += 1,
                        _ => {
                            skip_value(window, &mut MalformedRecord::new(Some(Limit::Size)))?;
                            continue;
                        }
                    }
                }
                _ => {
                    while !window.is_at_end()? {
                        window.advance(window.rest().len());
                    }
                    (self.is_broken, self.is_finished) = (true, true);
                    return Ok(());
                }
            }
            window.advance(1);
        }
    }

    /// Frames the item at the start of the window, and finds its values if `keys` are given.
    pub fn frame(&mut self, window: &mut Window, keys: Option<&mut KeyMatcher>) -> Result<Frame> {
        let (scanned, reached) = scan_value(window, keys)?;
        let limit = if reached > MAX_RECORD_BYTES { Some(Limit::Size) } else { scanned.err().and_then(exceeded_limit) };
        if let (Ok((end, Kind::Object)), None) = (scanned, limit) {
            return Ok(Frame::WellFormed { length: end, stride: end, newlines: None });
        }
        // Unless its brackets and quotes match, the rest of the envelope cannot be told from it, and that is a gate.
        let mut record = MalformedRecord::new(limit);
        self.is_broken |= !skip_value(window, &mut record)?;
        if record.bytes.is_empty() && !window.is_at_end()? {
            record.consume(window, 1);
        }
        Ok(Frame::Malformed(record))
    }
}

/// Moves past white space and these separators, and returns the byte after them.
fn next_byte(window: &mut Window, separators: &[u8]) -> Result<Option<u8>> {
    loop {
        let length = match window.peek(BYTE_ORDER_MARK.len())? {
            BYTE_ORDER_MARK => BYTE_ORDER_MARK.len(),
            _ => {
                window.rest().iter().take_while(|byte| byte.is_ascii_whitespace() || separators.contains(byte)).count()
            }
        };
        if length == 0 {
            return Ok(window.rest().first().copied());
        }
        window.advance(length);
    }
}

/// Moves past a key and its colon.
fn read_key(window: &mut Window) -> Result<Option<String>> {
    let Ok((end, _)) = scan::string(window.peek(MAX_KEY_BYTES)?, 0) else { return Ok(None) };
    let key = unquoted(&window.rest()[..end]);
    window.advance(end);
    Ok((next_byte(window, b"")? == Some(b':')).then(|| window.advance(1)).map(|()| key))
}

fn unquoted(string: &[u8]) -> String {
    scalar_text(&String::from_utf8_lossy(string))
}

/// Moves up to the comma or the bracket that ends a value of any size, and returns whether its own brackets match.
fn skip_value(window: &mut Window, skipped: &mut MalformedRecord) -> Result<bool> {
    // One bit for each of the innermost 128 brackets, which is set for a square one.
    let (mut depth, mut open, mut is_matched) = (0u64, 0u128, true);
    let (mut is_quoted, mut is_escaped) = (false, false);
    while !window.is_at_end()? {
        let end = window.rest().iter().position(|&byte| {
            match byte {
                _ if std::mem::take(&mut is_escaped) => {}
                b'\\' => is_escaped = is_quoted,
                b'"' => is_quoted = !is_quoted,
                _ if is_quoted => {}
                b',' | b'}' | b']' if depth == 0 => return true,
                b'{' | b'[' => (depth, open) = (depth + 1, open << 1 | u128::from(byte == b'[')),
                b'}' | b']' => {
                    is_matched &= (open & 1 == 1) == (byte == b']') || open == 0 && byte == b']';
                    (depth, open) = (depth - 1, open >> 1);
                }
                _ => {}
            }
            false
        });
        skipped.consume(window, end.unwrap_or(window.rest().len()));
        if end.is_some() {
            return Ok(is_matched);
        }
    }
    Ok(false)
}

/// The layout of a text whose first envelope has an array at `path`. `None` if it has none.
pub fn detect_envelope(mut window: Window, path: &[String]) -> Result<Option<Layout>> {
    let mut envelope = Envelope::new(path);
    envelope.skip_gap(&mut window)?;
    let indent = line_indent(window.behind(), window.newline());
    Ok((envelope.without_records == 0 || envelope.has_entered).then_some(Layout::Envelope { indent }))
}

/// What the first object of a text has in its largest array of objects.
#[derive(Default)]
pub struct Wrapped {
    pub path: Vec<String>,
    /// The keys of the array's first item.
    pub inner_keys: Vec<String>,
    /// The object's own keys, as far as the sample reaches.
    pub outer_keys: Vec<String>,
    /// Whether the object ends in the sample, and whether anything follows it there.
    pub is_whole: bool,
    pub is_followed: bool,
    array_bytes: usize,
}

impl Wrapped {
    pub fn find(sample: &[u8]) -> Option<Self> {
        let (sample, mut wrapped) = (sample.trim_ascii(), Self::default());
        let end = sample.starts_with(b"{").then(|| wrapped.search(sample, 0, &mut Vec::new()))?;
        (wrapped.is_whole, wrapped.is_followed) = (end.is_ok(), end.is_ok_and(|end| end < sample.len()));
        (!wrapped.path.is_empty()).then_some(wrapped)
    }

    fn search(&mut self, bytes: &[u8], at: usize, path: &mut Vec<String>) -> ScanResult<usize> {
        each_member(bytes, at, |key, start| {
            self.outer_keys.extend(path.is_empty().then(|| key.clone()));
            path.push(key);
            let end = match bytes.get(start) {
                Some(b'{') if path.len() < MAX_GUESSED_DEPTH => self.search(bytes, start, path),
                _ => scan::value(bytes, start, 0).map(|(end, _)| end),
            };
            let (first, length) = (scan::skip_space(bytes, start + 1), end.unwrap_or(bytes.len()) - start);
            let has_objects = (bytes.get(start), bytes.get(first)) == (Some(&b'['), Some(&b'{'));
            if has_objects
                && length > self.array_bytes
                && path.iter().all(|key| !key.contains('.') && !key.trim().is_empty())
            {
                (self.path, self.array_bytes, self.inner_keys) = (path.clone(), length, Vec::new());
                // The sample may end in it.
                let _ = each_member(bytes, first, |key, start| {
                    self.inner_keys.push(key);
                    Ok(scan::value(bytes, start, 0)?.0)
                });
            }
            path.pop();
            end
        })
    }
}

/// `member` gets each key and the start of its value, and returns the end of that.
fn each_member(
    bytes: &[u8],
    at: usize,
    mut member: impl FnMut(String, usize) -> ScanResult<usize>,
) -> ScanResult<usize> {
    scan::scan_items(bytes, at, 0, b'}', |key| {
        let end = scan::string(bytes, key)?.0;
        member(unquoted(&bytes[key..end]), scan::skip_colon(bytes, end)?)
    })
}
