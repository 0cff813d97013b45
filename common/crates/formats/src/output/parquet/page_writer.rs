//! Writes pages with their headers. The `parquet` crate's page writer cannot add a checksum.

use std::io::Write;

use parquet::basic::Encoding;
use parquet::column::page::{CompressedPage, Page};
use parquet::errors::{ParquetError, Result};
use prost::encoding::encode_varint;
use thresher_storage::Writer;

use crate::input::PageHeaders;

pub struct PageWriter {
    pub out: Writer,
    /// The checksums of the headers that have been written so far.
    pub headers: PageHeaders,
}

impl PageWriter {
    pub fn new(out: Writer) -> Self {
        Self { out, headers: PageHeaders::default() }
    }

    pub fn position(&self) -> i64 {
        self.out.size() as i64
    }

    /// Gives the page's size before compression, header included.
    pub fn write(&mut self, page: &CompressedPage) -> Result<i64> {
        let header = header(page)?;
        self.headers.add(self.out.size(), &header);
        self.out.write_all(&header)?;
        self.out.write_all(page.data())?;
        Ok((header.len() + page.uncompressed_size()) as i64)
    }
}

/// `PageHeader` of parquet.thrift, in Thrift's compact protocol. A field starts with a byte that holds the distance
/// from the previous field's id, and its type. A zero ends a struct.
fn header(page: &CompressedPage) -> Result<Vec<u8>> {
    const I32: u8 = 5;
    const STRUCT: u8 = 12;
    const CRC_FIELD: u8 = 4;
    let int = |value: usize| i32::try_from(value).map_err(|_| ParquetError::General("a page is over 2 GiB".into()));
    let (values, encoding) = (int(page.num_values() as usize)?, encoding_number(page.encoding())?);
    let (page_type, details_field, details) = match page.compressed_page() {
        Page::DataPage { def_level_encoding, rep_level_encoding, .. } => {
            (0, 5, vec![values, encoding, encoding_number(*def_level_encoding)?, encoding_number(*rep_level_encoding)?])
        }
        Page::DictionaryPage { .. } => (2, 7, vec![values, encoding]),
        Page::DataPageV2 { .. } => return Err(ParquetError::General("pages of version 2 are not written".into())),
    };
    let append_fields = |fields: &[i32], out: &mut Vec<u8>| {
        for value in fields {
            out.push(1 << 4 | I32);
            encode_varint(u64::from(((value << 1) ^ (value >> 31)) as u32), out);
        }
    };
    let (crc, mut out) = (crc32fast::hash(page.data()) as i32, Vec::with_capacity(48));
    append_fields(&[page_type, int(page.uncompressed_size())?, int(page.compressed_size())?, crc], &mut out);
    out.push((details_field - CRC_FIELD) << 4 | STRUCT);
    append_fields(&details, &mut out);
    out.extend([0, 0]);
    Ok(out)
}

/// An encoding's number in parquet.thrift. No other encodings are written.
fn encoding_number(encoding: Encoding) -> Result<i32> {
    match encoding {
        Encoding::PLAIN => Ok(0),
        Encoding::RLE => Ok(3),
        Encoding::DELTA_BINARY_PACKED => Ok(5),
        Encoding::DELTA_BYTE_ARRAY => Ok(7),
        Encoding::RLE_DICTIONARY => Ok(8),
        other => Err(ParquetError::General(format!("the encoding {other} is not written"))),
    }
}
