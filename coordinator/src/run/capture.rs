//! Keeps new content of undated files before anything can stop the run, since the next day's content overwrites it.

use std::cell::LazyCell;

use chrono::NaiveDate;
use thresher_base::Result;
use thresher_formats::output::PartitionKey;
use thresher_job::{History, Job, Partitioning, Source};
use thresher_storage::FileRef;

use super::remedy::Commands;
use super::{Context, losses};
use crate::manifest::{Manifest, StoredSource};
use crate::plan::gates::LossCause;
use crate::plan::listing::{Place, SourceFile, SourceListing};
use crate::plan::selection::Selection;
use crate::plan::sources::{PartitionInput, SourcePlan, Superseded, withholds_copies};
use crate::plan::undated::{assign_days, has_same_rows, is_settled};
use crate::plan::{day_key, partition_label};
use crate::report::Report;
use crate::request::Scope;
use crate::store::{CapturedFile, Store, commits};

pub fn is_captured(source: &Source) -> bool {
    source.partitioning == Partitioning::Date && source.history.mode != History::Mirror
}

/// The source that can take a copy in, unless it has left the job or has no days any more.
pub fn dated_source<'a>(job: &'a Job, file: &CapturedFile) -> Option<&'a Source> {
    job.source(&file.source).map(|source| &**source).filter(|source| source.partitioning == Partitioning::Date)
}

fn is_pending(job: &Job, manifest: &Manifest, file: &CapturedFile) -> bool {
    let nothing = StoredSource::default();
    let stored = manifest.sources.get(&file.source).unwrap_or(&nothing);
    let Some(source) = dated_source(job, file) else {
        let is_dropped = stored.dropped.values().flatten().any(|input| *input == file.input);
        return !is_dropped && Some(file.day) >= manifest.pruned_before.max(stored.pruned_before);
    };
    !is_settled(source, stored, manifest.pruned_before, &file.input, file.day)
        // A run with an earlier --date has filed it under that day.
        && !stored.undated.iter().any(|(input, day)| *input == file.input && *day < file.day)
}

/// Those that `manifest` has not dealt with.
pub fn pending(job: &Job, manifest: &Manifest, captured: &[CapturedFile]) -> Vec<CapturedFile> {
    captured.iter().filter(|file| is_pending(job, manifest, file)).cloned().collect()
}

/// Those that are pending, or would be after a `rollback`.
fn needed(job: &Job, manifest: &Manifest, captured: &[CapturedFile]) -> Vec<CapturedFile> {
    let earlier = LazyCell::new(|| {
        Vec::from_iter(manifest.earlier.iter().filter_map(|commit| commits::load(&job.output, commit).ok()))
    });
    let is_needed = |file: &&CapturedFile| {
        is_pending(job, manifest, file) || earlier.iter().any(|earlier| is_pending(job, earlier, file))
    };
    captured.iter().filter(is_needed).cloned().collect()
}

/// Copies the undated files of `listings` whose content neither `old` nor `captured` has, and adds them to the latter.
pub(super) fn capture(
    context: &Context,
    store: &Store,
    old: &Manifest,
    listings: &[Result<SourceListing>],
    captured: &mut Vec<CapturedFile>,
) -> Result<()> {
    let (nothing, today) = (StoredSource::default(), context.planning().today());
    let mut kept = needed(context.job, old, captured);
    let mut new: Vec<(CapturedFile, FileRef)> = Vec::new();
    for (source, listing) in context.job.sources.iter().zip(listings).filter(|(source, _)| is_captured(source)) {
        let Ok(listing) = listing else { continue };
        let stored = old.sources.get(&source.name).unwrap_or(&nothing);
        let undated = listing.files.iter().filter(|file| file.place == Place::Nowhere).cloned().collect();
        let assigned = assign_days(source, undated, &listing.captured, stored, today).files;
        for file in &assigned {
            let Some(day) = file.day().filter(|day| !is_settled(source, stored, old.pruned_before, &file.input, *day))
            else {
                continue;
            };
            let has_copy = |other: &CapturedFile| {
                (&other.source, other.day) == (&source.name, day) && has_same_rows(source, &other.input, &file.input)
            };
            if !kept.iter().any(has_copy) {
                let of_day = assigned.iter().chain(&listing.files).chain(&listing.waiting);
                let paths = of_day.filter(|other| other.day() == Some(day)).map(|other| other.input.path.clone());
                let siblings = paths.filter(|path| *path != file.input.path).collect();
                let copy = CapturedFile {
                    source: source.name.clone(),
                    day,
                    input: file.input.clone(),
                    siblings,
                    withheld: withholds_copies(source),
                };
                new.push((copy, file.file.clone()));
            }
        }
    }
    if new.is_empty() {
        return Ok(());
    }
    // Content of the same day replaces what the file had before.
    let is_replaced = |file: &CapturedFile| {
        new.iter().any(|(other, _)| {
            (&other.source, other.day, &other.input.path) == (&file.source, file.day, &file.input.path)
        })
    };
    kept.retain(|file| !is_replaced(file));
    kept.extend(new.iter().map(|(file, _)| file.clone()));
    *captured = kept;
    let copied = new.iter().filter(|(file, _)| !file.withheld).map(|(file, original)| (file, original));
    store.set_captured(captured, &Vec::from_iter(copied))
}

