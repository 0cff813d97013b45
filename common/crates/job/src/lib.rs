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
mod include;
mod kafka;
mod keys;
mod order;
mod params;
mod parse;
mod reading;
mod schema;
mod source;
mod sql;
mod table;
mod table_format;
#[cfg(test)]
mod tests;
mod unit_test;
mod variables;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use thresher_base::{Error, Location, Result};

pub use alert::{Alert, AlertEvent};
pub use changes::{Changes, Names, Versions};
pub use check::{Check, OnFail, Reference, Rule, built_in};
pub use column::{Case, Column, FILE_NAME, folded};
pub use column_type::{ColumnType, INSTANT_ZONE};
pub use dataset_check::{Bounds, DatasetCheck, DatasetRule, LikePrevious, MaxAge};
pub use field::SourceField;
pub use file::{AttachedFile, Attachments, JobFile, Span};
pub use history::{History, HistoryOptions, OnRewrite, Period};
pub use kafka::{KAFKA_FIELD, Kafka};
pub use order::dependency_order;
pub use params::{Param, Params};
pub use reading::{HeaderLine, PathPattern, Quote, ReadOptions};
pub use schema::json_schema;
pub use source::{FileFormat, Keep, Partitioning, Raw, Source};
pub use sql::{Dialect, Sql};
pub use table::{Export, ExportFormat, Table};
pub use table_format::TableFormat;

pub use unit_test::{TestCell, TestRows, UnitTest};

/// What the command line changes about a job.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Overrides {
    pub input: Option<Location>,
    pub output: Option<Location>,
    pub set: Vec<(String, String)>,
    pub env: Option<String>,
}

#[derive(Debug, Clone)]
pub struct Job {
    pub file: JobFile,
    pub name: String,
    pub input: Location,
    pub output: Location,
    pub params: Params,
    /// A source comes after those that it references.
    pub sources: Vec<Arc<Source>>,
    /// Those that are stored.
    pub tables: Vec<Table>,
    pub views: Vec<Table>,
    pub tests: Vec<UnitTest>,
    /// Of sources, tables and views by their names, and of columns as `SOURCE.COLUMN`.
    pub descriptions: BTreeMap<String, String>,
    pub dialect: Dialect,
    /// The names of sources and tables that have an error, and so are left out.
    pub broken: Vec<String>,
    /// The sources that [`Self::narrowed`] has left out.
    pub other_sources: Vec<Arc<Source>>,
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
        let (job, errors) = parse::parse(file, overrides)?;
        Error::all(errors).map(|()| job)
    }

    /// Gives a job without its [`Self::broken`] parts, and their errors, unless the job as a whole is wrong.
    pub fn parse_what_is_valid(file: JobFile, overrides: &Overrides) -> Result<(Self, Vec<Error>)> {
        parse::parse(file, overrides)
    }

    /// The format of a table's folder in the output, or of one with rejected or warned rows.
    pub fn format_of(&self, folder: &str) -> TableFormat {
        match self.tables.iter().find(|table| table.name == folder) {
            Some(table) => table.format,
            None if folder.starts_with("rejected/") || folder.starts_with("warned/") => self.format,
            None => TableFormat::default(),
        }
    }

    /// With only these sources, tables and views.
    pub fn narrowed(&self, names: &BTreeSet<String>) -> Self {
        let mut job = self.clone();
        (job.sources, job.other_sources) = job.sources.into_iter().partition(|source| names.contains(&source.name));
        job.tables.retain(|table| names.contains(&table.name));
        job.views.retain(|view| names.contains(&view.name));
        job.dataset_checks.retain(|check| names.contains(&check.subject));
        job
    }

    /// Whether it has a source or a stored table of this name.
    pub fn has(&self, name: &str) -> bool {
        self.source(name).is_some() || self.tables.iter().any(|table| table.name == name)
    }

    pub fn source(&self, name: &str) -> Option<&Arc<Source>> {
        self.sources.iter().find(|source| source.name == name)
    }
}
