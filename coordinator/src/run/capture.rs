//! Keeps new content of undated files before anything can stop the run, since the next day's content overwrites it.

use thresher_base::Result;
use thresher_formats::output::PartitionKey;
use thresher_job::{History, Job, Partitioning, Source};
use thresher_storage::FileRef;

use super::Context;
use super::remedy::Commands;
use crate::manifest::{Manifest, StoredSource};
use crate::plan::listing::{Place, SourceListing};
use crate::plan::partition_label;
use crate::plan::sources::SourcePlan;
use crate::plan::undated::{assign_days, has_same_rows, is_settled};
use crate::store::{CapturedFile, Store};

fn is_captured(source: &Source) -> bool {
    source.partitioning == Partitioning::Date && source.history.mode != History::Mirror
}

/// All that the output has. It is not asked for a job that could have none.
pub fn load(job: &Job) -> Result<Vec<CapturedFile>> {
    let has_days = job.sources.iter().any(|source| source.partitioning == Partitioning::Date);
    if has_days { CapturedFile::load(&job.output) } else { Ok(Vec::new()) }
}

/// Those that `manifest` has not dealt with. A source that has left the job may come back, so its files stay.
pub fn pending(job: &Job, manifest: &Manifest, captured: &[CapturedFile]) -> Vec<CapturedFile> {
    let nothing = StoredSource::default();
    let is_pending = |file: &&CapturedFile| {
        let Some(source) = job.source(&file.source) else { return true };
        let stored = manifest.sources.get(&file.source).unwrap_or(&nothing);
        is_captured(source)
            && !is_settled(source, stored, manifest.pruned_before, &file.input, file.day)
            // A run with an earlier --date has filed it under that day.
            && !stored.undated.iter().any(|(input, day)| *input == file.input && *day < file.day)
    };
    captured.iter().filter(is_pending).cloned().collect()
}

/// Copies the undated files of `listings` whose content neither `old` nor `captured` has, and adds them to the latter.
pub fn capture(
    context: &Context,
    store: &Store,
    old: &Manifest,
    listings: &[Result<SourceListing>],
    captured: &mut Vec<CapturedFile>,
) -> Result<()> {
    let (nothing, today) = (StoredSource::default(), context.planning().today());
    let mut pending = pending(context.job, old, captured);
    let mut new: Vec<(CapturedFile, FileRef)> = Vec::new();
    for (source, listing) in context.job.sources.iter().zip(listings).filter(|(source, _)| is_captured(source)) {
        let Ok(listing) = listing else { continue };
        let stored = old.sources.get(&source.name).unwrap_or(&nothing);
        let undated = listing.files.iter().filter(|file| file.place == Place::Nowhere).cloned().collect();
        for file in assign_days(source, undated, &listing.captured, stored, today).files {
            let Some(day) = file.day().filter(|day| !is_settled(source, stored, old.pruned_before, &file.input, *day))
            else {
                continue;
            };
            let has_copy = |other: &CapturedFile| {
                (&other.source, other.day) == (&source.name, day) && has_same_rows(source, &other.input, &file.input)
            };
            if !pending.iter().any(has_copy) {
                new.push((CapturedFile { source: source.name.clone(), day, input: file.input }, file.file));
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
    pending.retain(|file| !is_replaced(file));
    pending.extend(new.iter().map(|(file, _)| file.clone()));
    *captured = pending;
    store.set_captured(captured, &Vec::from_iter(new.iter().map(|(file, original)| (file, original))))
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
pub fn release_published(
    context: &Context,
    store: &Store,
    manifest: &Manifest,
    captured: &[CapturedFile],
) -> Result<()> {
    let Context { job, request, .. } = context;
    let mut left = pending(job, manifest, captured);
    if request.forget {
        left.retain(|file| job.source(&file.source).is_some());
        return store.set_captured(&left, &[]);
    }
    if left.len() < captured.len() {
        let _ = store.set_captured(&left, &[]);
    }
    Ok(())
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
    files.filter(|(_, file)| file.is_captured()).map(|(key, file)| (key, &file.input.path)).map(warning).collect()
}
