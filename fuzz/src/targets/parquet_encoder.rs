//! The `parquet` crate reads back the values that our writer was given, and their statistics are true.

use std::fs::File;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::compute::concat_batches;
use arrow::datatypes::{DataType, Float64Type, Int64Type};
use parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::basic::Encoding;
use parquet::file::statistics::Statistics;
use thresher_formats::input::StoredFileReader;
use thresher_formats::output::{ParquetWriter, PartitionKey, TableFile};
use thresher_storage::{FileRef, Flusher, Writer};

use crate::choices::Choices;
use crate::{arrays, files};

const FILE: &str = "written.parquet";
/// A longer text is left out of the statistics.
const STATISTICS_BYTES: usize = 128;

pub fn check(bytes: &[u8]) {
    let mut choices = Choices(bytes);
    let delta_encoding = choices.flag();
    // Few inputs fill a page or a dictionary, since those are slow.
    let max_rows = if choices.byte() == 255 { 140_000 } else { 5000 };
    let batch_rows = choices.one_of(&[8192, 20_000, 1000, 300, 7]);
    let numbers = arrays::numbers(&mut choices, max_rows);
    let columns =
        (0..=choices.below(2)).map(|index| (format!("c{index}"), arrays::array(&mut choices, &numbers), true));
    let written = RecordBatch::try_from_iter_with_nullable(columns).unwrap();
    let stored = write(&written, batch_rows.max(numbers.len() / 50), delta_encoding);

    // The crate also verifies each page's checksum.
    let options = ArrowReaderOptions::new().with_schema(written.schema());
    let reader = ParquetRecordBatchReaderBuilder::try_new_with_options(File::open(files::path(FILE)).unwrap(), options);
    let reader = reader.unwrap().with_batch_size(8192);
    let metadata = reader.metadata().clone();
    let batches: Vec<RecordBatch> = reader.build().unwrap().map(Result::unwrap).collect();
    assert!(concat_batches(&written.schema(), &batches).unwrap() == written);

    let mut start = 0;
    for group in metadata.row_groups() {
        let rows = group.num_rows() as usize;
        for (chunk, column) in group.columns().iter().zip(written.slice(start, rows).columns()) {
            check_statistics(chunk.statistics().unwrap(), column);
            let is_delta = |encoding| matches!(encoding, Encoding::DELTA_BINARY_PACKED | Encoding::DELTA_BYTE_ARRAY);
            assert!(delta_encoding || !chunk.encodings().any(is_delta));
        }
        start += rows;
    }

    if written.num_rows() <= 300 {
        check_stored_file(&stored, &written);
    }
}

/// Our own reader also verifies the checksums of the footer and of the page headers. Its batches are short under
/// `cfg(fuzzing)`, so it is slow.
fn check_stored_file(stored: &TableFile, written: &RecordBatch) {
    let mut reader = StoredFileReader::open(&stored.file, &stored.fingerprint(), &written.schema(), 0, 1).unwrap();
    let mut start = 0;
    while let Some(batch) = reader.next_batch().unwrap() {
        for (read, written) in batch.columns().iter().zip(written.slice(start, batch.num_rows()).columns()) {
            assert!(written.data_type().is_nested() || read == written);
        }
        start += batch.num_rows();
    }
    assert_eq!(start, written.num_rows());
}

fn write(batch: &RecordBatch, batch_rows: usize, delta_encoding: bool) -> TableFile {
    let (location, rows) = (files::location(FILE), batch.num_rows());
    let _ = std::fs::remove_file(files::path(FILE));
    let mut writer =
        ParquetWriter::create(Writer::create(location.clone()).unwrap(), batch.schema(), delta_encoding).unwrap();
    for start in (0..rows).step_by(batch_rows) {
        writer.write(&batch.slice(start, batch_rows.min(rows - start))).unwrap();
    }
    let (finished, checksum) = writer.finish(&mut Flusher::default()).unwrap();
    let file = FileRef { location, size: finished.size, version: None };
    TableFile { file, partition: PartitionKey::default(), rows: rows as u64, checksum: Some(checksum) }
}

fn check_statistics(statistics: &Statistics, column: &ArrayRef) {
    match (statistics, column.data_type()) {
        (Statistics::Int64(range), DataType::Int64 | DataType::Timestamp(..)) => {
            let column = arrow::compute::cast(column, &DataType::Int64).unwrap();
            let values = || column.as_primitive::<Int64Type>().iter().flatten();
            assert_eq!((range.min_opt().copied(), range.max_opt().copied()), (values().min(), values().max()));
        }
        (Statistics::Double(range), _) => {
            // The format wants no range where there is a NaN, and both zeros inside one that ends at zero.
            let values = || column.as_primitive::<Float64Type>().iter().flatten();
            let has_nan = values().any(f64::is_nan);
            let bits = |bound: Option<f64>, zero: f64| {
                bound.filter(|_| !has_nan).map(|bound| if bound == 0.0 { zero } else { bound }.to_bits())
            };
            assert_eq!(range.min_opt().map(|min| min.to_bits()), bits(values().reduce(f64::min), -0.0));
            assert_eq!(range.max_opt().map(|max| max.to_bits()), bits(values().reduce(f64::max), 0.0));
        }
        (Statistics::ByteArray(range), DataType::Utf8View) => {
            let values = || column.as_string_view().iter().flatten().map(str::as_bytes);
            let bounds = values().min().zip(values().max());
            let bounds = bounds.filter(|(min, max)| min.len().max(max.len()) <= STATISTICS_BYTES);
            assert_eq!((range.min_bytes_opt(), range.max_bytes_opt()), bounds.unzip());
        }
        // The crate encodes the other types.
        _ => return,
    }
    assert_eq!(statistics.null_count_opt(), Some(column.null_count() as u64));
}
