//! Finds a CSV file's header where no column is declared yet: the first line that is as wide as most are.

use std::collections::BTreeMap;

use encoding_rs::Encoding;
use memchr::memchr;
use thresher_base::limits::MAX_COLUMNS;

use super::header::{Header, TITLE_LINES, announced_delimiter};
use super::split::{Fault, Splitter};

/// The delimiter and the names. Unless the file `is_named` as CSV, its records must leave no doubt that it is.
pub fn guess_header(
    sample: &[u8],
    complete: bool,
    newline: u8,
    encoding: &'static Encoding,
    is_named: bool,
) -> Option<(u8, Vec<String>)> {
    let (start, announced) = announced_delimiter(sample, newline);
    let guess = |delimiter: u8| {
        let splitter = || Splitter::new(delimiter, newline, MAX_COLUMNS);
        let records = records(splitter(), sample, start, complete);
        let mut widths: BTreeMap<usize, usize> = BTreeMap::new();
        records.iter().for_each(|(_, width)| *widths.entry(*width).or_default() += 1);
        let (width, regular) = widths.into_iter().max_by_key(|&(width, count)| (count, width))?;
        if !is_named && (width < 2 || regular < 2 || regular * 10 < records.len() * 9) {
            return None;
        }
        // Records may leave their last cells out, or end in a delimiter. A title fills few cells of its row.
        let wide = records.iter().take(TITLE_LINES).filter(|(_, own)| *own >= width || (*own > 1 && own + 1 == width));
        let mut headers = wide.filter_map(|(at, _)| Header::read(splitter(), sample, *at, complete, encoding));
        let is_filled =
            |header: &Header| header.names.iter().filter(|name| !name.is_empty()).count() * 2 >= width.max(1);
        let header = headers.find(|header| is_filled(header) && (width != 2 || !header.names[1].is_empty()))?;
        let fits = header.names.len() == width;
        Some(((width > 1, fits, regular, width), delimiter, header.names))
    };
    // Of equals the last wins. Commas may also be decimal marks, so they count least unless nothing is delimited.
    let delimiters = announced.map_or(b",|;\t".to_vec(), |delimiter| vec![delimiter]);
    let best = delimiters
        .into_iter()
        .filter_map(guess)
        .max_by_key(|(rank, delimiter, _)| (rank.0, rank.1, rank.2, rank.0 != (*delimiter == b','), rank.3));
    best.map(|(_, delimiter, names)| (delimiter, names))
}

/// Where each record that is not blank starts, and how many cells it has.
fn records(mut splitter: Splitter, sample: &[u8], mut at: usize, complete: bool) -> Vec<(usize, usize)> {
    let mut records = Vec::new();
    while at < sample.len() && records.len() < 3 * TITLE_LINES {
        let bytes = &sample[at..];
        at += match splitter.split(bytes, complete) {
            Ok((_, stride)) => {
                records.extend((!splitter.is_blank(bytes)).then_some((at, splitter.cells.len())));
                stride
            }
            Err(Fault::Unfinished) => break,
            Err(_) => memchr(splitter.newline, bytes).map_or(bytes.len(), |end| end + 1),
        };
    }
    records
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_header_is_the_first_line_as_wide_as_most() {
        for (text, is_named, expected) in [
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
            ("a|b\n1|2\n", false, Some("a|b")),
            ("Dear all,\nhere it is.\nYours\n", false, None),
        ] {
            let found = guess_header(text.as_bytes(), true, b'\n', encoding_rs::UTF_8, is_named);
            let found = found.map(|(delimiter, names)| names.join(&char::from(delimiter).to_string()));
            assert_eq!(found.as_deref(), expected, "{text:?}");
        }
    }
}
