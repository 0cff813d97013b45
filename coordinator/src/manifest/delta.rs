//! What the manifest knows of Delta tables: those that it publishes, and those that are sources.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use thresher_base::digest::Digest;
use thresher_formats::output::PartitionKey;

use super::{Manifest, StoredFile};
use crate::delta::Layout;

/// A folder of the output that is published as a Delta table. Its files are those that the manifest has in that folder.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct DeltaTable {
    pub layout: Layout,
    pub keep_seconds: u64,
    /// It grows with each commit that changes the table. The log records it, which shows that the commit was made there.
    pub transaction: i64,
    /// Up to this version of the log, nobody else has changed rows that the table still has.
    pub checked: Option<u64>,
    /// The files that only earlier versions have, by their path in the output, each with a version that no longer does.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub replaced: BTreeMap<String, u64>,
}

/// How a run has found a source that is a Delta table.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct DeltaSource {
    /// A digest of the table's id, and of its columns as far as the source reads them.
    pub table: Digest,
    pub version: u64,
    /// For each partition, a digest of its files, and [`super::InputFile::rows_version`].
    pub partitions: BTreeMap<PartitionKey, (Digest, Digest)>,
}

/// What someone's compaction has made of a partition.
pub struct Compacted {
    pub files: Vec<StoredFile>,
    /// The columns that any of its new files lacks.
    pub lacking: BTreeSet<String>,
}

impl DeltaTable {
    pub fn keep_versions(&self) -> Duration {
        Duration::from_secs(self.keep_seconds)
    }

    /// The version that its next commit gets, unless someone else is quicker.
    pub fn next_version(&self) -> u64 {
        self.checked.map_or(0, |version| version + 1)
    }
}

impl Manifest {
    /// The name under which Delta logs record this job's transactions.
    pub fn delta_application(&self) -> String {
        format!("thresher:{}", self.job)
    }

    pub fn is_in_delta_table(&self, path: &str) -> bool {
        !self.delta.is_empty() && path.match_indices('/').any(|(end, _)| self.delta.contains_key(&path[..end]))
    }

    /// The Parquet files in a table's folder, or in one of rejected or warned rows, by their partition.
    pub fn files_in(&self, folder: &str) -> BTreeMap<PartitionKey, Vec<&StoredFile>> {
        let mut partitions: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (key, file) in self.files().filter_map(|file| Some((file.partition_in(folder)?, file))) {
            partitions.entry(key).or_default().push(file);
        }
        partitions
    }

    /// Gives partitions in such a folder other files, which have the same rows.
    pub fn replace_files(&mut self, folder: &str, mut replacements: BTreeMap<PartitionKey, Compacted>) {
        if let Some(table) = self.tables.get_mut(folder) {
            for (key, partition) in &mut table.partitions {
                let Some(Compacted { files, lacking }) = replacements.remove(key) else { continue };
                let mut columns = table.columns.get(&partition.columns).cloned().unwrap_or_default();
                partition.same_rows_as = Some(partition.rows_version());
                // A compaction drops a column that the table no longer has. Should that return, the partition lacks it.
                if columns.extract_if(.., |(name, _)| lacking.contains(name)).count() > 0 {
                    (partition.version, partition.columns) = (Digest::of(&partition.version), Digest::of(&columns));
                    (partition.same_rows_as, partition.content) = (None, None);
                    table.whole = table.whole.as_ref().map(Digest::of);
                    table.columns.insert(partition.columns.clone(), columns);
                }
                partition.files = files;
            }
        }
        let of_sources = self.sources.values_mut().flat_map(|source| source.partitions.values_mut());
        let of_checks = self.checks.values_mut().flat_map(|checks| checks.warned.values_mut());
        for files in of_sources.map(|partition| &mut partition.files).chain(of_checks) {
            for key in Vec::from_iter(files.iter().filter_map(|file| file.partition_in(folder))) {
                if let Some(replacement) = replacements.remove(&key) {
                    files.retain(|file| file.partition_in(folder).as_ref() != Some(&key));
                    files.extend(replacement.files);
                }
            }
        }
    }

    /// Takes the files that others have compacted from a `later` manifest, wherever that has the same rows.
    pub fn take_compacted_files(&mut self, later: &Self) {
        let is_compacted = |files: &[StoredFile]| files.iter().any(StoredFile::is_foreign);
        for (name, table) in &mut self.tables {
            for (key, own) in &mut table.partitions {
                let other = later.tables.get(name).and_then(|table| table.partitions.get(key));
                if let Some(other) =
                    other.filter(|other| is_compacted(&other.files) && other.rows_version() == own.rows_version())
                {
                    (own.same_rows_as, own.files) = (Some(own.rows_version()), other.files.clone());
                }
            }
        }
        for (name, source) in &mut self.sources {
            for (key, own) in &mut source.partitions {
                let other = later.sources.get(name).and_then(|source| source.partitions.get(key));
                if let Some(other) = other.filter(|other| is_compacted(&other.files) && other.version == own.version) {
                    own.files.clone_from(&other.files);
                }
            }
        }
    }
}
