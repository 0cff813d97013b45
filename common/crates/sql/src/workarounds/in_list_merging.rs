//! DataFusion's optimizer merges `IN` lists on one value as if they were sets of distinct, non-null constants.
//!
//! It takes two different expressions for two different values, so `n IN (id + 2, 8, 9, 10) AND n IN (3, 4, 5, 6)` is
//! always false. And `n IN (1, 2, 3, 4) AND n IN (5, 6, 7, 8)` is false for a null `n`, where it should be null.
//!
//! It does so wherever lists come to meet, also after it has merged filters, and also with the lists that it makes
//! itself: of `n = 1 OR n = 2`, of `array_has`, and of a regular expression such as `^(aa|bb)$`. We put all of these
//! behind an optimizer barrier. Only a chain of AND and OR in a filter needs none, since the lists that are made of it
//! hold only literals, and a filter treats null as false.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator, binary_expr};

use super::optimizer_barrier::opaque;
use super::regex_wildcard;
use crate::rewrite::rewrite_expressions;

/// Where an expression stands.
#[derive(Clone, Copy, PartialEq)]
enum Position {
    /// In a filter, under nothing but AND and OR, where null has the same effect as false.
    Filter,
    /// Directly under this AND or OR, outside such a filter.
    Chain(Operator),
    /// Anywhere else.
    Value,
}

/// Takes a plan that is not analyzed yet.
pub fn prevent_merging(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let is_filter = matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
        rewrite_expressions(node, |expr| add_barriers(expr, if is_filter { Position::Filter } else { Position::Value }))
    });
    rewritten.data()
}

fn add_barriers(expr: Expr, position: Position) -> Result<Transformed<Expr>> {
    let connective = match &expr {
        Expr::BinaryExpr(BinaryExpr { op: op @ (Operator::And | Operator::Or), .. }) => Some(*op),
        _ => None,
    };
    let child_position = match connective {
        None => Position::Value,
        Some(_) if position == Position::Filter => Position::Filter,
        Some(op) => Position::Chain(op),
    };
    expr.map_children(|child| add_barriers(child, child_position))?.transform_data(|expr| {
        Ok(Transformed::yes(match expr {
            // This is the top of a chain of AND or of OR, outside a filter.
            Expr::BinaryExpr(_) if connective.is_some() && position != child_position => opaque(expr),
            // A hash join can use an equality as its key.
            Expr::InList(mut test) if test.list.len() == 1 && position == Position::Filter => {
                binary_expr(*test.expr, if test.negated { Operator::NotEq } else { Operator::Eq }, test.list.remove(0))
            }
            Expr::InList(_) => opaque(expr),
            // The optimizer makes `IN` lists of all that follow.
            Expr::ScalarFunction(ref call) if call.name() == "array_has" => opaque(expr),
            Expr::ScalarFunction(mut call) if call.name() == "regexp_like" => {
                if let Some(pattern) = call.args.get_mut(1) {
                    regex_wildcard::replace_pattern(pattern);
                }
                opaque(Expr::ScalarFunction(call))
            }
            Expr::BinaryExpr(mut test) if matches!(test.op, Operator::RegexMatch | Operator::RegexIMatch) => {
                regex_wildcard::replace_pattern(&mut test.right);
                opaque(Expr::BinaryExpr(test))
            }
            Expr::BinaryExpr(BinaryExpr { op: Operator::RegexNotMatch, .. }) => opaque(expr),
            other => return Ok(Transformed::no(other)),
        }))
    })
}
