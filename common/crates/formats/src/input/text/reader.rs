//! Reads one range of a text file into batches.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::iter::Peekable;
use std::ops::Range;

use encoding_rs::{Encoding, UTF_8};
use serde::{Deserialize, Serialize};
use thresher_base::Result;
use thresher_job::Source;
use thresher_storage::Reader;

use super::marks::{Mark, Marks};
use super::{Frame, Limit, MalformedRecord, Occurrences, Parser, SkippedLines, StoredText, Syntax, TextFormat, Window};
use crate::block::as_text;
use crate::input::csv::CsvParser;
use crate::input::json::JsonParser;
use crate::input::{BATCH_BYTES, Batch, ColumnSink, Findings, Origin, Positions, batch_rows};

/// The approximate distance between marks. Each takes about four bytes of a verdict.
const MARK_SPACING: u64 = 8 << 10;
/// The reader seeks to a mark that is this far beyond its buffer, and reads up to a nearer one.
const MIN_SEEK_DISTANCE: u64 = 16 << 10;

/// What reading a range of a text file showed. Most fields count records.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct TextFindings {
    /// The offset at which the first record after this range starts.
    pub end: u64,
    pub lines: u64,
    /// The line of the last record. It is tracked only while the file is presumed to be a single line.
    pub last_line: u64,
    /// Records with a character that takes several bytes of valid UTF-8.
    pub utf8: u64,
    /// Records that are not valid in the encoding.
    pub undecodable: u64,
    /// Undecodable records that look like Windows-1252.
    pub western: u64,
    /// Undecodable records that look like a code page for another script, such as Cyrillic or Chinese.
    pub other_script: u64,
    pub too_long: u64,
    pub too_deep: u64,
    /// Whether a JSON record has more keys than the limit on columns.
    pub too_wide: bool,
    /// Whether the file ends inside its outer JSON array.
    pub unclosed: bool,
    /// Malformed records that contain objects which may be records of their own.
    pub doubtful: u64,
    pub undeclared: BTreeSet<String>,
    /// The needed columns that no JSON record has a key for, ascending.
    pub unseen_columns: Vec<usize>,
    pub skipped: SkippedLines,
    pub irregular: Occurrences,
}

pub struct TextReader {
    window: Window,
    end: u64,
    encoding: &'static Encoding,
    counts_records: bool,
    /// What is needed to open a new window, if seeking in the text is cheap.
    seekable: Option<(StoredText, Reader)>,
    /// The marks recorded so far or, with a `selection`, those of an earlier read.
    pub marks: Marks,
    pub with_positions: bool,
    /// The next mark is recorded at the first record from this offset on.
    next_mark_offset: u64,
    parser: Box<dyn Parser>,
    sinks: Vec<ColumnSink>,
    width: usize,
    selection: Option<Peekable<std::vec::IntoIter<u64>>>,
    /// The last selected record for which a mark was looked up.
    last_sought: Option<u64>,
    records: u64,
    findings: TextFindings,
}

impl TextReader {
    pub fn open(
        source: &Source,
        file: &Reader,
        format: &TextFormat,
        range: Range<u64>,
        sinks: Vec<ColumnSink>,
        selection: Option<Vec<u64>>,
    ) -> Result<Self> {
        Ok(Self {
            window: format.stored.window(file, range.start, format.newline)?,
            end: range.end,
            encoding: format.stored.framed_encoding(),
            counts_records: format.counts_records(),
            seekable: format
                .stored
                .seekable_length(file)
                .filter(|_| file.seeks_cheaply())
                .map(|_| (format.stored.clone(), file.clone())),
            marks: Marks::default(),
            with_positions: false,
            next_mark_offset: if selection.is_none() { range.start + MARK_SPACING } else { u64::MAX },
            parser: match &format.syntax {
                Syntax::Json(layout) => Box::new(JsonParser::new(source, *layout, &sinks)),
                Syntax::Csv(dialect) => Box::new(CsvParser::new(source, dialect, format.newline, &sinks)),
            },
            sinks,
            width: source.columns.len(),
            selection: selection.map(|selection| selection.into_iter().peekable()),
            last_sought: None,
            records: 0,
            findings: TextFindings::default(),
        })
    }

    pub fn next_batch(&mut self) -> Result<Option<Batch>> {
        let mut batch = Batch::new(0, vec![None; self.width]);
        batch.positions = self.with_positions.then(Positions::default);
        let (max_rows, mut bytes) = (batch_rows(self.sinks.len()), 0);
        // Text that has just been parsed should still be in the processor's cache when it is written.
        while batch.rows < max_rows && bytes < BATCH_BYTES / 4 {
            let selected = match self.selection.as_mut().map(|selection| selection.peek().copied()) {
                None => true,
                Some(Some(next)) => {
                    if self.last_sought.replace(next) != Some(next) {
                        self.skip_towards(next)?;
                    }
                    next <= self.records
                }
                Some(None) => break,
            };
            self.parser.skip_gap(&mut self.window)?;
            if self.window.offset() >= self.end || self.window.is_at_end()? {
                break;
            }
            if self.window.offset() >= self.next_mark_offset {
                self.marks.push(Mark { record: self.records, line: self.window.line(), offset: self.window.offset() });
                self.next_mark_offset = self.window.offset() + MARK_SPACING;
            }
            let line = (selected && self.selection.is_some()).then(|| self.line());
            let position = self.with_positions.then(|| self.line());
            if self.counts_records {
                self.findings.last_line = self.window.line();
            }
            match self.parser.frame(&mut self.window, selected)? {
                Frame::Skipped(why) => {
                    *self.findings.skipped.entry(why).or_default() += 1;
                    continue;
                }
                Frame::WellFormed { length, stride, newlines } => {
                    if selected {
                        self.add_well_formed(&mut batch, length, line);
                        bytes += length;
                    }
                    match newlines {
                        Some(newlines) => self.window.advance_lines(stride, newlines),
                        None => self.window.advance(stride),
                    }
                }
                Frame::Malformed(record) if selected => {
                    self.add_malformed(&mut batch, &record, line);
                    bytes += record.bytes.len();
                }
                Frame::Malformed(_) => {}
            }
            self.records += 1;
            if selected {
                batch.rows += 1;
                if let Some(positions) = &mut batch.positions {
                    positions.lines.extend(position);
                }
                self.selection.as_mut().and_then(Iterator::next);
            }
        }
        if batch.rows == 0 {
            return Ok(None);
        }
        for sink in &mut self.sinks {
            batch.columns[sink.column] = Some(sink.builder.finish());
        }
        Ok(Some(batch))
    }

