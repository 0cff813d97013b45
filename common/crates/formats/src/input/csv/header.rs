//! Finds a CSV file's header and delimiter: the line and the delimiter that name the most columns.

use std::collections::HashSet;

use thresher_base::wording::counted;
use thresher_base::{Error, Location, Result};
use thresher_job::{HeaderLine, Source};

use super::irregular::swallows_lines;
use super::sample::{Record, Sample};
use super::{Dialect, Fingerprint, guess};
use crate::input::names::{Names, position_of, too_many_columns};
use crate::input::text::{Irregularity, Skipped};
use crate::input::{Notes, folded};

/// How many lines that are not blank may lie above the header.
pub(super) const MAX_TITLE_LINES: usize = 100;
/// How many of the records after a header are held against it.
const NEXT_RECORDS: usize = 20;

#[derive(Default)]
pub struct Header {
    /// Where its line starts, and where the records do. They are equal if there is no header.
    start: usize,
    pub end: usize,
    /// Whether the content alone shows that the file is CSV.
    pub looks_like_csv: bool,
    delimiter: u8,
    names: Vec<String>,
    fingerprint: Option<Fingerprint>,
    /// How many of the source's input names it has.
    pub matches: usize,
    too_wide: bool,
    /// Whether a line above it is a header too, with rows of its own.
    follows_another: bool,
}

impl Header {
    /// Finds the best header in a sample. If no line names a column, that is the first line.
    ///
    /// `prefer_tabs` makes the tab win over other delimiters that fit equally well. `path_columns` have no cell.
    pub fn find(source: &Source, sample: &Sample, prefer_tabs: bool, path_columns: &[usize]) -> Self {
        let (start, declared_by_file) = sample.sep_line();
        let delimiters = match source.delimiter.filter(|_| !sample.is_sheet).or(declared_by_file) {
            Some(delimiter) => vec![delimiter],
            None if prefer_tabs => b"\t,;|".to_vec(),
            None => b",;\t|".to_vec(),
        };
        let starts: Vec<usize> = match sample.options.header {
            HeaderLine::Absent => return Self::by_position(source, sample, start, &delimiters, path_columns),
            HeaderLine::At(line) => {
                // A header may be written as a comment.
                let mark = |start: usize| {
                    sample.options.comment.as_ref().filter(|mark| sample.bytes[start..].starts_with(mark.as_bytes()))
                };
                let start = sample.line_starts(0).nth(line as usize - 1);
                Vec::from_iter(start.map(|start| start + mark(start).map_or(0, String::len)))
            }
            HeaderLine::Detected => sample
                .line_starts(start)
                .filter(|start| sample.has_content(&sample.bytes[*start..]))
                .take(MAX_TITLE_LINES)
                .collect(),
        };
        let declared: HashSet<String> =
            source.columns.iter().flat_map(|column| &column.from).map(|name| folded(name)).collect();
        let mut best: Option<(usize, Self)> = None;
        for (line_index, start) in starts.into_iter().enumerate() {
            for &delimiter in &delimiters {
                let Some(record) = sample.record_at(start, delimiter) else { continue };
                let mut header = Self::of(sample, record, delimiter);
                header.matches = header
                    .names
                    .iter()
                    .map(|name| folded(name))
                    .collect::<HashSet<_>>()
                    .intersection(&declared)
                    .count();
                match &best {
                    Some((best_line, best)) if !header.is_better_than(best, *best_line == line_index) => continue,
                    Some((best_line, best)) => {
                        let has_rows =
                            best.matches > 1 && best_line + 1 < line_index && best.fits_next_records(sample, start);
                        header.follows_another = best.follows_another || has_rows;
                    }
                    None => {}
                }
                best = Some((line_index, header));
            }
            if best.as_ref().is_some_and(|(_, best)| best.matches > 1 && best.matches * 2 > source.columns.len()) {
                break;
            }
        }
        let Some((line_index, mut best)) = best else { return Self::default() };
        // A single match counts only on the first line, and only if that is not a title above a wider table.
        let single_match_counts = line_index == 0 && (best.names.len() > 1 || source.columns.len() == 1);
        let names_columns = best.matches > 1 || (best.matches == 1 && single_match_counts);
        best.looks_like_csv = names_columns && best.fits_next_records(sample, usize::MAX);
        if matches!(sample.options.header, HeaderLine::At(_)) {
            best.matches += declared.iter().filter(|name| position_of(name).is_some()).count();
        }
        best
    }

