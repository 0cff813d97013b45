//! The manifest: what an output holds, and what each part of it was made from.
//!
//! `docs/contributing/stored-formats.md` documents the format. Paths in it are relative, so an output can be moved.

mod checks;
mod delta;
mod state;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use chrono::NaiveDate;
use serde::{Deserialize, Serialize};
use thresher_base::Location;
use thresher_base::digest::Digest;
use thresher_common::quality::Counts;
use thresher_formats::input::Fingerprint;
use thresher_formats::input::stored::{FileLayout, RowSchema};
use thresher_formats::output::{PartitionKey, Preview, TableFile};
use thresher_job::Table;
use thresher_storage::FileRef;

pub use self::checks::{Judgement, Measured, StoredCheck, StoredChecks};
pub use self::delta::{Compacted, DeltaSource, DeltaTable};
pub use self::state::{STATE_FOLDER, State, StatePart, States, Values};

pub const FORMAT: u32 = 2;

/// The folder of [`StoredRows`], with one for each source in it.
pub const STORED_ROWS: &str = "_thresher/rows";

/// The version of the engine's semantics. A release raises it if it gives other verdicts or rows than the one before
/// for the same job and input, and the planners then have them made again. Release 0.1 had epoch 0.
pub const EPOCH: u32 = 1;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    format: u32,
    pub job: String,
    /// The run that wrote it.
    pub run: String,
    /// The term of the leader that carried that run out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub term: Option<u64>,
    /// The epoch of the last run that was not limited to some partitions.
    #[serde(default)]
    pub epoch: u32,
    /// The run that last changed a file. It names the commit; later runs have only changed what is noted here.
    #[serde(default)]
    pub commit: String,
    /// The commits that `rollback` can restore, the newest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier: Vec<String>,
    /// The last run with `--forget`. Nothing may be left of the runs before it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub forgotten_before: Option<String>,
    /// What `$date` gave in the last `submit`, if the job uses it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub execution_day: Option<NaiveDate>,
    /// For all sources. Each may have a later day of its own.
    pub pruned_before: Option<NaiveDate>,
    pub sources: BTreeMap<String, StoredSource>,
    pub tables: BTreeMap<String, StoredTable>,
    /// By source or table.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub checks: BTreeMap<String, StoredChecks>,
    /// By source or table.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub states: BTreeMap<String, States>,
    /// By folder.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub delta: BTreeMap<String, DeltaTable>,
    /// For each source, and each topic that it has ever had, how far that has landed.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub topics: BTreeMap<String, BTreeMap<String, Positions>>,
}

/// By Kafka partition.
pub type Positions = BTreeMap<i32, Position>;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Position {
    /// All before this offset has landed.
    pub next: i64,
    pub last: Option<LastMessage>,
}

/// A message by which a partition is recognised.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LastMessage {
    pub offset: i64,
    pub digest: u32,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct StoredSource {
    /// The rules under which its files were last sorted into readable and skipped.
    pub rules: Digest,
    pub partition_by: Vec<String>,
    pub dated: bool,
    pub partitions: BTreeMap<PartitionKey, SourcePartition>,
    /// Files that are not input, and why. They are remembered so that they are not opened again.
    pub skipped: Vec<(InputFile, String)>,
    /// The files that lay in no date folder, and the day of each.
    pub undated: Vec<(InputFile, NaiveDate)>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub mirror: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pruned_before: Option<NaiveDate>,
    /// The partitions that `drop` has retracted, with the files that they had. Those do not bring them back.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub dropped: BTreeMap<PartitionKey, Vec<InputFile>>,
    /// What the stored rows of its partitions refer to, by its digest.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub schemas: BTreeMap<Digest, RowSchema>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub layouts: BTreeMap<Digest, FileLayout>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delta: Option<DeltaSource>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SourcePartition {
    pub rules: Digest,
    /// A digest of its rules, its files and the partitions that it references.
    pub version: Digest,
    /// The version that it would get now, if what it references has changed only in keys that it does not have.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub as_good_as: Option<Digest>,
    /// The epoch of the run that judged it.
    #[serde(default)]
    pub epoch: u32,
    /// In the order of their rows, the expired ones included.
    pub inputs: Vec<InputFile>,
    pub counts: Counts,
    /// Its rejected and warned rows.
    pub files: Vec<StoredFile>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rows: Option<StoredRows>,
    /// The paths of the inputs that a run has found gone, and has taken for expired.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub expired: BTreeSet<String>,
    /// When each `_SUCCESS` at or above its files was written, by its folder.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub markers: BTreeMap<String, String>,
    /// Whether it comes from format 1, and has not had all its input since.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub legacy: bool,
    /// A digest of the changes that cannot be applied to it, if `--ignore-gates` has let them pass.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waived: Option<Digest>,
}

/// Every row of a partition's inputs, kept so that it outlives them.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct StoredRows {
    /// A key of [`StoredSource::schemas`].
    pub schema: Digest,
    /// In the order of their rows.
    pub files: Vec<StoredFile>,
    /// For each of the partition's inputs, its number of rows and a key of [`StoredSource::layouts`].
    pub inputs: Vec<(u64, Digest)>,
    /// Whether every row has its record as the input had it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub all_raw: bool,
}

