//! Hides from DataFusion's optimizer the expressions in which it would lose a null.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::utils::take_function_args;
use datafusion::error::Result;
use datafusion::functions::expr_fn::coalesce;
use datafusion::logical_expr::Operator::{IsDistinctFrom, IsNotDistinctFrom};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility, lit,
};

/// For a plan fresh from SQL.
pub fn keep_nulls(plan: LogicalPlan) -> Result<LogicalPlan> {
    let shielded = plan.transform_up_with_subqueries(|node| {
        let names = NamePreserver::new(&node);
        node.map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(shield(expr)?.update_data(|expr| name.restore(expr)))
        })
    });
    shielded.data()
}

fn shield(expr: Expr) -> Result<Transformed<Expr>> {
    let mut sought = Vec::new();
    expr.apply(|part| {
        if let Expr::InList(test) = part {
            sought.push(test.expr.clone());
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    let is_null = |item: &Expr| item.as_literal().is_some_and(|value| value.is_null());
    let matches_all = |pattern: &Expr| pattern.as_literal().and_then(|value| value.try_as_str()?) == Some(".*");
    expr.transform_up(|part| {
        Ok(Transformed::yes(match part {
            // It combines the lists for one value as sets, in which a null is an item like any other.
            Expr::InList(ref test)
                if test.list.iter().any(is_null) || sought.iter().filter(|other| **other == test.expr).count() > 1 =>
            {
                opaque(part)
            }
            // It takes this very pattern for IS NOT NULL.
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::RegexMatch | Operator::RegexIMatch), right })
                if matches_all(&right) =>
            {
                Expr::BinaryExpr(BinaryExpr::new(left, op, Box::new(lit(".?"))))
            }
            other => return Ok(Transformed::no(other)),
        }))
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

/// The same value, of which the optimizer knows only its type and that it may be null.
pub fn opaque(expr: Expr) -> Expr {
    function().call(vec![expr])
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
