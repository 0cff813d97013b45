//! DataFusion decorrelates a subquery by pulling its correlated condition up into a join, and does so too freely.
//!
//! - It refers to the inner columns by their bare names. In `id IN (SELECT a.id FROM u a JOIN u b ON a.n = b.n WHERE
//!   b.id = t.id)` it takes `a.id` for `b.id`. We give the inner side of each condition a name of its own.
//! - It pulls the condition past operators whose result depends on it. `EXISTS (SELECT 1 FROM u WHERE u.id = t.id
//!   OFFSET 1)` loses its OFFSET, and a window function sees the rows of all keys. We refuse such a subquery.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::common::alias::AliasGenerator;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{Exists, InSubquery, SetComparison};
use datafusion::logical_expr::utils::{conjunction, disjunction, split_binary_owned, split_conjunction_owned};
use datafusion::logical_expr::{
    BinaryExpr, Distinct, Expr, Filter, LogicalPlan, LogicalPlanBuilder, Operator, SkipType, Subquery,
};

use crate::error::RefusalError;

/// How the outer query uses a subquery.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Scalar,
    /// Under EXISTS, IN, ALL or ANY.
    Predicate,
    Lateral,
}

/// Takes an analyzed plan, in which casts are explicit.
pub fn prepare(plan: LogicalPlan) -> Result<LogicalPlan> {
    let aliases = AliasGenerator::new();
    let prepared = plan.transform_up_with_subqueries(|node| {
        let node = node.map_children(|child| match child {
            LogicalPlan::Subquery(mut query) => {
                prepare_query(&mut query, Role::Lateral, &aliases)?;
                Ok(Transformed::yes(LogicalPlan::Subquery(query)))
            }
            other => Ok(Transformed::no(other)),
        })?;
        let prepare_expr = |mut subexpr: Expr| {
            match &mut subexpr {
                Expr::ScalarSubquery(query) => prepare_query(query, Role::Scalar, &aliases)?,
                Expr::Exists(Exists { subquery, .. })
                | Expr::InSubquery(InSubquery { subquery, .. })
                | Expr::SetComparison(SetComparison { subquery, .. }) => {
                    prepare_query(subquery, Role::Predicate, &aliases)?
                }
                _ => return Ok(Transformed::no(subexpr)),
            }
            Ok(Transformed::yes(subexpr))
        };
        node.transform_data(|node| node.map_expressions(|expr| expr.transform_up(prepare_expr)))
    });
    prepared.data()
}

fn prepare_query(query: &mut Subquery, role: Role, aliases: &AliasGenerator) -> Result<()> {
    let aggregates = check_operators(&query.subquery, role)?;
    // DataFusion accepts GROUP BY in a scalar subquery only if it sees the same columns in the condition.
    if role == Role::Scalar && aggregates.grouped && !aggregates.global {
        return Ok(());
    }
    // DataFusion cannot pull a new column up through an alias or a join.
    let enter = |node| match node {
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Join(_) => {
            Ok(Transformed::new(node, false, TreeNodeRecursion::Jump))
        }
        _ => Ok(Transformed::no(node)),
    };
    let renamed = LogicalPlan::clone(&query.subquery).transform_down_up(enter, |node| match node {
        LogicalPlan::Filter(filter) if filter.predicate.contains_outer() => rename_inner_columns(filter, aliases),
        other => Ok(Transformed::no(other)),
    });
    query.subquery = Arc::new(renamed.data()?);
    Ok(())
}

/// The kinds of aggregate that lie above a subquery's correlated condition.
#[derive(Default)]
struct Aggregates {
    /// With GROUP BY.
    grouped: bool,
    /// Without GROUP BY.
    global: bool,
}

