//! Moves a run's files to where readers look.
//!
//! Before the commit, a [`Journal`] lists the moves. After it, a [`Publisher`] makes them. Every move can tell whether
//! it was already made, so [`finish`] may be repeated after a crash at any point.

mod copy;
mod swap;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use thresher_base::parallel::try_map;
use thresher_base::{Error, Location, Result};
use thresher_storage::{self as storage};

use super::delta::{DeltaChange, Pending};
use super::history::{self, PAGE, REPORT};
use crate::manifest::{Manifest, StoredFile, is_part};
use crate::report::Report;

const FORMAT: u32 = 1;
const JOURNAL: &str = "journal.json";

#[derive(Debug, Serialize, Deserialize)]
pub struct Journal {
    format: u32,
    /// Folders that are removed come first, since a new folder may lie inside one of them.
    pub folders: Vec<FolderMove>,
    pub exports: Vec<ExportMove>,
    /// Their folders are not among `folders`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub delta: Vec<DeltaChange>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct FolderMove {
    pub path: String,
    pub old: Vec<String>,
    /// Those that are also in `old` stay.
    pub new: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ExportMove {
    pub path: String,
    /// The new file's name in staging, or `None` if the file is removed.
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
    pub delta: Pending,
    /// Where its journal is.
    pub staging: Option<Location>,
}

pub enum Finish {
    /// `without_page` is the run's report, if the run staged no page.
    Published {
        without_page: Option<Box<Report>>,
    },
    Incomplete(Unfinished),
}

/// A way to make a journal's moves.
trait Publisher {
    /// Finds what would stop a move, while the run can still fail without a trace.
    fn check(&self, journal: &Journal, output: &Location, new: &Manifest) -> Result<()>;

    /// Arranges the staged `files` before the commit. Returns the folders to flush once the journal is written.
    fn stage(
        &self,
        journal: &Journal,
        output: &Location,
        staging: &Location,
        files: &Location,
    ) -> Result<Vec<Location>>;

    /// Makes the moves that are still to be made. It may be repeated.
    fn publish(
        &self,
        journal: &Journal,
        output: &Location,
        staging: &Location,
        manifest: &Manifest,
    ) -> Result<Unfinished>;
}

fn publisher(output: &Location) -> &'static dyn Publisher {
    if storage::capabilities(output).atomic_rename { &swap::SwapFolders } else { &copy::CopyAndRemove }
}

impl Journal {
    /// `unfinished` is what is left of the commit of `old`.
    pub fn between(old: &Manifest, new: &Manifest, unfinished: &Unfinished, delta: Vec<DeltaChange>) -> Self {
        let is_plain = |file: &&StoredFile| !old.is_in_delta_table(&file.path) && !new.is_in_delta_table(&file.path);
        let mut folders: BTreeMap<&str, FolderMove> = BTreeMap::new();
        let superseded = unfinished.superseded_parts.iter().filter_map(|path| path.rsplit_once('/'));
        for (folder, name) in old.files().filter(is_plain).map(StoredFile::folder_and_name).chain(superseded) {
            folders.entry(folder).or_default().old.push(name.to_owned());
        }
        for (folder, name) in new.files().filter(is_plain).map(StoredFile::folder_and_name) {
            folders.entry(folder).or_default().new.push(name.to_owned());
        }
        let changed = folders.into_iter().filter(|(_, folder)| folder.old != folder.new);
        let mut folders: Vec<_> =
            changed.map(|(path, folder)| FolderMove { path: path.to_owned(), ..folder }).collect();
        folders.sort_by_key(|folder| !folder.new.is_empty());

        let ours: BTreeSet<&String> =
            old.exports().map(|file| &file.path).chain(&unfinished.superseded_exports).collect();
        let removed =
            ours.iter().filter(|path| new.exports().all(|file| file.path != ***path)).map(|path| (*path, None));
        let added = new.exports().filter(|file| file.staged.is_some()).map(|file| (&file.path, file.staged.clone()));
        let exports = removed.chain(added).map(|(path, staged)| ExportMove {
            path: path.clone(),
            staged,
            replaces: ours.contains(path),
        });
        Self { format: FORMAT, folders, exports: exports.collect(), delta }
    }

