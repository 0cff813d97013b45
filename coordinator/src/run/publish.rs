//! A run's last step: it completes the new manifest, commits it, and moves its files into place.

use std::collections::BTreeSet;

use thresher_base::wording::{abbreviated_list, counted};
use thresher_base::{Error, Result};

use super::Context;
use super::planning::Baseline;
use crate::manifest::Manifest;
use crate::pages::{self, Details};
use crate::plan::sources::SourcePlan;
use crate::plan::tables::{Retired, TablePlanner};
use crate::report::Report;
use crate::store::{Store, history};

/// Adds to `new` what the run keeps without building it, and warns of what it leaves undone.
pub fn complete_manifest(
    context: &Context,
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
    report.warnings.extend(out_of_date_warning(sources, tables));
    check_restored(context, baseline, new)?;
    if !context.request.scope.takes_all_changes() {
        new.epoch = baseline.manifest.epoch;
    }
    report.warnings.extend(tables.upgrade_warning(&baseline.manifest));
    Ok(())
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
    let mut left: Vec<_> = new.files().chain(new.exports()).filter(|file| baseline.lost.contains(&file.path)).collect();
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

/// Commits `new` and publishes it, unless it is the same as `old`.
pub fn publish(
    context: &Context,
    store: &mut Store,
    old: &Manifest,
    mut new: Manifest,
    report: &mut Report,
    details: &Details,
) -> Result<()> {
    let Context { host, attempt, .. } = context;
    if host.cancel.is_cancelled() {
        return Err(Error::Cancelled);
    }
    (new.run, new.term) = (old.run.clone(), old.term);
    if new == *old && !old.run.is_empty() {
        return Ok(());
    }
    context.check_files_allowed(&new)?;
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
    store.commit(old, &new, &final_report)?.publish()
}
