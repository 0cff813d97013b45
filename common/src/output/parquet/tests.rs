//! What we write, read back by the `parquet` crate.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, Float64Array, Int64Array, ListArray, StringViewArray, TimestampMicrosecondArray,
};
use arrow::compute::{cast, concat, max, max_string, min, min_string};
use arrow::datatypes::{DataType, Float64Type, Int32Type, Int64Type};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::file::statistics::Statistics;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::storage::Location;

/// Numbers in runs of up to `run`, of `distinct` kinds at first and of all kinds after row `turn`.
fn numbers(random: &mut StdRng, rows: usize, distinct: u64, run: usize, nulls: f64, turn: usize) -> Vec<Option<u64>> {
    let mut numbers = Vec::new();
    while numbers.len() < rows {
        let number = if numbers.len() < turn { random.random_range(0..distinct) } else { random.random() };
        let number = (!random.random_bool(nulls)).then_some(number.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        numbers.extend(std::iter::repeat_n(number, random.random_range(1..=run)));
    }
    numbers.truncate(rows);
    numbers
}

fn batch(numbers: &[Option<u64>]) -> RecordBatch {
    let each = || numbers.iter().copied();
    let text =
        |number: u64| format!("{number:x}é{number:x}").chars().take((number >> 8) as usize % 24).collect::<String>();
    let lists = each().map(|number| number.map(|number| vec![Some(number as i32); number as usize % 3]));
    RecordBatch::try_from_iter([
        ("int", Arc::new(each().map(|number| number.map(|number| number as i64)).collect::<Int64Array>()) as ArrayRef),
        ("list", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(lists))),
        ("text", Arc::new(each().map(|number| number.map(text)).collect::<StringViewArray>())),
        ("double", Arc::new(each().map(|number| number.map(f64::from_bits)).collect::<Float64Array>())),
        (
            "time",
            Arc::new(
                each().map(|number| number.map(|number| number as i64 >> 12)).collect::<TimestampMicrosecondArray>(),
            ),
        ),
    ])
    .unwrap()
}

fn assert_statistics(statistics: &Statistics, column: &ArrayRef) {
    assert_eq!(statistics.null_count_opt(), Some(column.null_count() as u64));
    match (statistics, column.data_type()) {
        (Statistics::Int64(range), DataType::Int64) => {
            let column = column.as_primitive::<Int64Type>();
            assert_eq!((range.min_opt().copied(), range.max_opt().copied()), (min(column), max(column)));
        }
        (Statistics::Double(range), _) => {
            let column = column.as_primitive::<Float64Type>();
            let has_nan = column.iter().flatten().any(f64::is_nan);
            let expected = if has_nan { (None, None) } else { (min(column), max(column)) };
            assert_eq!((range.min_opt().copied(), range.max_opt().copied()), expected);
        }
        (Statistics::ByteArray(range), _) => {
            let column = column.as_string::<i32>();
            let expected = (min_string(column).map(str::as_bytes), max_string(column).map(str::as_bytes));
            assert_eq!((range.min_bytes_opt(), range.max_bytes_opt()), expected);
        }
        _ => {}
    }
}

#[test]
fn values_and_statistics_read_back() {
    let mut random = StdRng::seed_from_u64(1);
    let never = usize::MAX;
    let mut cases = vec![
        (0, 1, 1, 0.0, never),
        (70_000, 1, 1, 1.0, never),
        (70_000, 3, 90, 0.1, never),
        (150_000, 40_000, 1, 0.0, never),
        (150_000, 10, 1, 0.01, 70_000),
        (70_000, 1, 1, 0.0, 0),
        (GROUP_ROWS + 100, 300, 2000, 0.5, never),
    ];
    for _ in 0..60 {
        let nulls = [0.0, 0.02, 0.9][random.random_range(0..3)];
        cases.push((
            random.random_range(1..3000),
            1 << random.random_range(0..12),
            1 << random.random_range(0..7),
            nulls,
            never,
        ));
    }
    let folder = tempfile::tempdir().unwrap();
    for (index, case @ (rows, distinct, run, nulls, turn)) in cases.into_iter().enumerate() {
        let all = batch(&numbers(&mut random, rows, distinct, run, nulls, turn));
        let location = Location::from_path(&folder.path().join(index.to_string())).unwrap();
        let mut file = ParquetFile::create(Writer::create(location.clone()).unwrap(), all.schema()).unwrap();
        let step = random.random_range(1..9000).max(rows / 200);
        (0..rows).step_by(step).for_each(|at| file.write(&all.slice(at, step.min(rows - at))).unwrap());
        file.finish(&mut Flusher::default()).unwrap();

        let reader = ParquetRecordBatchReaderBuilder::try_new(std::fs::File::open(location.path()).unwrap()).unwrap();
        let metadata = reader.metadata().clone();
        let batches: Vec<_> = reader.with_batch_size(8192).build().unwrap().map(Result::unwrap).collect();
        assert_eq!(batches.iter().map(RecordBatch::num_rows).sum::<usize>(), rows, "{case:?}");
        for (place, written) in all.columns().iter().enumerate().filter(|_| rows > 0) {
            let read = concat(&batches.iter().map(|batch| batch.column(place).as_ref()).collect::<Vec<_>>()).unwrap();
            assert!(cast(written, read.data_type()).unwrap().to_data() == read.to_data(), "column {place} of {case:?}");
            let mut at = 0;
            for group in metadata.row_groups().iter().filter(|_| chunk::encodes(written.data_type())) {
                assert_statistics(
                    group.column(place).statistics().unwrap(),
                    &read.slice(at, group.num_rows() as usize),
                );
                at += group.num_rows() as usize;
            }
        }
    }
}
