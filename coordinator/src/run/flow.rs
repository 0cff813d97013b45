//! The six steps of a run.

use thresher_base::Result;

use super::checks::Checker;
use super::judge::{Reach, Verdicts};
use super::{Context, capture, checks, dry_run, gate, land, losses, publish, refine, rejects, rows, tables};
use crate::manifest::Manifest;
use crate::pages::Details;
use crate::report::Report;
use crate::store::{CapturedFile, Store};

/// Takes the output from the manifest `old` to a new one. Readers see no change before the last step.
pub fn flow(
    context: &Context,
    store: &mut Store,
    old: &Manifest,
    report: &mut Report,
    details: &mut Details,
) -> Result<()> {
    let planning = context.planning();
    let mut baseline = planning.baseline(old, store.lost_files().clone(), report)?;
    baseline.missing.extend(store.followed.doubtful.iter().cloned());
    let mut new = Manifest::empty(&context.job.name);
    new.pruned_before = planning.pruned_before(&baseline.manifest);
    let params = &context.job.params;
    new.execution_day = context.program.reads_execution_day(params).then_some(params.execution_day);
    // Even a full refresh keeps these, or else messages whose files have expired would land again.
    new.topics.clone_from(&old.topics);

    // 1. Land new messages as files, and capture new undated files. No source's failure costs another its day.
    let landed = land::land(context, &baseline.manifest, &mut new, report);
    let span = context.stage_span("planning");
    let captured_before = CapturedFile::load(&context.job.output)?;
    let mut captured = captured_before.clone();
    let mut pending = capture::pending(context.job, old, &captured);
    pending.retain(|file| context.request.select.is_empty() || context.job.has(&file.source));
    let is_dry = context.request.dry_run;
    let listings = planning.list_sources(&baseline, &pending);
    if context.request.scope.reads_new_input() && !is_dry {
        capture::capture(context, store, old, &listings, &mut captured)?;
    }
    landed?;

    // 2. Plan: decide on each partition, and stop if that would lose history. That may take judging some.
    let refined = refine::refine(context, &baseline, &listings)?;
    let mut plans = planning.plan_sources(&baseline, listings, &refined.refinements, report)?;
    drop(span);
    let judged = refined.finish(&mut plans, &mut new);
    gate::check_plans(context, &baseline, &plans, report)?;
    let lost = planning.losses(&baseline, &plans, &pending)?;
    losses::confirm(context, &lost, old, report)?;
    if !is_dry {
        capture::release_superseded(context.job, store, (old, new.pruned_before), &plans, &mut captured)?;
    }

    // 3. Judge the partitions that changed, and stage their rejected and warned rows.
    let mut verdicts = Verdicts::resume(context, &plans, judged);
    verdicts.judge_processed(report)?;
    new.sources = rejects::write(context, &verdicts, details)?;

    // 4. Gate. If tables have checks, a run that will stop builds them first, so that it can list all that is wrong.
    gate::check_cut_files(context, store, &verdicts, Reach::Processed, report)?;
    checks::judge_source_rows(context, &baseline, &verdicts, &mut new, report, details);
    let mut checker = Checker::new(context, &baseline, &mut verdicts);

    // 5. Store the rows, build the tables and check them. That may judge more partitions, which must pass the gates too.
    if checks::will_stop(context, report) {
        checker.judge_what_is_left(&mut verdicts, &mut new, report, details)?;
        return checks::gate(context, &new, report);
    }
    rows::store(context, &verdicts, &mut new)?;
    let tables = tables::build_all(context, &baseline, &mut verdicts, &mut checker, &mut new, report, details)?;
    checker.judge(context.subjects(), &mut verdicts, &mut new, report, details)?;
    gate::check_cut_files(context, store, &verdicts, Reach::ReadLater, report)?;
    checks::judge_rows_read_later(&verdicts, report, details);
    checks::gate(context, &new, report)?;

    // 6. Publish, or say what that would change.
    if is_dry {
        losses::announce(&lost, old, report);
        return dry_run::compare(context, &baseline, old, &new, report);
    }
    publish::complete_manifest(context, (store, old), &baseline, &plans, &tables, &mut new, report)?;
    losses::announce(&lost, old, report);
    publish::publish(context, store, old, &mut new, report, details)?;
    capture::release_published(context, store, &new, (&captured_before, &captured))?;
    publish::check_repaired(context, &baseline, &new)
}
