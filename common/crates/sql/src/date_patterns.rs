//! Refuses date patterns and time zones that cannot work, before any row is read.
//!
//! Patterns are strftime's. DataFusion copies any other letter into the result, so that Spark's `'yyyy-MM'` would give
//! that very text for every date.

use std::sync::Arc;

use arrow::array::timezone::Tz;
use arrow::datatypes::DataType;
use chrono::format::{Item, StrftimeItems};
use datafusion::common::DFSchemaRef;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use thresher_base::wording::sql_text;

use super::catalog::Catalog;
use super::error::RefusalError;

/// The fields of Java's and PostgreSQL's patterns, each with its strftime form. A field comes before those that are a
/// prefix of it.
const FIELDS: [(&str, &str); 43] = [
    ("yyyy", "%Y"),
    ("YYYY", "%Y"),
    ("uuuu", "%Y"),
    ("yy", "%y"),
    ("YY", "%y"),
    ("y", "%Y"),
    ("MMMM", "%B"),
    ("Month", "%B"),
    ("MMM", "%b"),
    ("Mon", "%b"),
    ("MON", "%b"),
    ("MM", "%m"),
    ("MI", "%M"),
    ("M", "%-m"),
    ("DDD", "%j"),
    ("Day", "%A"),
    ("Dy", "%a"),
    ("DD", "%d"),
    ("dd", "%d"),
    ("d", "%-d"),
    ("D", "%-j"),
    ("EEEE", "%A"),
    ("EEE", "%a"),
    ("E", "%a"),
    ("HH24", "%H"),
    ("HH12", "%I"),
    ("HH", "%H"),
    ("H", "%-H"),
    ("hh", "%I"),
    ("h", "%-I"),
    ("mm", "%M"),
    ("m", "%-M"),
    ("SSSSSS", "%6f"),
    ("SSS", "%3f"),
    ("SS", "%S"),
    ("ss", "%S"),
    ("s", "%-S"),
    ("a", "%p"),
    ("AM", "%p"),
    ("XXX", "%:z"),
    ("Z", "%z"),
    ("ww", "%V"),
    ("IW", "%V"),
];
/// Words that show that a pattern is Java's or PostgreSQL's, even if it also has a `%`.
const FOREIGN_WORDS: [&str; 9] = ["yyyy", "YYYY", "MM", "MMM", "dd", "DD", "HH", "mm", "ss"];

