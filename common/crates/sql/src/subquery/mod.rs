//! Puts subqueries in forms that DataFusion turns into the right joins.
//!
//! Left alone, it repeats rows for a scalar subquery that has several, loses the null that `IN` can give, and takes an
//! outer column in `ALL` or `ANY` for the inner one of the same name.

pub mod correlated;
mod functions;

use std::sync::Arc;

use datafusion::common::alias::AliasGenerator;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, Spans};
use datafusion::error::Result;
use datafusion::functions_aggregate::expr_fn::{bool_or, count, first_value};
use datafusion::logical_expr::expr::{Exists, InSubquery, SetComparison, SetQuantifier};
use datafusion::logical_expr::{
    BinaryExpr, Expr, Filter, LogicalPlan, LogicalPlanBuilder, Operator, Subquery, lit, not, when,
};

use super::shield::{opaque, rewrite_expressions};
pub use functions::{membership, only_row};

/// For a plan fresh from SQL.
pub fn mend(plan: LogicalPlan) -> Result<LogicalPlan> {
    let aliases = AliasGenerator::new();
    let mended = plan.transform_up_with_subqueries(|node| {
        let filters = matches!(node, LogicalPlan::Filter(_));
        rewrite_expressions(node, |expr| mend_expression(expr, filters, &aliases))
    });
    mended.data()
}

/// With `filters`, null and false come to the same.
fn mend_expression(expr: Expr, filters: bool, aliases: &AliasGenerator) -> Result<Transformed<Expr>> {
    let filters_below =
        filters && matches!(expr, Expr::BinaryExpr(BinaryExpr { op: Operator::And | Operator::Or, .. }));
    expr.map_children(|child| mend_expression(child, filters_below, aliases))?.transform_data(|expr| {
        Ok(Transformed::yes(match expr {
            Expr::ScalarSubquery(query) if has_one_column(&query) && !is_correlated(&query) => single(query)?,
            Expr::ScalarSubquery(query) if has_one_column(&query) => correlated_value(query)?,
            Expr::InSubquery(test) if has_one_column(&test.subquery) => is_in(test, filters)?,
            Expr::SetComparison(test) if has_one_column(&test.subquery) => match (test.op, test.quantifier) {
                (Operator::Eq, SetQuantifier::Any) => is_in(InSubquery::new(test.expr, test.subquery, false), filters)?,
                (Operator::NotEq, SetQuantifier::All) => {
                    is_in(InSubquery::new(test.expr, test.subquery, true), filters)?
                }
                _ => {
                    let renamed =
                        rows(&test.subquery).project([value(&test.subquery).alias(aliases.next("__compared"))]);
                    Expr::SetComparison(SetComparison { subquery: like(&test.subquery, renamed?)?, ..test })
                }
            },
            other => return Ok(Transformed::no(other)),
        }))
    })
}

/// The subquery's value: null if it has no row, and an error if it has several.
fn single(query: Subquery) -> Result<Expr> {
    if gives_one_row(&query.subquery) {
        return Ok(Expr::ScalarSubquery(query));
    }
    let column = |name: &str| Expr::Column(Column::from_name(name));
    let summary = [first_value(value(&query), Vec::new()).alias("__first"), count(lit(1)).alias("__rows")];
    let only =
        only_row().call(vec![column("__first"), column("__rows")]).alias(query.subquery.schema().field(0).name());
    let checked = rows(&query).aggregate(Vec::<Expr>::new(), summary)?.project([only])?;
    Ok(Expr::ScalarSubquery(like(&query, checked)?))
}

fn correlated_value(mut query: Subquery) -> Result<Expr> {
    // DataFusion drops a HAVING that holds for no rows, unless the value is a count.
    if let LogicalPlan::Projection(select) = query.subquery.as_ref()
        && let (LogicalPlan::Filter(having), [value]) = (select.input.as_ref(), select.expr.as_slice())
        && gives_one_row(&having.input)
        && !having.predicate.contains_outer()
    {
        let value = when(having.predicate.clone(), value.clone().unalias()).end()?.alias(select.schema.field(0).name());
        query = like(&query, LogicalPlanBuilder::from(Arc::clone(&having.input)).project([value])?)?;
    }
    // It would also take a count for never null, though its group may be missing.
    Ok(match gives_one_row(&query.subquery) {
        true => Expr::ScalarSubquery(query),
        false => opaque(Expr::ScalarSubquery(query)),
    })
}

fn gives_one_row(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        LogicalPlan::EmptyRelation(empty) => empty.produce_one_row,
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => plan.inputs().into_iter().all(gives_one_row),
        _ => false,
    }
}

/// A join tells only whether there is a match. Without one, the answer is null if any comparison was.
fn is_in(test: InSubquery, filters: bool) -> Result<Expr> {
    if filters && !test.negated {
        return Ok(Expr::InSubquery(test));
    }
    let InSubquery { expr: sought, subquery: query, negated } = test;
    let unknown = if is_correlated(&query) {
        let exists = |rows| like(&query, rows).map(|query| Expr::Exists(Exists::new(query, false)));
        let nulls = Filter::try_new(value(&query).is_null(), Arc::clone(&query.subquery))?;
        exists(LogicalPlan::Filter(nulls).into())?.or(sought.clone().is_null().and(exists(rows(&query))?))
    } else {
        // Null for no rows. Otherwise the comparison holds if either side has a null.
        let has_null =
            rows(&query).aggregate(Vec::<Expr>::new(), [bool_or(value(&query).is_null()).alias("__null")])?;
        Expr::ScalarSubquery(like(&query, has_null)?).gt_eq(sought.clone().is_not_null())
    };
    let answer = membership().call(vec![Expr::InSubquery(InSubquery::new(sought, query, false)), unknown]);
    Ok(if negated { not(answer) } else { answer })
}

/// DataFusion refuses the others.
fn has_one_column(query: &Subquery) -> bool {
    query.subquery.schema().fields().len() == 1
}

fn is_correlated(query: &Subquery) -> bool {
    !query.outer_ref_columns.is_empty()
}

fn value(query: &Subquery) -> Expr {
    query.subquery.schema().qualified_field(0).into()
}

fn rows(query: &Subquery) -> LogicalPlanBuilder {
    Arc::clone(&query.subquery).into()
}

fn like(query: &Subquery, rows: LogicalPlanBuilder) -> Result<Subquery> {
    let outer_ref_columns = query.outer_ref_columns.clone();
    Ok(Subquery { subquery: Arc::new(rows.build()?), outer_ref_columns, spans: Spans::new() })
}
