//! JSON. Text that is no JSON gives null.

use arrow::array::AsArray;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::numbers::double_text;
use super::{Definition, Fault, Outcome, Row, ok};
use crate::spark::{Refusal, refuse};

const MAX_DEPTH: usize = 128;

pub(super) const ALL: &[Definition] = &[
    ("json_path", "tt>t", follow_path),
    ("json_field", "ttt>t", field),
    ("json_array_length", "t>i", |row| ok(parse(row.text(0))?.and_then(elements).map(|all| all.len() as i64))),
    ("json_quote", "t>t", |row| ok(quoted(row.text(0)))),
    ("json_double", "f>t", |row| match row.double(0) {
        number if number.is_finite() => ok(double_text(number)),
        other => ok(quoted(&double_text(other))),
    }),
    ("json_texts", "l>t", |row| {
        let list = row.list(0);
        ok(format!(
            "[{}]",
            Vec::from_iter(list.as_string_view().iter().map(|text| text.map_or("null".into(), quoted))).join(",")
        ))
    }),
];

enum Step<'a> {
    Key(&'a str),
    Index(usize),
}

pub fn check_path(path: &str) -> Result<(), Refusal> {
    steps(path).map(drop)
}

fn steps(path: &str) -> Result<Vec<Step<'_>>, Refusal> {
    fn next(rest: &str) -> Option<(Step<'_>, &str)> {
        if let Some(rest) = rest.strip_prefix("['") {
            return rest.split_once("']").map(|(key, rest)| (Step::Key(key), rest));
        }
        if let Some(rest) = rest.strip_prefix('.') {
            let (key, rest) = rest.split_at(rest.find(['.', '[']).unwrap_or(rest.len()));
            return Some((Step::Key(key), rest)).filter(|_| !key.is_empty());
        }
        let (index, rest) = rest.strip_prefix('[')?.split_once(']')?;
        Some((Step::Index(index.parse().ok()?), rest))
    }
    let (mut steps, mut rest) =
        (Vec::new(), path.strip_prefix('$').filter(|_| !path.contains('*') && !path.contains(". ")));
    while let Some((step, after)) = rest.and_then(next) {
        steps.push(step);
        rest = Some(after);
    }
    match rest {
        Some("") => Ok(steps),
        _ => refuse(
            format!("the JSON path '{path}' is not supported"),
            "a path has keys and positions, as in '$.items[0].sku'",
        ),
    }
}

fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Like Spark, it ignores what follows the first value.
fn parse(text: &str) -> Outcome<Option<&RawValue>> {
    fn first(text: &str) -> Option<&RawValue> {
        serde_json::Deserializer::from_str(text).into_iter().next()?.ok()
    }
    match first(text) {
        None if first(
            &text.replace('\'', "\"").replace(|letter: char| letter.is_ascii_control(), " ").replace("NaN", "0"),
        )
        .is_some() =>
        {
            Err(Fault::Unsupported(
                "a JSON text has single quotes, NaN or a raw line break, which only Spark reads".into(),
            ))
        }
        value => Ok(value),
    }
}

/// In their order. A key may be repeated.
fn members(value: &RawValue) -> Option<Vec<(String, &RawValue)>> {
    struct Members;
    impl<'a> Visitor<'a> for Members {
        type Value = Vec<(String, &'a RawValue)>;

        fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
            out.write_str("an object")
        }

        fn visit_map<M: MapAccess<'a>>(self, mut members: M) -> Result<Self::Value, M::Error> {
            std::iter::from_fn(|| members.next_entry().transpose()).collect()
        }
    }
    serde_json::Deserializer::from_str(value.get()).deserialize_map(Members).ok()
}

fn elements(value: &RawValue) -> Option<Vec<&RawValue>> {
    serde_json::from_str(value.get()).ok()
}

/// As Spark writes it again: without white space, and with Java's numbers.
fn compact(value: &RawValue, depth: usize) -> Outcome<String> {
    let text = value.get();
    let inner = |value| compact(value, depth + 1);
    Ok(match text.as_bytes()[0] {
        _ if depth > MAX_DEPTH => return Err(Fault::Unsupported("a JSON text is nested too deeply".into())),
        b'{' => {
            let members = members(value)
                .into_iter()
                .flatten()
                .map(|(key, value)| Ok(format!("{}:{}", quoted(&key), inner(value)?)));
            format!("{{{}}}", members.collect::<Outcome<Vec<_>>>()?.join(","))
        }
        b'[' => {
            format!("[{}]", elements(value).into_iter().flatten().map(inner).collect::<Outcome<Vec<_>>>()?.join(","))
        }
        _ if text == "-0" => "0".into(),
        b'"' => serde_json::from_str(text).map_or_else(|_| text.to_owned(), |text: String| quoted(&text)),
        _ => text.parse().ok().filter(|_| text.contains(['.', 'e', 'E'])).map_or_else(|| text.to_owned(), double_text),
    })
}

/// A string without its quotes, and another value as JSON.
fn as_text(value: &RawValue) -> Outcome<String> {
    serde_json::from_str(value.get()).or_else(|_| compact(value, 0))
}

fn follow_path(row: &Row) -> Outcome {
    let mut value = parse(row.text(0))?;
    for step in steps(row.text(1)).map_err(|refusal| Fault::Unsupported(refusal.cause))? {
        value = value.and_then(|value| match step {
            Step::Key(key) => members(value)?
                .into_iter()
                .find(|(own, value)| own == key && value.get() != "null")
                .map(|(_, value)| value),
            Step::Index(index) => elements(value)?.get(index).copied(),
        });
    }
    ok(value.map(as_text).transpose()?)
}

/// The text of a member, if that is of the type which the row names.
fn field(row: &Row) -> Outcome {
    let value = parse(row.text(0))?
        .and_then(members)
        .and_then(|members| members.into_iter().rfind(|(key, _)| key == row.text(1)).map(|(_, value)| value));
    let Some(value) = value.filter(|value| value.get() != "null") else { return ok(None::<String>) };
    let (text, kind) = (value.get(), row.text(2));
    let fits = match kind {
        "STRING" => return ok(as_text(value)?),
        "BOOLEAN" => ["true", "false"].contains(&text),
        "DOUBLE" => text.parse::<f64>().is_ok() || ["\"NaN\"", "\"Infinity\"", "\"-Infinity\""].contains(&text),
        _ => text.parse::<i64>().is_ok(),
    };
    ok(fits.then(|| text.trim_matches('"')))
}
