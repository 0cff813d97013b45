//! Compares each Delta table's log with the manifest. It takes in a compaction, and refuses any other change.

use std::collections::{BTreeMap, BTreeSet};

use thresher_base::parallel::try_map;
use thresher_base::{Error, Location, Result};
use thresher_formats::input::ParquetFooter;
use thresher_formats::output::PartitionKey;
use thresher_job::Job;
use thresher_storage::{self as storage};

use super::{Pending, changed_by_others, foreign_changes, refusal};
use crate::delta::{DataFile, LOG_FOLDER, Log, PartitionValues, Snapshot};
use crate::manifest::{Compacted, DeltaTable, Manifest, StoredFile};

#[derive(Clone, Copy, PartialEq)]
pub enum ForeignChanges {
    Refuse,
    Undo,
}

#[derive(Default)]
pub struct Followed {
    /// Whether the manifest has learned anything that a later run might not find in the logs.
    pub is_changed: bool,
    /// The files that were taken although the log does not show that a compaction made them.
    pub doubtful: BTreeSet<String>,
}

/// What the manifest must learn of one table.
#[derive(Default)]
struct Findings {
    table: DeltaTable,
    compacted: BTreeMap<PartitionKey, Compacted>,
    doubtful: Vec<String>,
    /// `None` if its log needs no commit.
    pending: Option<BTreeSet<PartitionKey>>,
}

struct Follower<'a> {
    manifest: &'a Manifest,
    folder: &'a str,
    table: &'a DeltaTable,
    snapshot: Snapshot,
    foreign: ForeignChanges,
}

/// `pending` has what an unfinished commit has left, and gets all else that the next commit must put right.
pub fn follow(job: &Job, manifest: &mut Manifest, pending: &mut Pending, foreign: ForeignChanges) -> Result<Followed> {
    refuse_unknown_logs(job, manifest)?;
    let all = try_map(&Vec::from_iter(&manifest.delta), |(folder, table)| {
        let mut findings = match Log::open(&job.output.join(folder))? {
            Some(log) => {
                let snapshot = Snapshot::of(log)?;
                // A table that the job no longer publishes as Delta only has its log removed.
                if job.format_of(folder).is_delta {
                    snapshot.check_writable()?;
                }
                Follower { manifest, folder, table, snapshot, foreign }.compare(pending.get(*folder))?
            }
            None => Findings {
                table: DeltaTable {
                    checked: None,
                    replaced: table.replaced.keys().map(|path| (path.clone(), 0)).collect(),
                    ..DeltaTable::clone(table)
                },
                pending: Some(manifest.files_in(folder).into_keys().collect()),
                ..Findings::default()
            },
        };
        forget_removed_files(&job.output, folder, &mut findings.table)?;
        Ok((String::clone(folder), findings))
    })?;
    let mut followed = Followed::default();
    for (folder, findings) in all {
        followed.is_changed |= findings.table.checked != manifest.delta[&folder].checked;
        followed.doubtful.extend(findings.doubtful);
        manifest.replace_files(&folder, findings.compacted);
        pending.extend(findings.pending.map(|partitions| (folder.clone(), partitions)));
        manifest.delta.insert(folder, findings.table);
    }
    Ok(followed)
}

fn refuse_unknown_logs(job: &Job, manifest: &Manifest) -> Result<()> {
    let subjects = job.sources.iter().map(|source| &source.name).chain(job.tables.iter().map(|table| &table.name));
    let of_failing_rows = subjects.flat_map(|name| [format!("rejected/{name}"), format!("warned/{name}")]);
    let mut folders = Vec::from_iter(job.tables.iter().map(|table| table.name.clone()).chain(of_failing_rows));
    folders.retain(|folder| job.format_of(folder).is_delta && !manifest.delta.contains_key(folder));
    let refuse = |folder: &String| match Log::exists(&job.output.join(folder))? {
        true => Err(Error::output(
            job.output.join(folder).join(LOG_FOLDER),
            "a Delta table is in the way, which the manifest does not know",
            "move that table away; or restore a backup into an empty folder, `_thresher` included",
        )),
        false => Ok(()),
    };
    try_map(&folders, refuse).map(drop)
}

fn forget_removed_files(output: &Location, folder: &str, table: &mut DeltaTable) -> Result<()> {
    let paths = Vec::from_iter(table.replaced.keys().map(|path| &path[folder.len() + 1..]));
    let mut sizes = storage::of(output).sizes_of(&output.join(folder), &paths)?.into_iter();
    table.replaced.retain(|_, _| sizes.next().flatten().is_some());
    Ok(())
}

