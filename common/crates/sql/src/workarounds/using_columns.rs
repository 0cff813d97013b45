//! DataFusion does not merge the column that an outer join shares through `USING` or `NATURAL`.
//!
//! It keeps the columns of both sides. A bare name reads the left one, and `*` reads the one whose table comes first in
//! the alphabet. So `SELECT id FROM t RIGHT JOIN u USING (id)` gives null for a row that only `u` has. We give these
//! columns the value of whichever side has a row, and refuse a query that also needs one side's own value.
//!
//! <https://github.com/apache/datafusion/issues/22881>

use std::collections::HashSet;
use std::convert::Infallible;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{Column, JoinConstraint, JoinType};
use datafusion::error::Result;
use datafusion::functions::expr_fn::coalesce;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, Projection};
use datafusion::sql::sqlparser::ast::{self, SelectItem, SelectItemQualifiedWildcardKind, Visit, Visitor};

use crate::error::RefusalError;

/// Takes the plan of `tree`, which is not analyzed yet.
pub fn merge_columns(plan: LogicalPlan, tree: &ast::Query) -> Result<LogicalPlan> {
    let mut references = ColumnReferences::default();
    let ControlFlow::Continue(()) = tree.visit(&mut references);
    let merged = plan.transform_up_with_subqueries(|node| match &node {
        LogicalPlan::Join(join) if join.join_constraint == JoinConstraint::Using => {
            Ok(match merged_columns(join, &references)? {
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

/// The projection to put above the join, or `None` if it needs none.
fn merged_columns(join: &Join, references: &ColumnReferences) -> Result<Option<Vec<Expr>>> {
    let columns = join.schema.columns();
    let mut values: Vec<Expr> = columns.iter().cloned().map(Expr::Column).collect();
    let mut changed = false;
    for (left, right) in &join.on {
        // A side is padded if its columns are null in the rows that only the other side has.
        let (merged, left_padded, right_padded) = match join.join_type {
            JoinType::Left => (left.clone(), false, true),
            JoinType::Right => (right.clone(), true, false),
            JoinType::Full => (coalesce(vec![left.clone(), right.clone()]), true, true),
            _ => return Ok(None),
        };
        // Earlier joins may have left more columns of the name.
        let same_name = || {
            columns
                .iter()
                .enumerate()
                .filter(|(_, column)| left.try_as_col().is_some_and(|key| key.name == column.name))
        };
        let read_by_bare_name = same_name().next();
        let read_by_star = same_name().min_by_key(|(_, column)| *column).filter(|_| references.has_star);
        let read_as_key = same_name().find(|(_, column)| left.try_as_col() == Some(column));
        for (index, column) in same_name() {
            let padded = if index < join.left.schema().fields().len() { left_padded } else { right_padded };
            let is_read = [read_by_bare_name, read_by_star, read_as_key].contains(&Some((index, column)));
            match (padded, references.names_with_table(column)) {
                (true, true) if is_read => {
                    let name = column.flat_name();
                    let cause = format!(
                        "`{name}` names one side of a column that an outer join shares through USING or NATURAL"
                    );
                    return Err(RefusalError::at(&name, cause, "write the column without its table, or join with ON"));
                }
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

/// The ways in which a query refers to columns, anywhere in its text.
#[derive(Default)]
struct ColumnReferences {
    has_star: bool,
    /// Each table's name in lower case, with a column's name or with `*`.
    qualified: HashSet<(String, String)>,
}

impl ColumnReferences {
    fn names_with_table(&self, column: &Column) -> bool {
        let Some(table) = &column.relation else { return false };
        [&column.name, "*"]
            .iter()
            .any(|&name| self.qualified.contains(&(table.table().to_lowercase(), name.to_owned())))
    }
}

impl Visitor for ColumnReferences {
    type Break = Infallible;

    fn pre_visit_select(&mut self, select: &ast::Select) -> ControlFlow<Infallible> {
        self.has_star |= select.projection.is_empty();
        for item in &select.projection {
            match item {
                SelectItem::Wildcard(_) => self.has_star = true,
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
