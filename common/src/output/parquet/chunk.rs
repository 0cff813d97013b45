//! Encodes one column, a row group's chunk at a time.
//!
//! A chunk starts with a dictionary. If its first values hardly repeat, it and the next few are
//! plain; if the dictionary fills, the rest of it is. Pages are compressed with Snappy, unless the
//! first shows that this gains nothing.

use std::io::Read;

use arrow::array::{Array, ArrayRef, BooleanArray, BooleanBufferBuilder};
use arrow::compute::filter;
use arrow::datatypes::DataType;
use bytes::{Buf, Bytes};
use parquet::basic::{Compression, Encoding, PageType};
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::{ColumnChunkMetaData, PageEncodingStats};
use parquet::file::reader::{ChunkReader, Length};
use parquet::file::writer::{SerializedPageWriter, SerializedRowGroupWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

use super::hybrid;
use super::values::{Numbers, Texts, Values};
use crate::storage::Writer;

/// Values are taken this many at a time, so that the limits below are seen in time.
const STEP_ROWS: usize = 1024;
const PAGE_ROWS: usize = 64 << 10;
/// Small enough to be compressed while it is in the processor's cache. Snappy looks no further back anyway.
const PAGE_BYTES: usize = 60 << 10;
const DICTIONARY_ENTRIES: usize = u16::MAX as usize;
const DICTIONARY_BYTES: usize = 1 << 20;
/// Enough values to see repeats among 65,536 distinct ones.
const SAMPLE: usize = 4096;
/// The chunks that stay plain after one whose dictionary did not pay.
const PLAIN_CHUNKS: usize = 8;

pub trait Encoder: Send {
    fn write(&mut self, array: &ArrayRef) -> Result<()>;

    fn memory(&self) -> usize;

    /// Ends the chunk, and starts the next.
    fn append_to(&mut self, group: &mut SerializedRowGroupWriter<Writer>) -> Result<()>;
}

pub fn encodes(kind: &DataType) -> bool {
    matches!(kind, DataType::Utf8View | DataType::Float64 | DataType::Int64 | DataType::Timestamp(..))
}

pub fn encoder(kind: &DataType, column: ColumnDescPtr) -> Option<Box<dyn Encoder>> {
    encodes(kind).then(|| match kind {
        DataType::Utf8View => Box::new(Chunk::<Texts>::new(column, 0)) as Box<dyn Encoder>,
        DataType::Float64 => Box::new(Chunk::<Numbers<true>>::new(column, 0)),
        _ => Box::new(Chunk::<Numbers<false>>::new(column, 0)),
    })
}

struct Chunk<V> {
    column: ColumnDescPtr,
    values: V,
    /// How many chunks, this one included, are plain from here on.
    plain_chunks: usize,
    /// The page under way: which rows have a value, and those values in one form or the other.
    present: BooleanBufferBuilder,
    indices: Vec<u16>,
    plain: Vec<u8>,
    pages: Pages,
    indexed_pages: i32,
    plain_pages: i32,
    rows: usize,
    nulls: usize,
}

impl<V: Values> Chunk<V> {
    fn new(column: ColumnDescPtr, plain_chunks: usize) -> Self {
        let (present, indices, plain) = (BooleanBufferBuilder::new(0), Vec::new(), Vec::new());
        let (values, pages) = Default::default();
        Self {
            column,
            values,
            plain_chunks,
            present,
            indices,
            plain,
            pages,
            indexed_pages: 0,
            plain_pages: 0,
            rows: 0,
            nulls: 0,
        }
    }

    fn step(&mut self, array: ArrayRef) -> Result<()> {
        self.rows += array.len();
        self.nulls += array.null_count();
        let array = match array.nulls().filter(|nulls| nulls.null_count() > 0) {
            Some(nulls) => {
                self.present.append_buffer(nulls.inner());
                filter(&array, &BooleanArray::new(nulls.inner().clone(), None))?
            }
            None => {
                self.present.append_n(array.len(), true);
                array
            }
        };
        if self.plain_chunks > 0 {
            self.values.plain(&array, &mut self.plain);
        } else {
            self.values.index(&array, &mut self.indices);
            let (count, entries) = self.values.dictionary();
            let unique =
                self.indexed_pages == 0 && self.indices.len() >= SAMPLE && count * 50 > self.indices.len() * 49;
            if unique || count + STEP_ROWS > DICTIONARY_ENTRIES || entries.len() > DICTIONARY_BYTES {
                self.give_up_dictionary()?;
            }
        }
        if self.present.len() >= PAGE_ROWS || self.plain.len() >= PAGE_BYTES { self.end_page() } else { Ok(()) }
    }

    /// Whether the dictionary, of which no page is written yet, saves little.
    fn is_wasted(&self) -> bool {
        self.indexed_pages == 0 && self.values.dictionary().0 * 4 >= self.indices.len() * 3
    }

    fn give_up_dictionary(&mut self) -> Result<()> {
        if self.is_wasted() {
            self.indices.drain(..).for_each(|index| self.plain.extend_from_slice(self.values.entry(index)));
        } else {
            self.end_page()?;
        }
        // A dictionary that paid until it was full will again.
        self.plain_chunks = if self.rows - self.nulls > 2 * self.values.dictionary().0 { 1 } else { PLAIN_CHUNKS };
        Ok(())
    }

    fn end_page(&mut self) -> Result<()> {
        if self.present.is_empty() {
            return Ok(());
        }
        let present = self.present.finish();
        let mut page = Vec::with_capacity(self.plain.len() + 2 * self.indices.len() + present.len() / 7 + 32);
        hybrid::levels(&present, &mut page);
        // A page of nulls must not call for a dictionary that may stay empty.
        let encoding = if self.plain_chunks > 0 || self.values.dictionary().0 == 0 {
            page.append(&mut self.plain);
            self.plain_pages += 1;
            Encoding::PLAIN
        } else {
            hybrid::indices(&self.indices, self.values.dictionary().0, &mut page);
            self.indices.clear();
            self.indexed_pages += 1;
            Encoding::RLE_DICTIONARY
        };
        let (num_values, def_level_encoding, rep_level_encoding) = (present.len() as u32, Encoding::RLE, Encoding::RLE);
        let may_stay_raw = encoding == Encoding::PLAIN && page.len() >= PAGE_BYTES;
        let written = self.pages.encode(page, may_stay_raw, |buf| Page::DataPage {
            buf,
            num_values,
            encoding,
            def_level_encoding,
            rep_level_encoding,
            statistics: None,
        })?;
        self.pages.written.push(written);
        Ok(())
    }
}

impl<V: Values> Encoder for Chunk<V> {
    fn write(&mut self, array: &ArrayRef) -> Result<()> {
        (0..array.len())
            .step_by(STEP_ROWS)
            .try_for_each(|at| self.step(array.slice(at, STEP_ROWS.min(array.len() - at))))
    }

    fn memory(&self) -> usize {
        self.pages.size + self.plain.len() + 2 * self.indices.len() + self.values.dictionary().1.len()
    }

    fn append_to(&mut self, group: &mut SerializedRowGroupWriter<Writer>) -> Result<()> {
        // Among fewer values, few repeats say little about a longer chunk, but this one ends here.
        if self.plain_chunks == 0 && self.is_wasted() {
            self.give_up_dictionary()?;
        }
        self.end_page()?;
        let (count, entries) = self.values.dictionary();
        let mut first_data_page = 0;
        if self.indexed_pages > 0 {
            let page = |buf| Page::DictionaryPage {
                buf,
                num_values: count as u32,
                encoding: Encoding::PLAIN,
                is_sorted: false,
            };
            let dictionary = self.pages.encode(entries.to_vec(), false, page)?;
            first_data_page = dictionary.len() as i64;
            self.pages.written.insert(0, dictionary);
        }
        let pages = [
            (PageType::DICTIONARY_PAGE, Encoding::PLAIN, self.indexed_pages.min(1)),
            (PageType::DATA_PAGE, Encoding::RLE_DICTIONARY, self.indexed_pages),
            (PageType::DATA_PAGE, Encoding::PLAIN, self.plain_pages),
        ];
        let pages = pages.into_iter().filter(|(.., count)| *count > 0);
        let pages: Vec<_> =
            pages.map(|(page_type, encoding, count)| PageEncodingStats { page_type, encoding, count }).collect();
        let metadata = ColumnChunkMetaData::builder(self.column.clone())
            .set_compression(self.pages.compression.unwrap_or(Compression::SNAPPY))
            .set_encodings(pages.iter().map(|pages| pages.encoding).chain([Encoding::RLE]).collect())
            .set_page_encoding_stats(pages)
            .set_total_compressed_size(self.pages.size as i64)
            .set_total_uncompressed_size(self.pages.uncompressed_size as i64)
            .set_num_values(self.rows as i64)
            .set_dictionary_page_offset((self.indexed_pages > 0).then_some(0))
            .set_data_page_offset(first_data_page)
            .set_statistics(self.values.statistics(self.nulls as u64))
            .build()?;
        let (bytes_written, rows_written) = (self.pages.size as u64, self.rows as u64);
        let close = ColumnCloseResult {
            bytes_written,
            rows_written,
            metadata,
            bloom_filter: None,
            column_index: None,
            offset_index: None,
        };
        group.append_column(&self.pages, close)?;
        *self = Self::new(self.column.clone(), self.plain_chunks.saturating_sub(1));
        Ok(())
    }
}

/// A chunk's pages, each with its header.
#[derive(Default)]
struct Pages {
    written: Vec<Bytes>,
    /// Decided by the first page.
    compression: Option<Compression>,
    size: usize,
    uncompressed_size: usize,
}

impl Pages {
    fn encode(&mut self, mut content: Vec<u8>, may_stay_raw: bool, page: impl FnOnce(Bytes) -> Page) -> Result<Bytes> {
        let length = content.len();
        if i32::try_from(length).is_err() {
            return Err(ParquetError::General("a column's values are too long for a page of 2 GiB".into()));
        }
        if self.compression != Some(Compression::UNCOMPRESSED) {
            let compressed = snap::raw::Encoder::new()
                .compress_vec(&content)
                .map_err(|error| ParquetError::External(error.into()))?;
            let useless = may_stay_raw && compressed.len() > length / 100 * 97;
            if *self.compression.get_or_insert(if useless { Compression::UNCOMPRESSED } else { Compression::SNAPPY })
                == Compression::SNAPPY
            {
                content = compressed;
            }
        }
        let mut bytes = TrackedWrite::new(Vec::with_capacity(content.len() + 64));
        let written =
            SerializedPageWriter::new(&mut bytes).write_page(CompressedPage::new(page(content.into()), length))?;
        self.size += written.compressed_size;
        self.uncompressed_size += written.uncompressed_size;
        Ok(bytes.into_inner()?.into())
    }
}

impl Length for Pages {
    fn len(&self) -> u64 {
        self.size as u64
    }
}

/// Only for `append_column`, which reads it once from its start.
impl ChunkReader for Pages {
    type T = PageStream;

    fn get_read(&self, _: u64) -> Result<PageStream> {
        Ok(PageStream(self.written.iter().rev().cloned().collect()))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        Ok(Bytes::from(self.written.concat()).slice(start as usize..start as usize + length))
    }
}

/// Pages, the next one last.
struct PageStream(Vec<Bytes>);

impl Read for PageStream {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let Some(page) = self.0.last_mut() else { return Ok(0) };
        let length = page.len().min(buffer.len());
        page.copy_to_slice(&mut buffer[..length]);
        self.0.pop_if(|page| page.is_empty());
        Ok(length)
    }
}
