//! The six steps of a run.

use thresher_base::Result;

use super::judge::Verdicts;
use super::planning::Baseline;
use super::{Context, build, gate, land, publish, rejects};
use crate::manifest::Manifest;
use crate::pages::Details;
use crate::report::Report;
use crate::store::Store;

/// Takes the output from the manifest `old` to a new one. Readers see no change before the last step.
pub fn flow(
    context: &Context,
    store: &mut Store,
    old: &Manifest,
    report: &mut Report,
    details: &mut Details,
) -> Result<()> {
    let (baseline, mut new) = start(context, store, old, report)?;

    // 1. Land new messages as files.
    land::land(context, &mut new, report)?;

    // 2. Plan: list the input, and decide on each partition.
    let span = context.stage_span("planning");
    let plans = context.planning().plan_sources(&baseline, new.pruned_before, report)?;
    drop(span);

    // 3. Judge the partitions that changed, and stage their rejected and warned rows.
    let mut verdicts = Verdicts::new(context, &plans);
    verdicts.judge_processed(report)?;
    new.sources = rejects::write(context, &verdicts, details)?;

    // 4. Gate.
    gate::check_processed(context, &verdicts, &new, report)?;

    // 5. Build the tables. That may judge more partitions, which must pass the gates too.
    let tables = build::build_tables(context, &baseline, &mut verdicts, &mut new, report, details)?;
    gate::check_read_later(context, &verdicts, &new, report)?;

    // 6. Publish.
    publish::complete_manifest(context, &baseline, &plans, &tables, &mut new, report)?;
    publish::publish(context, store, old, new, report, details)
}

/// Checks the output, and gives what the run builds on and the manifest that it fills.
fn start<'a>(
    context: &Context,
    store: &Store,
    old: &'a Manifest,
    report: &mut Report,
) -> Result<(Baseline<'a>, Manifest)> {
    let planning = context.planning();
    planning.check_scope(old)?;
    context.check_files_allowed(old)?;
    report.warnings.extend(store.warning().cloned());
    let baseline = planning.baseline(old, store.lost_files().clone(), report)?;

    let mut new = Manifest::empty(&context.job.name);
    new.pruned_before = planning.pruned_before(&baseline.manifest);
    // Even a full refresh keeps these, or else messages whose files have expired would land again.
    new.topics.clone_from(&old.topics);
    Ok((baseline, new))
}
