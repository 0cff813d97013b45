//! Any archive, and any XML in a workbook, is read or refused, and damage to an archive never changes a row.

use std::io::{Cursor, Write};
use std::sync::{Arc, LazyLock};

use thresher_formats::input::discover;
use thresher_job::Source;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use crate::records::unless_refused;
use crate::{files, whole};

const RELATIONSHIPS: &str = r#"<r><a Id="1" Type="/worksheet" Target="a.xml"/><a Id="2" Type="/styles" Target="b.xml"/>
    <a Id="3" Type="/sharedStrings" Target="c.xml"/></r>"#;

static SOURCE: LazyLock<Arc<Source>> = LazyLock::new(|| {
    whole::source(
        "header = false\ncolumns = { a = 'text', b = { type = 'timestamp', on_invalid = 'warn' }, c = 'duration' }",
    )
});

/// The input is a sheet, styles and shared texts, between `|`; and also the content of an `ods` file.
pub fn check(bytes: &[u8]) {
    let mut parts = bytes.split(|byte| *byte == b'|');
    let mut part = || parts.next().unwrap_or_default();
    let xlsx = archive(&[
        ("xl/workbook.xml", br#"<w><sheet name="a" id="1"/></w>"#),
        ("xl/_rels/workbook.xml.rels", RELATIONSHIPS.as_bytes()),
        ("xl/a.xml", part()),
        ("xl/b.xml", part()),
        ("xl/c.xml", part()),
    ]);
    let ods = archive(&[("mimetype", b"application/vnd.oasis.opendocument.spreadsheet"), ("content.xml", bytes)]);
    for workbook in [xlsx, ods] {
        let file = files::write("input.xlsx", &workbook);
        unless_refused(discover(&file, 1, 10));
        whole::read(&SOURCE, &file, u64::MAX);
    }

    let mut damaged = archive(&[("a.csv", b"1,2024-01-01,PT1H\n")]);
    for &[at, byte] in bytes.as_chunks().0.iter().take(4) {
        let length = damaged.len();
        damaged[usize::from(at) % length] = byte;
    }
    let intact = vec![Some(r#"{"a":"1","b":"2024-01-01T00:00:00","c":3600.0}"#.to_owned())];
    if let Some((rows, _)) = whole::read(&SOURCE, &files::write("input.zip", &damaged), u64::MAX) {
        assert!(rows == intact || !damaged.starts_with(b"PK\x03\x04"), "{rows:?}");
    }
}

fn archive(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut writer = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in files {
        writer.start_file(*name, SimpleFileOptions::default().compression_method(CompressionMethod::Stored)).unwrap();
        writer.write_all(content).unwrap();
    }
    writer.finish().unwrap().into_inner()
}
