//! 128-bit hashes of keys, the same in every process. Outputs store them, so they must not change.
//!
//! Among a trillion keys, the chance that any two collide is about one in 10^15.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Float64Type, Int64Type, TimeUnit, TimestampMicrosecondType,
};
use arrow::row::{RowConverter, SortField};
use thresher_base::{OrInternal, Result};
use thresher_formats::value::MAX_INLINE_BYTES;
use xxhash_rust::xxh3::xxh3_128;

/// The cell of a null. No value has it: it is not an inline string or a widened number, and exceeds 38 decimal digits.
const NULL_CELL: u128 = (1 << 127) - 1;

/// The type with which hashes are stored.
pub const HASH_TYPE: DataType = DataType::Decimal128(38, 0);

/// The 126 bits of a hash that [`HASH_TYPE`] holds.
pub(crate) fn as_decimal(hash: u128) -> i128 {
    (hash >> 2) as i128
}

#[derive(Default)]
pub struct KeyHasher {
    /// Each row's key, as one cell of 16 bytes per column.
    cells: Vec<[u8; 16]>,
    hashes: Vec<u128>,
}

impl KeyHasher {
    pub fn hash(&mut self, columns: &[ArrayRef], rows: usize) -> Result<&[u128]> {
        let width = columns.len().max(1);
        self.cells.resize(rows * width, [0; 16]);
        for (column_index, column) in columns.iter().enumerate() {
            fill_cells(&mut self.cells, width, column_index, column)?;
            if let Some(nulls) = column.nulls().filter(|nulls| nulls.null_count() > 0) {
                (!nulls.inner())
                    .set_indices()
                    .for_each(|row| self.cells[row * width + column_index] = NULL_CELL.to_le_bytes());
            }
        }
        self.hashes.clear();
        self.hashes.extend(self.cells.chunks_exact(width).map(|key| xxh3_128(key.as_flattened())));
        Ok(&self.hashes)
    }
}

fn fill_cells(cells: &mut [[u8; 16]], width: usize, column_index: usize, column: &ArrayRef) -> Result<()> {
    fn set(cells: &mut [[u8; 16]], width: usize, column_index: usize, values: impl Iterator<Item = u128>) {
        cells.chunks_exact_mut(width).zip(values).for_each(|(key, value)| key[column_index] = value.to_le_bytes());
    }
    let widen = |number: &i64| u128::from(*number as u64);
    match column.data_type() {
        DataType::Utf8View => {
            let texts = column.as_string_view();
            let cell = |(row, &view): (usize, &u128)| match view as u32 as usize {
                ..=MAX_INLINE_BYTES => view,
                _ => xxh3_128(texts.value(row).as_bytes()),
            };
            set(cells, width, column_index, texts.views().iter().enumerate().map(cell));
        }
        DataType::Int64 => {
            set(cells, width, column_index, column.as_primitive::<Int64Type>().values().iter().map(widen))
        }
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            set(
                cells,
                width,
                column_index,
                column.as_primitive::<TimestampMicrosecondType>().values().iter().map(widen),
            );
        }
        DataType::Date32 => {
            let days = column.as_primitive::<Date32Type>().values();
            set(cells, width, column_index, days.iter().map(|&day| widen(&day.into())));
        }
        DataType::Float64 => {
            // Adding zero turns -0.0 into 0.0.
            let numbers = column.as_primitive::<Float64Type>().values();
            set(cells, width, column_index, numbers.iter().map(|number| (number + 0.0).to_bits().into()));
        }
        DataType::Decimal128(..) => {
            set(
                cells,
                width,
                column_index,
                column.as_primitive::<Decimal128Type>().values().iter().map(|&n| n as u128),
            );
        }
        DataType::Boolean => set(cells, width, column_index, column.as_boolean().values().iter().map(u128::from)),
        // No source's key has such a type, so no stored hash depends on Arrow's format of rows.
        other => {
            let converter = RowConverter::new(vec![SortField::new(other.clone())]).or_internal()?;
            let rows = converter.convert_columns(std::slice::from_ref(column)).or_internal()?;
            set(cells, width, column_index, rows.iter().map(|row| xxh3_128(row.data())));
        }
    }
    Ok(())
}

/// The rows that have a value in every column, or `None` if all do.
pub fn rows_without_nulls(columns: &[ArrayRef]) -> Option<NullBuffer> {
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

        let mut hasher = KeyHasher::default();
        let hashes = hasher.hash(&columns, rows).unwrap().to_vec();
        // Hash tables use the low half of a hash, and buckets the high half.
        for shift in [0, 64] {
            assert_eq!(hashes.iter().map(|hash| (hash >> shift) as u64).collect::<HashSet<_>>().len(), rows);
        }
        for row in (0..rows).step_by(97) {
            assert_eq!(hasher.hash(&columns.each_ref().map(|column| column.slice(row, 1)), 1).unwrap(), [hashes[row]]);
        }
    }
}
