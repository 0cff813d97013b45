//! DataFusion relies on what it knew of a column after that has ceased to be true.
//!
//! - A constant column counts as constant after an outer join or a `ROLLUP` has added nulls to it, and two equal
//!   columns count as equal after a `ROLLUP` has made one null. It is then left out of sorts, windows and exchanges.
//! - A column that has another constant in each branch of a union is left out of each partition's sort. With a LIMIT,
//!   those sorts share one threshold all the same, and so drop rows that belong first.
//!
//! We pass each such column through an expression of which DataFusion knows nothing.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::functions::math::random;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{Column, binary, case, lit};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{AcrossPartitions, PhysicalExprRef, ScalarFunctionExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;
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
            let keys = keys_of_grouping_sets(&node);
            let node = node.map_children(|input| {
                let gets_nulls = gets_nulls.next() == Some(true);
                let columns = columns_where(&input, |column| {
                    keys.contains(column) || gets_nulls && constancy(&input, column).is_some()
                });
                hide(input, &columns, options)
            })?;
            node.transform_data(|node| {
                let differs = |column: &Column| constancy(&node, column) == Some(AcrossPartitions::Heterogeneous);
                let columns = columns_where(&node, |column| node.is::<UnionExec>() && differs(column));
                hide(node, &columns, options)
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
        _ => [false, false],
    }
}

/// The input columns from which an aggregate makes keys that some of its grouping sets replace with null.
fn keys_of_grouping_sets(node: &Plan) -> HashSet<Column> {
    let groups = node.downcast_ref::<AggregateExec>().map(AggregateExec::group_expr);
    let keys = groups.filter(|groups| groups.has_grouping_set()).into_iter().flat_map(|groups| groups.expr());
    keys.flat_map(|(key, _)| collect_columns(key)).collect()
}

fn constancy(plan: &Plan, column: &Column) -> Option<AcrossPartitions> {
    plan.equivalence_properties().is_expr_constant(&(Arc::new(column.clone()) as PhysicalExprRef))
}

fn columns_where(plan: &Plan, is_wanted: impl Fn(&Column) -> bool) -> Vec<Column> {
    let schema = plan.schema();
    schema
        .fields()
        .iter()
        .enumerate()
        .map(|(index, field)| Column::new(field.name(), index))
        .filter(is_wanted)
        .collect()
}

fn hide(input: Plan, hidden: &[Column], options: &ConfigOptions) -> Result<Transformed<Plan>> {
    if hidden.is_empty() {
        return Ok(Transformed::no(input));
    }
    let schema = input.schema();
    let random: PhysicalExprRef =
        Arc::new(ScalarFunctionExpr::try_new(random(), Vec::new(), &schema, Arc::new(options.clone()))?);
    let mut values = Vec::new();
    for column in columns_where(&input, |_| true) {
        let mut value: PhysicalExprRef = Arc::new(column.clone());
        if hidden.contains(&column) {
            // Each column has a condition of its own, or equal columns would stay equal.
            let always = binary(random.clone(), Operator::Lt, lit(column.index() as f64 + 2.0), &schema)?;
            value = case(None, vec![(always, value)], None)?;
        }
        values.push((value, column.name().to_owned()));
    }
    Ok(Transformed::yes(Arc::new(ProjectionExec::try_new(values, input)?)))
}
