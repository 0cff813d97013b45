//! 128-bit hashes of keys, the same in every process.
//!
//! Among a trillion keys, the chance that any two collide is about one in 10^15.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Float64Type, Int64Type, TimeUnit, TimestampMicrosecondType,
};
use thresher_base::{Error, Result};
use thresher_formats::value::INLINE;
use xxhash_rust::xxh3::xxh3_128;

/// A null's cell. It is no inline string, no widened number and beyond 38 decimal digits.
const NULL: u128 = (1 << 127) - 1;

#[derive(Default)]
pub struct Hasher {
    /// Each row's key, as one cell of 16 bytes per column.
    cells: Vec<[u8; 16]>,
    hashes: Vec<u128>,
}

impl Hasher {
    pub fn hash(&mut self, columns: &[ArrayRef], rows: usize) -> Result<&[u128]> {
        let width = columns.len().max(1);
        self.cells.resize(rows * width, [0; 16]);
        for (place, column) in columns.iter().enumerate() {
            fill(&mut self.cells, width, place, column)?;
            if let Some(nulls) = column.nulls().filter(|nulls| nulls.null_count() > 0) {
                (!nulls.inner()).set_indices().for_each(|row| self.cells[row * width + place] = NULL.to_le_bytes());
            }
        }
        self.hashes.clear();
        self.hashes.extend(self.cells.chunks_exact(width).map(|key| xxh3_128(key.as_flattened())));
        Ok(&self.hashes)
    }
}

fn fill(cells: &mut [[u8; 16]], width: usize, place: usize, column: &ArrayRef) -> Result<()> {
    fn set(cells: &mut [[u8; 16]], width: usize, place: usize, values: impl Iterator<Item = u128>) {
        cells.chunks_exact_mut(width).zip(values).for_each(|(key, value)| key[place] = value.to_le_bytes());
    }
    let wide = |number: &i64| u128::from(*number as u64);
    match column.data_type() {
        DataType::Utf8View => {
            let texts = column.as_string_view();
            let cell = |(row, &view): (usize, &u128)| match view as u32 as usize {
                ..=INLINE => view,
                _ => xxh3_128(texts.value(row).as_bytes()),
            };
            set(cells, width, place, texts.views().iter().enumerate().map(cell));
        }
        DataType::Int64 => set(cells, width, place, column.as_primitive::<Int64Type>().values().iter().map(wide)),
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            set(cells, width, place, column.as_primitive::<TimestampMicrosecondType>().values().iter().map(wide));
        }
        DataType::Date32 => {
            let days = column.as_primitive::<Date32Type>().values();
            set(cells, width, place, days.iter().map(|&day| wide(&day.into())));
        }
        DataType::Float64 => {
            // Adding zero turns -0.0 into 0.0.
            let numbers = column.as_primitive::<Float64Type>().values();
            set(cells, width, place, numbers.iter().map(|number| (number + 0.0).to_bits().into()));
        }
        DataType::Decimal128(..) => {
            set(cells, width, place, column.as_primitive::<Decimal128Type>().values().iter().map(|&n| n as u128));
        }
        DataType::Boolean => set(cells, width, place, column.as_boolean().values().iter().map(u128::from)),
        other => return Err(Error::internal(format!("a key column is of type {other}"))),
    }
    Ok(())
}

/// The rows that have a value in every column, or `None` if all do.
pub fn complete(columns: &[ArrayRef]) -> Option<NullBuffer> {
    columns.iter().fold(None, |all, column| NullBuffer::union(all.as_ref(), column.nulls()))
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::Arc;

    use arrow::array::{Int64Array, StringViewArray};

    use super::*;

    #[test]
    fn each_key_has_a_hash_of_its_own_whichever_rows_are_around_it() {
        let numbers = [None, Some(0), Some(1), Some(-1), Some(i64::MIN)];
        let texts = ["", "a", "a\0", "twelve bytes", "thirteen bytes"].map(String::from).into_iter();
        let texts: Vec<_> = texts.chain((0..70).map(|code| code.to_string())).map(Some).chain([None]).collect();
        let rows = (numbers.len() * texts.len()).pow(2);
        let number =
            |run: usize| Arc::new(Int64Array::from_iter((0..rows).map(|row| numbers[row / run % 5]))) as ArrayRef;
        let text = |run: usize| {
            Arc::new(StringViewArray::from_iter((0..rows).map(|row| texts[row / run % texts.len()].as_ref())))
                as ArrayRef
        };
        let columns = [number(1), text(25), text(25 * texts.len()), number(5)];

        let mut hasher = Hasher::default();
        let hashes = hasher.hash(&columns, rows).unwrap().to_vec();
        // Tables use the low half, and buckets the high one.
        for shift in [0, 64] {
            assert_eq!(hashes.iter().map(|hash| (hash >> shift) as u64).collect::<HashSet<_>>().len(), rows);
        }
        for row in (0..rows).step_by(97) {
            assert_eq!(hasher.hash(&columns.each_ref().map(|column| column.slice(row, 1)), 1).unwrap(), [hashes[row]]);
        }
    }
}
