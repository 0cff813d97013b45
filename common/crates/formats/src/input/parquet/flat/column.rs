//! Decodes one column chunk, page by page.

use std::mem::take;
use std::ops::Range;

use arrow::array::{ArrayData, ArrayRef, BooleanBufferBuilder, make_array};
use arrow::buffer::{Buffer, NullBuffer};
use arrow::datatypes::{ArrowNativeType, DataType};
use parquet::basic::Encoding;
use parquet::column::page::{Page, PageReader};

use super::ColumnDecoder;
use super::plain::{PlainPage, PlainValue};
use super::rle::RleDecoder;
use crate::input::parquet::failure::call_parquet_crate;

#[cfg(test)]
use crate::input::parquet::faults::{self, Fault};

pub struct ChunkDecoder<V> {
    pages: Box<dyn PageReader>,
    is_nullable: bool,
    /// The type of the values. It has `V`'s layout, and is `Utf8View` if `V` is a view.
    data_type: DataType,
    /// Whether to return dictionary arrays, and not their values.
    as_dictionary: bool,
    dictionary: Option<DictionaryPage<V>>,
    page: OpenPage,
    /// The index in the row group of the next row.
    row: usize,
    /// The non-null values of the batch so far. Those in `indices` come after them.
    values: Vec<V>,
    indices: Vec<u32>,
    buffers: Vec<Buffer>,
}

struct DictionaryPage<V> {
    entries: Vec<V>,
    /// The page's bytes, if an entry points into them.
    buffer: Option<Buffer>,
    array: Option<ArrayData>,
}

#[derive(Default)]
struct OpenPage {
    rows_left: usize,
    /// The definition levels, if the column is nullable.
    levels: Option<RleDecoder>,
    values: PageValues,
}

#[derive(Default)]
enum PageValues {
    #[default]
    Empty,
    Plain(PlainPage),
    Indices(RleDecoder),
}

impl<V: PlainValue> ChunkDecoder<V> {
    pub fn new(pages: Box<dyn PageReader>, is_nullable: bool, data_type: DataType, as_dictionary: bool) -> Self {
        Self {
            pages,
            is_nullable,
            data_type,
            as_dictionary,
            dictionary: None,
            page: OpenPage::default(),
            row: 0,
            values: Vec::new(),
            indices: Vec::new(),
            buffers: Vec::new(),
        }
    }

    fn open_next_page(&mut self) -> Option<()> {
        let (bytes, rows, encoding, levels) = match call_parquet_crate(|| self.pages.get_next_page()).ok()?? {
            Page::DictionaryPage {
                buf, num_values, encoding: Encoding::PLAIN | Encoding::PLAIN_DICTIONARY, ..
            } if self.dictionary.is_none() => {
                let (mut entries, mut buffers) = (Vec::new(), Vec::new());
                V::read(&mut PlainPage::new(buf), num_values as usize, &mut entries, &mut buffers)?;
                self.dictionary = Some(DictionaryPage { entries, buffer: buffers.pop(), array: None });
                return Some(());
            }
            Page::DataPage { buf, num_values, encoding, .. } if !self.is_nullable => (buf, num_values, encoding, 0..0),
            Page::DataPage { buf, num_values, encoding, def_level_encoding: Encoding::RLE, .. } => {
                let length = u32::from_le_bytes(*buf.first_chunk()?) as usize;
                (buf, num_values, encoding, 4..4 + length)
            }
            Page::DataPageV2 { buf, num_values, encoding, def_levels_byte_len, rep_levels_byte_len: 0, .. } => {
                (buf, num_values, encoding, 0..def_levels_byte_len as usize)
            }
            _ => return None,
        };
        let values = match (encoding, bytes.get(levels.end..)?) {
            (_, []) => PageValues::Empty,
            (Encoding::PLAIN, _) if !self.as_dictionary => PageValues::Plain(PlainPage::new(bytes.slice(levels.end..))),
            (Encoding::RLE_DICTIONARY | Encoding::PLAIN_DICTIONARY, [width, ..]) => {
                PageValues::Indices(RleDecoder::new(bytes.slice(levels.end + 1..), *width)?)
            }
            _ => return None,
        };
        let levels = RleDecoder::new(bytes.slice(levels), 1).filter(|_| self.is_nullable);
        self.page = OpenPage { rows_left: rows as usize, levels, values };
        Some(())
    }

    /// Moves past rows of the open page, and gives how many are not null.
    fn advance(&mut self, rows: usize, validity: Option<&mut BooleanBufferBuilder>) -> Option<usize> {
        self.row += rows;
        self.page.rows_left -= rows;
        self.page.levels.as_mut().map_or(Some(rows), |levels| levels.read_bits(rows, validity))
    }

    fn skip_to(&mut self, row: usize) -> Option<()> {
        while self.row < row {
            if self.page.rows_left == 0 {
                match call_parquet_crate(|| self.pages.peek_next_page()).ok()??.num_levels {
                    Some(rows) if rows <= row - self.row => {
                        call_parquet_crate(|| self.pages.skip_next_page()).ok()?;
                        self.row += rows;
                    }
                    _ => self.open_next_page()?,
                }
                continue;
            }
            match (self.advance(self.page.rows_left.min(row - self.row), None)?, &mut self.page.values) {
                (0, _) => {}
                (_, PageValues::Empty) => return None,
                (count, PageValues::Plain(page)) => V::skip(page, count)?,
                (count, PageValues::Indices(indices)) => indices.skip(count)?,
            }
        }
        Some(())
    }

