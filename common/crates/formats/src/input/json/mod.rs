//! JSON Lines, JSON arrays, and objects one after another.
//!
//! A record is scanned once, to check it and to find its values; these then go straight from the
//! text into their columns. A record that turns out broken has touched none of them.

mod escapes;
mod keys;
mod layout;
mod scan;
mod stream;
mod template;

use serde::{Deserialize, Serialize};

pub use self::layout::{detect_layout, has_lines, opens};
pub use self::stream::seek_record;

use self::escapes::Unescaper;
use self::keys::{Found, Keys};
use self::scan::{Kind, Stop};
use super::Sink;
use super::text::{Frame, Limit, Parser, TextFindings, Window};
use thresher_base::Result;
use thresher_job::{ColumnType, Source};

/// How many of a file's undeclared keys are listed: the first in sorted order.
pub const MAX_UNDECLARED: usize = 1000;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Layout {
    /// Each line is one record.
    Lines,
    /// A record ends where its object does.
    Stream(Stream),
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Stream {
    pub array: bool,
    /// How far records are indented, if each starts a line.
    pub indent: Option<usize>,
    pub one_line: bool,
}

pub struct JsonParser {
    layout: Layout,
    keys: Keys,
    unescaper: Unescaper,
    /// The items of an array.
    joined: String,
}

impl JsonParser {
    pub fn new(source: &Source, layout: Layout, sinks: &[Sink]) -> Self {
        Self { layout, keys: Keys::new(source, sinks), unescaper: Unescaper::default(), joined: String::new() }
    }

    fn frame_line(&mut self, window: &mut Window, wanted: bool) -> Result<Frame> {
        let Some((length, stride)) = window.measure_line()? else {
            return window.scrap_line(Some(Limit::Size)).map(Frame::Broken);
        };
        let line = &window.rest()[..length];
        let (start, sound) = (content_start(line), Frame::Sound { length, stride, newlines: Some(stride - length) });
        let limit = match line.get(start) {
            None => {
                window.advance(stride);
                return Ok(Frame::Blank);
            }
            Some(_) if !wanted => return Ok(sound),
            Some(b'{') => match self.keys.scan(window.rest(), start..length) {
                Ok(end) if scan::space(line, end) == length => return Ok(sound),
                scanned => scanned.err().and_then(limit),
            },
            Some(_) => scan::value(line, start, 0).err().and_then(limit),
        };
        window.scrap_line(limit).map(Frame::Broken)
    }
}

impl Parser for JsonParser {
    fn skip_gap(&mut self, window: &mut Window) -> Result<()> {
        match self.layout {
            Layout::Lines => Ok(()),
            Layout::Stream(_) => stream::skip_gap(window),
        }
    }

    fn frame(&mut self, window: &mut Window, wanted: bool) -> Result<Frame> {
        match &self.layout {
            Layout::Lines => self.frame_line(window, wanted),
            Layout::Stream(layout) => stream::frame(window, layout, wanted.then_some(&mut self.keys)),
        }
    }

    fn locate(&mut self, record: &str) {
        // Decoding changes only the insides of strings, so the record is still sound.
        let _ = self.keys.scan(record.as_bytes(), record.find('{').unwrap_or(0)..record.len());
    }

    fn push(&mut self, record: &str, sinks: &mut [Sink]) {
        self.keys.accept();
        for (sink, &Found { start, end, kind, .. }) in sinks.iter_mut().zip(&self.keys.found) {
            if !matches!(kind, Kind::Text | Kind::EscapedText) {
                push_unquoted(sink, kind, &record[start..end], &mut self.unescaper, &mut self.joined);
            } else if sink.ignores_text {
                sink.builder.push_null();
            } else {
                sink.builder.push_text(match kind {
                    _ if sink.only_presence && starts_visibly(&record.as_bytes()[start..]) => {
                        &record[start + 1..start + 2]
                    }
                    Kind::Text => &record[start + 1..end - 1],
                    _ => self.unescaper.unescape(record, start..end),
                });
            }
        }
    }

    fn finish(&mut self, window: &Window, findings: &mut TextFindings) {
        findings.undeclared = std::mem::take(&mut self.keys.undeclared);
        findings.too_wide = self.keys.too_wide;
        findings.unclosed = matches!(self.layout, Layout::Stream(Stream { array: true, .. }))
            && window.is_exhausted()
            && window.rest().is_empty()
            && window.behind().trim_ascii_end().last().is_some_and(|last| *last != b']');
    }
}

#[inline(never)]
fn push_unquoted(sink: &mut Sink, kind: Kind, written: &str, unescaper: &mut Unescaper, joined: &mut String) {
    let builder = &mut sink.builder;
    match kind {
        Kind::Null => builder.push_null(),
        Kind::Number => builder.push_number(written),
        Kind::Bool => builder.push_text(written),
        Kind::Array if builder.column().kind == ColumnType::Text && join(written, unescaper, joined) => {
            builder.push_text(joined)
        }
        _ => builder.push_invalid(),
    }
}

/// Files that were joined end to end have a byte-order mark at the start of a later line.
#[inline]
fn content_start(line: &[u8]) -> usize {
    scan::space(line, if line.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK.len() } else { 0 })
}

/// Whether a string's first character shows that it is not blank.
#[inline]
fn starts_visibly(quoted: &[u8]) -> bool {
    matches!(quoted, [_, first, ..] if first.is_ascii_graphic() && !matches!(first, b'"' | b'\\'))
}

fn limit(stop: Stop) -> Option<Limit> {
    stop.too_deep.then_some(Limit::Depth)
}

/// Writes an array's items one to a line, and tells whether each of them has a form as text.
fn join(array: &str, unescaper: &mut Unescaper, joined: &mut String) -> bool {
    joined.clear();
    let scanned = scan::items(array.as_bytes(), 0, 0, b']', |start| {
        let (end, kind) = scan::value(array.as_bytes(), start, 1)?;
        match kind {
            Kind::Null => return Ok(end),
            Kind::Text | Kind::EscapedText => joined.push_str(unescaper.unescape(array, start..end)),
            Kind::Number | Kind::Bool => joined.push_str(&array[start..end]),
            Kind::Array | Kind::Object | Kind::NotFinite => return Err(Stop { at: start, too_deep: false }),
        }
        joined.push('\n');
        Ok(end)
    });
    scanned.is_ok()
}
