//! An output folder: its lock, manifest, staging area and run reports.
//!
//! ```text
//! OUTPUT/_thresher/lock                held by the one run that writes
//! OUTPUT/_thresher/manifest-N.json     writing the next one is the commit
//! OUTPUT/_thresher/copy-of-manifest-N.json
//! OUTPUT/_thresher/staging/RUN/        everything that a run makes before its commit; RUN@TERM with etcd
//! ```
//!
//! [`commits`] and [`captured`] describe their own folders.

mod attempt;
mod audit;
mod captured;
pub mod commits;
mod delta;
pub mod history;
mod landing;
mod lease;
mod lock;
mod manifest_file;
mod publish;
mod snapshot;
pub mod verify;

use std::collections::{BTreeMap, BTreeSet};

use thresher_base::parallel::try_map;
use thresher_base::wording::abbreviated_list;
use thresher_base::{Error, Location, Result};
use thresher_job::Job;
use thresher_storage::{self as storage};

pub use self::attempt::Attempt;
use self::attempt::original_staging_name;
pub use self::audit::{missing_files, unlisted_files};
pub use self::captured::CapturedFile;
pub use self::delta::ForeignChanges;
use self::delta::{DeltaChange, Followed};
pub use self::landing::Landing;
use self::lock::Lock;
use self::manifest_file::Loaded;
use self::publish::{Finish, Journal, Unfinished};
pub use self::snapshot::Snapshot;
use crate::manifest::Manifest;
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
    /// What the commit that this run started from could not put in place.
    unfinished: Unfinished,
    warnings: Vec<String>,
    /// Whether a later leader may take this run over.
    has_successors: bool,
    /// What the manifest has taken from Delta logs since it was written.
    pub followed: Followed,
    /// Whether this attempt has written a manifest, or may have.
    has_committed: bool,
    lock: Lock,
}

/// What a run does about files of Thresher's that the manifest does not list.
#[derive(Clone, Copy, PartialEq)]
pub enum Unlisted {
    Refuse,
    SetAside,
}

/// What opening an output found.
pub struct Opened {
    pub manifest: Manifest,
    /// The report of a crashed run whose commit was finished just now, if that run left no page.
    pub recovered_without_page: Option<Report>,
}

/// The state of an output once all that crashed runs left is finished or removed.
struct Recovered {
    loaded: Loaded,
    unfinished: Unfinished,
    without_page: Option<Report>,
}

/// A run whose manifest is written, but whose files are not yet where readers look.
#[must_use]
pub struct Committed<'a> {
    store: &'a mut Store,
    manifest: &'a Manifest,
}

/// What Thresher keeps in an output for itself, and would write through if it were a symbolic link.
pub fn own_locations(output: &Location) -> Result<Vec<Location>> {
    let mut locations = Vec::new();
    if !storage::capabilities(output).symbolic_links {
        return Ok(locations);
    }
    for folder in [output.join(STATE), output.join(STATE).join("staging"), output.join(history::RUNS)] {
        locations.push(folder.clone());
        locations.extend(storage::names(&folder)?.iter().map(|name| folder.join(name)));
    }
    Ok(locations)
}

/// A folder that cannot be listed is taken for none.
pub fn is_output(folder: &Location) -> bool {
    storage::names(&folder.join(STATE)).is_ok_and(|names| !names.is_empty())
}

fn staged_runs(state: &Location) -> Result<BTreeSet<String>> {
    storage::of(state).subfolders(&state.join("staging"))
}

/// Removes a staging folder. What cannot be removed now is removed by the next run.
fn discard(staging: &Location) {
    storage::of(staging).discard(staging, &staging.join("files"));
}

/// Files that nothing needs may be left to a later commit, unless they are to be forgotten.
fn tidy(output: &Location, lock: &Lock, manifest: &Manifest) -> Result<()> {
    match commits::tidy(output, lock, manifest) {
        Err(error) if manifest.forgotten_before.as_ref() == Some(&manifest.run) => Err(unforgotten(output, &error)),
        _ => Ok(()),
    }
}

fn unforgotten(output: &Location, error: &Error) -> Error {
    let cause =
        format!("the run is committed, but --forget has not removed all of the earlier ones: {}", error.one_line());
    Error::output(output, cause, "the next command on this output finishes it")
}

