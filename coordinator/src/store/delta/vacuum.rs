//! Writes checkpoints, and removes the files and log entries that no version within `keep_versions` needs.

use std::collections::{BTreeSet, HashSet};

use chrono::Utc;
use thresher_base::parallel::try_map;
use thresher_base::{Location, Result};
use thresher_storage::{self as storage, disk};

use crate::delta::{Log, Snapshot};
use crate::manifest::{DeltaTable, Manifest, is_part};
use crate::store::commits;

/// The most commits that a reader must replay after a checkpoint.
const CHECKPOINT_INTERVAL: u64 = 10;

type Guard<'a> = &'a (dyn Fn() -> Result<()> + Sync);

/// The logs must have all of the manifest's commits. `guard` fails once the output's lock is lost.
pub fn vacuum(output: &Location, manifest: &Manifest, guard: Guard) -> Result<()> {
    if manifest.delta.is_empty() {
        return Ok(());
    }
    let listed = HashSet::<_>::from_iter(manifest.files().map(|file| &file.path));
    let vacuum_table = |(folder, table): &(&String, &DeltaTable)| {
        let Some(oldest_kept) = trim_log(&output.join(folder), manifest, table, guard)? else { return Ok(Vec::new()) };
        let is_needless = |path: &String| match table.replaced.get(path) {
            Some(&since) => Some(since) <= oldest_kept,
            // A task or a run that failed has left it.
            None => path.rsplit('/').next().is_some_and(is_part) && !listed.contains(path),
        };
        Ok(parquet_files(output, folder)?.into_iter().filter(is_needless).collect())
    };
    let mut needless = try_map(&Vec::from_iter(&manifest.delta), vacuum_table)?.concat();
    if needless.is_empty() {
        return Ok(());
    }
    if commits::keeps_delta_files_in_place(output) {
        let earlier = try_map(&manifest.earlier, |commit| commits::load(output, commit))?;
        let needed = HashSet::<_>::from_iter(earlier.iter().flat_map(Manifest::files).map(|file| &file.path));
        needless.retain(|path| !needed.contains(path));
    }
    // Files that were listed while the lock was still held cannot belong to a later run.
    guard()?;
    remove(output, needless)
}

/// Returns the oldest version that must stay readable, if that is not the first. `None` if there is no log.
fn trim_log(root: &Location, manifest: &Manifest, table: &DeltaTable, guard: Guard) -> Result<Option<Option<u64>>> {
    let Some(mut log) = Log::open(root)? else { return Ok(None) };
    // The statistics in earlier entries have values too.
    let (forgets, latest) = (manifest.forgotten_before.as_ref() == Some(&manifest.run), log.latest_version());
    let cutoff = Utc::now().timestamp_millis() - table.keep_versions().as_millis() as i64;
    let oldest_kept = if forgets { Some(latest) } else { log.version_at(cutoff) };
    let behind = latest - log.latest_checkpoint(latest).unwrap_or(0);
    // The next run must still see what others have done since this one looked.
    let start = oldest_kept.map(|oldest| oldest.min(table.next_version()));
    let mut checkpoint = start.and_then(|start| log.latest_checkpoint(start));
    if behind >= CHECKPOINT_INTERVAL || forgets && behind > 0 {
        let snapshot = Snapshot::of(log)?;
        snapshot.write_checkpoint()?;
        (checkpoint, log) = (start.filter(|start| *start == latest).or(checkpoint), snapshot.log);
    }
    let entries = log.entries_before(checkpoint.unwrap_or(0));
    if !entries.is_empty() {
        guard()?;
        storage::remove_files(&entries)?;
    }
    Ok(Some(oldest_kept))
}

/// Removes what an attempt has written in place in these folders. Its files' names have this `ending`.
pub fn remove_files_of_attempt(output: &Location, folders: &[String], ending: &str) -> Result<()> {
    let files = try_map(folders, |folder| parquet_files(output, folder))?.concat();
    remove(output, files.into_iter().filter(|path| path.ends_with(ending)))
}

/// The paths in the output of those in a table's folder, but for the log's.
pub(super) fn parquet_files(output: &Location, folder: &str) -> Result<Vec<String>> {
    let (root, is_data) = (output.join(folder), |_: usize, name: &str| !name.starts_with(['_', '.']));
    let found = storage::of(&root).find(&root, |name| name.ends_with(".parquet") && !name.contains('='), &is_data)?;
    Ok(found.into_iter().map(|path| format!("{folder}/{path}")).collect())
}

pub(super) fn remove(output: &Location, paths: impl IntoIterator<Item = String>) -> Result<()> {
    let files = Vec::from_iter(paths.into_iter().map(|path| output.join(&path)));
    storage::remove_files(&files)?;
    if storage::capabilities(output).empty_folders {
        BTreeSet::from_iter(files.iter().filter_map(Location::parent))
            .iter()
            .for_each(|folder| disk::remove_empty(folder, output));
    }
    Ok(())
}
