//! `--partition NAME=VALUE`. Values of one name are alternatives; different names must all match.

use std::collections::BTreeMap;

use chrono::NaiveDate;
use thresher_base::wording::did_you_mean;
use thresher_base::{Error, Result};
use thresher_formats::output::{PartitionKey, unescape};
use thresher_job::{Job, Partitioning, Source};

use super::folders::{canonical, day_key};

const DATE: &str = "date";

/// What the flags ask of one source: for each name, the folders of which a partition must have one.
pub struct Selection(BTreeMap<String, Vec<PartitionKey>>);

fn names(source: &Source) -> Vec<String> {
    let date = (source.partitioning == Partitioning::Date).then(|| DATE.to_owned());
    source.partition_names().into_iter().chain(date).collect()
}

/// Refuses a name or a value that no source could match.
pub fn check(job: &Job, pairs: &[(String, String)]) -> Result<()> {
    let known: Vec<String> = job.sources.iter().flat_map(|source| names(source)).collect();
    if let Some((name, _)) = pairs.iter().find(|(name, _)| !known.contains(name)) {
        let cause = format!("--partition {name}: no source is partitioned by `{name}`");
        return Err(Error::usage(cause, did_you_mean(name, known.iter().map(String::as_str))));
    }
    job.sources.iter().try_for_each(|source| Selection::of(source, pairs).map(drop))
}

/// Refuses a name that the source lacks. Without a value for it, `drop` would reach more than was meant.
pub fn check_source(source: &Source, pairs: &[(String, String)]) -> Result<()> {
    let known = names(source);
    if known.is_empty() {
        let cause = format!("the source `{}` has no partitions", source.name);
        return Err(Error::usage(cause, "correct its files and `submit`; or undo the last commit with `rollback`"));
    }
    if pairs.is_empty() {
        return Err(Error::usage("no partition is named", format!("add --partition {}=VALUE", known[known.len() - 1])));
    }
    if let Some((name, _)) = pairs.iter().find(|(name, _)| !known.contains(name)) {
        let cause = format!("--partition {name}: the source `{}` is not partitioned by `{name}`", source.name);
        return Err(Error::usage(cause, did_you_mean(name, known.iter().map(String::as_str))));
    }
    Selection::of(source, pairs).map(drop)
}

/// Refuses to drop a source that is one partition, which every value matches.
pub fn check_droppable<'a>(source: &Source, mut keys: impl Iterator<Item = &'a PartitionKey>) -> Result<()> {
    if keys.any(PartitionKey::is_whole) {
        let cause = format!(
            "the source `{}` is one partition, since its files are not all in `name=value` folders",
            source.name
        );
        return Err(Error::usage(cause, "correct its files and `submit`; or undo the last commit with `rollback`"));
    }
    Ok(())
}

/// The columns and values in the text after `first=`. It is one value, unless it goes on like a path: `1/b=2`.
fn folders<'a>(source: &Source, first: usize, text: &'a str) -> Vec<(usize, &'a str)> {
    let further = |folder: &'a str| {
        let (name, value) = folder.split_once('=')?;
        let column = source.column_index(name)?;
        (column != first && source.partition_columns.contains(&column)).then_some((column, value))
    };
    let mut parts = text.split('/');
    let own = parts.next().map(|value| (first, value));
    std::iter::once(own).chain(parts.map(further)).collect::<Option<_>>().unwrap_or_else(|| vec![(first, text)])
}

impl Selection {
    /// `None` if the source has none of the names.
    pub fn of(source: &Source, pairs: &[(String, String)]) -> Result<Option<Self>> {
        let mut wanted: BTreeMap<String, Vec<PartitionKey>> = BTreeMap::new();
        for (name, text) in pairs.iter().filter(|(name, _)| names(source).contains(name)) {
            let wrong =
                |kind: String, remedy| Error::usage(format!("--partition {name}={text}: this is no {kind}"), remedy);
            let key = match source.column_index(name).filter(|column| source.partition_columns.contains(column)) {
                Some(first) => {
                    let mut values = Vec::new();
                    for (column, text) in folders(source, first, text) {
                        let (text, declared) = (unescape(text), &source.columns[column]);
                        let value = canonical(source, column, text.as_deref().unwrap_or_default())?;
                        if value.is_none() && text.is_some() {
                            return Err(wrong(declared.kind.to_string(), "give the value as its folder has it"));
                        }
                        values.push((declared.name.as_str(), value));
                    }
                    PartitionKey::new(values.iter().map(|(name, value)| (*name, value.as_deref())))
                }
                None => day_key(source, text.parse::<NaiveDate>().map_err(|_| wrong(DATE.into(), "write YYYY-MM-DD"))?),
            };
            wanted.entry(name.clone()).or_default().push(key);
        }
        Ok((!wanted.is_empty()).then_some(Self(wanted)))
    }

    /// A source that is one partition holds every value.
    pub fn matches(&self, key: &PartitionKey) -> bool {
        let has = |wanted: &PartitionKey| {
            wanted.as_str().split('/').all(|folder| key.as_str().split('/').any(|own| own == folder))
        };
        key.is_whole() || self.0.values().all(|alternatives| alternatives.iter().any(has))
    }
}
