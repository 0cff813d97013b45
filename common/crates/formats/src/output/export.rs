//! The single file of a table with `file`, and the first rows of a table for the terminal.

use std::io::{self, Write};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Field, SchemaRef};
use arrow::error::ArrowError;
use arrow::json::writer::{JsonArray, LineDelimited};
use arrow::json::{ArrayWriter, LineDelimitedWriter};
use arrow::util::display::ArrayFormatter;
use serde::{Deserialize, Serialize};
use thresher_base::error::find_wrapped_error;
use thresher_base::wording::{SENSITIVE, truncate_chars};
use thresher_base::{Error, OrInternal, Result};
use thresher_job::ExportFormat;
use thresher_storage::{Finished, Flusher, Writer};

use super::parquet::ParquetWriter;
use super::partition::{text_options, value_text};
use crate::json::write::{rows_writer, writer as json_writer};

pub enum ExportFile {
    Csv(Box<csv::Writer<Writer>>),
    Json(ArrayWriter<Writer>),
    Jsonl(LineDelimitedWriter<Writer>),
    Parquet(Box<ParquetWriter>),
}

fn write_error(error: impl Into<io::Error>) -> Error {
    Error::io("write", "a table's file", error.into())
}

fn csv_error(error: csv::Error) -> Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => write_error(error),
        other => Error::internal(format!("{other:?}")),
    }
}

fn json_error(error: ArrowError) -> Error {
    match error {
        ArrowError::IoError(_, error) => write_error(error),
        other => find_wrapped_error(&other).unwrap_or_else(|| Error::internal(other)),
    }
}

impl ExportFile {
    pub fn create(format: ExportFormat, writer: Writer, schema: SchemaRef, delta_encoding: bool) -> Result<Self> {
        let json = rows_writer();
        Ok(match format {
            ExportFormat::Csv => Self::Csv(csv_writer(writer, &schema)?),
            ExportFormat::Json => Self::Json(json.build::<_, JsonArray>(writer)),
            ExportFormat::Jsonl => Self::Jsonl(json.build::<_, LineDelimited>(writer)),
            ExportFormat::Parquet => Self::Parquet(Box::new(ParquetWriter::create(writer, schema, delta_encoding)?)),
        })
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        match self {
            Self::Csv(csv) => write_csv(csv, batch),
            Self::Json(json) => json.write(batch).map_err(json_error),
            Self::Jsonl(json) => json.write(batch).map_err(json_error),
            Self::Parquet(parquet) => parquet.write(batch),
        }
    }

    pub fn finish(self, flusher: &mut Flusher) -> Result<Finished> {
        match self {
            Self::Csv(csv) => csv.into_inner().map_err(|error| write_error(error.into_error()))?.finish(flusher),
            Self::Json(mut json) => {
                json.finish().map_err(json_error)?;
                let mut writer = json.into_inner();
                writer.write_all(b"\n").map_err(write_error)?;
                writer.finish(flusher)
            }
            Self::Jsonl(json) => json.into_inner().finish(flusher),
            Self::Parquet(parquet) => parquet.finish(flusher).map(|(finished, _)| finished),
        }
    }
}

/// A CSV writer that has written the header.
pub(super) fn csv_writer<W: Write>(out: W, schema: &SchemaRef) -> Result<Box<csv::Writer<W>>> {
    let mut csv = csv::Writer::from_writer(out);
    csv.write_record(schema.fields().iter().map(|field| escape_formula(field.name().clone()))).map_err(csv_error)?;
    Ok(Box::new(csv))
}

pub(super) fn write_csv<W: Write>(csv: &mut csv::Writer<W>, batch: &RecordBatch) -> Result<()> {
    let options = text_options();
    let formatters = batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options));
    let formatters = formatters.collect::<Result<Vec<_>, _>>().or_internal()?;
    let mut cell = String::new();
    for row in 0..batch.num_rows() {
        for (formatter, column) in formatters.iter().zip(batch.columns()) {
            cell.clear();
            match column.data_type().is_nested() && column.is_valid(row) {
                true => cell = nested_cell(column, row)?,
                false => formatter.value(row).write(&mut cell).or_internal()?,
            }
            if matches!(column.data_type(), DataType::Utf8View | DataType::Utf8 | DataType::LargeUtf8) {
                cell = escape_formula(cell);
            }
            csv.write_field(&cell).map_err(csv_error)?;
        }
        csv.write_record(None::<&[u8]>).map_err(csv_error)?;
    }
    Ok(())
}

/// A list of plain values is written like `[a, b]`, with quotes only where it needs them. What is deeper is JSON.
fn nested_cell(column: &ArrayRef, row: usize) -> Result<String> {
    let Some(lists) = column.as_list_opt::<i32>().filter(|lists| !lists.value_type().is_nested()) else {
        let (field, value) = (Arc::new(Field::new("", column.data_type().clone(), true)), column.slice(row, 1));
        let mut json = Vec::new();
        json_writer(&field, &value)(0, &mut json);
        return String::from_utf8(json).or_internal();
    };
    let is_plain =
        |text: &str| !text.is_empty() && text != "null" && text.trim() == text && !text.contains([',', '"', '[', ']']);
    let items = lists.value(row);
    let item = |index| {
        Ok(match value_text(&items, index)? {
            Some(text) if is_plain(&text) => text,
            text => serde_json::to_string(&text).or_internal()?,
        })
    };
    Ok(format!("[{}]", (0..items.len()).map(item).collect::<Result<Vec<_>>>()?.join(", ")))
}

/// Text that a spreadsheet would run as a formula gets a leading apostrophe, which keeps it text.
fn escape_formula(mut text: String) -> String {
    if text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']) {
        text.insert(0, '\'');
    }
    text
}

/// Replaces each value of the `sensitive` columns in rows of text.
pub fn withhold(rows: &mut [Vec<Option<String>>], sensitive: &[bool]) {
    let cells = rows.iter_mut().flat_map(|row| row.iter_mut().zip(sensitive));
    cells.filter(|(_, sensitive)| **sensitive).for_each(|(cell, _)| *cell = Some(SENSITIVE.into()));
}

/// All rows of a small table, as text.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Preview {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Option<String>>>,
}

impl Preview {
    const ROWS: usize = 30;
    const COLUMNS: usize = 16;
    pub const CELL_CHARS: usize = 80;

    pub fn new(schema: &SchemaRef) -> Option<Self> {
        let columns: Vec<String> = schema.fields().iter().map(|field| field.name().clone()).collect();
        (columns.len() <= Self::COLUMNS).then_some(Self { columns, rows: Vec::new() })
    }

    /// Adds the rows of a batch. Gives `None` once the table is too large for a preview.
    pub fn with(mut self, batch: &RecordBatch) -> Result<Option<Self>> {
        if self.rows.len() + batch.num_rows() > Self::ROWS {
            return Ok(None);
        }
        let truncate = |text: String| truncate_chars(&text, Self::CELL_CHARS);
        for row in 0..batch.num_rows() {
            let cells = batch.columns().iter().map(|column| Ok(value_text(column, row)?.map(truncate)));
            self.rows.push(cells.collect::<Result<_>>()?);
        }
        Ok(Some(self))
    }
}
