//! DataFusion loses exactness where a decimal meets a literal or a double.
//!
//! It reads `16.99` as a double, and compares a double with a decimal by casting the double to 15 decimals. That gives
//! 16.989999999999998, so `price = 16.99` is never true, and `price < x` fails if `x` is large. It computes `price *
//! 1.1` in doubles. We change each place where a decimal meets
//!
//! - a literal, or arithmetic on literals and integers: that becomes the decimal that was written;
//! - any other double: the decimal becomes a double.
//!
//! This changes types, so the plan is rewritten and coerced from its scans upwards, one node at a time.
//!
//! <https://github.com/apache/datafusion/issues/14612>

mod expressions;
mod literals;
mod types;

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema};
use datafusion::error::Result;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    Cast, Distinct, Expr, ExprSchemable, Join, LogicalPlan, Projection, Subquery, TryCast, Union, cast,
};
use datafusion::optimizer::analyzer::type_coercion::TypeCoercionRewriter;

use self::expressions::ExprRewriter;
pub use self::literals::{Literals, parameter_text};
use self::types::{has_decimal, has_float, mixes_decimals_and_floats, with_doubles};
use crate::rewrite::rewrite_expressions;

/// The columns of the queries around a subquery, the nearest first.
#[derive(Clone, Copy)]
enum Scope<'a> {
    Outermost,
    Inside(&'a DFSchema, &'a Scope<'a>),
}

impl Scope<'_> {
    fn type_of(&self, column: &Column) -> Option<DataType> {
        let Self::Inside(schema, outer) = self else { return None };
        let original = schema.qualified_field_from_column(column).ok();
        original.map(|(_, field)| field.data_type().clone()).or_else(|| outer.type_of(column))
    }
}

/// Takes a plan that is not analyzed yet.
pub fn keep_exact(plan: LogicalPlan, literals: &Literals) -> Result<LogicalPlan> {
    if uses_decimals(&plan)? { rewrite(plan, literals, Scope::Outermost) } else { Ok(plan) }
}

