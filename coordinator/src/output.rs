//! Opens a job's output for a command.
//!
//! Opening it may finish the commit of a run that crashed. The store renders no HTML, so if that run left no page, it
//! gets one here.

use thresher_base::Result;
use thresher_job::Job;

use crate::manifest::Manifest;
use crate::pages::{self, Details};
use crate::request::Scope;
use crate::store::{Attempt, ForeignChanges, Opened, Snapshot, Store, Unlisted, history};

/// How often a reader starts again because a run has published meanwhile.
const ATTEMPTS: u32 = 5;

/// Takes the output's lock.
pub fn open_for_run(job: &Job, attempt: &Attempt, scope: &Scope) -> Result<(Store, Manifest)> {
    let (unlisted, foreign) = match scope {
        Scope::Repair => (Unlisted::SetAside, ForeignChanges::Undo),
        Scope::FullRefresh => (Unlisted::Refuse, ForeignChanges::Undo),
        _ => (Unlisted::Refuse, ForeignChanges::Refuse),
    };
    let (store, opened) = Store::open(job, attempt, unlisted, foreign)?;
    Ok((store, add_missing_page(job, opened)))
}

/// The manifest, for a command that changes nothing.
pub fn inspect(job: &Job) -> Result<Manifest> {
    Ok(add_missing_page(job, Store::inspect(job)?))
}

/// One committed state, for a command that reads its files.
pub fn snapshot(job: &Job) -> Result<Snapshot> {
    let mut attempts = 1;
    loop {
        let mut snapshot = Snapshot::take(job)?;
        if !snapshot.is_published() {
            inspect(job)?;
            snapshot = Snapshot::take(job)?;
        }
        match snapshot.follow_delta_logs(job) {
            Err(_) if attempts < ATTEMPTS && snapshot.is_stale()? => attempts += 1,
            followed => return followed.map(|()| snapshot),
        }
    }
}

/// The page has only what the report does. Nothing depends on it, and `coordinator report` can render it again.
fn add_missing_page(job: &Job, opened: Opened) -> Manifest {
    if let Some(report) = opened.recovered_without_page {
        let page = pages::render_run(&report, &Details::default());
        let _ = page.and_then(|page| history::add_page(&job.output, &report.run, &page));
    }
    opened.manifest
}