    /// See [`Publisher::check`].
    pub fn check(&self, output: &Location, new: &Manifest) -> Result<()> {
        try_map(&self.delta, |change| change.check(output, new))?;
        publisher(output).check(self, output, new)
    }

    /// Returns once all that [`finish`] needs is durable. `files` is the folder in which tasks staged theirs.
    pub fn stage(&self, output: &Location, staging: &Location, files: &Location, report: &Report) -> Result<()> {
        let mut to_flush = publisher(staging).stage(self, output, staging, files)?;
        to_flush.extend((!self.delta.is_empty()).then(|| files.clone()));
        storage::write(&staging.join(REPORT), report.json().as_bytes())?;
        storage::write(&staging.join(JOURNAL), &serde_json::to_vec(self).map_err(Error::internal)?)?;
        try_map(&to_flush, storage::flush_folder).map(drop)
    }

    fn read(location: &Location) -> Result<Self> {
        let journal = serde_json::from_slice::<Self>(&storage::read_all(location)?)
            .ok()
            .filter(|journal| journal.format == FORMAT);
        journal.ok_or_else(|| {
            Error::output(location, "the journal of an interrupted run cannot be read", "use the release that wrote it")
        })
    }
}

fn in_the_way(location: &Location) -> Error {
    Error::output(location, "this is in the way, and Thresher did not write it", "move it away, then run again")
}

/// Makes the moves of a committed run that are still to be made, and stores its report.
pub fn finish(output: &Location, staging: &Location, manifest: &Manifest) -> Result<Finish> {
    let names = storage::names(staging)?;
    let is_staged = |file: &str| names.iter().any(|name| name == file);
    if !is_staged(JOURNAL) {
        return Ok(Finish::Published { without_page: None });
    }
    let journal = Journal::read(&staging.join(JOURNAL))?;
    let mut unfinished = publisher(output).publish(&journal, output, staging, manifest)?;
    let outcomes = try_map(&journal.delta, |change| change.publish(output, staging, manifest))?;
    for (change, lost) in journal.delta.into_iter().zip(outcomes).filter_map(|(change, lost)| Some((change, lost?))) {
        unfinished.lost.extend(lost);
        unfinished.delta.insert(change.folder, change.partitions);
    }
    if !unfinished.lost.is_empty() || !unfinished.delta.is_empty() {
        return Ok(Finish::Incomplete(unfinished));
    }
    let mut without_page = None;
    if is_staged(REPORT) {
        let folder = history::folder(output, &manifest.run);
        storage::create_folder(&folder)?;
        // Publishing does not depend on the page.
        if is_staged(PAGE) {
            let _ = storage::rename(&staging.join(PAGE), &folder.join(PAGE));
        } else {
            // A report that names a page had one, which was moved already.
            let report = storage::read_all(&staging.join(REPORT)).ok().and_then(|json| Report::parse(&json));
            without_page = report.filter(|report| report.page.is_none()).map(Box::new);
        }
        storage::rename(&staging.join(REPORT), &folder.join(REPORT))?;
    }
    storage::remove_file(&staging.join(JOURNAL))?;
    Ok(Finish::Published { without_page })
}

impl FolderMove {
    /// Refuses a file of ours that the manifest does not know.
    fn check_parts(&self, output: &Location) -> Result<()> {
        let names = storage::names(&output.join(&self.path))?;
        if let Some(name) = names.iter().find(|name| is_part(name) && !self.old.contains(name)) {
            return Err(Error::output(
                output.join(&self.path).join(name),
                "this file is named like Thresher's but is not in the manifest, so its rows might count twice",
                "restore a backup into an empty folder, `_thresher` included, or move such files away",
            ));
        }
        Ok(())
    }
}
