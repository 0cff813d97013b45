//! `LATERAL VIEW`, `PIVOT` and `UNPIVOT` are refused with SQL that gives the same rows.

use datafusion::sql::sqlparser::ast::{
    Expr, ExprWithAlias, LateralView, NullInclusion, PivotValueSource, Select, TableFactor,
};

use super::{CheckResult, refuse};

pub fn refuse_reshaping(select: &Select) -> CheckResult {
    if let Some(view) = select.lateral_views.first() {
        let from = Vec::from_iter(select.from.iter().map(ToString::to_string)).join(", ");
        return refuse("LATERAL VIEW", &lateral_view(view, &from));
    }
    let tables = select
        .from
        .iter()
        .flat_map(|from| [&from.relation].into_iter().chain(from.joins.iter().map(|join| &join.relation)));
    tables.into_iter().try_for_each(|table| match table {
        TableFactor::Pivot {
            table,
            aggregate_functions,
            value_column,
            value_source: PivotValueSource::List(values),
            ..
        } => refuse("PIVOT", &pivot(table, aggregate_functions, value_column, values)),
        TableFactor::Unpivot { table, value, name, columns, null_inclusion, .. } => {
            let select = |column: &ExprWithAlias| {
                let keeps_nulls = *null_inclusion == Some(NullInclusion::IncludeNulls);
                let filter = if keeps_nulls { String::new() } else { format!(" WHERE {} IS NOT NULL", column.expr) };
                format!(
                    "SELECT OTHER_COLUMNS, '{}' AS {name}, {} AS {value} FROM {table}{filter}",
                    label(column),
                    column.expr
                )
            };
            refuse("UNPIVOT", &format!("write ({})", Vec::from_iter(columns.iter().map(select)).join(" UNION ALL ")))
        }
        _ => Ok(()),
    })
}

fn lateral_view(view: &LateralView, from: &str) -> String {
    let generator = view.lateral_view.to_string();
    let list = generator.get(..8).filter(|name| name.eq_ignore_ascii_case("explode(")).map(|_| &generator[8..]);
    let generator =
        list.filter(|_| view.outer).map_or_else(|| generator.clone(), |list| format!("explode_outer({list}"));
    let name = view.lateral_col_alias.first().map_or("col".into(), ToString::to_string);
    format!("write FROM (SELECT *, {generator} AS {name} FROM {from})")
}

fn pivot(table: &TableFactor, aggregates: &[ExprWithAlias], keys: &[Expr], values: &[ExprWithAlias]) -> String {
    let key = match keys {
        [key] => key.to_string(),
        _ => format!("({})", Vec::from_iter(keys.iter().map(Expr::to_string)).join(", ")),
    };
    let column = |value: &ExprWithAlias, aggregate: &ExprWithAlias| {
        let name = if aggregates.len() == 1 { label(value) } else { format!("{}_{}", label(value), label(aggregate)) };
        let is_plain = name.starts_with(char::is_alphabetic)
            && name.chars().all(|letter| letter.is_alphanumeric() || letter == '_');
        let name = if is_plain { name } else { format!("`{name}`") };
        format!("{} FILTER (WHERE {key} = {}) AS {name}", aggregate.expr, value.expr)
    };
    let columns = values.iter().flat_map(|value| aggregates.iter().map(|aggregate| column(value, aggregate)));
    format!("write (SELECT OTHER_COLUMNS, {} FROM {table} GROUP BY OTHER_COLUMNS)", Vec::from_iter(columns).join(", "))
}

fn label(named: &ExprWithAlias) -> String {
    named
        .alias
        .as_ref()
        .map_or_else(|| named.expr.to_string().trim_matches('\'').to_owned(), |alias| alias.value.clone())
}
