//! What SQL knows of the sources and tables that it reads.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::datasource::empty::EmptyTable;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;

use super::catalog::{Providers, refers_to};

/// A source or table, as a query that reads it sees it.
#[derive(Debug, Clone)]
pub(super) struct Input {
    pub schema: SchemaRef,
    pub partition_columns: Vec<usize>,
    /// For each column, whether it is sensitive.
    pub sensitive: Vec<bool>,
}

impl Input {
    /// With no partitions, and nothing sensitive.
    pub fn plain(schema: SchemaRef) -> Self {
        Self { partition_columns: Vec::new(), sensitive: vec![false; schema.fields().len()], schema }
    }

    /// Whether it has partitions, and rows that SQL takes to have the same values lie in the same one.
    pub fn has_exact_partitions(&self) -> bool {
        let is_exact = |&column: &usize| !self.schema.field(column).data_type().is_floating();
        !self.partition_columns.is_empty() && self.partition_columns.iter().all(is_exact)
    }
}

/// A table without rows for each input, over which SQL can be planned.
pub(super) fn empty_providers(inputs: &[(String, Input)]) -> Providers {
    let empty = |input: &Input| Arc::new(EmptyTable::new(input.schema.clone())) as Arc<dyn TableProvider>;
    inputs.iter().map(|(name, input)| (name.clone(), empty(input))).collect()
}

/// Has a plan that was made over [`empty_providers`] scan `inputs` instead.
pub(super) fn bind(plan: LogicalPlan, inputs: &Providers) -> Result<LogicalPlan> {
    let bound = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::TableScan(mut scan) = node else { return Ok(Transformed::no(node)) };
        // The work table of a recursive query may have the name of an input.
        let is_input = source_as_provider(&scan.source).is_ok_and(|provider| provider.is::<EmptyTable>());
        if let Some((_, provider)) = inputs.iter().find(|(name, _)| is_input && refers_to(&scan.table_name, name)) {
            scan.source = provider_as_source(Arc::clone(provider));
        }
        Ok(Transformed::yes(LogicalPlan::TableScan(scan)))
    });
    bound.data()
}
