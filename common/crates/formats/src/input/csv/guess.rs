//! Finds a CSV file's header, comments and footer when no column is declared yet, from the shapes of its lines.

use std::collections::BTreeMap;

use thresher_base::parse::date;
use thresher_base::parse::number::{self, DecimalMark};

use super::header::MAX_TITLE_LINES;
use super::irregular::is_total_label;
use super::sample::{Record, Sample};

const SAMPLE_RECORDS: usize = 3 * MAX_TITLE_LINES;
const MAX_LABEL_LINES: usize = 12;

pub struct Guess {
    pub delimiter: u8,
    /// One for each cell of a row. It is empty for a column without a name.
    pub names: Vec<String>,
    pub has_header: bool,
    /// Whether lines that start with `#`, and are no rows, lie among the rows or above rows without a header.
    pub has_comments: bool,
    /// Where the rows start.
    pub start: usize,
    /// Whether every row of the sample has all its cells, but for the last few.
    is_regular: bool,
    /// What the first cell of a row mostly is.
    first_kind: Option<Kind>,
    /// For each cell, the largest number that a row has there.
    largest: Vec<f64>,
    /// How the first line starts, if it lies above the table and is no comment.
    pub title: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Year,
    Number,
    Date,
    /// Of email or of the web.
    Address,
    Text,
}

fn kind_of(cell: &str) -> Option<Kind> {
    Some(match cell.parse::<u16>() {
        _ if cell.is_empty() => return None,
        Ok(1900..=2100) => Kind::Year,
        _ if [DecimalMark::Point, DecimalMark::Comma].iter().any(|mark| number::plain(cell, *mark).is_some()) => {
            Kind::Number
        }
        _ if date::parse(cell).is_some() => Kind::Date,
        _ if cell.contains("://")
            || !cell.contains(' ') && cell.split_once('@').is_some_and(|(_, host)| host.contains('.')) =>
        {
            Kind::Address
        }
        _ => Kind::Text,
    })
}

fn kinds_of(record: &Record) -> Vec<Option<Kind>> {
    record.cells.iter().map(|cell| kind_of(cell).map(|kind| kind.max(Kind::Number))).collect()
}

fn magnitude(cell: &str) -> Option<f64> {
    let plain = number::plain(cell, DecimalMark::Point).or_else(|| number::plain(cell, DecimalMark::Comma))?;
    number::double(&plain).map(f64::abs)
}

fn label(record: &Record) -> &str {
    record.cells.iter().find(|cell| !cell.is_empty()).map_or("", String::as_str)
}

fn is_comment(record: &Record) -> bool {
    record.cells[0].starts_with('#')
}

/// The width that has the most cells, and the number of records that have it.
fn common_width(records: &[Record]) -> Option<(usize, usize)> {
    let mut widths: BTreeMap<usize, usize> = BTreeMap::new();
    let has_others = !records.iter().all(is_comment);
    let counted = records.iter().filter(|record| !has_others || !is_comment(record));
    counted.for_each(|record| *widths.entry(record.cells.len()).or_default() += 1);
    widths.into_iter().max_by_key(|&(width, count)| (if count > 1 { count * width } else { 1 }, width))
}

/// For a file without a header: the delimiter that gives the most records the same cells, and the number of those.
pub(super) fn best_delimiter(sample: &Sample, start: usize, delimiters: &[u8]) -> Option<(u8, usize)> {
    let rank = |&delimiter: &u8| {
        let (width, regular) = common_width(&Vec::from_iter(sample.records(start, delimiter).take(SAMPLE_RECORDS)))?;
        Some(((width > 1, regular, (delimiter != b',') == (width > 1), width), delimiter))
    };
    delimiters
        .iter()
        .rev()
        .filter_map(rank)
        .max_by_key(|(rank, _)| *rank)
        .map(|((.., width), delimiter)| (delimiter, width))
}

/// How well a delimiter fits a sample. Greater is better, and the fields count in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    has_several_cells: bool,
    header_has_common_width: bool,
    regular_records: usize,
    /// A comma may also be a decimal mark, so it loses a tie, unless no delimiter divides the lines at all.
    is_preferred: bool,
    width: usize,
}

