//! The job file: its text, and the validated [`Job`] that it becomes.
//!
//! A `Job` cannot be invalid in its structure; `thresher_sql::Program` then validates its SQL.
//!
//! This crate is internal, and its items change without notice.
#![doc(hidden)]

mod alert;
mod changes;
mod check;
mod column;
mod column_type;
mod dataset_check;
mod entry;
mod field;
mod file;
mod history;
mod kafka;
mod keys;
mod order;
mod params;
mod reading;
mod schema;
mod source;
mod sql;
mod table;
mod table_format;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use alert::{Alert, AlertEvent};
pub use changes::{Changes, Names, Versions};
pub use check::{Check, OnFail, Reference, Rule, built_in};
pub use column::{Case, Column, FILE_NAME, folded};
pub use column_type::{ColumnType, INSTANT_ZONE};
pub use dataset_check::{Bounds, DatasetCheck, DatasetRule, LikePrevious, MaxAge};
pub use field::SourceField;
pub use file::{JobFile, Span};
pub use history::{History, HistoryOptions, OnRewrite, Period};
pub use kafka::{KAFKA_FIELD, Kafka};
pub use order::dependency_order;
pub use params::{Param, Params};
pub use reading::{HeaderLine, PathPattern, Quote, ReadOptions};
pub use schema::json_schema;
pub use source::{FileFormat, Keep, Partitioning, Raw, Source};
pub use sql::Sql;
pub use table::{Export, ExportFormat, Table};
pub use table_format::TableFormat;

use self::entry::Entry;
use thresher_base::Location;
use thresher_base::Result;
use thresher_base::wording::did_you_mean;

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
    /// Those of all sources and tables.
    pub dataset_checks: Vec<DatasetCheck>,
    pub alert: Option<Alert>,
    /// How many commits can be restored, the current one included.
    pub keep_commits: usize,
    /// That of rejected and warned rows, and the default for tables.
    pub format: TableFormat,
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
        let mut dataset_checks = Vec::new();
        let sources = source_entries.iter().map(|entry| Source::parse(entry, &input, &mut dataset_checks));
        let sources = order_sources(&file, sources.collect::<Result<_>>()?)?;
        let format = TableFormat::default().overridden_by(&root)?;
        let tables = table::parse_all(&table_entries, format, &mut dataset_checks)?;
        for changes in tables.iter().filter_map(|table| table.changes.as_ref()) {
            changes.check_input(&sources, &tables, &file)?;
        }
        let alert = root.read("alert", Alert::parse)?;
        let keep_commits = root.read("keep_commits", parse_keep_commits)?.unwrap_or(2);
        Ok(Self { name, input, output, params, sources, tables, dataset_checks, alert, keep_commits, format, file })
    }

    /// The format of a table's folder in the output, or of one with rejected or warned rows.
    pub fn format_of(&self, folder: &str) -> TableFormat {
        match self.tables.iter().find(|table| table.name == folder) {
            Some(table) => table.format,
            None if folder.starts_with("rejected/") || folder.starts_with("warned/") => self.format,
            None => TableFormat::default(),
        }
    }

    pub fn source(&self, name: &str) -> Option<&Arc<Source>> {
        self.sources.iter().find(|source| source.name == name)
    }
}

fn parse_keep_commits(entry: &Entry) -> Result<usize> {
    let count = entry.integer().filter(|count| (1..=100).contains(count));
    count.map(|count| count as usize).ok_or_else(|| entry.expected("a whole number from 1 to 100", "2"))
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
        for (check, reference) in source.references() {
            let referenced = &reference.target;
            let Some(index) = sources.iter().position(|other| other.name == *referenced) else {
                let known = sources.iter().map(|other| other.name.as_str());
                return Err(file.error(
                    &check.span,
                    format!("unknown source `{referenced}`"),
                    did_you_mean(referenced, known),
                ));
            };
            for names in reference.pairs() {
                check_reference_column(file, check, source, &sources[index], names)?;
            }
            source_dependencies.push(index);
        }
    }
    let order = dependency_order(&dependencies).map_err(|cycle| {
        let names: Vec<&str> = cycle.iter().map(|&index| sources[index].name.as_str()).collect();
        let first_reference = sources[cycle[0]].references().find(|(_, reference)| reference.target == names[1]);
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
    (name, their_name): (&String, &String),
) -> Result<()> {
    let column = |of: &Source, name: &str| {
        of.column_index(name).map(|index| of.columns[index].kind).ok_or_else(|| {
            let known = of.columns.iter().map(|column| column.name.as_str());
            file.error(
                &check.span,
                format!("unknown column `{name}` in source `{}`", of.name),
                did_you_mean(name, known),
            )
        })
    };
    let (ours, theirs) = (column(source, name)?, column(referenced, their_name)?);
    if ours.is_nested() {
        let remedy = "unnest it in a table, and give that table the `references`";
        return Err(file.error(&check.span, format!("`{name}` is a {ours}, which cannot be in `on`"), remedy));
    }
    if ours == theirs {
        return Ok(());
    }
    let other = if name == their_name { String::new() } else { format!("`{their_name}` is ") };
    let cause = format!("`{name}` is {ours} in `{}` but {other}{theirs} in `{}`", source.name, referenced.name);
    Err(file.error(&check.span, cause, "declare it with the same type in both sources"))
}
