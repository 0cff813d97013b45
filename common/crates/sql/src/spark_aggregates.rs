//! Spark's aggregates and window functions, in terms of DataFusion's.

use datafusion::sql::sqlparser::ast::DuplicateTreatment::Distinct;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Function, FunctionArgumentClause, FunctionArguments, NullTreatment, OrderByExpr,
    OrderByOptions, Value, ValueWithSpan,
};

use crate::spark_syntax::{apply, text, unsupported, with_call};
use crate::supported::UnsupportedError;

/// Spark's names, DataFusion's function if its name differs, and the macro that converts the arguments, if any.
const SAME: &[(&str, Option<&str>, Option<&str>)] = &[
    ("min max bit_and bit_or bit_xor grouping bool_and bool_or", None, None),
    ("row_number rank dense_rank percent_rank cume_dist ntile lag lead nth_value", None, None),
    ("every", Some("bool_and"), None),
    ("any some", Some("bool_or"), None),
    ("sum", None, Some("positive")),
    ("stddev stddev_samp stddev_pop var_samp var_pop covar_samp covar_pop corr median", None, Some("double")),
    ("std", Some("stddev"), Some("double")),
    ("variance", Some("var_samp"), Some("double")),
    ("percentile", Some("percentile_cont"), Some("double")),
];
const OTHERS: &str = "count count_if avg mean first last first_value last_value any_value collect_list array_agg \
                      collect_set max_by min_by approx_count_distinct";

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    SAME.iter().map(|(names, ..)| *names).chain([OTHERS]).flat_map(str::split_whitespace)
}

fn and(left: Expr, right: Expr) -> Expr {
    Expr::BinaryOp { left: Box::new(left), op: BinaryOperator::And, right: Box::new(right) }
}

fn filtered(mut function: Function, condition: Expr) -> Function {
    let written = function.filter.take().map(|written| *written);
    function.filter = Some(Box::new(written.into_iter().fold(condition, and)));
    function
}

fn is_not_null(value: &Expr) -> Expr {
    Expr::IsNotNull(Box::new(value.clone()))
}

pub(super) fn translate(name: &str, function: &Function, arguments: Vec<Expr>) -> Result<Expr, UnsupportedError> {
    let other = |name: &str, arguments: &[Expr]| with_call(function, name, arguments.to_vec());
    if name.starts_with("bit_") && function.over.is_some() {
        return unsupported(
            format!("with dialect = \"spark\", `{name}` with OVER"),
            name,
            "use GROUP BY, and join the result",
        );
    }
    if let Some((_, own, conversion)) = SAME.iter().find(|(names, ..)| names.split(' ').any(|own| own == name)) {
        let convert = |argument: Expr| conversion.iter().fold(argument, |argument, name| apply(name, [argument]));
        return Ok(Expr::Function(with_call(
            function,
            own.unwrap_or(name),
            arguments.into_iter().map(convert).collect(),
        )));
    }
    Ok(Expr::Function(match (name, &arguments[..]) {
        ("count", [_]) => function.clone(),
        ("count", [_, _, ..]) => {
            let fields =
                arguments.iter().enumerate().flat_map(|(index, value)| [text(index.to_string()), value.clone()]);
            arguments.iter().map(is_not_null).fold(other("count", &[apply("named_struct", fields)]), filtered)
        }
        ("count_if", [condition]) => filtered(other("count", &arguments), condition.clone()),
        // Spark rounds the mean of decimals, where DataFusion truncates it.
        ("avg" | "mean", [value]) => {
            let value = [apply("term of a mean", [value.clone()])];
            return Ok(apply("mean of", ["sum", "count"].map(|name| Expr::Function(other(name, &value)))));
        }
        ("first" | "last" | "first_value" | "last_value" | "any_value", [_, flag @ ..]) => {
            let mut call = other(if name.starts_with("last") { "last_value" } else { "first_value" }, &arguments[..1]);
            match flag {
                [] | [Expr::Value(ValueWithSpan { value: Value::Boolean(false), .. })] => {}
                [Expr::Value(ValueWithSpan { value: Value::Boolean(true), .. })] => {
                    call.null_treatment = Some(NullTreatment::IgnoreNulls)
                }
                _ => return unsupported(format!("this form of `{name}`"), name, "give it a value, and true or false"),
            }
            call
        }
        ("collect_list" | "array_agg" | "collect_set", [value]) => {
            let mut call = filtered(other("array_agg", &arguments), is_not_null(value));
            if let ("collect_set", FunctionArguments::List(list)) = (name, &mut call.args) {
                list.duplicate_treatment = Some(Distinct);
            }
            return Ok(apply("list or empty", [Expr::Function(call)]));
        }
        ("max_by" | "min_by", [_, order]) if function.over.is_none() => {
            let mut call = filtered(other("first_value", &arguments[..1]), is_not_null(order));
            if let FunctionArguments::List(list) = &mut call.args {
                let options = OrderByOptions { asc: Some(name == "min_by"), nulls_first: Some(name == "min_by") };
                let order = OrderByExpr { expr: order.clone(), options, with_fill: None };
                list.clauses.push(FunctionArgumentClause::OrderBy(vec![order]));
            }
            call
        }
        ("max_by" | "min_by", [_, _]) => {
            let remedy =
                "write first_value(x) OVER (PARTITION BY ... ORDER BY y DESC), or ASC NULLS LAST for the least";
            return unsupported(format!("`{name}` with OVER"), name, remedy);
        }
        ("approx_count_distinct", _) => {
            let what = format!("with dialect = \"spark\", the estimate of `{name}`");
            return unsupported(what, name, crate::spark::hints::rewrite_of(name).unwrap_or_default());
        }
        _ => return unsupported(format!("`{name}` with this number of arguments"), name, "correct the call"),
    }))
}
