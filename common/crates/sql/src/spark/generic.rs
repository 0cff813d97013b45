//! The functions and operators whose SQL depends on the types or the number of their arguments.

use arrow::datatypes::DataType;
use thresher_base::wording::sql_text;

use super::functions::{self, convert};
use super::types::{Argument, Type, unify};
use super::{Refusal, arithmetic, formatting, refuse};

/// Those that SQL can call. The others stand for syntax, and have a space in their names.
pub(super) const NAMES: &str = "if coalesce nvl ifnull nvl2 nullif zeroifnull nullifzero greatest least \
    string int bigint smallint tinyint double boolean date timestamp \
    abs negative positive mod pmod try_divide try_mod round bround ceil ceiling floor \
    concat concat_ws format_string printf format_number hash xxhash64 \
    date_part datepart unix_timestamp to_unix_timestamp \
    array array_contains array_position array_remove array_append array_prepend array_union array_intersect array_except \
    array_join sequence map named_struct to_json from_json";

type Sql = Result<String, Refusal>;

/// `None` if a template may have it.
pub(super) fn sql_for(name: &str, arguments: &[Argument]) -> Result<Option<String>, Refusal> {
    let all = |name: &str| Ok::<_, Refusal>(format!("{name}({})", unify(arguments)?.1.join(", ")));
    let is_time = |value: &Argument| matches!(value.kind, Type::Date | Type::Timestamp);
    Ok(Some(match (name, arguments) {
        ("literal value", [value]) => value.to(&value.kind)?,
        ("cast to", [value, target]) => value.to(&target.kind)?,
        ("try_cast to", [value, target]) => value.cast(&target.kind, true)?,
        ("string", [value]) => value.to(&Type::Text)?,
        ("tinyint", [value]) => value.to(&Type::Int(8))?,
        ("smallint", [value]) => value.to(&Type::Int(16))?,
        ("int", [value]) => value.to(&Type::Int(32))?,
        ("bigint", [value]) => value.to(&Type::Int(64))?,
        ("double", [value]) => value.to(&Type::Double)?,
        ("boolean", [value]) => value.to(&Type::Boolean)?,
        ("date", [value]) => value.to(&Type::Date)?,
        ("timestamp", [value]) => value.to(&Type::Timestamp)?,

        ("case when", [_, _, ..]) | ("if", [_, _, _]) => case(arguments)?,
        ("coalesce", [_, ..]) | ("nvl" | "ifnull", [_, _]) => all("coalesce")?,
        ("greatest" | "least", [_, _, ..]) => all(name)?,
        ("nvl2", [tested, known, unknown]) => {
            let is_known = Argument::computed(format!("{} IS NOT NULL", tested.sql), Type::Boolean);
            case(&[is_known, known.clone(), unknown.clone()])?
        }
        ("nullif", [value, _]) => {
            format!("CASE WHEN {} THEN NULL ELSE {} END", unify(arguments)?.1.join(" = "), value.to(&value.kind)?)
        }
        ("zeroifnull", [value]) => return sql_for("nvl", &[value.clone(), zero()]),
        ("nullifzero", [value]) => return sql_for("nullif", &[value.clone(), zero()]),

        ("+" | "-" | "*" | "/" | "%" | "div" | "pmod", [left, right]) => arithmetic::binary(name, left, right)?,
        ("mod", [left, right]) => arithmetic::binary("%", left, right)?,
        ("try_divide", [left, right]) => arithmetic::guarded("/", left, right)?,
        ("try_mod", [left, right]) => arithmetic::guarded("%", left, right)?,
        ("positive", [value]) => arithmetic::number(value)?.sql,
        ("negative", [value]) => format!("(- {})", arithmetic::number(value)?.sql),
        ("abs", [value]) => format!("abs({})", arithmetic::number(value)?.sql),
        ("round" | "bround", [value] | [value, _]) => arithmetic::round(name, value, arguments.get(1))?,
        ("ceil" | "ceiling", [value]) => arithmetic::to_whole("ceil", value)?,
        ("floor", [value]) => arithmetic::to_whole("floor", value)?,
        ("term of a mean", [value]) => match arithmetic::number(value)? {
            Argument { sql, kind: Type::Decimal(..), .. } => sql,
            number => number.to(&Type::Double)?,
        },
        ("mean of", [sum, count]) => arithmetic::mean(sum, count)?,

        ("concat", [Argument { kind: Type::List(_), .. }, ..]) => unless_null(arguments, all("array_concat")?),
        ("concat", [_, ..]) => format!("({})", texts(arguments)?.join(" || ")),
        ("concat_ws", [separator, values @ ..]) if !values.is_empty() => joined(separator, values)?,
        ("format_string" | "printf", [format, values @ ..]) => formatting::printf(format, values)?,
        ("format_number", [value, places]) => formatting::grouped_number(value, places)?,
        ("to_json", [value]) => formatting::to_json(value)?,
        ("from_json", [value, schema]) => formatting::from_json(value, schema)?,
        ("hash", [_, ..]) => format!("CAST({} AS INT)", arguments.iter().try_fold("42".to_owned(), murmur)?),
        ("xxhash64", [_, ..]) => {
            let own = arguments.iter().map(|value| value.to(&value.kind));
            format!("xxhash64({})", own.collect::<Result<Vec<_>, _>>()?.join(", "))
        }

        ("date_part" | "datepart", [field, time]) => date_part(field, time)?,
        ("unix_timestamp" | "to_unix_timestamp", [time] | [time, _]) => {
            let default = Argument::computed("'yyyy-MM-dd HH:mm:ss'".into(), Type::Text);
            let parsed =
                || functions::sql_for("to_timestamp", &[time.clone(), arguments.get(1).cloned().unwrap_or(default)]);
            let time = if is_time(time) { time.to(&Type::Timestamp)? } else { parsed()? };
            format!("(CAST({time} AS BIGINT) / 1000000)")
        }
        // A pattern applies to text alone.
        ("to_date" | "try_to_date", [time, _]) if is_time(time) => time.to(&Type::Date)?,
        ("to_timestamp" | "try_to_timestamp", [time, _]) if is_time(time) => time.to(&Type::Timestamp)?,
        ("try_to_date", [value]) => value.cast(&Type::Date, true)?,
        ("try_to_timestamp", [value]) => value.cast(&Type::Timestamp, true)?,

        ("array", _) => all("make_array")?,
        ("list or empty", [list]) => format!("coalesce({}, make_array())", list.sql),
        ("array_union" | "array_intersect" | "array_except", [_, _]) => unless_null(arguments, all(name)?),
        ("array_contains" | "array_position" | "array_remove" | "array_append" | "array_prepend", [list, item]) => {
            with_item(name, list, item)?
        }
        ("array_join", [list, rest @ ..]) if matches!(rest.len(), 1 | 2) => {
            unless_null(arguments, format!("array_to_string({}, {})", plain_list(list)?, texts(rest)?.join(", ")))
        }
        ("sequence", [_, _] | [_, _, _]) => sequence(arguments)?,
        ("map", [_, _, ..]) if arguments.len().is_multiple_of(2) => {
            let list = |first| Ok::<_, Refusal>(unify(arguments.iter().skip(first).step_by(2))?.1.join(", "));
            format!("map(make_array({}), make_array({}))", list(0)?, list(1)?)
        }
        ("named_struct", [_, _, ..]) => {
            let own =
                arguments.iter().map(|value| value.text().map(sql_text).map_or_else(|| value.to(&value.kind), Ok));
            format!("named_struct({})", own.collect::<Result<Vec<_>, _>>()?.join(", "))
        }
        ("[]", [Argument { sql, kind: Type::Other(DataType::Struct(fields)), .. }, key]) if key.text().is_some() => {
            let written = key.text().unwrap_or_default();
            let field = fields.iter().find(|field| field.name().eq_ignore_ascii_case(written));
            format!("get_field({sql}, {})", sql_text(field.map_or(written, |field| field.name())))
        }
        _ => return Ok(None),
    }))
}

