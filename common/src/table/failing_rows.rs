//! The step that gives the rows of a table that fail its checks, each with its reasons.

use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, ListBuilder, RecordBatch, StringBuilder, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use thresher_base::{OrInternal, Result};
use thresher_formats::input::stored::ERRORS;
use thresher_job::{Check, Params, Rule};
use thresher_sql::Checks;

use crate::step::{Pull, StepTask, TaskMetrics, schema_form};

/// Its input has the table's columns, and then one for each of `joined` that is true where a row fails it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FailingRows {
    pub table: String,
    #[serde(with = "schema_form")]
    pub schema: SchemaRef,
    /// For each column, whether it is sensitive. Those are null in the output.
    pub sensitive: Vec<bool>,
    /// Those with `expect` are evaluated here.
    pub checks: Vec<Check>,
    /// The names of the checks that compare rows with other rows.
    pub joined: Vec<String>,
    pub params: Params,
    pub now: DateTime<Utc>,
}

/// The columns of a table's failing rows.
pub fn failing_rows_schema(table: &Schema) -> SchemaRef {
    let errors = Arc::new(Field::new(ERRORS, DataType::new_list(DataType::Utf8, true), true));
    Arc::new(Schema::new(table.fields().iter().cloned().chain([errors]).collect::<Vec<_>>()))
}

impl FailingRows {
    pub(crate) fn start(&self) -> Result<impl StepTask + use<>> {
        let checks = Checks::compile((&self.table, &self.schema), &self.checks, &self.params, self.now)?;
        Ok(FailingRowsTask {
            step: self.clone(),
            schema: failing_rows_schema(&self.schema),
            checks,
            output: None,
            rows: 0,
        })
    }
}

struct FailingRowsTask {
    step: FailingRows,
    schema: SchemaRef,
    checks: Checks,
    output: Option<RecordBatch>,
    rows: u64,
}

impl FailingRowsTask {
    /// Each check's name, with the rows that fail it.
    fn failures(&self, batch: &RecordBatch) -> Result<Vec<(&String, BooleanBuffer)>> {
        let checked = batch.project(self.checks.columns()).or_internal()?;
        let expected = self.step.checks.iter().enumerate().filter(|(_, check)| matches!(check.rule, Rule::Expect(_)));
        let expected = expected.map(|(index, check)| Ok((&check.name, self.checks.failures(index, &checked)?)));
        let flags =
            batch.columns()[self.step.sensitive.len()..].iter().map(|flags| flags.as_boolean().values().clone());
        expected.chain(self.step.joined.iter().zip(flags).map(Ok)).collect()
    }
}

impl StepTask for FailingRowsTask {
    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        self.rows += batch.num_rows() as u64;
        let failures = self.failures(&batch)?;
        let any = failures.iter().fold(BooleanBuffer::new_unset(batch.num_rows()), |any, (_, rows)| &any | rows);
        let count = any.count_set_bits();
        if count == 0 {
            return Ok(());
        }
        let mut errors = ListBuilder::new(StringBuilder::new());
        for row in any.set_indices() {
            errors.append_value(failures.iter().filter(|(_, rows)| rows.value(row)).map(|(name, _)| Some(name)));
        }
        let mask = BooleanArray::new(any, None);
        let mut columns = Vec::new();
        for (values, &sensitive) in batch.columns().iter().zip(&self.step.sensitive) {
            columns.push(if sensitive {
                new_null_array(values.data_type(), count)
            } else {
                filter(values, &mask).or_internal()?
            });
        }
        columns.push(Arc::new(errors.finish()));
        self.output = Some(RecordBatch::try_new(self.schema.clone(), columns).or_internal()?);
        Ok(())
    }

    fn pull(&mut self, _: bool) -> Result<Pull> {
        Ok(self.output.take().map_or(Pull::Idle, Pull::Batch))
    }

    fn metrics(&self) -> TaskMetrics {
        TaskMetrics::rows(self.rows)
    }
}
