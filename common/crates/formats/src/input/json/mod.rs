//! JSON Lines, JSON arrays, and concatenated objects.
//!
//! A record is scanned once, to validate it and to find its values. These then go straight from the text into their
//! columns, so a malformed record never touches a column.

mod escapes;
mod keys;
mod layout;
mod scan;
mod stream;
mod template;

use serde::{Deserialize, Serialize};

pub use self::layout::{detect_layout, looks_like_json_lines, starts_with_records};
pub use self::stream::seek_record;

use self::escapes::Unescaper;
use self::keys::{KeyMatcher, ValueSpan};
use self::scan::{Kind, ScanError};
use super::ColumnSink;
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
    Stream(StreamLayout),
}

/// The layout of records that lines do not delimit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct StreamLayout {
    /// Whether the records are the items of an array.
    pub array: bool,
    /// How far records are indented, if each starts a line.
    pub indent: Option<usize>,
    /// Whether all records are on one line.
    pub one_line: bool,
}

pub struct JsonParser {
    layout: Layout,
    keys: KeyMatcher,
    unescaper: Unescaper,
    /// A buffer for the joined items of an array value.
    joined: String,
    /// Whether the text ended inside a record.
    is_cut: bool,
}

impl JsonParser {
    pub fn new(source: &Source, layout: Layout, sinks: &[ColumnSink]) -> Self {
        Self {
            layout,
            keys: KeyMatcher::new(source, sinks),
            unescaper: Unescaper::default(),
            joined: String::new(),
            is_cut: false,
        }
    }

    fn frame_line(&mut self, window: &mut Window, selected: bool) -> Result<Frame> {
        let Some((length, stride)) = window.measure_line()? else {
            return window.consume_malformed_line(Some(Limit::Size)).map(Frame::Malformed);
        };
        let line = &window.rest()[..length];
        let (start, well_formed) =
            (content_start(line), Frame::WellFormed { length, stride, newlines: Some(stride - length) });
        let limit = match line.get(start) {
            None => {
                window.advance(stride);
                return Ok(Frame::Blank);
            }
            Some(_) if !selected => return Ok(well_formed),
            Some(b'{') => match self.keys.scan(window.rest(), start..length) {
                Ok(end) if scan::skip_space(line, end) == length => return Ok(well_formed),
                scanned => scanned.err().and_then(exceeded_limit),
            },
            Some(_) => scan::value(line, start, 0).err().and_then(exceeded_limit),
        };
        window.consume_malformed_line(limit).map(Frame::Malformed)
    }
}

impl Parser for JsonParser {
    fn skip_gap(&mut self, window: &mut Window) -> Result<()> {
        match self.layout {
            Layout::Lines => Ok(()),
            Layout::Stream(_) => stream::skip_gap(window),
        }
    }

    fn frame(&mut self, window: &mut Window, selected: bool) -> Result<Frame> {
        match &self.layout {
            Layout::Lines => self.frame_line(window, selected),
            Layout::Stream(layout) => {
                stream::frame(window, layout, selected.then_some(&mut self.keys), &mut self.is_cut)
            }
        }
    }

    fn locate_values(&mut self, record: &str) -> bool {
        let object = record.find('{').unwrap_or(0)..record.len();
        self.keys.scan(record.as_bytes(), object).is_ok()
    }

    fn push(&mut self, record: &str, sinks: &mut [ColumnSink]) {
        self.keys.accept_record();
        for (sink, &ValueSpan { start, end, kind, .. }) in sinks.iter_mut().zip(&self.keys.spans) {
            if !matches!(kind, Kind::Text | Kind::EscapedText) {
                push_unquoted(sink, kind, &record[start..end], &mut self.unescaper, &mut self.joined);
            } else if sink.ignores_text {
                sink.builder.push_null();
            } else {
                sink.builder.push_text(match kind {
                    _ if sink.only_presence && starts_with_visible_char(&record.as_bytes()[start..]) => {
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
        findings.unseen_columns = self.keys.unseen_columns();
        findings.too_wide = self.keys.too_wide;
        let lacks_bracket = window.is_exhausted()
            && window.rest().is_empty()
            && window.behind().trim_ascii_end().last().is_some_and(|last| *last != b']');
        findings.unclosed =
            matches!(self.layout, Layout::Stream(StreamLayout { array: true, .. })) && (lacks_bracket || self.is_cut);
    }
}

#[inline(never)]
fn push_unquoted(sink: &mut ColumnSink, kind: Kind, raw: &str, unescaper: &mut Unescaper, joined: &mut String) {
    let builder = &mut sink.builder;
    match kind {
        Kind::Null => builder.push_null(),
        Kind::Number => builder.push_number(raw),
        Kind::Bool => builder.push_text(raw),
        Kind::Array if builder.column().kind == ColumnType::Text && join_items(raw, unescaper, joined) => {
            builder.push_text(joined)
        }
        _ => builder.push_invalid(),
    }
}

/// Skips white space, and the byte-order mark that concatenated files have at the start of a later line.
#[inline]
fn content_start(line: &[u8]) -> usize {
    scan::skip_space(line, if line.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK.len() } else { 0 })
}

/// Whether a string's first character shows that it is not blank.
#[inline]
fn starts_with_visible_char(quoted: &[u8]) -> bool {
    matches!(quoted, [_, first, ..] if first.is_ascii_graphic() && !matches!(first, b'"' | b'\\'))
}

fn exceeded_limit(error: ScanError) -> Option<Limit> {
    error.too_deep.then_some(Limit::Depth)
}

/// Writes an array's items to `joined`, one to a line. Returns `false` if an item cannot be represented as text.
fn join_items(array: &str, unescaper: &mut Unescaper, joined: &mut String) -> bool {
    joined.clear();
    let scanned = scan::scan_items(array.as_bytes(), 0, 0, b']', |start| {
        let (end, kind) = scan::value(array.as_bytes(), start, 1)?;
        match kind {
            Kind::Null => return Ok(end),
            Kind::Text | Kind::EscapedText => joined.push_str(unescaper.unescape(array, start..end)),
            Kind::Number | Kind::Bool => joined.push_str(&array[start..end]),
            Kind::Array | Kind::Object | Kind::NotFinite => return Err(ScanError { at: start, too_deep: false }),
        }
        joined.push('\n');
        Ok(end)
    });
    scanned.is_ok()
}
