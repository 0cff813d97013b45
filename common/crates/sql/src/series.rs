//! `range` and `generate_series` in a form that reaches a worker whole.
//!
//! A serialised series loses its projection, so one that is only counted would give a column too many.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};

#[derive(Debug)]
pub struct Series(pub Arc<dyn TableProvider>);

#[async_trait]
impl TableProvider for Series {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        self.0.table_type()
    }

    async fn scan(
        &self,
        session: &dyn Session,
        columns: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let series = self.0.scan(session, None, filters, limit).await?;
        // It has only one column.
        if columns.is_some_and(Vec::is_empty) {
            return Ok(Arc::new(ProjectionExec::try_new(Vec::<ProjectionExpr>::new(), series)?));
        }
        Ok(series)
    }
}
