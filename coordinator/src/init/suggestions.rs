//! Suggests checks that nearly all of the sample passes. They are always written as comments.

use std::collections::{BTreeMap, HashSet};

use thresher_base::wording::{grouped, sql_text};
use thresher_job::{Column, ColumnType};

use super::InferredSource;
use super::layout::FolderScheme;
use super::render::{sql_identifier, toml_array, toml_key, toml_string};
use super::sensitive::is_address;
use super::types::{InferredColumn, is_nearly_all};

const MAX_CATEGORIES: usize = 8;

/// The suggested checks of a source, each as a line of `[sources.S.checks]`.
pub fn checks(source: &InferredSource, all: &[InferredSource]) -> Vec<String> {
    let data_columns = &source.columns[source.group.folders.named().len()..];
    let others = all.iter().filter(|other| other.group.name != source.group.name);
    let mut lines: Vec<String> = data_columns.iter().filter_map(column_check).collect();
    // Two sources that referred to each other would be a cycle, so then only the larger refers to the smaller.
    let may_refer_to = |other: &&InferredSource| {
        reference_check(other, source).is_none() || (other.rows, &other.group.name) < (source.rows, &source.group.name)
    };
    lines.extend(others.filter(may_refer_to).filter_map(|other| reference_check(source, other)));
    if matches!(source.group.folders, FolderScheme::Dates) {
        lines.extend([freshness_check(source), volume_check()]);
    }
    lines
}

/// A time that every row has says more than the day of its folder.
fn freshness_check(source: &InferredSource) -> String {
    let is_time =
        |column: &&Column| matches!(column.kind, ColumnType::Timestamp | ColumnType::TimestampTz) && !column.optional;
    let column = source.columns.iter().map(|inferred| &inferred.column).find(is_time);
    let folder_day = || {
        format!("make_date({})", Vec::from_iter(source.partition_by.iter().map(|name| sql_identifier(name))).join(", "))
    };
    let newest = toml_string(&column.map_or_else(folder_day, |column| column.name.clone()));
    format!(
        "is_fresh = {{ newest = {newest}, within = \"P1D\", on_fail = \"warn\" }}  # notices when files stop coming"
    )
}

fn volume_check() -> String {
    let check = r#"{ metric = "count(*)", like_previous = 28, tolerance_percent = 50, on_fail = "warn" }"#;
    format!("usual_volume = {check}  # notices a short or missing day")
}

fn check_line(name: &str, check: &str, failing: usize) -> String {
    let note =
        if failing > 0 { format!("  # {} in the sample would fail", grouped(failing as u64)) } else { String::new() };
    format!("{} = {check}{note}", toml_key(name))
}

fn column_check(inferred: &InferredColumn) -> Option<String> {
    let Column { name, kind, .. } = &inferred.column;
    let all = inferred.non_null_values().count();
    let column = sql_identifier(name);
    let check = |rule: &str, sql: String, passes: &dyn Fn(&str) -> bool| {
        let passing = inferred.non_null_values().filter(|text| passes(text)).count();
        is_nearly_all(passing, all).then(|| check_line(&format!("{name}_{rule}"), &toml_string(&sql), all - passing))
    };
    let words: Vec<&str> = name.split('_').collect();
    if kind.is_number() && words.iter().any(|word| ["percent", "pct", "percentage"].contains(word)) {
        let in_range =
            |text: &str| text.replace(',', ".").parse().is_ok_and(|number: f64| (0.0..=100.0).contains(&number));
        check("in_range", format!("{column} BETWEEN 0 AND 100"), &in_range)
    } else if kind.is_number() && words.last() != Some(&"id") {
        check("not_negative", format!("{column} >= 0"), &|text| !text.starts_with('-'))
    } else if *kind == ColumnType::Duration {
        check("at_most_a_week", format!("{column} <= 7 * 24 * 3600"), &|text| {
            thresher_base::parse::duration::parse(text).is_ok_and(|seconds| seconds <= Some(604_800.0))
        })
    } else if *kind == ColumnType::Text && inferred.column.digits.is_none() {
        check("is_a_url", format!("{column} LIKE 'http%://%'"), &|text| {
            text.starts_with("http") && text.contains("://")
        })
        .or_else(|| check("is_an_address", format!("{column} LIKE '_%@%.%'"), &is_address))
        .or_else(|| category_check(inferred, all).filter(|_| inferred.sensitive.is_none()))
    } else {
        None
    }
}

/// A warning for unknown values, if the column has a few short values that recur.
fn category_check(inferred: &InferredColumn, all: usize) -> Option<String> {
    let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
    inferred.non_null_values().for_each(|text| *counts.entry(text).or_default() += 1);
    if counts.is_empty()
        || counts.len() > MAX_CATEGORIES
        || all < 5 * counts.len()
        || counts.keys().any(|text| text.len() > 40)
    {
        return None;
    }
    let values: Vec<String> = counts.keys().map(|text| sql_text(text)).collect();
    let sql = format!("{} IN ({})", sql_identifier(&inferred.column.name), values.join(", "));
    let check = format!("{{ expect = {}, on_fail = \"warn\" }}", toml_string(&sql));
    Some(check_line(&format!("known_{}", inferred.column.name), &check, 0))
}

/// A `references` check, if `source` has the columns of the other's key and most of its rows match a row there.
fn reference_check(source: &InferredSource, other: &InferredSource) -> Option<String> {
    let on: Vec<String> = other.partition_by[..other.group.folders.named().len()]
        .iter()
        .chain(&other.key.as_ref()?.columns)
        .cloned()
        .collect();
    let (ours, theirs) = (find_columns(source, &on)?, find_columns(other, &on)?);
    if ours.iter().zip(&theirs).any(|(ours, theirs)| ours.column.kind != theirs.column.kind) || on == ["id"] {
        return None;
    }
    let known: HashSet<_> = (0..other.rows).filter_map(|row| row_values(&theirs, row)).collect();
    let referring: Vec<_> = (0..source.rows).filter_map(|row| row_values(&ours, row)).collect();
    let found = referring.iter().filter(|values| known.contains(*values)).count();
    let check = format!("{{ references = {}, on = {} }}", toml_string(&other.group.name), toml_array(&on));
    (found * 2 > referring.len()).then(|| check_line(&format!("is_in_{}", other.group.name), &check, 0))
}

/// Returns `None` if any of the values is null.
fn row_values<'a>(columns: &[&'a InferredColumn], row: usize) -> Option<Vec<&'a str>> {
    columns.iter().map(|inferred| inferred.values[row].as_deref()).collect()
}

fn find_columns<'a>(source: &'a InferredSource, names: &[String]) -> Option<Vec<&'a InferredColumn>> {
    names.iter().map(|name| source.columns.iter().find(|inferred| inferred.column.name == *name)).collect()
}
