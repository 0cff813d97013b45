//! Replaces what has another meaning in Spark with macros, in the syntax tree.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    AccessExpr, BinaryOperator, CastKind, CeilFloorKind, DataType, DateTimeField, ExactNumberInfo, Expr, Function,
    FunctionArg, FunctionArgExpr, FunctionArgumentClause, FunctionArguments, GroupByExpr, Ident, NamedWindowExpr,
    OneOrManyWithParens, OrderByExpr, OrderByKind, OrderByOptions, Query, Select, SelectItem, SetExpr, Subscript,
    TimezoneInfo, TrimWhereField, UnaryOperator, Value, ValueWithSpan, Visit, VisitMut, VisitorMut, WindowType,
    visit_expressions,
};
use thresher_job::Dialect;

use crate::call::call;
use crate::session::planning_session;
use crate::spark::{functions, is_macro, native};
use crate::supported::{UnsupportedError, break_on_error};
use crate::{spark_aggregates as aggregates, spark_macros as macros};

type Checked<T = ()> = Result<T, UnsupportedError>;

/// Functions that DataFusion has, with the same meaning, under the second name.
const RENAMED: &[(&str, &str)] = &[
    ("now", "now"),
    ("current_timestamp", "now"),
    ("localtimestamp", "now"),
    ("current_date", "current_date"),
    ("curdate", "current_date"),
    ("rand", "random"),
    ("random", "random"),
    ("uuid", "uuid"),
    ("explode", "unnest"),
    ("explode_outer", "unnest_outer"),
    ("transform", "array_transform"),
    ("filter", "array_filter"),
    ("exists", "array_any_match"),
    ("has_word", "has_word"),
];
/// With three arguments, the first of these is a bare word such as DAY.
const WITH_UNIT: [&str; 7] =
    ["timestampadd", "timestampdiff", "timediff", "dateadd", "date_add", "datediff", "date_diff"];

/// The names of Spark's functions that are translated.
pub fn function_names() -> impl Iterator<Item = &'static str> {
    functions::names().chain(aggregates::names()).chain(RENAMED.iter().map(|(name, _)| *name))
}

pub fn translate(tree: &mut impl VisitMut, dialect: Dialect) -> Checked {
    tree.visit(&mut Translator { is_spark: dialect == Dialect::Spark }).break_value().map_or(Ok(()), Err)
}

pub(super) fn unsupported<T>(what: impl ToString, word: &str, remedy: &str) -> Checked<T> {
    Err(UnsupportedError { what: what.to_string(), word: word.to_owned(), remedy: remedy.to_owned() })
}

pub(super) fn apply(name: &str, arguments: impl IntoIterator<Item = Expr>) -> Expr {
    call(&macros::name_of(name), arguments.into_iter().collect())
}

pub(super) fn text(value: impl Into<String>) -> Expr {
    Expr::value(Value::SingleQuotedString(value.into()))
}

fn cast(expr: Expr, data_type: DataType) -> Expr {
    Expr::Cast { kind: CastKind::Cast, expr: Box::new(expr), data_type, array: false, format: None }
}

/// The arguments, unless one is a star or has a name.
pub(super) fn arguments_of(function: &Function) -> Option<Vec<Expr>> {
    let FunctionArguments::List(list) = &function.args else { return Some(Vec::new()) };
    let plain = |argument: &FunctionArg| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr.clone()),
        _ => None,
    };
    list.args.iter().map(plain).collect()
}

/// The same call, with its clauses, of another function.
pub(super) fn with_call(function: &Function, name: &str, arguments: Vec<Expr>) -> Function {
    let Expr::Function(mut new) = call(name, arguments) else { return function.clone() };
    if let (FunctionArguments::List(new), FunctionArguments::List(old)) = (&mut new.args, &function.args) {
        (new.duplicate_treatment, new.clauses) = (old.duplicate_treatment, old.clauses.clone());
    }
    Function { name: new.name, args: new.args, ..function.clone() }
}

