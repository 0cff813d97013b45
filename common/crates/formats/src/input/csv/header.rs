//! Finds a CSV file's header and delimiter: the line and the delimiter that name the most columns.

use std::collections::HashSet;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use memchr::{memchr, memchr_iter};
use thresher_base::limits::MAX_COLUMNS;
use thresher_base::{Error, Location, Result};
use thresher_job::Source;

use super::split::{Fault, Splitter};
use super::{Dialect, Fingerprint};
use crate::input::names::{Names, too_many_columns};
use crate::input::{Notes, folded};

/// How many lines that are not blank may lie above the header.
pub(super) const TITLE_LINES: usize = 100;

#[derive(Default)]
pub struct Header {
    /// Where the records start.
    pub end: usize,
    /// Whether the content alone shows that the file is CSV.
    pub heads_a_table: bool,
    delimiter: u8,
    row: u64,
    lines_before: u64,
    pub(super) names: Vec<String>,
    fingerprint: Option<Fingerprint>,
    matches: usize,
    too_wide: bool,
}

impl Header {
    /// The best header in the first bytes of a text. If none names a column, that is the first line.
    pub fn find(
        source: &Source,
        sample: &[u8],
        complete: bool,
        newline: u8,
        encoding: &'static Encoding,
        tabs: bool,
    ) -> Self {
        let (start, announced) = announced_delimiter(sample, newline);
        let delimiters = match source.delimiter.or(announced) {
            Some(delimiter) => vec![delimiter],
            None if tabs => b"\t,;|".to_vec(),
            None => b",;\t|".to_vec(),
        };
        let declared: HashSet<String> =
            source.columns.iter().flat_map(|column| &column.from).map(|name| folded(name)).collect();
        let starts = std::iter::once(start).chain(memchr_iter(newline, &sample[start..]).map(|at| start + at + 1));
        let mut best: Option<(usize, Self)> = None;
        for (place, start) in
            starts.filter(|start| !is_blank_line(&sample[*start..], newline)).take(TITLE_LINES).enumerate()
        {
            for &delimiter in &delimiters {
                let splitter = Splitter::new(delimiter, newline, MAX_COLUMNS);
                let Some(mut header) = Self::read(splitter, sample, start, complete, encoding) else { continue };
                let named: HashSet<String> = header.names.iter().map(|name| folded(name)).collect();
                header.matches = named.intersection(&declared).count();
                if best.as_ref().is_none_or(|(best_place, best)| header.beats(best, *best_place == place)) {
                    best = Some((place, header));
                }
            }
            if best.as_ref().is_some_and(|(_, best)| best.matches > 1 && best.matches * 2 > source.columns.len()) {
                break;
            }
        }
        let Some((place, mut best)) = best else { return Self::default() };
        let named =
            best.matches > 1 || best.matches == 1 && place == 0 && (best.names.len() > 1 || source.columns.len() == 1);
        best.heads_a_table = named && best.fits(&sample[best.end..], complete, newline);
        best
    }

    pub(super) fn read(
        mut splitter: Splitter,
        sample: &[u8],
        start: usize,
        complete: bool,
        encoding: &'static Encoding,
    ) -> Option<Self> {
        let bytes = &sample[start..];
        let (stride, too_wide) = match splitter.split(bytes, complete) {
            Ok((_, stride)) => (stride, false),
            Err(Fault::TooWide) => (0, true),
            Err(Fault::Quotes | Fault::Unfinished) => return None,
        };
        let lines = |end: usize| memchr_iter(splitter.newline, &sample[..end]).count() as u64;
        let mut scratch = String::new();
        let names = splitter.cells.iter().map(|cell| {
            let written = decode(cell.bytes(bytes), encoding);
            cell.unescaped(&written, &mut scratch).trim().to_owned()
        });
        Some(Self {
            end: start + stride,
            delimiter: splitter.delimiter,
            row: lines(start) + 1,
            lines_before: lines(start + stride),
            names: names.collect(),
            fingerprint: (splitter.cells.len() > 1).then(|| Fingerprint::new(&bytes[..stride])),
            too_wide,
            ..Self::default()
        })
    }

    /// Among equals the earlier line wins, unless it is a title that happens to be a column's name.
    fn beats(&self, best: &Self, same_line: bool) -> bool {
        let wider = self.names.len() > best.names.len() && (same_line || self.matches > 0 && best.names.len() == 1);
        self.matches > best.matches || self.matches == best.matches && wider
    }

    /// Whether at least half of the next records have as many cells as this header.
    fn fits(&self, mut bytes: &[u8], complete: bool, newline: u8) -> bool {
        let mut splitter = Splitter::new(self.delimiter, newline, self.names.len());
        let (mut regular, mut records) = (0, 0);
        while records < 20 && !bytes.is_empty() {
            let stride = match splitter.split(bytes, complete) {
                Err(Fault::Unfinished) => break,
                Err(_) => {
                    records += 1;
                    memchr(newline, bytes).map_or(bytes.len(), |at| at + 1)
                }
                Ok((_, stride)) if splitter.is_blank(bytes) => stride,
                Ok((_, stride)) => {
                    records += 1;
                    regular += usize::from(splitter.cells.len() == splitter.width);
                    stride
                }
            };
            bytes = &bytes[stride..];
        }
        regular * 2 >= records
    }

    pub fn dialect(&self, source: &Source, file: &Location, given: &[usize]) -> Result<(Dialect, Option<Notes>)> {
        if self.too_wide {
            return Err(too_many_columns(file));
        }
        let names = Names::new(self.names.iter().map(String::as_str));
        if self.matches == 0 {
            let start = self.names.join(&char::from(self.delimiter).to_string());
            let start: String = start.chars().filter(|c| *c == '\t' || !c.is_control()).take(80).collect();
            return Err(Error::input(
                file,
                format!(
                    "it has no header that names a column of the source, such as `{}`; it starts with `{start}`",
                    source.columns[0].from[0]
                ),
                format!(
                    "add a header line; or set `delimiter`, `encoding` or a column's `from` in [sources.{}]",
                    source.name
                ),
            ));
        }
        let cells: Vec<_> =
            source.columns.iter().map(|column| column.from.iter().find_map(|name| names.find(name))).collect();
        names.require(source, file, given, |column| cells[column].is_some())?;
        let Self { delimiter, row: header_row, lines_before, fingerprint: header, .. } = *self;
        let (width, named) =
            (self.names.len(), self.names.iter().rposition(|name| !name.is_empty()).map_or(0, |at| at + 1));
        Ok((Dialect { delimiter, header_row, lines_before, width, named, header, cells }, names.notes(source)))
    }
}

/// The length of Excel's `sep=;` line, and its delimiter.
pub(super) fn announced_delimiter(sample: &[u8], newline: u8) -> (usize, Option<u8>) {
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

/// The header is needed before the rest of the file has shown its encoding.
fn decode(name: &[u8], encoding: &'static Encoding) -> String {
    let fallback = if std::str::from_utf8(name).is_ok() { UTF_8 } else { WINDOWS_1252 };
    let encoding = if encoding.is_single_byte() { encoding } else { fallback };
    encoding.decode_without_bom_handling(name).0.into_owned()
}
