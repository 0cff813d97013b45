//! Reads one committed state of an output without its lock, while runs may go on replacing it.
//!
//! Files are never changed, and their names never used for others. So a reader that finds all of a manifest's files has
//! that state whole, and one that misses a file starts again from the newest manifest.

use std::collections::HashMap;
use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use thresher_base::{Error, Location, Result};
use thresher_job::Job;
use thresher_storage::{self as storage, FileRef};

use super::delta::{self, ForeignChanges, Pending};
use super::manifest_file::Loaded;
use super::{Attempt, STATE, audit, manifest_file, staged_runs};
use crate::manifest::{Manifest, StoredFile};

/// Left for reading, spilling and the network.
const SPARE_DESCRIPTORS: u64 = 512;

pub struct Snapshot {
    pub manifest: Manifest,
    /// Set if the manifest was read from its copy.
    pub manifest_warning: Option<String>,
    output: Location,
    /// Staging folders from which the manifest's files may still have to be moved into place.
    unpublished: Vec<Location>,
    /// Open files, with their paths. An open file can be read after its removal.
    pinned: Vec<(File, Location)>,
    /// Whether every file that was asked for is pinned.
    pub is_pinned: bool,
    /// The Delta tables whose log is gone.
    pub unlogged: Vec<String>,
}

impl Snapshot {
    pub fn take(job: &Job) -> Result<Self> {
        let state = job.output.join(STATE);
        let Loaded { manifest, warning: manifest_warning, .. } = manifest_file::load(&job.output, &state, &job.name)?;
        let own = staged_runs(&state)?.into_iter().filter(|name| Attempt::of(&manifest).owns_staging(name));
        let unpublished = own.map(|name| state.join("staging").join(&name)).collect();
        Ok(Self {
            manifest,
            manifest_warning,
            output: job.output.clone(),
            unpublished,
            pinned: Vec::new(),
            is_pinned: true,
            unlogged: Vec::new(),
        })
    }

    /// Takes the files that others have compacted from the logs of Delta tables. Fails at any other change of theirs.
    pub fn follow_delta_logs(&mut self, job: &Job) -> Result<()> {
        let mut pending = Pending::new();
        if self.is_published() {
            delta::follow(job, &mut self.manifest, &mut pending, ForeignChanges::Refuse)?;
        }
        self.unlogged = pending.into_keys().collect();
        Ok(())
    }

    /// Whether the run that committed the manifest has moved all its files into place.
    pub fn is_published(&self) -> bool {
        self.unpublished.is_empty()
    }

    /// Whether files that this snapshot lacks, or lost, may be found by a new one.
    pub fn is_stale(&self) -> Result<bool> {
        Ok(!self.is_published() || self.is_replaced()?)
    }

    /// Whether a run has committed since, or has finished publishing this state.
    pub fn is_replaced(&self) -> Result<bool> {
        let state = self.output.join(STATE);
        let newest = manifest_file::load(&self.output, &state, &self.manifest.job)?.manifest;
        let has_finished =
            !self.is_published() && !staged_runs(&state)?.iter().any(|name| Attempt::of(&newest).owns_staging(name));
        Ok(has_finished || Attempt::of(&newest) != Attempt::of(&self.manifest))
    }

    /// Fails if no run has published anything.
    pub fn require_commit(&self, job: &Job) -> Result<()> {
        if !self.manifest.run.is_empty() {
            return Ok(());
        }
        self.refuse_unlisted_files(job)?;
        let remedy = "`submit` the job first; or check --output, and `output` in the job file";
        Err(Error::output(&job.output, "no run has published anything here", remedy))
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
        let capabilities = storage::capabilities(&self.output);
        let can_pin = capabilities.file_handles && Path::new("/dev/fd").is_dir();

        let mut located = Vec::new();
        for file in files {
            let (staged, place) = (staged.get(file.folder_and_name().1), self.output.join(&file.path));
            let location = if can_pin && (self.pinned.len() as u64) < room {
                self.pin(staged, place)?
            } else {
                self.is_pinned = false;
                match staged {
                    Some(staged) if capabilities.atomic_rename || storage::size_of(&place)?.is_none() => staged.clone(),
                    _ => place,
                }
            };
            located.push(FileRef { location, size: file.size, version: None });
        }
        Ok(located)
    }

    fn pin(&mut self, staged: Option<&Location>, place: Location) -> Result<Location> {
        let file =
            staged.and_then(|staged| File::open(staged.path()).ok()).map_or_else(|| File::open(place.path()), Ok);
        let file = file.map_err(|error| match error.kind() {
            ErrorKind::NotFound => {
                Error::output(&place, "this stored file is gone", "`submit` makes it again, if its input is there")
            }
            _ => Error::io("read", &place, error),
        })?;
        let location = Location::from_argument(&format!("/dev/fd/{}", file.as_raw_fd()));
        self.pinned.push((file, place));
        location
    }

    /// Makes an error name a pinned file by its path, and not by its descriptor.
    pub fn name_pinned_file(&self, mut error: Error) -> Error {
        if let Error::Output { output: name, .. }
        | Error::Input { file: name, .. }
        | Error::Storage { location: name, .. } = &mut error
            && let Some((_, place)) =
                self.pinned.iter().find(|(file, _)| *name == format!("/dev/fd/{}", file.as_raw_fd()))
        {
            *name = place.to_string();
        }
        error
    }
}
