//! Finds a CSV file's header and delimiter: the line and the delimiter that name the most columns.

use std::collections::HashSet;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use memchr::{memchr, memchr_iter};
use thresher_base::limits::MAX_COLUMNS;
use thresher_base::{Error, Location, Result};
use thresher_job::Source;

use super::split::{SplitError, Tokenizer};
use super::{Dialect, Fingerprint};
use crate::input::names::{Names, too_many_columns};
use crate::input::{Notes, folded};

/// How many lines that are not blank may lie above the header.
pub(super) const MAX_TITLE_LINES: usize = 100;

#[derive(Default)]
pub struct Header {
    /// Where the records start.
    pub end: usize,
    /// Whether the content alone shows that the file is CSV.
    pub looks_like_csv: bool,
    delimiter: u8,
    row: u64,
    lines_before: u64,
    pub(super) names: Vec<String>,
    fingerprint: Option<Fingerprint>,
    /// How many of the source's input names it has.
    matches: usize,
    too_wide: bool,
}

impl Header {
    /// Finds the best header in a sample. If no line names a column, that is the first line.
    ///
    /// `prefer_tabs` makes the tab win over other delimiters that fit equally well.
    pub fn find(
        source: &Source,
        sample: &[u8],
        complete: bool,
        newline: u8,
        encoding: &'static Encoding,
        prefer_tabs: bool,
    ) -> Self {
        let (start, declared_by_file) = parse_sep_line(sample, newline);
        let delimiters = match source.delimiter.or(declared_by_file) {
            Some(delimiter) => vec![delimiter],
            None if prefer_tabs => b"\t,;|".to_vec(),
            None => b",;\t|".to_vec(),
        };
        let declared: HashSet<String> =
            source.columns.iter().flat_map(|column| &column.from).map(|name| folded(name)).collect();
        let starts = std::iter::once(start).chain(memchr_iter(newline, &sample[start..]).map(|at| start + at + 1));
        let mut best: Option<(usize, Self)> = None;
        for (line_index, start) in
            starts.filter(|start| !is_blank_line(&sample[*start..], newline)).take(MAX_TITLE_LINES).enumerate()
        {
            for &delimiter in &delimiters {
                let tokenizer = Tokenizer::new(delimiter, newline, MAX_COLUMNS);
                let Some(mut header) = Self::read(tokenizer, sample, start, complete, encoding) else { continue };
                let folded_names: HashSet<String> = header.names.iter().map(|name| folded(name)).collect();
                header.matches = folded_names.intersection(&declared).count();
                if best
                    .as_ref()
                    .is_none_or(|(best_line_index, best)| header.is_better_than(best, *best_line_index == line_index))
                {
                    best = Some((line_index, header));
                }
            }
            if best.as_ref().is_some_and(|(_, best)| best.matches > 1 && best.matches * 2 > source.columns.len()) {
                break;
            }
        }
        let Some((line_index, mut best)) = best else { return Self::default() };
        // A single match counts only on the first line, and only if that is not a title above a wider table.
        let single_match_counts = line_index == 0 && (best.names.len() > 1 || source.columns.len() == 1);
        let names_columns = best.matches > 1 || (best.matches == 1 && single_match_counts);
        best.looks_like_csv = names_columns && best.fits_next_records(&sample[best.end..], complete, newline);
        best
    }

    /// Parses the record at `start` as a header.
    pub(super) fn read(
        mut tokenizer: Tokenizer,
        sample: &[u8],
        start: usize,
        complete: bool,
        encoding: &'static Encoding,
    ) -> Option<Self> {
        let bytes = &sample[start..];
        let (stride, too_wide) = match tokenizer.split(bytes, complete) {
            Ok((_, stride)) => (stride, false),
            Err(SplitError::TooWide) => (0, true),
            Err(SplitError::InvalidQuotes | SplitError::Incomplete) => return None,
        };
        let lines = |end: usize| memchr_iter(tokenizer.newline, &sample[..end]).count() as u64;
        let mut scratch = String::new();
        let names = tokenizer.cells.iter().map(|cell| {
            let raw = decode_name(cell.bytes(bytes), encoding);
            cell.unescaped(&raw, &mut scratch).trim().to_owned()
        });
        Some(Self {
            end: start + stride,
            delimiter: tokenizer.delimiter,
            row: lines(start) + 1,
            lines_before: lines(start + stride),
            names: names.collect(),
            fingerprint: (tokenizer.cells.len() > 1).then(|| Fingerprint::new(&bytes[..stride])),
            too_wide,
            ..Self::default()
        })
    }