    /// Whether it is a line of the file, and not made up for a file that has none.
    pub fn names_columns(&self) -> bool {
        self.end > self.start
    }

    fn of(sample: &Sample, record: Record, delimiter: u8) -> Self {
        let Record { start, length, end, cells, is_too_wide } = record;
        let fingerprint = (cells.len() > 1).then(|| Fingerprint::new(&sample.bytes[start..start + length]));
        Self { start, end, delimiter, names: cells, fingerprint, too_wide: is_too_wide, ..Self::default() }
    }

    /// Names the cells of a file without a header after the source's columns.
    fn by_position(source: &Source, sample: &Sample, start: usize, delimiters: &[u8], path_columns: &[usize]) -> Self {
        let (delimiter, width) = guess::best_delimiter(sample, start, delimiters).unwrap_or((delimiters[0], 1));
        let has_position = |index: &usize| source.columns[*index].from.iter().any(|name| position_of(name).is_some());
        let in_order = (0..source.columns.len()).filter(|index| !path_columns.contains(index) && !has_position(index));
        let mut names = Vec::from_iter(in_order.map(|index| source.columns[index].from[0].clone()));
        // A sheet's rows end at their last value.
        let widest = sample.records(start, delimiter).map(|record| record.cells.len()).max().unwrap_or(0);
        names.resize(
            if sample.is_sheet { widest.max(names.len()) } else { width.max(widest.min(names.len())) },
            String::new(),
        );
        Self { start, end: start, looks_like_csv: true, delimiter, names, matches: 1, ..Self::default() }
    }

    /// Whether this is a better header than `best`. On a tie the earlier line wins, unless it is a title that happens
    /// to be a column's name.
    fn is_better_than(&self, best: &Self, same_line: bool) -> bool {
        let wider = self.names.len() > best.names.len() && (same_line || self.matches > 0 && best.names.len() == 1);
        self.matches > best.matches || self.matches == best.matches && wider
    }

    /// Whether at least half of the next records that start before `end` have as many cells as this header.
    fn fits_next_records(&self, sample: &Sample, end: usize) -> bool {
        let next = Vec::from_iter(
            sample.records(self.end, self.delimiter).take(NEXT_RECORDS).filter(|record| record.start < end),
        );
        let width = self.names.len();
        let is_regular =
            |record: &&Record| record.cells.get(width..).is_some_and(|rest| rest.iter().all(String::is_empty));
        next.iter().filter(is_regular).count() * 2 >= next.len()
    }

