//! Plans a syntax tree where DataFusion goes wrong by matching expressions and columns by their names.

use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::common::SchemaError;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{
    CaseWhen, Expr, Query, Select, SelectItem, Statement, Value, VisitMut, VisitorMut,
};

use super::catalog::Catalog;
use super::syntax::works_over_rows;

pub fn planned(tree: &Query, catalog: &Catalog) -> Result<LogicalPlan> {
    let plan = |tree: Query| catalog.planner().sql_statement_to_plan(Statement::Query(Box::new(tree)));
    let planned = plan(tree.clone()).or_else(|error| match schema_error(&error) {
        Some(SchemaError::DuplicateUnqualifiedField { .. }) => {
            plan(visited(tree, &mut NameCasts::default())).map_err(|_| error)
        }
        _ => Err(error),
    })?;
    let mut replaced = ReadReplaced::default();
    let reading_replaced = visited(tree, &mut replaced);
    match replaced.found.then(|| plan(reading_replaced)) {
        Some(Err(error)) if matches!(schema_error(&error), Some(SchemaError::FieldNotFound { .. })) => Err(error),
        _ => Ok(planned),
    }
}

fn schema_error(error: &DataFusionError) -> Option<&SchemaError> {
    match error.iter().next().unwrap_or(error).find_root() {
        DataFusionError::SchemaError(fault, _) => Some(fault),
        _ => None,
    }
}

fn visited(tree: &Query, visitor: &mut impl VisitorMut<Break = Infallible>) -> Query {
    let mut tree = tree.clone();
    let ControlFlow::Continue(()) = tree.visit(visitor);
    tree
}

/// Puts an expression in `CASE WHEN tested IS NOT NULL THEN ... END`.
fn guard(expr: &mut Expr, tested: Expr) {
    let conditions = vec![CaseWhen { condition: Expr::IsNotNull(Box::new(tested)), result: expr.clone() }];
    let (case_token, end_token) = (AttachedToken::empty(), AttachedToken::empty());
    *expr = Expr::Case { case_token, end_token, operand: None, conditions, else_result: None };
}

/// A cast is not in an expression's name, so `sum(n)` and `sum(CAST(n AS DOUBLE))` clash. This puts its type there.
#[derive(Default)]
struct NameCasts {
    /// The aggregates and window functions around the expression.
    calls: usize,
}

fn is_call_over_rows(expr: &Expr) -> bool {
    matches!(expr, Expr::Function(call) if works_over_rows(&call.name.to_string()))
}

impl VisitorMut for NameCasts {
    type Break = Infallible;

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Infallible> {
        self.calls += usize::from(is_call_over_rows(expr));
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Infallible> {
        self.calls -= usize::from(is_call_over_rows(expr));
        if let (Expr::Cast { data_type, .. }, 1..) = (&expr, self.calls) {
            let name = Expr::value(Value::SingleQuotedString(data_type.to_string()));
            guard(expr, name);
        }
        ControlFlow::Continue(())
    }
}

/// `* REPLACE (value AS name)` is ignored if no column has that name. This makes each value read its column.
#[derive(Default)]
struct ReadReplaced {
    found: bool,
}

impl VisitorMut for ReadReplaced {
    type Break = Infallible;

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<Infallible> {
        for item in &mut select.projection {
            let (SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options)) = item else { continue };
            for replaced in options.opt_replace.iter_mut().flat_map(|replace| &mut replace.items) {
                guard(&mut replaced.expr, Expr::Identifier(replaced.column_name.clone()));
                self.found = true;
            }
        }
        ControlFlow::Continue(())
    }
}
