//! Compares the decoder with what the `parquet` crate reads from the same file.

use std::collections::VecDeque;

use arrow::array::*;
use arrow::compute::{cast, concat};
use arrow::datatypes::{Field, Schema};
use bytes::Bytes;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::file::properties::{WriterProperties, WriterVersion};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use thresher_base::Location;
use thresher_storage::{FileRef, Reader};

use super::*;
use crate::input::parquet::{ParquetFile, RowGroupReader, Selection};

/// Numbers in runs, of which some are null.
fn seeds(random: &mut StdRng, rows: usize) -> Vec<Option<u64>> {
    let (distinct, longest) = (*[1, 2, 30, 900, u64::MAX].choose(random).unwrap(), *[1, 1, 40].choose(random).unwrap());
    let nulls = *[0.0, 0.0, 0.02, 0.5, 1.0].choose(random).unwrap();
    let run = || {
        let seed = random.random_range(0..distinct).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        vec![(!random.random_bool(nulls)).then_some(seed); random.random_range(1..=longest)]
    };
    std::iter::repeat_with(run).flatten().take(rows).collect()
}

fn column(random: &mut StdRng, rows: usize) -> ArrayRef {
    let seeds = seeds(random, rows).into_iter();
    let (letters, longest) = (*["ab", "aé€"].choose(random).unwrap(), *[4, 13, 20, 200].choose(random).unwrap());
    let letters: Vec<char> = letters.chars().collect();
    let text = |seed: u64| -> String {
        (0..seed % longest).map(|at| letters[(seed >> (at % 60)) as usize % letters.len()]).collect()
    };
    match random.random_range(0..10) {
        0 => Arc::new(seeds.map(|seed| Some(seed? as i32)).collect::<Int32Array>()),
        1 => Arc::new(seeds.map(|seed| Some(seed? as i32)).collect::<Date32Array>()),
        2 => Arc::new(seeds.map(|seed| Some(f32::from_bits(seed? as u32))).collect::<Float32Array>()),
        3 => Arc::new(seeds.map(|seed| Some(seed? as i64)).collect::<Int64Array>()),
        4 => Arc::new(seeds.map(|seed| Some(seed? as i64)).collect::<TimestampSecondArray>().with_timezone("+01:00")),
        5 => Arc::new(seeds.map(|seed| seed.map(f64::from_bits)).collect::<Float64Array>()),
        _ => Arc::new(seeds.map(|seed| seed.map(text)).collect::<StringViewArray>()),
    }
}

/// One row group in small pages. Dictionaries may overflow, and are then followed by plain pages.
fn file(random: &mut StdRng, columns: &[ArrayRef], encoding: Encoding) -> Bytes {
    let field = |(index, column): (usize, &ArrayRef)| {
        Field::new(format!("c{index}"), column.data_type().clone(), column.null_count() > 0 || random.random())
    };
    let schema = Arc::new(Schema::new(columns.iter().enumerate().map(field).collect::<Vec<_>>()));
    let properties = WriterProperties::builder()
        .set_writer_version(*[WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0].choose(random).unwrap())
        .set_encoding(Encoding::PLAIN)
        .set_column_encoding("c0".into(), encoding)
        .set_dictionary_enabled(random.random_bool(0.8))
        .set_dictionary_page_size_limit(*[100, 1 << 20].choose(random).unwrap())
        .set_write_batch_size(random.random_range(1..100))
        .set_data_page_row_count_limit(*[10, 100, 10_000].choose(random).unwrap());
    let mut writer = ArrowWriter::try_new(Vec::new(), schema.clone(), Some(properties.build())).unwrap();
    writer.write(&RecordBatch::try_new(schema, columns.to_vec()).unwrap()).unwrap();
    writer.into_inner().unwrap().into()
}

