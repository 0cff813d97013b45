//! Infers the types of lists and structs, from JSON values or from what a Parquet file declares.

use std::collections::HashSet;

use indexmap::IndexMap;
use thresher_base::parse::number::DecimalMark;
use thresher_formats::input::{MAX_NESTED_KEYS, StoredType, folded, items_of, members_of, scalar_text};
use thresher_job::{Column, ColumnType};

use super::sample::SampledField;
use super::types::infer_column;
use super::unique_snake_case;

/// What lies deeper stays JSON.
const MAX_DEPTH: usize = 8;

pub fn with_each_part(mut column: Column, change: &dyn Fn(&mut Column)) -> Column {
    change(&mut column);
    column.columns = column.columns.into_iter().map(|part| with_each_part(part, change)).collect();
    column
}

/// Names a column, and gives its fields names that need no quotes.
pub fn renamed(mut column: Column, name: &str) -> Column {
    let mut taken = Vec::new();
    column.name = name.to_owned();
    column.from = vec![name.to_owned()];
    let rename = |part: Column| match column.kind {
        ColumnType::List => renamed(part, name),
        _ => Column {
            from: part.from.clone(),
            ..renamed(part.clone(), &unique_snake_case(&part.name, "field", &mut taken))
        },
    };
    column.columns = std::mem::take(&mut column.columns).into_iter().map(rename).collect();
    column
}

/// A column that holds every one of these JSON values, none of which is null.
pub fn infer(name: &str, values: &[&str], decimal: Option<DecimalMark>, depth: usize) -> Column {
    let all_start_with =
        |first: char| !values.is_empty() && depth < MAX_DEPTH && values.iter().all(|json| json.starts_with(first));
    let found = if all_start_with('[') {
        infer_list(name, values, decimal, depth)
    } else if all_start_with('{') {
        infer_struct(name, values, decimal, depth)
    } else if values.iter().all(|json| !json.starts_with(['[', '{'])) && depth > 0 {
        Some(infer_scalar(name, values, decimal))
    } else {
        None
    };
    found.unwrap_or_else(|| {
        let has_nan = |json: &&str| serde_json::from_str::<serde::de::IgnoredAny>(json).is_err();
        Column { warn_on_invalid: values.iter().any(has_nan), ..Column::plain(name, ColumnType::Json) }
    })
}

fn infer_list(name: &str, lists: &[&str], decimal: Option<DecimalMark>, depth: usize) -> Option<Column> {
    let all: Vec<&str> = lists.iter().map(|json| items_of(json)).collect::<Option<Vec<_>>>()?.concat();
    let items = Vec::from_iter(all.iter().copied().filter(|json| *json != "null"));
    // Empty lists do not tell what else they may hold.
    let mut element = (!items.is_empty()).then(|| infer(name, &items, decimal, depth + 1))?;
    if items.len() < all.len() && element.kind == ColumnType::Struct {
        element.columns.iter_mut().for_each(|field| field.optional = true);
    }
    Some(Column { optional: false, ..element }.into_list())
}

fn infer_struct(name: &str, objects: &[&str], decimal: Option<DecimalMark>, depth: usize) -> Option<Column> {
    let mut members: IndexMap<String, Vec<&str>> = IndexMap::new();
    for (key, json) in objects.iter().map(|json| members_of(json)).collect::<Option<Vec<_>>>()?.into_iter().flatten() {
        members.entry(key).or_default().extend(Some(json).filter(|json| *json != "null"));
    }
    let is_name = |key: &String| !folded(key).is_empty() && !key.starts_with(|c: char| c.is_ascii_digit());
    ((1..=MAX_NESTED_KEYS).contains(&members.len()) && members.keys().all(is_name)).then_some(())?;
    let has_twins = HashSet::<_>::from_iter(members.keys().map(|key| folded(key))).len() < members.len();
    let mut taken = Vec::new();
    let field = |(key, values): (&String, &Vec<&str>)| {
        let column = infer(&unique_snake_case(key, "field", &mut taken), values, decimal, depth + 1);
        let from = if has_twins || folded(key) != folded(&column.name) { key } else { &column.name };
        Column { from: vec![from.clone()], optional: column.optional || values.len() < objects.len(), ..column }
    };
    Some(Column { columns: members.iter().map(field).collect(), ..Column::plain(name, ColumnType::Struct) })
}

fn infer_scalar(name: &str, values: &[&str], decimal: Option<DecimalMark>) -> Column {
    let is_finite = |json: &&&str| !matches!(**json, "NaN" | "Infinity" | "-Infinity");
    let field = SampledField {
        values: values.iter().map(|json| Some(json).filter(is_finite).map(|json| scalar_text(json))).collect(),
        unreadable: values.len() - values.iter().filter(is_finite).count(),
        has_exact_text: true,
        ..SampledField::new(name.to_owned(), name, StoredType::Text)
    };
    infer_column(field, decimal).column
}
