//! What a table's SQL reads: a source's accepted rows, or another table's files.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::logical_expr::{Expr, TableType};
use thresher_base::{Location, OrInternal, Result};
use thresher_formats::output::TableFile;
use thresher_job::Source;
use thresher_sql::external;

use super::{Parallelism, Plan, Step, StepExec, work_list};
use crate::measure::Measure;
use crate::quality::{JudgedSplit, Rows, View};
use crate::table::{ReadTable, TableSplit};

/// The assumed size of an Arrow value, for estimating bytes from a number of rows.
const VALUE_BYTES: u64 = 16;

#[derive(Debug)]
pub struct InputProvider {
    name: String,
    schema: SchemaRef,
    /// `None` for a table.
    source: Option<Arc<Source>>,
    /// As [`View::measure`].
    pub measure: Option<(Arc<Measure>, Location)>,
    work: Plan,
    rows: u64,
    bytes: u64,
}

impl InputProvider {
    /// `rows` is how many accepted rows the splits have.
    pub fn accepted(
        source: &Arc<Source>,
        splits: &[&JudgedSplit],
        rows: u64,
        parallelism: &Parallelism,
    ) -> Result<Self> {
        Ok(Self {
            name: source.name.clone(),
            schema: source.schema(),
            source: Some(source.clone()),
            measure: None,
            work: work_list(splits, |split| split.split.weight(), parallelism)?,
            rows,
            bytes: splits.iter().map(|split| split.split.weight()).sum(),
        })
    }

    pub fn table(name: &str, schema: &SchemaRef, files: &[TableFile], parallelism: &Parallelism) -> Result<Self> {
        let splits: Vec<_> = files.iter().flat_map(TableSplit::for_file).collect();
        Ok(Self {
            name: name.to_owned(),
            schema: schema.clone(),
            source: None,
            measure: None,
            work: work_list(&splits, |split| split.weight(), parallelism)?,
            rows: files.iter().map(|file| file.rows).sum(),
            bytes: files.iter().map(|file| file.file.size).sum(),
        })
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// The total weight of its splits.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// A plan that gives these columns of every row.
    pub fn read(&self, columns: Vec<usize>) -> Result<Plan> {
        let bytes_per_column = self.bytes / self.schema.fields().len().max(1) as u64;
        let bytes = columns.len().max(1) as u64 * bytes_per_column.max(self.rows * VALUE_BYTES);
        let step = match &self.source {
            Some(source) => Step::View(View {
                source: source.clone(),
                rows: Rows::Accepted(columns),
                measure: self.measure.clone(),
            }),
            None => Step::ReadTable(ReadTable::new(&self.schema.project(&columns).or_internal()?)),
        };
        Ok(StepExec::scan(format!("read {}", self.name), step, self.work.clone(), self.rows, bytes))
    }
}

#[async_trait]
impl TableProvider for InputProvider {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> datafusion::error::Result<Plan> {
        let columns = projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        self.read(columns).map_err(external)
    }
}
