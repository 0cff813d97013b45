//! `_runs/`: the reports of past runs, and the rejected rows of those that a gate stopped.

use thresher_base::{Location, Result};
use thresher_storage::{self as storage};

use super::Store;
use crate::manifest::{StoredFile, is_part};
use crate::report::{PastRun, Report, Status};

pub(super) const RUNS: &str = "_runs";
pub(super) const REPORT: &str = "report.json";
pub(super) const PAGE: &str = "report.html";
const KEPT_RUNS: usize = 200;

pub fn folder(output: &Location, run: &str) -> Location {
    output.join(RUNS).join(run)
}

/// Oldest first.
pub fn runs(output: &Location) -> Result<Vec<String>> {
    let is_run = |name: &String| {
        name.split_once('-')
            .is_some_and(|(start, _)| chrono::NaiveDateTime::parse_from_str(start, "%Y%m%dT%H%M%SZ").is_ok())
    };
    Ok(storage::names(&output.join(RUNS))?.into_iter().filter(is_run).collect())
}

/// `None` if it is gone, or cannot be read.
pub fn report(output: &Location, run: &str) -> Option<Report> {
    Report::parse(&storage::read_all(&folder(output, run).join(REPORT)).ok()?)
}

/// Unlike [`report`], this fails if the storage does, since its caller removes what it does not find.
fn stored_report(output: &Location, run: &str) -> Result<Option<Report>> {
    let file = folder(output, run).join(REPORT);
    Ok(storage::size_of(&file)?.map(|_| storage::read_all(&file)).transpose()?.and_then(|json| Report::parse(&json)))
}

/// Oldest first.
pub fn reports(output: &Location) -> Result<Vec<Report>> {
    Ok(thresher_base::parallel::try_map(&runs(output)?, |run| Ok(report(output, run)))?.into_iter().flatten().collect())
}

/// A job's latest runs, oldest first, as far as they can be read. Large reports give fewer.
pub fn past_runs(output: &Location, job: &str) -> Vec<PastRun> {
    const AT_ONCE: usize = 10;
    const ROUNDS: usize = 3;
    const BYTES: usize = 4 << 20;
    let (mut past, mut bytes) = (Vec::new(), 0);
    let read = |run: &String| Ok(storage::read_all(&folder(output, run).join(REPORT)).unwrap_or_default());
    for runs in runs(output).unwrap_or_default().rchunks(AT_ONCE).take(ROUNDS) {
        for json in thresher_base::parallel::try_map(runs, read).unwrap_or_default().iter().rev() {
            bytes += json.len();
            past.extend(PastRun::parse(json).filter(|run| run.job == job));
        }
        if bytes > BYTES {
            break;
        }
    }
    past.reverse();
    past
}

/// Relative to the output.
pub fn page_path(run: &str) -> String {
    format!("{RUNS}/{run}/{PAGE}")
}

/// `None` if it is gone, or has a size that no page of ours has.
pub fn read_page(page: &Location) -> Option<String> {
    storage::size_of(page).ok()?.filter(|size| (1..32 << 20).contains(size))?;
    String::from_utf8(storage::read_all(page).ok()?.into()).ok()
}

pub fn record_page(store: &Store, run: &str, page: &str) -> Result<()> {
    let own = folder(store.output(), run);
    storage::create_folder(&own)?;
    // On a full disk, half a temporary file would take the room that the report needs.
    put(store, &own, PAGE, page.as_bytes()).inspect_err(|_| drop(storage::remove_file(&own.join(&format!(".{PAGE}")))))
}

/// Stores the page of a run that has ended without one.
pub fn add_page(output: &Location, run: &str, page: &str) -> Result<()> {
    let own = folder(output, run);
    storage::of(&own).write_atomically(&own.join(&format!(".{PAGE}")), &own.join(PAGE), page.as_bytes())
}

/// Moves a gated run's rejected and warned rows from staging into its folder.
pub fn keep_gated_rows<'a>(
    output: &Location,
    run: &str,
    staged: &Location,
    files: impl Iterator<Item = &'a StoredFile>,
) -> Result<()> {
    for file in files {
        let (within, name) = file.folder_and_name();
        let folder = folder(output, run).join(within);
        storage::create_folder(&folder)?;
        let written = if file.is_in_place { output.join(&file.path) } else { staged.join(name) };
        storage::rename(&written, &folder.join(name))?;
    }
    Ok(())
}

/// Removes the rows that an earlier attempt at a run kept before it could write its report.
pub fn remove_gated_rows(store: &Store, run: &str) -> Result<()> {
    // Files that are listed while the lock is still held cannot belong to a later attempt.
    remove_own(&folder(store.output(), run), &|| store.lock.check_held(store.output()))
}

/// Writes a file in a run's folder, atomically.
fn put(store: &Store, folder: &Location, name: &str, bytes: &[u8]) -> Result<()> {
    let file = folder.join(name);
    if !store.has_successors {
        return storage::of(&file).write_atomically(&folder.join(&format!(".{name}")), &file, bytes);
    }
    // A later leader removes the staging folder first, so one that wakes late cannot overwrite its report.
    let temporary = store.staging.join(&format!(".{name}"));
    storage::write(&temporary, bytes)?;
    store.lock.check_held(store.output())?;
    storage::rename(&temporary, &file)
}

/// Writes a run's report, and removes the oldest runs beyond the limit, but never the latest gated one.
pub fn record(store: &Store, latest: &Report) -> Result<()> {
    let output = store.output();
    let own = folder(output, &latest.run);
    storage::create_folder(&own)?;
    put(store, &own, REPORT, latest.json().as_bytes())?;

    let runs = runs(output)?;
    let (old, recent) = runs.split_at(runs.len().saturating_sub(KEPT_RUNS));
    let spared = match latest_gated(output, old)? {
        Some(run) if latest_gated(output, recent)?.is_none() => Some(run),
        _ => None,
    };
    old.iter().filter(|run| Some(*run) != spared).try_for_each(|run| remove_own(&folder(output, run), &|| Ok(())))
}

/// Removes the reports, pages and gated rows of all other runs.
pub(super) fn remove_all_but(output: &Location, kept: &str, guard: &dyn Fn() -> Result<()>) -> Result<()> {
    runs(output)?.iter().filter(|run| *run != kept).try_for_each(|run| remove_own(&folder(output, run), guard))
}

fn latest_gated<'a>(output: &Location, runs: &'a [String]) -> Result<Option<&'a String>> {
    for run in runs.iter().rev() {
        if stored_report(output, run)?.is_some_and(|report| report.status == Status::Gated) {
            return Ok(Some(run));
        }
    }
    Ok(None)
}

/// Removes what Thresher wrote in a folder, and the folder if that was all. `guard` follows each listing.
fn remove_own(folder: &Location, guard: &dyn Fn() -> Result<()>) -> Result<()> {
    let is_own = |name: &str| [REPORT, PAGE].contains(&name.strip_prefix('.').unwrap_or(name)) || is_part(name);
    storage::of(folder).remove_matching(folder, is_own, guard)
}
