//! JSON Lines, JSON arrays, and concatenated objects.
//!
//! A record is scanned once, to validate it and to find its values. These then go straight from the text into their
//! columns, so a malformed record never touches a column.

mod envelope;
mod layout;
mod stream;

use serde::{Deserialize, Serialize};

pub use self::envelope::{Wrapped, detect_envelope};
pub use self::layout::{detect_layout, looks_like_json_lines, starts_with_records};
pub use self::stream::seek_record;

use self::envelope::Envelope;
use super::ColumnSink;
use super::text::{Frame, Irregularity, Limit, Occurrences, Parser, Skipped, TextFindings, Window};
use crate::json::keys::{KeyMatcher, ValueSpan};
use crate::json::scan::{self, Kind, ScanError};
use thresher_base::Result;
use thresher_job::Source;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Layout {
    /// Each line is one record.
    Lines,
    /// A record ends where its object does.
    Stream(StreamLayout),
    /// The records are the items of the arrays that the source's `records` leads to.
    Envelope { indent: Option<usize> },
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
    envelope: Envelope,
    irregular: Occurrences,
    /// Whether the text ended inside a record.
    is_cut: bool,
}

impl JsonParser {
    pub fn new(source: &Source, layout: Layout, sinks: &[ColumnSink]) -> Self {
        let read = Vec::from_iter(sinks.iter().map(|sink| Some(sink.column).filter(|_| !sink.from_path)));
        let (keys, envelope) = (KeyMatcher::new(&source.columns, &read), Envelope::new(&source.reading.records));
        Self { layout, keys, envelope, irregular: Occurrences::default(), is_cut: false }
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
                return Ok(Frame::Skipped(Skipped::Blank));
            }
            Some(_) if !selected => return Ok(well_formed),
            Some(b'{') => match self.keys.scan(window.rest(), start..length) {
                Ok(end) if scan::skip_space(line, end) == length => return Ok(well_formed),
                scanned => scanned.err().and_then(exceeded_limit),
            },
            Some(_) if holds_json(&line[start..]) => {
                self.irregular.note(Irregularity::JsonInString, window);
                None
            }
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
            Layout::Envelope { .. } => self.envelope.skip_gap(window),
        }
    }

    fn frame(&mut self, window: &mut Window, selected: bool) -> Result<Frame> {
        match &self.layout {
            Layout::Lines => self.frame_line(window, selected),
            Layout::Envelope { .. } => self.envelope.frame(window, selected.then_some(&mut self.keys)),
            Layout::Stream(layout) => {
                if holds_json(window.peek(16)?) {
                    self.irregular.note(Irregularity::JsonInString, window);
                }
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
            match kind {
                Kind::Text | Kind::EscapedText if sink.ignores_text => sink.builder.push_null(),
                Kind::Text | Kind::EscapedText
                    if sink.only_presence && starts_with_visible_char(&record.as_bytes()[start..]) =>
                {
                    sink.builder.push_text(&record[start + 1..start + 2]);
                }
                _ => sink.builder.push_json(record, start..end, kind),
            }
        }
    }

    fn finish(&mut self, window: &Window, sinks: &mut [ColumnSink], findings: &mut TextFindings) {
        self.keys.twins.iter().for_each(|&sink| sinks[sink].builder.note_twin_keys());
        findings.irregular = std::mem::take(&mut self.irregular);
        if self.envelope.without_records > 0 {
            findings.irregular.0.insert(Irregularity::NoRecords, (self.envelope.without_records, 0));
        }
        findings.undeclared = std::mem::take(&mut self.keys.undeclared);
        findings.unseen_columns = self.keys.unseen_columns();
        findings.too_wide = self.keys.too_wide;
        let lacks_bracket = window.is_exhausted()
            && window.rest().is_empty()
            && window.behind().trim_ascii_end().last().is_some_and(|last| *last != b']');
        findings.unclosed = matches!(self.layout, Layout::Stream(StreamLayout { array: true, .. }))
            && (lacks_bracket || self.is_cut)
            || self.envelope.is_broken;
    }
}

/// Whether a text starts with a string that starts with an object.
pub fn holds_json(text: &[u8]) -> bool {
    text.strip_prefix(b"\"{").is_some_and(|rest| rest.trim_ascii_start().starts_with(b"\\"))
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
