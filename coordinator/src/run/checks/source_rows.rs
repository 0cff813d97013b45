//! Judges a source's row checks and gates, from the counts of its partitions.

use thresher_base::digest::Digest;
use thresher_base::wording::{SENSITIVE, counted, grouped};
use thresher_common::quality::{Counts, Reasons};
use thresher_formats::output::{PartitionKey, Preview};
use thresher_job::{Check, OnFail, Source, built_in};

use super::columns;
use crate::check_result::CheckResult;
use crate::manifest::{Manifest, StoredCheck};
use crate::pages::{Details, natural_sort_key};
use crate::plan::partition_label;
use crate::plan::sources::SourcePlan;
use crate::report::Report;
use crate::run::Context;
use crate::run::judge::{Reach, Verdicts};
use crate::run::planning::Baseline;
use crate::sources::connector;

/// For each reason, the rows of this many partitions that it stops are sampled.
const SAMPLED_PARTITIONS: usize = 3;

/// How a row check of a source or a table turns failing rows into a result.
pub(super) struct RowCheck<'a> {
    pub name: &'a str,
    pub on_fail: OnFail,
    pub max_percent: Option<f64>,
}

impl RowCheck<'_> {
    fn of(check: &Check) -> RowCheck<'_> {
        RowCheck { name: &check.name, on_fail: check.on_fail, max_percent: check.max_percent }
    }

    fn stops_run(&self, failing: u64, rows: u64) -> bool {
        self.max_percent.map_or(failing > 0 && self.on_fail == OnFail::Fail, |limit| is_over(failing, rows, limit))
    }

    pub fn result(&self, subject: &str, partition: Option<String>, failing: u64, rows: u64) -> CheckResult {
        let Self { name, on_fail, max_percent } = *self;
        let value = Some(if max_percent.is_some() { percent(failing, rows) } else { failing as f64 });
        let max = max_percent.or((on_fail == OnFail::Fail).then_some(0.0));
        let result = CheckResult { value, max, ..CheckResult::passed(subject, name, partition) };
        let (some, stops_run) = (counted(failing, "row"), self.stops_run(failing, rows));
        let message = match max_percent {
            _ if failing == 0 => return result,
            Some(limit) => {
                let side = if stops_run { "over" } else { "within" };
                format!("{} failed `{name}`, {side} max_percent = {limit}", share(failing, rows))
            }
            None if name == built_in::DUPLICATE_KEY => {
                format!("{some} failed `{name}`: each shares its `key` with another")
            }
            None if stops_run => format!("{some} failed `{name}`, which has on_fail = \"fail\""),
            None => format!("{some} failed `{name}`"),
        };
        result.failing(if stops_run { OnFail::Fail } else { OnFail::Warn }, message)
    }
}

/// Judges the partitions that the run processes, and each source as `new` has it.
pub fn judge_source_rows(
    context: &Context,
    baseline: &Baseline,
    verdicts: &Verdicts,
    new: &mut Manifest,
    report: &mut Report,
    details: &Details,
) {
    for (index, plan) in verdicts.plans.iter().enumerate() {
        let (source, mut changed) = (&*plan.source, verdicts.changed(index, Reach::Processed));
        changed.sort_by_cached_key(|(key, _)| natural_sort_key(key.as_str()));
        report
            .checks
            .extend(changed.iter().flat_map(|(key, judged)| of_partition(source, key, &judged.counts, details)));

        let old = baseline.manifest.checks.get(&source.name);
        let mut stored = new.checks.remove(&source.name).unwrap_or_default();
        let partitions = &new.sources[&source.name].partitions;
        // Another `max_percent` changes no verdict, so no partition is processed for it. Their counts are enough.
        for check in &source.checks {
            let entry =
                check.max_percent.map(|limit| StoredCheck { bounds: Digest::of(&limit), ..StoredCheck::default() });
            if old.and_then(|old| old.checks.get(&check.name)) != entry.as_ref() {
                let is_kept = |key| !plan.partitions.get(key).is_some_and(|own| own.decision.changes_rows());
                let kept = partitions.iter().filter(|(key, kept)| is_kept(*key) && kept.rules == plan.stored.rules);
                report.checks.extend(kept.map(|(key, kept)| of_check(source, check, key, &kept.counts, details)));
            }
            stored.checks.extend(entry.map(|entry| (check.name.clone(), entry)));
        }
        let all = Counts::sum(partitions.values().map(|partition| &partition.counts));
        report.checks.extend(of_source(plan, &all, !context.request.scope.reads_new_input(), details));

        stored.seen_columns = old.and_then(|old| old.seen_columns.clone());
        report.checks.extend(columns::judge(source, &changed, &mut stored.seen_columns));
        if stored != Default::default() {
            new.checks.insert(source.name.clone(), stored);
        }
    }
}

