//! Our decoder gives the rows that the `parquet` crate gives, from a file that the crate wrote.
//!
//! Once the file is damaged, it gives those rows or an error, and the error blames the file.

use std::cell::LazyCell;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt64Array};
use arrow::compute::{cast, concat, take};
use arrow::datatypes::{DataType, Field, Schema};
use arrow::error::ArrowError;
use bytes::Bytes;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder, RowSelection,
};
use parquet::basic::{Compression, Encoding};
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterVersion};
use thresher_base::{Error, Result};
use thresher_formats::fuzzing::{ParquetFile, RowGroupReader, Selection, unless_it_panics};
use thresher_formats::input::StoredFileReader;
use thresher_formats::input::{Need, RangeReader};
use thresher_formats::output::{PartitionKey, TableFile};
use thresher_job::{Column, ColumnType, Source};
use thresher_storage::{FileRef, Reader};

use crate::choices::Choices;
use crate::{arrays, files, records};

/// Batches are short under `cfg(fuzzing)`, and a damaged footer may claim any number of rows.
const MAX_BATCHES: usize = 20;

/// What is read of the file's one row group.
struct Request {
    footer: ArrowReaderMetadata,
    rows: Vec<Range<usize>>,
    batch_rows: usize,
}

pub fn check(bytes: &[u8]) {
    let mut choices = Choices(bytes);
    let numbers = arrays::numbers(&mut choices, 600);
    let columns: Vec<ArrayRef> = (0..=choices.below(2)).map(|_| arrays::array(&mut choices, &numbers)).collect();
    let (written, mut bytes) = write(&mut choices, columns);
    let request = request(&mut choices, &bytes);
    let kind = column_type(&mut choices);

    let is_damaged = choices.0.len() >= 3;
    let pages = 4 + request.footer.metadata().row_group(0).compressed_size() as usize;
    for _ in 0..(choices.0.len() / 3).min(8) {
        // Most of a small file is its footer, so half of the damage is aimed at the pages.
        let position = choices.below(1 << 16);
        let at = position / 2 % if position.is_multiple_of(2) { pages } else { bytes.len() };
        bytes[at] = choices.byte();
    }
    let file = files::write("input.parquet", &bytes);

    match read_by_us(&file, &request, is_damaged) {
        Some(ours) => compare_with_crate(&ours, bytes.into(), &written.schema(), &request, is_damaged),
        // The crate alone never returns from some damage that we refuse, so it is not asked.
        None if is_damaged => {}
        // The crate cannot skip 32-bit integers in a delta encoding if their deltas are equal and large.
        None => assert!(read_by_crate(bytes.into(), &request, &request.rows).is_none()),
    }

    read_as_input(&file, kind, &request);
    match read_as_stored(file, &written) {
        Err(Error::Output { .. }) if is_damaged => {}
        result => result.unwrap(),
    }
}

/// One row group in small pages. A dictionary may overflow, and is then followed by plain pages.
fn write(choices: &mut Choices, columns: Vec<ArrayRef>) -> (RecordBatch, Vec<u8>) {
    let is_nullable = choices.flag();
    let named = columns.into_iter().enumerate().map(|(index, column)| {
        let is_nullable = is_nullable || column.null_count() > 0;
        (format!("c{index}"), column, is_nullable)
    });
    let batch = RecordBatch::try_from_iter_with_nullable(named).unwrap();
    let mut properties = WriterProperties::builder()
        .set_writer_version(choices.one_of(&[WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0]))
        .set_compression(choices.one_of(&[Compression::UNCOMPRESSED, Compression::UNCOMPRESSED, Compression::SNAPPY]))
        .set_dictionary_enabled(!choices.flag())
        .set_dictionary_page_size_limit(choices.one_of(&[1 << 20, 100]))
        .set_write_batch_size(choices.one_of(&[1024, 50, 9]))
        .set_data_page_row_count_limit(choices.one_of(&[10_000, 100, 10]))
        .set_statistics_enabled(EnabledStatistics::None)
        .set_offset_index_disabled(true);
    // Version 2 otherwise has delta encodings, which are left to the crate.
    if choices.below(4) < 3 {
        properties = properties.set_encoding(Encoding::PLAIN);
    }
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties.build())).unwrap();
    writer.write(&batch).unwrap();
    (batch, writer.into_inner().unwrap())
}

/// The footer is that of the undamaged file, so that damage to the pages is always reached.
fn request(choices: &mut Choices, bytes: &[u8]) -> Request {
    let mut footer = ArrowReaderMetadata::load(&Bytes::copy_from_slice(bytes), ArrowReaderOptions::new()).unwrap();
    let group = footer.metadata().row_group(0).clone();
    if choices.flag() {
        let retype = |(field, chunk): (&Arc<Field>, &parquet::file::metadata::ColumnChunkMetaData)| {
            let is_dictionary =
                chunk.page_encoding_stats_mask().is_some_and(|pages| pages.is_only(Encoding::RLE_DICTIONARY));
            match field.data_type() {
                DataType::Utf8View if is_dictionary => Field::clone(field)
                    .with_data_type(DataType::Dictionary(Box::new(DataType::Int32), Box::new(DataType::Utf8))),
                _ => Field::clone(field),
            }
        };
        let fields: Vec<Field> = footer.schema().fields().iter().zip(group.columns()).map(retype).collect();
        let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields)));
        footer = ArrowReaderMetadata::try_new(footer.metadata().clone(), options).unwrap();
    }
    let all = group.num_rows() as usize;
    let (first, length, gap) = (choices.below(256) % all, choices.one_of(&[all, 1, 5, 40]), choices.below(64) + 1);
    let rows = (first..all).step_by(length + gap).map(|start| start..all.min(start + length)).collect();
    Request { footer, rows, batch_rows: choices.one_of(&[8192, 64, 17]) }
}

