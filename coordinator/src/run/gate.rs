//! The gates, which stop a run before it publishes.

use std::collections::BTreeMap;

use thresher_base::wording::{counted, grouped};
use thresher_common::quality::Counts;
use thresher_formats::output::PartitionKey;
use thresher_job::{OnFail, Source};

use super::judge::Verdicts;
use crate::plan::described;
use crate::plan::sources::State;
use crate::store::manifest::StoredSource;

const SHOWN: usize = 20;

/// What stops the run, given the partitions that it processes and the sources as they would be stored.
pub fn breaches(verdicts: &Verdicts, sources: &BTreeMap<String, StoredSource>, pruning: bool) -> Vec<String> {
    let mut breaches = Vec::new();
    for (index, plan) in verdicts.plans.iter().enumerate() {
        let source = &plan.source;
        breaches.extend(
            verdicts.judged(index, State::Process).flat_map(|(key, judged)| of_partition(source, key, &judged.counts)),
        );
        let all = Counts::sum(sources[&source.name].partitions.values().map(|partition| &partition.counts));
        // What pruning leaves is no fault of the input, unless the job has changed so that no stored partition fits.
        let excused =
            pruning && !(plan.partitions.is_empty() && plan.pruned.is_empty() && !plan.out_of_date.is_empty());
        let awaits_messages = source.kafka.is_some() && all.read == 0;
        if all.accepted == 0 && !excused && !awaits_messages {
            breaches.push(match all.read {
                0 => format!(
                    "{}: no row is accepted, because {} holds none{}",
                    source.name,
                    source.location,
                    match (plan.stored.skipped.len(), plan.stored.dated) {
                        (0, false) => String::new(),
                        (0, true) => " up to the execution day".into(),
                        (skipped, _) => format!("; the warnings say why it skipped {}", counted(skipped, "file")),
                    }
                ),
                read => {
                    format!("{}: no row is accepted, of {} read{}", source.name, grouped(read), leading_reason(&all))
                }
            });
        }
    }
    breaches
}

/// Breaches in changed partitions that the run does not process, but that a table or a reference read.
pub fn late_breaches(verdicts: &Verdicts) -> Vec<String> {
    let mut breaches = Vec::new();
    for (index, plan) in verdicts.plans.iter().enumerate() {
        for (key, judged) in verdicts.judged(index, State::Keep) {
            if plan.partitions[key].version != plan.stored.partitions[key].version {
                breaches.extend(of_partition(&plan.source, key, &judged.counts));
            }
        }
    }
    breaches
}

fn of_partition(source: &Source, key: &PartitionKey, counts: &Counts) -> Vec<String> {
    let place =
        if key.is_whole() { source.name.clone() } else { format!("{}, {}", source.name, described(source, key)) };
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

pub fn abridged(mut breaches: Vec<String>) -> Vec<String> {
    if breaches.len() > SHOWN {
        let more = breaches.split_off(SHOWN).len();
        breaches.push(format!("and {} more", grouped(more as u64)));
    }
    breaches
}