/// Judges the changed partitions that the run does not process, but has read.
pub fn judge_rows_read_later(verdicts: &Verdicts, report: &mut Report, details: &Details) {
    for (index, plan) in verdicts.plans.iter().enumerate() {
        for (key, judged) in verdicts.changed(index, Reach::ReadLater) {
            report
                .checks
                .extend(of_partition(&plan.source, key, &judged.counts, details).filter(CheckResult::stops_run));
        }
    }
}

/// The reasons for which partitions will stop the run, each with the first few of those partitions.
pub fn tripping_reasons<'a>(
    source: &Source,
    partitions: impl Iterator<Item = (&'a PartitionKey, &'a Counts)>,
) -> Vec<(String, PartitionKey)> {
    let mut partitions = Vec::from_iter(partitions);
    partitions.sort_by_cached_key(|(key, _)| natural_sort_key(key.as_str()));
    let mut tripping: Vec<(String, PartitionKey)> = Vec::new();
    for (key, counts) in partitions {
        let stopping =
            source.checks.iter().filter(|check| RowCheck::of(check).stops_run(failing(check, counts), counts.read));
        let is_over_limit =
            source.max_rejected_percent.is_some_and(|limit| is_over(counts.rejected, counts.read, limit));
        let leading = leading_reason(source, counts).filter(|_| is_over_limit).map(|(reason, _)| reason);
        for reason in stopping.map(|check| check.name.as_str()).chain(leading) {
            let found = (reason.to_owned(), key.clone());
            if tripping.iter().filter(|(own, _)| own == reason).count() < SAMPLED_PARTITIONS
                && !tripping.contains(&found)
            {
                tripping.push(found);
            }
        }
    }
    tripping
}

fn of_partition<'a>(
    source: &'a Source,
    key: &'a PartitionKey,
    counts: &'a Counts,
    details: &'a Details,
) -> impl Iterator<Item = CheckResult> + 'a {
    let of_limit = source.max_rejected_percent.map(|limit| {
        let passed = CheckResult::passed(&source.name, built_in::MAX_REJECTED_PERCENT, label(source, key));
        let result = CheckResult { value: Some(percent(counts.rejected, counts.read)), max: Some(limit), ..passed };
        if !is_over(counts.rejected, counts.read, limit) {
            return result;
        }
        let message = format!("{} rejected, over max_rejected_percent = {limit}", share(counts.rejected, counts.read));
        with_leading_reason(source, result.failing(OnFail::Fail, message), (Some(key), counts), details)
    });
    source.checks.iter().map(|check| of_check(source, check, key, counts, details)).chain(of_limit)
}

fn of_check(source: &Source, check: &Check, key: &PartitionKey, counts: &Counts, details: &Details) -> CheckResult {
    let result = RowCheck::of(check).result(&source.name, label(source, key), failing(check, counts), counts.read);
    CheckResult { samples: samples(source, &check.name, Some(key), details), ..result }
}

