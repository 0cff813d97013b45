//! Publishes where a rename is atomic.
//!
//! Before the commit, each changed folder is assembled in staging. After it, each is swapped with the old one in a
//! single call.

use std::collections::BTreeSet;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{Access, access};
use thresher_base::parallel::try_map;
use thresher_base::{Error, Location, Result};
use thresher_storage::{self as storage, disk};

use super::{ExportMove, FolderMove, Journal, Publisher, Unfinished, in_the_way};
use crate::manifest::Manifest;

pub(super) struct SwapFolders;

impl Publisher for SwapFolders {
    fn check(&self, journal: &Journal, output: &Location, _: &Manifest) -> Result<()> {
        let mut folders: BTreeSet<Location> = BTreeSet::new();
        for export in &journal.exports {
            let file = output.join(&export.path);
            if export.staged.is_some()
                && disk::link_metadata(&file)?.is_some_and(|found| found.is_dir() || !export.replaces)
            {
                return Err(in_the_way(&file));
            }
            folders.insert(parent_of(output, &export.path));
        }
        for folder in &journal.folders {
            if disk::link_metadata(&output.join(&folder.path))?.is_some_and(|found| found.is_symlink()) {
                return Err(in_the_way(&output.join(&folder.path)));
            }
            folder.check_parts(output)?;
            folders.extend([output.join(&folder.path), parent_of(output, &folder.path)]);
        }
        let followed = |location: &Location| disk::metadata_of("read", location);
        let own_device = followed(output)?.map(|found| found.dev());
        for mut location in folders {
            while !disk::exists(&location)? {
                location = location.parent().unwrap_or_else(Location::root);
            }
            let Some(found) = followed(&location)?.filter(Metadata::is_dir) else { return Err(in_the_way(&location)) };
            if Some(found.dev()) != own_device {
                let cause = "this is on another file system than the output, so files cannot be moved to it atomically";
                return Err(Error::output(&location, cause, "keep the whole output on one file system"));
            }
            access(location.path(), Access::WRITE_OK).map_err(|error| Error::io("write", &location, error.into()))?;
        }
        Ok(())
    }

    fn stage(
        &self,
        journal: &Journal,
        output: &Location,
        staging: &Location,
        files: &Location,
    ) -> Result<Vec<Location>> {
        let added: Vec<_> = journal.folders.iter().enumerate().filter(|(_, folder)| !folder.new.is_empty()).collect();
        let mut to_flush = try_map(&added, |(index, folder)| {
            let assembled = assembled_folder(staging, *index);
            storage::create_folder(&assembled)?;
            for name in &folder.new {
                // A rollback stages again what it has found damaged.
                let stays = folder.old.contains(name) && !disk::exists(&files.join(name))?;
                if !(stays && storage::duplicate(&output.join(&folder.path).join(name), &assembled.join(name))?) {
                    storage::rename(&files.join(name), &assembled.join(name))?;
                }
            }
            Ok(assembled)
        })?;
        for name in journal.exports.iter().filter_map(|export| export.staged.as_ref()) {
            storage::rename(&files.join(name), &staging.join(name))?;
        }
        to_flush.push(staging.clone());
        to_flush.extend(staging.parent());
        Ok(to_flush)
    }

    fn publish(&self, journal: &Journal, output: &Location, staging: &Location, _: &Manifest) -> Result<Unfinished> {
        for (index, folder) in journal.folders.iter().enumerate() {
            folder.swap(output, staging, index)?;
        }
        for export in &journal.exports {
            export.rename(output, staging)?;
        }
        let paths =
            journal.folders.iter().map(|folder| &folder.path).chain(journal.exports.iter().map(|export| &export.path));
        let changed: BTreeSet<&str> =
            paths.flat_map(|path| path.match_indices('/').map(|(end, _)| &path[..end])).collect();
        let changed: Vec<Location> = changed.into_iter().chain([""]).map(|folder| output.join(folder)).collect();
        try_map(&changed, storage::flush_folder)?;
        Ok(Unfinished::default())
    }
}

/// Where the folder with this index in the journal is assembled.
fn assembled_folder(staging: &Location, index: usize) -> Location {
    staging.join(&format!("folder-{index}"))
}

/// The folder that holds `path`.
fn parent_of(output: &Location, path: &str) -> Location {
    output.join(path.rsplit_once('/').map_or("", |(folder, _)| folder))
}

impl FolderMove {
    fn swap(&self, output: &Location, staging: &Location, index: usize) -> Result<()> {
        let target = output.join(&self.path);
        let assembled = &assembled_folder(staging, index);
        let aside = staging.join(&format!("{}-old", assembled.name()));
        let holds = |folder: &Location, name: &String| disk::exists(&folder.join(name));
        // Whether the swap is still to be made shows in a file that only one of the two folders has.
        let is_due = match (
            self.new.iter().find(|name| !self.old.contains(name)),
            self.old.iter().find(|name| !self.new.contains(name)),
        ) {
            (Some(added), _) => holds(assembled, added)?,
            (None, Some(removed)) => disk::exists(assembled)? && (holds(&target, removed)? || !disk::exists(&target)?),
            (None, None) => false,
        };
        match self.new.first() {
            Some(_) if is_due => {
                if !disk::exists(&target)? {
                    storage::create_folder(&parent_of(output, &self.path))?;
                    storage::rename(assembled, &target)?;
                } else if !disk::exchange(assembled, &target)? {
                    storage::rename(&target, &aside)?;
                    storage::rename(assembled, &target)?;
                }
            }
            None if storage::names(&target)?.iter().any(|name| self.old.contains(name)) => {
                storage::rename(&target, &aside)?
            }
            _ => {}
        }
        for replaced in [assembled, &aside] {
            if !disk::exists(replaced)? {
                continue;
            }
            self.old.iter().try_for_each(|name| storage::remove_file(&replaced.join(name)))?;
            // Whatever is left was put there by someone else.
            disk::move_contents(replaced, &target)?;
        }
        if self.new.is_empty() {
            disk::remove_empty(&target, output);
        }
        Ok(())
    }
}

impl ExportMove {
    fn rename(&self, output: &Location, staging: &Location) -> Result<()> {
        let (target, folder) = (output.join(&self.path), parent_of(output, &self.path));
        match self.staged.as_ref().map(|name| staging.join(name)) {
            Some(staged) if disk::exists(&staged)? => {
                storage::create_folder(&folder).and_then(|()| storage::rename(&staged, &target))
            }
            Some(_) => Ok(()),
            None => storage::remove_file(&target).map(|()| disk::remove_empty(&folder, output)),
        }
    }
}
