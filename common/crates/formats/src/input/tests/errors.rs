//! A storage error or a bug of ours is never reported as a corrupt file or a malformed row.

use std::io::{self, ErrorKind, Read};

use thresher_base::Error;

use super::*;
use crate::input::csv::CsvParser;
use crate::input::json::{JsonParser, Layout};
use crate::input::text::{Compression, Parser, Syntax, Window};

const CSV: &[u8] = b"id,name\n1,a\n";

/// Fails as a storage stream does: with an error of ours inside an `io::Error`.
struct FailingStream(Error);

impl Read for FailingStream {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(self.0.clone().into())
    }
}

#[test]
fn an_error_below_a_decompressor_keeps_its_type() {
    let sample = TestFile::new("data", CSV);
    let storage_error = Error::io("read", "data", ErrorKind::TimedOut.into());
    for error in [storage_error, Error::internal("a bug")] {
        for compression in [Compression::Gzip, Compression::Zstd, Compression::Bzip2] {
            let compressed = files::compressed(compression.name(), CSV);
            for length in 0..=compressed.len() {
                let stored = io::Cursor::new(compressed[..length].to_vec()).chain(FailingStream(error.clone()));
                let stream = compression.decompress(stored).unwrap();
                let mut window = Window::new(stream, Reader::open(&sample.file).unwrap(), Some(compression), 0, b'\n');
                assert_eq!(window.peek(100), Err(error.clone()), "{compression:?} after {length} bytes");
            }
        }
    }
}

#[test]
fn the_values_of_a_damaged_record_are_not_located() {
    let source = source("", ID_NAME);
    let file_ranges = TestFile::new("a.csv", CSV).file_ranges(&source, u64::MAX).unwrap();
    let Syntax::Csv(dialect) = &file_ranges[0].format.as_text().unwrap().syntax else { panic!("not CSV") };
    let parsers: [Box<dyn Parser>; 2] = [
        Box::new(CsvParser::new(&source, dialect, b'\n', &[])),
        Box::new(JsonParser::new(&source, Layout::Lines, &[])),
    ];
    for mut parser in parsers {
        assert!(!parser.locate_values("\"{unclosed"));
    }
}
