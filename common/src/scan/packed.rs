//! A batch of one column in a form that is small to keep, and from which any rows are quick to take.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, PrimitiveArray, StringViewArray, UInt32Array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::take;
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, Int64Type, TimeUnit, TimestampMicrosecondType,
};
use arrow::error::ArrowError;

use super::bounds::{Known, number_range};

const MAX_DICTIONARY_ENTRIES: usize = 256;
const DICTIONARY_SLOT_BITS: u32 = 10;

#[derive(Debug)]
pub enum Packed {
    /// Each number as its distance from the least.
    Numbers {
        data_type: DataType,
        range: (i128, i128),
        distances: Codes,
        nulls: Option<NullBuffer>,
    },
    Texts {
        entries: ArrayRef,
        indices: Codes,
        nulls: Option<NullBuffer>,
    },
    Plain(ArrayRef),
}

#[derive(Debug)]
pub enum Codes {
    U8(Vec<u8>),
    U16(Vec<u16>),
    U32(Vec<u32>),
}

/// Some rows of a batch.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub start: usize,
    pub length: usize,
    /// If set, only these, which count from `start`.
    pub selected: Option<&'a UInt32Array>,
}

impl Packed {
    /// Keeps no memory of the file's pages.
    pub fn new(array: &ArrayRef) -> Result<Self, ArrowError> {
        let packed = match array.data_type() {
            DataType::Int64 => pack_numbers::<Int64Type>(array),
            DataType::Date32 => pack_numbers::<Date32Type>(array),
            DataType::Timestamp(TimeUnit::Microsecond, _) => pack_numbers::<TimestampMicrosecondType>(array),
            DataType::Decimal128(..) => pack_numbers::<Decimal128Type>(array),
            DataType::Utf8View => Some(pack_texts(array.as_string_view())?),
            _ => None,
        };
        Ok(packed.unwrap_or_else(|| Self::Plain(array.clone())))
    }

    pub fn rows(&self) -> usize {
        match self {
            Self::Numbers { distances: codes, .. } | Self::Texts { indices: codes, .. } => codes.count_and_width().0,
            Self::Plain(array) => array.len(),
        }
    }

    pub fn bytes(&self) -> usize {
        let of_codes = |codes: &Codes, nulls: &Option<NullBuffer>| {
            let (count, width) = codes.count_and_width();
            count * width + nulls.as_ref().map_or(0, |nulls| nulls.buffer().capacity())
        };
        size_of::<Self>()
            + match self {
                Self::Numbers { distances, nulls, .. } => of_codes(distances, nulls),
                Self::Texts { entries, indices, nulls } => of_codes(indices, nulls) + entries.get_array_memory_size(),
                Self::Plain(array) => array.get_array_memory_size(),
            }
    }

    pub fn known(&self) -> Known {
        match self {
            Self::Numbers { range, .. } => Known::numbers(*range),
            Self::Texts { .. } | Self::Plain(_) => Known::Nothing,
        }
    }

    pub fn unpack(&self, rows: Rows) -> Result<ArrayRef, ArrowError> {
        match self {
            Self::Numbers { data_type, range: (least, _), distances, nulls } => {
                let (least, nulls) = (*least, rows.of_nulls(nulls));
                // What lies under a null is arbitrary, and may wrap around.
                let wide = |distance: u32| (least as i64).wrapping_add(distance.into());
                Ok(match data_type {
                    DataType::Int64 => numbers::<Int64Type>(data_type, distances.map(rows, wide), nulls),
                    DataType::Date32 => {
                        numbers::<Date32Type>(data_type, distances.map(rows, |distance| wide(distance) as i32), nulls)
                    }
                    DataType::Timestamp(..) => {
                        numbers::<TimestampMicrosecondType>(data_type, distances.map(rows, wide), nulls)
                    }
                    _ => {
                        let digits = distances.map(rows, |distance| least.wrapping_add(distance.into()));
                        numbers::<Decimal128Type>(data_type, digits, nulls)
                    }
                })
            }
            Self::Texts { entries, indices, nulls } => {
                take(entries, &UInt32Array::new(indices.map(rows, |index| index).into(), rows.of_nulls(nulls)), None)
            }
            Self::Plain(array) => {
                let all = array.slice(rows.start, rows.length);
                rows.selected.map_or_else(|| Ok(all.clone()), |selected| take(&all, selected, None))
            }
        }
    }
}

