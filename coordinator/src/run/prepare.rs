//! Finds what is wrong with a job or a call before any row is read.

use std::sync::Arc;

use thresher_base::parallel::try_map;
use thresher_base::wording::did_you_mean;
use thresher_base::{Error, Location, Result};
use thresher_formats::output::PartitionKey;
use thresher_job::{Job, Partitioning, Source};
use thresher_sql::{Optimize, Program};
use thresher_storage as storage;

use super::capture::dated_source;
use super::checks;
use super::losses::is_in_input;
use crate::allow::Allowed;
use crate::delta::Log;
use crate::manifest::{Manifest, StoredSource};
use crate::plan::selection::{self, Selection};
use crate::plan::sources::SourcePlan;
use crate::request::{Request, Scope};
use crate::sources::connector;
use crate::store::CapturedFile;

/// Optimizing fewer takes no time to speak of.
const MANY_TABLES: usize = 8;

/// The job's sources, in which those that are Delta tables are marked.
pub fn examine_sources(job: &Job, allowed: &Allowed) -> Result<Vec<Arc<Source>>> {
    // Whoever lists the source reports a failure, and refuses to take a table for plain files.
    let is_delta = |source: &Source| {
        source.kafka.is_none()
            && allowed.check(&source.location).is_ok()
            && Log::exists(&source.location).unwrap_or(false)
    };
    let examine = |source: &Arc<Source>| {
        if is_delta(source) { source.as_delta_table().map(Arc::new) } else { Ok(source.clone()) }
    };
    try_map(&job.sources, examine)
}

/// A run on an existing output may have nothing to do, and then needs no optimized plan. A first run is refused before
/// it creates a folder.
pub(super) fn when_to_optimize(job: &Job, allowed: &Allowed) -> Optimize {
    let would_create_folder = || {
        storage::capabilities(&job.output).empty_folders
            && (allowed.check(&job.output).is_err()
                || !storage::names(&job.output).is_ok_and(|names| !names.is_empty()))
    };
    if job.tables.len() < MANY_TABLES || would_create_folder() { Optimize::Now } else { Optimize::WhenNeeded }
}

/// Validates the job's SQL and locations.
pub fn prepare(job: &Job, request: &Request, allowed: &Allowed, when: Optimize) -> Result<Program> {
    if !request.scope.reads_new_input() && (request.dry_run || !request.select.is_empty()) {
        let cause = format!("a dry run or a selection of tables cannot {}", request.scope.verb());
        return Err(Error::usage(cause, "use those only to submit"));
    }
    let program = Program::compile_with(job, when)?;
    job.sources.iter().try_for_each(|source| connector(source).check_allowed(allowed))?;
    let guard = |location| allowed.check(location);
    job.sources.iter().map(|source| &source.location).chain([&job.output]).try_for_each(guard)?;
    crate::store::own_locations(&job.output)?.iter().try_for_each(|location| allowed.check(location))?;
    check_locations(job)?;
    super::delta::check_columns(job, &program)?;
    checks::prepare(job, request, allowed)?;
    match &request.scope {
        Scope::Partitions(pairs) => selection::check(job, pairs)?,
        Scope::Drop { source, partitions } => selection::check_source(named_source(job, source)?, partitions)?,
        Scope::Prune { sources, .. } => check_prunable(job, sources)?,
        _ => {}
    }
    Ok(program)
}

fn named_source<'a>(job: &'a Job, name: &str) -> Result<&'a Source> {
    let names = job.sources.iter().map(|source| source.name.as_str());
    let unknown = || Error::usage(format!("--source {name}: the job has no such source"), did_you_mean(name, names));
    job.source(name).map(AsRef::as_ref).ok_or_else(unknown)
}

fn check_prunable(job: &Job, names: &[String]) -> Result<()> {
    let remedy = "`drop` removes partitions of any kind";
    for name in names {
        if named_source(job, name)?.partitioning != Partitioning::Date {
            return Err(Error::usage(
                format!("prune removes days, and the source `{name}` has no `partition_by_date`"),
                remedy,
            ));
        }
    }
    if job.sources.iter().all(|source| source.partitioning != Partitioning::Date) {
        return Err(Error::usage("prune removes days, and no source of this job has `partition_by_date`", remedy));
    }
    Ok(())
}

