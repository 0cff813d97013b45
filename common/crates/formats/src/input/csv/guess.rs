//! Finds a CSV file's header when no column is declared yet: the first line that has the most common width.

use std::collections::BTreeMap;

use encoding_rs::Encoding;
use memchr::memchr;
use thresher_base::limits::MAX_COLUMNS;

use super::header::{Header, MAX_TITLE_LINES, parse_sep_line};
use super::split::{SplitError, Tokenizer};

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

/// Returns the delimiter and the names. Without a CSV extension, the records must leave no doubt that the file is CSV.
pub fn guess_header(
    sample: &[u8],
    complete: bool,
    newline: u8,
    encoding: &'static Encoding,
    has_csv_extension: bool,
) -> Option<(u8, Vec<String>)> {
    let (start, declared_by_file) = parse_sep_line(sample, newline);
    let guess = |delimiter: u8| {
        let tokenizer = || Tokenizer::new(delimiter, newline, MAX_COLUMNS);
        let records = record_widths(tokenizer(), sample, start, complete);
        let mut widths: BTreeMap<usize, usize> = BTreeMap::new();
        records.iter().for_each(|(_, width)| *widths.entry(*width).or_default() += 1);
        let (width, regular) = widths.into_iter().max_by_key(|&(width, count)| (count, width))?;
        if !has_csv_extension && (width < 2 || regular < 2 || regular * 10 < records.len() * 9) {
            return None;
        }
        // Records may leave their last cells out, or end in a delimiter. A title fills few cells of its row.
        let candidates = records
            .iter()
            .take(MAX_TITLE_LINES)
            .filter(|(_, cells)| *cells >= width || (*cells > 1 && cells + 1 == width));
        let mut headers = candidates.filter_map(|(at, _)| Header::read(tokenizer(), sample, *at, complete, encoding));
        let is_filled =
            |header: &Header| header.names.iter().filter(|name| !name.is_empty()).count() * 2 >= width.max(1);
        let header = headers.find(|header| is_filled(header) && (width != 2 || !header.names[1].is_empty()))?;
        let rank = Rank {
            has_several_cells: width > 1,
            header_has_common_width: header.names.len() == width,
            regular_records: regular,
            is_preferred: if width > 1 { delimiter != b',' } else { delimiter == b',' },
            width,
        };
        Some((rank, delimiter, header.names))
    };
    // On a tie the last delimiter wins.
    let delimiters = declared_by_file.map_or(b",|;\t".to_vec(), |delimiter| vec![delimiter]);
    let best = delimiters.into_iter().filter_map(guess).max_by_key(|(rank, ..)| *rank);
    best.map(|(_, delimiter, names)| (delimiter, names))
}

/// Where each record that is not blank starts, and how many cells it has.
fn record_widths(mut tokenizer: Tokenizer, sample: &[u8], mut at: usize, complete: bool) -> Vec<(usize, usize)> {
    let mut records = Vec::new();
    while at < sample.len() && records.len() < 3 * MAX_TITLE_LINES {
        let bytes = &sample[at..];
        at += match tokenizer.split(bytes, complete) {
            Ok((_, stride)) => {
                records.extend((!tokenizer.is_blank(bytes)).then_some((at, tokenizer.cells.len())));
                stride
            }
            Err(SplitError::Incomplete) => break,
            Err(_) => memchr(tokenizer.newline, bytes).map_or(bytes.len(), |end| end + 1),
        };
    }
    records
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
            ("a|b\n1|2\n", false, Some("a|b")),
            ("Dear all,\nhere it is.\nYours\n", false, None),
        ] {
            let found = guess_header(text.as_bytes(), true, b'\n', encoding_rs::UTF_8, has_csv_extension);
            let found = found.map(|(delimiter, names)| names.join(&char::from(delimiter).to_string()));
            assert_eq!(found.as_deref(), expected, "{text:?}");
        }
    }
}