    pub fn finish(mut self) -> Findings {
        self.findings.end = self.window.offset();
        self.findings.lines = self.window.line();
        self.parser.finish(&self.window, &mut self.sinks, &mut self.findings);
        let evidence = self.sinks.iter_mut().flat_map(|sink| sink.builder.take_all_evidence());
        Findings::new(self.records, evidence, Some(self.findings))
    }

    /// Skips to the last mark at or before `record`, if that mark is ahead of the window.
    fn skip_towards(&mut self, record: u64) -> Result<()> {
        let Some(mark) = self.marks.before(record).filter(|mark| mark.record > self.records) else { return Ok(()) };
        let unread = mark.offset.saturating_sub(self.window.offset() + self.window.rest().len() as u64);
        if let Some((text, file)) = self.seekable.as_ref().filter(|_| unread > MIN_SEEK_DISTANCE) {
            self.window = text.window(file, mark.offset, self.window.newline())?;
        }
        self.records = mark.record;
        self.window.start_at(mark.offset, mark.line)
    }

    fn line(&mut self) -> u64 {
        if self.counts_records { self.records } else { self.window.line() }
    }

    #[inline]
    fn add_well_formed(&mut self, batch: &mut Batch, length: usize, line: Option<u64>) {
        let bytes = &self.window.rest()[..length];
        batch.origins.extend(line.map(|line| origin(line, bytes, self.encoding)));
        if self.encoding != UTF_8 {
            let record = self.encoding.decode_without_bom_handling(bytes).0;
            if let Cow::Owned(record) = &record {
                // A code page gives a control character or U+FFFD for the bytes that it does not define.
                if record.contains(|c| matches!(c, '\u{80}'..='\u{9f}' | char::REPLACEMENT_CHARACTER)) {
                    self.findings.undecodable += 1;
                    return self.add_null_row(batch);
                }
                self.findings.utf8 += u64::from(as_text(bytes).is_some());
                // A failure is a bug of ours, and must not be blamed on the record.
                assert!(self.parser.locate_values(record), "decoding preserves the syntax");
            }
            self.parser.push(&record, &mut self.sinks);
        } else if let Some((record, is_ascii)) = as_text(bytes) {
            self.findings.utf8 += u64::from(!is_ascii);
            self.parser.push(record, &mut self.sinks);
        } else {
            self.findings.count_undecodable(bytes);
            self.add_null_row(batch);
        }
    }

    fn add_malformed(&mut self, batch: &mut Batch, record: &MalformedRecord, line: Option<u64>) {
        self.findings.too_long += u64::from(record.limit == Some(Limit::Size));
        self.findings.too_deep += u64::from(record.limit == Some(Limit::Depth));
        self.findings.doubtful += u64::from(record.may_hold_records);
        batch.origins.extend(line.map(|line| origin(line, &record.bytes, self.encoding)));
        self.add_null_row(batch);
    }

    /// Adds a row that is listed as malformed and is null in every column.
    fn add_null_row(&mut self, batch: &mut Batch) {
        batch.malformed.push(batch.rows as u32);
        self.sinks.iter_mut().for_each(|sink| sink.builder.push_null());
    }
}

impl TextFindings {
    /// Counts a record that is not valid UTF-8 as evidence for the encoding that it looks like.
    fn count_undecodable(&mut self, record: &[u8]) {
        // Windows-1252 has no character for five of these, and `þ` and `ÿ` are more often damage.
        let is_western = |byte: &u8| !matches!(byte, 0x81 | 0x8d | 0x8f | 0x90 | 0x9d | 0xfe | 0xff);
        // Western words have their accented letters among plain ones.
        let is_word = |run: &[u8]| run.len() > 3 && run.iter().any(|byte| *byte != run[0]);
        self.undecodable += 1;
        if record.utf8_chunks().any(|chunk| !chunk.valid().is_ascii()) {
            self.utf8 += 1;
        } else if record.split(u8::is_ascii).any(is_word) {
            self.other_script += 1;
        } else {
            self.western += u64::from(record.iter().filter(|byte| !byte.is_ascii()).all(is_western));
        }
    }
}

fn origin(line: u64, record: &[u8], encoding: &'static Encoding) -> Origin {
    Origin {
        line,
        raw: encoding.decode_without_bom_handling(record).0.trim_end_matches('\r').to_owned(),
        is_derived: false,
    }
}
