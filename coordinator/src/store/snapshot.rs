//! Reads one committed state of an output without its lock, while runs may go on replacing it.
//!
//! Files are never changed and their names never used again. So a reader that finds all of a manifest's files has
//! that state whole, and one that misses a file starts again from the newest manifest.

use std::collections::HashMap;
use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use thresher_base::{Error, Location, Result};
use thresher_job::Job;
use thresher_storage::{self as storage, FileRef, remote};

use super::manifest::{Manifest, StoredFile};
use super::{STATE, Store, audit, manifest_file, staged_runs};

/// Left for reading, spilling and the network.
const SPARE_DESCRIPTORS: u64 = 512;

pub struct Snapshot {
    pub manifest: Manifest,
    output: Location,
    /// Staging folders from which the manifest's files may still have to be moved into place.
    unpublished: Vec<Location>,
    /// Open files outlive their removal.
    held: Vec<(File, Location)>,
    /// Whether every file that was asked for is held.
    pub is_pinned: bool,
}

impl Snapshot {
    /// Takes the lock only to finish what a crash interrupted after its commit.
    pub fn take(output: &Location, job: &str) -> Result<Self> {
        let state = output.join(STATE);
        let load = || {
            let manifest = manifest_file::load(output, &state, job)?.manifest;
            let own = staged_runs(&state)?
                .into_iter()
                .filter(|name| name.split('.').next() == Some(&manifest.attempt().name()));
            let unpublished = own.map(|name| state.join("staging").join(&name)).collect();
            Ok(Self { manifest, output: output.clone(), unpublished, held: Vec::new(), is_pinned: true })
        };
        match load()? {
            snapshot if snapshot.unpublished.is_empty() => Ok(snapshot),
            _ => Store::inspect(output, job).and_then(|_| load()),
        }
    }

    /// Whether files that this snapshot lacks, or lost, may be found by a new one.
    pub fn is_stale(&self) -> Result<bool> {
        let newest = manifest_file::load(&self.output, &self.output.join(STATE), &self.manifest.job)?.manifest;
        Ok(!self.unpublished.is_empty() || newest.attempt() != self.manifest.attempt())
    }

    /// Refuses an output with files that the manifest lacks, as a run would, unless a run is changing it.
    pub fn refuse_unlisted_files(&self, job: &Job) -> Result<()> {
        audit::refuse_unlisted_files(job, &self.manifest, &[])
            .or_else(|error| if self.is_stale()? { Ok(()) } else { Err(error) })
    }

    /// Where each file can be read.
    pub fn locate(&mut self, files: &[StoredFile]) -> Result<Vec<FileRef>> {
        // Listed first, since files only ever move from there to their place.
        // One may be removed while it is listed. A file that is then not in its place either fails the reader.
        let listings =
            self.unpublished.iter().filter_map(|staging| storage::list(staging, &self.output.join("_")).ok()?);
        let staged: HashMap<String, Location> = listings
            .flat_map(|listing| listing.files)
            .map(|file| (file.location.name().into(), file.location))
            .collect();
        let limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
        let room = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).saturating_sub(SPARE_DESCRIPTORS) / 2;
        let can_hold = !self.output.is_remote() && Path::new("/dev/fd").is_dir();

        let mut located = Vec::new();
        for file in files {
            let (staged, place) = (staged.get(file.folder_and_name().1), self.output.join(&file.path));
            let location = if can_hold && (self.held.len() as u64) < room {
                self.hold(staged, place)?
            } else {
                self.is_pinned = false;
                match staged {
                    Some(staged) if !place.is_remote() || remote::head(&place)?.is_none() => staged.clone(),
                    _ => place,
                }
            };
            located.push(FileRef { location, size: file.size, version: None });
        }
        Ok(located)
    }

    fn hold(&mut self, staged: Option<&Location>, place: Location) -> Result<Location> {
        let file =
            staged.and_then(|staged| File::open(staged.path()).ok()).map_or_else(|| File::open(place.path()), Ok);
        let file = file.map_err(|error| match error.kind() {
            ErrorKind::NotFound => {
                Error::output(&place, "this stored file is gone", "`submit` makes it again, if its input is there")
            }
            _ => Error::io("read", &place, error),
        })?;
        let location = Location::from_argument(&format!("/dev/fd/{}", file.as_raw_fd()));
        self.held.push((file, place));
        location
    }

    /// Names a held file by its path.
    pub fn naming_files(&self, mut error: Error) -> Error {
        if let Error::Output { output: name, .. }
        | Error::Input { file: name, .. }
        | Error::Storage { location: name, .. } = &mut error
            && let Some((_, place)) =
                self.held.iter().find(|(file, _)| *name == format!("/dev/fd/{}", file.as_raw_fd()))
        {
            *name = place.to_string();
        }
        error
    }
}
