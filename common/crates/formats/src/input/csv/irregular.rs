//! Recognises records that can be split into cells, and yet are probably not the rows that they seem.

use std::collections::HashMap;

use thresher_job::{Source, folded};

use super::split::Tokenizer;
use crate::input::text::Irregularity;

const TOTAL_LABELS: [&str; 11] = [
    "total",
    "totals",
    "grand total",
    "subtotal",
    "sub-total",
    "sum",
    "summe",
    "gesamt",
    "gesamtsumme",
    "totale",
    "totaal",
];

#[inline]
pub fn is_total_label(cell: &[u8]) -> bool {
    matches!(cell.first().map(|first| first | 0x20), Some(b't' | b'g' | b's')) && (3..16).contains(&cell.len()) && {
        let label = cell.trim_ascii_end().strip_suffix(b":").unwrap_or(cell.trim_ascii_end());
        TOTAL_LABELS.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(label))
    }
}

/// Whether a record spans lines that each have `width` cells if quotes are text. Without a width, they must all have
/// the same.
pub fn swallows_lines(record: &[u8], tokenizer: &Tokenizer, width: Option<usize>) -> Option<Irregularity> {
    let (first, rest) = record.split_at(memchr::memchr(tokenizer.newline, record)?);
    let cells = |line| <[u8]>::split(line, |byte| *byte == tokenizer.delimiter);
    let quoted = cells(first).position(|cell| cell.first() == tokenizer.quote.as_ref());
    // Whether each cell starts like a number, and whether with a space, as it does after a comma in prose. The column of
    // the quote holds text, however that starts.
    let shape = |line| {
        let is_number = |index, cell: &[u8]| {
            Some(index) != quoted && cell.trim_ascii_start().first().is_some_and(u8::is_ascii_digit)
        };
        Vec::from_iter(cells(line).enumerate().map(|(index, cell)| (is_number(index, cell), cell.starts_with(b" "))))
    };
    let (first, mut is_alike, mut full, mut short) = (shape(first), true, 0, 0);
    (first.len() > 1 && width.is_none_or(|width| width == first.len())).then_some(())?;
    for line in rest[1..].split(|byte| *byte == tokenizer.newline).filter(|line| !line.trim_ascii().is_empty()) {
        match shape(line) {
            own if own.len() == first.len() => (is_alike, full) = (is_alike && own == first, full + 1),
            _ => short += 1,
        }
    }
    // Among swallowed rows, one may well be irregular.
    (full > 0 && (short == 0 || is_alike && full > 2 * short)).then_some(())?;
    match (is_alike, first.iter().any(|(is_number, _)| *is_number)) {
        (true, true) => Some(Irregularity::SwallowedRows),
        _ if is_alike || width.is_none() || full > 1 => Some(Irregularity::SwallowedLines),
        _ => None,
    }
}

/// Finds a header among the rows, by the names of the source's columns.
pub struct HeaderSpotter {
    /// For the last five bits of a name's first letter, a bit for those of its last.
    ends: [u32; 32],
    /// Each normalised name, with the cells from which the columns that have it are read.
    names: HashMap<String, Vec<Option<usize>>>,
    /// How many of the columns the file has.
    columns: usize,
    /// The cell of a column in which no word is valid.
    number_cell: Option<usize>,
}

#[derive(PartialEq)]
pub enum Spotted {
    /// It has the same columns in the same places, and is only written in another way.
    Same,
    Changed,
}

fn ends(name: &[u8]) -> Option<(usize, u32)> {
    let is_significant = |byte: &&u8| !matches!(byte, b' ' | b'_' | b'-' | b'\r');
    let name = name.strip_prefix(b"\xef\xbb\xbf").unwrap_or(name);
    Some((usize::from(name.iter().find(is_significant)? & 31), 1 << (name.iter().rfind(is_significant)? & 31)))
}

impl HeaderSpotter {
    /// `cells` has the index of each column's cell.
    pub fn new(source: &Source, cells: &[Option<usize>]) -> Self {
        let number_cell =
            source.columns.iter().zip(cells).find_map(|(column, cell)| cell.filter(|_| column.kind.is_number()));
        let mut spotter =
            Self { ends: [0; 32], names: HashMap::new(), columns: cells.iter().flatten().count(), number_cell };
        for (name, cell) in source
            .columns
            .iter()
            .zip(cells)
            .flat_map(|(column, cell)| column.from.iter().map(move |name| (name, *cell)))
        {
            // Rows may well have numbers that are names.
            if let Some((first, last)) =
                ends(name.as_bytes()).filter(|_| !name.starts_with(|c: char| c.is_ascii_digit()))
            {
                spotter.ends[first] |= last;
                spotter.names.entry(folded(name)).or_default().push(cell);
            }
        }
        spotter
    }

    #[inline]
    pub fn spot(&self, tokenizer: &Tokenizer, record: &[u8]) -> Option<Spotted> {
        if tokenizer.cells.first()?.bytes(record).first().is_some_and(u8::is_ascii_digit) {
            return None;
        }
        let may_be_name = |cell: &[u8]| ends(cell).is_some_and(|(first, last)| self.ends[first] & last != 0);
        let candidates = tokenizer.cells.iter().filter(|cell| may_be_name(cell.bytes(record))).count();
        match candidates {
            0 => None,
            1 => self.shares_first_name(tokenizer, record).then_some(Spotted::Changed),
            _ => self
                .compare(tokenizer, record)
                .or_else(|| self.shares_first_name(tokenizer, record).then_some(Spotted::Changed)),
        }
    }

    /// Whether the record starts as the header does, and has only words, also where a number belongs.
    fn shares_first_name(&self, tokenizer: &Tokenizer, record: &[u8]) -> bool {
        let mut cells = tokenizer.cells.iter().map(|cell| cell.bytes(record));
        let is_first_name = |cell: &[u8]| {
            self.names.get(&folded(&String::from_utf8_lossy(cell))).is_some_and(|at| at.contains(&Some(0)))
        };
        self.number_cell.is_some_and(|cell| cell.max(1) < tokenizer.cells.len())
            && cells.clone().all(|cell| cell.first().is_some_and(u8::is_ascii_alphabetic))
            && cells.next().is_some_and(is_first_name)
    }

    fn compare(&self, tokenizer: &Tokenizer, record: &[u8]) -> Option<Spotted> {
        let mut found = HashMap::new();
        for (index, cell) in tokenizer.cells.iter().enumerate() {
            if let Some((name, cells)) = self.names.get_key_value(&folded(&String::from_utf8_lossy(cell.bytes(record))))
            {
                *found.entry(name).or_insert(false) |= cells.contains(&Some(index));
            }
        }
        let filled = tokenizer.cells.iter().filter(|cell| !cell.is_empty(record)).count();
        let is_same = found.values().all(|is_in_place| *is_in_place) && found.len() >= self.columns;
        (found.len() > 1 && found.len() * 2 > self.columns.min(filled)).then_some(if is_same {
            Spotted::Same
        } else {
            Spotted::Changed
        })
    }
}