/// Without a CSV extension, the records must leave no doubt that the file is CSV.
pub fn guess_header(sample: &Sample, has_csv_extension: bool) -> Option<Guess> {
    let (start, declared_by_file) = sample.sep_line();
    let guess = |delimiter: u8| {
        let mut records = Vec::from_iter(sample.records(start, delimiter).take(SAMPLE_RECORDS));
        if sample.is_sheet {
            // A sheet's rows end at their last value.
            let widest = records.iter().map(|record| record.cells.len()).max()?;
            records.iter_mut().for_each(|record| record.cells.resize(widest, String::new()));
        }
        let (width, regular) = common_width(&records)?;
        if !has_csv_extension
            && (width < 2
                || regular < 2
                || regular * 10 < records.iter().filter(|record| !is_comment(record)).count() * 9)
        {
            return None;
        }
        let index = header_index(&records, width)?;
        let rank = Rank {
            has_several_cells: width > 1,
            header_has_common_width: records[index].cells.len() == width,
            regular_records: regular,
            is_preferred: if width > 1 { delimiter != b',' } else { delimiter == b',' },
            width,
        };
        Some((rank, describe(delimiter, &records, index, width)))
    };
    // On a tie the last delimiter wins.
    let delimiters = declared_by_file.map_or(b",|;\t".to_vec(), |delimiter| vec![delimiter]);
    delimiters.into_iter().filter_map(guess).max_by_key(|(rank, _)| *rank).map(|(_, guess)| guess)
}

/// The first record of the table, which is its header if it has one.
fn header_index(records: &[Record], width: usize) -> Option<usize> {
    let mut filled = Vec::from_iter(records.iter().map(Record::filled).filter(|filled| *filled <= width));
    filled.sort();
    // One row may have notes beside it.
    let fullest = *filled.get(filled.len().saturating_sub(2))?;
    // Records may leave their last cells out, or end in a delimiter. A title fills few cells of its row.
    let is_wide = |record: &Record| {
        let cells = record.cells.len();
        (cells >= width || cells > 1 && cells + 1 == width)
            && record.filled() * 2 >= fullest.max(1)
            && (width != 2 || !record.cells[1].is_empty())
    };
    let is_words = |record: &Record| {
        is_wide(record) && record.cells.iter().all(|cell| kind_of(cell).is_none_or(|kind| kind == Kind::Text))
    };
    let ends_at_blank_line = |index: usize| {
        let mut lines = (index..records.len().min(MAX_TITLE_LINES)).take(MAX_LABEL_LINES);
        let last = lines.find(|&at| records.get(at + 1).is_some_and(|next| next.start > records[at].end));
        let Some((block, [header, row, ..])) = last.map(|last| records[index..].split_at(last + 1 - index)) else {
            return false;
        };
        let is_table = block.len() > 1
            && is_words(&block[0])
            && !is_words(row)
            && block[1..].iter().all(|own| kinds_of(own) == kinds_of(row));
        block.iter().all(|record| record.filled() <= 2)
            && !is_table
            && is_words(header)
            && !is_comment(header)
            && header.filled() >= block[0].filled()
            && (!is_words(row) || block[0].filled() < header.filled())
    };
    let ends_at_wider_header = |index: usize| {
        let (filled, mut later) = (records[index].filled(), records[index + 1..].iter().take(MAX_LABEL_LINES));
        let Some(gap) = later.position(|record| record.filled() > filled) else { return false };
        let (header, rows) = (&records[index + gap + 1], &records[index + gap + 2..]);
        filled <= 2
            && !records[index].cells[0].is_empty()
            && is_words(header)
            && header.filled() >= fullest
            && rows.first().is_some_and(|row| !is_words(row))
            && rows.iter().filter(|row| row.filled() > filled).count() * 2 > rows.len()
    };
    let is_preamble = |index: usize| {
        let (record, later) = (&records[index], &records[index + 1..]);
        let next =
            later.iter().find(|record| is_wide(record) && !is_comment(record) && !record.cells[0].ends_with(':'));
        match next {
            // The last comment above the rows may be their header.
            Some(next) if is_comment(record) => is_words(next) || later[0].start != next.start || !is_words(record),
            Some(_) if record.cells[0].ends_with(':') => true,
            // A title, a label with its value, or a block of those that a blank line ends.
            _ => ends_at_blank_line(index) || ends_at_wider_header(index),
        }
    };
    (0..records.len().min(MAX_TITLE_LINES)).find(|&index| is_wide(&records[index]) && !is_preamble(index))
}