impl Store {
    /// Takes the lock, finishes or removes whatever a crashed run left, and checks that the files are the manifest's.
    pub fn open(job: &Job, attempt: &Attempt, unlisted: Unlisted, foreign: ForeignChanges) -> Result<(Self, Opened)> {
        let (output, state) = (job.output.clone(), job.output.join(STATE));
        storage::create_folder(&state)?;
        let lock = Lock::take(&output, &state, attempt)?;
        let Recovered { loaded, mut unfinished, without_page } = Self::recover(&output, &job.name, &lock)?;
        let Loaded { number, mut manifest, warning, .. } = loaded;
        let followed = delta::follow(job, &mut manifest, &mut unfinished.delta, foreign)?;
        let mut warnings = Vec::from_iter(warning);
        warnings.extend((!followed.doubtful.is_empty()).then(|| {
            format!(
                "someone else has written these files, and the log no longer shows why. They have the right number of \
                 rows, and stay where their input is gone: {}",
                abbreviated_list(&followed.doubtful)
            )
        }));
        if unlisted == Unlisted::SetAside && !manifest.run.is_empty() {
            let paths = audit::unlisted_files(job, &manifest, &unfinished.superseded_parts)?;
            lock.check_held(&output)?;
            let aside = audit::set_aside(&output, &attempt.run, &paths)?;
            warnings.extend(paths.iter().map(|path| format!("{path} is in no commit, and was moved to {aside}")));
        }
        // A run that took the output over meanwhile has files that this manifest does not know.
        audit::refuse_unlisted_files(job, &manifest, &unfinished.superseded_parts)
            .map_err(|error| lock.explain(&output, error))?;
        // A backup that is copied over an output brings its earlier manifest along, and overwrites each table's `file`.
        let earlier = manifest_file::earlier(&state, number)?;
        for export in manifest.exports().filter(|_| !earlier.is_empty()) {
            unfinished.lost.extend((!audit::is_export_intact(&output, export)?).then(|| export.path.clone()));
        }
        if unfinished.lost.is_empty() {
            storage::remove_files(&earlier)?;
        }
        let staging = state.join("staging").join(&attempt.staging_name());
        let has_successors = attempt.term.is_some();
        let (unpublished, has_committed) = (false, false);
        let store = Self {
            output,
            number,
            staging,
            unpublished,
            unfinished,
            warnings,
            has_successors,
            followed,
            has_committed,
            lock,
        };
        storage::create_folder(&store.files())?;
        Ok((store, Opened { manifest, recovered_without_page: without_page }))
    }

    /// The manifest, for a command that changes nothing. If no run is under way, it too finishes
    /// what a crash interrupted.
    pub fn inspect(job: &Job) -> Result<Opened> {
        let (output, state) = (&job.output, job.output.join(STATE));
        let recovery = Attempt { run: "recovery".into(), term: None, resumed: false };
        if !staged_runs(&state)?.is_empty()
            && let Ok(lock) = Lock::take(output, &state, &recovery)
        {
            let Recovered { loaded, without_page, .. } = Self::recover(output, &job.name, &lock)?;
            return Ok(Opened { manifest: loaded.manifest, recovered_without_page: without_page });
        }
        Ok(Opened { manifest: manifest_file::load(output, &state, &job.name)?.manifest, recovered_without_page: None })
    }

