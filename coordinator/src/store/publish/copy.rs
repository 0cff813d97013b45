//! Publishes in an object store, which has no rename.
//!
//! A folder's new files are copied from staging, all at once. When each is confirmed in its place, with its size, the
//! old ones are removed in one request. Staged files stay until all is done, so publishing may be repeated.

use std::collections::{HashMap, HashSet};

use thresher_base::parallel::try_map;
use thresher_base::{Error, Location, Result};
use thresher_storage::{self as storage, FileRef, fault, objects};

use super::{FolderMove, Journal, Publisher, Unfinished, in_the_way};
use crate::manifest::{Manifest, StoredFile, is_part};
use crate::store::audit;

/// The most that S3 copies in one request.
const MAX_COPY_BYTES: u64 = 5 << 30;

pub(super) struct CopyAndRemove;

impl Publisher for CopyAndRemove {
    fn check(&self, journal: &Journal, output: &Location, new: &Manifest) -> Result<()> {
        if let Some(file) = new.exports().find(|file| file.size > MAX_COPY_BYTES) {
            let cause = "a table with `file` is over the limit of 5 GiB for an object store";
            return Err(Error::output(
                output.join(&file.path),
                cause,
                "leave `file` out, so that the table is a folder",
            ));
        }
        for export in journal.exports.iter().filter(|export| export.staged.is_some() && !export.replaces) {
            if storage::size_of(&output.join(&export.path))?.is_some() {
                return Err(in_the_way(&output.join(&export.path)));
            }
        }
        try_map(&journal.folders, |folder| folder.check_parts(output)).map(drop)
    }

    /// The files are copied from where the tasks wrote them.
    fn stage(&self, _: &Journal, _: &Location, _: &Location, _: &Location) -> Result<Vec<Location>> {
        Ok(Vec::new())
    }

    /// A folder or `file` of which a new file is lost keeps what it has. So does all that was only to be removed, since the
    /// lost files may have taken over its rows.
    fn publish(
        &self,
        journal: &Journal,
        output: &Location,
        staging: &Location,
        manifest: &Manifest,
    ) -> Result<Unfinished> {
        let staged = staging.join("files");
        let files: HashMap<&String, &StoredFile> =
            manifest.files().chain(manifest.exports()).map(|file| (&file.path, file)).collect();
        let listed = objects::list(&staged)?;
        let listed: HashMap<&str, &FileRef> = listed.iter().map(|file| (file.location.name(), file)).collect();
        // Returns the path if the file is neither staged nor already in place.
        let place = |name: &str, path: String| {
            let target = output.join(&path);
            fault::before_change("write", &target)?;
            let file = files.get(&path).ok_or_else(|| Error::internal(format!("{path} is not in the manifest")))?;
            let is_copied = match listed.get(name).filter(|source| is_part(name) && source.size == file.size) {
                Some(source) => objects::copy_to_new_name(source, &target)?,
                None => objects::copy(&staged.join(name), &target, Some(file.size))?,
            };
            let is_placed = is_copied
                || match is_part(name) {
                    true => storage::size_of(&target)? == Some(file.size),
                    false => audit::is_export_intact(output, file)?,
                };
            Ok::<_, Error>((!is_placed).then_some(path))
        };
        let new_names: HashSet<&String> = journal.folders.iter().flat_map(|folder| &folder.new).collect();
        let old_paths = |folder: &FolderMove| -> Vec<String> {
            let names = folder.old.iter().filter(|name| !new_names.contains(name));
            names.map(|name| format!("{}/{name}", folder.path)).collect()
        };
        let remove =
            |paths: &[String]| storage::remove_files(&paths.iter().map(|path| output.join(path)).collect::<Vec<_>>());

        let (removed, added): (Vec<_>, Vec<_>) = journal.folders.iter().partition(|folder| folder.new.is_empty());
        let lost = try_map(&added, |folder| {
            let added = Vec::from_iter(folder.new.iter().filter(|name| !folder.old.contains(name)));
            let lost = try_map(&added, |name| place(name, format!("{}/{name}", folder.path)))?;
            let lost: Vec<String> = lost.into_iter().flatten().collect();
            if lost.is_empty() {
                remove(&old_paths(folder))?;
            }
            Ok(lost)
        })?;
        let mut unfinished = Unfinished::default();
        for (folder, lost) in added.into_iter().zip(lost).filter(|(_, lost)| !lost.is_empty()) {
            unfinished.lost.extend(lost);
            unfinished.superseded_parts.extend(old_paths(folder));
        }
        for export in &journal.exports {
            match &export.staged {
                Some(name) => unfinished.lost.extend(place(name, export.path.clone())?),
                None => unfinished.superseded_exports.push(export.path.clone()),
            }
        }
        unfinished.superseded_parts.extend(removed.into_iter().flat_map(old_paths));
        if !unfinished.lost.is_empty() {
            return Ok(unfinished);
        }
        remove(&[unfinished.superseded_parts, unfinished.superseded_exports].concat()).map(|()| Unfinished::default())
    }
}
