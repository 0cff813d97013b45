//! Compares the files in an output with its manifest.

use std::collections::{BTreeSet, HashSet};

use thresher_base::parallel::try_map;
use thresher_base::wording::abbreviated_list;
use thresher_base::{Error, Location, Result};
use thresher_job::Job;
use thresher_storage::{self as storage, FileRef};

use crate::manifest::{Manifest, STATE_FOLDER, STORED_ROWS, StoredFile, is_part, is_written_in_place};

/// These have a folder for each source or table.
const SHARED_FOLDERS: [&str; 5] = ["rejected", "warned", "_thresher/tables", STORED_ROWS, STATE_FOLDER];
const SET_ASIDE: &str = "_thresher/set-aside";

/// The manifest's files that someone has removed, or changed in size.
pub fn missing_files(output: &Location, manifest: &Manifest) -> Result<BTreeSet<String>> {
    let files: Vec<&StoredFile> = manifest.all_files().collect();
    let expected: Vec<_> = files.iter().map(|file| (file.path.as_str(), file.size)).collect();
    Ok(not_found(output, &expected)?.into_iter().map(str::to_owned).collect())
}

/// Those of these paths under `folder` at which there is no file of the given size.
pub(super) fn not_found<'a>(folder: &Location, files: &[(&'a str, u64)]) -> Result<Vec<&'a str>> {
    let paths: Vec<&str> = files.iter().map(|(path, _)| *path).collect();
    let sizes = storage::of(folder).sizes_of(folder, &paths)?;
    Ok(files.iter().zip(sizes).filter(|((_, size), found)| *found != Some(*size)).map(|((path, _), _)| *path).collect())
}

/// Whether a table's `file` is there as it was written. This reads all of it.
pub(super) fn is_export_intact(output: &Location, export: &StoredFile) -> Result<bool> {
    let file = FileRef { location: output.join(&export.path), size: export.size, version: None };
    if storage::size_of(&file.location)? != Some(export.size) {
        return Ok(false);
    }
    export.checksum.as_ref().map_or(Ok(true), |checksum| Ok(storage::digest_of(&file)? == *checksum))
}

/// The Parquet files of Thresher's that are neither in the manifest nor `superseded`. Whoever reads the folders would
/// count their rows, and tables that are built from the manifest would not.
pub fn unlisted_files(job: &Job, manifest: &Manifest, superseded: &[String]) -> Result<Vec<String>> {
    let output = &job.output;
    let tables = job.tables.iter().map(|table| &table.name).chain(manifest.tables.keys());
    let own: BTreeSet<&str> = tables.map(String::as_str).chain(SHARED_FOLDERS).collect();
    let plain = Vec::from_iter(own.iter().filter(|folder| !manifest.delta.contains_key(**folder)));
    let mut parts = try_map(&plain, |folder| parts_in(output, folder))?.concat();
    if manifest.run.is_empty() {
        parts.extend(parts_of_unknown_tables(job, &own)?);
    }
    let known: HashSet<&String> = manifest.files().map(|file| &file.path).chain(superseded).collect();
    // Only its log says which files a Delta table has. One that has no log yet may have those of a run that failed.
    let is_for_delta = |path: &String| {
        let is_declared = || path.match_indices('/').any(|(end, _)| job.format_of(&path[..end]).is_delta);
        manifest.is_in_delta_table(path) || path.rsplit('/').next().is_some_and(is_written_in_place) && is_declared()
    };
    parts.retain(|path| !known.contains(path) && !is_for_delta(path));
    Ok(parts)
}

/// Moves files to where no reader looks, and returns that folder.
pub(super) fn set_aside(output: &Location, run: &str, paths: &[String]) -> Result<Location> {
    let aside = output.join(SET_ASIDE).join(run);
    for path in paths {
        let (from, to) = (output.join(path), aside.join(path));
        to.parent().iter().try_for_each(storage::create_folder)?;
        storage::rename(&from, &to)?;
        storage::remove_file(&from)?;
    }
    Ok(aside)
}

pub(super) fn remove_set_aside(output: &Location, guard: &dyn Fn() -> Result<()>) -> Result<()> {
    storage::of(output).remove_matching(&output.join(SET_ASIDE), is_part, guard)
}

pub(super) fn refuse_unlisted_files(job: &Job, manifest: &Manifest, superseded: &[String]) -> Result<()> {
    let (output, parts) = (&job.output, unlisted_files(job, manifest, superseded)?);
    if parts.is_empty() {
        return Ok(());
    }
    let (cause, remedy) = match manifest.run.is_empty() {
        true => (
            "this holds Thresher's files but no manifest, so what they were made from is not known",
            "restore a backup into an empty folder, `_thresher` included; or start afresh in an empty output",
        ),
        false => (
            "these files are named like Thresher's but are not in the manifest, so their rows might count twice",
            "if a backup was copied over this output, restore it into an empty folder, `_thresher` included; \
             or `verify --repair` sets these files aside",
        ),
    };
    Err(Error::output(output, format!("{cause}: {}", abbreviated_list(&parts)), remedy))
}

/// Without a manifest, any folder that is not input may be a table that the job once had.
fn parts_of_unknown_tables(job: &Job, own: &BTreeSet<&str>) -> Result<Vec<String>> {
    let output = job.output.canonical();
    let sources: Vec<Location> = job.sources.iter().map(|source| source.location.canonical()).collect();
    let is_input = |folder: Location| {
        let folder = folder.canonical();
        sources.iter().any(|source| source.relative_to(&folder).is_some())
    };
    let mut folders = storage::names(&output)?;
    folders
        .retain(|name| !name.starts_with(['_', '.']) && !own.contains(name.as_str()) && !is_input(output.join(name)));
    let parts = try_map(&folders, |folder| match parts_in(&output, folder) {
        // One that this user may not read, such as `lost+found`, is not one that the job writes to.
        Err(error) if !error.is_retryable() => Ok(Vec::new()),
        parts => parts,
    })?;
    Ok(parts.concat())
}

/// The paths of the `part-*.parquet` files in a table's folder, or a shared one, and in its `name=value` folders.
fn parts_in(output: &Location, folder: &str) -> Result<Vec<String>> {
    let free_levels = usize::from(SHARED_FOLDERS.contains(&folder));
    let is_followed = |level: usize, name: &str| level < free_levels || name.contains('=');
    let root = output.join(folder);
    let parts = storage::of(&root).find(&root, is_part, &is_followed)?;
    Ok(parts.into_iter().map(|path| format!("{folder}/{path}")).collect())
}
