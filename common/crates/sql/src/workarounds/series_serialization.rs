//! DataFusion loses the projection of `range` and `generate_series` when it serializes a plan.
//!
//! On a worker, `SELECT count(*) FROM range(3)` then fails, because the series gives a column where none is expected.
//! We scan the series without a projection, and put a separate projection above it.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};

#[derive(Debug)]
pub struct SeriesProvider(pub Arc<dyn TableProvider>);

#[async_trait]
impl TableProvider for SeriesProvider {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        self.0.table_type()
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let series = self.0.scan(session, None, filters, limit).await?;
        // A series has only one column, so the empty projection is the only one that changes anything.
        if projection.is_some_and(Vec::is_empty) {
            return Ok(Arc::new(ProjectionExec::try_new(Vec::<ProjectionExpr>::new(), series)?));
        }
        Ok(series)
    }
}