pub fn superseded_in<'a>(plan: &'a SourcePlan, file: &CapturedFile) -> Option<&'a Superseded> {
    let mut all = plan.superseded.iter().filter(|_| plan.source.name == file.source);
    all.find(|superseded| (superseded.day, &superseded.input) == (file.day, &file.input))
}

/// Removes the copies that would be pending after this run although they are no input: those for which other files
/// stand, and those of a day that is made again without them. No manifest records that, so it is done before the commit.
pub fn release_superseded(
    job: &Job,
    store: &Store,
    (old, pruned_before): (&Manifest, Option<NaiveDate>),
    plans: &[SourcePlan],
    captured: &mut Vec<CapturedFile>,
) -> Result<()> {
    let is_superseded = |file: &mut CapturedFile| {
        let plan = plans.iter().find(|plan| plan.source.name == file.source && plan.stored.dated);
        plan.is_some_and(|plan| match is_pending(job, old, file) {
            true => superseded_in(plan, file).is_some(),
            false => {
                let key = day_key(&plan.source, file.day);
                let has_it = |input: &PartitionInput| has_same_rows(&plan.source, input.file(), &file.input);
                !is_settled(&plan.source, &plan.stored, pruned_before, &file.input, file.day)
                    || plan.processed().any(|other| *other == key) && !plan.inputs(&key).iter().any(has_it)
            }
        })
    };
    match captured.extract_if(.., is_superseded).count() {
        0 => Ok(()),
        _ => store.set_captured(captured, &[]),
    }
}

/// Removes the copies of listed files that are known to be cut short. They would stop every later run.
pub fn release_cut_short(store: &Store, plan: &SourcePlan, paths: &[(&PartitionKey, &String)]) -> Result<()> {
    let files = paths
        .iter()
        .filter_map(|(key, path)| plan.partitions[*key].files.iter().find(|file| file.input.path == **path));
    let cut: Vec<_> = files.filter(|file| file.input.content.is_some() && !file.is_captured()).collect();
    if cut.is_empty() {
        return Ok(());
    }
    let mut captured = CapturedFile::load(store.output())?;
    captured.retain(|copy| {
        copy.source != plan.source.name || cut.iter().all(|file| file.input.content != copy.input.content)
    });
    store.set_captured(&captured, &[])
}

/// Removes the copies that the published `manifest` makes needless. A later run does so too, unless they are to be forgotten.
///
/// A rollback restores the copies that were there `before` this run, and not those that the run made itself.
pub(super) fn release_published(
    context: &Context,
    store: &Store,
    manifest: &Manifest,
    (before, captured): (&[CapturedFile], &[CapturedFile]),
) -> Result<()> {
    let Context { job, request, .. } = context;
    let mut left = needed(job, manifest, captured);
    left.retain(|file| before.contains(file) || is_pending(job, manifest, file));
    left.retain(|file| job.source(&file.source).is_some_and(|source| is_captured(source)));
    if request.forget {
        return store.set_captured(&left, &[]);
    }
    if left.len() < captured.len() {
        let _ = store.set_captured(&left, &[]);
    }
    Ok(())
}

/// Whether this is a `drop` or a `prune` that reaches the copy.
pub fn is_removed_by(job: &Job, scope: &Scope, copy: &CapturedFile) -> bool {
    let Some(source) = dated_source(job, copy) else { return false };
    match scope {
        Scope::Prune { before, sources } => {
            copy.day < *before && (sources.is_empty() || sources.contains(&source.name))
        }
        Scope::Drop { source: name, partitions } if *name == source.name => {
            let selection = Selection::of(source, partitions).ok().flatten();
            selection.is_some_and(|selection| selection.matches(&day_key(source, copy.day)))
        }
        _ => false,
    }
}

/// Carries out a `drop` or a `prune` where no run has published anything, so that there is no commit to build on. Says
/// whether it reached any copy.
pub(super) fn drop_unpublished(context: &Context, store: &Store, old: &Manifest, report: &mut Report) -> Result<bool> {
    let Context { job, request, .. } = context;
    let cause = match request.scope {
        Scope::Drop { .. } => LossCause::Dropped,
        Scope::Prune { .. } => LossCause::Pruned,
        _ => return Ok(false),
    };
    let (removed, left): (Vec<_>, Vec<_>) =
        CapturedFile::load(&job.output)?.into_iter().partition(|copy| is_removed_by(job, &request.scope, copy));
    let lost = losses::of_copies(job, removed.iter().map(|copy| (copy, cause)));
    if lost.is_empty() {
        return Ok(false);
    }
    losses::confirm(context, &lost, old, report)?;
    store.set_captured(&left, &[])?;
    losses::announce(&lost, old, report);
    Ok(true)
}

/// One for each copy that the run reads, since its user cannot see it in the input.
pub fn warnings(plan: &SourcePlan, commands: &Commands) -> Vec<String> {
    let files = plan.processed().flat_map(|key| plan.partitions[key].files.iter().map(move |file| (key, file)));
    let warning = |(key, path): (_, &String)| {
        format!(
            "{}: {} is read from the copy of {path} that an earlier run kept and did not publish. To give that day up: {}",
            plan.source.name,
            partition_label(&plan.source, key),
            commands.drop(&plan.source, [key])
        )
    };
    let has_copy = |file: &SourceFile| file.is_captured() && !matches!(file.ranges, Some(Err(_)));
    files.filter(|(_, file)| has_copy(file)).map(|(key, file)| (key, &file.input.path)).map(warning).collect()
}
