//! Whatever is packed, cached or skipped, a scan gives the rows that a plain filter gives.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Int64Array, RecordBatch, StringViewArray};
use arrow::compute::kernels::cmp::eq;
use arrow::compute::{cast, concat_batches, filter_record_batch};
use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, lit};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::*;

/// Numbers that mostly rise, so that batches have ranges of their own.
fn column(random: &mut StdRng, rows: usize) -> ArrayRef {
    use DataType::*;
    let types = [Int64, Int64, Utf8View, Date32, Timestamp(TimeUnit::Microsecond, None), Decimal128(30, 2), Float64];
    let data_type = types.choose(random).unwrap().clone();
    let step = if data_type == Date32 { 3 } else { *[0, 1, 300, 1 << 24, 1 << 52].choose(random).unwrap() };
    let nulls = *[0.0, 0.2, 1.0, 0.0].choose(random).unwrap();
    let mut number = |row: i64| (!random.random_bool(nulls)).then(|| (row - 500) * step + random.random_range(0..4));
    let numbers = Int64Array::from_iter((0..rows as i64).map(&mut number));
    match data_type {
        Utf8View => {
            let text = |number: i64| format!("{number:0width$}", width = number.rem_euclid(3) as usize * 10);
            Arc::new(numbers.iter().map(|number| number.map(text)).collect::<StringViewArray>())
        }
        Date32 => cast(&cast(&numbers, &Int32).unwrap(), &Date32).unwrap(),
        other => cast(&numbers, &other).unwrap(),
    }
}

fn condition(random: &mut StdRng, rows: &RecordBatch, depth: usize) -> PhysicalExprRef {
    use Operator::*;
    if depth > 0 {
        let operator = *[And, Or].choose(random).unwrap();
        return Arc::new(BinaryExpr::new(condition(random, rows, depth - 1), operator, condition(random, rows, 0)));
    }
    let index = random.random_range(0..rows.num_columns());
    let value = lit(ScalarValue::try_from_array(rows.column(index), random.random_range(0..rows.num_rows())).unwrap());
    let column: PhysicalExprRef = Arc::new(Column::new(rows.schema().field(index).name(), index));
    let (left, right) = if random.random() { (column, value) } else { (value, column) };
    Arc::new(BinaryExpr::new(left, *[Eq, NotEq, Lt, LtEq, Gt, GtEq].choose(random).unwrap(), right))
}

/// Also gives how many columns were decoded.
fn scan(all: &RecordBatch, columns: &[usize], batch_rows: usize, options: ScanOptions) -> (RecordBatch, usize) {
    let sharing = Sharing { run: "run".into(), columns: vec![0, 1, 2] };
    let schema = Arc::new(all.schema().project(columns).unwrap());
    let mut scanner = Scanner::new(&schema, columns.to_vec(), Some(&sharing), options).unwrap();
    let decoded = scanner.begin(Some("split"), false);
    match &decoded {
        Some(decoded) => (0..all.num_rows()).step_by(batch_rows).for_each(|start| {
            let rows = all.project(decoded).unwrap().slice(start, batch_rows.min(all.num_rows() - start));
            scanner.push(rows.columns(), rows.num_rows()).unwrap();
        }),
        None => while scanner.push_cached().unwrap() {},
    }
    scanner.end().unwrap();
    let batches = Vec::from_iter(std::iter::from_fn(|| scanner.pop()));
    (concat_batches(&schema, &batches).unwrap(), decoded.map_or(0, |decoded| decoded.len()))
}

#[test]
fn a_scan_gives_the_rows_of_a_filter_from_any_mix_of_cached_and_decoded_columns() {
    let mut random = StdRng::seed_from_u64(1);
    for case in 0..300 {
        let columns = (0..4).map(|index| (format!("c{index}"), column(&mut random, 1000), true));
        let all = RecordBatch::try_from_iter_with_nullable(Vec::from_iter(columns)).unwrap();
        let cache = Arc::new(ColumnCache::new(1 << 30));
        for (columns, expected_decoded) in [(&[1][..], 1), (&[0, 1, 3], 2), (&[0, 1, 2], 1), (&[0, 1, 2], 0)] {
            let read = all.project(columns).unwrap();
            let depth = random.random_range(0..3);
            let predicate = condition(&mut random, &read, depth);
            let filter = Arc::new(ScanFilter::default().with_predicate(&predicate, &read.schema(), None).unwrap());
            let kept = predicate.evaluate(&read).unwrap().into_array(1000).unwrap();
            let options = ScanOptions { filter, cache: Some(cache.clone()) };
            let found = scan(&all, columns, *[70, 333, 1000].choose(&mut random).unwrap(), options);
            assert_eq!(
                found,
                (filter_record_batch(&read, kept.as_boolean()).unwrap(), expected_decoded),
                "{case}: {predicate}"
            );
        }
    }
}

