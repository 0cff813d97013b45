//! Refuses what DataFusion has made of a query where Spark would make something else of it.

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Cast, Expr, ExprSchemable, LogicalPlan, SortExpr};

use crate::error::RefusalError;
use crate::message::type_name;

/// Takes an analyzed plan. The casts that the SQL has itself are still macros, so all others are DataFusion's.
pub fn refuse(plan: &LogicalPlan) -> Result<()> {
    let checked = plan.apply_with_subqueries(|node| {
        let schema = merge_schema(&node.inputs());
        match node {
            LogicalPlan::Sort(sort) => check_order(&sort.expr, &schema)?,
            LogicalPlan::Union(union) => union.inputs.iter().try_for_each(|input| check_widening(input))?,
            _ => {}
        }
        node.apply_expressions(|expr| expr.apply(|part| check(part, &schema).map(|()| TreeNodeRecursion::Continue)))
    });
    checked.map(drop)
}

fn is_nested(expr: &Expr, schema: &DFSchema) -> bool {
    expr.get_type(schema).is_ok_and(|own| own.is_nested())
}

fn check(expr: &Expr, schema: &DFSchema) -> Result<()> {
    let (name, arguments, order) = match expr {
        Expr::Cast(cast) => return check_cast(cast, converts_otherwise, schema),
        Expr::AggregateFunction(call) => (call.func.name(), &call.params.args, &call.params.order_by),
        Expr::WindowFunction(call) => (call.fun.name(), &call.params.args, &call.params.order_by),
        _ => return Ok(()),
    };
    if ["min", "max"].contains(&name) && arguments.iter().any(|argument| is_nested(argument, schema)) {
        let cause = format!("`{name}` of structs or lists would not order the nulls in them as Spark does");
        return Err(RefusalError::at(name, cause, format!("write {name}_by(x, x)")));
    }
    check_order(order, schema)
}

/// In Spark a null inside a value is the least, wherever the nulls of the column itself go.
fn check_order(order: &[SortExpr], schema: &DFSchema) -> Result<()> {
    match order.iter().any(|key| key.asc != key.nulls_first && is_nested(&key.expr, schema)) {
        true => Err(RefusalError::at(
            "nulls",
            "this order of nulls is not supported for a struct or a list",
            "order by its parts",
        )),
        false => Ok(()),
    }
}

/// Where a union's decimals need over 38 digits, Spark gives up decimals, and DataFusion whole digits.
fn check_widening(input: &LogicalPlan) -> Result<()> {
    let LogicalPlan::Projection(projection) = input else { return Ok(()) };
    let loses_digits = |from: &DataType, to: &DataType| match (from, to) {
        (DataType::Decimal128(p1, s1), DataType::Decimal128(p2, s2)) => *p1 as i8 - s1 > *p2 as i8 - s2,
        _ => false,
    };
    projection.expr.iter().try_for_each(|expr| match expr.clone().unalias_nested().data {
        Expr::Cast(cast) => check_cast(&cast, loses_digits, projection.input.schema()),
        _ => Ok(()),
    })
}

fn converts_otherwise(from: &DataType, to: &DataType) -> bool {
    match (from, to) {
        // Spark pairs fields by their positions, and DataFusion by their names.
        (DataType::Struct(from), DataType::Struct(to)) => from
            .iter()
            .zip(to)
            .any(|(from, to)| from.name() != to.name() || converts_otherwise(from.data_type(), to.data_type())),
        (DataType::List(from), DataType::List(to)) => converts_otherwise(from.data_type(), to.data_type()),
        _ => {
            to.is_string() && !from.is_string() && !from.is_null()
                || from.is_string() && to.is_decimal()
                || from.is_integer() && to.is_temporal()
        }
    }
}

fn check_cast(cast: &Cast, differs: fn(&DataType, &DataType) -> bool, schema: &DFSchema) -> Result<()> {
    let Some(from) = cast.expr.get_type(schema).ok().filter(|from| differs(from, cast.field.data_type())) else {
        return Ok(());
    };
    let (from, to) = (type_name(&from), type_name(cast.field.data_type()));
    let cause = format!("a value of type {from} meets one of type {to}, which Spark converts in its own way");
    let remedy = "give both the same type, as with CAST";
    Err(match cast.expr.try_as_col() {
        Some(column) => RefusalError::at(&column.name, cause, remedy),
        None => RefusalError::of_whole_query(cause, remedy),
    })
}