fn describe(delimiter: u8, records: &[Record], index: usize, usual_width: usize) -> Guess {
    let first = &records[index];
    let (comments, rows): (Vec<&Record>, Vec<&Record>) =
        records[index + 1..].iter().partition(|record| is_comment(record));
    let width = first.cells.len();
    let has_header = !is_like_rows(first, &rows);
    let is_row = |record: &&Record| record.cells.len() == width && (width == 1 || record.filled() > 1);
    let are_comments = !comments.iter().any(is_row) && (!has_header || !is_comment(first));
    let mut kinds = Vec::from_iter(rows.iter().filter_map(|row| kind_of(&row.cells[0])));
    kinds.sort();
    let mut names = if has_header { first.cells.clone() } else { vec![String::new(); width.max(usual_width)] };
    while names.last().is_some_and(String::is_empty)
        && rows.iter().chain([&first]).all(|row| row.cells.get(names.len() - 1).is_none_or(String::is_empty))
    {
        names.pop();
    }
    let plain_rows = || rows.iter().filter(|row| !is_total_label(label(row).as_bytes()));
    let largest = |cell: usize| plain_rows().filter_map(|row| magnitude(row.cells.get(cell)?)).fold(0.0, f64::max);
    Guess {
        delimiter,
        largest: (0..names.len()).map(largest).collect(),
        title: records[..index].iter().find(|record| !is_comment(record)).map(|record| label(record).to_owned()),
        names,
        has_header,
        has_comments: are_comments
            && (!comments.is_empty() || !has_header && index > 0 && records[..index].iter().all(is_comment)),
        start: if has_header { first.end } else { first.start },
        is_regular: rows.iter().rev().skip_while(|row| row.cells.len() < width).all(|row| row.cells.len() >= width),
        first_kind: kinds.get(kinds.len() / 2).copied(),
    }
}

/// Whether a record has numbers and dates where the rows after it have them, or has their values.
fn is_like_rows(first: &Record, rows: &[&Record]) -> bool {
    let column = |index: usize| rows.iter().filter_map(move |row| row.cells.get(index));
    let kinds = |index: usize| column(index).filter_map(|cell| kind_of(cell));
    let is_typed = |index: &usize| kinds(*index).filter(|kind| *kind != Kind::Text).count() * 2 > kinds(*index).count();
    let typed = Vec::from_iter(
        (0..first.cells.len()).filter(is_typed).filter_map(|index| Some((index, kind_of(&first.cells[index])?))),
    );
    // Columns may be named by their numbers, or by years.
    let whole_numbers =
        |record: &Record| Vec::from_iter(record.cells.iter().filter_map(|cell| cell.parse::<i64>().ok()));
    let counts_up =
        |numbers: &[i64]| numbers.len() > 1 && numbers.windows(2).all(|pair| pair[0].abs_diff(pair[1]) == 1);
    let numbers = whole_numbers(first);
    let has_label = numbers.len() < first.cells.len();
    let are_own_years =
        || rows.len() > 1 && numbers[0] >= 1900 && !rows.iter().any(|row| counts_up(&whole_numbers(row)));
    let is_numbering = counts_up(&numbers) && (numbers[0] == 0 || has_label && (numbers[0] == 1 || are_own_years()));
    let is_years = |index: usize| kinds(index).all(|kind| kind == Kind::Year);
    let fits = |&(index, kind): &(usize, Kind)| match kind {
        Kind::Text => false,
        Kind::Year => is_years(index) || typed.iter().any(|(_, other)| *other != Kind::Year),
        Kind::Number => kinds(index).any(|own| own <= Kind::Number),
        Kind::Date | Kind::Address => kinds(index).any(|own| own == kind),
    };
    let recurs = |(index, name): (usize, &String)| {
        !name.is_empty() && rows.iter().any(|row| row.cells.get(index) == Some(name) && row.cells != first.cells)
    };
    match typed.is_empty() {
        _ if rows.is_empty() => first.cells.iter().all(|cell| kind_of(cell) != Some(Kind::Text)),
        true => {
            first.cells.len() > 1
                && first.cells.iter().enumerate().filter(|cell| recurs(*cell)).count() * 2 >= first.cells.len()
        }
        false => typed.iter().all(fits) && !is_numbering,
    }
}

/// How many of a file's last lines are totals or notes, and the first cell of the first of them.
pub fn guess_footer(guess: &Guess, sample: &Sample, last_lines: &[(u64, Vec<u8>)]) -> Option<(usize, String)> {
    let record = |line: &[u8]| Sample { bytes: line, is_complete: true, ..*sample }.record_at(0, guess.delimiter);
    // A company may be named Total.
    let is_total = |record: &Record| {
        let mut numbers = record
            .cells
            .iter()
            .zip(&guess.largest)
            .filter_map(|(cell, largest)| Some((magnitude(cell)?, *largest)))
            .peekable();
        let texts = record
            .cells
            .iter()
            .filter(|cell| !cell.contains(|c: char| c.is_ascii_digit()) && cell.contains(char::is_alphabetic));
        is_total_label(label(record).as_bytes())
            && texts.count() == 1
            && (guess.first_kind != Some(Kind::Text)
                || numbers.peek().is_none()
                || numbers.any(|(own, largest)| own >= largest))
    };
    let records = Vec::from_iter(last_lines.iter().rev().map_while(|(_, line)| record(line)));
    let width = guess.names.len();
    let is_note = |record: &Record| {
        let is_unlike_row = kind_of(&record.cells[0]) == Some(Kind::Text) && guess.first_kind != Some(Kind::Text);
        let is_short = record.cells.len() < width
            && guess.is_regular
            && !sample.is_sheet
            && record.cells[0].split(' ').count() > 2;
        let is_sentence = record.cells[0].split(' ').count() > 1 && record.cells[0].contains([':', '(', '*', '©']);
        width > 1
            && (record.filled() == 1 && (is_unlike_row || is_sentence) || is_short && record.cells.len() * 2 <= width)
    };
    let count = records.iter().take_while(|record| is_note(record) || width > 1 && is_total(record)).count();
    // A line that closes a quote ends a row.
    let is_whole = |(_, line): &(u64, Vec<u8>)| line.iter().filter(|byte| **byte == b'"').count() % 2 == 0;
    (count > 0 && count < last_lines.len() && last_lines.iter().rev().take(count + 1).all(is_whole))
        .then(|| (count, label(&records[count - 1]).to_owned()))
}