impl Follower<'_> {
    fn compare(&self, unfinished: Option<&BTreeSet<PartitionKey>>) -> Result<Findings> {
        let Self { manifest, folder, table, snapshot, .. } = self;
        let transaction = snapshot.transaction(&manifest.delta_application())?.unwrap_or(0);
        let mut findings =
            Findings { table: DeltaTable::clone(table), pending: unfinished.cloned(), ..Findings::default() };
        let is_in_step = transaction == table.transaction && snapshot.layout == table.layout || unfinished.is_some();
        if !is_in_step {
            self.refuse(|| {
                let cause = match transaction == table.transaction {
                    true => "someone else has changed the columns of this Delta table",
                    false => "the log of this Delta table is from another commit than the manifest, as when only one was restored",
                };
                refusal(&snapshot.log, cause.to_owned())
            })?;
            findings.pending.get_or_insert_default();
        }

        let ours = manifest.files_in(folder);
        let mut theirs: BTreeMap<&PartitionValues, Vec<&DataFile>> = BTreeMap::new();
        snapshot.files.iter().for_each(|file| theirs.entry(&file.partition).or_default().push(file));
        let mut differing = Vec::new();
        for (key, own) in &ours {
            let values = snapshot.layout.values_of_key(key);
            let other = values.as_ref().and_then(|values| theirs.remove(values)).unwrap_or_default();
            differing.extend((!self.are_same(own, &other)).then_some((key, own, values, other)));
        }
        let has_differences = !differing.is_empty() || !theirs.is_empty();
        let changes = if has_differences { foreign_changes(&snapshot.log, manifest, table)? } else { Vec::new() };
        changes.first().map(|change| self.refuse(|| changed_by_others(&snapshot.log, change))).transpose()?;
        let changed = changes.iter().flat_map(|change| &change.partitions);
        let changed = BTreeSet::from_iter(changed.map(|logged| snapshot.partition_of(logged.as_ref()?)));

        let other_rows = || refusal(&snapshot.log, "this Delta table has other rows than were published".into());
        for (key, own, values, other) in differing {
            let is_due = !is_in_step
                || changed.contains(&None)
                || changed.contains(&values)
                || unfinished.is_some_and(|unfinished| unfinished.contains(key));
            if !is_due {
                if let Some(compacted) = self.adopt(key, own, &other)? {
                    findings.compacted.insert(key.clone(), compacted);
                    continue;
                }
                self.refuse(other_rows)?;
            }
            // What is left may be all that there is of its rows.
            let is_unexplained =
                is_in_step && changes.iter().all(|change| change.operation.is_none()) && !changes.is_empty();
            if is_unexplained
                && self.is_any_gone(own)?
                && let Some(compacted) = self.adopt(key, own, &other)?
            {
                findings.doubtful.extend(compacted.files.iter().map(|file| file.path.clone()));
                findings.compacted.insert(key.clone(), compacted);
                continue;
            }
            findings.pending.get_or_insert_default().insert(key.clone());
        }
        if !theirs.is_empty() && findings.pending.is_none() {
            self.refuse(other_rows)?;
            findings.pending = Some(BTreeSet::new());
        }
        self.note_version(&ours, transaction, &mut findings);
        Ok(findings)
    }

    fn refuse(&self, error: impl FnOnce() -> Error) -> Result<()> {
        if self.foreign == ForeignChanges::Refuse { Err(error()) } else { Ok(()) }
    }

    fn path_of(&self, file: &DataFile) -> String {
        format!("{}/{}", self.folder, file.path)
    }

    fn are_same(&self, own: &[&StoredFile], other: &[&DataFile]) -> bool {
        let paths = BTreeSet::from_iter(own.iter().map(|file| &file.path));
        own.len() == other.len()
            && other.iter().all(|file| file.deletion_vector.is_none() && paths.contains(&self.path_of(file)))
    }

    fn is_any_gone(&self, files: &[&StoredFile]) -> Result<bool> {
        let locate = |file: &&StoredFile| self.snapshot.log.table.join(&file.path[self.folder.len() + 1..]);
        Ok(try_map(files, |file| storage::size_of(&locate(file)))?.contains(&None))
    }

    /// `None` if the `other` files cannot have the same rows.
    fn adopt(&self, key: &PartitionKey, own: &[&StoredFile], other: &[&DataFile]) -> Result<Option<Compacted>> {
        let layout = &self.snapshot.layout;
        let ever = self.manifest.tables.get(self.folder).into_iter().flat_map(|table| table.columns.values().flatten());
        let ever = BTreeSet::from_iter(ever.map(|(name, _)| name).filter(|name| !layout.partition_by.contains(name)));
        let adopt = |file: &&DataFile| {
            let path = self.path_of(file);
            if let Some(known) = own.iter().find(|known| known.path == path) {
                return Ok((StoredFile::clone(known), Vec::new()));
            }
            let ParquetFooter { schema, rows } = ParquetFooter::read(&self.snapshot.locate(file))?;
            let adopted = StoredFile { path, rows, size: file.size, ..StoredFile::default() };
            let partition = Some(key.clone()).filter(|key| adopted.partition_in(self.folder).as_ref() != Some(key));
            let lacking = ever.iter().filter(|name| schema.index_of(name).is_err()).map(|name| String::clone(name));
            Ok((StoredFile { partition, ..adopted }, lacking.collect()))
        };
        let (files, lacking): (Vec<_>, Vec<_>) = try_map(other, adopt)?.into_iter().unzip();
        let has_same_count =
            files.iter().map(|file| file.rows).sum::<u64>() == own.iter().map(|file| file.rows).sum::<u64>();
        let is_same = has_same_count && other.iter().all(|file| file.deletion_vector.is_none());
        Ok(is_same.then(|| Compacted { files, lacking: lacking.into_iter().flatten().collect() }))
    }

    /// Notes that the table is checked up to the snapshot, and which files that leaves to earlier versions.
    fn note_version(&self, ours: &BTreeMap<PartitionKey, Vec<&StoredFile>>, transaction: i64, findings: &mut Findings) {
        let (table, version) = (&mut findings.table, self.snapshot.version);
        // Our last commit has a later version than it expected if someone else was quicker.
        let expected = table.next_version();
        table.replaced.values_mut().filter(|since| **since >= expected).for_each(|since| *since = version);
        (table.checked, table.transaction) = (Some(version), table.transaction.max(transaction));
        table.replaced.extend(self.snapshot.files.iter().map(|file| (self.path_of(file), version + 1)));
        for (key, own) in ours {
            let current =
                findings.compacted.get(key).map_or_else(|| own.clone(), |compacted| compacted.files.iter().collect());
            table.replaced.extend(own.iter().map(|file| (file.path.clone(), version)));
            current.iter().for_each(|file| _ = table.replaced.remove(&file.path));
        }
    }
}