    /// Whether this is a better header than `best`. On a tie the earlier line wins, unless it is a title that happens
    /// to be a column's name.
    fn is_better_than(&self, best: &Self, same_line: bool) -> bool {
        let wider = self.names.len() > best.names.len() && (same_line || self.matches > 0 && best.names.len() == 1);
        self.matches > best.matches || self.matches == best.matches && wider
    }

    /// Whether at least half of the next records have as many cells as this header.
    fn fits_next_records(&self, mut bytes: &[u8], complete: bool, newline: u8) -> bool {
        let mut tokenizer = Tokenizer::new(self.delimiter, newline, self.names.len());
        let (mut regular, mut records) = (0, 0);
        while records < 20 && !bytes.is_empty() {
            let stride = match tokenizer.split(bytes, complete) {
                Err(SplitError::Incomplete) => break,
                Err(_) => {
                    records += 1;
                    memchr(newline, bytes).map_or(bytes.len(), |at| at + 1)
                }
                Ok((_, stride)) if tokenizer.is_blank(bytes) => stride,
                Ok((_, stride)) => {
                    records += 1;
                    regular += usize::from(tokenizer.cells.len() == tokenizer.width);
                    stride
                }
            };
            bytes = &bytes[stride..];
        }
        regular * 2 >= records
    }

    pub fn dialect(
        &self,
        source: &Source,
        file: &Location,
        path_columns: &[usize],
    ) -> Result<(Dialect, Option<Notes>)> {
        if self.too_wide {
            return Err(too_many_columns(file));
        }
        let names = Names::new(self.names.iter().map(String::as_str));
        if self.matches == 0 {
            let start = self.names.join(&char::from(self.delimiter).to_string());
            let start: String = start.chars().filter(|c| *c == '\t' || !c.is_control()).take(80).collect();
            // Without a header, that line is a record.
            let start = if source.may_quote_records() { format!("; it starts with `{start}`") } else { String::new() };
            return Err(Error::input(
                file,
                format!(
                    "it has no header that names a column of the source, such as `{}`{start}",
                    source.columns[0].from[0]
                ),
                format!(
                    "add a header line; or set `delimiter`, `encoding` or a column's `from` in [sources.{}]",
                    source.name
                ),
            ));
        }
        let Self { delimiter, row: header_row, lines_before, fingerprint: header, .. } = *self;
        let dialect = Dialect { header_row, lines_before, header, ..Dialect::of_names(source, delimiter, &self.names) };
        let has_cell = |column: usize| dialect.cells[column].is_some();
        names.require(source, file, path_columns, has_cell)?;
        let notes = Notes { header: self.names.clone(), ..names.notes(source, has_cell).unwrap_or_default() };
        Ok((dialect, Some(notes)))
    }
}

/// The length of Excel's `sep=;` line and the delimiter that it declares, if the sample starts with one.
pub(super) fn parse_sep_line(sample: &[u8], newline: u8) -> (usize, Option<u8>) {
    let Some(end) = memchr(newline, sample) else { return (0, None) };
    match sample[..end].strip_prefix(b"\"").unwrap_or(&sample[..end]) {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter, rest @ ..]
            if delimiter.is_ascii()
                && !b"\"\r\n".contains(delimiter)
                && !rest.iter().any(u8::is_ascii_alphanumeric) =>
        {
            (end + 1, Some(*delimiter))
        }
        _ => (0, None),
    }
}

fn is_blank_line(bytes: &[u8], newline: u8) -> bool {
    bytes.iter().take_while(|byte| **byte != newline).all(|byte| byte.is_ascii_whitespace() || b",;|".contains(byte))
}

/// Guesses each name's encoding, since the header is needed before the rest of the file has been read.
fn decode_name(name: &[u8], encoding: &'static Encoding) -> String {
    let fallback = if std::str::from_utf8(name).is_ok() { UTF_8 } else { WINDOWS_1252 };
    let encoding = if encoding.is_single_byte() { encoding } else { fallback };
    encoding.decode_without_bom_handling(name).0.into_owned()
}