#[test]
fn the_keys_of_a_join_keep_every_row_that_has_one_and_few_others() {
    let (mut random, mut others, mut others_kept) = (StdRng::seed_from_u64(2), 0, 0);
    for case in 0..300 {
        let values = column(&mut random, 1000);
        if !KeyFilter::supports(values.data_type()) {
            continue;
        }
        let keys = values.slice(random.random_range(0..950), random.random_range(0..50));
        let is_key = |row| eq(&keys, &arrow::array::Scalar::new(values.slice(row, 1))).unwrap().true_count() > 0;
        let matching = BooleanArray::from_iter((0..1000).map(|row| Some(is_key(row))));
        let numbers: ArrayRef = Arc::new(Int64Array::from_iter_values(0..1000));
        let all = RecordBatch::try_from_iter_with_nullable([("key", values, true), ("row", numbers, true)]).unwrap();

        let (slot, cache) = (Arc::new(KeySlot::default()), Arc::new(ColumnCache::new(1 << 30)));
        slot.set(KeyFilter::new(&keys).unwrap());
        for _ in ["decoded", "cached"] {
            let filter = Arc::new(ScanFilter::of_keys(vec![(0, slot.clone())]));
            let (found, _) = scan(&all, &[0, 1], 100, ScanOptions { filter, cache: Some(cache.clone()) });
            let rows = found.column(1).as_primitive::<arrow::datatypes::Int64Type>().values().clone();
            assert!(matching.values().set_indices().all(|row| rows.contains(&(row as i64))), "{case}");
            (others, others_kept) = (others + matching.false_count(), others_kept + rows.len() - matching.true_count());
        }
    }
    assert!(others_kept * 20 < others, "{others_kept} of {others}");
}

#[test]
fn the_cache_keeps_within_its_limit_and_can_be_emptied() {
    let numbers = |step: i64| Arc::new(Int64Array::from_iter_values((0..1000).map(|row| row * step))) as ArrayRef;
    let all = RecordBatch::try_from_iter([("narrow", numbers(1)), ("wide", numbers(1 << 40))]).unwrap();
    let cache = Arc::new(ColumnCache::new(4 * 5000));
    let decodes =
        |column| scan(&all, &[column], 1000, ScanOptions { cache: Some(cache.clone()), ..Default::default() }).1;
    assert_eq!([0, 1, 0, 1].map(decodes), [1, 1, 0, 1]);
    assert!((2000..2200).contains(&cache.bytes()), "{}", cache.bytes());
    cache.evict_unused_for(Duration::ZERO);
    assert_eq!((cache.bytes(), decodes(0)), (0, 1));
}

#[test]
fn merged_sketches_give_the_exact_range_and_about_the_distinct_values() {
    for distinct in [1i64, 7, 300, 50_000] {
        let mut total = ColumnSketch::default();
        for part in 0..4 {
            let values = (0..25_000).map(|row| (row > 0).then_some((part * 24_999 + row - 1) % distinct - 3));
            let mut sketch = ColumnSketch::default();
            sketch.add(&(Arc::new(Int64Array::from_iter(values)) as ArrayRef)).unwrap();
            total.merge(&sketch);
        }
        assert_eq!((total.nulls, total.range), (4, Some((-3, i128::from(distinct) - 4))));
        assert!(
            (total.distinct_values() / distinct as f64 - 1.0).abs() < 0.2,
            "{} for {distinct}",
            total.distinct_values()
        );
    }
}

#[test]
fn concatenated_and_filtered_texts_keep_few_buffers() {
    let texts = |count: usize| {
        let texts =
            StringViewArray::from_iter_values((0..count).map(|row| format!("a text too long for its view, {row}")));
        RecordBatch::try_from_iter([("text", Arc::new(texts) as ArrayRef)]).unwrap()
    };
    let buffers = |batch: &RecordBatch| {
        Vec::from_iter(batch.column(0).as_string_view().data_buffers().iter().map(|buffer| buffer.len()))
    };
    let all = concat_compactly(&texts(1).schema(), Vec::from_iter((0..100).map(|_| texts(1)))).unwrap();
    assert_eq!((all.num_rows(), buffers(&all)), (100, vec![3100]));
    let one = texts(10_000).slice(3, 1);
    assert_eq!((compact_if_sparse(&one).unwrap(), buffers(&compact_if_sparse(&one).unwrap())), (one, vec![31]));
}
