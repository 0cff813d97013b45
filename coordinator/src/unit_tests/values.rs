//! A test's values in the types of their columns.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::json::ReaderBuilder;
use serde_json::{Value, json};
use thresher_base::wording::did_you_mean;
use thresher_base::{Error, Result};
use thresher_common::quality::failed_rows_schema;
use thresher_job::{Job, JobFile, TestCell, TestRows, UnitTest};
use thresher_sql::{Program, type_name};

/// Fails for each column that does not exist, and each value that its column cannot hold.
pub(super) fn check(job: &Job, program: &Program, test: &UnitTest) -> Result<()> {
    let mut errors = Vec::new();
    for rows in test.given.iter().chain(&test.expected) {
        let schema = schema_of(job, program, rows)?;
        for cell in rows.rows.iter().flatten() {
            errors.extend(match schema.field_with_name(&cell.column) {
                // A source's rows are judged, so they may have any value.
                Ok(_) if job.source(&rows.name).is_some() => None,
                Ok(field) => typed(&job.file, cell, field.data_type()).err(),
                Err(_) => {
                    let remedy = did_you_mean(&cell.column, schema.fields().iter().map(|field| field.name().as_str()));
                    Some(job.file.error(
                        &cell.column_span,
                        format!("`{}` has no column `{}`", rows.name, cell.column),
                        remedy,
                    ))
                }
            });
        }
    }
    Error::all(errors)
}

pub(super) fn schema_of(job: &Job, program: &Program, rows: &TestRows) -> Result<SchemaRef> {
    let schema = match rows.name.split_once('.') {
        Some((_, source)) => job.source(source).map(|source| failed_rows_schema(source)),
        None => job.source(&rows.name).map(|source| source.schema()),
    };
    let schema = schema.or_else(|| Some(program.query(&rows.name)?.schema.clone()));
    schema.ok_or_else(|| Error::internal(format!("a test names the unknown {}", rows.name)))
}

/// An array of the one value.
pub(super) fn typed(file: &JobFile, cell: &TestCell, data_type: &DataType) -> Result<ArrayRef> {
    let decode = || {
        let schema = Arc::new(Schema::new(vec![Field::new("value", data_type.clone(), true)]));
        let mut decoder = ReaderBuilder::new(schema).build_decoder().ok()?;
        decoder.decode(json!({ "value": cell.value }).to_string().as_bytes()).ok()?;
        Some(decoder.flush().ok()??.column(0).clone())
    };
    is_exact(&cell.value, data_type).then(decode).flatten().ok_or_else(|| {
        let cause = format!("`{}` is of type {}, which cannot hold this value", cell.column, type_name(data_type));
        file.error(&cell.span, cause, "write a value of that type; for null, leave the column out")
    })
}

/// Whether decoding would keep all of the value.
fn is_exact(value: &Value, data_type: &DataType) -> bool {
    let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let decimals = text.split_once('.').map_or(0, |(_, fraction)| fraction.trim_end_matches('0').len());
    match (value, data_type) {
        (Value::Array(items), DataType::List(item)) => items.iter().all(|value| is_exact(value, item.data_type())),
        (Value::Object(values), DataType::Struct(fields)) => values
            .iter()
            .all(|(name, value)| fields.find(name).is_some_and(|(_, field)| is_exact(value, field.data_type()))),
        (_, DataType::Decimal128(_, scale)) => decimals <= *scale as usize,
        (_, whole) if whole.is_integer() => decimals == 0 && !text.contains(['e', 'E']),
        (_, DataType::Date32) => value.is_string() && text.len() <= "2024-01-31".len(),
        (_, DataType::Timestamp(..)) => value.is_string(),
        _ => true,
    }
}