/// A job's own output is never its input.
fn check_locations(job: &Job) -> Result<()> {
    match job.sources.iter().find(|source| is_written_by(job, &source.location)) {
        Some(source) => Err(Error::usage(
            format!("the source `{}` lies where the job writes: {}", source.name, source.location),
            "give the job an output folder of its own",
        )),
        None => Ok(()),
    }
}

pub(super) fn is_written_by(job: &Job, location: &Location) -> bool {
    let (output, location) = (job.output.canonical(), location.canonical());
    let Some(inside) = location.relative_to(&output) else { return false };
    let first = inside.split('/').next().unwrap_or_default();
    let is_table = job.tables.iter().any(|table| match &table.export {
        Some(export) => location
            .relative_to(&output.join(&export.path))
            .or(output.join(&export.path).relative_to(&location))
            .is_some(),
        None => table.name == first,
    });
    is_table || ["", "rejected", "warned", "_runs", "_thresher"].contains(&first)
}

/// Without its source, history would be dropped from every table that was built from it.
pub fn check_retired_sources(job: &Job, old: &Manifest) -> Result<()> {
    for (name, source) in old.sources.iter().filter(|(name, source)| job.source(name).is_none() && !source.mirror) {
        if let Some(key) = partition_without_input(job, source)? {
            let key = if key.is_whole() { "its stored rows" } else { key.as_str() };
            return Err(Error::usage(
                format!(
                    "the source `{name}` is no longer in the job, but the output holds history of it whose input is gone, such as {key}"
                ),
                "keep the source under that name, or give its history up with --full-refresh",
            ));
        }
    }
    Ok(())
}

/// Refuses a job that has no source for a day of which only a captured copy is left.
pub fn check_stranded_copies(job: &Job, captured: &[CapturedFile]) -> Result<()> {
    for file in captured.iter().filter(|file| dated_source(job, file).is_none()) {
        if !is_in_input(job, &file.input)? {
            return Err(Error::usage(
                format!(
                    "the job has no source `{}` with days any more, but the output holds the only copy of {} as it was on {}, which no run has published",
                    file.source, file.input.path, file.day
                ),
                "undo the change, or give that day up with --full-refresh",
            ));
        }
    }
    Ok(())
}

fn partition_without_input<'a>(job: &Job, source: &'a StoredSource) -> Result<Option<&'a PartitionKey>> {
    // The rows of a source without partitions are history only if they are stored.
    for (key, partition) in source.partitions.iter().filter(|(key, stored)| !key.is_whole() || stored.rows.is_some()) {
        for file in &partition.inputs {
            if !is_in_input(job, file)? {
                return Ok(Some(key));
            }
        }
    }
    Ok(None)
}

pub fn check_selection_matches(request: &Request, plans: &[SourcePlan]) -> Result<()> {
    let (pairs, dropped_source) = match &request.scope {
        Scope::Partitions(pairs) => (pairs, None),
        Scope::Drop { source, partitions } => (partitions, Some(source)),
        _ => return Ok(()),
    };
    for plan in plans.iter().filter(|plan| dropped_source.is_none_or(|name| *name == plan.source.name)) {
        let Some(selection) = Selection::of(&plan.source, pairs)? else { continue };
        if dropped_source.is_some() {
            selection::check_droppable(&plan.source, plan.removed())?;
        }
        // Dropping a partition again is no mistake.
        let dropped = plan.stored.dropped.keys().filter(|_| dropped_source.is_some());
        if plan.partitions.keys().chain(plan.removed()).chain(dropped).any(|key| selection.matches(key)) {
            return Ok(());
        }
    }
    let flags: Vec<String> = pairs.iter().map(|(name, value)| format!("--partition {name}={value}")).collect();
    let flags = flags.join(" ");
    Err(match dropped_source {
        Some(name) => Error::usage(
            format!("{flags}: the source `{name}` has no such partition"),
            "`explain` lists those that it has",
        ),
        None => Error::usage(
            format!("{flags}: the input has no such partition"),
            format!("check the value; a day after --date {} waits, and a pruned day does not come back", request.date),
        ),
    })
}
