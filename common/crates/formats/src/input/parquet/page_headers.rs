//! Checksums of a file's page headers, which Parquet's own page checksums leave out.
//!
//! Thresher lists them in the footer. A header holds its page's checksum, and the manifest holds the footer's, so
//! every byte that is read of a stored file is verified without reading the rest of it.

use std::ops::Range;

use parquet::file::metadata::{FileMetaData, KeyValue};

/// Its value has `OFFSET:LENGTH:CRC32` for each header, in hexadecimal and with spaces between them.
const KEY: &str = "thresher.page_headers.v1";

/// The headers of a file, by ascending offset.
#[derive(Default)]
pub struct PageHeaders(Vec<PageHeader>);

pub struct PageHeader {
    pub range: Range<u64>,
    crc: u32,
}

impl PageHeader {
    pub fn matches(&self, bytes: &[u8]) -> bool {
        crc32fast::hash(bytes) == self.crc
    }

    fn parse(text: &str) -> Option<Self> {
        let mut numbers = text.split(':').map(|number| u64::from_str_radix(number, 16).ok());
        let (start, length, crc) = (numbers.next()??, numbers.next()??, numbers.next()??);
        Some(Self { range: start..start.checked_add(length)?, crc: crc.try_into().ok()? })
    }
}

impl PageHeaders {
    pub fn add(&mut self, offset: u64, header: &[u8]) {
        self.0.push(PageHeader { range: offset..offset + header.len() as u64, crc: crc32fast::hash(header) });
    }

    pub fn at(&self, offset: u64) -> Option<&PageHeader> {
        self.0.binary_search_by_key(&offset, |header| header.range.start).ok().map(|index| &self.0[index])
    }

    pub fn to_footer(&self) -> KeyValue {
        let entry =
            |PageHeader { range, crc }: &PageHeader| format!("{:x}:{:x}:{crc:x}", range.start, range.end - range.start);
        KeyValue::new(KEY.to_owned(), self.0.iter().map(entry).collect::<Vec<_>>().join(" "))
    }

    pub fn from_footer(footer: &FileMetaData) -> Option<Self> {
        let list = footer.key_value_metadata()?.iter().find(|entry| entry.key == KEY)?.value.as_ref()?;
        list.split_whitespace().map(PageHeader::parse).collect::<Option<_>>().map(Self)
    }
}
