//! An output folder: its lock, manifest, staging area and run reports.
//!
//! ```text
//! OUTPUT/_thresher/lock                held by the one run that writes
//! OUTPUT/_thresher/manifest-N.json     writing the next one is the commit
//! OUTPUT/_thresher/staging/RUN/        everything that a run makes before its commit
//! ```

mod disk;
mod fault;
pub mod history;
mod lock;
pub mod manifest;
mod publish;

use thresher_common::storage::Location;
use thresher_common::{Error, Result};

use self::lock::Lock;
use self::manifest::Manifest;
use self::publish::Journal;
use crate::report::Report;

const STATE: &str = "_thresher";

/// An output that this run alone may write to. Dropping it removes what was staged and not committed.
pub struct Store {
    output: Location,
    /// The number of the manifest that this run started from, or 0.
    number: u64,
    staging: Location,
    /// Committed work must stay staged until it is published, by this run or the next.
    unpublished: bool,
    _lock: Lock,
}

/// A run whose manifest is written, but whose files are not yet where readers look.
#[must_use]
pub struct Committed<'a> {
    store: &'a mut Store,
}

/// What Thresher keeps in an output for itself, and would write through if it were a symbolic link.
pub fn own_locations(output: &Location) -> Result<Vec<Location>> {
    let mut locations = Vec::new();
    for folder in [output.join(STATE), output.join(STATE).join("staging"), output.join(history::RUNS)] {
        locations.push(folder.clone());
        locations.extend(disk::names(&folder)?.iter().map(|name| folder.join(name)));
    }
    Ok(locations)
}

impl Store {
    /// Takes the lock, and finishes or removes whatever a crashed run left.
    pub fn open(output: &Location, job: &str, run: &str) -> Result<(Self, Manifest)> {
        let state = output.join(STATE);
        disk::create_folder(&state)?;
        let lock = Lock::take(output, &state, run)?;
        let (number, manifest) = Self::recover(output, job)?;
        let staging = state.join("staging").join(run);
        let store = Self { output: output.clone(), number, staging, unpublished: false, _lock: lock };
        disk::create_folder(&store.files())?;
        Ok((store, manifest))
    }

    /// The manifest, for a command that changes nothing. If no run is under way, it too finishes
    /// what a crash interrupted.
    pub fn inspect(output: &Location, job: &str) -> Result<Manifest> {
        let state = output.join(STATE);
        let interrupted = !disk::names(&state.join("staging"))?.is_empty();
        match interrupted.then(|| Lock::take(output, &state, "recovery")) {
            Some(Ok(_lock)) => Self::recover(output, job),
            _ => manifest::load(output, &state, job),
        }
        .map(|(_, manifest)| manifest)
    }

    fn recover(output: &Location, job: &str) -> Result<(u64, Manifest)> {
        let state = output.join(STATE);
        let (number, manifest) = manifest::load(output, &state, job)?;
        for run in disk::names(&state.join("staging"))? {
            let staging = state.join("staging").join(&run);
            if run == manifest.run {
                // The run may have died before its commit was on disk.
                disk::flush_folder(&state)?;
                publish::finish(output, &staging)?;
            }
            disk::discard(&staging);
        }
        manifest::remove_before(&state, number)?;
        Ok((number, manifest))
    }

    pub fn output(&self) -> &Location {
        &self.output
    }

    /// The folder in which tasks stage their files.
    pub fn files(&self) -> Location {
        self.staging.join("files")
    }

    /// Makes `new` the output's state. `report` is kept with it, in case the run dies before it can
    /// write its own.
    pub fn commit(&mut self, old: &Manifest, new: &Manifest, report: &Report) -> Result<Committed<'_>> {
        let journal = Journal::between(old, new);
        journal.check(&self.output)?;
        journal.assemble(&self.staging, &self.files(), report)?;
        let state = self.output.join(STATE);
        manifest::commit(&self.output, &state, &self.staging, self.number + 1, new)?;
        self.number += 1;
        self.unpublished = true;
        Ok(Committed { store: self })
    }
}

impl Committed<'_> {
    pub fn publish(self) -> Result<()> {
        let Store { output, staging, .. } = &*self.store;
        let state = output.join(STATE);
        disk::flush_folder(&state).and_then(|()| publish::finish(output, staging)).map_err(|error| {
            let cause = error.to_string().replace("\nhelp: ", "; ");
            Error::output(
                output,
                format!("the run is committed, but not all of its files are in place: {cause}"),
                "the next command on this output finishes it",
            )
        })?;
        self.store.unpublished = false;
        // The next run removes a manifest that is left over.
        let _ = manifest::remove_before(&state, self.store.number);
        Ok(())
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if !self.unpublished {
            disk::discard(&self.staging);
        }
    }
}
