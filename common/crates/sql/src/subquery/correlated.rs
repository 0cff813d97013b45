//! Subqueries that use a column of the query around them.
//!
//! DataFusion lifts such a condition out of the subquery and into a join, past whatever lies above it and by the bare
//! names of its columns. Here the columns get names of their own, and what a condition cannot pass is refused.

use std::sync::Arc;

use datafusion::common::alias::AliasGenerator;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{Exists, InSubquery, SetComparison};
use datafusion::logical_expr::utils::{conjunction, disjunction, split_binary_owned, split_conjunction_owned};
use datafusion::logical_expr::{
    BinaryExpr, Distinct, Expr, Filter, LogicalPlan, LogicalPlanBuilder, Operator, SkipType, Subquery,
};

/// Starts the message of a refusal.
pub const REFUSED: &str = "a subquery that uses a column of the outer query cannot have ";

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Value,
    Test,
    Lateral,
}

/// For an analyzed plan, in which casts are explicit.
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
        let prepare_part = |mut part: Expr| {
            match &mut part {
                Expr::ScalarSubquery(query) => prepare_query(query, Role::Value, &aliases)?,
                Expr::Exists(Exists { subquery, .. })
                | Expr::InSubquery(InSubquery { subquery, .. })
                | Expr::SetComparison(SetComparison { subquery, .. }) => prepare_query(subquery, Role::Test, &aliases)?,
                _ => return Ok(Transformed::no(part)),
            }
            Ok(Transformed::yes(part))
        };
        node.transform_data(|node| node.map_expressions(|expr| expr.transform_up(prepare_part)))
    });
    prepared.data()
}

fn prepare_query(query: &mut Subquery, role: Role, aliases: &AliasGenerator) -> Result<()> {
    let (mut grouped, mut totals) = (false, 0);
    query.subquery.apply(|node| {
        if !node.inputs().into_iter().any(|input| !input.all_out_ref_exprs().is_empty()) {
            return Ok(TreeNodeRecursion::Jump);
        }
        let obstacle = match node {
            LogicalPlan::Window(_) => "a window function, EXCEPT ALL or INTERSECT ALL",
            LogicalPlan::Distinct(Distinct::On(_)) => "DISTINCT ON",
            LogicalPlan::Distinct(_) if role == Role::Lateral => "DISTINCT under LATERAL",
            LogicalPlan::Aggregate(aggregate) if role == Role::Lateral && aggregate.aggr_expr.is_empty() => {
                "GROUP BY without an aggregate under LATERAL"
            }
            LogicalPlan::Limit(limit) if !matches!(limit.get_skip_type()?, SkipType::Literal(0)) => "OFFSET",
            LogicalPlan::Aggregate(aggregate) => {
                let total = aggregate.group_expr.is_empty();
                // A total has a row even where nothing matches, which DataFusion supplies only for the outermost.
                let obstacle = match () {
                    () if aggregate.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_))) => "grouping sets",
                    () if total && role == Role::Test => "an aggregate without GROUP BY under EXISTS, IN, ALL or ANY",
                    () if total && (grouped || totals > 0) => "an aggregate of an aggregate",
                    () => "",
                };
                (grouped, totals) = (grouped || !total, totals + usize::from(total));
                obstacle
            }
            LogicalPlan::Filter(filter) if super::gives_one_row(&filter.input) => "this HAVING without GROUP BY",
            _ => "",
        };
        if obstacle.is_empty() { Ok(TreeNodeRecursion::Continue) } else { plan_err!("{REFUSED}{obstacle}") }
    })?;
    // DataFusion accepts GROUP BY in a scalar subquery only if it sees the same columns in the condition.
    if !(role == Role::Value && grouped && totals == 0) {
        // DataFusion cannot lift a new column through these.
        let enter = |node| match node {
            LogicalPlan::SubqueryAlias(_) | LogicalPlan::Join(_) => {
                Ok(Transformed::new(node, false, TreeNodeRecursion::Jump))
            }
            _ => Ok(Transformed::no(node)),
        };
        let renamed = LogicalPlan::clone(&query.subquery).transform_down_up(enter, |node| match node {
            LogicalPlan::Filter(filter) if filter.predicate.contains_outer() => rename(filter, aliases),
            other => Ok(Transformed::no(other)),
        });
        query.subquery = Arc::new(renamed.data()?);
    }
    Ok(())
}

/// Computes the inner parts of the conditions below the filter. An aggregate is then grouped by the very value that
/// is compared, and not by a column of which several values may be cast to it.
fn rename(filter: Filter, aliases: &AliasGenerator) -> Result<Transformed<LogicalPlan>> {
    let columns: Vec<Expr> = filter.input.schema().iter().map(Expr::from).collect();
    let mut computed = columns.clone();
    let mut named = |inner: Expr| {
        let name = aliases.next("__correlated");
        computed.push(inner.alias(&name));
        Expr::Column(Column::from_name(name))
    };
    let is_inner = |side: &Expr| side.any_column_refs() && !side.contains_outer();
    let conditions = conjuncts(filter.predicate);
    let (correlated, own): (Vec<Expr>, Vec<Expr>) = conditions.into_iter().partition(Expr::contains_outer);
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
                .transform_up(|part| match part {
                    Expr::Column(_) => Ok(Transformed::yes(named(part))),
                    _ => Ok(Transformed::no(part)),
                })
                .data()?,
        });
    }
    let mut rows = LogicalPlanBuilder::from(filter.input);
    if let Some(own) = conjunction(own) {
        rows = rows.filter(own)?;
    }
    rows = rows.project(computed)?;
    if let Some(renamed) = conjunction(renamed) {
        rows = rows.filter(renamed)?;
    }
    Ok(Transformed::yes(rows.project(columns)?.build()?))
}

/// The conditions that must all hold. One that each side of a correlated OR has is taken out of it, so that
/// `(g = a.g AND n > 2) OR (g = a.g AND n < 0)` is correlated by an equality.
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
