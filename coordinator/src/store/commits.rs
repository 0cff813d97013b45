//! The earlier commits that `rollback` can restore.
//!
//! ```text
//! OUTPUT/_thresher/commits/RUN.json    the manifest of the commit that RUN made
//! OUTPUT/_thresher/retired/NAME        a file that an earlier commit lists and the current one does not
//! ```
//!
//! Both are written before the commit that names them in [`Manifest::earlier`], and removed after the one that stops
//! naming them. So a crash leaves at most files that nothing needs, which [`tidy`] removes.

use std::collections::{BTreeMap, HashSet};

use thresher_base::digest::Digest;
use thresher_base::parallel::try_map;
use thresher_base::{Location, Result};
use thresher_storage::{self as storage};

use super::lock::Lock;
use super::{STATE, audit, history, manifest_file};
use crate::manifest::{Manifest, StoredFile};

fn commits_folder(output: &Location) -> Location {
    output.join(STATE).join("commits")
}

fn retired_folder(output: &Location) -> Location {
    output.join(STATE).join("retired")
}

/// Whether the replaced files of a Delta table stay where they are, because to retire them would take a copy.
pub fn keeps_delta_files_in_place(output: &Location) -> bool {
    !storage::capabilities(output).atomic_rename
}

/// Where a file is kept that only earlier commits than `current` have.
pub fn retired_file(output: &Location, current: &Manifest, name: &str, file: &StoredFile) -> Result<Location> {
    let retired = retired_folder(output).join(name);
    let is_in_place = current.is_in_delta_table(&file.path) && storage::size_of(&retired)?.is_none();
    Ok(if is_in_place { output.join(&file.path) } else { retired })
}

/// A manifest's files, by the names that they have once they are retired. No other content ever has such a name.
pub fn files_by_name(manifest: &Manifest) -> BTreeMap<String, &StoredFile> {
    let parts = manifest.files().map(|file| (file.folder_and_name().1.to_owned(), file));
    // A table's `file` keeps its path, but is written together with Parquet files that do not.
    let exports = manifest.tables.values().filter_map(|table| {
        let (export, parts) = (table.export.as_ref()?, Vec::from_iter(table.files().map(|file| &file.path)));
        Some((format!("{}.export", Digest::of(&(&export.path, &export.checksum, parts))), export))
    });
    parts.chain(exports).collect()
}

/// The files that `manifest` has and `other` has not.
pub fn files_not_in<'a>(manifest: &'a Manifest, other: &Manifest) -> BTreeMap<String, &'a StoredFile> {
    let (mut files, others) = (files_by_name(manifest), files_by_name(other));
    files.retain(|name, _| !others.contains_key(name));
    files
}

pub fn load(output: &Location, commit: &str) -> Result<Manifest> {
    manifest_file::load_earlier(&commits_folder(output).join(&format!("{commit}.json")))
}

/// An earlier commit, as it can be restored after `current`.
pub fn load_restorable(output: &Location, commit: &str, current: &Manifest) -> Result<Manifest> {
    let mut earlier = load(output, commit)?;
    earlier.take_compacted_files(current);
    Ok(earlier)
}

/// Keeps all that `new` replaces and that its earlier commits need. `staging` takes temporary files.
pub(super) fn retire(output: &Location, staging: &Location, lock: &Lock, old: &Manifest, new: &Manifest) -> Result<()> {
    if new.earlier.is_empty() || new.commit == old.commit {
        return Ok(());
    }
    let (commits, retired) = (commits_folder(output), retired_folder(output));
    [&commits, &retired].into_iter().try_for_each(storage::create_folder)?;
    // A file that is gone is found missing by whoever wants it back.
    let mut files = Vec::from_iter(files_not_in(old, new));
    files.retain(|(_, file)| !(keeps_delta_files_in_place(output) && new.is_in_delta_table(&file.path)));
    try_map(&files, |(name, file)| {
        let mut source = output.join(&file.path);
        // The path of a table's `file` holds what a later run has put there, if this one has stalled.
        if old.exports().any(|export| export.path == file.path) {
            let own = staging.join(&format!("earlier-{name}"));
            storage::duplicate(&source, &own).and_then(|_| lock.check_held(output))?;
            source = own;
        }
        storage::duplicate(&source, &retired.join(name))
    })?;
    let file = commits.join(&format!("{}.json", old.commit));
    storage::of(&file).write_atomically(&staging.join("earlier.json"), &file, &manifest_file::encode(old)?)?;
    [&commits, &retired].into_iter().try_for_each(storage::flush_folder)
}

/// Removes what `current` no longer needs of earlier commits, and what `--forget` has given up.
pub(super) fn tidy(output: &Location, lock: &Lock, current: &Manifest) -> Result<()> {
    let (commits, retired) = (commits_folder(output), retired_folder(output));
    let (mut manifests, mut files) = (storage::names(&commits)?, storage::names(&retired)?);
    // Files that are listed while the lock is still held cannot belong to a later run.
    let guard = || lock.check_held(output);
    manifests.retain(|name| {
        name.strip_suffix(".json").is_some_and(|commit| current.earlier.iter().all(|kept| kept != commit))
    });
    if !files.is_empty() {
        let earlier = try_map(&current.earlier, |commit| load(output, commit))?;
        let needed: HashSet<String> =
            earlier.iter().flat_map(|earlier| files_not_in(earlier, current).into_keys()).collect();
        files.retain(|name| !needed.contains(name));
    }
    let unused: Vec<_> =
        files.iter().map(|name| retired.join(name)).chain(manifests.iter().map(|name| commits.join(name))).collect();
    if !unused.is_empty() {
        guard()?;
        storage::remove_files(&unused)?;
    }
    if current.forgotten_before.as_ref() == Some(&current.run) {
        history::remove_all_but(output, &current.run, &guard)?;
        audit::remove_set_aside(output, &guard)?;
    }
    Ok(())
}