/// A source must have an accepted row. `all` are the counts of all its partitions.
fn of_source(plan: &SourcePlan, all: &Counts, is_removing: bool, details: &Details) -> Option<CheckResult> {
    let Source { name, location, history, .. } = &*plan.source;
    // Pruning or dropping may leave nothing. That is no excuse where the job has changed so that no stored partition fits it.
    let nothing_stored_fits =
        plan.partitions.is_empty() && plan.removed().next().is_none() && plan.out_of_date().next().is_some();
    let awaits_first_data = all.read == 0 && connector(&plan.source).is_filled_by_runs();
    if all.accepted > 0 || history.allow_empty || awaits_first_data || is_removing && !nothing_stored_fits {
        return None;
    }
    let result =
        CheckResult { value: Some(0.0), min: Some(1.0), ..CheckResult::passed(name, built_in::ALLOW_EMPTY, None) };
    if all.read > 0 {
        let result = result.failing(OnFail::Fail, format!("no row is accepted, of {} read", grouped(all.read)));
        return Some(with_leading_reason(&plan.source, result, (None, all), details));
    }
    let detail = match (plan.stored.skipped.len(), plan.stored.dated) {
        _ if plan.out_of_date().next().is_some() => " in the partitions that this run takes in".into(),
        (0, false) => String::new(),
        (0, true) => " up to the execution day".into(),
        (skipped, _) => format!("; the warnings say why it skipped {}", counted(skipped, "file")),
    };
    let message = format!(
        "no row is accepted, because {location} holds none{detail}. If that is right, set `allow_empty = true`"
    );
    Some(result.failing(OnFail::Fail, message))
}

/// The commonest of the reasons that reject a row.
fn leading_reason<'c>(source: &Source, counts: &'c Counts) -> Option<(&'c str, u64)> {
    let reasons = Reasons::of(source);
    counts.leading_reasons().into_iter().find(|(reason, _)| !reasons.only_warns(reason))
}

fn with_leading_reason(
    source: &Source,
    mut result: CheckResult,
    (key, counts): (Option<&PartitionKey>, &Counts),
    details: &Details,
) -> CheckResult {
    if let Some((message, (reason, rows))) = result.message.as_mut().zip(leading_reason(source, counts)) {
        *message += &format!("; the leading reason is `{reason}` ({})", grouped(rows));
        result.samples = samples(source, reason, key, details);
    }
    result
}

/// The rows that were sampled for a reason in one partition, or in all.
fn samples(source: &Source, reason: &str, key: Option<&PartitionKey>, details: &Details) -> Option<Preview> {
    let (spec, samples) = details.samples_of(&source.name, reason, key)?;
    let shows_record = spec.columns.is_empty() && source.may_quote_records();
    let columns = || spec.columns.iter().map(|&column| &source.columns[column]);
    let rows = samples.rows().iter().map(|sample| {
        let values = columns()
            .zip(&sample.values)
            .map(|(column, value)| if column.sensitive { Some(SENSITIVE.into()) } else { value.clone() });
        values
            .chain(shows_record.then(|| sample.raw.clone()))
            .chain([sample.file.clone(), sample.row.to_string()].map(Some))
            .collect()
    });
    let names =
        columns().map(|column| column.name.as_str()).chain(shows_record.then_some("_raw")).chain(["_file", "_row"]);
    Some(Preview { columns: names.map(String::from).collect(), rows: rows.collect() })
}

pub(super) fn label(source: &Source, key: &PartitionKey) -> Option<String> {
    (!key.is_whole()).then(|| partition_label(source, key))
}

fn failing(check: &Check, counts: &Counts) -> u64 {
    counts.checks.get(&check.name).copied().unwrap_or(0)
}

fn percent(some: u64, rows: u64) -> f64 {
    some as f64 * 100.0 / rows.max(1) as f64
}

fn share(some: u64, rows: u64) -> String {
    format!("{} of {} ({:.2}%)", grouped(some), counted(rows, "row"), percent(some, rows))
}

/// The margin keeps a share that is exactly at the limit from passing it by a rounding error.
fn is_over(some: u64, rows: u64, limit: f64) -> bool {
    some as f64 * 100.0 > limit * rows as f64 * (1.0 + 1e-12)
}
