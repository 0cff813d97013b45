//! What a commit is to change in each Delta table. It is part of the journal.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use thresher_base::parallel::try_map;
use thresher_base::{Error, Location, Result};
use thresher_formats::input::StoredFileReader;
use thresher_formats::output::{PartitionKey, delta_statistics};
use thresher_storage::{self as storage, FileRef};

use super::{Pending, changed_by_others, foreign_changes};
use crate::delta::{Layout, Log};
use crate::manifest::{DeltaTable, Manifest, StoredFile};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct DeltaChange {
    /// If the manifest has no Delta table here, its log is removed.
    pub folder: String,
    /// Those that get the files which the manifest has. The others keep what the log has.
    pub partitions: BTreeSet<PartitionKey>,
    /// For each file of those, by its path.
    pub statistics: BTreeMap<String, String>,
    /// The names of the files that are in the staging folder.
    pub staged: BTreeSet<String>,
    pub is_rollback: bool,
}

/// Completes the Delta tables of `new`, of which it has only the layout and `keep_seconds`.
pub fn describe_tables(old: &Manifest, new: &mut Manifest, pending: &Pending) {
    for (folder, wanted) in new.delta.clone() {
        let before = old.delta.get(&folder);
        let (layout, keep_seconds) = (wanted.layout, wanted.keep_seconds);
        let mut table = DeltaTable { layout, keep_seconds, ..before.cloned().unwrap_or_default() };
        let [had, has] = [old, new].map(|manifest| paths(manifest.files_in(&folder).values().flatten()));
        if before != Some(&table) || had != has || pending.contains_key(&folder) {
            let version = table.next_version();
            table.replaced.extend(had.into_iter().map(|path| (path, version)));
            table.replaced.retain(|path, _| !has.contains(path));
            table.transaction += 1;
        }
        new.delta.insert(folder, table);
    }
}

fn paths<'a>(files: impl IntoIterator<Item = &'a &'a StoredFile>) -> BTreeSet<String> {
    files.into_iter().map(|file| file.path.clone()).collect()
}

impl DeltaChange {
    /// `staged` is the folder in which tasks staged their files.
    pub fn all_between(
        (output, staged): (&Location, &Location),
        (old, new): (&Manifest, &Manifest),
        pending: &Pending,
        is_rollback: bool,
    ) -> Result<Vec<Self>> {
        let transaction = |manifest: &Manifest, folder| manifest.delta.get(folder).map(|table| table.transaction);
        let folders = BTreeSet::from_iter(old.delta.keys().chain(new.delta.keys()));
        let folders =
            Vec::from_iter(folders.into_iter().filter(|folder| transaction(old, *folder) != transaction(new, *folder)));
        try_map(&folders, |folder| {
            let (had, has) = (old.files_in(folder), new.files_in(folder));
            let (before, after) = (old.delta.get(*folder), new.delta.get(*folder));
            let is_changed = |(key, files): &(&PartitionKey, &Vec<&StoredFile>)| {
                before.is_none()
                    || had.get(*key).is_none_or(|had| paths(had) != paths(*files))
                    || files.iter().any(|file| file.staged.is_some())
                    || pending.get(*folder).is_some_and(|pending| pending.contains(*key))
            };
            let changed = BTreeMap::from_iter(has.iter().filter(is_changed));
            let files = Vec::from_iter(changed.values().copied().flatten().copied());
            let locate = |file: &StoredFile| match file.staged.as_ref().filter(|_| !file.is_in_place) {
                Some(name) => FileRef { location: staged.join(name), size: file.size, version: None },
                None => file.in_output(output),
            };
            let statistics_of = |file: &&StoredFile| {
                if file.statistics.is_none() && storage::size_of(&locate(file).location)?.is_none() {
                    let cause = "this stored file is gone, and this run cannot make it again";
                    let remedy = "restore it from a backup, or restore its input; or give its partition up with `drop`";
                    return Err(Error::output(output.join(&file.path), cause, remedy));
                }
                let read = || {
                    StoredFileReader::footer(&locate(file), &file.fingerprint())
                        .map(|(_, groups)| delta_statistics(&groups))
                };
                Ok((file.path.clone(), file.statistics.clone().map_or_else(read, Ok)?))
            };
            match after {
                Some(after) => check_kept_files(
                    &output.join(folder),
                    (before.map(|table| &table.layout), &after.layout),
                    &has,
                    &locate,
                )?,
                None => check_folder_names(output, has.values().flatten().copied())?,
            }
            Ok(Self {
                folder: String::clone(folder),
                partitions: changed.into_keys().cloned().collect(),
                statistics: try_map(if after.is_some() { &files } else { &[] }, statistics_of)?.into_iter().collect(),
                staged: files.iter().filter(|file| !file.is_in_place).filter_map(|file| file.staged.clone()).collect(),
                is_rollback,
            })
        })
    }

    /// Finds what would stop its commit, while the run can still fail without a trace.
    pub fn check(&self, output: &Location, new: &Manifest) -> Result<()> {
        let Some(table) = new.delta.get(&self.folder) else { return Ok(()) };
        let Some(log) = Log::open(&output.join(&self.folder))? else { return Ok(()) };
        foreign_changes(&log, new, table)?.first().map_or(Ok(()), |change| Err(changed_by_others(&log, change)))
    }
}

/// A table has one type for each column, so the files that were not written for the present columns must fit them.
fn check_kept_files(
    table: &Location,
    (before, layout): (Option<&Layout>, &Layout),
    files: &BTreeMap<PartitionKey, Vec<&StoredFile>>,
    locate: &(impl Fn(&StoredFile) -> FileRef + Sync),
) -> Result<()> {
    let unfit = |key: &PartitionKey, cause: String| {
        let partition = if key.is_whole() { "the stored rows".to_owned() } else { key.to_string() };
        Error::output(
            table,
            format!("a Delta table has one set of columns, but this run cannot build {partition} again, where {cause}"),
            "run without --partition, and with all input; or keep the column as it was, and add a new one",
        )
    };
    if let Some(key) = files.keys().find(|key| layout.values_of_key(key).is_none()) {
        return Err(unfit(key, "the partition columns are others".into()));
    }
    let is_new = |name: &str| before.and_then(|before| before.type_of(name)) != layout.type_of(name);
    if !layout.columns.iter().any(|(name, _)| is_new(name)) {
        return Ok(());
    }
    let all = files.iter().flat_map(|(key, files)| files.iter().map(move |file| (key, file)));
    let check = |(key, file): &(&PartitionKey, &&StoredFile)| {
        let (schema, _) = StoredFileReader::footer(&locate(file), &file.fingerprint())?;
        let differs =
            |(name, kind): &(String, _)| is_new(name) && layout.type_of(name).is_some_and(|wanted| wanted != kind);
        let other = Layout::new(schema.fields(), Vec::new()).columns.into_iter().find(differs);
        other.map_or(Ok(()), |(name, _)| Err(unfit(key, format!("`{name}` has another type"))))
    };
    try_map(&Vec::from_iter(all.filter(|(_, file)| file.statistics.is_none())), check).map(drop)
}

/// Without a log, only its folders say which partition a file has.
fn check_folder_names<'a>(output: &Location, mut files: impl Iterator<Item = &'a StoredFile>) -> Result<()> {
    files.find(|file| file.partition.is_some()).map_or(Ok(()), |file| {
        Err(Error::output(
            output.join(&file.path),
            "a compaction has left this file in another folder than its partition's, so the table must stay Delta",
            "build it again, with --full-refresh",
        ))
    })
}
