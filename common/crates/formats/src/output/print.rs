//! Writes the rows of a query to a stream, for another program to read.

use std::io::Write;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, Fields, Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::ipc::writer::StreamWriter;
use arrow::json::ArrayWriter;
use arrow::json::writer::JsonArray;
use thresher_base::{Error, Result};

use super::export::{csv_writer, write_csv};
use crate::json::write::rows_writer;

pub enum Printer<W: Write> {
    Csv(Box<csv::Writer<W>>),
    Json(ArrayWriter<W>),
    Arrow(Box<StreamWriter<W>>, SchemaRef),
}

fn write_error(error: std::io::Error) -> Error {
    Error::io("write", "the query's rows", error)
}

fn arrow_error(error: ArrowError) -> Error {
    match error {
        ArrowError::IoError(_, error) => write_error(error),
        other => Error::usage(
            format!("the query's rows cannot be written in this format: {other}"),
            "CAST the column to TEXT, or choose another --format",
        ),
    }
}

/// Most of pyarrow's functions refuse the view types that text has here.
fn without_views(field: &FieldRef) -> FieldRef {
    use DataType::*;
    let data_type = match field.data_type() {
        Utf8View => LargeUtf8,
        BinaryView => LargeBinary,
        List(item) => List(without_views(item)),
        LargeList(item) => LargeList(without_views(item)),
        FixedSizeList(item, size) => FixedSizeList(without_views(item), *size),
        Map(entries, sorted) => Map(without_views(entries), *sorted),
        Struct(fields) => Struct(fields.iter().map(without_views).collect()),
        other => other.clone(),
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}

fn cast_to(schema: &SchemaRef, batch: &RecordBatch) -> Result<RecordBatch, ArrowError> {
    let columns = batch.columns().iter().zip(schema.fields()).map(|(column, field)| cast(column, field.data_type()));
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    RecordBatch::try_new_with_options(schema.clone(), columns.collect::<Result<_, _>>()?, &options)
}

impl<W: Write> Printer<W> {
    pub fn csv(out: W, schema: &SchemaRef) -> Result<Self> {
        csv_writer(out, schema).map(Self::Csv)
    }

    pub fn json(out: W) -> Self {
        Self::Json(rows_writer().build::<_, JsonArray>(out))
    }

    pub fn arrow(out: W, schema: &SchemaRef) -> Result<Self> {
        let schema = Arc::new(Schema::new(schema.fields().iter().map(without_views).collect::<Fields>()));
        Ok(Self::Arrow(Box::new(StreamWriter::try_new(out, &schema).map_err(arrow_error)?), schema))
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        match self {
            Self::Csv(csv) => write_csv(csv, batch),
            Self::Json(json) => json.write(batch).map_err(arrow_error),
            Self::Arrow(stream, schema) => {
                cast_to(schema, batch).and_then(|batch| stream.write(&batch)).map_err(arrow_error)
            }
        }
    }

    pub fn finish(self) -> Result<()> {
        match self {
            Self::Csv(mut csv) => csv.flush().map_err(write_error),
            Self::Json(mut json) => {
                json.finish().map_err(arrow_error)?;
                json.into_inner().write_all(b"\n").map_err(write_error)
            }
            Self::Arrow(mut stream, _) => stream.finish().map_err(arrow_error),
        }
    }
}
