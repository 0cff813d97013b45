//! Writes one version of a table.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono::Utc;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use thresher_base::{Location, Result};
use thresher_storage::{self as storage, unique_name};

use super::engine::LOG_FOLDER;
use super::features::{Protocol, TIMESTAMP_NTZ};
use super::log::commit_name;
use super::schema::{Layout, PartitionValues};
use super::snapshot::{DataFile, Metadata, Snapshot};

/// A path in the log is a URI, so the `%` of an escaped folder name is escaped again.
const URI: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'=').remove(b'-').remove(b'_').remove(b'.');
/// How long other writers keep a log's entries by default.
const DEFAULT_LOG_RETENTION: Duration = Duration::from_secs(30 * 24 * 60 * 60);

pub struct Commit<'a> {
    /// `None` for a table's first.
    pub base: Option<&'a Snapshot>,
    pub layout: &'a Layout,
    pub keep_versions: Duration,
    pub application: &'a str,
    pub transaction: i64,
    pub run: &'a str,
    /// As a table's history shows it.
    pub operation: &'a str,
    pub added: Vec<NewFile<'a>>,
    pub removed: Vec<&'a DataFile>,
}

pub struct NewFile<'a> {
    /// Relative to the table.
    pub path: &'a str,
    pub size: u64,
    pub partition: &'a PartitionValues,
    pub statistics: Option<&'a String>,
}

impl Commit<'_> {
    /// Returns `false` if another writer has taken the version. `temporary` is on the table's file system.
    pub fn write(&self, table: &Location, temporary: &Location) -> Result<bool> {
        let (folder, version) = (table.join(LOG_FOLDER), self.base.map_or(0, |base| base.version + 1));
        let lines = String::from_iter(self.actions().iter().map(|action| format!("{action}\n")));
        storage::create_folder(&folder)?;
        let file = folder.join(&commit_name(version));
        let is_written = storage::of(table).write_if_absent(temporary, &file, lines.as_bytes())?;
        [&folder, table].into_iter().try_for_each(storage::flush_folder)?;
        Ok(is_written)
    }

    fn actions(&self) -> Vec<Value> {
        let now = Utc::now().timestamp_millis();
        let mut actions = vec![json!({"commitInfo": {
            "timestamp": now,
            "operation": self.operation,
            "operationParameters": {},
            "readVersion": self.base.map(|base| base.version),
            "isBlindAppend": false,
            "engineInfo": concat!("Thresher/", env!("CARGO_PKG_VERSION")),
            "userMetadata": self.run,
            "thresherRun": self.run,
        }})];
        let (protocol, metadata) = (self.protocol(), self.metadata(now));
        if self.base.is_none_or(|base| base.protocol != protocol) {
            actions.push(json!({"protocol": protocol}));
        }
        if self.base.is_none_or(|base| base.metadata != metadata) {
            actions.push(json!({"metaData": metadata}));
        }
        // Without a time, it never expires.
        actions.push(json!({"txn": {"appId": self.application, "version": self.transaction}}));
        actions.extend(self.removed.iter().map(|file| self.removal(file, now)));
        actions.extend(self.added.iter().map(|file| {
            json!({"add": {
                "path": utf8_percent_encode(file.path, URI).to_string(),
                "partitionValues": BTreeMap::from_iter(self.layout.partition_by.iter().zip(file.partition)),
                "size": file.size,
                "modificationTime": now,
                "dataChange": true,
                "stats": file.statistics,
            }})
        }));
        actions
    }

    fn removal(&self, file: &DataFile, now: i64) -> Value {
        let columns = self.base.iter().flat_map(|base| &base.layout.partition_by);
        let values = columns.map(|name| (name, file.logged_partition.get(name).cloned().flatten()));
        let mut removal = json!({
            "path": file.uri,
            "deletionTimestamp": now,
            "dataChange": true,
            "extendedFileMetadata": true,
            "partitionValues": BTreeMap::from_iter(values),
            "size": file.size,
        });
        if let Some(vector) = &file.deletion_vector {
            removal["deletionVector"] = vector.clone();
        }
        json!({"remove": removal})
    }

    fn protocol(&self) -> Protocol {
        let protocol = self.base.map(|base| base.protocol.clone()).unwrap_or_default();
        if self.layout.has_plain_timestamp() { protocol.with_reader_feature(TIMESTAMP_NTZ) } else { protocol }
    }

    /// It keeps the properties that others have set, and their comments until the columns change.
    fn metadata(&self, now: i64) -> Metadata {
        let mut metadata = self.base.map_or_else(|| first_metadata(now), |base| base.metadata.clone());
        if self.base.is_none_or(|base| base.layout != *self.layout) {
            metadata.schema_string = self.layout.schema_string();
            metadata.partition_columns.clone_from(&self.layout.partition_by);
        }
        let interval = format!("interval {} seconds", self.keep_versions.as_secs());
        if self.keep_versions > DEFAULT_LOG_RETENTION {
            metadata.configuration.insert("delta.logRetentionDuration".into(), interval.clone());
        }
        metadata.configuration.insert("delta.deletedFileRetentionDuration".into(), interval);
        metadata
    }
}

fn first_metadata(now: i64) -> Metadata {
    let [one, two] = [unique_name(), unique_name()];
    Metadata {
        id: format!("{}-{}-4{}-8{}-{}", &one[..8], &one[8..12], &one[13..], &two[1..4], &two[4..]),
        others: [("format".into(), json!({"provider": "parquet", "options": {}})), ("createdTime".into(), now.into())]
            .into(),
        ..Metadata::default()
    }
}