fn name_of(function: &Function) -> String {
    let parts = function.name.0.iter().filter_map(|part| part.as_ident());
    Vec::from_iter(parts.map(|part| part.value.to_lowercase())).join(".")
}

/// Whether a function of Spark's gets its name in the default dialect, where DataFusion's come first.
fn is_free(name: &str) -> bool {
    let session = planning_session();
    let is_taken = session.scalar_functions().contains_key(name) && !native::is_from_library(name)
        || session.aggregate_functions().contains_key(name)
        || session.window_functions().contains_key(name)
        || session.higher_order_functions().contains_key(name);
    // These take a lambda, which only Spark's dialect reads.
    !is_taken && !["transform", "filter", "exists"].contains(&name) && function_names().any(|own| own == name)
}

fn count_calls(tree: &impl Visit, is_wanted: impl Fn(&str) -> bool) -> usize {
    let mut count = 0;
    let _ = visit_expressions(tree, |expr| {
        count += usize::from(matches!(expr, Expr::Function(function) if is_wanted(&name_of(function))));
        ControlFlow::<()>::Continue(())
    });
    count
}

/// In Spark, null is the least value.
fn place_nulls(options: &mut OrderByOptions) {
    options.nulls_first.get_or_insert(options.asc != Some(false));
}

fn place_nulls_in(orders: &mut [OrderByExpr]) {
    orders.iter_mut().for_each(|order| place_nulls(&mut order.options));
}

fn is_number(expr: &Expr) -> bool {
    match expr {
        Expr::UnaryOp { op: UnaryOperator::Minus, expr } => is_number(expr),
        other => matches!(other, Expr::Value(ValueWithSpan { value: Value::Number(..), .. })),
    }
}

struct Translator {
    is_spark: bool,
}