    fn recover(output: &Location, job: &str, lock: &Lock) -> Result<Recovered> {
        let capabilities = storage::capabilities(output);
        let state = output.join(STATE);
        // The lock is checked after the listing, so that no folder in it belongs to a run that came later.
        let staged = staged_runs(&state)?;
        if lock.is_taken_over() || !staged.is_empty() {
            lock.check_held(output)?;
        }
        // A lease may be free and yet a commit be on its way: its answer was given up on, or the run that took the
        // lease over failed before this point. Its journal is then staged.
        if lock.is_taken_over() || !capabilities.definite_writes && !staged.is_empty() {
            manifest_file::fence(output, &state, job)?;
        }
        let loaded = manifest_file::load(output, &state, job)?;
        // If this fails, the manifest or its copy is still intact, and the next run tries again.
        let _ = manifest_file::repair(&state, &loaded);
        // Before its staging folder goes, which is the only sign that the commit was interrupted.
        if staged.iter().any(|name| Attempt::of(&loaded.manifest).owns_staging(name)) {
            tidy(output, lock, &loaded.manifest)?;
        }
        let (mut unfinished, mut without_page) = (Unfinished::default(), None);
        for name in staged {
            let mut staging = state.join("staging").join(&name);
            if lock.is_taken_over() && capabilities.atomic_rename {
                // Its owner may wake at any point, and must then find nothing to move.
                let moved =
                    state.join("staging").join(&format!("{}.{}", original_staging_name(&name), storage::unique_name()));
                if storage::rename(&staging, &moved).is_ok() {
                    staging = moved;
                }
            }
            if Attempt::of(&loaded.manifest).owns_staging(&name) {
                // The run may have died before its commit was on disk.
                storage::flush_folder(&state)?;
                match publish::finish(output, &staging, &loaded.manifest)? {
                    Finish::Published { without_page: report } => {
                        if loaded.manifest.forgotten_before.as_ref() == Some(&loaded.manifest.run) {
                            delta::vacuum(output, &loaded.manifest, &|| lock.check_held(output))?;
                        }
                        without_page = report.map(|report| *report).or(without_page)
                    }
                    Finish::Incomplete(left) => {
                        // The folder stays, since its journal is the only record of the superseded files.
                        unfinished = Unfinished { staging: Some(staging), ..left };
                        continue;
                    }
                }
            }
            discard(&staging);
        }
        Ok(Recovered { loaded, unfinished, without_page })
    }

    /// What was wrong with the output when it was opened.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The manifest's files whose place holds nothing or an earlier state. A run must replace them.
    pub fn lost_files(&self) -> &BTreeSet<String> {
        &self.unfinished.lost
    }

    pub fn output(&self) -> &Location {
        &self.output
    }

    /// The folder in which tasks stage their files.
    pub fn files(&self) -> Location {
        self.staging.join("files")
    }

    /// Completes the Delta tables of `new`, of which it has only what the job file says.
    pub fn describe_delta_tables(&self, old: &Manifest, new: &mut Manifest) {
        delta::describe_tables(old, new, &self.unfinished.delta);
    }

    /// Removes what Delta tables no longer need. `manifest` is published. Returns a warning if that is left to a later run.
    pub fn vacuum(&self, manifest: &Manifest) -> Result<Option<String>> {
        match delta::vacuum(&self.output, manifest, &|| self.lock.check_held(&self.output)) {
            Ok(()) => Ok(None),
            Err(error) if manifest.forgotten_before.as_ref() == Some(&manifest.run) => {
                Err(unforgotten(&self.output, &error))
            }
            Err(error) => Ok(Some(format!("old files of Delta tables are left to the next run: {}", error.one_line()))),
        }
    }

    /// Removes the files that this attempt has written in place in these folders, unless a manifest may list them.
    pub fn discard_files_in_place(&self, folders: &[String], attempt: &Attempt) {
        if !self.has_committed {
            // The next run that succeeds removes what is left.
            let _ = delta::remove_files_of_attempt(&self.output, folders, &attempt.file_ending());
        }
    }

    /// Keeps a run's page for whoever publishes its commit, in case the run dies before it can write its own.
    pub fn stage_page(&self, page: &str) -> Result<()> {
        let file = self.staging.join(history::PAGE);
        storage::write(&file, page.as_bytes()).inspect_err(|_| drop(storage::remove_file(&file)))
    }

