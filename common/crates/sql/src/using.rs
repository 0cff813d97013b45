//! Gives the shared column of an outer join with `USING` or `NATURAL` the value of whichever side has a row.
//!
//! DataFusion keeps both sides' columns. It reads a bare name from the left one, and `*` from that whose table comes
//! first in the alphabet, though either may be the null of an unmatched row.

use std::collections::HashSet;
use std::convert::Infallible;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{Column, JoinConstraint, JoinType, plan_err};
use datafusion::error::Result;
use datafusion::functions::expr_fn::coalesce;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, Projection};
use datafusion::sql::sqlparser::ast::{self, SelectItem, SelectItemQualifiedWildcardKind, Visit, Visitor};

/// Is in the message of a refusal.
pub const REFUSED: &str = "a column that an outer join shares through USING or NATURAL";

/// For the plan fresh from `tree`.
pub fn merge_columns(plan: LogicalPlan, tree: &ast::Query) -> Result<LogicalPlan> {
    let mut written = Written::default();
    let ControlFlow::Continue(()) = tree.visit(&mut written);
    let merged = plan.transform_up_with_subqueries(|node| match &node {
        LogicalPlan::Join(join) if join.join_constraint == JoinConstraint::Using => {
            Ok(match merged_columns(join, &written)? {
                Some(columns) => {
                    Transformed::yes(LogicalPlan::Projection(Projection::try_new(columns, Arc::new(node))?))
                }
                None => Transformed::no(node),
            })
        }
        _ => Ok(Transformed::no(node)),
    });
    merged.data()
}

fn merged_columns(join: &Join, written: &Written) -> Result<Option<Vec<Expr>>> {
    let columns = join.schema.columns();
    let mut values: Vec<Expr> = columns.iter().cloned().map(Expr::Column).collect();
    let mut changed = false;
    for (left, right) in &join.on {
        let (merged, left_padded, right_padded) = match join.join_type {
            JoinType::Left => (left.clone(), false, true),
            JoinType::Right => (right.clone(), true, false),
            JoinType::Full => (coalesce(vec![left.clone(), right.clone()]), true, true),
            _ => return Ok(None),
        };
        // Earlier joins may have left more columns of the name.
        let sharing = || {
            columns
                .iter()
                .enumerate()
                .filter(|(_, column)| left.try_as_col().is_some_and(|key| key.name == column.name))
        };
        let (bare, starred) = (sharing().next(), sharing().min_by_key(|(_, column)| *column).filter(|_| written.star));
        for (index, column) in sharing() {
            let padded = if index < join.left.schema().fields().len() { left_padded } else { right_padded };
            let is_read = [bare, starred, sharing().find(|(_, column)| left.try_as_col() == Some(column))]
                .contains(&Some((index, column)));
            match (padded, written.names(column)) {
                (true, true) if is_read => return plan_err!("`{}` names one side of {REFUSED}", column.flat_name()),
                (true, false) => {
                    values[index] = merged.clone().alias_qualified(column.relation.clone(), &column.name);
                    changed = true;
                }
                _ => {}
            }
        }
    }
    Ok(changed.then_some(values))
}

/// How a query names columns, anywhere in it.
#[derive(Default)]
struct Written {
    star: bool,
    /// Tables in lower case, each with a column or with `*`.
    qualified: HashSet<(String, String)>,
}

impl Written {
    fn names(&self, column: &Column) -> bool {
        let Some(table) = &column.relation else { return false };
        [&column.name, "*"]
            .iter()
            .any(|&name| self.qualified.contains(&(table.table().to_lowercase(), name.to_owned())))
    }
}

impl Visitor for Written {
    type Break = Infallible;

    fn pre_visit_select(&mut self, select: &ast::Select) -> ControlFlow<Infallible> {
        self.star |= select.projection.is_empty();
        for item in &select.projection {
            match item {
                SelectItem::Wildcard(_) => self.star = true,
                SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), _) => {
                    let tables = name.0.iter().filter_map(|part| part.as_ident());
                    self.qualified.extend(tables.map(|table| (table.value.to_lowercase(), "*".to_owned())));
                }
                _ => {}
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &ast::Expr) -> ControlFlow<Infallible> {
        if let ast::Expr::CompoundIdentifier(parts) = expr {
            self.qualified.extend(parts.windows(2).map(|pair| (pair[0].value.to_lowercase(), pair[1].value.clone())));
        }
        ControlFlow::Continue(())
    }
}