impl VisitorMut for Translator {
    type Break = UnsupportedError;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<UnsupportedError> {
        if let (true, SetExpr::Values(values)) = (self.is_spark, &mut *query.body) {
            let cells = values.rows.iter_mut().flat_map(|row| row.iter_mut());
            cells.filter(|cell| is_number(cell)).for_each(|cell| *cell = apply("literal value", [cell.clone()]));
        }
        match query.order_by.as_mut().filter(|_| self.is_spark).map(|order_by| &mut order_by.kind) {
            Some(OrderByKind::Expressions(orders)) => place_nulls_in(orders),
            Some(OrderByKind::All(options)) => place_nulls(options),
            None => {}
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<UnsupportedError> {
        // The error shows their rewrite, which must be as the user wrote it.
        if let Err(error) = crate::supported::refuse_reshaping(select) {
            return ControlFlow::Break(error);
        }
        for item in &mut select.projection {
            if let SelectItem::UnnamedExpr(expr) = item
                && !matches!(expr, Expr::Identifier(_) | Expr::CompoundIdentifier(_) | Expr::CompoundFieldAccess { .. })
                && (self.is_spark || count_calls(expr, is_free) > 0)
            {
                *item =
                    SelectItem::ExprWithAlias { alias: Ident::with_quote('"', expr.to_string()), expr: expr.clone() };
            }
            if let (true, SelectItem::ExprWithAlias { expr: expr @ Expr::Value(_), .. }) = (self.is_spark, item) {
                *expr = apply("literal value", [expr.clone()]);
            }
        }
        // Over no rows, Spark has no grand total.
        if let (true, GroupByExpr::Expressions(keys, _)) = (self.is_spark, &select.group_by)
            && keys.iter().any(|key| matches!(key, Expr::Rollup(_) | Expr::Cube(_) | Expr::GroupingSets(_)))
        {
            let both = |left, op, right| Expr::BinaryOp { left: Box::new(left), op, right: Box::new(right) };
            let [zero, one] = ["0", "1"].map(|digit| Expr::value(Value::Number(digit.into(), false)));
            let has_rows = both(call("max", vec![one]), BinaryOperator::Gt, zero);
            select.having =
                Some(select.having.take().into_iter().fold(has_rows, |all, own| both(all, BinaryOperator::And, own)));
        }
        for window in select.named_window.iter_mut().filter(|_| self.is_spark) {
            if let NamedWindowExpr::WindowSpec(window) = &mut window.1 {
                place_nulls_in(&mut window.order_by);
            }
        }
        break_on_error(match count_calls(&select.projection, |name| name.starts_with("explode")) {
            0 | 1 => Ok(()),
            _ => unsupported("a second `explode` in one SELECT", "explode", "explode the first list in a subquery"),
        })
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<UnsupportedError> {
        let translated = match &mut *expr {
            Expr::Function(function) if is_macro(&name_of(function)) => Ok(None),
            Expr::Function(function) if self.is_spark || is_free(&name_of(function)) => self.function(function),
            other if self.is_spark => expression(other),
            _ => Ok(None),
        };
        break_on_error(translated.map(|translated| translated.into_iter().for_each(|translated| *expr = translated)))
    }
}

impl Translator {
    fn function(&self, function: &mut Function) -> Checked<Option<Expr>> {
        if self.is_spark {
            place_nulls_in(&mut function.within_group);
            if let Some(WindowType::WindowSpec(window)) = &mut function.over {
                place_nulls_in(&mut window.order_by);
            }
            if let FunctionArguments::List(list) = &mut function.args {
                for clause in &mut list.clauses {
                    if let FunctionArgumentClause::OrderBy(orders) = clause {
                        place_nulls_in(orders);
                    }
                }
            }
        }
        let name = &*name_of(function);
        let Some(mut arguments) = arguments_of(function) else {
            let remedy = "give the values in order, without names or stars";
            return if name == "count" {
                Ok(None)
            } else {
                unsupported(format!("this form of `{name}`"), name, remedy)
            };
        };
        if name == "approx_count_distinct" && !self.is_spark {
            return Ok(Some(Expr::Function(with_call(function, "approx_distinct", arguments))));
        }
        if aggregates::names().any(|own| own == name) {
            return aggregates::translate(name, function, arguments).map(Some);
        }
        if let Some((_, own)) = RENAMED.iter().find(|(spark, _)| *spark == name) {
            return Ok(Some(Expr::Function(with_call(function, own, arguments))));
        }
        if !functions::names().any(|own| own == name) {
            let remedy = crate::sql_error::function_remedy(name, function_names());
            return unsupported(format!("with dialect = \"spark\", the function `{name}`"), name, &remedy);
        }
        match arguments.as_mut_slice() {
            [unit @ Expr::Identifier(_), _, _] if WITH_UNIT.contains(&name) => *unit = text(unit.to_string()),
            [] if name == "unix_timestamp" => arguments.push(call("now", Vec::new())),
            _ => {}
        }
        Ok(Some(Expr::Function(with_call(function, &macros::name_of(name), arguments))))
    }
}

/// `None` if it stays as it is.
fn expression(expr: &mut Expr) -> Checked<Option<Expr>> {
    let own = |expr: &Expr| expr.clone();
    Ok(Some(match &mut *expr {
        Expr::Value(value) => return number(&value.value),
        Expr::BinaryOp { left, op, right } => return operator(op, [own(left), own(right)]),
        Expr::UnaryOp { op, expr: operand } => match op {
            UnaryOperator::Minus if matches!(**operand, Expr::Value(_) | Expr::Interval(_)) => return Ok(None),
            UnaryOperator::Minus => apply("negative", [own(operand)]),
            UnaryOperator::Plus => apply("positive", [own(operand)]),
            UnaryOperator::Not => return Ok(None),
            UnaryOperator::BangNot => return unsupported("the operator !", "", "write NOT"),
            other => return unsupported(format!("the operator {other}"), "", "write it with other operators"),
        },
        Expr::Cast { kind, expr: value, data_type, array: false, format: None } => {
            let name = if *kind == CastKind::TryCast { "try_cast to" } else { "cast to" };
            apply(name, [own(value), null_of(data_type)?])
        }
        Expr::TypedString(typed) => apply("cast to", [Expr::Value(typed.value.clone()), null_of(&typed.data_type)?]),
        Expr::Case { operand, conditions, else_result, .. } => {
            let equals = |right: &Expr| match &operand {
                Some(left) => {
                    Expr::BinaryOp { left: left.clone(), op: BinaryOperator::Eq, right: Box::new(own(right)) }
                }
                None => own(right),
            };
            let branches = conditions.iter().flat_map(|when| [equals(&when.condition), own(&when.result)]);
            apply("case when", branches.chain(else_result.as_deref().map(own)))
        }
        Expr::Like { expr: value, .. } | Expr::ILike { expr: value, .. } => {
            **value = apply("string", [own(value)]);
            return Ok(None);
        }
        Expr::RLike { negated, expr: value, pattern, .. } => match apply("rlike", [own(value), own(pattern)]) {
            matches if *negated => Expr::UnaryOp { op: UnaryOperator::Not, expr: Box::new(matches) },
            matches => matches,
        },
        Expr::Extract { field, expr: value, .. } => apply("date_part", [text(field.to_string()), own(value)]),
        Expr::Ceil { expr: value, field: CeilFloorKind::DateTimeField(DateTimeField::NoDateTime) } => {
            apply("ceil", [own(value)])
        }
        Expr::Floor { expr: value, field: CeilFloorKind::DateTimeField(DateTimeField::NoDateTime) } => {
            apply("floor", [own(value)])
        }
        Expr::Position { expr: part, r#in } => apply("locate", [own(part), own(r#in)]),
        Expr::Substring { expr: value, substring_from: Some(from), substring_for, .. } => {
            apply("substring", [own(value), own(from)].into_iter().chain(substring_for.as_deref().map(own)))
        }
        Expr::Overlay { expr: value, overlay_what, overlay_from, overlay_for } => {
            let arguments = [own(value), own(overlay_what), own(overlay_from)];
            apply("overlay", arguments.into_iter().chain(overlay_for.as_deref().map(own)))
        }
        Expr::Trim { trim_where, trim_what, expr: value, trim_characters } => {
            let name = match trim_where {
                Some(TrimWhereField::Leading) => "ltrim",
                Some(TrimWhereField::Trailing) => "rtrim",
                Some(TrimWhereField::Both) | None => "trim",
            };
            let first = trim_what.as_deref().map(own).into_iter().chain([own(value)]);
            apply(name, first.chain(trim_characters.iter().flatten().cloned()))
        }
        Expr::Struct { values, fields } if fields.is_empty() => {
            apply("named_struct", values.iter().enumerate().flat_map(named_field))
        }
        Expr::CompoundFieldAccess { root, access_chain } => return subscripts(own(root), access_chain).map(Some),
        Expr::Lambda(lambda) if matches!(&lambda.params, OneOrManyWithParens::Many(several) if several.len() > 1) => {
            return unsupported(
                "a lambda of several parameters",
                "",
                "explode the list in a subquery, and use GROUP BY",
            );
        }
        // A window's frame takes its number only as text.
        Expr::Interval(interval) => {
            if let Expr::Value(ValueWithSpan { value: Value::Number(number, _), .. }) = &*interval.value {
                *interval.value = text(number);
            }
            return Ok(None);
        }
        Expr::AtTimeZone { .. } => return unsupported("AT TIME ZONE", "at", "write from_utc_timestamp(x, zone)"),
        Expr::Array(_) => return unsupported("a list in square brackets", "", "write array(1, 2)"),
        Expr::Substring { .. } => return unsupported("`substring` without a start", "substring", "give it one"),
        _ => return Ok(None),
    }))
}

/// A number with a point is a decimal, and one with the suffix L has 64 bits.
fn number(value: &Value) -> Checked<Option<Expr>> {
    let Value::Number(written, is_long) = value else { return Ok(None) };
    if *is_long {
        return Ok(Some(cast(text(written), DataType::BigInt(None))));
    }
    if written.contains(['e', 'E']) || written.parse::<i64>().is_ok() {
        return Ok(None);
    }
    let (whole, fraction) = written.split_once('.').unwrap_or((written, ""));
    let digits = (whole.trim_start_matches('0').len() + fraction.len()).max(1) as u64;
    let data_type = DataType::Decimal(ExactNumberInfo::PrecisionAndScale(digits, fraction.len() as i64));
    Ok(Some(apply("cast to", [text(written), null_of(&data_type)?])))
}

fn operator(op: &BinaryOperator, operands: [Expr; 2]) -> Checked<Option<Expr>> {
    use BinaryOperator::*;
    let name = match op {
        Plus | Minus | Multiply | Divide | Modulo | BitwiseAnd | BitwiseOr | BitwiseXor => op.to_string(),
        MyIntegerDivide => "div".into(),
        StringConcat => "concat".into(),
        Eq | NotEq | Lt | LtEq | Gt | GtEq | Spaceship | And | Or => return Ok(None),
        other => return unsupported(format!("the operator {other}"), "", "write the function that Spark has for it"),
    };
    Ok(Some(apply(&name, operands)))
}

fn null_of(data_type: &DataType) -> Checked<Expr> {
    use DataType::*;
    let decimal = |digits, scale| Decimal(ExactNumberInfo::PrecisionAndScale(digits, scale));
    let own = match data_type {
        String(None) | Varchar(Some(_)) => Text,
        Int(None) | Integer(None) | BigInt(None) | SmallInt(None) | TinyInt(None) | Boolean | Date => data_type.clone(),
        Double(ExactNumberInfo::None) => data_type.clone(),
        Timestamp(None, TimezoneInfo::None) => Timestamp(Some(6), TimezoneInfo::None),
        Decimal(size) | Dec(size) | Numeric(size) => match *size {
            ExactNumberInfo::None => decimal(10, 0),
            ExactNumberInfo::Precision(digits @ 1..=38) => decimal(digits, 0),
            ExactNumberInfo::PrecisionAndScale(digits @ 1..=38, scale @ 0..) => decimal(digits, scale),
            _ => return unsupported("a decimal of over 38 digits", "decimal", "write a DOUBLE"),
        },
        other => {
            let remedy = "cast to STRING, INT, BIGINT, DOUBLE, DECIMAL, BOOLEAN, DATE or TIMESTAMP";
            return unsupported(format!("with dialect = \"spark\", a cast to {other}"), &other.to_string(), remedy);
        }
    };
    Ok(cast(Expr::value(Value::Null), own))
}

fn named_field((index, value): (usize, &Expr)) -> [Expr; 2] {
    let (name, value) = match value {
        Expr::Named { expr, name } => (Some(name), &**expr),
        Expr::Identifier(name) => (Some(name), value),
        Expr::CompoundIdentifier(names) => (names.last(), value),
        _ => (None, value),
    };
    [text(name.map_or_else(|| format!("col{}", index + 1), |name| name.value.clone())), value.clone()]
}

fn subscripts(root: Expr, chain: &[AccessExpr]) -> Checked<Expr> {
    chain.iter().try_fold(root, |before, access| match (before, access) {
        (before, AccessExpr::Subscript(Subscript::Index { index })) => Ok(apply("[]", [before, index.clone()])),
        (Expr::Identifier(first), AccessExpr::Dot(Expr::Identifier(name))) => {
            Ok(Expr::CompoundIdentifier(vec![first, name.clone()]))
        }
        (Expr::CompoundIdentifier(names), AccessExpr::Dot(Expr::Identifier(name))) => {
            Ok(Expr::CompoundIdentifier([names, vec![name.clone()]].concat()))
        }
        (before, AccessExpr::Dot(Expr::Identifier(name))) => Ok(apply("[]", [before, text(&name.value)])),
        _ => unsupported("this kind of subscript", "", "write slice(list, start, length)"),
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_guide_names_every_function() {
        let guide = include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/../../../docs/from-spark.md"));
        let missing = Vec::from_iter(super::function_names().filter(|name| !guide.contains(&format!("`{name}`"))));
        assert_eq!(missing, [""; 0]);
    }
}