    /// Makes `new` the output's state. `report` is kept with it, in case the run dies before it can
    /// write its own.
    pub fn commit<'a>(&'a mut self, old: &Manifest, new: &'a Manifest, report: &Report) -> Result<Committed<'a>> {
        self.lock.check_held(&self.output)?;
        self.check_staged(new)?;
        let (places, is_rollback) = ((&self.output, &self.files()), report.restored.is_some());
        let delta = DeltaChange::all_between(places, (old, new), &self.unfinished.delta, is_rollback)?;
        let journal = Journal::between(old, new, &self.unfinished, delta);
        journal.check(&self.output, new)?;
        commits::retire(&self.output, &self.staging, &self.lock, old, new)
            .map_err(|error| self.lock.explain(&self.output, error))?;
        journal.stage(&self.output, &self.staging, &self.files(), report)?;
        // Whoever has the lock after this sees the journal, and so fences this commit.
        self.lock.check_held(&self.output)?;
        let state = self.output.join(STATE);
        self.has_committed = true;
        let committed = manifest_file::commit(&self.output, &state, &self.staging, self.number + 1, new);
        // A store may have taken a write whose answer was lost. The next run sees which, and cleans up.
        self.unpublished = !storage::capabilities(&state).definite_writes
            && committed.as_ref().is_err_and(|error| !matches!(error, Error::Output { .. }));
        committed?;
        self.number += 1;
        self.unpublished = true;
        Ok(Committed { store: self, manifest: new })
    }

    fn check_staged(&self, new: &Manifest) -> Result<()> {
        let mut expected: BTreeMap<Location, Vec<(&str, u64)>> = BTreeMap::new();
        for (name, file) in new.all_files().filter_map(|file| Some((file.staged.as_deref()?, file))) {
            let (folder, path) = match file.path.split_once('/').filter(|_| file.is_in_place) {
                Some((folder, path)) => (self.output.join(folder), path),
                None => (self.files(), name),
            };
            expected.entry(folder).or_default().push((path, file.size));
        }
        let first_gone = |(folder, files): &(Location, Vec<_>)| {
            Ok(audit::not_found(folder, files)?.first().map(|path| folder.join(path)))
        };
        let Some(gone) = try_map(&Vec::from_iter(expected), first_gone)?.into_iter().flatten().next() else {
            return Ok(());
        };
        // A lost lock is the likeliest reason.
        self.lock.check_held(&self.output)?;
        Err(Error::output(
            gone,
            "this file was removed or cut short after the run wrote it, so the run published nothing",
            "run again; let nothing else remove files in `_thresher`, and let a VACUUM spare those of the last days",
        ))
    }
}

impl Committed<'_> {
    /// Returns a warning about what it leaves to a later run.
    pub fn publish(self) -> Result<Option<String>> {
        let Store { output, staging, number, unfinished, lock, .. } = &*self.store;
        let state = output.join(STATE);
        let incomplete = |cause: String, remedy| {
            let cause = format!("the run is committed, but not all of its files are in place: {cause}");
            Error::output(output, cause, remedy)
        };
        // The next run writes a copy that is missing.
        let _ = manifest_file::place_copy(&state, staging, *number);
        let finish = storage::flush_folder(&state).and_then(|()| publish::finish(output, staging, self.manifest));
        let is_lock_lost = || matches!(lock.check_held(output), Err(Error::Output { .. }));
        if !matches!(finish, Ok(Finish::Published { .. })) && is_lock_lost() {
            let cause = "the run is committed, but then stalled, and the run that took the output over publishes it";
            return Err(Error::output(
                output,
                cause,
                "`runs` shows what has happened since; `verify` checks the output",
            ));
        }
        let finish =
            finish.map_err(|error| incomplete(error.one_line(), "the next command on this output finishes it"))?;
        if let Finish::Incomplete(left) = finish {
            if left.lost.is_empty() {
                let cause = format!("someone else has just changed {}", abbreviated_list(left.delta.keys()));
                return Err(incomplete(cause, "the next `submit` says how"));
            }
            let cause =
                format!("these were removed from staging, so the old files stay: {}", abbreviated_list(&left.lost));
            return Err(incomplete(cause, "`submit` builds them again; let nothing else remove files in `_thresher`"));
        }
        // The next run removes what is left over of these.
        unfinished.staging.iter().for_each(discard);
        let _ = manifest_file::earlier(&state, *number).and_then(|earlier| storage::remove_files(&earlier));
        tidy(output, lock, self.manifest)?;
        let warning = self.store.vacuum(self.manifest)?;
        self.store.unpublished = false;
        Ok(warning)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if !self.unpublished {
            discard(&self.staging);
        }
    }
}
