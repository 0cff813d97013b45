//! Follows one column chunk through its pages.

use std::mem::take;
use std::ops::Range;

use arrow::array::{ArrayData, ArrayRef, BooleanBufferBuilder, make_array};
use arrow::buffer::{Buffer, NullBuffer};
use arrow::datatypes::{ArrowNativeType, DataType};
use parquet::basic::Encoding;
use parquet::column::page::{Page, PageReader};

use super::Decode;
use super::hybrid::Hybrid;
use super::plain::{Plain, Value};

pub struct Column<V> {
    pages: Box<dyn PageReader>,
    is_nullable: bool,
    /// That of the values. It has `V`'s layout, and is `Utf8View` if `V` is a view.
    data_type: DataType,
    /// Whether to give dictionary arrays.
    as_keys: bool,
    dictionary: Option<Dictionary<V>>,
    page: OpenPage,
    /// The next row.
    row: usize,
    /// The batch so far, without its nulls.
    values: Vec<V>,
    indices: Vec<u32>,
    buffers: Vec<Buffer>,
}

struct Dictionary<V> {
    entries: Vec<V>,
    /// Its page, if an entry points into that.
    buffer: Option<Buffer>,
    array: Option<ArrayData>,
}

#[derive(Default)]
struct OpenPage {
    rows: usize,
    levels: Option<Hybrid>,
    body: Body,
}

#[derive(Default)]
enum Body {
    #[default]
    Empty,
    Plain(Plain),
    Indices(Hybrid),
}

impl<V: Value> Column<V> {
    pub fn new(pages: Box<dyn PageReader>, is_nullable: bool, data_type: DataType, as_keys: bool) -> Self {
        let (values, indices, buffers, page) = Default::default();
        Self { pages, is_nullable, data_type, as_keys, dictionary: None, page, row: 0, values, indices, buffers }
    }

    fn turn_page(&mut self) -> Option<()> {
        let (bytes, rows, encoding, levels) = match self.pages.get_next_page().ok()?? {
            Page::DictionaryPage {
                buf, num_values, encoding: Encoding::PLAIN | Encoding::PLAIN_DICTIONARY, ..
            } if self.dictionary.is_none() => {
                let (mut entries, mut buffers) = (Vec::new(), Vec::new());
                V::read(&mut Plain::new(buf), num_values as usize, &mut entries, &mut buffers)?;
                self.dictionary = Some(Dictionary { entries, buffer: buffers.pop(), array: None });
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
        let body = match (encoding, bytes.get(levels.end..)?) {
            (_, []) => Body::Empty,
            (Encoding::PLAIN, _) if !self.as_keys => Body::Plain(Plain::new(bytes.slice(levels.end..))),
            (Encoding::RLE_DICTIONARY | Encoding::PLAIN_DICTIONARY, [width, ..]) => {
                Body::Indices(Hybrid::new(bytes.slice(levels.end + 1..), *width)?)
            }
            _ => return None,
        };
        let levels = Hybrid::new(bytes.slice(levels), 1).filter(|_| self.is_nullable);
        self.page = OpenPage { rows: rows as usize, levels, body };
        Some(())
    }

    /// Moves past rows of the open page, and gives how many are not null.
    fn advance(&mut self, rows: usize, present: Option<&mut BooleanBufferBuilder>) -> Option<usize> {
        (self.row, self.page.rows) = (self.row + rows, self.page.rows - rows);
        self.page.levels.as_mut().map_or(Some(rows), |levels| levels.flags(rows, present))
    }

    fn skip_to(&mut self, row: usize) -> Option<()> {
        while self.row < row {
            if self.page.rows == 0 {
                match self.pages.peek_next_page().ok()??.num_levels.filter(|rows| *rows <= row - self.row) {
                    Some(rows) => self.pages.skip_next_page().ok().map(|()| self.row += rows)?,
                    None => self.turn_page()?,
                }
                continue;
            }
            match (self.advance(self.page.rows.min(row - self.row), None)?, &mut self.page.body) {
                (0, _) => {}
                (_, Body::Empty) => return None,
                (count, Body::Plain(page)) => V::skip(page, count)?,
                (count, Body::Indices(indices)) => indices.skip(count)?,
            }
        }
        Some(())
    }

    fn read_to(&mut self, row: usize, present: &mut BooleanBufferBuilder) -> Option<()> {
        while self.row < row {
            if self.page.rows == 0 {
                self.turn_page()?;
                continue;
            }
            if matches!(self.page.body, Body::Plain(_)) {
                self.look_up()?;
            }
            match (self.advance(self.page.rows.min(row - self.row), Some(present))?, &mut self.page.body) {
                (0, _) => {}
                (_, Body::Empty) => return None,
                (count, Body::Plain(page)) => V::read(page, count, &mut self.values, &mut self.buffers)?,
                (count, Body::Indices(indices)) => indices.read(count, &mut self.indices)?,
            }
        }
        Some(())
    }

    /// The dictionary, if it has all the entries that `indices` names.
    fn checked<'a>(dictionary: &'a mut Option<Dictionary<V>>, indices: &[u32]) -> Option<&'a mut Dictionary<V>> {
        let dictionary = dictionary.as_mut()?;
        let count = u32::try_from(dictionary.entries.len()).ok()?;
        // No early exit, so that the loop is vectorised.
        indices.iter().fold(true, |all, index| all & (*index < count)).then_some(dictionary)
    }

