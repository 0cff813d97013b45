//! Computes a metric in parts, each from some of the rows, and merges those.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{Float64Type, SchemaRef};
use chrono::{DateTime, Utc};
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Accumulator, Expr, LogicalPlan};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::aggregate::{LoweredAggregate, LoweredAggregateBuilder};

use crate::catalog::Providers;
use crate::prepare::with_start_time;
use crate::session::planning_session;
use crate::statement::Statement;

/// The aggregates whose state is a few numbers, however many rows they have seen.
const SMALL_STATE: [&str; 11] =
    ["count", "sum", "avg", "min", "max", "stddev", "stddev_pop", "var", "var_pop", "bool_and", "bool_or"];

/// The plan of a metric, if that is one aggregation with projections before and after it.
#[derive(Debug)]
pub struct MergeableMetric {
    /// The indices of the columns that it reads.
    pub columns: Vec<usize>,
    before: Vec<Projection>,
    aggregates: Vec<LoweredAggregate>,
    aggregated: SchemaRef,
    after: Vec<Projection>,
}

/// The state of a metric's aggregates after some rows.
pub struct PartialMetric(Vec<Box<dyn Accumulator>>);

#[derive(Debug)]
struct Projection {
    columns: Vec<Arc<dyn PhysicalExpr>>,
    schema: SchemaRef,
}

impl MergeableMetric {
    pub(super) fn of(query: &Statement, inputs: &Providers, now: DateTime<Utc>) -> Option<Self> {
        let session = with_start_time(planning_session(), now);
        let plan = query.logical_plan(&session, inputs, now).ok()?;
        let (after, LogicalPlan::Aggregate(aggregate)) = projections(&plan, &session)? else { return None };
        let (before, LogicalPlan::TableScan(scan)) = projections(&aggregate.input, &session)? else { return None };
        if !aggregate.group_expr.is_empty() || !scan.filters.is_empty() || scan.fetch.is_some() {
            return None;
        }
        let (schema, context) = (aggregate.input.schema(), PhysicalPlanningContext::default());
        let lower = |expr: &Expr| {
            let builder =
                LoweredAggregateBuilder::new(expr, schema, schema.as_arrow(), session.execution_props(), &context);
            builder.build().ok().filter(|LoweredAggregate { aggregate, order_bys, .. }| {
                SMALL_STATE.contains(&aggregate.fun().name()) && !aggregate.is_distinct() && order_bys.is_empty()
            })
        };
        Some(Self {
            columns: scan.projection.clone().unwrap_or_else(|| (0..scan.projected_schema.fields().len()).collect()),
            before,
            aggregates: aggregate.aggr_expr.iter().map(lower).collect::<Option<_>>()?,
            aggregated: aggregate.schema.inner().clone(),
            after,
        })
    }

    pub fn start(&self) -> Result<PartialMetric> {
        self.aggregates
            .iter()
            .map(|lowered| lowered.aggregate.create_accumulator())
            .collect::<Result<_>>()
            .map(PartialMetric)
    }

    /// `rows` has exactly [`Self::columns`].
    pub fn update(&self, partial: &mut PartialMetric, rows: RecordBatch) -> Result<()> {
        let rows = self.before.iter().try_fold(rows, |rows, projection| projection.apply(&rows))?;
        for (LoweredAggregate { aggregate, filter, .. }, accumulator) in self.aggregates.iter().zip(&mut partial.0) {
            let rows = match filter {
                Some(filter) => filter_record_batch(&rows, evaluate(filter, &rows)?.as_boolean())?,
                None => rows.clone(),
            };
            let arguments =
                aggregate.expressions().iter().map(|argument| evaluate(argument, &rows)).collect::<Result<Vec<_>>>()?;
            accumulator.update_batch(&arguments)?;
        }
        Ok(())
    }

    /// The metric of all the rows whose [`PartialMetric::state`]s these are.
    pub fn merge(&self, states: impl Iterator<Item = Vec<Vec<ScalarValue>>>) -> Result<Option<f64>> {
        let PartialMetric(mut accumulators) = self.start()?;
        for state in states {
            for (accumulator, values) in accumulators.iter_mut().zip(state) {
                accumulator.merge_batch(&values.iter().map(ScalarValue::to_array).collect::<Result<Vec<_>>>()?)?;
            }
        }
        let values = accumulators.iter_mut().map(|accumulator| accumulator.evaluate()?.to_array());
        let row = RecordBatch::try_new(self.aggregated.clone(), values.collect::<Result<_>>()?)?;
        let row = self.after.iter().try_fold(row, |row, projection| projection.apply(&row))?;
        Ok(row.column(0).as_primitive::<Float64Type>().iter().next().flatten())
    }
}

impl PartialMetric {
    /// That of each aggregate.
    pub fn state(mut self) -> Result<Vec<Vec<ScalarValue>>> {
        self.0.iter_mut().map(|accumulator| accumulator.state()).collect()
    }
}

impl Projection {
    fn apply(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let columns = self.columns.iter().map(|column| evaluate(column, rows)).collect::<Result<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
        Ok(RecordBatch::try_new_with_options(self.schema.clone(), columns, &options)?)
    }
}

fn evaluate(expr: &Arc<dyn PhysicalExpr>, rows: &RecordBatch) -> Result<ArrayRef> {
    expr.evaluate(rows)?.into_array(rows.num_rows())
}

/// The projections at the top of a plan, in the order in which they are applied, and the node below them.
fn projections<'a>(mut plan: &'a LogicalPlan, session: &SessionState) -> Option<(Vec<Projection>, &'a LogicalPlan)> {
    let mut found = Vec::new();
    while let LogicalPlan::Projection(projection) = plan {
        let physical = |expr: &Expr| session.create_physical_expr(expr.clone(), projection.input.schema()).ok();
        let columns = projection.expr.iter().map(physical).collect::<Option<_>>()?;
        found.insert(0, Projection { columns, schema: projection.schema.inner().clone() });
        plan = &projection.input;
    }
    Some((found, plan))
}
