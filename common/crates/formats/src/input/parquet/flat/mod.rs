//! Decodes the commonest columns: numbers and text outside structs and lists, stored plain or with a dictionary.
//!
//! The `parquet` crate serves all types with the same code, and is slower, above all at skipping rows. It still
//! reads and decompresses the pages. Whatever is unusual or damaged gives `None` here, and is left to the crate.

mod column;
mod plain;
mod rle;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use parquet::basic::{Encoding, Type};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::ChunkReader;
use parquet::file::serialized_reader::SerializedPageReader;

pub use self::rle::RleDecoder;

use self::column::ChunkDecoder;
use super::failure::call_parquet_crate;

pub trait ColumnDecoder: Send {
    /// Decodes these ranges, which have `rows` rows in all, and lie after those of the last call.
    fn read(&mut self, ranges: &[Range<usize>], rows: usize) -> Option<ArrayRef>;
}

/// A decoder for a column chunk of `rows` rows, if its type and encodings are supported. Its arrays have `data_type`,
/// except that a dictionary's values are string views.
pub fn decoder(
    file: &(impl ChunkReader + Clone + 'static),
    chunk: &ColumnChunkMetaData,
    rows: usize,
    data_type: &DataType,
) -> Option<Box<dyn ColumnDecoder>> {
    use DataType::*;
    use Encoding::{PLAIN, PLAIN_DICTIONARY, RLE, RLE_DICTIONARY};
    let column = chunk.column_descr();
    // Older writers list `BIT_PACKED` for levels that they do not write.
    #[expect(deprecated)]
    let is_known =
        |encoding| matches!(encoding, PLAIN | PLAIN_DICTIONARY | RLE_DICTIONARY | RLE | Encoding::BIT_PACKED);
    let is_flat = column.path().parts().len() == 1 && column.max_rep_level() == 0;
    if !is_flat || chunk.num_values() != rows as i64 || !chunk.encodings().all(is_known) {
        return None;
    }
    let pages =
        Box::new(call_parquet_crate(|| SerializedPageReader::new(Arc::new(file.clone()), chunk, rows, None)).ok()?);
    let (is_nullable, same_type) = (column.max_def_level() > 0, data_type.clone());
    Some(match (chunk.column_type(), data_type) {
        (Type::INT32, Int32 | Date32) | (Type::FLOAT, Float32) => {
            Box::new(ChunkDecoder::<u32>::new(pages, is_nullable, same_type, false))
        }
        (Type::INT64, Int64 | Timestamp(..)) | (Type::DOUBLE, Float64) => {
            Box::new(ChunkDecoder::<u64>::new(pages, is_nullable, same_type, false))
        }
        (Type::BYTE_ARRAY, Utf8View) => Box::new(ChunkDecoder::<u128>::new(pages, is_nullable, Utf8View, false)),
        (Type::BYTE_ARRAY, Dictionary(key, value)) if **key == Int32 && **value == Utf8 => {
            Box::new(ChunkDecoder::<u128>::new(pages, is_nullable, Utf8View, true))
        }
        _ => return None,
    })
}

/// The bytes from `at` on, and zeros past their end.
#[inline(always)]
fn load_padded<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    #[cold]
    fn near_end<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
        std::array::from_fn(|offset| bytes.get(at + offset).copied().unwrap_or(0))
    }
    bytes.get(at..at + N).and_then(|bytes| bytes.try_into().ok()).unwrap_or_else(|| near_end(bytes, at))
}
