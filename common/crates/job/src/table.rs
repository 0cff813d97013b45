//! `[tables.T]`: a query, and where its rows go.

use serde::{Deserialize, Serialize};
use thresher_base::Result;

use super::changes::{self, Changes};
use super::check::{self, SubjectKind};
use super::entry::Entry;
use super::{Check, DatasetCheck, Span, Sql, TableFormat};

#[derive(Debug, Clone)]
pub struct Table {
    pub name: String,
    /// Whether it is only a name for its query, and never stored.
    pub is_view: bool,
    /// With `changes`, this only names what it reads.
    pub sql: Sql,
    pub changes: Option<Changes>,
    pub partition_by: Vec<String>,
    /// The span of each name in `partition_by`.
    pub partition_spans: Vec<Span>,
    pub export: Option<Export>,
    pub format: TableFormat,
    /// Whether its Parquet files may use the delta encodings.
    pub delta_encoding: bool,
    /// The columns that are unique together, each with the span of its name.
    pub key: Vec<(String, Span)>,
    /// Its row checks. The job has the others.
    pub checks: Vec<Check>,
}

/// The single file of a table with `file`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Export {
    /// Relative to the output, and inside it.
    pub path: String,
    pub format: ExportFormat,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ExportFormat {
    Csv,
    Json,
    Jsonl,
    Parquet,
}

const RESERVED_FOLDERS: [&str; 2] = ["rejected", "warned"];

/// The keys that only make sense for what is stored.
const NOT_OF_VIEWS: [&str; 9] =
    ["changes", "snapshots", "partition_by", "format", "keep_versions", "file", "delta_encoding", "key", "checks"];

/// One result for each entry.
pub(super) fn parse_all(
    entries: &[Entry],
    format: TableFormat,
    dataset_checks: &mut Vec<DatasetCheck>,
) -> Vec<Result<Table>> {
    let mut taken_paths: Vec<String> = entries.iter().map(|entry| entry.key.to_lowercase()).collect();
    taken_paths.extend(RESERVED_FOLDERS.map(String::from));
    entries.iter().map(|entry| parse(entry, format, &mut taken_paths, dataset_checks)).collect()
}

fn parse(
    entry: &Entry,
    format: TableFormat,
    taken_paths: &mut Vec<String>,
    dataset_checks: &mut Vec<DatasetCheck>,
) -> Result<Table> {
    if RESERVED_FOLDERS.contains(&entry.key.to_lowercase().as_str()) {
        return Err(entry.key_error(format!("the output's `{}` folder is taken", entry.key), "rename the table"));
    }
    let fields = entry.table(super::keys::TABLE)?;
    let is_view = fields.read("view", Entry::boolean)?.unwrap_or(false);
    if let Some(key) = NOT_OF_VIEWS.iter().find_map(|key| fields.get(key)).filter(|_| is_view) {
        let cause = format!("a view is never stored, so it cannot have `{}`", key.key);
        return Err(key.key_error(cause, "remove `view`, or give this to a table that reads the view"));
    }
    let partition_by = fields.get("partition_by");
    if let (Some(file), Some(_)) = (fields.get("file"), partition_by) {
        return Err(file.key_error("a table has `partition_by` or `file`, not both", "remove one of them"));
    }
    let changes = Changes::parse(&fields)?;
    // The key of a table of changes needs no check.
    let (sql, key) = match &changes {
        Some(changes) => (changes.as_sql(), None),
        None => {
            let inline = || fields.require("sql", "sql = \"SELECT ...\"")?.sql();
            (fields.get("sql_file").map_or_else(inline, Entry::sql_file)?, fields.read("key", changes::names)?)
        }
    };
    Ok(Table {
        name: entry.key.to_owned(),
        is_view,
        sql,
        changes,
        partition_spans: fields.read("partition_by", Entry::names)?.iter().flatten().map(Entry::span).collect(),
        partition_by: fields.read("partition_by", Entry::texts)?.unwrap_or_default(),
        export: fields.read("file", |file| parse_export(file, taken_paths))?,
        format: format.of_table(&fields)?,
        delta_encoding: fields.read("delta_encoding", Entry::boolean)?.unwrap_or(false),
        key: key.unwrap_or_default(),
        checks: check::parse_all((entry.key, SubjectKind::Table), &fields, dataset_checks)?,
    })
}

fn parse_export(entry: &Entry, taken_paths: &mut Vec<String>) -> Result<Export> {
    let path = entry.non_empty_text()?.trim_start_matches("./");
    let lower = path.to_lowercase();
    let unsafe_part = |part: &str| part.is_empty() || part.starts_with(['.', '_']) || part.contains(['\\', '\0']);
    if path.split('/').any(unsafe_part) {
        return Err(entry.error(
            format!("`{path}` is not a plain path inside the output"),
            "give a name such as \"report.csv\"; no part of it may start with `/`, `.` or `_`",
        ));
    }
    let is_inside = |inner: &str, outer: &str| {
        inner.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    };
    if let Some(other) = taken_paths.iter().find(|other| is_inside(&lower, other) || is_inside(other, &lower)) {
        return Err(entry.error(format!("`{path}` collides with `{other}` in the output"), "choose another file name"));
    }
    let format = match lower.rsplit_once('.').map(|(_, extension)| extension) {
        Some("csv") => ExportFormat::Csv,
        Some("json") => ExportFormat::Json,
        Some("jsonl" | "ndjson") => ExportFormat::Jsonl,
        Some("parquet") => ExportFormat::Parquet,
        _ => {
            return Err(
                entry.error(format!("`{path}` has no known format"), "end it in .csv, .json, .jsonl or .parquet")
            );
        }
    };
    taken_paths.push(lower);
    Ok(Export { path: path.to_owned(), format })
}
