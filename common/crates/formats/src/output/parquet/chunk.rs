//! Encodes one column, a row group's chunk at a time.
//!
//! A chunk starts with a dictionary. If its first values hardly repeat, it and the next few are
//! plain; if the dictionary fills, the rest of it is. If the table asks for it, a plain page is stored as
//! deltas where that is shorter. Pages are compressed with Snappy, unless the first shows that this gains little.
//!
//! Without delta encodings, text keeps its dictionary, and the row group ends when that is full. With pandas 3,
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

use super::hybrid;
use super::numbers::Numbers;
use super::page_writer::PageWriter;
use super::pages::{Content, KEPT_BYTES, Pages};
use super::texts::Texts;

const PAGE_ROWS: usize = 64 << 10;
const DICTIONARY_ENTRIES: usize = u16::MAX as usize;
const DICTIONARY_BYTES: usize = 1 << 20;
/// Enough values to see repeats among 65,536 distinct ones.
const SAMPLE: usize = 4096;
/// The same, among as many long values as a dictionary holds.
const SAMPLE_BYTES: usize = DICTIONARY_BYTES / 4;
/// Where the dictionary cannot be given up. It is one page, which readers hold whole.
const KEPT_DICTIONARY_BYTES: usize = 8 << 20;
/// The chunks that stay plain after one whose dictionary did not pay.
const PLAIN_CHUNKS: usize = 8;

pub trait Encoder: Send {
    fn write(&mut self, array: &ArrayRef) -> Result<()>;

    fn memory(&self) -> usize;

    /// How many more rows the chunk can take, whatever their values.
    fn room(&self) -> usize;

    /// Ends the chunk, and starts the next.
    fn append_to(&mut self, file: &mut PageWriter) -> Result<ColumnChunkMetaData>;
}

/// The state of one column chunk. No array that it is given has a null.
pub trait Values: Default + Send {
    /// Values are taken this many at a time, so that a chunk's limits are seen in time.
    const STEP_ROWS: usize;
    /// A plain page ends at this size, so that it is compressed while it is in the processor's cache.
    const PAGE_BYTES: usize;
    const IS_TEXT: bool;

    /// With leave to take 256 KiB however few its values are.
    fn roomy() -> Self {
        Self::default()
    }

    /// Fewer, where the values are long.
    fn step_rows(_array: &ArrayRef) -> usize {
        Self::STEP_ROWS
    }

    /// Appends the values in plain encoding.
    fn plain(&mut self, array: &ArrayRef, out: &mut Vec<u8>);

    /// Appends each value's index, adding new values to the dictionary. The caller ensures that they fit.
    fn index(&mut self, array: &ArrayRef, indices: &mut Vec<u16>);

    /// Appends a page of plain values in a shorter encoding, if there is one that suits them.
    fn recode(plain: &[u8], out: &mut Vec<u8>) -> Option<Encoding>;

    /// The number of its entries, and those in plain encoding.
    fn dictionary(&self) -> (usize, &[u8]);

    /// One entry in plain encoding.
    fn entry(&self, index: u16) -> &[u8];

    fn statistics(&self, nulls: u64) -> Statistics;
}

pub fn encodes(kind: &DataType) -> bool {
    matches!(kind, DataType::Utf8View | DataType::Float64 | DataType::Int64 | DataType::Timestamp(..))
}

#[derive(Clone, Copy)]
pub struct Options {
    pub is_roomy: bool,
    pub delta_encoding: bool,
}

pub fn encoder(kind: &DataType, column: ColumnDescPtr, options: Options) -> Option<Box<dyn Encoder>> {
    encodes(kind).then(|| match kind {
        DataType::Utf8View => Box::new(Chunk::<Texts>::new(column, options, 0)) as Box<dyn Encoder>,
        DataType::Float64 => Box::new(Chunk::<Numbers<true>>::new(column, options, 0)),
        _ => Box::new(Chunk::<Numbers<false>>::new(column, options, 0)),
    })
}

struct Chunk<V> {
    column: ColumnDescPtr,
    options: Options,
    values: V,
    /// How many chunks, this one included, are plain from here on.
    plain_chunks: usize,
    /// The page under way: which rows have a value, and those values in one form or the other.
    present: BooleanBufferBuilder,
    indices: Vec<u16>,
    plain: Vec<u8>,
    pages: Pages,
    indexed_pages: i32,
    rows: usize,
    nulls: usize,
}