/// Takes an analyzed plan.
pub fn check(plan: &LogicalPlan, catalog: &Catalog) -> Result<()> {
    let checked = plan.apply_with_subqueries(|node| {
        let schema = Arc::new(merge_schema(&node.inputs()));
        node.apply_expressions(|expr| {
            expr.apply(|subexpr| {
                match subexpr {
                    Expr::ScalarFunction(call) => check_call(call, &schema, catalog)?,
                    Expr::Cast(cast) => {
                        if let DataType::Timestamp(_, Some(zone)) = cast.field.data_type() {
                            check_zone(zone, "write a zone such as 'Europe/Paris' or '+02:00'")?;
                        }
                    }
                    _ => {}
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })
    });
    checked.map(drop)
}

fn check_call(call: &ScalarFunction, schema: &DFSchemaRef, catalog: &Catalog) -> Result<()> {
    let (name, [value, rest @ ..]) = (call.name(), call.args.as_slice()) else { return Ok(()) };
    let parses = ["to_date", "to_time", "to_unixtime"].contains(&name) || name.starts_with("to_timestamp");
    if rest.is_empty() || !(parses || name == "to_char" || name == "from_unixtime") {
        return Ok(());
    }
    if parses && value.get_type(schema)?.is_numeric() {
        let cause = format!("`{name}` reads a number as time since 1970, and would ignore the pattern");
        return Err(RefusalError::at(name, cause, "CAST the number to TEXT first"));
    }
    let simplifier = catalog.simplifier(Arc::clone(schema));
    for argument in rest.iter().filter_map(|argument| simplifier.simplify(argument.clone()).ok()) {
        for text in possible_texts(&argument) {
            if name == "from_unixtime" {
                let pattern = as_strftime(text);
                check_zone(text, &format!("give it a zone; to format, write to_char(from_unixtime(n), '{pattern}')"))?;
            } else {
                check_pattern(text)?;
            }
        }
    }
    Ok(())
}

/// The literals that an expression may give.
fn possible_texts(expr: &Expr) -> Vec<&str> {
    match expr {
        Expr::Literal(value, _) => value.try_as_str().flatten().into_iter().collect(),
        Expr::Cast(cast) => possible_texts(&cast.expr),
        Expr::Case(case) => {
            let results = case.when_then_expr.iter().map(|(_, result)| result).chain(&case.else_expr);
            results.flat_map(|result| possible_texts(result)).collect()
        }
        _ => Vec::new(),
    }
}

fn check_zone(zone: &str, remedy: &str) -> Result<()> {
    zone.parse::<Tz>().map(drop).map_err(|_| RefusalError::at(zone, format!("'{zone}' is not a time zone"), remedy))
}

fn check_pattern(pattern: &str) -> Result<()> {
    let (mut has_field, mut words) = (false, Vec::new());
    for item in StrftimeItems::new(pattern) {
        match item {
            Item::Error => {
                let remedy = "use strftime's fields, as in '%Y-%m-%d %H:%M:%S', and %% for a percent sign";
                return Err(RefusalError::at(
                    pattern,
                    format!("the date pattern '{pattern}' has an unknown field"),
                    remedy,
                ));
            }
            Item::Literal(text) => words.extend(text.split(|letter: char| !letter.is_ascii_alphabetic())),
            Item::Numeric(..) | Item::Fixed(_) => has_field = true,
            _ => {}
        }
    }
    let is_foreign = match has_field {
        true => words.iter().any(|word| FOREIGN_WORDS.contains(word)),
        false => words.iter().any(|word| !word.is_empty()),
    };
    if !is_foreign {
        return Ok(());
    }
    let cause = format!("the date pattern '{pattern}' is not written as strftime's are");
    let remedy = format!("write {}", sql_text(&as_strftime(pattern)));
    Err(RefusalError::at(pattern, cause, remedy))
}

/// Translates a pattern to strftime's. Text in quotes is literal, as in Java, and a field that starts with `%` stays.
fn as_strftime(pattern: &str) -> String {
    let (mut result, mut rest) = (String::new(), pattern);
    while let Some(first) = rest.chars().next() {
        let after = &rest[first.len_utf8()..];
        let (text, next) = match (first, FIELDS.iter().find(|(foreign, _)| rest.starts_with(foreign))) {
            ('\'' | '"', _) => after.split_once(first).unwrap_or((after, "")),
            ('%', _) => rest.split_at(after.find(|letter: char| letter.is_ascii_alphabetic()).map_or(1, |at| at + 2)),
            (_, Some((foreign, strftime))) => (*strftime, &rest[foreign.len()..]),
            _ => rest.split_at(first.len_utf8()),
        };
        result.push_str(text);
        rest = next;
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn foreign_patterns_are_refused_with_their_strftime_form() {
        for (foreign, strftime) in [
            ("yyyy-MM", "%Y-%m"),
            ("yyyyMMdd", "%Y%m%d"),
            ("yyyy-MM-dd'T'HH:mm:ss.SSS", "%Y-%m-%dT%H:%M:%S.%3f"),
            ("YYYY-MM-DD HH24:MI:SS", "%Y-%m-%d %H:%M:%S"),
            ("EEEE, d MMMM", "%A, %-d %B"),
            ("%Y-MM", "%Y-%m"),
        ] {
            assert!(check_pattern(foreign).is_err(), "{foreign}");
            assert_eq!(as_strftime(foreign), strftime);
            assert!(check_pattern(strftime).is_ok(), "{strftime}");
        }
        assert!(check_pattern("week %V of %G").is_ok() && check_pattern("%H:%i").is_err());
    }
}
