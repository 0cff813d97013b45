//! Compresses a column chunk's pages, and holds them until the chunk is written.

use std::borrow::Cow;
use std::cell::RefCell;
use std::sync::Arc;

use bytes::Bytes;
use parquet::basic::{Compression, Encoding, PageType};
use parquet::column::page::{CompressedPage, Page};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::{ColumnChunkMetaData, ColumnChunkMetaDataBuilder, PageEncodingStats};
use parquet::file::serialized_reader::SerializedPageReader;
use snap::raw::{Encoder, decompress_len, max_compress_len};

use super::page_writer::PageWriter;
use super::snappy::{ROUND_BYTES, TextCompressor};

/// A smaller page says little about how well the others compress.
const REPRESENTATIVE_BYTES: usize = 16 << 10;
/// The most that a thread keeps of a buffer from one page to the next.
pub const RETAINED_BUFFER_BYTES: usize = 2 << 20;

/// A page before it is compressed: `head` and then `body`.
#[derive(Clone, Copy)]
pub struct PageContent<'a> {
    pub head: &'a [u8],
    pub body: &'a [u8],
    pub is_text: bool,
}

impl<'a> PageContent<'a> {
    pub fn binary(body: &'a [u8]) -> Self {
        Self { head: &[], body, is_text: false }
    }

    fn len(self) -> usize {
        self.head.len() + self.body.len()
    }

    fn joined(self) -> Cow<'a, [u8]> {
        if self.head.is_empty() { self.body.into() } else { [self.head, self.body].concat().into() }
    }
}

/// A thread's compressors, each made when it is first needed, and their output.
#[derive(Default)]
struct Snappy {
    general: Option<Encoder>,
    text: Option<TextCompressor>,
    output: Vec<u8>,
}

impl Snappy {
    fn compress(&mut self, content: PageContent) -> Result<&[u8]> {
        let output = &mut self.output;
        output.resize(max_compress_len(content.len()).max(output.len().min(RETAINED_BUFFER_BYTES)), 0);
        output.shrink_to(RETAINED_BUFFER_BYTES);
        // Our compressor finds fewer matches in a short page, since it divides that into lanes.
        let length = if content.is_text && content.body.len() > ROUND_BYTES / 2 {
            self.text.get_or_insert_default().compress(content.head, content.body, output)
        } else {
            let length = self.general.get_or_insert_with(Encoder::new).compress(&content.joined(), output);
            length.map_err(|error| ParquetError::External(error.into()))?
        };
        Ok(&output[..length])
    }
}

#[derive(Default)]
pub struct ChunkPages {
    pages: Vec<CompressedPage>,
    /// The first page decides this for the whole chunk.
    compression: Option<Compression>,
    size: usize,
}

impl ChunkPages {
    /// The pages of a chunk that the `parquet` crate has written to `file`, with Snappy.
    pub fn from_chunk(chunk: &ColumnChunkMetaData, rows: usize, file: &Bytes) -> Result<Self> {
        // If it is told that they are uncompressed, the reader leaves the pages compressed.
        let as_stored = chunk.clone().into_builder().set_compression(Compression::UNCOMPRESSED).build()?;
        let mut pages = Self { compression: Some(Compression::SNAPPY), ..Self::default() };
        for page in SerializedPageReader::new(Arc::new(file.clone()), &as_stored, rows, None)? {
            let page = page?;
            let length = decompress_len(page.buffer()).map_err(|error| ParquetError::External(error.into()))?;
            pages.size += page.buffer().len();
            pages.pages.push(CompressedPage::new(page, length));
        }
        Ok(pages)
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn add_data(
        &mut self,
        content: PageContent,
        rows: usize,
        encoding: Encoding,
        may_skip_compression: bool,
    ) -> Result<()> {
        let (num_values, def_level_encoding, rep_level_encoding) = (rows as u32, Encoding::RLE, Encoding::RLE);
        let buf = self.compress(content, may_skip_compression)?;
        let page =
            Page::DataPage { buf, num_values, encoding, def_level_encoding, rep_level_encoding, statistics: None };
        self.pages.push(CompressedPage::new(page, content.len()));
        Ok(())
    }

    pub fn add_dictionary(&mut self, entries: PageContent, count: usize) -> Result<()> {
        let buf = self.compress(entries, false)?;
        let page = Page::DictionaryPage { buf, num_values: count as u32, encoding: Encoding::PLAIN, is_sorted: false };
        self.pages.insert(0, CompressedPage::new(page, entries.len()));
        Ok(())
    }

    fn compress(&mut self, content: PageContent, may_skip_compression: bool) -> Result<Bytes> {
        thread_local!(static SNAPPY: RefCell<Snappy> = RefCell::default());
        if i32::try_from(content.len()).is_err() {
            return Err(ParquetError::General("a column's values are too long for a page of 2 GiB".into()));
        }
        let stored = SNAPPY.with_borrow_mut(|snappy| {
            if self.compression == Some(Compression::UNCOMPRESSED) {
                return Ok(content.joined().into_owned());
            }
            let compressed = snappy.compress(content)?;
            let saves_little = may_skip_compression
                && content.len() >= REPRESENTATIVE_BYTES
                && compressed.len() > content.len() / 8 * 7;
            let choice = if saves_little { Compression::UNCOMPRESSED } else { Compression::SNAPPY };
            let is_uncompressed = *self.compression.get_or_insert(choice) == Compression::UNCOMPRESSED;
            Ok::<_, ParquetError>(if is_uncompressed { content.joined().into_owned() } else { compressed.to_vec() })
        })?;
        self.size += stored.len();
        Ok(stored.into())
    }

    /// Writes the pages, and records in the metadata where and how they are stored.
    pub fn write(self, file: &mut PageWriter, chunk: ColumnChunkMetaDataBuilder) -> Result<ColumnChunkMetaDataBuilder> {
        let (start, mut first_data_page, mut uncompressed_size) = (file.position(), None, 0);
        let mut encoding_stats: Vec<PageEncodingStats> = Vec::new();
        for page in self.pages {
            let (page_type, encoding) = (page.page_type(), page.encoding());
            match encoding_stats.iter_mut().find(|stats| (stats.page_type, stats.encoding) == (page_type, encoding)) {
                Some(stats) => stats.count += 1,
                None => encoding_stats.push(PageEncodingStats { page_type, encoding, count: 1 }),
            }
            first_data_page = first_data_page.or((page_type == PageType::DATA_PAGE).then_some(file.position()));
            uncompressed_size += file.write(&page)?;
        }
        let first_data_page = first_data_page.unwrap_or(start);
        Ok(chunk
            .set_compression(self.compression.unwrap_or(Compression::SNAPPY))
            .set_encodings(encoding_stats.iter().map(|stats| stats.encoding).chain([Encoding::RLE]).collect())
            .set_page_encoding_stats(encoding_stats)
            .set_total_compressed_size(file.position() - start)
            .set_total_uncompressed_size(uncompressed_size)
            .set_dictionary_page_offset((first_data_page > start).then_some(start))
            .set_data_page_offset(first_data_page))
    }
}
