//! A run's last step: it completes the new manifest, commits it, and moves its files into place.

use std::collections::{BTreeSet, HashSet};

use thresher_base::wording::{abbreviated_list, counted};
use thresher_base::{Error, Result};

use super::Context;
use super::planning::Baseline;
use crate::manifest::Manifest;
use crate::pages::{self, Details};
use crate::plan::sources::SourcePlan;
use crate::plan::tables::{Retired, TablePlanner};
use crate::report::Report;
use crate::request::Scope;
use crate::store::{Store, commits, history};

/// Adds to `new` what the run keeps without building it, and warns of what it leaves undone.
pub fn complete_manifest(
    context: &Context,
    (store, old): (&Store, &Manifest),
    baseline: &Baseline,
    sources: &[SourcePlan],
    tables: &TablePlanner,
    new: &mut Manifest,
    report: &mut Report,
) -> Result<()> {
    for (name, retired) in tables.retired(context.job, &baseline.manifest, new) {
        report.warnings.push(match retired {
            Retired::Keep { table, source } => {
                new.tables.insert(name.clone(), *table);
                format!(
                    "{name} is no longer in the job, but stays as it is: it holds rows of {source} whose input is gone. \
                     --full-refresh removes it, with all frozen partitions"
                )
            }
            Retired::Remove => format!("{name} is no longer in the job, and was removed"),
        });
    }
    if !context.request.select.is_empty() {
        super::subset::put_back(context, old, new, report)?;
    }
    report.warnings.extend(out_of_date_warning(sources, tables));
    check_restored(context, baseline, new)?;
    if !context.request.scope.takes_all_changes() {
        new.epoch = baseline.manifest.epoch;
    }
    report.warnings.extend(tables.upgrade_warning(&baseline.manifest));
    for (commit, fault) in &baseline.damage.commits {
        report.warnings.push(format!("the commit of run {commit} cannot be restored, and is given up: {fault}"));
    }
    new.delta = context.delta_tables(old, new);
    store.describe_delta_tables(old, new);
    set_lineage(context, old, new, &baseline.missing, &baseline.damage.commits.keys().collect(), report);
    Ok(())
}

/// Names the commit that `new` is, and the earlier ones that stay. Those that are `broken` go, and so do those that
/// would need a `missing` file of `old`.
pub fn set_lineage(
    context: &Context,
    old: &Manifest,
    new: &mut Manifest,
    missing: &HashSet<String>,
    broken: &HashSet<&String>,
    report: &mut Report,
) {
    let Context { job, request, attempt, .. } = context;
    (new.run, new.term, new.commit) = (old.run.clone(), old.term, old.commit.clone());
    (new.earlier, new.forgotten_before) = (old.earlier.clone(), old.forgotten_before.clone());
    let mut replaced = commits::files_not_in(old, new);
    // A `submit` that only notes an expired file must not push the last change out of reach.
    let is_commit = old.run.is_empty()
        || !replaced.is_empty()
        || !new.delta.keys().eq(old.delta.keys())
        || new.all_files().any(|file| file.staged.is_some())
        || !request.scope.reads_new_input() && request.scope != Scope::Repair && new != old;
    if is_commit {
        new.commit.clone_from(&attempt.run);
        new.earlier.splice(..0, (!old.run.is_empty()).then(|| old.commit.clone()));
    }
    replaced.retain(|_, file| missing.contains(&file.path) && !file.is_state());
    let needs_missing_file = |commit: &String| {
        let has_one =
            |earlier: Manifest| commits::files_by_name(&earlier).keys().any(|name| replaced.contains_key(name));
        !replaced.is_empty() && (*commit == old.commit || commits::load(&job.output, commit).is_ok_and(has_one))
    };
    new.earlier.retain(|commit| !broken.contains(commit));
    let incomplete: Vec<String> = new.earlier.extract_if(.., |commit| needs_missing_file(commit)).collect();
    let limit = if request.forget { 0 } else { job.keep_commits - 1 };
    if !incomplete.is_empty() && new.earlier.len() < limit {
        report.warnings.push(format!(
            "the commits of these runs need stored files that are gone or altered, and are given up: {}",
            abbreviated_list(&incomplete)
        ));
    }
    new.earlier.truncate(limit);
    if request.forget {
        new.forgotten_before = Some(attempt.run.clone());
    }
}

