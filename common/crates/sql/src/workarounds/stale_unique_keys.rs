//! DataFusion takes the keys of a `GROUP BY` for unique even after an `unnest`, or a join and a wider `GROUP BY`.
//!
//! It then drops a `DISTINCT`, a join, or keys of a sort or an aggregate. Its planner also adds the columns that seem to
//! depend on such a key to a `GROUP BY`. We remove these *functional dependencies* from whatever is in FROM, and from the
//! whole plan before each rule that reads them.

use std::cell::Cell;
use std::sync::{Arc, LazyLock};

use datafusion::common::FunctionalDependencies;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Distinct, LogicalPlan};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};
use datafusion::sql::sqlparser::ast::TableFactor;

const READERS: [&str; 4] =
    ["eliminate_join", "eliminate_duplicated_expr", "replace_distinct_aggregate", "optimize_projections"];

pub fn forget_before_readers(rules: &mut Vec<Arc<dyn OptimizerRule + Send + Sync>>) {
    for index in (0..rules.len()).rev() {
        if READERS.contains(&rules[index].name()) {
            rules.insert(index, Arc::new(ForgetKeys));
        }
    }
}

pub fn relation_planners() -> &'static [Arc<dyn RelationPlanner>] {
    static PLANNERS: LazyLock<[Arc<dyn RelationPlanner>; 1]> = LazyLock::new(|| [Arc::new(ForgetKeys)]);
    &*PLANNERS
}

fn forget(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    plan.transform_up_with_subqueries(|mut node| {
        let schema = match &mut node {
            LogicalPlan::Projection(own) => &mut own.schema,
            LogicalPlan::SubqueryAlias(own) => &mut own.schema,
            LogicalPlan::Aggregate(own) => &mut own.schema,
            LogicalPlan::Window(own) => &mut own.schema,
            LogicalPlan::Join(own) => &mut own.schema,
            LogicalPlan::Unnest(own) => &mut own.schema,
            LogicalPlan::Union(own) => &mut own.schema,
            LogicalPlan::Distinct(Distinct::On(own)) => &mut own.schema,
            LogicalPlan::RecursiveQuery(own) => &mut own.schema,
            _ => return Ok(Transformed::no(node)),
        };
        if schema.functional_dependencies().is_empty() {
            return Ok(Transformed::no(node));
        }
        *schema = Arc::new(schema.as_ref().clone().with_functional_dependencies(FunctionalDependencies::empty())?);
        Ok(Transformed::yes(node))
    })
}

#[derive(Debug)]
struct ForgetKeys;

impl OptimizerRule for ForgetKeys {
    fn name(&self) -> &str {
        "forget_keys"
    }

    fn rewrite(&self, plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        forget(plan)
    }
}

impl RelationPlanner for ForgetKeys {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        thread_local! {
            /// `context.plan` first asks this planner again.
            static IS_ASKED_AGAIN: Cell<bool> = const { Cell::new(false) };
        }
        if IS_ASKED_AGAIN.replace(!IS_ASKED_AGAIN.get()) {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        }
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(forget(context.plan(relation)?)?.data, None))))
    }
}