fn column_type(choices: &mut Choices) -> ColumnType {
    use ColumnType::*;
    choices.one_of(&[Text, Int, Double, Decimal { precision: 20, scale: 2 }, Bool, Date, Timestamp, Duration])
}

fn read_by_us(file: &FileRef, request: &Request, is_damaged: bool) -> Option<Vec<RecordBatch>> {
    let file = ParquetFile::new(&Reader::open(file).unwrap());
    let leaves = (0..request.footer.parquet_schema().num_columns()).collect();
    let selection = Selection { group: 0, leaves, rows: request.rows.clone().into(), batch_rows: request.batch_rows };
    let mut reader = RowGroupReader::new(&file, request.footer.clone(), selection).ok()?;
    let (flat_columns, mut batches) = (reader.flat_columns(), Vec::new());
    while let Some(batch) = reader.next_batch().ok()? {
        // Our decoder builds its arrays without Arrow's checks.
        reader.flat_columns().iter().for_each(|index| batch.column(*index).to_data().validate_full().unwrap());
        batches.push(batch);
    }
    // A bug must not hide behind the fallback to the crate. Only a dictionary column without any value needs that.
    let has_values = |index: &usize| batches.iter().all(|batch| batch.column(*index).null_count() < batch.num_rows());
    assert!(is_damaged || reader.flat_columns() == flat_columns || !flat_columns.iter().all(has_values));
    Some(batches)
}

fn read_by_crate(bytes: Bytes, request: &Request, rows: &[Range<usize>]) -> Option<Vec<RecordBatch>> {
    let all = request.footer.metadata().row_group(0).num_rows() as usize;
    let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(bytes, request.footer.clone())
        .with_row_selection(RowSelection::from_consecutive_ranges(rows.iter().cloned(), all))
        .with_batch_size(request.batch_rows);
    unless_it_panics(|| builder.build()?.collect::<Result<Vec<_>, ArrowError>>())
}

fn compare_with_crate(ours: &[RecordBatch], bytes: Bytes, schema: &Schema, request: &Request, is_damaged: bool) {
    let all = request.footer.metadata().row_group(0).num_rows() as usize;
    let wanted: UInt64Array = request.rows.iter().cloned().flatten().map(|row| row as u64).collect();
    let read = |rows: &[Range<usize>]| read_by_crate(bytes.clone(), request, rows).unwrap_or_default();
    let selected = read(&request.rows);
    let whole = LazyCell::new(|| read(std::slice::from_ref(&(0..all))));
    for (index, field) in schema.fields().iter().enumerate() {
        // The readers above this one refuse a row group with too few or too many rows.
        let column = |batches, rows| column(batches, index, field.data_type()).filter(|column| column.len() == rows);
        match (column(ours, wanted.len()), column(&selected, wanted.len())) {
            (Some(ours), Some(theirs)) if *ours == *theirs => {}
            (ours, theirs) if !is_damaged => panic!("{ours:?} is not {theirs:?}"),
            // A page header of version 2 counts both its rows and its values, and damage may make them differ. The
            // crate skips by the rows but reads by the values, and we always go by the values.
            (Some(ours), Some(_)) => {
                if let Some(whole) = column(&whole, all) {
                    assert_eq!(&ours, &take(&whole, &wanted, None).unwrap());
                }
            }
            _ => {}
        }
    }
}

/// `None` if there is no batch, or if the crate has made an invalid array of damaged pages.
fn column(batches: &[RecordBatch], index: usize, data_type: &DataType) -> Option<ArrayRef> {
    let mut arrays = Vec::new();
    for batch in batches {
        batch.column(index).to_data().validate_full().ok()?;
        arrays.push(cast(batch.column(index), data_type).ok()?);
    }
    concat(&arrays.iter().map(AsRef::as_ref).collect::<Vec<_>>()).ok()
}

/// Reads the file as a source does: all rows, and then some rows with their `_raw`.
fn read_as_input(file: &FileRef, kind: ColumnType, request: &Request) {
    let column = |name| Column { optional: true, ..Column::plain(name, kind) };
    let source = Arc::new(Source::plain("s", files::location("s"), ["c0", "c1", "c0.inner"].map(column).into()));
    let Some(ranges) = records::file_ranges(&source, file, u64::MAX) else { return };
    let some_rows = request.rows.iter().cloned().flatten().take(20).map(|row| row as u64).collect();
    for only in [None, Some(some_rows)] {
        records::unless_refused(RangeReader::open(&source, &ranges[0], &[Need::Values; 3], only).and_then(
            |mut reader| {
                let mut batches = std::iter::from_fn(|| reader.next_batch().transpose()).take(MAX_BATCHES);
                batches.try_for_each(|batch| batch.map(drop))
            },
        ));
    }
}

/// Reads the file as a table of release 0.1, which has no checksums.
fn read_as_stored(file: FileRef, written: &RecordBatch) -> Result<()> {
    let table = TableFile { file, partition: PartitionKey::default(), rows: written.num_rows() as u64, checksum: None };
    let mut reader = StoredFileReader::open(&table.file, &table.fingerprint(), &written.schema(), 0, 1)?;
    std::iter::from_fn(|| reader.next_batch().transpose()).take(MAX_BATCHES).try_for_each(|batch| batch.map(drop))
}
