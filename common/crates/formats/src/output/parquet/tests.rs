//! What we write, read back by the `parquet` crate.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, Float64Array, Int64Array, ListArray, StringViewArray, TimestampMicrosecondArray,
};
use arrow::compute::{cast, concat, max, max_string, min, min_string};
use arrow::datatypes::{DataType, Float64Type, Int32Type, Int64Type};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::basic::Encoding;
use parquet::file::statistics::Statistics;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use thresher_base::Location;

use super::*;

/// Numbers in runs of up to `run`, with `distinct` different values at first, and any values from row `unique_from`.
fn numbers(
    random: &mut StdRng,
    rows: usize,
    distinct: u64,
    run: usize,
    nulls: f64,
    unique_from: usize,
) -> Vec<Option<u64>> {
    let mut numbers = Vec::new();
    while numbers.len() < rows {
        let number = if numbers.len() < unique_from { random.random_range(0..distinct) } else { random.random() };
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
        (ROW_GROUP_ROWS + 100, 300, 2000, 0.5, never),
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
    for case @ (rows, distinct, run, nulls, unique_from) in cases {
        let all = batch(&numbers(&mut random, rows, distinct, run, nulls, unique_from));
        read_back(&all, random.random_range(1..9000).max(rows / 200), &format!("{case:?}"));
    }
}

/// Each number as an integer, as hundredths and in a URL. With `outliers`, one in a hundred is far from the rest.
fn close_together(random: &mut StdRng, numbers: impl Iterator<Item = i64>, outliers: bool) -> RecordBatch {
    let (mut ints, mut doubles, mut texts) = (Vec::new(), Vec::new(), Vec::new());
    for number in numbers {
        let (outlier, present) = (outliers && random.random_bool(0.01), random.random_bool(0.97));
        let pick = random.random_range(0..4);
        let text =
            format!("https://example.org/{}{number}", ["é", "è", "", "a long name that many of them share/"][pick]);
        ints.push(present.then_some(if outlier { [i64::MIN, i64::MAX, 1 << 17, -1 << 40][pick] } else { number }));
        doubles.push(present.then_some(if outlier {
            [-0.0, 0.1 + 0.2, 1e300, f64::NAN][pick]
        } else {
            number as f64 / 100.0
        }));
        texts.push(present.then_some(if outlier { "https://".repeat(pick * pick) } else { text }));
    }
    RecordBatch::try_from_iter([
        ("int", Arc::new(Int64Array::from(ints)) as ArrayRef),
        ("double", Arc::new(Float64Array::from(doubles))),
        ("text", Arc::new(StringViewArray::from_iter(texts))),
    ])
    .unwrap()
}

#[test]
fn values_that_are_close_together_read_back_from_a_dictionary_or_from_deltas() {
    let mut random = StdRng::seed_from_u64(2);
    let uses = |metadata: &ParquetMetaData, column, encoding| {
        metadata.row_group(0).column(column).encodings().any(|used| used == encoding)
    };
    for (rows, spread) in [(300, 5), (20_000, 2000), (90_000, 3000), (200_000, 40_000)] {
        let numbers: Vec<i64> = (0..rows).map(|_| random.random_range(-spread..spread)).collect();
        let metadata =
            read_back(&close_together(&mut random, numbers.into_iter(), true), 8192, &format!("a spread of {spread}"));
        assert!(
            spread > 3000
                || uses(&metadata, 0, Encoding::RLE_DICTIONARY) && uses(&metadata, 1, Encoding::RLE_DICTIONARY)
        );
    }
    let lengths = (30..170).step_by(3).chain([257, 258, 40_000]);
    for (rows, step) in lengths.zip([1, 1 << 9, 1 << 20, 1 << 28].into_iter().cycle()) {
        for outliers in [false, true] {
            let numbers: Vec<i64> =
                (0..rows).map(|row| row * step / 2 * 3 + row + random.random_range(0..step)).collect();
            let metadata =
                read_back(&close_together(&mut random, numbers.into_iter(), outliers), 1000, &format!("{rows} rows"));
            let deltas =
                uses(&metadata, 0, Encoding::DELTA_BINARY_PACKED) && uses(&metadata, 2, Encoding::DELTA_BYTE_ARRAY);
            assert!(deltas || outliers || rows < 50, "{rows} rows in steps of {step}");
        }
    }
}

/// Writes `step` rows at a time, and compares the values and statistics that are read.
fn read_back(all: &RecordBatch, step: usize, case: &str) -> Arc<ParquetMetaData> {
    read_back_with(all, step, case, false);
    read_back_with(all, step, case, true)
}

fn read_back_with(all: &RecordBatch, step: usize, case: &str, delta_encoding: bool) -> Arc<ParquetMetaData> {
    let (folder, rows) = (tempfile::tempdir().unwrap(), all.num_rows());
    let location = Location::from_path(&folder.path().join("file")).unwrap();
    let mut file =
        ParquetWriter::create(Writer::create(location.clone()).unwrap(), all.schema(), delta_encoding).unwrap();
    (0..rows).step_by(step).for_each(|at| file.write(&all.slice(at, step.min(rows - at))).unwrap());
    file.finish(&mut Flusher::default()).unwrap();

    let reader = ParquetRecordBatchReaderBuilder::try_new(std::fs::File::open(location.path()).unwrap()).unwrap();
    let metadata = reader.metadata().clone();
    let batches: Vec<_> = reader.with_batch_size(8192).build().unwrap().map(Result::unwrap).collect();
    assert_eq!(batches.iter().map(RecordBatch::num_rows).sum::<usize>(), rows, "{case}");
    for (index, written) in all.columns().iter().enumerate().filter(|_| rows > 0) {
        let read = concat(&batches.iter().map(|batch| batch.column(index).as_ref()).collect::<Vec<_>>()).unwrap();
        assert!(cast(written, read.data_type()).unwrap().to_data() == read.to_data(), "column {index} of {case}");
        let mut at = 0;
        for group in metadata.row_groups().iter().filter(|_| chunk::has_own_encoder(written.data_type())) {
            assert_statistics(group.column(index).statistics().unwrap(), &read.slice(at, group.num_rows() as usize));
            at += group.num_rows() as usize;
        }
    }
    metadata
}
