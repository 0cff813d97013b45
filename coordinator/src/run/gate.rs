//! The gates, which stop a run before it publishes.

use thresher_base::wording::{counted, grouped};
use thresher_base::{Error, Result};
use thresher_common::quality::Counts;
use thresher_formats::output::PartitionKey;
use thresher_job::{OnFail, Source};

use super::judge::Verdicts;
use super::planning::Baseline;
use super::remedy::{self, Commands};
use super::review::Judged;
use super::{Context, capture, prediction};
use crate::manifest::Manifest;
use crate::plan::gates::{Cause, Gate};
use crate::plan::partition_label;
use crate::plan::sources::SourcePlan;
use crate::report::Report;
use crate::sources::connector;
use crate::store::{Store, history};

const MAX_BREACHES_SHOWN: usize = 20;

/// Checks what the sources' plans would lose, before any row is read.
pub fn check_plans(context: &Context, baseline: &Baseline, plans: &[SourcePlan], report: &mut Report) -> Result<()> {
    check_history(context, baseline, plans, plans.iter().flat_map(|plan| &plan.gates).cloned().collect(), report)
}

/// Stops the run at these gates. It then also names those that its tables would reach later.
pub fn check_history(
    context: &Context,
    baseline: &Baseline,
    plans: &[SourcePlan],
    mut gates: Vec<Gate>,
    report: &mut Report,
) -> Result<()> {
    if !gates.is_empty() && !context.request.ignore_gates {
        // An error in planning a table shows once these gates are passed.
        let _ = prediction::plan_tables(&context.planning(), baseline, plans, |_, plan| {
            plan.gates.drain(..).for_each(|gate| gate.add_to(&mut gates));
        });
    }
    stop_on_history(context, &gates, report)
}

fn stop_on_history(context: &Context, gates: &[Gate], report: &mut Report) -> Result<()> {
    let gates = gates.iter().filter_map(|gate| Some((gate, context.job.source(&gate.source)?)));
    if context.request.ignore_gates {
        report
            .warnings
            .extend(gates.map(|(gate, source)| format!("a gate was ignored: {}", remedy::finding(gate, source))));
        return Ok(());
    }
    let gates: Vec<String> =
        gates.map(|(gate, source)| remedy::describe(gate, source, &Commands::new(context.request))).collect();
    if gates.is_empty() {
        return Ok(());
    }
    report.tables.clear();
    Err(Error::HistoryGated { gates: truncate(gates) })
}

/// Checks the partitions that the run processes, and each source as `new` has it.
pub fn check_processed(
    context: &Context,
    store: &Store,
    verdicts: &Verdicts,
    new: &Manifest,
    report: &mut Report,
) -> Result<()> {
    let is_removing = !context.request.scope.reads_new_input();
    let (mut breaches, mut gates) = (Vec::new(), Vec::new());
    for (index, plan) in verdicts.plans.iter().enumerate() {
        let changed: Vec<_> =
            verdicts.processed(index).filter(|(key, _)| plan.partitions[*key].decision.changes_rows()).collect();
        breaches.extend(changed.iter().flat_map(|(key, judged)| of_partition(&plan.source, key, &judged.counts)));
        gates.extend(of_cut_files(context, store, plan, &changed)?);
        let partitions = new.sources[&plan.source.name].partitions.values();
        breaches.extend(of_source(plan, &Counts::sum(partitions.map(|partition| &partition.counts)), is_removing));
    }
    stop_on_history(context, &gates, report)?;
    stop_on(context, breaches, new, report)
}

/// Checks the changed partitions that the run does not process, but that a table or a reference has read.
pub fn check_read_later(
    context: &Context,
    store: &Store,
    verdicts: &Verdicts,
    new: &Manifest,
    report: &mut Report,
) -> Result<()> {
    let (mut breaches, mut gates) = (Vec::new(), Vec::new());
    for (index, plan) in verdicts.plans.iter().enumerate() {
        let is_changed = |key: &PartitionKey| plan.partitions[key].version != plan.stored.partitions[key].version;
        let changed: Vec<_> = verdicts.kept(index).filter(|(key, _)| is_changed(key)).collect();
        for (key, judged) in &changed {
            breaches.extend(of_partition(&plan.source, key, &judged.counts));
            if let Some(why) = &plan.partitions[*key].obstacle {
                let partitions = [((*key).clone(), plan.stored.partitions[*key].counts.accepted)].into();
                Gate { source: plan.source.name.clone(), cause: Cause::Unconvertible(why.clone()), partitions }
                    .add_to(&mut gates);
            }
        }
        gates.extend(of_cut_files(context, store, plan, &changed)?);
    }
    stop_on_history(context, &gates, report)?;
    stop_on(context, breaches, new, report)
}

