//! A workaround for the `parquet` crate, which never returns from skipping rows in a corrupt page of a list.
//!
//! `GenericColumnReader::skip_records` loops forever once a page has fewer repetition levels than its header counts.
//! Its `read_records` has a check for that. So where rows of lists are skipped, the crate gets its pages from here,
//! and their levels are counted first. That reads only the headers of their runs.

use std::sync::Arc;

use parquet::arrow::arrow_reader::RowGroups;
use parquet::basic::Encoding;
use parquet::column::page::{Page, PageIterator, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use parquet::file::serialized_reader::SerializedPageReader;

use super::file::ParquetFile;
use super::flat::RleDecoder;

/// One row group, of which a page with too few repetition levels is an error.
pub struct CheckedRowGroup<'a> {
    pub file: &'a ParquetFile,
    pub metadata: &'a ParquetMetaData,
    pub group: &'a RowGroupMetaData,
}

impl RowGroups for CheckedRowGroup<'_> {
    fn num_rows(&self) -> usize {
        self.group.num_rows() as usize
    }

    fn column_chunks(&self, leaf: usize) -> Result<Box<dyn PageIterator>> {
        let chunk = self.group.column(leaf);
        let pages = SerializedPageReader::new(Arc::new(self.file.clone()), chunk, self.num_rows(), None)?;
        let pages = CheckedPages { file: self.file.clone(), pages, max_level: chunk.column_descr().max_rep_level() };
        Ok(Box::new(SingleChunk(Some(Box::new(pages)))))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(std::iter::once(self.group))
    }

    fn metadata(&self) -> &ParquetMetaData {
        self.metadata
    }
}

struct SingleChunk(Option<Box<dyn PageReader>>);

impl Iterator for SingleChunk {
    type Item = Result<Box<dyn PageReader>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.take().map(Ok)
    }
}

impl PageIterator for SingleChunk {}

struct CheckedPages {
    file: ParquetFile,
    pages: SerializedPageReader<ParquetFile>,
    max_level: i16,
}

impl PageReader for CheckedPages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        let Some(page) = self.pages.get_next_page()? else { return Ok(None) };
        match self.file.run_own_code(|| has_all_levels(&page, self.max_level)) {
            Ok(true) => Ok(Some(page)),
            _ => Err(ParquetError::General("a page has too few repetition levels".into())),
        }
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.pages.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.pages.skip_next_page()
    }

    fn at_record_boundary(&mut self) -> Result<bool> {
        self.pages.at_record_boundary()
    }
}

impl Iterator for CheckedPages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

/// Whether the page has a repetition level for each of its values, if it needs any.
fn has_all_levels(page: &Page, max_level: i16) -> bool {
    let bytes = page.buffer();
    let range = match page {
        _ if max_level == 0 => return true,
        Page::DataPage { rep_level_encoding: Encoding::RLE, .. } => match bytes.first_chunk() {
            Some(length) => 4..4 + u32::from_le_bytes(*length) as usize,
            None => return false,
        },
        Page::DataPageV2 { rep_levels_byte_len, .. } => 0..*rep_levels_byte_len as usize,
        // The crate checks the length of bit-packed levels, and a dictionary has none.
        Page::DataPage { .. } | Page::DictionaryPage { .. } => return true,
    };
    let width = (i16::BITS - max_level.leading_zeros()) as u8;
    range.end <= bytes.len()
        && RleDecoder::new(bytes.slice(range), width)
            .is_some_and(|levels| levels.has_values(page.num_values() as usize))
}
