//! Checks that most of a sample passes, and that its owner may want. They are only ever written as comments.

use std::collections::{BTreeMap, HashSet};

use thresher_base::wording::grouped;
use thresher_job::ColumnType;

use super::Draft;
use super::text::{in_sql, key, list, quoted};
use super::types::{Fitted, is_most};

const CATEGORIES: usize = 8;

/// Each as a line of `[sources.S.checks]`.
pub fn checks(draft: &Draft, all: &[Draft]) -> Vec<String> {
    let own = &draft.columns[draft.group.folders.named().len()..];
    let others = all.iter().filter(|other| other.group.name != draft.group.name);
    let mut lines: Vec<String> = own.iter().filter_map(of_column).collect();
    // Two sources that referred to each other would be a cycle.
    let is_first = |other: &&Draft| {
        reference(other, draft).is_none() || (other.rows, &other.group.name) < (draft.rows, &draft.group.name)
    };
    lines.extend(others.filter(is_first).filter_map(|other| reference(draft, other)));
    lines
}

fn line(name: &str, check: &str, failing: usize) -> String {
    let note = if failing > 0 { format!("  # {} in the sample fail", grouped(failing as u64)) } else { String::new() };
    format!("{} = {check}{note}", key(name))
}

fn of_column(fitted: &Fitted) -> Option<String> {
    let (name, kind, all) = (&fitted.column.name, fitted.column.kind, fitted.present().count());
    let column = in_sql(name);
    let check = |rule: &str, sql: String, passes: &dyn Fn(&str) -> bool| {
        let passing = fitted.present().filter(|text| passes(text)).count();
        is_most(passing, all).then(|| line(&format!("{name}_{rule}"), &quoted(&sql), all - passing))
    };
    let words: Vec<&str> = name.split('_').collect();
    if kind.is_number() && words.iter().any(|word| ["percent", "pct", "percentage"].contains(word)) {
        let in_range =
            |text: &str| text.replace(',', ".").parse().is_ok_and(|number: f64| (0.0..=100.0).contains(&number));
        check("in_range", format!("{column} BETWEEN 0 AND 100"), &in_range)
    } else if kind.is_number() && words.last() != Some(&"id") {
        check("not_negative", format!("{column} >= 0"), &|text| !text.starts_with('-'))
    } else if kind == ColumnType::Duration {
        check("at_most_a_week", format!("{column} <= 7 * 24 * 3600"), &|text| {
            thresher_base::parse::duration::parse(text).is_ok_and(|seconds| seconds <= Some(604_800.0))
        })
    } else if kind == ColumnType::Text && fitted.column.digits.is_none() {
        let is_address =
            |text: &str| text.split_once('@').is_some_and(|(user, host)| !user.is_empty() && host.contains('.'));
        check("is_a_url", format!("{column} LIKE 'http%://%'"), &|text| {
            text.starts_with("http") && text.contains("://")
        })
        .or_else(|| check("is_an_address", format!("{column} LIKE '_%@%.%'"), &is_address))
        .or_else(|| categories(fitted, all))
    } else {
        None
    }
}

fn categories(fitted: &Fitted, all: usize) -> Option<String> {
    let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
    fitted.present().for_each(|text| *counts.entry(text).or_default() += 1);
    if counts.is_empty()
        || counts.len() > CATEGORIES
        || all < 5 * counts.len()
        || counts.keys().any(|text| text.len() > 40)
    {
        return None;
    }
    let values: Vec<String> = counts.keys().map(|text| format!("'{}'", text.replace('\'', "''"))).collect();
    let sql = format!("{} IN ({})", in_sql(&fitted.column.name), values.join(", "));
    let check = format!("{{ expect = {}, on_fail = \"warn\" }}", quoted(&sql));
    Some(line(&format!("known_{}", fitted.column.name), &check, 0))
}

/// If `draft` has the columns of the other's key, and most of its values there.
fn reference(draft: &Draft, other: &Draft) -> Option<String> {
    let on: Vec<String> = other.partition_by[..other.group.folders.named().len()]
        .iter()
        .chain(&other.key.as_ref()?.columns)
        .cloned()
        .collect();
    let (ours, theirs) = (columns(draft, &on)?, columns(other, &on)?);
    if ours.iter().zip(&theirs).any(|(ours, theirs)| ours.column.kind != theirs.column.kind) || on == ["id"] {
        return None;
    }
    let known: HashSet<_> = (0..other.rows).filter_map(|row| values(&theirs, row)).collect();
    let asked: Vec<_> = (0..draft.rows).filter_map(|row| values(&ours, row)).collect();
    let found = asked.iter().filter(|values| known.contains(*values)).count();
    let check = format!("{{ references = {}, on = {} }}", quoted(&other.group.name), list(&on));
    (found * 2 > asked.len()).then(|| line(&format!("is_in_{}", other.group.name), &check, 0))
}

fn values<'a>(columns: &[&'a Fitted], row: usize) -> Option<Vec<&'a str>> {
    columns.iter().map(|fitted| fitted.values[row].as_deref()).collect()
}

fn columns<'a>(draft: &'a Draft, names: &[String]) -> Option<Vec<&'a Fitted>> {
    names.iter().map(|name| draft.columns.iter().find(|fitted| fitted.column.name == *name)).collect()
}
