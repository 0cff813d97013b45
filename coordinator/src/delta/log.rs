//! The entries in a table's `_delta_log`.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;

use delta_kernel::{FileMeta, KernelError};
use serde::Deserialize;
use thresher_base::parallel::try_map;
use thresher_base::{Error, Location, Result};
use thresher_storage::{self as storage, library};

use super::engine::{LOG_FOLDER, ListedEngine};

pub struct Log {
    /// The table's folder.
    pub table: Location,
    pub(super) engine: ListedEngine,
    /// In the order of their versions.
    entries: Vec<Entry>,
}

struct Entry {
    version: u64,
    name: String,
    /// In milliseconds since 1970.
    modified: i64,
}

/// What one commit has done to the table's rows.
#[derive(Debug, Default)]
pub struct Change {
    pub version: u64,
    /// Such as `DELETE`. `None` if the commit is no longer in the log.
    pub operation: Option<String>,
    /// The applications whose transactions it records.
    pub applications: Vec<String>,
    /// The partition values of each file with which rows came or went, where the commit has those.
    pub partitions: Vec<Option<HashMap<String, Option<String>>>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Action {
    add: Option<FileAction>,
    remove: Option<FileAction>,
    txn: Option<Transaction>,
    commit_info: Option<serde_json::Value>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct FileAction {
    data_change: bool,
    partition_values: Option<HashMap<String, Option<String>>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Transaction {
    app_id: String,
}

pub(super) fn commit_name(version: u64) -> String {
    format!("{version:020}.json")
}

fn version_of(name: &str) -> Option<u64> {
    name.split_once('.').filter(|(digits, _)| digits.len() == 20)?.0.parse().ok()
}

impl Entry {
    fn is_commit(&self) -> bool {
        self.name == commit_name(self.version)
    }

    /// One in several parts may lack some, and does not count.
    fn is_checkpoint(&self) -> bool {
        matches!(self.name.split('.').collect::<Vec<_>>()[..], [_, "checkpoint", _] | [_, "checkpoint", _, _])
    }
}

impl Log {
    pub fn exists(table: &Location) -> Result<bool> {
        Ok(storage::names(&table.join(LOG_FOLDER))?.iter().any(|name| version_of(name).is_some()))
    }

    /// `None` if the folder has no log.
    pub fn open(table: &Location) -> Result<Option<Self>> {
        if storage::capabilities(table).empty_folders && !Self::exists(table)? {
            return Ok(None);
        }
        let engine = ListedEngine::new(table)?;
        let entry = |file: &FileMeta| {
            let name = file.location.path().rsplit('/').next()?;
            Some(Entry { version: version_of(name)?, name: name.to_owned(), modified: file.last_modified })
        };
        let mut entries = Vec::from_iter(engine.files.iter().filter_map(entry));
        // A checksum, or a writer's temporary file, may be there without its commit.
        let latest = entries.iter().rposition(|entry| entry.is_commit() || entry.is_checkpoint());
        entries.truncate(latest.map_or(0, |latest| latest + 1));
        Ok((!entries.is_empty()).then(|| Self { table: table.clone(), engine, entries }))
    }

    pub(super) fn error(&self, mut error: KernelError) -> Error {
        while let KernelError::Backtraced { source, .. } = error {
            error = *source;
        }
        let folder = self.table.join(LOG_FOLDER);
        let of_store = match &error {
            KernelError::ObjectStore(failure) => library::store_error("read", &folder, failure),
            other => library::store_error("read", &folder, other),
        };
        of_store.unwrap_or_else(|| match error {
            KernelError::Unsupported(cause) => super::features::unreadable(&self.table, &cause),
            other => self.damaged(other.to_string().replace(self.engine.url.as_str(), "")),
        })
    }

    pub(super) fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        let remedy = "if its writer is cleaning up, run again; otherwise restore the table from a backup";
        Error::input(self.table.join(LOG_FOLDER), format!("this Delta log cannot be read: {cause}"), remedy)
    }

    pub fn latest_version(&self) -> u64 {
        self.entries.last().map_or(0, |entry| entry.version)
    }

    pub fn latest_checkpoint(&self, at_most: u64) -> Option<u64> {
        let checkpoints = self.entries.iter().filter(|entry| entry.is_checkpoint() && entry.version <= at_most);
        checkpoints.map(|entry| entry.version).next_back()
    }

    /// The version that was current at this time, in milliseconds since 1970.
    pub fn version_at(&self, time: i64) -> Option<u64> {
        let commits = self.entries.iter().filter(|entry| entry.is_commit());
        commits.take_while(|entry| entry.modified <= time).last().map(|entry| entry.version)
    }

    /// The entries that a checkpoint of this version makes needless, the oldest first.
    pub fn entries_before(&self, version: u64) -> Vec<Location> {
        let earlier = self.entries.iter().filter(|entry| entry.version < version);
        earlier.map(|entry| self.table.join(LOG_FOLDER).join(&entry.name)).collect()
    }

    /// Those of these versions that changed rows, or may have. A compaction does not.
    pub fn changes(&self, versions: RangeInclusive<u64>) -> Result<Vec<Change>> {
        let commits = self.entries.iter().filter(|entry| entry.is_commit() && versions.contains(&entry.version));
        let commits = BTreeMap::from_iter(commits.map(|entry| (entry.version, entry)));
        let gone = versions.clone().find(|version| !commits.contains_key(version));
        let mut changes = try_map(&Vec::from_iter(commits.into_values()), |entry| self.read(entry))?;
        changes.retain(|change| !change.partitions.is_empty());
        changes.extend(gone.map(|version| Change { version, partitions: vec![None], ..Change::default() }));
        Ok(changes)
    }

    fn read(&self, entry: &Entry) -> Result<Change> {
        let json = storage::read_all(&self.table.join(LOG_FOLDER).join(&entry.name))?;
        let mut change = Change { version: entry.version, operation: Some("a write".into()), ..Change::default() };
        for action in serde_json::Deserializer::from_slice(&json).into_iter::<Action>() {
            let action = action.map_err(|error| self.damaged(format!("{}: {error}", entry.name)))?;
            let files = action.add.into_iter().chain(action.remove).filter(|file| file.data_change);
            change.partitions.extend(files.map(|file| file.partition_values));
            change.applications.extend(action.txn.map(|transaction| transaction.app_id));
            if let Some(operation) = action.commit_info.as_ref().and_then(|info| info["operation"].as_str()) {
                change.operation = Some(operation.to_owned());
            }
        }
        Ok(change)
    }
}