fn zero() -> Argument<'static> {
    Argument::computed("0".into(), Type::Int(32))
}

fn texts(values: &[Argument]) -> Result<Vec<String>, Refusal> {
    values.iter().map(|value| value.to(&Type::Text)).collect()
}

fn unless_null(arguments: &[Argument], sql: String) -> String {
    let known = Vec::from_iter(arguments.iter().map(|value| format!("{} IS NOT NULL", value.sql)));
    format!("CASE WHEN {} THEN {sql} END", known.join(" AND "))
}

/// The arguments are pairs of a condition and a result, and perhaps one more result.
fn case(arguments: &[Argument]) -> Sql {
    let (_, results) = unify(arguments.chunks(2).filter_map(<[_]>::last))?;
    let mut sql = "CASE".to_owned();
    for (branch, result) in arguments.chunks(2).zip(results) {
        sql += &match branch {
            [Argument { sql, kind: Type::Boolean | Type::Null, .. }, _] => {
                format!(" WHEN CAST({sql} AS BOOLEAN) THEN {result}")
            }
            [other, _] => {
                return refuse(format!("a condition is of type {}", other.kind.name()), "compare it with something");
            }
            _ => format!(" ELSE {result}"),
        };
    }
    Ok(sql + " END")
}

/// A list whose elements DataFusion writes as Spark does.
fn plain_list<'a>(list: &'a Argument) -> Result<&'a str, Refusal> {
    match &list.kind {
        Type::List(item) if matches!(**item, Type::Text | Type::Int(_) | Type::Boolean | Type::Null) => Ok(&list.sql),
        other => refuse(format!("{} cannot be joined", other.name()), "write transform(list, x -> CAST(x AS STRING))"),
    }
}

fn joined(separator: &Argument, values: &[Argument]) -> Sql {
    let separator = separator.to(&Type::Text)?;
    let text = |value: &Argument| match value.kind {
        Type::List(_) => plain_list(value).map(|list| {
            format!("CASE WHEN array_length(array_compact({list})) > 0 THEN array_to_string({list}, {separator}) END")
        }),
        _ => value.to(&Type::Text),
    };
    Ok(format!("concat_ws({separator}, {})", values.iter().map(text).collect::<Result<Vec<_>, _>>()?.join(", ")))
}

