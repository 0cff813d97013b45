//! The job file: its text, and the validated [`Job`] that it becomes.
//!
//! A `Job` cannot be invalid in its structure; `thresher_sql::Program` then validates its SQL.
//!
//! This crate is internal, and its items change without notice.
#![doc(hidden)]

mod column;
mod entry;
mod file;
mod history;
mod kafka;
mod keys;
mod order;
mod params;
mod schema;
mod source;
mod sql;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use column::{Case, Column, ColumnType};
pub use file::{JobFile, Span};
pub use history::{History, HistoryOptions, OnRewrite, Period};
pub use kafka::Kafka;
pub use order::dependency_order;
pub use params::{Param, Params};
pub use schema::json_schema;
pub use source::{Check, FileFormat, Keep, OnFail, Partitioning, Rule, Source};
pub use sql::Sql;
pub use table::{Export, ExportFormat, Table};

use self::entry::Entry;
use thresher_base::Location;
use thresher_base::wording::did_you_mean;
use thresher_base::{Error, Result};

/// What the command line changes about a job.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Overrides {
    pub input: Option<Location>,
    pub output: Option<Location>,
    pub set: Vec<(String, String)>,
}

#[derive(Debug)]
pub struct Job {
    pub file: JobFile,
    pub name: String,
    pub input: Location,
    pub output: Location,
    pub params: Params,
    /// A source comes after those that it references.
    pub sources: Vec<Arc<Source>>,
    pub tables: Vec<Table>,
    /// The environment variable that holds the URL to call when a run fails.
    pub webhook_env: Option<String>,
    /// How many commits can be restored, the current one included.
    pub keep_commits: usize,
}

impl Job {
    pub fn parse(file: JobFile, overrides: &Overrides) -> Result<Self> {
        let document = entry::parse(&file)?;
        let root = Entry::root(&file, &document).table(keys::JOB)?;

        let name = root.require("name", "name = \"my-job\"")?.non_empty_text()?.to_owned();
        let location = |key: &str, overridden: &Option<Location>| {
            let declared = root.get(key).map(|entry| entry.location(file.folder())).transpose()?;
            let remedy = format!("add `{key} = \"folder\"` at the top, or pass --{key}");
            overridden.clone().or(declared).ok_or_else(|| file.error(&(0..0), format!("`{key}` is missing"), remedy))
        };
        let input = location("input", &overrides.input)?;
        let output = location("output", &overrides.output)?;
        let params = Params::parse(root.get("params"), &overrides.set)?;

        let declared = root.require("sources", "[sources.NAME.columns]")?;
        let source_entries = declared.entries()?;
        if source_entries.is_empty() {
            return Err(declared.error("the job has no source", "add `[sources.NAME.columns]`"));
        }
        let table_entries = root.entries_of("tables")?;
        check_names(source_entries.iter().chain(&table_entries))?;
        let sources = source_entries.iter().map(|entry| Source::parse(entry, &input)).collect::<Result<Vec<_>>>()?;
        let sources = order_sources(&file, sources)?;
        let tables = table::parse_all(&table_entries)?;
        let webhook_env = root.read("alert", webhook_env).map_err(without_excerpt)?;
        let keep_commits = root.read("keep_commits", parse_keep_commits)?.unwrap_or(2);
        Ok(Self { name, input, output, params, sources, tables, webhook_env, keep_commits, file })
    }

    pub fn source(&self, name: &str) -> Option<&Arc<Source>> {
        self.sources.iter().find(|source| source.name == name)
    }
}

fn parse_keep_commits(entry: &Entry) -> Result<usize> {
    let count = entry.integer().filter(|count| (1..=100).contains(count));
    count.map(|count| count as usize).ok_or_else(|| entry.expected("a whole number from 1 to 100", "2"))
}

fn webhook_env(alert: &Entry) -> Result<String> {
    let fields = alert.table(keys::ALERT)?;
    let entry = fields.require("webhook_env", "webhook_env = \"ALERT_URL\"")?;
    let name = entry.non_empty_text()?;
    if name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
        return Ok(name.to_owned());
    }
    Err(entry.error(
        "`webhook_env` in [alert] must be the name of a variable",
        "put the URL in a variable such as ALERT_URL, and write `webhook_env = \"ALERT_URL\"`",
    ))
}

/// Removes the excerpt from an error in `[alert]`, since the line may contain the secret URL.
fn without_excerpt(mut error: Error) -> Error {
    if let Error::Job { excerpt, .. } = &mut error {
        excerpt.clear();
    }
    error
}

/// Sources and tables share one namespace in SQL, and name folders on disks that may ignore case.
fn check_names<'a>(entries: impl Iterator<Item = &'a Entry<'a>>) -> Result<()> {
    let mut seen = Vec::new();
    for entry in entries {
        let name = entry.key;
        let is_plain = name.chars().all(|c| c.is_alphanumeric() || matches!(c, '_' | '-' | ' '));
        if !is_plain || !name.starts_with(char::is_alphanumeric) || name.len() > 200 {
            return Err(entry.key_error(
                format!("`{name}` cannot name a source or a table, because it also names a folder"),
                "use letters, digits and `_`, and start with a letter",
            ));
        }
        if seen.contains(&name.to_lowercase()) {
            return Err(
                entry.key_error(format!("the name `{name}` is taken"), "give each source and table its own name")
            );
        }
        seen.push(name.to_lowercase());
    }
    Ok(())
}

fn order_sources(file: &JobFile, sources: Vec<Source>) -> Result<Vec<Arc<Source>>> {
    let mut dependencies = vec![Vec::new(); sources.len()];
    for (source, source_dependencies) in sources.iter().zip(&mut dependencies) {
        for (check, referenced, on) in source.references() {
            let Some(index) = sources.iter().position(|other| other.name == referenced) else {
                let known = sources.iter().map(|other| other.name.as_str());
                return Err(file.error(
                    &check.span,
                    format!("unknown source `{referenced}`"),
                    did_you_mean(referenced, known),
                ));
            };
            for name in on {
                check_reference_column(file, check, source, &sources[index], name)?;
            }
            source_dependencies.push(index);
        }
    }
    let order = dependency_order(&dependencies).map_err(|cycle| {
        let names: Vec<&str> = cycle.iter().map(|&index| sources[index].name.as_str()).collect();
        let first_reference = sources[cycle[0]].references().find(|(_, referenced, _)| *referenced == names[1]);
        file.error(
            &first_reference.map(|(check, ..)| check.span.clone()).unwrap_or_default(),
            format!("the references form a cycle: {}", names.join(" -> ")),
            "remove one of them; a referenced source is judged first",
        )
    })?;
    Ok(order.into_iter().map(|index| Arc::new(sources[index].clone())).collect())
}

fn check_reference_column(
    file: &JobFile,
    check: &Check,
    source: &Source,
    referenced: &Source,
    name: &str,
) -> Result<()> {
    let column = |of: &Source| {
        of.column_index(name).map(|index| of.columns[index].kind).ok_or_else(|| {
            let known = of.columns.iter().map(|column| column.name.as_str());
            file.error(
                &check.span,
                format!("unknown column `{name}` in source `{}`", of.name),
                did_you_mean(name, known),
            )
        })
    };
    let (ours, theirs) = (column(source)?, column(referenced)?);
    if ours == theirs {
        return Ok(());
    }
    let cause = format!("`{name}` is {ours} in `{}` but {theirs} in `{}`", source.name, referenced.name);
    Err(file.error(&check.span, cause, "declare it with the same type in both sources"))
}