fn out_of_date_warning(sources: &[SourcePlan], tables: &TablePlanner) -> Option<String> {
    let partitions = sources.iter().flat_map(SourcePlan::out_of_date).collect::<BTreeSet<_>>().len();
    let (count, noun) = match (partitions, tables.out_of_date()) {
        (0, 0) => return None,
        (0, targets) => (targets, "table partition"),
        (partitions, _) => (partitions, "partition"),
    };
    let verb = if count == 1 { "remains" } else { "remain" };
    Some(format!("{} {verb} out of date; `submit` without --partition brings all up to date", counted(count, noun)))
}

/// Fails if `new` still lists a file that was lost, or a missing file of a table that this run was to rebuild.
fn check_restored(context: &Context, baseline: &Baseline, new: &Manifest) -> Result<()> {
    let takes_all = context.request.scope.takes_all_changes();
    let mut left: Vec<_> = new.all_files().filter(|file| baseline.lost.contains(&file.path)).collect();
    if takes_all {
        let tables = context.job.tables.iter().filter_map(|table| new.tables.get(&table.name));
        let files = tables.flat_map(|table| table.files().chain(&table.export));
        left.extend(files.filter(|file| baseline.missing.contains(&file.path)));
    }
    let left: BTreeSet<&String> = left.iter().filter(|file| file.staged.is_none()).map(|file| &file.path).collect();
    if left.is_empty() {
        return Ok(());
    }
    Err(Error::output(
        &context.job.output,
        format!("stored files are gone or altered, and this run cannot make them again: {}", abbreviated_list(left)),
        match takes_all {
            true => "restore them from a backup, or restore their input; --full-refresh gives up all frozen partitions",
            false => "first `submit` without --partition",
        },
    ))
}

/// Commits `new` and publishes it, unless it is the same as `old`. Follows [`set_lineage`].
pub fn publish(
    context: &Context,
    store: &mut Store,
    old: &Manifest,
    new: &mut Manifest,
    report: &mut Report,
    details: &Details,
) -> Result<()> {
    let Context { host, attempt, .. } = context;
    if host.cancel.is_cancelled() {
        return Err(Error::Cancelled);
    }
    report.commit = Some(new.commit.clone());
    if new == old && !store.followed.is_changed {
        report.warnings.extend(store.vacuum(old)?);
        return Ok(());
    }
    context.check_files_allowed(new)?;
    (new.run, new.term) = (attempt.run.clone(), attempt.term);

    // The report and its page are staged with the commit, in case this process dies before it can store them.
    context.add_activity(report);
    let mut final_report = report.clone();
    context.end_report(&mut final_report, None);
    let page = pages::render_run(&final_report, details).and_then(|page| store.stage_page(&page));
    final_report.page = page.is_ok().then(|| history::page_path(&report.run));

    host.runner.flush()?;
    host.confirm()?;
    let _span = context.stage_span("publishing");
    report.warnings.extend(store.commit(old, new, &final_report)?.publish()?);
    Ok(())
}

/// `verify --repair` publishes what it could make again, and then fails if anything is left.
pub fn check_repaired(context: &Context, baseline: &Baseline, new: &Manifest) -> Result<()> {
    let kept = new.all_files().filter(|file| file.staged.is_none());
    let left: Vec<String> = kept
        .filter_map(|file| Some(format!("\n  {}: {}", file.path, baseline.damage.files.get(&file.path)?)))
        .collect();
    if left.is_empty() {
        return Ok(());
    }
    Err(Error::output(
        &context.job.output,
        format!(
            "all else is repaired, but {} cannot be made again, because input is gone:{}",
            counted(left.len(), "file"),
            left.concat()
        ),
        "restore them from a backup, or restore their input; or give their partitions up with `drop`",
    ))
}