    /// Turns the indices that have been read into values.
    fn look_up(&mut self) -> Option<()> {
        if self.indices.is_empty() {
            return Some(());
        }
        let Dictionary { entries, buffer, .. } = Self::checked(&mut self.dictionary, &self.indices)?;
        // Its views point into the first buffer.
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

    fn keys(&mut self, nulls: Option<NullBuffer>) -> Option<ArrayData> {
        let Dictionary { entries, buffer, array } = Self::checked(&mut self.dictionary, &self.indices)?;
        let values = array.get_or_insert_with(|| {
            assemble(self.data_type.clone(), entries.clone(), None, buffer.iter().cloned().collect(), None)
        });
        let data_type = DataType::Dictionary(Box::new(DataType::Int32), Box::new(self.data_type.clone()));
        Some(assemble(data_type, take(&mut self.indices), nulls, Vec::new(), Some(values.clone())))
    }
}

impl<V: Value> Decode for Column<V> {
    fn read(&mut self, ranges: &[Range<usize>], rows: usize) -> Option<ArrayRef> {
        let mut present = BooleanBufferBuilder::new(rows);
        self.indices.reserve(rows + 8);
        self.values.reserve(if self.as_keys { 0 } else { rows });
        for range in ranges {
            self.skip_to(range.start)?;
            self.read_to(range.end, &mut present)?;
        }
        let nulls = Some(NullBuffer::new(present.finish())).filter(|nulls| nulls.null_count() > 0);
        if self.as_keys {
            return self.keys(nulls).map(make_array);
        }
        self.look_up()?;
        Some(make_array(assemble(self.data_type.clone(), take(&mut self.values), nulls, take(&mut self.buffers), None)))
    }
}

/// `values` has one for each row that is not null.
fn assemble<T: ArrowNativeType>(
    data_type: DataType,
    values: Vec<T>,
    nulls: Option<NullBuffer>,
    buffers: Vec<Buffer>,
    dictionary: Option<ArrayData>,
) -> ArrayData {
    let values = match &nulls {
        Some(nulls) => spread(&values, nulls),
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

/// Leaves a zero at each null.
fn spread<T: ArrowNativeType>(mut values: &[T], nulls: &NullBuffer) -> Vec<T> {
    if nulls.null_count() > nulls.len() / 16 {
        let mut spread = vec![T::default(); nulls.len()];
        nulls.valid_indices().zip(values).for_each(|(row, value)| spread[row] = *value);
        return spread;
    }
    let mut spread = Vec::with_capacity(nulls.len());
    for (start, end) in nulls.valid_slices() {
        spread.resize(start, T::default());
        spread.extend_from_slice(values.split_off(..end - start).unwrap_or_default());
    }
    spread.resize(nulls.len(), T::default());
    spread
}
