//! What a table's SQL reads: a source's accepted rows, or another table's files.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::logical_expr::{Expr, TableType};
use thresher_base::{Location, Result};
use thresher_formats::output::TableFile;
use thresher_job::Source;
use thresher_sql::external;

use super::{Estimate, Parallelism, Plan, Step, StepExec, work_list};
use crate::measure::Measure;
use crate::quality::{JudgedSplit, Rows, View};
use crate::scan::{ColumnSketch, Sharing};
use crate::table::{ReadTable, TableSplit};

#[derive(Debug)]
pub struct InputProvider {
    name: String,
    schema: SchemaRef,
    /// `None` for a table.
    source: Option<Arc<Source>>,
    /// As [`View::measure`].
    pub measure: Option<(Arc<Measure>, Location)>,
    pub sharing: Option<Sharing>,
    work: Plan,
    estimate: Estimate,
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
            sharing: None,
            estimate: Estimate::of_input(rows, source.columns.len(), &source.key, &[]),
            work: work_list(splits, |split| split.split.weight(), parallelism)?,
            rows,
            bytes: splits.iter().map(|split| split.split.weight()).sum(),
        })
    }

    pub fn table(name: &str, schema: &SchemaRef, files: &[TableFile], parallelism: &Parallelism) -> Result<Self> {
        let splits: Vec<_> = files.iter().flat_map(TableSplit::for_file).collect();
        let rows = files.iter().map(|file| file.rows).sum();
        Ok(Self {
            name: name.to_owned(),
            schema: schema.clone(),
            source: None,
            measure: None,
            sharing: None,
            estimate: Estimate::of_input(rows, schema.fields().len(), &[], &[]),
            work: work_list(&splits, |split| split.weight(), parallelism)?,
            rows,
            bytes: files.iter().map(|file| file.file.size).sum(),
        })
    }

    /// Tells the planner more than the number of rows.
    pub fn with_statistics(self, key: &[usize], sketches: &[(usize, ColumnSketch)]) -> Self {
        Self { estimate: Estimate::of_input(self.rows, self.schema.fields().len(), key, sketches), ..self }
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
        let (estimate, sharing) = (self.estimate.project(&columns), self.sharing.clone());
        let step = match &self.source {
            Some(source) => Step::View(View {
                source: source.clone(),
                rows: Rows::Accepted(columns),
                measure: self.measure.clone(),
                sharing,
            }),
            None => Step::ReadTable(ReadTable::new(&self.schema, columns, sharing)?),
        };
        Ok(StepExec::scan(format!("read {}", self.name), step, self.work.clone(), estimate))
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
