//! The gates, which stop a run before it publishes.

use thresher_base::wording::{counted, grouped};
use thresher_base::{Error, Result};
use thresher_common::quality::Counts;
use thresher_formats::output::PartitionKey;
use thresher_job::{OnFail, Source};

use super::Context;
use super::judge::Verdicts;
use crate::manifest::Manifest;
use crate::plan::partition_label;
use crate::plan::sources::SourcePlan;
use crate::report::Report;
use crate::request::Scope;
use crate::sources::connector;
use crate::store::history;

const MAX_BREACHES_SHOWN: usize = 20;

/// Checks the partitions that the run processes, and each source as `new` has it.
pub fn check_processed(context: &Context, verdicts: &Verdicts, new: &Manifest, report: &mut Report) -> Result<()> {
    let is_pruning = matches!(context.request.scope, Scope::Prune(_));
    let mut breaches = Vec::new();
    for (index, plan) in verdicts.plans.iter().enumerate() {
        for (key, judged) in verdicts.processed(index) {
            breaches.extend(of_partition(&plan.source, key, &judged.counts));
        }
        let partitions = new.sources[&plan.source.name].partitions.values();
        breaches.extend(of_source(plan, &Counts::sum(partitions.map(|partition| &partition.counts)), is_pruning));
    }
    stop_on(context, breaches, new, report)
}

/// Checks the changed partitions that the run does not process, but that a table or a reference has read.
pub fn check_read_later(context: &Context, verdicts: &Verdicts, new: &Manifest, report: &mut Report) -> Result<()> {
    let mut breaches = Vec::new();
    for (index, plan) in verdicts.plans.iter().enumerate() {
        for (key, judged) in verdicts.kept(index) {
            if plan.partitions[key].version != plan.stored.partitions[key].version {
                breaches.extend(of_partition(&plan.source, key, &judged.counts));
            }
        }
    }
    stop_on(context, breaches, new, report)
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
fn of_source(plan: &SourcePlan, all: &Counts, is_pruning: bool) -> Option<String> {
    let Source { name, location, .. } = &*plan.source;
    // Pruning may leave nothing. That is no excuse where the job has changed so that no stored partition fits it.
    let nothing_stored_fits =
        plan.partitions.is_empty() && plan.removed().next().is_none() && plan.out_of_date().next().is_some();
    let awaits_first_data = all.read == 0 && connector(&plan.source).is_filled_by_runs();
    if all.accepted > 0 || awaits_first_data || is_pruning && !nothing_stored_fits {
        return None;
    }
    if all.read > 0 {
        return Some(format!("{name}: no row is accepted, of {} read{}", grouped(all.read), leading_reason(all)));
    }
    let detail = match (plan.stored.skipped.len(), plan.stored.dated) {
        (0, false) => String::new(),
        (0, true) => " up to the execution day".into(),
        (skipped, _) => format!("; the warnings say why it skipped {}", counted(skipped, "file")),
    };
    Some(format!("{name}: no row is accepted, because {location} holds none{detail}"))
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
