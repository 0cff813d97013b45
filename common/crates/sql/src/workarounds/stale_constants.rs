//! DataFusion takes a constant column for constant even after an outer join or a `ROLLUP` has added nulls to it.
//!
//! It then leaves the column out of sorts, windows and exchanges. We pass each such column through an expression that it
//! cannot know to be constant.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::functions::math::random;
use datafusion::physical_expr::expressions::{Column, case, is_not_null};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

type Plan = Arc<dyn ExecutionPlan>;

/// It must come before the rules that add sorts and exchanges.
#[derive(Debug)]
pub struct HideConstants;

impl PhysicalOptimizerRule for HideConstants {
    fn name(&self) -> &str {
        "HideConstants"
    }

    fn schema_check(&self) -> bool {
        false
    }

    fn optimize(&self, plan: Plan, options: &ConfigOptions) -> Result<Plan> {
        let hidden = plan.transform_up(|node| {
            let mut gets_nulls = inputs_that_get_nulls(&node).into_iter();
            node.map_children(|input| match gets_nulls.next() {
                Some(true) => hide(input, options),
                _ => Ok(Transformed::no(input)),
            })
        });
        hidden.data()
    }
}

fn inputs_that_get_nulls(node: &Plan) -> [bool; 2] {
    let join_type = (node.downcast_ref::<HashJoinExec>().map(|join| *join.join_type()))
        .or(node.downcast_ref::<NestedLoopJoinExec>().map(|join| *join.join_type()))
        .or(node.downcast_ref::<SortMergeJoinExec>().map(SortMergeJoinExec::join_type));
    match join_type {
        Some(JoinType::Left) => [false, true],
        Some(JoinType::Right) => [true, false],
        Some(JoinType::Full) => [true, true],
        _ => [node.downcast_ref::<AggregateExec>().is_some_and(|own| own.group_expr().has_grouping_set()), false],
    }
}

fn hide(input: Plan, options: &ConfigOptions) -> Result<Transformed<Plan>> {
    let schema = input.schema();
    let columns = schema.fields().iter().enumerate().map(|(index, field)| Column::new(field.name(), index));
    let columns = Vec::from_iter(columns.map(|column| Arc::new(column) as Arc<dyn PhysicalExpr>));
    let is_constant =
        |column: &Arc<dyn PhysicalExpr>| input.equivalence_properties().is_expr_constant(column).is_some();
    if !columns.iter().any(is_constant) {
        return Ok(Transformed::no(input));
    }
    let always =
        is_not_null(Arc::new(ScalarFunctionExpr::try_new(random(), Vec::new(), &schema, Arc::new(options.clone()))?))?;
    let mut hidden = Vec::new();
    for (column, field) in columns.into_iter().zip(schema.fields()) {
        let value = if is_constant(&column) { case(None, vec![(always.clone(), column)], None)? } else { column };
        hidden.push((value, field.name().clone()));
    }
    Ok(Transformed::yes(Arc::new(ProjectionExec::try_new(hidden, input)?)))
}
