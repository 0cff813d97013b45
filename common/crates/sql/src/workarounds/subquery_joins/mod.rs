//! DataFusion turns several kinds of subquery into joins that give other rows.
//!
//! - A scalar subquery with several rows, `SELECT (SELECT id FROM u) FROM t`, repeats the outer row. We count its rows,
//!   and fail. DataFusion does so too in its `ScalarSubqueryExec`, but that operator cannot run on a cluster.
//! - `n NOT IN (SELECT n FROM u)` under an OR is true where a null should make it null. We look for nulls separately.
//! - `id > ALL (SELECT id FROM t)` takes the outer `id` for the inner one. We rename the inner column.
//! - `(SELECT max(n) FROM u WHERE u.id = t.id HAVING count(*) = 0)` loses its HAVING. We turn that into a CASE.
//! - `(SELECT count(*) FROM u WHERE u.id = t.id GROUP BY u.id) IS NULL` is never true, although the group may be
//!   missing. We put the subquery behind an optimizer barrier.
//!
//! [`correlated`] deals with the conditions that refer to the outer query.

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

use super::optimizer_barrier::opaque;
use crate::rewrite::rewrite_expressions;
pub use functions::{in_result, only_row};

/// Takes a plan that is not analyzed yet.
pub fn rewrite_subqueries(plan: LogicalPlan) -> Result<LogicalPlan> {
    let aliases = AliasGenerator::new();
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let in_filter = matches!(node, LogicalPlan::Filter(_));
        rewrite_expressions(node, |expr| rewrite_expression(expr, in_filter, &aliases))
    });
    rewritten.data()
}

/// `in_filter` says that the expression is in a filter, under nothing but AND and OR, where null has the same effect as
/// false.
fn rewrite_expression(expr: Expr, in_filter: bool, aliases: &AliasGenerator) -> Result<Transformed<Expr>> {
    let children_in_filter =
        in_filter && matches!(expr, Expr::BinaryExpr(BinaryExpr { op: Operator::And | Operator::Or, .. }));
    expr.map_children(|child| rewrite_expression(child, children_in_filter, aliases))?.transform_data(|expr| {
        Ok(Transformed::yes(match expr {
            Expr::ScalarSubquery(query) if has_one_column(&query) && !is_correlated(&query) => rewrite_scalar(query)?,
            Expr::ScalarSubquery(query) if has_one_column(&query) => rewrite_correlated_scalar(query)?,
            Expr::InSubquery(test) if has_one_column(&test.subquery) => rewrite_in(test, in_filter)?,
            Expr::SetComparison(test) if has_one_column(&test.subquery) => match (test.op, test.quantifier) {
                (Operator::Eq, SetQuantifier::Any) => {
                    rewrite_in(InSubquery::new(test.expr, test.subquery, false), in_filter)?
                }
                (Operator::NotEq, SetQuantifier::All) => {
                    rewrite_in(InSubquery::new(test.expr, test.subquery, true), in_filter)?
                }
                _ => {
                    let renamed = plan_builder(&test.subquery)
                        .project([output_column(&test.subquery).alias(aliases.next("__compared"))]);
                    Expr::SetComparison(SetComparison { subquery: with_plan(&test.subquery, renamed?)?, ..test })
                }
            },
            other => return Ok(Transformed::no(other)),
        }))
    })
}

/// The subquery's value: null if it has no row, and an error if it has several.
fn rewrite_scalar(query: Subquery) -> Result<Expr> {
    if gives_one_row(&query.subquery) {
        return Ok(Expr::ScalarSubquery(query));
    }
    let column = |name: &str| Expr::Column(Column::from_name(name));
    let summary = [first_value(output_column(&query), Vec::new()).alias("__first"), count(lit(1)).alias("__rows")];
    let only =
        only_row().call(vec![column("__first"), column("__rows")]).alias(query.subquery.schema().field(0).name());
    let checked = plan_builder(&query).aggregate(Vec::<Expr>::new(), summary)?.project([only])?;
    Ok(Expr::ScalarSubquery(with_plan(&query, checked)?))
}

fn rewrite_correlated_scalar(mut query: Subquery) -> Result<Expr> {
    // DataFusion drops a HAVING that is true for an empty input, unless the value is a count.
    if let LogicalPlan::Projection(select) = query.subquery.as_ref()
        && let (LogicalPlan::Filter(having), [value]) = (select.input.as_ref(), select.expr.as_slice())
        && gives_one_row(&having.input)
        && !having.predicate.contains_outer()
    {
        let value = when(having.predicate.clone(), value.clone().unalias()).end()?.alias(select.schema.field(0).name());
        query = with_plan(&query, LogicalPlanBuilder::from(Arc::clone(&having.input)).project([value])?)?;
    }
    // DataFusion also assumes that a count is never null, although its group may be missing.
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

/// A join tells only whether there is a match. Where there is none, `IN` must be null if any comparison was null.
fn rewrite_in(test: InSubquery, in_filter: bool) -> Result<Expr> {
    if in_filter && !test.negated {
        return Ok(Expr::InSubquery(test));
    }
    let InSubquery { expr: sought, subquery: query, negated } = test;
    let unknown = if is_correlated(&query) {
        let exists = |rows| with_plan(&query, rows).map(|query| Expr::Exists(Exists::new(query, false)));
        let nulls = Filter::try_new(output_column(&query).is_null(), Arc::clone(&query.subquery))?;
        exists(LogicalPlan::Filter(nulls).into())?.or(sought.clone().is_null().and(exists(plan_builder(&query))?))
    } else {
        // `has_null` is null if the subquery has no rows. Otherwise `has_null >= (sought IS NOT NULL)` is true if
        // either side has a null.
        let has_null = plan_builder(&query)
            .aggregate(Vec::<Expr>::new(), [bool_or(output_column(&query).is_null()).alias("__null")])?;
        Expr::ScalarSubquery(with_plan(&query, has_null)?).gt_eq(sought.clone().is_not_null())
    };
    let answer = in_result().call(vec![Expr::InSubquery(InSubquery::new(sought, query, false)), unknown]);
    Ok(if negated { not(answer) } else { answer })
}

/// A subquery with more columns is left alone, for DataFusion to refuse.
fn has_one_column(query: &Subquery) -> bool {
    query.subquery.schema().fields().len() == 1
}

fn is_correlated(query: &Subquery) -> bool {
    !query.outer_ref_columns.is_empty()
}

fn output_column(query: &Subquery) -> Expr {
    query.subquery.schema().qualified_field(0).into()
}

fn plan_builder(query: &Subquery) -> LogicalPlanBuilder {
    Arc::clone(&query.subquery).into()
}

/// A subquery with the same outer references as `query`, and another plan.
fn with_plan(query: &Subquery, rows: LogicalPlanBuilder) -> Result<Subquery> {
    let outer_ref_columns = query.outer_ref_columns.clone();
    Ok(Subquery { subquery: Arc::new(rows.build()?), outer_ref_columns, spans: Spans::new() })
}