impl<V: Values> Chunk<V> {
    fn new(column: ColumnDescPtr, options: Options, plain_chunks: usize) -> Self {
        let (present, indices, plain) = (BooleanBufferBuilder::new(0), Vec::new(), Vec::new());
        let (values, pages) = (if options.is_roomy { V::roomy() } else { V::default() }, Pages::default());
        Self {
            column,
            options,
            values,
            plain_chunks,
            present,
            indices,
            plain,
            pages,
            indexed_pages: 0,
            rows: 0,
            nulls: 0,
        }
    }

    fn keeps_dictionary(&self) -> bool {
        V::IS_TEXT && !self.options.delta_encoding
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
            let is_sampled = self.indices.len() >= SAMPLE || entries.len() >= SAMPLE_BYTES;
            let unique = self.indexed_pages == 0 && is_sampled && count * 50 > self.indices.len() * 49;
            let is_full = count + V::STEP_ROWS > DICTIONARY_ENTRIES || entries.len() > DICTIONARY_BYTES;
            if (unique || is_full) && !self.keeps_dictionary() {
                self.give_up_dictionary()?;
            }
        }
        if self.present.len() >= PAGE_ROWS || self.plain.len() >= V::PAGE_BYTES { self.end_page() } else { Ok(()) }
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
        let (count, entries) = self.values.dictionary();
        // One buffer for all columns stays in the processor's cache.
        thread_local!(static PAGE: RefCell<Vec<u8>> = RefCell::default());
        PAGE.with_borrow_mut(|page| {
            page.clear();
            page.shrink_to(KEPT_BYTES);
            hybrid::levels(&present, page);
            // A page of nulls must not call for a dictionary that may stay empty.
            if self.plain_chunks > 0 || count == 0 {
                let recoded = self.options.delta_encoding.then(|| V::recode(&self.plain, page));
                let (content, encoding) = match recoded.flatten() {
                    Some(encoding) => (Content::binary(page), encoding),
                    None => (Content { head: page, body: &self.plain, is_text: V::IS_TEXT }, Encoding::PLAIN),
                };
                self.pages.add_data(content, present.len(), encoding, true)?;
                self.plain.clear();
                return Ok(());
            }
            hybrid::indices(&self.indices, count, page);
            self.indices.clear();
            self.indexed_pages += 1;
            // This decides for the dictionary too, and for any plain pages that follow.
            let may_stay_raw = !V::IS_TEXT && entries.len() <= 4 * page.len();
            self.pages.add_data(Content::binary(page), present.len(), Encoding::RLE_DICTIONARY, may_stay_raw)
        })
    }
}

impl<V: Values> Encoder for Chunk<V> {
    fn write(&mut self, array: &ArrayRef) -> Result<()> {
        let step = V::step_rows(array);
        (0..array.len()).step_by(step).try_for_each(|at| self.step(array.slice(at, step.min(array.len() - at))))
    }

    fn memory(&self) -> usize {
        self.pages.size() + self.plain.len() + 2 * self.indices.len() + self.values.dictionary().1.len()
    }

    fn room(&self) -> usize {
        match self.values.dictionary() {
            _ if !self.keeps_dictionary() => usize::MAX,
            (_, entries) if entries.len() >= KEPT_DICTIONARY_BYTES => 0,
            (count, _) => DICTIONARY_ENTRIES - count,
        }
    }

    fn append_to(&mut self, file: &mut PageWriter) -> Result<ColumnChunkMetaData> {
        // Among fewer values, few repeats say little about a longer chunk, but this one ends here.
        if self.plain_chunks == 0 && self.is_wasted() && !self.keeps_dictionary() {
            self.give_up_dictionary()?;
        }
        self.end_page()?;
        if self.indexed_pages > 0 {
            let (count, entries) = self.values.dictionary();
            self.pages.add_dictionary(Content { head: &[], body: entries, is_text: V::IS_TEXT }, count)?;
        }
        let ended =
            std::mem::replace(self, Self::new(self.column.clone(), self.options, self.plain_chunks.saturating_sub(1)));
        let chunk = ColumnChunkMetaData::builder(ended.column)
            .set_num_values(ended.rows as i64)
            .set_statistics(ended.values.statistics(ended.nulls as u64));
        ended.pages.write(file, chunk)?.build()
    }
}