impl SourcePartition {
    pub fn rejected_files(&self) -> impl Iterator<Item = &StoredFile> {
        self.files.iter().filter(|file| file.path.starts_with("rejected/"))
    }

    /// Its rejected, warned and stored rows.
    pub fn all_files(&self) -> impl Iterator<Item = &StoredFile> {
        self.files.iter().chain(self.rows.iter().flat_map(|rows| &rows.files))
    }
}

impl StoredSource {
    /// Leaves out the schemas and layouts that no partition refers to.
    pub fn remove_unused_layouts(&mut self) {
        let rows = || self.partitions.values().filter_map(|partition| partition.rows.as_ref());
        let layouts = rows().flat_map(|rows| &rows.inputs).map(|(_, layout)| layout);
        let used: BTreeSet<&Digest> = layouts.chain(rows().map(|rows| &rows.schema)).collect();
        self.schemas.retain(|digest, _| used.contains(digest));
        self.layouts.retain(|digest, _| used.contains(digest));
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct InputFile {
    /// Relative to the job's input.
    pub path: String,
    pub size: u64,
    /// Its modification time, or its ETag.
    #[serde(rename = "stamp")]
    pub version: String,
    /// Only for an undated file, which is known by its content.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub content: Option<Digest>,
    /// Only in a Delta table. All files of a partition have the same, which a compaction does not change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rows_version: Option<Digest>,
}

impl InputFile {
    /// What tells one state of a file from another. Stored versions are digests of this.
    pub fn identity(&self) -> (&str, u64, &str, Option<&Digest>) {
        match self.content.as_ref().or(self.rows_version.as_ref()) {
            Some(content) => ("", 0, "", Some(content)),
            None => (&self.path, self.size, &self.version, None),
        }
    }
}

/// Each column's name and type.
pub type Columns = Vec<(String, String)>;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct StoredTable {
    pub reads: Vec<String>,
    pub partition_by: Vec<String>,
    /// The table's version, if it was built whole.
    pub whole: Option<Digest>,
    /// Meaningful only if it was built whole.
    #[serde(default)]
    pub built_with: BuiltWith,
    pub partitions: BTreeMap<PartitionKey, TablePartition>,
    /// For each target that was built without some frozen source partitions, the number of those.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub lacks: BTreeMap<PartitionKey, usize>,
    /// For each frozen target that an upgrade, or a change that `--ignore-gates` let pass, could not rebuild: the version
    /// that it would have got. It counts as having that version too.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub held: BTreeMap<PartitionKey, Digest>,
    /// For each source, the frozen partitions that `--ignore-gates` has let it be built without.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub waived: BTreeMap<String, BTreeSet<PartitionKey>>,
    /// The columns that its partitions have, by their digest.
    pub columns: BTreeMap<Digest, Columns>,
    pub export: Option<StoredFile>,
    pub preview: Option<Preview>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct TablePartition {
    /// A digest of the table's rules and the partitions that it was built from.
    pub version: Digest,
    #[serde(default)]
    pub built_with: BuiltWith,
    pub columns: Digest,
    pub files: Vec<StoredFile>,
    /// The [`Self::rows_version`] that it had when it first got these rows, if that was under another version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub same_rows_as: Option<Digest>,
    /// A digest of its rows in any order, once a run has needed one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub content: Option<Digest>,
}

impl TablePartition {
    /// The version that the tables which read it see.
    pub fn rows_version(&self) -> Digest {
        // Files get new names whenever they are written. One version may have other rows once frozen input is back.
        let paths = Vec::from_iter(self.files.iter().map(|file| &file.path));
        self.same_rows_as.clone().unwrap_or_else(|| Digest::of(&(&self.version, paths)))
    }
}

/// What a table's files depend on, besides what their version covers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct BuiltWith {
    pub epoch: u32,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub delta_encoding: bool,
}

impl BuiltWith {
    pub fn now(table: &Table) -> Self {
        Self { epoch: EPOCH, delta_encoding: table.delta_encoding }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct StoredFile {
    /// Relative to the output.
    pub path: String,
    pub rows: u64,
    pub size: u64,
    /// A digest of the footer of a `part-*.parquet` file, and of all bytes of a table's `file`. Release 0.1 wrote none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub checksum: Option<Digest>,
    /// Its name in the staging folder, until it is published.
    #[serde(skip)]
    pub staged: Option<String>,
    /// Whether it was written where it is published, and so is staged in name only.
    #[serde(skip)]
    pub is_in_place: bool,
    /// Those of a staged file of a Delta table.
    #[serde(skip)]
    pub statistics: Option<String>,
    /// Set if someone else has written it, in a folder that is not named as we name its partition.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub partition: Option<PartitionKey>,
}

impl Manifest {
    pub fn empty(job: &str) -> Self {
        let (sources, tables, checks, states, delta, topics) = Default::default();
        Self {
            format: FORMAT,
            job: job.to_owned(),
            run: String::new(),
            term: None,
            epoch: EPOCH,
            commit: String::new(),
            earlier: Vec::new(),
            forgotten_before: None,
            execution_day: None,
            pruned_before: None,
            sources,
            tables,
            checks,
            states,
            delta,
            topics,
        }
    }

    /// Brings a manifest of an earlier format to the present one.
    pub fn migrate(mut self) -> Self {
        if self.format < 2 {
            self.commit.clone_from(&self.run);
            let partitions = self.sources.values_mut().flat_map(|source| source.partitions.values_mut());
            partitions.for_each(|partition| partition.legacy = true);
        }
        Self { format: FORMAT, ..self }
    }

    /// Every Parquet file. Each folder's files are replaced together.
    pub fn files(&self) -> impl Iterator<Item = &StoredFile> {
        let rows =
            self.sources.values().flat_map(|source| source.partitions.values()).flat_map(SourcePartition::all_files);
        let states = self.states.values().flat_map(States::values).flat_map(State::all_files);
        rows.chain(self.tables.values().flat_map(StoredTable::files)).chain(self.failing_rows_of_tables()).chain(states)
    }

    pub fn failing_rows_of_tables(&self) -> impl Iterator<Item = &StoredFile> {
        self.checks.values().flat_map(|checks| checks.warned.values().flatten())
    }

    /// The files of tables with `file`.
    pub fn exports(&self) -> impl Iterator<Item = &StoredFile> {
        self.tables.values().filter_map(|table| table.export.as_ref())
    }

    /// The files of both kinds.
    pub fn all_files(&self) -> impl Iterator<Item = &StoredFile> {
        self.files().chain(self.exports())
    }

    /// Leaves out the states' files that are `missing`, so that a run makes them again.
    pub fn forget_states(&mut self, missing: &HashSet<String>) {
        for state in self.states.values_mut().flat_map(States::values_mut) {
            *state = std::mem::take(state).without(missing);
        }
    }

    pub fn all_files_mut(&mut self) -> impl Iterator<Item = &mut StoredFile> {
        let partitions = self.sources.values_mut().flat_map(|source| source.partitions.values_mut());
        let of_sources = partitions.flat_map(|partition| {
            partition.files.iter_mut().chain(partition.rows.iter_mut().flat_map(|rows| &mut rows.files))
        });
        let of_checks = self.checks.values_mut().flat_map(|checks| checks.warned.values_mut().flatten());
        let states = self.states.values_mut().flat_map(States::values_mut).flat_map(State::all_files_mut);
        of_sources.chain(of_checks).chain(states).chain(self.tables.values_mut().flat_map(|table| {
            table.partitions.values_mut().flat_map(|partition| &mut partition.files).chain(&mut table.export)
        }))
    }
}

impl StoredTable {
    /// The columns of the partitions that have the most.
    pub fn widest_schema(&self) -> Option<SchemaRef> {
        let columns = self.columns.values().max_by_key(|columns| columns.len())?;
        let fields = columns.iter().map(|(name, kind)| Some(Field::new(name, kind.parse().ok()?, true)));
        Some(Arc::new(Schema::new(fields.collect::<Option<Vec<_>>>()?)))
    }

    pub fn files(&self) -> impl Iterator<Item = &StoredFile> {
        self.partitions.values().flat_map(|partition| &partition.files)
    }
}

impl StoredFile {
    /// With all that its reader verifies.
    pub fn readable_at(&self, file: FileRef, partition: PartitionKey) -> TableFile {
        TableFile { file, partition, rows: self.rows, checksum: self.checksum.clone() }
    }

    /// Where it lies once it is published.
    pub fn in_output(&self, output: &Location) -> FileRef {
        FileRef { location: output.join(&self.path), size: self.size, version: None }
    }

    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint { rows: self.rows, checksum: self.checksum.clone() }
    }

    /// Its partition, if it lies in this folder of a table, or of rejected or warned rows.
    pub fn partition_in(&self, folder: &str) -> Option<PartitionKey> {
        let by_folders = PartitionKey::from_folders(self.folder_and_name().0.strip_prefix(folder)?)?;
        Some(self.partition.clone().unwrap_or(by_folders))
    }

    /// Whether someone else has written it, when they compacted a Delta table.
    pub fn is_foreign(&self) -> bool {
        self.checksum.is_none() && !is_part(self.folder_and_name().1)
    }

    pub fn is_state(&self) -> bool {
        self.path.starts_with(STATE_FOLDER)
    }

    pub fn folder_and_name(&self) -> (&str, &str) {
        self.path.rsplit_once('/').unwrap_or(("", &self.path))
    }
}

/// Whether a file is named as Thresher names the Parquet files that it writes.
pub fn is_part(name: &str) -> bool {
    let is_id = |id: &str, length: usize| id.len() == length && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    let id = name.strip_prefix("part-").and_then(|name| name.strip_suffix(".parquet"));
    id.is_some_and(|id| id.split_once('-').map_or(is_id(id, 16), |(id, attempt)| is_id(id, 16) && is_id(attempt, 8)))
}

/// Whether it is one of those that were written in place. Their names also have a digest of the attempt that wrote them.
pub fn is_written_in_place(name: &str) -> bool {
    is_part(name) && name.matches('-').count() == 2
}
