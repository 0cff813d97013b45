//! The bytes of input files.

use std::io::Write;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::json::ReaderBuilder;
use arrow::json::reader::infer_json_schema_from_iterator;
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;
use serde_json::Value;

/// Small, so that a small file can be cut into several splits.
const ROWS_PER_GROUP: usize = 16;

/// JSON Lines, from an array of records.
pub fn jsonl(records: Value) -> String {
    records.as_array().unwrap().iter().map(|record| format!("{record}\n")).collect()
}

/// Parquet, from an array of records, in the types that their values suggest.
pub fn parquet(records: Value) -> Vec<u8> {
    let records = records.as_array().unwrap();
    let schema = Arc::new(infer_json_schema_from_iterator(records.iter().map(Ok)).unwrap());
    let mut decoder = ReaderBuilder::new(schema).with_batch_size(records.len()).build_decoder().unwrap();
    decoder.serialize(records).unwrap();
    encode(&decoder.flush().unwrap().unwrap())
}

/// Parquet, for the types and values that JSON lacks.
pub fn parquet_columns(columns: Vec<(&str, ArrayRef)>) -> Vec<u8> {
    encode(&RecordBatch::try_from_iter(columns).unwrap())
}

pub fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

pub fn bzip2(text: &str) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

pub fn zstd(text: &str) -> Vec<u8> {
    zstd::encode_all(text.as_bytes(), 1).unwrap()
}

fn encode(batch: &RecordBatch) -> Vec<u8> {
    let properties = WriterProperties::builder().set_max_row_group_row_count(Some(ROWS_PER_GROUP)).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}
