//! Moves a run's files to where readers look.
//!
//! Before the commit, each changed folder is assembled in staging and a journal lists the moves.
//! After it, each folder is swapped with the old one in a single call. Every move can tell whether
//! it was already made, so [`finish`] may be repeated after a crash at any point.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{Access, access};
use serde::{Deserialize, Serialize};
use thresher_base::parallel::try_map;
use thresher_base::{Error, Location, Result};
use thresher_storage::{read_all, unless_absent};

use super::history::{PAGE, REPORT};
use super::manifest::{Manifest, StoredFile, is_part};
use super::{disk, history, objects};
use crate::pages::{self, Details};
use crate::report::Report;

const FORMAT: u32 = 1;
const JOURNAL: &str = "journal.json";

#[derive(Debug, Serialize, Deserialize)]
pub struct Journal {
    format: u32,
    /// Those that go come first, since one that comes may lie inside one of them.
    pub folders: Vec<FolderMove>,
    pub exports: Vec<ExportMove>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct FolderMove {
    pub path: String,
    pub old: Vec<String>,
    pub new: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ExportMove {
    pub path: String,
    /// The new file's name in staging, or `None` if the file goes.
    pub staged: Option<String>,
    /// Whether a file that is there now is ours.
    pub replaces: bool,
}

/// What a commit could not put in place. Paths are relative to the output.
#[derive(Default)]
pub struct Unfinished {
    /// The manifest's files that are neither staged nor in place.
    pub lost: BTreeSet<String>,
    /// The earlier files that stay until those are made again.
    pub superseded_parts: Vec<String>,
    pub superseded_exports: Vec<String>,
    /// Where its journal is.
    pub staging: Option<Location>,
}

impl Journal {
    /// `unfinished` is what is left of the commit of `old`.
    pub fn between(old: &Manifest, new: &Manifest, unfinished: &Unfinished) -> Self {
        let mut folders: BTreeMap<&str, FolderMove> = BTreeMap::new();
        let superseded = unfinished.superseded_parts.iter().filter_map(|path| path.rsplit_once('/'));
        for (folder, name) in old.files().map(StoredFile::folder_and_name).chain(superseded) {
            folders.entry(folder).or_default().old.push(name.to_owned());
        }
        for (folder, name) in new.files().map(StoredFile::folder_and_name) {
            folders.entry(folder).or_default().new.push(name.to_owned());
        }
        let changed = folders.into_iter().filter(|(_, folder)| folder.old != folder.new);
        let mut folders: Vec<_> =
            changed.map(|(path, folder)| FolderMove { path: path.to_owned(), ..folder }).collect();
        folders.sort_by_key(|folder| !folder.new.is_empty());

        let ours: BTreeSet<&String> =
            old.exports().map(|file| &file.path).chain(&unfinished.superseded_exports).collect();
        let going = ours.iter().filter(|path| new.exports().all(|file| file.path != ***path)).map(|path| (*path, None));
        let coming = new.exports().filter(|file| file.staged.is_some()).map(|file| (&file.path, file.staged.clone()));
        let exports = going.chain(coming).map(|(path, staged)| ExportMove {
            path: path.clone(),
            staged,
            replaces: ours.contains(path),
        });
        Self { format: FORMAT, folders, exports: exports.collect() }
    }

    /// Finds what would stop a move, while the run can still fail without a trace.
    pub fn check(&self, output: &Location, new: &Manifest) -> Result<()> {
        if output.is_remote() {
            return objects::check(self, output, new);
        }
        let mut folders: BTreeSet<Location> = BTreeSet::new();
        for export in &self.exports {
            let file = output.join(&export.path);
            if export.staged.is_some() && disk::stat(&file)?.is_some_and(|found| found.is_dir() || !export.replaces) {
                return Err(in_the_way(&file));
            }
            folders.insert(above(output, &export.path));
        }
        for folder in &self.folders {
            if disk::stat(&output.join(&folder.path))?.is_some_and(|found| found.is_symlink()) {
                return Err(in_the_way(&output.join(&folder.path)));
            }
            folder.check_parts(output)?;
            folders.extend([output.join(&folder.path), above(output, &folder.path)]);
        }
        let followed = |location: &Location| {
            unless_absent(location.path().metadata()).map_err(|error| Error::io("read", location, error))
        };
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

    /// Returns once all that [`finish`] needs is on disk.
    pub fn assemble(&self, staging: &Location, files: &Location, report: &Report) -> Result<()> {
        let write_journal = || {
            disk::write(&staging.join(REPORT), report.json().as_bytes())?;
            disk::write(&staging.join(JOURNAL), &serde_json::to_vec(self).map_err(Error::internal)?)
        };
        if staging.is_remote() {
            return write_journal();
        }
        let coming: Vec<_> = self.folders.iter().enumerate().filter(|(_, folder)| !folder.new.is_empty()).collect();
        let assembled = try_map(&coming, |(index, folder)| {
            let assembled = slot(staging, *index);
            disk::create_folder(&assembled)?;
            folder.new.iter().try_for_each(|name| disk::rename(&files.join(name), &assembled.join(name)))?;
            Ok(assembled)
        })?;
        for name in self.exports.iter().filter_map(|export| export.staged.as_ref()) {
            disk::rename(&files.join(name), &staging.join(name))?;
        }
        write_journal()?;
        try_map(&[assembled, vec![staging.clone(), disk::parent(staging)]].concat(), disk::flush_folder).map(drop)
    }
}

pub fn in_the_way(location: &Location) -> Error {
    Error::output(location, "this is in the way, and Thresher did not write it", "move it away, then run again")
}

fn slot(staging: &Location, index: usize) -> Location {
    staging.join(&format!("folder-{index}"))
}

/// The folder that holds `path`.
fn above(output: &Location, path: &str) -> Location {
    output.join(path.rsplit_once('/').map_or("", |(folder, _)| folder))
}

/// Makes the moves of a committed run that are still to be made.
pub fn finish(output: &Location, staging: &Location, manifest: &Manifest) -> Result<Unfinished> {
    let location = staging.join(JOURNAL);
    let names = disk::names(staging)?;
    let has = |file: &str| names.iter().any(|name| name == file);
    if !has(JOURNAL) {
        return Ok(Unfinished::default());
    }
    let journal =
        serde_json::from_slice::<Journal>(&read_all(&location)?).ok().filter(|journal| journal.format == FORMAT);
    let journal = journal.ok_or_else(|| {
        Error::output(&location, "the journal of an interrupted run cannot be read", "use the release that wrote it")
    })?;

    if output.is_remote() {
        let unfinished = objects::make_moves(&journal, output, &staging.join("files"), manifest)?;
        if !unfinished.lost.is_empty() {
            return Ok(unfinished);
        }
    } else {
        make_moves(&journal, output, staging)?;
    }
    if has(REPORT) {
        let folder = history::folder(output, &manifest.run);
        disk::create_folder(&folder)?;
        // Publishing does not depend on the page.
        let _ = place_page(staging, &folder, has(PAGE));
        disk::rename(&staging.join(REPORT), &folder.join(REPORT))?;
    }
    disk::remove_file(&location).map(|()| Unfinished::default())
}

/// A run that could stage no page, or that an earlier release made, gets one from its report alone.
fn place_page(staging: &Location, folder: &Location, is_staged: bool) -> Result<()> {
    if !is_staged {
        // Or else it was moved already.
        let report = Report::parse(&read_all(&staging.join(REPORT))?).filter(|report| report.page.is_none());
        let Some(report) = report else { return Ok(()) };
        disk::write(&staging.join(PAGE), pages::of_run(&report, &Details::default())?.as_bytes())?;
    }
    disk::rename(&staging.join(PAGE), &folder.join(PAGE))
}

fn make_moves(journal: &Journal, output: &Location, staging: &Location) -> Result<()> {
    for (index, folder) in journal.folders.iter().enumerate() {
        folder.make(output, &slot(staging, index))?;
    }
    for export in &journal.exports {
        export.make(output, staging)?;
    }
    let paths =
        journal.folders.iter().map(|folder| &folder.path).chain(journal.exports.iter().map(|export| &export.path));
    let changed: BTreeSet<&str> = paths.flat_map(|path| path.match_indices('/').map(|(end, _)| &path[..end])).collect();
    let changed: Vec<Location> = changed.into_iter().chain([""]).map(|folder| output.join(folder)).collect();
    try_map(&changed, disk::flush_folder).map(drop)
}

impl FolderMove {
    /// Refuses a file of ours that the manifest does not know.
    pub fn check_parts(&self, output: &Location) -> Result<()> {
        let names = disk::names(&output.join(&self.path))?;
        if let Some(name) = names.iter().find(|name| is_part(name) && !self.old.contains(name)) {
            return Err(Error::output(
                output.join(&self.path).join(name),
                "this file is named like Thresher's but is not in the manifest, so its rows might count twice",
                "restore a backup into an empty folder, `_thresher` included, or move such files away",
            ));
        }
        Ok(())
    }

    fn make(&self, output: &Location, slot: &Location) -> Result<()> {
        let target = output.join(&self.path);
        let aside = disk::parent(slot).join(&format!("{}-old", slot.name()));
        match self.new.first() {
            Some(name) if disk::exists(&slot.join(name))? => {
                if !disk::exists(&target)? {
                    disk::create_folder(&above(output, &self.path))?;
                    disk::rename(slot, &target)?;
                } else if !disk::exchange(slot, &target)? {
                    disk::rename(&target, &aside)?;
                    disk::rename(slot, &target)?;
                }
            }
            None if disk::names(&target)?.iter().any(|name| self.old.contains(name)) => disk::rename(&target, &aside)?,
            _ => {}
        }
        for replaced in [slot, &aside] {
            if !disk::exists(replaced)? {
                continue;
            }
            self.old.iter().try_for_each(|name| disk::remove_file(&replaced.join(name)))?;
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
    fn make(&self, output: &Location, staging: &Location) -> Result<()> {
        let (target, folder) = (output.join(&self.path), above(output, &self.path));
        match self.staged.as_ref().map(|name| staging.join(name)) {
            Some(staged) if disk::exists(&staged)? => {
                disk::create_folder(&folder).and_then(|()| disk::rename(&staged, &target))
            }
            Some(_) => Ok(()),
            None => disk::remove_file(&target).map(|()| disk::remove_empty(&folder, output)),
        }
    }
}