    pub fn dialect(
        &self,
        source: &Source,
        sample: &Sample,
        file: &Location,
        path_columns: &[usize],
    ) -> Result<(Dialect, Notes)> {
        let next = Vec::from_iter(sample.records(self.end, self.delimiter).take(5 * NEXT_RECORDS));
        self.check(source, sample, file, &next)?;
        let mut header = self.names.clone();
        if sample.is_sheet {
            header.resize(next.iter().map(|record| record.cells.len()).fold(header.len(), usize::max), String::new());
        }
        let has_header = self.names_columns();
        let of_width = |width: usize| next.iter().filter(|record| record.cells.len() == width).count();
        let mut dialect = Dialect {
            header_row: has_header.then(|| sample.lines_before(self.start) + 1),
            lines_before: sample.lines_before(self.end),
            header: self.fingerprint,
            comment: sample.comment(),
            rows_end_in_delimiter: of_width(header.len()) * 2 < next.len()
                && next.iter().any(|record| record.cells.len() > header.len()),
            ..Dialect::of_names(source, self.delimiter, sample.quote(), sample.is_sheet, &header)
        };
        if !has_header {
            dialect.named_width = header.len();
        }
        let names = Names::new(header.iter().map(String::as_str)).for_columns(&source.columns);
        let has_cell = |column: usize| dialect.cells[column].is_some();
        names.require(source, file, path_columns, has_cell)?;
        let has_values =
            |cell: usize| next.iter().any(|record| record.cells.get(cell).is_some_and(|value| !value.is_empty()));
        let mut notes = names.notes(source, has_cell, has_values);
        notes.warnings.extend(self.rows_above_warning(sample));
        notes
            .skipped
            .extend(Some((Skipped::AboveHeader, sample.lines_before(self.start))).filter(|(_, lines)| *lines > 0));
        Ok((dialect, Notes { header, ..notes }))
    }

    /// Fails if the rows that follow would be misread.
    fn check(&self, source: &Source, sample: &Sample, file: &Location, next: &[Record]) -> Result<()> {
        let (line, width) = (sample.lines_before(self.start) + 1, self.names.len());
        let is_header_ambiguous = sample.options.quote.is_none()
            && swallows_lines(
                sample.bytes[self.start..self.end].trim_ascii_end(),
                &sample.tokenizer(self.delimiter),
                None,
            )
            .is_some();
        let irregularity = match () {
            _ if self.too_wide => return Err(too_many_columns(file)),
            _ if self.matches == 0 => return Err(self.no_header(source, file)),
            _ if self.follows_another => Irregularity::ChangedHeader,
            _ if is_header_ambiguous && !sample.is_sheet => Irregularity::SwallowedRows,
            _ if !sample.is_sheet
                && next.iter().all(|record| record.cells.len() == width + 1)
                && next.iter().filter(|record| !record.cells[width].is_empty()).count() > 1 =>
            {
                let cause = format!(
                    "its header has {}, but each row has one more, as when R writes the names of rows",
                    counted(width, "cell")
                );
                let remedy = "add the missing name to the header, or check `delimiter`; or set `header = false` to go by position";
                return Err(Error::input(file, cause, remedy));
            }
            _ => return Ok(()),
        };
        let (cause, remedy) = irregularity.describe(1, line);
        Err(Error::input(file, cause, remedy))
    }

    fn no_header(&self, source: &Source, file: &Location) -> Error {
        let start = self.names.join(&char::from(self.delimiter).to_string());
        let start: String = start.chars().filter(|c| *c == '\t' || !c.is_control()).take(80).collect();
        // Without a header, that line is a record.
        let start = if source.may_quote_records() { format!("; it starts with `{start}`") } else { String::new() };
        Error::input(
            file,
            format!(
                "it has no header that names a column of the source, such as `{}`{start}",
                source.columns[0].from[0]
            ),
            format!(
                "set `header = false` if it has none; or set `header`, `delimiter`, `encoding` or a column's `from` in [sources.{}]",
                source.name
            ),
        )
    }

    fn rows_above_warning(&self, sample: &Sample) -> Option<String> {
        let above = sample.records(0, self.delimiter).take_while(|record| record.start < self.start);
        let is_like_row = |record: &Record| {
            record.filled() == self.names.len() && record.cells.iter().any(|cell| cell.parse::<f64>().is_ok())
        };
        let rows = above.filter(is_like_row).count();
        let line = sample.lines_before(self.start) + 1;
        (rows > 0 && self.names.len() > 1 && sample.options.header == HeaderLine::Detected).then(|| {
            format!(
                "{} skipped above the header in line {line}, with as many cells as a row; set `header = {line}` if that is right",
                counted(rows, "line")
            )
        })
    }
}
