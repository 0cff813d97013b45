//! Finds a division of whole numbers whose result is then cast to a type with a fraction, which it has lost by then.

use std::collections::{BTreeSet, HashMap};

use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, LogicalPlan, Operator, TryCast};

use super::message::type_name;

/// Takes an analyzed plan.
pub(super) fn warnings(table: &str, plan: &LogicalPlan) -> BTreeSet<String> {
    // By their names, the columns that hold such a quotient.
    let (mut quotients, mut warnings) = (HashMap::new(), BTreeSet::new());
    let _ = plan.clone().transform_up_with_subqueries(|node| {
        let schema = merge_schema(&node.inputs());
        for expr in node.expressions() {
            expr.apply(|part| {
                if let Expr::Cast(Cast { expr, field }) | Expr::TryCast(TryCast { expr, field }) = part
                    && (field.data_type().is_floating() || field.data_type().is_decimal())
                    && let Some(division) = division_in(expr, &schema, &quotients)
                {
                    warnings.insert(format!(
                        "{table}: `{division}` divides whole numbers, so its fraction is lost before it becomes a {}. \
                         To keep the fraction, cast before you divide",
                        type_name(field.data_type())
                    ));
                }
                Ok(TreeNodeRecursion::Continue)
            })?;
        }
        if let LogicalPlan::Projection(projection) = &node {
            let named = |expr: &Expr| Some((expr.qualified_name().1, division_in(expr, &schema, &quotients)?));
            let own = Vec::from_iter(projection.expr.iter().filter_map(named));
            quotients.retain(|name: &String, _| !projection.schema.has_column_with_unqualified_name(name));
            quotients.extend(own);
        }
        Ok(Transformed::no(node))
    });
    warnings
}

/// The division that the value of a whole-numbered expression comes from.
fn division_in(expr: &Expr, schema: &DFSchema, quotients: &HashMap<String, String>) -> Option<String> {
    expr.get_type(schema).ok().filter(|own| own.is_integer())?;
    let inner = |expr: &Expr| division_in(expr, schema, quotients);
    match expr {
        Expr::BinaryExpr(BinaryExpr { op: Operator::Divide, left, right }) => {
            Some(format!("{} / {}", written(left), written(right)))
        }
        Expr::Column(column) => quotients.get(&column.name).cloned(),
        Expr::Alias(alias) => inner(&alias.expr),
        Expr::BinaryExpr(BinaryExpr { left, right, .. }) => inner(left).or_else(|| inner(right)),
        Expr::ScalarFunction(call) => call.args.iter().find_map(inner),
        Expr::Case(case) => {
            case.when_then_expr.iter().map(|(_, then)| then).chain(&case.else_expr).find_map(|own| inner(own))
        }
        _ => None,
    }
}

fn written(operand: &Expr) -> String {
    match operand {
        Expr::Column(column) => column.name.clone(),
        Expr::Literal(value, _) => value.to_string(),
        Expr::Cast(cast) => written(&cast.expr),
        _ => "(…)".into(),
    }
}
