//! Hides from DataFusion's optimizer the expressions that it would rewrite wrongly.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::utils::take_function_args;
use datafusion::error::Result;
use datafusion::functions::expr_fn::coalesce;
use datafusion::logical_expr::Operator::{IsDistinctFrom, IsNotDistinctFrom};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility, binary_expr, cast, lit,
};

/// Where an expression stands.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    /// In a filter, under nothing but AND and OR, where null and false come to the same.
    Filter,
    /// Directly under this AND or OR, elsewhere.
    Chain(Operator),
    Value,
}

/// For a plan fresh from SQL.
///
/// The optimizer combines `IN` lists on one value as sets of expressions: it takes two columns for two different values,
/// and gives false for a null. It does so wherever lists come to meet, also after it has merged filters, and also with
/// the lists that it makes of `x = 1 OR x = 2`. Those hold only literals, so they are harmless in a filter.
pub fn keep_nulls(plan: LogicalPlan) -> Result<LogicalPlan> {
    let shielded = plan.transform_up_with_subqueries(|node| {
        let filters = matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
        rewrite_expressions(node, |expr| shield(expr, if filters { Place::Filter } else { Place::Value }))
    });
    shielded.data()
}

fn shield(expr: Expr, place: Place) -> Result<Transformed<Expr>> {
    let connective = match &expr {
        Expr::BinaryExpr(BinaryExpr { op: op @ (Operator::And | Operator::Or), .. }) => Some(*op),
        _ => None,
    };
    let below = connective.map_or(Place::Value, |op| if place == Place::Filter { place } else { Place::Chain(op) });
    expr.map_children(|child| shield(child, below))?.transform_data(|expr| {
        Ok(Transformed::yes(match expr {
            Expr::BinaryExpr(_) if connective.is_some() && place != below => opaque(expr),
            // A join can hash by this.
            Expr::InList(mut test) if test.list.len() == 1 && place == Place::Filter => {
                binary_expr(*test.expr, if test.negated { Operator::NotEq } else { Operator::Eq }, test.list.remove(0))
            }
            Expr::InList(_) => opaque(expr),
            // It makes lists of these too.
            Expr::ScalarFunction(ref call) if call.name() == "array_has" => opaque(expr),
            Expr::ScalarFunction(mut call) if call.name() == "regexp_like" => {
                call.args.get_mut(1).into_iter().for_each(keep_null_text);
                opaque(Expr::ScalarFunction(call))
            }
            Expr::BinaryExpr(mut test) if matches!(test.op, Operator::RegexMatch | Operator::RegexIMatch) => {
                keep_null_text(&mut test.right);
                opaque(Expr::BinaryExpr(test))
            }
            Expr::BinaryExpr(BinaryExpr { op: Operator::RegexNotMatch, .. }) => opaque(expr),
            other => return Ok(Transformed::no(other)),
        }))
    })
}

/// The optimizer takes the pattern `.*` for IS NOT NULL.
fn keep_null_text(pattern: &mut Expr) {
    if pattern.as_literal().and_then(|value| value.try_as_str()?) == Some(".*") {
        *pattern = lit(".?");
    }
}

/// Rewrites a node's expressions, and keeps the names by which the nodes above know them.
pub fn rewrite_expressions(
    node: LogicalPlan,
    mut rewrite: impl FnMut(Expr) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    let names = NamePreserver::new(&node);
    node.map_expressions(|expr| {
        let name = names.save(&expr);
        Ok(rewrite(expr)?.update_data(|expr| name.restore(expr)))
    })
}

/// For an analyzed plan. Spells out `IS NOT DISTINCT FROM` between columns as equalities, by which a join can hash.
///
/// DataFusion has one switch for nulls in all keys of a join, and does not mind it when it regroups joins and keys.
pub fn spell_out_null_keys(plan: LogicalPlan) -> Result<LogicalPlan> {
    let spelt = plan.transform_up_with_subqueries(|node| {
        if !matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_)) {
            return Ok(Transformed::no(node));
        }
        let schema = merge_schema(&node.inputs());
        let varies = |side: &Expr| side.any_column_refs() || side.contains_outer();
        let spell = |part: Expr| match &part {
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (IsNotDistinctFrom | IsDistinctFrom), right })
                if varies(left) && varies(right) =>
            {
                let kind = left.get_type(&schema).ok().filter(|kind| !kind.is_nested() && !part.is_volatile());
                let Some(filler) =
                    kind.and_then(|kind| ScalarValue::new_default(&kind).ok()).filter(|it| !it.is_null())
                else {
                    return Ok(Transformed::yes(opaque(part)));
                };
                let filled = |side: &Expr| coalesce(vec![side.clone(), lit(filler.clone())]);
                let same = filled(left).eq(filled(right)).and(left.clone().is_null().eq(right.clone().is_null()));
                Ok(Transformed::yes(if *op == IsDistinctFrom { !same } else { same }))
            }
            _ => Ok(Transformed::no(part)),
        };
        node.map_expressions(|expr| expr.transform_up(spell))
    });
    spelt.data()
}

/// For an optimized plan. A join's key becomes a column, and [`opaque`] gives it the name of the column inside it, which
/// is taken. DataFusion names a cast by its whole text instead.
pub fn name_join_keys(plan: LogicalPlan) -> Result<LogicalPlan> {
    let named = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Join(mut join) = node else { return Ok(Transformed::no(node)) };
        for (left, right) in &mut join.on {
            for (key, side) in [(left, &join.left), (right, &join.right)] {
                if matches!(key, Expr::ScalarFunction(_)) {
                    let kind = key.get_type(side.schema())?;
                    *key = cast(std::mem::take(key), kind);
                }
            }
        }
        Ok(Transformed::yes(LogicalPlan::Join(join)))
    });
    named.data()
}

/// The same value, of which the optimizer knows only its type and that it may be null.
pub fn opaque(expr: Expr) -> Expr {
    function().call(vec![expr])
}

/// The expression as the user wrote it.
pub fn without_opaque(expr: Expr) -> Expr {
    let reveal = |part: Expr| match part {
        Expr::ScalarFunction(mut call) if *call.func == function() => Ok(Transformed::yes(call.args.remove(0))),
        other => Ok(Transformed::no(other)),
    };
    expr.clone().transform_up(reveal).data().unwrap_or(expr)
}

pub fn function() -> ScalarUDF {
    Opaque(Signature::any(1, Volatility::Immutable)).into()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Opaque(Signature);

impl ScalarUDFImpl for Opaque {
    fn name(&self) -> &str {
        "thresher_opaque"
    }

    fn schema_name(&self, arguments: &[Expr]) -> Result<String> {
        Ok(arguments.iter().map(|argument| argument.schema_name().to_string()).collect())
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        take_function_args(self.name(), arguments).map(|[kind]| kind.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        take_function_args(self.name(), call.args).map(|[value]| value)
    }
}