    fn read_to(&mut self, row: usize, validity: &mut BooleanBufferBuilder) -> Option<()> {
        while self.row < row {
            if self.page.rows_left == 0 {
                self.open_next_page()?;
                continue;
            }
            if matches!(self.page.values, PageValues::Plain(_)) {
                self.resolve_indices()?;
            }
            match (self.advance(self.page.rows_left.min(row - self.row), Some(validity))?, &mut self.page.values) {
                (0, _) => {}
                (_, PageValues::Empty) => return None,
                (count, PageValues::Plain(page)) => V::read(page, count, &mut self.values, &mut self.buffers)?,
                (count, PageValues::Indices(indices)) => indices.read(count, &mut self.indices)?,
            }
        }
        Some(())
    }

    /// The dictionary, if it has all the entries that `indices` names.
    fn checked_dictionary<'a>(
        dictionary: &'a mut Option<DictionaryPage<V>>,
        indices: &[u32],
    ) -> Option<&'a mut DictionaryPage<V>> {
        let dictionary = dictionary.as_mut()?;
        let count = u32::try_from(dictionary.entries.len()).ok()?;
        // No early exit, so that the loop is vectorised.
        indices.iter().fold(true, |all, index| all & (*index < count)).then_some(dictionary)
    }

    /// Turns the indices that have been read into values.
    fn resolve_indices(&mut self) -> Option<()> {
        if self.indices.is_empty() {
            return Some(());
        }
        let DictionaryPage { entries, buffer, .. } = Self::checked_dictionary(&mut self.dictionary, &self.indices)?;
        // The dictionary's views point into the first buffer.
        match (buffer, self.buffers.first()) {
            (Some(buffer), None) => self.buffers.push(buffer.clone()),
            (Some(buffer), Some(first)) if !first.ptr_eq(buffer) => return None,
            _ => {}
        }
        let entries = entries.as_slice();
        self.values.extend(self.indices.iter().map(|index| entries[*index as usize]));
        self.indices.clear();
        Some(())
    }

    fn dictionary_array(&mut self, nulls: Option<NullBuffer>) -> Option<ArrayData> {
        let DictionaryPage { entries, buffer, array } = Self::checked_dictionary(&mut self.dictionary, &self.indices)?;
        let values = array.get_or_insert_with(|| {
            build_array(self.data_type.clone(), entries.clone(), None, buffer.iter().cloned().collect(), None)
        });
        let data_type = DataType::Dictionary(Box::new(DataType::Int32), Box::new(self.data_type.clone()));
        Some(build_array(data_type, take(&mut self.indices), nulls, Vec::new(), Some(values.clone())))
    }
}

impl<V: PlainValue> ColumnDecoder for ChunkDecoder<V> {
    fn read(&mut self, ranges: &[Range<usize>], rows: usize) -> Option<ArrayRef> {
        #[cfg(test)]
        faults::panic_if_injected(Fault::DecoderPanic);
        let mut validity = BooleanBufferBuilder::new(rows);
        self.indices.reserve(rows + 8);
        self.values.reserve(if self.as_dictionary { 0 } else { rows });
        for range in ranges {
            self.skip_to(range.start)?;
            self.read_to(range.end, &mut validity)?;
        }
        let nulls = Some(NullBuffer::new(validity.finish())).filter(|nulls| nulls.null_count() > 0);
        if self.as_dictionary {
            return self.dictionary_array(nulls).map(make_array);
        }
        self.resolve_indices()?;
        Some(make_array(build_array(
            self.data_type.clone(),
            take(&mut self.values),
            nulls,
            take(&mut self.buffers),
            None,
        )))
    }
}

/// `values` has one for each row that is not null.
fn build_array<T: ArrowNativeType>(
    data_type: DataType,
    values: Vec<T>,
    nulls: Option<NullBuffer>,
    buffers: Vec<Buffer>,
    dictionary: Option<ArrayData>,
) -> ArrayData {
    let values = match &nulls {
        Some(nulls) => pad_nulls(&values, nulls),
        None => values,
    };
    let builder = ArrayData::builder(data_type).len(values.len()).nulls(nulls).add_buffer(values.into());
    // SAFETY: there is a value for each null bit, of the type's size. Any bits are a number. A key is zero under a
    // null, and has otherwise been checked against its dictionary. A view is zero, or was made from a text that lies
    // within its page and is UTF-8, and that page is then in `buffers` at the place that the view names. Tests have
    // Arrow validate the arrays from whole and from damaged files.
    #[expect(unsafe_code)]
    unsafe {
        builder.add_buffers(buffers).child_data(dictionary.into_iter().collect()).build_unchecked()
    }
}

/// Moves each value to its row, and leaves a zero at each null.
fn pad_nulls<T: ArrowNativeType>(mut values: &[T], nulls: &NullBuffer) -> Vec<T> {
    if nulls.null_count() > nulls.len() / 16 {
        let mut padded = vec![T::default(); nulls.len()];
        nulls.valid_indices().zip(values).for_each(|(row, value)| padded[row] = *value);
        return padded;
    }
    let mut padded = Vec::with_capacity(nulls.len());
    for (start, end) in nulls.valid_slices() {
        padded.resize(start, T::default());
        padded.extend_from_slice(values.split_off(..end - start).unwrap_or_default());
    }
    padded.resize(nulls.len(), T::default());
    padded
}
