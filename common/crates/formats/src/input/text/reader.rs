//! Reads one piece of a text file into batches.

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
use super::{Frame, Limit, Parser, Scrap, Syntax, Text, TextForm, Window, as_text};
use crate::input::csv::CsvParser;
use crate::input::json::JsonParser;
use crate::input::{BATCH_BYTES, Batch, Findings, Origin, Sink, batch_rows};

/// About how far apart marks are. Each takes some four bytes of a verdict.
const SPACING: u64 = 8 << 10;
/// A mark this far beyond what has been read is sought in the file, and not read up to.
const WORTH_SEEKING: u64 = 16 << 10;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct TextFindings {
    /// Where the first record that is not the piece's own starts.
    pub end: u64,
    pub lines: u64,
    /// The line of the last record, where the file is taken to have only one.
    pub last_line: u64,
    /// Records with a character that takes several bytes of valid UTF-8.
    pub utf8: u64,
    /// Records that are not UTF-8, and of those the ones that look like Windows-1252.
    pub undecodable: u64,
    pub western: u64,
    /// Those that look like a code page for another script, such as Cyrillic or Chinese.
    pub other_script: u64,
    pub too_long: u64,
    pub too_deep: u64,
    pub too_wide: bool,
    pub unclosed: bool,
    /// Broken records that hold objects which may be records.
    pub doubtful: u64,
    pub undeclared: BTreeSet<String>,
}

pub struct TextReader {
    window: Window,
    end: u64,
    encoding: &'static Encoding,
    counts_records: bool,
    /// The text, if seeking in it is cheap.
    seekable: Option<(Text, Reader)>,
    /// Those made so far or, with `only`, those that an earlier reading made.
    pub marks: Marks,
    /// The offset from which the next mark is made.
    mark_due: u64,
    parser: Box<dyn Parser>,
    sinks: Vec<Sink>,
    width: usize,
    only: Option<Peekable<std::vec::IntoIter<u64>>>,
    /// The last of `only` for which a mark was looked up.
    approached: Option<u64>,
    records: u64,
    findings: TextFindings,
}

impl TextReader {
    pub fn open(
        source: &Source,
        file: &Reader,
        form: &TextForm,
        range: Range<u64>,
        sinks: Vec<Sink>,
        only: Option<Vec<u64>>,
    ) -> Result<Self> {
        Ok(Self {
            window: form.text.window(file, range.start, form.newline)?,
            end: range.end,
            encoding: form.text.framed_encoding(),
            counts_records: form.counts_records(),
            seekable: form
                .text
                .seekable_length(file)
                .filter(|_| file.is_on_disk())
                .map(|_| (form.text.clone(), file.clone())),
            marks: Marks::default(),
            mark_due: if only.is_none() { range.start + SPACING } else { u64::MAX },
            parser: match &form.syntax {
                Syntax::Json(layout) => Box::new(JsonParser::new(source, *layout, &sinks)),
                Syntax::Csv(dialect) => Box::new(CsvParser::new(dialect, form.newline, &sinks)),
            },
            sinks,
            width: source.columns.len(),
            only: only.map(|only| only.into_iter().peekable()),
            approached: None,
            records: 0,
            findings: TextFindings::default(),
        })
    }

