//! Encodes one column, one column chunk at a time.
//!
//! A chunk starts with a dictionary. There are two cases of dictionary fallback. If its first values hardly repeat,
//! it and the next few chunks are plain. If the dictionary fills, the rest of the chunk is. If the table asks for
//! delta encodings, a plain page gets one where that is shorter. Pages are compressed with Snappy, unless the first
//! shows that this gains little.
//!
//! Without delta encodings, text never falls back, and the row group ends when its dictionary is full. With pandas 3,
//! fastparquet 2026.11 gives nulls for the plain pages of a text column that has dictionary pages in any file.

use std::cell::RefCell;

use arrow::array::{Array, ArrayRef, BooleanArray, BooleanBufferBuilder};
use arrow::compute::filter;
use arrow::datatypes::DataType;
use parquet::basic::Encoding;
use parquet::errors::Result;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::statistics::Statistics;
use parquet::schema::types::ColumnDescPtr;

use super::numbers::NumberEncoder;
use super::page_writer::PageWriter;
use super::pages::{ChunkPages, PageContent, RETAINED_BUFFER_BYTES};
use super::rle;
use super::texts::TextEncoder;

const PAGE_ROWS: usize = 64 << 10;
const DICTIONARY_ENTRIES: usize = u16::MAX as usize;
const DICTIONARY_BYTES: usize = 1 << 20;
/// Enough values to see repeats among 65,536 distinct ones.
const SAMPLE_VALUES: usize = 4096;
/// Enough bytes to see repeats among as many long values as a dictionary holds.
const SAMPLE_BYTES: usize = DICTIONARY_BYTES / 4;
/// The limit for a dictionary without fallback. It is one page, which readers hold whole.
const NO_FALLBACK_DICTIONARY_BYTES: usize = 8 << 20;
/// How many chunks are plain, from one whose dictionary saved little.
const PLAIN_CHUNKS: usize = 8;

pub trait ColumnEncoder: Send {
    fn write(&mut self, array: &ArrayRef) -> Result<()>;

    fn memory(&self) -> usize;

    /// How many more rows the chunk can take, whatever their values.
    fn remaining_rows(&self) -> usize;

    /// Ends the chunk, and starts the next.
    fn finish_chunk(&mut self, file: &mut PageWriter) -> Result<ColumnChunkMetaData>;
}

/// The dictionary and the statistics of one column chunk. No array that it is given has a null.
pub trait ValueEncoder: Default + Send {
    /// Values are taken this many at a time, so that a chunk's limits are seen in time.
    const STEP_ROWS: usize;
    /// A plain page ends at this size, so that it is compressed while it is in the processor's cache.
    const PAGE_BYTES: usize;
    const IS_TEXT: bool;

    /// `STEP_ROWS`, or fewer where the values are long.
    fn step_rows(_array: &ArrayRef) -> usize {
        Self::STEP_ROWS
    }

    /// Appends the values in plain encoding.
    fn encode_plain(&mut self, array: &ArrayRef, out: &mut Vec<u8>);

    /// Appends each value's index, adding new values to the dictionary. The caller ensures that they fit.
    fn encode_indices(&mut self, array: &ArrayRef, indices: &mut Vec<u16>);

    /// Appends a page of plain values in a delta encoding, if there is one that suits them.
    fn delta_encode(plain: &[u8], out: &mut Vec<u8>) -> Option<Encoding>;

    /// The number of the dictionary's entries, and those entries in plain encoding.
    fn dictionary(&self) -> (usize, &[u8]);

    /// One entry in plain encoding.
    fn entry(&self, index: u16) -> &[u8];

    fn statistics(&self, nulls: u64) -> Statistics;
}

pub fn has_own_encoder(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Utf8View | DataType::Float64 | DataType::Int64 | DataType::Timestamp(..))
}

pub fn encoder(data_type: &DataType, column: ColumnDescPtr, delta_encoding: bool) -> Option<Box<dyn ColumnEncoder>> {
    has_own_encoder(data_type).then(|| match data_type {
        DataType::Utf8View => {
            Box::new(ChunkEncoder::<TextEncoder>::new(column, delta_encoding, 0)) as Box<dyn ColumnEncoder>
        }
        DataType::Float64 => Box::new(ChunkEncoder::<NumberEncoder<true>>::new(column, delta_encoding, 0)),
        _ => Box::new(ChunkEncoder::<NumberEncoder<false>>::new(column, delta_encoding, 0)),
    })
}

struct ChunkEncoder<V> {
    column: ColumnDescPtr,
    delta_encoding: bool,
    values: V,
    /// How many chunks, this one included, are plain from here on.
    plain_chunks: usize,
    /// The current page: which rows are not null, and their values as dictionary indices or in plain encoding.
    validity: BooleanBufferBuilder,
    indices: Vec<u16>,
    plain: Vec<u8>,
    pages: ChunkPages,
    dictionary_encoded_pages: i32,
    rows: usize,
    nulls: usize,
}

impl<V: ValueEncoder> ChunkEncoder<V> {
    fn new(column: ColumnDescPtr, delta_encoding: bool, plain_chunks: usize) -> Self {
        let (validity, indices, plain) = (BooleanBufferBuilder::new(0), Vec::new(), Vec::new());
        let (values, pages) = (V::default(), ChunkPages::default());
        Self {
            column,
            delta_encoding,
            values,
            plain_chunks,
            validity,
            indices,
            plain,
            pages,
            dictionary_encoded_pages: 0,
            rows: 0,
            nulls: 0,
        }
    }

