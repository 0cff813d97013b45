//! What a table's SQL reads: a source's accepted rows, or another table's files.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::logical_expr::{Expr, TableType};
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use thresher_base::{Location, OrInternal, Result};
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
    splits: Vec<SerializedSplit>,
    parallelism: Parallelism,
    /// Whether a scan decodes only the columns that it reads.
    is_columnar: bool,
    estimate: Estimate,
    rows: u64,
    bytes: u64,
}

#[derive(Debug, Serialize)]
#[serde(transparent)]
struct SerializedSplit {
    json: Box<RawValue>,
    #[serde(skip)]
    weight: u64,
}

fn serialized<T: Serialize>(splits: &[T], weight: impl Fn(&T) -> u64) -> Result<Vec<SerializedSplit>> {
    splits
        .iter()
        .map(|split| Ok(SerializedSplit { json: to_raw_value(split).or_internal()?, weight: weight(split) }))
        .collect()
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
            splits: serialized(splits, |split| split.split.weight())?,
            parallelism: *parallelism,
            is_columnar: splits.iter().flat_map(|split| &split.split.files).all(|file| file.file_range.is_columnar()),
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
            splits: serialized(&splits, TableSplit::weight)?,
            parallelism: *parallelism,
            is_columnar: true,
            rows,
            bytes: files.iter().map(|file| file.file.size).sum(),
        })
    }

    /// For a plan that is only looked at: a table without files that is estimated to have this many rows.
    pub fn expecting(self, rows: u64) -> Self {
        Self { rows, ..self }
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
        let parallelism = match self.is_columnar {
            true => self.parallelism.reading(columns.len(), self.schema.fields().len()),
            false => self.parallelism,
        };
        let work = work_list(&self.splits, |split| split.weight, &parallelism)?;
        let step = match &self.source {
            Some(source) => Step::View(View {
                source: source.clone(),
                rows: Rows::Accepted(columns),
                measure: self.measure.clone(),
                sharing,
            }),
            None => Step::ReadTable(ReadTable::new(&self.schema, columns, sharing)?),
        };
        Ok(StepExec::scan(format!("read {}", self.name), step, work, estimate))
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