/// Refuses a subquery whose correlated condition cannot be pulled past an operator above it.
fn check_operators(subquery: &LogicalPlan, role: Role) -> Result<Aggregates> {
    let mut aggregates = Aggregates::default();
    subquery.apply(|node| {
        if node.inputs().into_iter().all(|input| input.all_out_ref_exprs().is_empty()) {
            return Ok(TreeNodeRecursion::Jump);
        }
        if let Some(obstacle) = obstacle(node, role, &aggregates)? {
            let cause = format!("a subquery that uses a column of the outer query cannot have {obstacle}");
            return Err(RefusalError::of_whole_query(cause, "compute it for all keys in WITH, and JOIN that"));
        }
        match node {
            LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => aggregates.global = true,
            LogicalPlan::Aggregate(_) => aggregates.grouped = true,
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(aggregates)
}

/// What the user calls `node`, if a correlated condition cannot be pulled past it.
fn obstacle(node: &LogicalPlan, role: Role, above: &Aggregates) -> Result<Option<&'static str>> {
    Ok(Some(match node {
        LogicalPlan::Window(_) => "a window function, EXCEPT ALL or INTERSECT ALL",
        LogicalPlan::Distinct(Distinct::On(_)) => "DISTINCT ON",
        LogicalPlan::Distinct(_) if role == Role::Lateral => "DISTINCT under LATERAL",
        LogicalPlan::Aggregate(aggregate) if role == Role::Lateral && aggregate.aggr_expr.is_empty() => {
            "GROUP BY without an aggregate under LATERAL"
        }
        LogicalPlan::Limit(limit) if !matches!(limit.get_skip_type()?, SkipType::Literal(0)) => "OFFSET",
        LogicalPlan::Aggregate(aggregate)
            if aggregate.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_))) =>
        {
            "grouping sets"
        }
        // An aggregate without GROUP BY has a row even where nothing matches. DataFusion supplies that row only for
        // the outermost aggregate of a scalar or lateral subquery.
        LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() && role == Role::Predicate => {
            "an aggregate without GROUP BY under EXISTS, IN, ALL or ANY"
        }
        LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() && (above.grouped || above.global) => {
            "an aggregate of an aggregate"
        }
        LogicalPlan::Filter(filter) if super::gives_one_row(&filter.input) => "this HAVING without GROUP BY",
        _ => return Ok(None),
    }))
}

/// Computes the inner side of each correlated condition in a projection below the filter, under a new name. An
/// aggregate above is then grouped by exactly the value that is compared, and not by a column of which several values
/// may be cast to it.
fn rename_inner_columns(filter: Filter, aliases: &AliasGenerator) -> Result<Transformed<LogicalPlan>> {
    let columns: Vec<Expr> = filter.input.schema().iter().map(Expr::from).collect();
    let mut computed = columns.clone();
    let mut named = |inner: Expr| {
        let name = aliases.next("__correlated");
        computed.push(inner.alias(&name));
        Expr::Column(Column::from_name(name))
    };
    let is_inner = |side: &Expr| side.any_column_refs() && !side.contains_outer();
    let conditions = conjuncts(filter.predicate);
    let (correlated, uncorrelated): (Vec<Expr>, Vec<Expr>) = conditions.into_iter().partition(Expr::contains_outer);
    let mut renamed = Vec::new();
    for condition in correlated {
        renamed.push(match condition {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right })
                if is_inner(&left) && !right.any_column_refs() =>
            {
                named(*left).eq(*right)
            }
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right })
                if is_inner(&right) && !left.any_column_refs() =>
            {
                named(*right).eq(*left)
            }
            other => other
                .transform_up(|subexpr| match subexpr {
                    Expr::Column(_) => Ok(Transformed::yes(named(subexpr))),
                    _ => Ok(Transformed::no(subexpr)),
                })
                .data()?,
        });
    }
    let mut builder = LogicalPlanBuilder::from(filter.input);
    if let Some(uncorrelated) = conjunction(uncorrelated) {
        builder = builder.filter(uncorrelated)?;
    }
    builder = builder.project(computed)?;
    if let Some(renamed) = conjunction(renamed) {
        builder = builder.filter(renamed)?;
    }
    Ok(Transformed::yes(builder.project(columns)?.build()?))
}

/// Splits a condition into those that must all hold. A condition that every side of a correlated OR has is factored
/// out, so that `(g = a.g AND n > 2) OR (g = a.g AND n < 0)` is correlated by an equality.
fn conjuncts(condition: Expr) -> Vec<Expr> {
    let is_among = |condition: &Expr, others: &[Expr]| match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => {
            others.contains(condition) || others.contains(&Expr::eq(*right.clone(), *left.clone()))
        }
        _ => others.contains(condition),
    };
    let factor = |condition: Expr| {
        if !(matches!(condition, Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. })) && condition.contains_outer()) {
            return vec![condition];
        }
        let sides: Vec<Vec<Expr>> = split_binary_owned(condition, Operator::Or).into_iter().map(conjuncts).collect();
        let mut common = sides[0].clone();
        common.retain(|condition| sides.iter().all(|side| is_among(condition, side)));
        let rest = |side: Vec<Expr>| conjunction(side.into_iter().filter(|condition| !is_among(condition, &common)));
        // A side with nothing left holds whenever the common conditions do.
        let rests: Option<Vec<Expr>> = sides.into_iter().map(rest).collect();
        common.extend(rests.and_then(disjunction));
        common
    };
    split_conjunction_owned(condition).into_iter().flat_map(factor).collect()
}