    pub fn next_batch(&mut self) -> Result<Option<Batch>> {
        let mut batch = Batch { rows: 0, columns: vec![None; self.width], malformed: Vec::new(), origins: Vec::new() };
        let (most_rows, mut bytes) = (batch_rows(self.sinks.len()), 0);
        // Text that has just been parsed should still be in the processor's cache when it is written.
        while batch.rows < most_rows && bytes < BATCH_BYTES / 4 {
            let wanted = match self.only.as_mut().map(|only| only.peek().copied()) {
                None => true,
                Some(Some(next)) => {
                    if self.approached.replace(next) != Some(next) {
                        self.approach(next)?;
                    }
                    next <= self.records
                }
                Some(None) => break,
            };
            self.parser.skip_gap(&mut self.window)?;
            if self.window.offset() >= self.end || self.window.is_at_end()? {
                break;
            }
            if self.window.offset() >= self.mark_due {
                self.marks.push(Mark { record: self.records, line: self.window.line(), offset: self.window.offset() });
                self.mark_due = self.window.offset() + SPACING;
            }
            let line = (wanted && self.only.is_some()).then(|| self.line());
            if self.counts_records {
                self.findings.last_line = self.window.line();
            }
            match self.parser.frame(&mut self.window, wanted)? {
                Frame::Blank => continue,
                Frame::Sound { length, stride, newlines } => {
                    if wanted {
                        self.add_sound(&mut batch, length, line);
                        bytes += length;
                    }
                    match newlines {
                        Some(newlines) => self.window.advance_lines(stride, newlines),
                        None => self.window.advance(stride),
                    }
                }
                Frame::Broken(scrap) if wanted => {
                    self.add_broken(&mut batch, &scrap, line);
                    bytes += scrap.bytes.len();
                }
                Frame::Broken(_) => {}
            }
            self.records += 1;
            if wanted {
                batch.rows += 1;
                self.only.as_mut().and_then(Iterator::next);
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
        self.parser.finish(&self.window, &mut self.findings);
        let evidence = self.sinks.iter_mut().map(|sink| (sink.column, sink.builder.take_evidence()));
        Findings::new(self.records, evidence, Some(self.findings))
    }

    /// Moves to the last mark that is not past `record`, if that lies ahead.
    fn approach(&mut self, record: u64) -> Result<()> {
        let Some(mark) = self.marks.before(record).filter(|mark| mark.record > self.records) else { return Ok(()) };
        let unread = mark.offset.saturating_sub(self.window.offset() + self.window.rest().len() as u64);
        if let Some((text, file)) = self.seekable.as_ref().filter(|_| unread > WORTH_SEEKING) {
            self.window = text.window(file, mark.offset, self.window.newline())?;
        }
        self.records = mark.record;
        self.window.start_at(mark.offset, mark.line)
    }

    fn line(&mut self) -> u64 {
        if self.counts_records { self.records } else { self.window.line() }
    }

    #[inline]
    fn add_sound(&mut self, batch: &mut Batch, length: usize, line: Option<u64>) {
        let bytes = &self.window.rest()[..length];
        batch.origins.extend(line.map(|line| origin(line, bytes, self.encoding)));
        if self.encoding != UTF_8 {
            let record = self.encoding.decode_without_bom_handling(bytes).0;
            if let Cow::Owned(record) = &record {
                self.parser.locate(record);
            }
            self.parser.push(&record, &mut self.sinks);
        } else if let Some((record, is_ascii)) = as_text(bytes) {
            self.findings.utf8 += u64::from(!is_ascii);
            self.parser.push(record, &mut self.sinks);
        } else {
            self.findings.weigh_undecodable(bytes);
            self.add_malformed(batch);
        }
    }

    fn add_broken(&mut self, batch: &mut Batch, scrap: &Scrap, line: Option<u64>) {
        self.findings.too_long += u64::from(scrap.limit == Some(Limit::Size));
        self.findings.too_deep += u64::from(scrap.limit == Some(Limit::Depth));
        self.findings.doubtful += u64::from(scrap.doubtful);
        batch.origins.extend(line.map(|line| origin(line, &scrap.bytes, self.encoding)));
        self.add_malformed(batch);
    }

    fn add_malformed(&mut self, batch: &mut Batch) {
        batch.malformed.push(batch.rows as u32);
        self.sinks.iter_mut().for_each(|sink| sink.builder.push_null());
    }
}

impl TextFindings {
    fn weigh_undecodable(&mut self, record: &[u8]) {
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
    Origin { line, raw: encoding.decode_without_bom_handling(record).0.trim_end_matches('\r').to_owned() }
}
