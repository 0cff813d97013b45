//! Puts a committed change's files in place, and commits it in the table's log.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use thresher_base::parallel::try_map;
use thresher_base::{Error, Location, Result};
use thresher_storage::{self as storage};

use super::change::DeltaChange;
use super::{foreign_changes, vacuum};
use crate::delta::{Commit, DataFile, LOG_FOLDER, Log, NewFile, Snapshot};
use crate::manifest::{DeltaTable, Manifest, StoredFile};
use crate::store::audit;

/// How often a commit is tried again because someone else has taken its version.
const ATTEMPTS: usize = 20;

impl DeltaChange {
    /// It may be repeated. If the change cannot be made, it returns the manifest's files that are lost. There are none
    /// if someone else's change is in the way.
    pub fn publish(&self, output: &Location, staging: &Location, manifest: &Manifest) -> Result<Option<Vec<String>>> {
        let (root, all) = (output.join(&self.folder), manifest.files_in(&self.folder));
        let files = Vec::from_iter(self.partitions.iter().filter_map(|key| all.get(key)).flatten().copied());
        let Some(table) = manifest.delta.get(&self.folder) else {
            let lost = self.place(output, staging, &files)?;
            return if lost.is_empty() { self.remove_log(output, manifest).map(|()| None) } else { Ok(Some(lost)) };
        };
        for _ in 0..ATTEMPTS {
            let base = Log::open(&root)?.map(Snapshot::of).transpose()?;
            if let Some(base) = &base
                && base.transaction(&manifest.delta_application())? >= Some(table.transaction)
            {
                // Its writer may have died before it was durable.
                return storage::flush_folder(&root.join(LOG_FOLDER)).map(|()| None);
            }
            let lost = self.place(output, staging, &files)?;
            let is_obstructed = match &base {
                Some(base) => {
                    base.check_writable().is_err() || !foreign_changes(&base.log, manifest, table)?.is_empty()
                }
                None => table.checked.is_some(),
            };
            if is_obstructed || !lost.is_empty() {
                return Ok(Some(lost));
            }
            if self.commit(&root, staging, (manifest, table), base.as_ref())? {
                return Ok(None);
            }
        }
        Err(Error::output(&root, "other writers kept committing to this Delta table", "run again"))
    }

    /// Returns the paths of those that are neither staged nor in place. The staged ones stay, since a VACUUM may remove
    /// a file until the log has it.
    fn place(&self, output: &Location, staging: &Location, files: &[&StoredFile]) -> Result<Vec<String>> {
        let (root, within) = (output.join(&self.folder), self.folder.len() + 1);
        let expected = Vec::from_iter(files.iter().map(|file| (&file.path[within..], file.size)));
        let absent = audit::not_found(&root, &expected)?;
        let place = |path: &&str| {
            let target = root.join(path);
            target.parent().iter().try_for_each(storage::create_folder)?;
            let is_placed = self.staged.contains(target.name())
                && storage::duplicate(&staging.join("files").join(target.name()), &target)?;
            Ok((!is_placed).then(|| format!("{}/{path}", self.folder)))
        };
        let lost = try_map(&absent, place)?.into_iter().flatten().collect();
        let above = files.iter().flat_map(|file| file.path.match_indices('/').map(|(end, _)| &file.path[..end]));
        let folders = Vec::from_iter(BTreeSet::from_iter(above.chain([""])));
        try_map(&folders, |folder| storage::flush_folder(&output.join(folder)))?;
        Ok(lost)
    }

    /// Removes what the log has, and not what the manifest once had: someone may have compacted that.
    fn commit(
        &self,
        root: &Location,
        staging: &Location,
        (manifest, table): (&Manifest, &DeltaTable),
        base: Option<&Snapshot>,
    ) -> Result<bool> {
        let (mut wanted, mut kept) = (BTreeMap::new(), BTreeSet::new());
        for (key, files) in manifest.files_in(&self.folder) {
            let values = table.layout.values_of_key(&key);
            let values = values.ok_or_else(|| Error::internal(format!("{key} is no partition of {}", self.folder)))?;
            if !self.partitions.contains(&key) {
                kept.extend(base.and_then(|base| base.layout.values_of_key(&key)));
                continue;
            }
            wanted.extend(files.into_iter().map(|file| (&file.path[self.folder.len() + 1..], (file, values.clone()))));
        }
        let stays = |file: &&DataFile| {
            kept.contains(&file.partition) || file.deletion_vector.is_none() && wanted.contains_key(&*file.path)
        };
        let (staying, removed): (Vec<_>, Vec<_>) = base.iter().flat_map(|base| &base.files).partition(stays);
        let staying = HashSet::<_>::from_iter(staying.iter().map(|file| &*file.path));
        let added = wanted.iter().filter(|(path, _)| !staying.contains(**path)).map(|(path, (file, partition))| {
            NewFile { path, size: file.size, partition, statistics: self.statistics.get(&file.path) }
        });
        let commit = Commit {
            base,
            layout: &table.layout,
            keep_versions: table.keep_versions(),
            application: &manifest.delta_application(),
            transaction: table.transaction,
            run: &manifest.run,
            operation: if self.is_rollback { "RESTORE" } else { "WRITE" },
            added: added.collect(),
            removed,
        };
        commit.write(root, &staging.join(&format!("delta-{}.json", storage::unique_name())))
    }

    /// What is left is a plain folder, or nothing.
    fn remove_log(&self, output: &Location, manifest: &Manifest) -> Result<()> {
        let root = output.join(&self.folder);
        // Without its oldest entries a log still gives the latest version, or none. It never gives an earlier one.
        storage::of(&root).remove_matching(&root.join(LOG_FOLDER), |_| true, &|| Ok(()))?;
        let listed = HashSet::<_>::from_iter(manifest.files().map(|file| &file.path));
        let unlisted = vacuum::parquet_files(output, &self.folder)?.into_iter().filter(|path| !listed.contains(path));
        vacuum::remove(output, unlisted)?;
        storage::of(&root).remove_matching(&root, |name| name.starts_with("deletion_vector_"), &|| Ok(()))?;
        storage::flush_folder(&root)
    }
}
