//! Keeps an outer `NATURAL` join that shares no column an outer join. DataFusion takes it for a cross join.
//!
//! Such a join is known by a plan that does not depend on its kind, and is then planned with `ON true`.

use std::ops::ControlFlow;

use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{
    Expr, JoinConstraint, JoinOperator, Query, Select, TableFactor, TableWithJoins, Value, VisitMut, VisitorMut,
};

use super::catalog::Catalog;
use super::names::planned;

/// For the plan fresh from `tree`.
pub fn keep_outer_joins(mut plan: LogicalPlan, tree: &Query, catalog: &Catalog) -> LogicalPlan {
    let mut tree = tree.clone();
    let mut place = 0;
    while let Some(inner) = with_natural_join(&tree, place, |join| *join = JoinOperator::Inner(JoinConstraint::Natural))
    {
        let on_true = |join: &mut JoinOperator| {
            outer_constraint(join)
                .into_iter()
                .for_each(|on| *on = JoinConstraint::On(Expr::value(Value::Boolean(true))));
        };
        let shares_nothing = planned(&inner, catalog).is_ok_and(|as_inner| as_inner == plan);
        let mended = with_natural_join(&tree, place, on_true).filter(|_| shares_nothing);
        match mended.and_then(|mended| Some((planned(&mended, catalog).ok()?, mended))) {
            Some(mended) => (plan, tree) = mended,
            None => place += 1,
        }
    }
    plan
}

/// The query with a change to one of its outer NATURAL joins, if it has that many.
fn with_natural_join(tree: &Query, place: usize, change: impl Fn(&mut JoinOperator)) -> Option<Query> {
    struct Changer<F>(usize, F);
    impl<F: Fn(&mut JoinOperator)> Changer<F> {
        fn visit_joins(&mut self, table: &mut TableWithJoins) -> ControlFlow<()> {
            for join in table.joins.iter_mut().map(|join| &mut join.join_operator) {
                if outer_constraint(join).is_some_and(|constraint| *constraint == JoinConstraint::Natural) {
                    let Some(further) = self.0.checked_sub(1) else {
                        self.1(join);
                        return ControlFlow::Break(());
                    };
                    self.0 = further;
                }
            }
            ControlFlow::Continue(())
        }
    }
    impl<F: Fn(&mut JoinOperator)> VisitorMut for Changer<F> {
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
    let mut tree = tree.clone();
    tree.visit(&mut Changer(place, change)).is_break().then_some(tree)
}

fn outer_constraint(join: &mut JoinOperator) -> Option<&mut JoinConstraint> {
    use JoinOperator::*;
    match join {
        Left(on) | LeftOuter(on) | Right(on) | RightOuter(on) | FullOuter(on) => Some(on),
        LeftSemi(on) | RightSemi(on) | LeftAnti(on) | RightAnti(on) => Some(on),
        _ => None,
    }
}