fn ranges(random: &mut StdRng, rows: usize) -> VecDeque<Range<usize>> {
    let (gap, length) = *[(0, rows), (3, 3), (200, 2), (50, 300)].choose(random).unwrap();
    let mut end = 0;
    let range = || {
        let start = end + random.random_range(0..=gap).min(if end == 0 { rows - 1 } else { rows });
        end = rows.min(start + random.random_range(1..=length));
        Some(start..end).filter(|range| !range.is_empty())
    };
    std::iter::from_fn(range).collect()
}

fn footer(bytes: &Bytes) -> ArrowReaderMetadata {
    ArrowReaderMetadata::load(bytes, ArrowReaderOptions::new()).unwrap()
}

fn read_by_crate(bytes: &Bytes, rows: usize) -> RecordBatch {
    let builder = ParquetRecordBatchReaderBuilder::try_new(bytes.clone()).unwrap();
    builder.with_batch_size(rows).build().unwrap().next().unwrap().unwrap()
}

fn take_ranges(column: &ArrayRef, ranges: impl IntoIterator<Item = Range<usize>>) -> ArrayRef {
    let slices: Vec<_> = ranges.into_iter().map(|range| column.slice(range.start, range.len())).collect();
    concat(&slices.iter().map(AsRef::as_ref).collect::<Vec<_>>()).unwrap()
}

fn dictionary_type() -> DataType {
    DataType::Dictionary(Box::new(DataType::Int32), Box::new(DataType::Utf8))
}

#[test]
fn any_rows_of_a_flat_column_are_those_that_the_crate_reads() {
    let (mut random, mut dictionaries) = (StdRng::seed_from_u64(1), 0);
    for case in 0..600 {
        let rows = random.random_range(1..1000);
        let written = column(&mut random, rows);
        let bytes = file(&mut random, &[written], Encoding::PLAIN);
        let (footer, expected) = (footer(&bytes), read_by_crate(&bytes, rows).column(0).clone());
        let chunk = footer.metadata().row_group(0).column(0);
        let is_all_dictionary =
            chunk.page_encoding_stats_mask().is_some_and(|pages| pages.is_only(Encoding::RLE_DICTIONARY));
        let as_dictionary = expected.data_type().is_string() && is_all_dictionary && random.random();
        dictionaries += usize::from(as_dictionary);
        let data_type = if as_dictionary { dictionary_type() } else { expected.data_type().clone() };
        let mut decoder = decoder(&bytes, chunk, rows, &data_type).unwrap();
        for ranges in Vec::from(ranges(&mut random, rows)).chunks(random.random_range(1..50)) {
            let array = decoder.read(ranges, ranges.iter().map(Range::len).sum()).unwrap();
            array.to_data().validate_full().unwrap();
            assert_eq!(
                &cast(&array, expected.data_type()).unwrap(),
                &take_ranges(&expected, ranges.to_vec()),
                "{case}"
            );
        }
    }
    assert!(dictionaries > 20);
}

#[test]
fn a_damaged_page_gives_a_valid_array_or_none() {
    let (mut random, mut refused) = (StdRng::seed_from_u64(2), 0);
    for _ in 0..150 {
        let written = column(&mut random, 40);
        let bytes = file(&mut random, std::slice::from_ref(&written), Encoding::PLAIN);
        let footer = footer(&bytes);
        let chunk = footer.metadata().row_group(0).column(0);
        for _ in 0..100 {
            let mut damaged = bytes.to_vec();
            damaged[4 + random.random_range(0..chunk.compressed_size() as usize)] = random.random();
            let as_dictionary = written.data_type().is_string() && random.random();
            let data_type = if as_dictionary { dictionary_type() } else { written.data_type().clone() };
            let mut decoder = decoder(&Bytes::from(damaged), chunk, 40, &data_type).unwrap();
            match decoder.read(&[0..9, 20..40], 29) {
                Some(array) => assert_eq!(array.to_data().validate_full().map(|()| array.len()).unwrap(), 29),
                None => refused += 1,
            }
        }
    }
    assert!(refused > 1000);
}

