//! DataFusion plans an outer `NATURAL` join whose sides share no column as a cross join.
//!
//! `SELECT * FROM u NATURAL LEFT JOIN empty` then loses the rows of `u`. We recognize such a join by planning the query
//! again with an inner join in its place: the plan stays the same. We then plan it with `ON true`.

use std::ops::ControlFlow;

use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{
    Expr, JoinConstraint, JoinOperator, Query, Select, TableFactor, TableWithJoins, Value, VisitMut, VisitorMut,
};

/// `plan` is what `plan_query` gave for `tree`.
pub fn keep_outer_joins(
    mut plan: LogicalPlan,
    tree: &Query,
    plan_query: impl Fn(&Query) -> Result<LogicalPlan>,
) -> LogicalPlan {
    let mut tree = tree.clone();
    let mut index = 0;
    while let Some(as_inner) = with_changed_join(&tree, index, make_inner) {
        let shares_no_column = plan_query(&as_inner).is_ok_and(|inner_plan| inner_plan == plan);
        if shares_no_column
            && let Some(corrected_tree) = with_changed_join(&tree, index, join_on_true)
            && let Ok(corrected_plan) = plan_query(&corrected_tree)
        {
            // The join is no longer NATURAL, so the next one now has its index.
            (plan, tree) = (corrected_plan, corrected_tree);
        } else {
            index += 1;
        }
    }
    plan
}

fn make_inner(join: &mut JoinOperator) {
    *join = JoinOperator::Inner(JoinConstraint::Natural);
}

fn join_on_true(join: &mut JoinOperator) {
    if let Some(constraint) = outer_constraint(join) {
        *constraint = JoinConstraint::On(Expr::value(Value::Boolean(true)));
    }
}

/// A copy of the query in which `change` was applied to the outer NATURAL join at `index`, if it has that many.
fn with_changed_join(tree: &Query, index: usize, change: fn(&mut JoinOperator)) -> Option<Query> {
    let mut tree = tree.clone();
    let found = tree.visit(&mut JoinChanger { joins_to_skip: index, change }).is_break();
    found.then_some(tree)
}

struct JoinChanger {
    joins_to_skip: usize,
    change: fn(&mut JoinOperator),
}

impl JoinChanger {
    fn visit_joins(&mut self, table: &mut TableWithJoins) -> ControlFlow<()> {
        for join in table.joins.iter_mut().map(|join| &mut join.join_operator) {
            if outer_constraint(join).is_some_and(|constraint| *constraint == JoinConstraint::Natural) {
                if self.joins_to_skip == 0 {
                    (self.change)(join);
                    return ControlFlow::Break(());
                }
                self.joins_to_skip -= 1;
            }
        }
        ControlFlow::Continue(())
    }
}

impl VisitorMut for JoinChanger {
    type Break = ();

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        select.from.iter_mut().try_for_each(|table| self.visit_joins(table))
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<()> {
        match table {
            TableFactor::NestedJoin { table_with_joins, .. } => self.visit_joins(table_with_joins),
            _ => ControlFlow::Continue(()),
        }
    }
}

fn outer_constraint(join: &mut JoinOperator) -> Option<&mut JoinConstraint> {
    use JoinOperator::*;
    match join {
        Left(on) | LeftOuter(on) | Right(on) | RightOuter(on) | FullOuter(on) => Some(on),
        LeftSemi(on) | RightSemi(on) | LeftAnti(on) | RightAnti(on) => Some(on),
        _ => None,
    }
}