    fn forbids_fallback(&self) -> bool {
        V::IS_TEXT && !self.delta_encoding
    }

    fn step(&mut self, array: ArrayRef) -> Result<()> {
        self.rows += array.len();
        self.nulls += array.null_count();
        let array = match array.nulls().filter(|nulls| nulls.null_count() > 0) {
            Some(nulls) => {
                self.validity.append_buffer(nulls.inner());
                filter(&array, &BooleanArray::new(nulls.inner().clone(), None))?
            }
            None => {
                self.validity.append_n(array.len(), true);
                array
            }
        };
        if self.plain_chunks > 0 {
            self.values.encode_plain(&array, &mut self.plain);
        } else {
            self.values.encode_indices(&array, &mut self.indices);
            let (count, entries) = self.values.dictionary();
            let is_sampled = self.indices.len() >= SAMPLE_VALUES || entries.len() >= SAMPLE_BYTES;
            let is_nearly_unique =
                self.dictionary_encoded_pages == 0 && is_sampled && count * 50 > self.indices.len() * 49;
            let is_full = count + V::STEP_ROWS > DICTIONARY_ENTRIES || entries.len() > DICTIONARY_BYTES;
            if (is_nearly_unique || is_full) && !self.forbids_fallback() {
                self.fall_back_to_plain()?;
            }
        }
        if self.validity.len() >= PAGE_ROWS || self.plain.len() >= V::PAGE_BYTES { self.end_page() } else { Ok(()) }
    }

    /// Whether the dictionary, of which no page is written yet, saves little.
    fn dictionary_saves_little(&self) -> bool {
        self.dictionary_encoded_pages == 0 && self.values.dictionary().0 * 4 >= self.indices.len() * 3
    }

    fn fall_back_to_plain(&mut self) -> Result<()> {
        if self.dictionary_saves_little() {
            self.indices.drain(..).for_each(|index| self.plain.extend_from_slice(self.values.entry(index)));
        } else {
            self.end_page()?;
        }
        // A dictionary that saved space until it was full is tried again in the next chunk.
        self.plain_chunks = if self.rows - self.nulls > 2 * self.values.dictionary().0 { 1 } else { PLAIN_CHUNKS };
        Ok(())
    }

    fn end_page(&mut self) -> Result<()> {
        if self.validity.is_empty() {
            return Ok(());
        }
        let validity = self.validity.finish();
        let (count, entries) = self.values.dictionary();
        // One buffer for all columns stays in the processor's cache.
        thread_local!(static PAGE: RefCell<Vec<u8>> = RefCell::default());
        PAGE.with_borrow_mut(|page| {
            page.clear();
            page.shrink_to(RETAINED_BUFFER_BYTES);
            rle::encode_levels(&validity, page);
            // A page of nulls must not call for a dictionary that may stay empty.
            if self.plain_chunks > 0 || count == 0 {
                let delta_encoding = if self.delta_encoding { V::delta_encode(&self.plain, page) } else { None };
                let (content, encoding) = match delta_encoding {
                    Some(encoding) => (PageContent::binary(page), encoding),
                    None => (PageContent { head: page, body: &self.plain, is_text: V::IS_TEXT }, Encoding::PLAIN),
                };
                self.pages.add_data(content, validity.len(), encoding, true)?;
                self.plain.clear();
                return Ok(());
            }
            rle::encode_indices(&self.indices, count, page);
            self.indices.clear();
            self.dictionary_encoded_pages += 1;
            // Whether this page is compressed decides that for the dictionary too, and for any plain pages that follow.
            let may_skip_compression = !V::IS_TEXT && entries.len() <= 4 * page.len();
            self.pages.add_data(
                PageContent::binary(page),
                validity.len(),
                Encoding::RLE_DICTIONARY,
                may_skip_compression,
            )
        })
    }
}

impl<V: ValueEncoder> ColumnEncoder for ChunkEncoder<V> {
    fn write(&mut self, array: &ArrayRef) -> Result<()> {
        let step = V::step_rows(array);
        (0..array.len()).step_by(step).try_for_each(|at| self.step(array.slice(at, step.min(array.len() - at))))
    }

    fn memory(&self) -> usize {
        self.pages.size() + self.plain.len() + 2 * self.indices.len() + self.values.dictionary().1.len()
    }

    fn remaining_rows(&self) -> usize {
        match self.values.dictionary() {
            _ if !self.forbids_fallback() => usize::MAX,
            (_, entries) if entries.len() >= NO_FALLBACK_DICTIONARY_BYTES => 0,
            (count, _) => DICTIONARY_ENTRIES - count,
        }
    }

    fn finish_chunk(&mut self, file: &mut PageWriter) -> Result<ColumnChunkMetaData> {
        // Among fewer values, few repeats say little about a longer chunk, but this one ends here.
        if self.plain_chunks == 0 && self.dictionary_saves_little() && !self.forbids_fallback() {
            self.fall_back_to_plain()?;
        }
        self.end_page()?;
        if self.dictionary_encoded_pages > 0 {
            let (count, entries) = self.values.dictionary();
            self.pages.add_dictionary(PageContent { head: &[], body: entries, is_text: V::IS_TEXT }, count)?;
        }
        let finished = std::mem::replace(
            self,
            Self::new(self.column.clone(), self.delta_encoding, self.plain_chunks.saturating_sub(1)),
        );
        let chunk = ColumnChunkMetaData::builder(finished.column)
            .set_num_values(finished.rows as i64)
            .set_statistics(finished.values.statistics(finished.nulls as u64));
        finished.pages.write(file, chunk)?.build()
    }
}