#[test]
fn indices_of_every_width_are_unpacked() {
    let mut random = StdRng::seed_from_u64(3);
    for width in 0..=32 {
        let values: Vec<u32> = (0..61).map(|_| (random.random::<u64>() % (1 << width)) as u32).collect();
        // One packed run of 64 values, without its padding.
        let mut bits = BooleanBufferBuilder::new(0);
        values.iter().for_each(|value| (0..width).for_each(|bit| bits.append(value >> bit & 1 == 1)));
        let mut rle = RleDecoder::new([&[8 << 1 | 1], bits.as_slice()].concat().into(), width).unwrap();
        let mut read = Vec::new();
        rle.read(3, &mut read).and(rle.skip(2)).and(rle.read(56, &mut read)).unwrap();
        assert_eq!(read, [&values[..3], &values[5..]].concat(), "{width}");
        assert_eq!(rle.skip(4), None);
    }
}

/// The first column's pages may have an encoding that its footer does not list, so the crate takes over midway.
#[test]
fn a_group_gives_the_same_rows_whoever_decodes_its_columns() {
    let (mut random, folder) = (StdRng::seed_from_u64(4), tempfile::tempdir().unwrap());
    for case in 0..150 {
        let rows = random.random_range(1..600);
        let first = seeds(&mut random, rows).into_iter().map(|seed| Some(seed? as i64)).collect::<Int64Array>();
        let flags = seeds(&mut random, rows).into_iter().map(|seed| Some(seed? % 2 == 0)).collect::<BooleanArray>();
        let inner = Arc::new(Field::new("inner", DataType::Int64, true));
        let nested = StructArray::from(vec![(inner, Arc::new(first.clone()) as ArrayRef)]);
        let columns: [ArrayRef; 5] =
            [Arc::new(first), Arc::new(flags), column(&mut random, rows), Arc::new(nested), column(&mut random, rows)];
        let bytes = file(&mut random, &columns, Encoding::DELTA_BINARY_PACKED);
        let mut footer = footer(&bytes);
        if random.random() {
            let mut metadata = footer.metadata().as_ref().clone().into_builder();
            let mut group = metadata.take_row_groups().remove(0);
            let chunk = &mut group.columns_mut()[0];
            *chunk = chunk.clone().into_builder().set_encodings(vec![Encoding::PLAIN]).build().unwrap();
            footer =
                ArrowReaderMetadata::try_new(metadata.add_row_group(group).build().into(), Default::default()).unwrap();
        }
        let location = Location::from_path(&folder.path().join(case.to_string())).unwrap();
        std::fs::write(location.path(), &bytes).unwrap();
        let file =
            ParquetFile::new(&Reader::open(&FileRef { location, size: bytes.len() as u64, version: None }).unwrap());

        let leaves: Vec<usize> = (0..5).filter(|leaf| *leaf == case % 5 || random.random()).collect();
        let (ranges, batch_rows) = (ranges(&mut random, rows), random.random_range(1..200));
        let selection = Selection { group: 0, leaves: leaves.clone(), rows: ranges.clone(), batch_rows };
        let mut reader = RowGroupReader::new(&file, footer, selection).unwrap();
        let batches: Vec<_> = std::iter::from_fn(|| reader.next_batch().unwrap()).collect();
        assert!(batches.iter().all(|batch| (1..=batch_rows).contains(&batch.num_rows())));
        let expected = read_by_crate(&bytes, rows).project(&leaves).unwrap();
        for (index, field) in expected.schema().fields().iter().enumerate() {
            assert!(batches.iter().all(|batch| batch.schema().field(index) == field.as_ref()));
            let read = concat(&batches.iter().map(|batch| batch.column(index).as_ref()).collect::<Vec<_>>());
            assert_eq!(&read.unwrap(), &take_ranges(expected.column(index), ranges.clone()), "{case}");
        }
    }
}