fn numbers<T: ArrowPrimitiveType>(data_type: &DataType, values: Vec<T::Native>, nulls: Option<NullBuffer>) -> ArrayRef {
    Arc::new(PrimitiveArray::<T>::new(values.into(), nulls).with_data_type(data_type.clone()))
}

fn pack_numbers<T: ArrowPrimitiveType<Native: Into<i128>>>(array: &ArrayRef) -> Option<Packed> {
    let (least, most) = number_range(array)?;
    let values = array.as_primitive::<T>().values().iter();
    let distances = values.map(|&value| (value.into() as u32).wrapping_sub(least as u32));
    let distances = match most.checked_sub(least)? {
        ..=0xff => Codes::U8(distances.map(|distance| distance as u8).collect()),
        0x100..=0xffff => Codes::U16(distances.map(|distance| distance as u16).collect()),
        0x1_0000..=0xffff_ffff => Codes::U32(distances.collect()),
        _ => return None,
    };
    let (data_type, nulls) = (array.data_type().clone(), array.nulls().cloned());
    Some(Packed::Numbers { data_type, range: (least, most), distances, nulls })
}

/// Equal views are equal texts. Equal texts with other views only take more entries.
fn pack_texts(texts: &StringViewArray) -> Result<Packed, ArrowError> {
    let mut slots: Vec<Option<(u128, u8)>> = vec![None; 1 << DICTIONARY_SLOT_BITS];
    let (mut first_rows, mut indices) = (Vec::new(), Vec::with_capacity(texts.len()));
    for (row, &view) in texts.views().iter().enumerate() {
        let hash = (view as u64 ^ (view >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let mut slot = (hash >> (64 - DICTIONARY_SLOT_BITS)) as usize;
        indices.push(loop {
            match slots[slot] {
                _ if texts.is_null(row) => break 0,
                Some((known, index)) if known == view => break index,
                Some(_) => slot = (slot + 1) % slots.len(),
                None if first_rows.len() == MAX_DICTIONARY_ENTRIES => return Ok(Packed::Plain(Arc::new(texts.gc()))),
                None => {
                    slots[slot] = Some((view, first_rows.len() as u8));
                    first_rows.push(row as u32);
                }
            }
        });
    }
    let entries = Arc::new(take(texts, &UInt32Array::from(first_rows), None)?.as_string_view().gc());
    Ok(Packed::Texts { entries, indices: Codes::U8(indices), nulls: texts.nulls().cloned() })
}

impl Codes {
    fn count_and_width(&self) -> (usize, usize) {
        match self {
            Self::U8(codes) => (codes.len(), 1),
            Self::U16(codes) => (codes.len(), 2),
            Self::U32(codes) => (codes.len(), 4),
        }
    }

    fn map<T>(&self, rows: Rows, value: impl Fn(u32) -> T) -> Vec<T> {
        fn map<C: Copy + Into<u32>, T>(codes: &[C], rows: Rows, value: impl Fn(u32) -> T) -> Vec<T> {
            let codes = &codes[rows.start..][..rows.length];
            match rows.selected {
                Some(selected) => selected.values().iter().map(|&row| value(codes[row as usize].into())).collect(),
                None => codes.iter().map(|&code| value(code.into())).collect(),
            }
        }
        match self {
            Self::U8(codes) => map(codes, rows, value),
            Self::U16(codes) => map(codes, rows, value),
            Self::U32(codes) => map(codes, rows, value),
        }
    }
}

impl Rows<'_> {
    fn of_nulls(self, nulls: &Option<NullBuffer>) -> Option<NullBuffer> {
        let all = nulls.as_ref()?.slice(self.start, self.length);
        let Some(selected) = self.selected.map(UInt32Array::values) else { return Some(all) };
        Some(BooleanBuffer::collect_bool(selected.len(), |index| all.is_valid(selected[index] as usize)).into())
    }
}
