//! The functions that take a format or a schema, which is turned into SQL before the run.

use std::sync::LazyLock;

use arrow::datatypes::DataType;
use regex::Regex;
use thresher_base::wording::sql_text;

use super::types::{Argument, Type};
use super::{Refusal, refuse};

type Sql = Result<String, Refusal>;

pub(super) fn printf(format: &Argument, values: &[Argument]) -> Sql {
    static FIELD: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"^([-0])?([1-9]\d{0,2})?(?:\.(\d{1,2}))?([sdf%])").expect("the pattern is fixed"));
    let unknown =
        || refuse("this format is not supported", "write a literal with %s, %d and %f, as in '%-8s %05d %.2f'");
    let (Some(mut rest), mut values, mut parts) = (format.text(), values.iter(), Vec::new()) else { return unknown() };
    while let Some((before, after)) = rest.split_once('%') {
        let Some(field) = FIELD.captures(after) else { return unknown() };
        let [flag, width, places, letter] = [1, 2, 3, 4].map(|group| field.get(group).map(|found| found.as_str()));
        rest = &after[field[0].len()..];
        parts.push(sql_text(before));
        if &field[0] == "%" {
            parts.push("'%'".into());
            continue;
        }
        let text = match (letter, values.next().map(|value| (value, &value.kind)), places) {
            (Some("s"), Some((value, Type::Text | Type::Int(_) | Type::Double | Type::Boolean)), None)
            | (Some("d"), Some((value, Type::Int(_))), None) => format!("coalesce({}, 'null')", value.to(&Type::Text)?),
            (Some("f"), Some((value, Type::Double)), _) => {
                let null = &"null"[..places.and_then(|places| places.parse().ok()).unwrap_or(4).min(4)];
                format!("coalesce(_fixed({}, {}), '{null}')", value.sql, places.unwrap_or("6"))
            }
            _ => return unknown(),
        };
        parts.push(format!("_widen({text}, {}, '{}')", width.unwrap_or("0"), flag.unwrap_or_default()));
    }
    parts.push(sql_text(rest));
    Ok(format!("concat({})", parts.join(", ")))
}

pub(super) fn grouped_number(value: &Argument, places: &Argument) -> Sql {
    match (&value.kind, places.integer()) {
        (Type::Double, Some(places @ 0..=38)) => Ok(format!("_group_double({}, {places})", value.sql)),
        (Type::Int(_) | Type::Decimal(..), Some(places @ 0..=38)) => {
            Ok(format!("_group_digits(CAST({} AS STRING), {places})", value.sql))
        }
        _ => {
            refuse("this form of `format_number` is not supported", "give it a number, and a literal number of places")
        }
    }
}

pub(super) fn to_json(value: &Argument) -> Sql {
    match value.kind {
        Type::Other(DataType::Struct(_)) | Type::List(_) => json_of(value),
        _ => refuse(format!("`to_json` does not take {}", value.kind.name()), "give it a struct or a list"),
    }
}

/// Null for null.
fn json_of(value: &Argument) -> Sql {
    let x = &value.sql;
    Ok(match &value.kind {
        Type::Null | Type::Boolean | Type::Int(_) | Type::Decimal(..) => value.to(&Type::Text)?,
        Type::Double => format!("_json_double({x})"),
        Type::Text | Type::Date => format!("_json_quote({})", value.to(&Type::Text)?),
        Type::Timestamp => {
            format!("_json_quote(_format_time({}, 'yyyy-MM-dd''T''HH:mm:ss.SSSXXX'))", value.to(&Type::Timestamp)?)
        }
        Type::List(item) if matches!(**item, Type::Int(_) | Type::Boolean) => {
            format!("('[' || array_to_string({x}, ',', 'null') || ']')")
        }
        Type::List(item) if **item == Type::Text => format!("_json_texts({x})"),
        Type::Other(DataType::Struct(fields)) => {
            let member = |field: &arrow::datatypes::FieldRef| {
                let name = sql_text(field.name());
                let value = Argument::computed(format!("get_field({x}, {name})"), Type::of(field.data_type()));
                Ok(format!("_json_quote({name}) || ':' || {}", json_of(&value)?))
            };
            let members = fields.iter().map(member).collect::<Result<Vec<_>, Refusal>>()?.join(", ");
            format!("CASE WHEN {x} IS NOT NULL THEN '{{' || concat_ws(',', {members}) || '}}' END")
        }
        other => return refuse(format!("`to_json` does not take {}", other.name()), "put its parts in a struct"),
    })
}

pub(super) fn from_json(value: &Argument, schema: &Argument) -> Sql {
    let unknown = || {
        let remedy = "write a literal such as 'a STRING, b BIGINT, c DOUBLE, d BOOLEAN'; read what is nested with get_json_object";
        refuse("this schema of `from_json` is not supported", remedy)
    };
    let (Some(written), json) = (schema.text().map(str::trim), value.to(&Type::Text)?) else { return unknown() };
    let is_struct =
        written.get(..7).is_some_and(|start| start.eq_ignore_ascii_case("struct<")) && written.ends_with('>');
    let mut fields = Vec::new();
    for field in if is_struct { &written[7..written.len() - 1] } else { written }.split(',') {
        let [name, kind] = Vec::from_iter(field.split([' ', ':', '\n']).filter(|word| !word.is_empty()))[..] else {
            return unknown();
        };
        let kind = match &*kind.to_uppercase() {
            "STRING" => Type::Text,
            "INT" | "INTEGER" => Type::Int(32),
            "BIGINT" | "LONG" => Type::Int(64),
            "DOUBLE" => Type::Double,
            "BOOLEAN" => Type::Boolean,
            _ => return unknown(),
        };
        let (name, kind) = (sql_text(name.trim_matches('`')), kind.name());
        fields.push(format!("{name}, TRY_CAST(_json_field({json}, {name}, '{kind}') AS {kind})"));
    }
    Ok(format!("CASE WHEN btrim({json}) <> '' THEN named_struct({}) END", fields.join(", ")))
}