fn gate_on(plan: &SourcePlan, key: &PartitionKey, judged: &Judged, cause: Cause) -> Gate {
    Gate { source: plan.source.name.clone(), cause, partitions: [(key.clone(), judged.counts.accepted)].into() }
}

fn of_cut_files(
    context: &Context,
    store: &Store,
    plan: &SourcePlan,
    partitions: &[(&PartitionKey, &Judged)],
) -> Result<Vec<Gate>> {
    let (mut gates, mut paths) = (Vec::new(), Vec::new());
    for (key, judged) in partitions {
        for (file, records) in &judged.cut_short {
            gates.push(gate_on(plan, key, judged, Cause::CutShort { file: file.clone(), records: *records }));
            paths.push((*key, file));
        }
    }
    if !context.request.ignore_gates {
        capture::release_cut_short(store, plan, &paths)?;
    }
    Ok(gates)
}

/// If there is a breach, moves the rejected rows to the run's own folder and fails.
fn stop_on(context: &Context, breaches: Vec<String>, new: &Manifest, report: &mut Report) -> Result<()> {
    if context.request.ignore_gates || breaches.is_empty() {
        report.warnings.extend(breaches.iter().map(|breach| format!("a gate was ignored: {breach}")));
        return Ok(());
    }
    let Context { job, attempt, .. } = context;
    let partitions = new.sources.values().flat_map(|source| source.partitions.values());
    let rows = partitions.flat_map(|partition| &partition.files).filter(|file| file.staged.is_some());
    context.host.runner.flush()?;
    history::keep_gated_rows(&job.output, &attempt.run, &context.staged, rows)?;
    report.tables.clear();
    let rejected = history::folder(&job.output, &attempt.run).join("rejected").to_string();
    Err(Error::Gated { breaches: truncate(breaches), rejected })
}

/// A source must have an accepted row. `all` are the counts of all its partitions.
fn of_source(plan: &SourcePlan, all: &Counts, is_removing: bool) -> Option<String> {
    let Source { name, location, history, .. } = &*plan.source;
    // Pruning or dropping may leave nothing. That is no excuse where the job has changed so that no stored partition fits it.
    let nothing_stored_fits =
        plan.partitions.is_empty() && plan.removed().next().is_none() && plan.out_of_date().next().is_some();
    let awaits_first_data = all.read == 0 && connector(&plan.source).is_filled_by_runs();
    if all.accepted > 0 || history.allow_empty || awaits_first_data || is_removing && !nothing_stored_fits {
        return None;
    }
    if all.read > 0 {
        return Some(format!("{name}: no row is accepted, of {} read{}", grouped(all.read), leading_reason(all)));
    }
    let detail = match (plan.stored.skipped.len(), plan.stored.dated) {
        _ if plan.out_of_date().next().is_some() => " in the partitions that this run takes in".into(),
        (0, false) => String::new(),
        (0, true) => " up to the execution day".into(),
        (skipped, _) => format!("; the warnings say why it skipped {}", counted(skipped, "file")),
    };
    Some(format!(
        "{name}: no row is accepted, because {location} holds none{detail}. If that is right, set `allow_empty = true`"
    ))
}

fn of_partition(source: &Source, key: &PartitionKey, counts: &Counts) -> Vec<String> {
    let place =
        if key.is_whole() { source.name.clone() } else { format!("{}, {}", source.name, partition_label(source, key)) };
    let fatal = source.checks.iter().filter(|check| check.on_fail == OnFail::Fail);
    let fatal = fatal.filter_map(|check| Some((&check.name, *counts.checks.get(&check.name)?)));
    let mut breaches: Vec<String> = fatal
        .map(|(check, rows)| {
            format!("{place}: {} failed `{check}`, which has on_fail = \"fail\"", counted(rows, "row"))
        })
        .collect();
    // The margin keeps a share that is exactly at the limit from passing it by a rounding error.
    let over = |limit: &f64| counts.rejected as f64 * 100.0 > limit * counts.read as f64 * (1.0 + 1e-12);
    if let Some(limit) = source.max_rejected_percent.filter(over) {
        breaches.push(format!(
            "{place}: {} of {} ({:.2}%) rejected, over max_rejected_percent = {limit}{}",
            grouped(counts.rejected),
            counted(counts.read, "row"),
            counts.rejected as f64 * 100.0 / counts.read as f64,
            leading_reason(counts),
        ));
    }
    breaches
}

fn leading_reason(counts: &Counts) -> String {
    let leading = counts.leading_reasons().first().copied();
    leading.map_or_else(String::new, |(reason, rows)| format!("; the leading reason is `{reason}` ({})", grouped(rows)))
}

fn truncate(mut breaches: Vec<String>) -> Vec<String> {
    if breaches.len() > MAX_BREACHES_SHOWN {
        let more = breaches.split_off(MAX_BREACHES_SHOWN).len();
        breaches.push(format!("and {} more", grouped(more as u64)));
    }
    breaches
}
