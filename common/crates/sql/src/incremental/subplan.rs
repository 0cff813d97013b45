//! A plan that is derived from a table's, or that Thresher has written, for a run to execute over some partitions.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use chrono::Utc;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Column, TableReference};
use datafusion::datasource::empty::EmptyTable;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result as PlanResult;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Projection};
use datafusion::physical_plan::ExecutionPlan;
use thresher_base::{OrInternal, Result};

use crate::catalog::{Providers, refers_to};
use crate::input::{Input, bind, empty_providers};
use crate::prepare::physical_plan;
use crate::session::planning_session;
use crate::stored::stored_type;
use crate::workarounds::changed_column_types;
use crate::{Statement, plan_error};

/// It is optimized, and scans empty tables.
#[derive(Debug, Clone)]
pub struct Subplan(pub(super) LogicalPlan);

impl Subplan {
    /// SQL over inputs with these names and columns.
    pub fn generated(sql: &str, inputs: &[(&str, &SchemaRef)]) -> Result<Self> {
        let named = || inputs.iter().map(|(name, schema)| (name.to_string(), Arc::clone(schema)));
        let providers = empty_providers(&Vec::from_iter(named().map(|(name, schema)| (name, Input::plain(schema)))));
        Statement::generated(sql, named())?
            .logical_plan(planning_session(), &providers, Utc::now())
            .map(Self)
            .or_internal()
    }

    /// Its columns, which may all be null.
    pub fn schema(&self) -> SchemaRef {
        let fields =
            self.0.schema().fields().iter().map(|field| Field::new(field.name(), field.data_type().clone(), true));
        Arc::new(Schema::new(Vec::from_iter(fields)))
    }

    pub fn scans(&self, name: &str) -> bool {
        let mut is_scanned = false;
        let _ = self.0.apply_with_subqueries(|node| {
            is_scanned |= matches!(node, LogicalPlan::TableScan(scan) if refers_to(&scan.table_name, name));
            Ok(TreeNodeRecursion::Continue)
        });
        is_scanned
    }

    /// `inputs` has a provider for each name that it scans. `stage` names it in errors.
    pub async fn plan(
        &self,
        stage: &str,
        session: &SessionState,
        inputs: &Providers,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let planned = async {
            let plan = physical_plan(bind(self.0.clone(), inputs)?, session).await?;
            changed_column_types::restore(plan, &self.schema())
        };
        planned.await.map_err(|error| plan_error(stage, &error))
    }

    /// Whether files keep all its values exactly.
    pub(super) fn can_be_stored(&self) -> bool {
        use DataType::*;
        let is_exact = |data_type: &DataType| {
            matches!(data_type, Utf8 | LargeBinary | Timestamp(TimeUnit::Nanosecond, _))
                || stored_type(data_type).as_ref() == Ok(data_type)
        };
        !self.0.schema().fields().is_empty() && self.0.schema().fields().iter().all(|field| is_exact(field.data_type()))
    }
}

pub(super) fn scan(name: &str, schema: SchemaRef) -> PlanResult<LogicalPlan> {
    LogicalPlanBuilder::scan(TableReference::bare(name), provider_as_source(Arc::new(EmptyTable::new(schema))), None)?
        .build()
}

pub(super) fn project(input: LogicalPlan, exprs: impl IntoIterator<Item = Expr>) -> PlanResult<LogicalPlan> {
    Projection::try_new(exprs.into_iter().collect(), Arc::new(input)).map(LogicalPlan::Projection)
}

pub(super) fn column(name: impl Into<String>) -> Expr {
    Expr::Column(Column::new_unqualified(name))
}

pub(super) fn columns_of(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().iter().map(Expr::from).collect()
}

/// Names the values `c0`, `c1` and so on, as the columns of a state are.
pub(super) fn numbered(values: impl IntoIterator<Item = Expr>) -> impl Iterator<Item = Expr> {
    values.into_iter().enumerate().map(|(index, value)| value.unalias().alias(format!("c{index}")))
}

/// Gives `values` the names of the columns of `original`, so that they can stand in its place.
pub(super) fn in_place_of(original: &LogicalPlan, input: LogicalPlan, values: Vec<Expr>) -> PlanResult<LogicalPlan> {
    let named = original.schema().iter().zip(values);
    project(input, named.map(|((table, field), value)| value.alias_qualified(table.cloned(), field.name())))
}