/// Whether a line of a footer has the same kinds of cells as the row before it, and is no total.
pub fn is_like_row(sample: &Sample, delimiter: u8, row: &[u8], line: &[u8]) -> bool {
    let record = |line| Sample { bytes: line, is_complete: true, ..*sample }.record_at(0, delimiter);
    record(row).zip(record(line)).is_some_and(|(row, line)| {
        line.filled() > 1
            && kinds_of(&row) == kinds_of(&line)
            && !label(&line).split(' ').any(|word| is_total_label(word.as_bytes()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_header_is_the_first_line_as_wide_as_most() {
        for (text, has_csv_extension, expected) in [
            ("a,b\n1,2\n", true, Some("a,b")),
            ("a;b\n1,5;2,5\n3,5;4,5\n", true, Some("a;b")),
            ("a,x;b,y\n1,5;2,5\n", true, Some("a,x;b,y")),
            ("a,b\nx;y,2\nz;w,3\n", true, Some("a,b")),
            ("Sales, 2024\n\na\tb\tc\n1\t2\t3\n4\t5\t6\n", true, Some("a\tb\tc")),
            ("Sales,,\na,b,c\n1,2,3\n", true, Some("a,b,c")),
            ("sep=|\na|b\n1,1,1|2\n", true, Some("a|b")),
            ("a,b\n1,2,\n3,4,\n", true, Some("a,b")),
            (",a\n0,x\n1,y\n", true, Some(",a")),
            ("only\n1\n2\n", true, Some("only")),
            ("# Station 12, Leeds\n# units: mm, daily\nday,rain\n2024-01-01,1.5\n", true, Some("day,rain")),
            ("# a note\n# day,rain\n2024-01-01,1.5\n2024-01-02,2\n", true, Some("# day,rain")),
            ("Konto:;12\nVon:;1.1.2024\nBis:;2.1.2024\nTag;Wer;Betrag\n1.1.2024;A;1,5\n", true, Some("Tag;Wer;Betrag")),
            ("Report,Sales\nOwner,Ada\n\nday,rain\n2024-01-01,1.5\n", true, Some("day,rain")),
            ("1001,Ada,2024-01-05\n1002,Bo,2024-01-06\n", true, Some(",,")),
            ("Ada,2019\nBo,2020\n", true, Some(",")),
            ("country,2019,2020\nFR,1.5,2\nDE,3,4\n", true, Some("country,2019,2020")),
            ("item,1,2,3\na,5,7,1\nb,2,2,2\n", true, Some("item,1,2,3")),
            ("item,2024-01-01\na,5\nb,2\n", true, Some("item,2024-01-01")),
            ("name,age,\nAl,NA,vip\nBo,2,\nCy,3,\n", true, Some("name,age,")),
            ("Account,Main,\nPeriod,March,\nday,text,n\n2024-01-01,a,1\n", true, Some("day,text,n")),
            ("name,qty\nAl,1\nBo,2\n\nCy,many\nDi,4\n", true, Some("name,qty")),
            ("Al,1\nBo,2,x\nCy,3,y\n", true, Some(",,")),
            ("Al,,al@y.z\nBo,3,bo@y.z\n", true, Some(",,")),
            ("country,2019,2020\nDE,1950,2010\nFR,2000,2030\n", true, Some("country,2019,2020")),
            ("a|b\n1|2\n", false, Some("a|b")),
            ("Dear all,\nhere it is.\nYours\n", false, None),
        ] {
            let (bytes, options) = (text.as_bytes(), &Default::default());
            let sample = Sample {
                bytes,
                is_complete: true,
                newline: b'\n',
                encoding: encoding_rs::UTF_8,
                is_sheet: false,
                options,
            };
            let found = guess_header(&sample, has_csv_extension);
            let found = found.map(|guess| guess.names.join(&char::from(guess.delimiter).to_string()));
            assert_eq!(found.as_deref(), expected, "{text:?}");
        }
    }
}
