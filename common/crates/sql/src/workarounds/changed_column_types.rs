//! DataFusion's optimizer may change the type of a query's column.
//!
//! Its own check accepts any decimal in place of another, and any layout of text in place of another. `coalesce(price,
//! 0) * 0` is planned with two decimals and computed with none. A table must have the types that it was compiled with,
//! so we cast the columns of the physical plan back to them.

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::error::Result;
use datafusion::physical_expr::expressions::{self, Column};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;

pub fn restore(plan: Arc<dyn ExecutionPlan>, schema: &Schema) -> Result<Arc<dyn ExecutionPlan>> {
    let actual = plan.schema();
    let pairs = || actual.fields().iter().zip(schema.fields());
    if pairs().all(|(field, stored)| field.data_type() == stored.data_type()) {
        return Ok(plan);
    }
    let columns = pairs().enumerate().map(|(index, (field, stored))| {
        let column = Arc::new(Column::new(field.name(), index));
        Ok((expressions::cast(column, &actual, stored.data_type().clone())?, stored.name().clone()))
    });
    Ok(Arc::new(ProjectionExec::try_new(columns.collect::<Result<Vec<_>>>()?, plan)?))
}
