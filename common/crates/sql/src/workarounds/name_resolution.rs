//! DataFusion's SQL planner goes wrong in four places where it matches by name or position.
//!
//! - It leaves casts out of an expression's name, so `SELECT sum(price) a, sum(CAST(price AS INT)) b` fails for having
//!   two columns of one name. After that error we plan the query again, with each cast inside a CASE that names its
//!   type.
//! - It refuses `SELECT DISTINCT a + b AS c ... ORDER BY a + b`. After an error we plan the query again, with the
//!   column's name in place of such a key.
//! - It takes the 1 in `array_agg(a ORDER BY 1)` for the first column of the FROM clause, though it is a constant. We put
//!   it in parentheses.
//! - It ignores `SELECT * REPLACE (1 AS nonesuch)` if no column has that name. We also plan a copy of the query in
//!   which each replacement reads its column, and report an unknown column from that.

use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::common::SchemaError;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{
    CaseWhen, Distinct, DuplicateTreatment, Expr, Function, FunctionArgumentClause, FunctionArguments, OrderByKind,
    Query, Select, SelectItem, Value, VisitMut, VisitorMut,
};

/// Plans `tree` with `plan`, which is DataFusion's planner. `is_multi_row` says whether the function of a given name
/// works over several rows.
pub fn plan_query(
    tree: &Query,
    plan: impl Fn(Query) -> Result<LogicalPlan>,
    is_multi_row: fn(&str) -> bool,
) -> Result<LogicalPlan> {
    let tree = &rewritten_copy(tree, &mut ConstantKeyMarker);
    let planned = plan(tree.clone()).or_else(|error| match schema_error(&error) {
        Some(SchemaError::DuplicateUnqualifiedField { .. }) => {
            plan(rewritten_copy(tree, &mut CastNamer { is_multi_row, enclosing_calls: 0 })).map_err(|_| error)
        }
        _ => match with_named_distinct_keys(tree) {
            Some(renamed) => plan(renamed).map_err(|_| error),
            None => Err(error),
        },
    })?;

    let mut replacements = ReplacedColumnReader::default();
    let reading_replaced_columns = rewritten_copy(tree, &mut replacements);
    if replacements.found
        && let Err(error) = plan(reading_replaced_columns)
        && matches!(schema_error(&error), Some(SchemaError::FieldNotFound { .. }))
    {
        return Err(error);
    }
    Ok(planned)
}

fn schema_error(error: &DataFusionError) -> Option<&SchemaError> {
    match error.iter().next().unwrap_or(error).find_root() {
        DataFusionError::SchemaError(error, _) => Some(error),
        _ => None,
    }
}

fn rewritten_copy(tree: &Query, visitor: &mut impl VisitorMut<Break = Infallible>) -> Query {
    let mut tree = tree.clone();
    let ControlFlow::Continue(()) = tree.visit(visitor);
    tree
}

/// Puts each number in an aggregate's ORDER BY in parentheses.
struct ConstantKeyMarker;

impl VisitorMut for ConstantKeyMarker {
    type Break = Infallible;

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Infallible> {
        let Expr::Function(Function { args: FunctionArguments::List(arguments), .. }) = expr else {
            return ControlFlow::Continue(());
        };
        // With DISTINCT, DataFusion refuses any key but the argument itself.
        let is_distinct = arguments.duplicate_treatment == Some(DuplicateTreatment::Distinct);
        for clause in arguments.clauses.iter_mut().filter(|_| !is_distinct) {
            let FunctionArgumentClause::OrderBy(keys) = clause else { continue };
            for key in keys.iter_mut().filter(|key| matches!(key.expr, Expr::Value(_))) {
                key.expr = Expr::Nested(Box::new(key.expr.clone()));
            }
        }
        ControlFlow::Continue(())
    }
}

/// `None` if the query has no such key.
fn with_named_distinct_keys(tree: &Query) -> Option<Query> {
    Some(rewritten_copy(tree, &mut DistinctKeyNamer)).filter(|renamed| renamed != tree)
}

/// Replaces each key in the ORDER BY of a SELECT DISTINCT that is a column's expression with that column's alias.
struct DistinctKeyNamer;

impl VisitorMut for DistinctKeyNamer {
    type Break = Infallible;

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Infallible> {
        if let Some(select) = query.body.as_select().filter(|select| select.distinct == Some(Distinct::Distinct))
            && let Some(OrderByKind::Expressions(keys)) = query.order_by.as_mut().map(|order| &mut order.kind)
        {
            // A bare name may be another column's alias, and a number is a position.
            for key in keys.iter_mut().filter(|key| !matches!(key.expr, Expr::Identifier(_) | Expr::Value(_))) {
                let alias = select.projection.iter().find_map(|item| match item {
                    SelectItem::ExprWithAlias { expr, alias } if *expr == key.expr => Some(alias.clone()),
                    _ => None,
                });
                key.expr = alias.map_or_else(|| key.expr.clone(), Expr::Identifier);
            }
        }
        ControlFlow::Continue(())
    }
}

/// Puts an expression in `CASE WHEN tested IS NOT NULL THEN ... END`.
fn wrap_in_case(expr: &mut Expr, tested: Expr) {
    let conditions = vec![CaseWhen { condition: Expr::IsNotNull(Box::new(tested)), result: expr.clone() }];
    let (case_token, end_token) = (AttachedToken::empty(), AttachedToken::empty());
    *expr = Expr::Case { case_token, end_token, operand: None, conditions, else_result: None };
}

/// Makes the type of each cast inside an aggregate or a window function part of that call's name.
struct CastNamer {
    is_multi_row: fn(&str) -> bool,
    /// How many aggregates and window functions enclose the current expression.
    enclosing_calls: usize,
}

impl CastNamer {
    fn is_multi_row_call(&self, expr: &Expr) -> bool {
        matches!(expr, Expr::Function(call) if (self.is_multi_row)(&call.name.to_string()))
    }
}

impl VisitorMut for CastNamer {
    type Break = Infallible;

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Infallible> {
        self.enclosing_calls += usize::from(self.is_multi_row_call(expr));
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Infallible> {
        self.enclosing_calls -= usize::from(self.is_multi_row_call(expr));
        if let (Expr::Cast { data_type, .. }, 1..) = (&expr, self.enclosing_calls) {
            let name = Expr::value(Value::SingleQuotedString(data_type.to_string()));
            wrap_in_case(expr, name);
        }
        ControlFlow::Continue(())
    }
}

/// Makes each value in `* REPLACE (value AS name)` read the column `name`.
#[derive(Default)]
struct ReplacedColumnReader {
    found: bool,
}

impl VisitorMut for ReplacedColumnReader {
    type Break = Infallible;

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<Infallible> {
        for item in &mut select.projection {
            let (SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options)) = item else { continue };
            for replaced in options.opt_replace.iter_mut().flat_map(|replace| &mut replace.items) {
                wrap_in_case(&mut replaced.expr, Expr::Identifier(replaced.column_name.clone()));
                self.found = true;
            }
        }
        ControlFlow::Continue(())
    }
}
