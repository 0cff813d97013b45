//! Publishes in an object store, which has no rename.
//!
//! A folder's new files are copied from staging, all at once, and its old ones are then removed in
//! one request. Staged files stay until all is done, so [`make_moves`] may be repeated.

use std::collections::HashSet;

use thresher_common::parallel::try_map;
use thresher_common::storage::{Location, remote};
use thresher_common::{Error, Result};

use super::manifest::Manifest;
use super::publish::{Journal, in_the_way};
use super::{disk, fault};

/// The most that S3 copies in one request.
const MAX_COPY_BYTES: u64 = 5 << 30;

/// Finds what would stop a move, while the run can still fail without a trace.
pub fn check(journal: &Journal, output: &Location, new: &Manifest) -> Result<()> {
    if let Some(file) = new.exports().find(|file| file.size > MAX_COPY_BYTES) {
        let cause = "a table with `file` is over the limit of 5 GiB for an object store";
        return Err(Error::output(output.join(&file.path), cause, "leave `file` out, so that the table is a folder"));
    }
    for export in journal.exports.iter().filter(|export| export.staged.is_some() && !export.replaces) {
        if remote::head(&output.join(&export.path))?.is_some() {
            return Err(in_the_way(&output.join(&export.path)));
        }
    }
    try_map(&journal.folders, |folder| folder.check_parts(output)).map(drop)
}

pub fn make_moves(journal: &Journal, output: &Location, staged: &Location) -> Result<()> {
    let copy = |name: &String, to: Location| {
        fault::inject().map_err(|error| Error::io("write", &to, error))?;
        // A copy of an output may lack staging. The next run makes again what is then missing.
        remote::copy(&staged.join(name), &to).map(drop)
    };
    let coming: HashSet<&String> = journal.folders.iter().flat_map(|folder| &folder.new).collect();
    try_map(&journal.folders, |folder| {
        let target = output.join(&folder.path);
        try_map(&folder.new, |name| copy(name, target.join(name)))?;
        disk::remove_files(
            &folder.old.iter().filter(|name| !coming.contains(name)).map(|name| target.join(name)).collect::<Vec<_>>(),
        )
    })?;
    journal.exports.iter().try_for_each(|export| match &export.staged {
        Some(name) => copy(name, output.join(&export.path)),
        None => disk::remove_file(&output.join(&export.path)),
    })
}
