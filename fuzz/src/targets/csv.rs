//! CSV is framed the same however it is read, and what the `csv` crate writes reads back.

use std::sync::{Arc, LazyLock};

use thresher_formats::input::{MAX_RECORD_BYTES, discover};
use thresher_job::{FileFormat, Source};

use crate::files;
use crate::records::{self, Value};

const HEADER: &str = "id,name,note\n";

static SOURCE: LazyLock<Arc<Source>> = LazyLock::new(|| records::source(FileFormat::Csv));

pub fn check(bytes: &[u8]) {
    check_header_search(bytes);
    let is_gap = |gap: &str| gap.chars().all(|c| c.is_ascii_whitespace() || ",\"\u{1a}\u{feff}".contains(c));
    // A repeated header is no record either.
    let has_header = memchr::memmem::find(bytes, HEADER.trim_end().as_bytes()).is_some();
    records::read(&SOURCE, HEADER, bytes, |gap| has_header || is_gap(gap));

    // The same input as cells, between the letters `a`.
    let Some(text) = std::str::from_utf8(bytes).ok().filter(|text| text.len() < MAX_RECORD_BYTES / 3) else { return };
    let cells: Vec<&str> = text.split('a').collect();
    let rows = cells.as_chunks::<2>().0;
    let mut writer = csv::Writer::from_writer(Vec::new());
    rows.iter().for_each(|[id, name]| writer.write_record([id, name, "x"]).unwrap());
    let read = records::read(&SOURCE, HEADER, &writer.into_inner().unwrap(), is_gap).records;
    let values = |row: &[&str; 2]| Some(vec![Value::of(row[0]), Value::of(row[1]), Value::Null]);
    assert_eq!(
        read.into_iter().map(|record| record.values).collect::<Vec<_>>(),
        rows.iter().map(values).collect::<Vec<_>>()
    );
}

/// Looks for a header in the input itself, with declared columns and without.
fn check_header_search(bytes: &[u8]) {
    let file = files::write("input.csv", bytes);
    records::file_ranges(&SOURCE, &file, u64::MAX);
    if let Some(Ok(found)) = records::unless_refused(discover(&file, 1, 10)) {
        assert!(found.iter().all(|found| found.delimiter.is_none() || !found.fields.is_empty()));
    }
}