fn uses_decimals(plan: &LogicalPlan) -> Result<bool> {
    let is_cast = |subexpr: &Expr| match subexpr {
        Expr::Cast(Cast { field, .. }) | Expr::TryCast(TryCast { field, .. }) => Ok(has_decimal(field.data_type())),
        _ => Ok(false),
    };
    let search = plan.apply_with_subqueries(|node| {
        let mut found = node.schema().fields().iter().any(|field| has_decimal(field.data_type()));
        for expr in node.expressions() {
            found = found || expr.exists(is_cast)?;
        }
        Ok(if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    Ok(search? == TreeNodeRecursion::Stop)
}

fn rewrite(plan: LogicalPlan, literals: &Literals, outer: Scope) -> Result<LogicalPlan> {
    let (planned_schema, planned_output) = (merge_schema(&plan.inputs()), Arc::clone(plan.schema()));
    let input = |input| rewrite(input, literals, outer);
    let plan = match plan {
        LogicalPlan::Subquery(mut query) => {
            rewrite_subquery(&mut query, literals, outer)?;
            return Ok(LogicalPlan::Subquery(query));
        }
        LogicalPlan::Join(join) => LogicalPlan::Join(rewrite_join(join, literals, outer)?),
        LogicalPlan::Union(union) => {
            let inputs = union.inputs.into_iter().map(Arc::unwrap_or_clone).map(input).collect::<Result<_>>()?;
            return build_union(inputs, literals);
        }
        // The work table of the recursion keeps the types that DataFusion's planner gave it, so both terms are cast to
        // them.
        LogicalPlan::RecursiveQuery(_) => {
            let planned_type = |index: usize, _: &DataType| planned_output.field(index).data_type().clone();
            plan.map_children(|term| with_types(input(term)?, planned_type).map(Transformed::yes)).data()?
        }
        other => other.map_children(|child| input(child).map(Transformed::yes)).data()?,
    };

    let schema = merge_schema(&plan.inputs());
    let rewriter = ExprRewriter { literals, schema: &schema, planned_schema: &planned_schema, outer };
    let rewritten = rewrite_expressions(plan, |expr| rewriter.rewrite(expr).map(Transformed::yes));
    let mut plan = TypeCoercionRewriter::new(&schema).coerce_plan(rewritten.data()?)?;
    if let LogicalPlan::Values(values) = &mut plan {
        for (value, column) in values.values.iter_mut().flat_map(|row| row.iter_mut().zip(planned_output.fields())) {
            *value = std::mem::take(value).cast_to(column.data_type(), &schema)?;
        }
    }
    plan.recompute_schema()
}

fn rewrite_subquery(query: &mut Subquery, literals: &Literals, outer: Scope) -> Result<()> {
    query.subquery = Arc::new(rewrite(query.subquery.as_ref().clone(), literals, outer)?);
    query.outer_ref_columns = query.subquery.all_out_ref_exprs();
    Ok(())
}

fn rewrite_join(mut join: Join, literals: &Literals, outer: Scope) -> Result<Join> {
    join.left = Arc::new(rewrite(Arc::unwrap_or_clone(join.left), literals, outer)?);
    let is_lateral = match join.right.as_ref() {
        LogicalPlan::SubqueryAlias(alias) => matches!(*alias.input, LogicalPlan::Subquery(_)),
        other => matches!(other, LogicalPlan::Subquery(_)),
    };
    let scope = if is_lateral { Scope::Inside(join.left.schema(), &outer) } else { outer };
    join.right = Arc::new(rewrite(Arc::unwrap_or_clone(join.right), literals, scope)?);
    // These are the keys of USING, INTERSECT and EXCEPT.
    for (left, right) in &mut join.on {
        let data_types = [left.get_type(join.left.schema())?, right.get_type(join.right.schema())?];
        if data_types.iter().any(has_float) {
            for (key, data_type) in
                [left, right].into_iter().zip(&data_types).filter(|(_, data_type)| has_decimal(data_type))
            {
                *key = cast(std::mem::take(key), with_doubles(data_type));
            }
        }
    }
    Ok(join)
}

/// Builds the union of inputs that are rewritten already.
fn build_union(mut inputs: Vec<LogicalPlan>, literals: &Literals) -> Result<LogicalPlan> {
    let mut double_columns = Vec::new();
    for column in 0..inputs.first().map_or(0, |input| input.schema().fields().len()) {
        let data_types = inputs.iter().map(|input| input.schema().field(column).data_type());
        if mixes_decimals_and_floats(data_types) {
            let exact = inputs.iter().map(|input| with_exact_column(input, column, literals));
            match exact.collect::<Result<Option<_>>>()? {
                Some(exact) => inputs = exact,
                None => double_columns.push(column),
            }
        }
    }
    let inputs = inputs.into_iter().map(|input| with_doubles_in(input, &double_columns).map(Arc::new));
    TypeCoercionRewriter::coerce_union(Union::try_new_with_loose_types(inputs.collect::<Result<_>>()?)?)
}

/// The plan with a decimal in place of a double column. `None` if the column is a double for another reason than its
/// literals.
fn with_exact_column(plan: &LogicalPlan, column: usize, literals: &Literals) -> Result<Option<LogicalPlan>> {
    if !has_float(plan.schema().field(column).data_type()) {
        return Ok(Some(plan.clone()));
    }
    Ok(match plan {
        LogicalPlan::Projection(projection) => {
            let (schema, mut columns) = (projection.input.schema().as_ref(), projection.expr.clone());
            let rewriter = ExprRewriter { literals, schema, planned_schema: schema, outer: Scope::Outermost };
            let Some(exact) = rewriter.exact(&columns[column].clone().unalias())? else { return Ok(None) };
            let (table, field) = plan.schema().qualified_field(column);
            columns[column] = rewriter.cast_as_alternative(exact)?.alias_qualified(table.cloned(), field.name());
            Some(LogicalPlan::Projection(Projection::try_new(columns, Arc::clone(&projection.input))?))
        }
        LogicalPlan::Distinct(Distinct::All(input)) => {
            with_exact_column(input, column, literals)?.map(|input| LogicalPlan::Distinct(Distinct::All(input.into())))
        }
        LogicalPlan::Union(union) => {
            let exact = union.inputs.iter().map(|input| with_exact_column(input, column, literals));
            exact.collect::<Result<Option<_>>>()?.map(|inputs| build_union(inputs, literals)).transpose()?
        }
        _ => None,
    })
}

fn with_doubles_in(plan: LogicalPlan, columns: &[usize]) -> Result<LogicalPlan> {
    with_types(
        plan,
        |index, data_type| if columns.contains(&index) { with_doubles(data_type) } else { data_type.clone() },
    )
}

/// Casts each column to the type that `wanted` gives for its index and its present type.
fn with_types(plan: LogicalPlan, wanted: impl Fn(usize, &DataType) -> DataType) -> Result<LogicalPlan> {
    let column = |(index, (table, field)): (usize, (Option<&_>, &FieldRef))| {
        let (original, data_type) = (Expr::from((table, field)), wanted(index, field.data_type()));
        if data_type == *field.data_type() {
            original
        } else {
            cast(original, data_type).alias_qualified(table.cloned(), field.name())
        }
    };
    let columns: Vec<Expr> = plan.schema().iter().enumerate().map(column).collect();
    if columns.iter().all(|column| matches!(column, Expr::Column(_))) {
        return Ok(plan);
    }
    Projection::try_new(columns, Arc::new(plan)).map(LogicalPlan::Projection)
}