fn murmur(seed: String, value: &Argument) -> Sql {
    let x = &value.sql;
    Ok(match value.kind {
        Type::Null => seed,
        Type::Text => format!("_hash_text({x}, {seed})"),
        Type::Boolean | Type::Date | Type::Int(..=32) => format!("_hash_int(CAST(CAST({x} AS INT) AS BIGINT), {seed})"),
        Type::Int(_) => format!("_hash_long({x}, {seed})"),
        Type::Timestamp => format!("_hash_long(CAST(CAST({x} AS TIMESTAMP(6)) AS BIGINT), {seed})"),
        Type::Decimal(..=18, _) => format!("_hash_long(CAST(replace(CAST({x} AS STRING), '.', '') AS BIGINT), {seed})"),
        Type::Double => format!("_hash_double({x}, {seed})"),
        _ => return refuse(format!("`hash` does not take {}", value.kind.name()), "hash its parts"),
    })
}

fn date_part(field: &Argument, time: &Argument) -> Sql {
    let function = match &*field.text().unwrap_or_default().to_lowercase() {
        "year" | "y" | "years" | "yr" | "yrs" => "year",
        "quarter" | "qtr" => "quarter",
        "month" | "mon" | "mons" | "months" => "month",
        "week" | "w" | "weeks" => "weekofyear",
        "day" | "d" | "days" => "day",
        "dayofweek" | "dow" => "dayofweek",
        "doy" => "dayofyear",
        "hour" | "h" | "hours" | "hr" | "hrs" => "hour",
        "minute" | "m" | "min" | "mins" | "minutes" => "minute",
        "dayofweek_iso" | "dow_iso" => {
            return Ok(format!("CAST({} + 1 AS INT)", functions::sql_for("weekday", std::slice::from_ref(time))?));
        }
        "second" | "s" | "sec" | "seconds" | "secs" if convert(time, 's')?.is_some() => {
            return Ok(format!("CAST(_format_time({}, 'ss.SSSSSS') AS DECIMAL(8,6))", time.to(&Type::Timestamp)?));
        }
        _ => {
            return refuse(
                "this part of a date is not known",
                "name one from YEAR to SECOND; for EPOCH, write unix_timestamp(x)",
            );
        }
    };
    functions::sql_for(function, std::slice::from_ref(time))
}

fn with_item(name: &str, list: &Argument, item: &Argument) -> Sql {
    let common = list.kind.common(&Type::List(Box::new(item.kind.clone())));
    let Some(common @ Type::List(of_item)) = &common else {
        return refuse(
            format!("`{name}` does not take {} and {}", list.kind.name(), item.kind.name()),
            "CAST the value",
        );
    };
    let (all, one) = (list.to(common)?, item.to(of_item)?);
    let (of_list, both) = ([list.clone()], [list.clone(), item.clone()]);
    Ok(match name {
        "array_contains" => unless_null(
            &both,
            format!(
                "CASE WHEN array_position({all}, {one}) IS NOT NULL THEN true WHEN array_length(array_compact({all})) = array_length({all}) THEN false END"
            ),
        ),
        "array_position" => unless_null(&both, format!("coalesce(CAST(array_position({all}, {one}) AS BIGINT), 0)")),
        "array_remove" => unless_null(&both, format!("array_remove_all({all}, {one})")),
        "array_append" => unless_null(&of_list, format!("array_append({all}, {one})")),
        _ => unless_null(&of_list, format!("array_prepend({one}, {all})")),
    })
}

fn sequence(arguments: &[Argument]) -> Sql {
    let (kind, ends) = unify(&arguments[..2])?;
    let (from, to) = (&ends[0], &ends[1]);
    let direction = format!("CASE WHEN {from} <= {to} THEN 1 ELSE -1 END");
    let numbers = |width: &str, step: &str| {
        let [from, to] = [from, to].map(|end| format!("CAST(CAST({end} AS {width}) AS BIGINT)"));
        format!("CAST(generate_series({from}, {to}, _sequence_step({from}, {to}, {step})) AS ARRAY<{width}>)")
    };
    Ok(match (&kind, arguments.get(2)) {
        (Type::Int(_), None) => numbers(&kind.name(), &direction),
        (Type::Int(_), Some(step @ Argument { kind: Type::Int(_), .. })) => {
            numbers(&kind.name(), &step.to(&Type::Int(64))?)
        }
        (Type::Date, None) => format!("CAST({} AS ARRAY<DATE>)", numbers("INT", &direction)),
        (
            Type::Date,
            Some(Argument { literal: Some(datafusion::common::ScalarValue::IntervalMonthDayNano(Some(step))), .. }),
        ) if step.months == 0 && step.nanoseconds == 0 => {
            format!("CAST({} AS ARRAY<DATE>)", numbers("INT", &step.days.to_string()))
        }
        _ => {
            return refuse(
                "`sequence` takes whole numbers, or dates with a step of days",
                "explode a sequence of numbers, and use add_months or timestampadd",
            );
        }
    })
}
