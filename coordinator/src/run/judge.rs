//! Has partitions judged, each at most once in a run, and holds their verdicts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::physical_plan::union::UnionExec;
use thresher_base::parallel::try_map;
use thresher_base::wording::counted;
use thresher_base::{Error, Result};
use thresher_common::plan::{Plan, Provider, Step, StepExec, exchange, work_list};
use thresher_common::quality::{
    CompareKeys, Counts, Finalize, Judge, JudgedSplit, Keys, PartitionedFile, Purpose, Split, SplitOutcome,
};
use thresher_common::step::message::parsed;
use thresher_formats::input::{Detected, FileRange, Findings, Review, review};
use thresher_formats::output::PartitionKey;
use thresher_job::{Rule, Source};
use thresher_storage::FileRef;

use super::Context;
use crate::plan::sources::{SourcePlan, State};
use crate::plan::splits::pack;
use crate::plan::survey::Found;
use crate::report::Report;

const BROADCAST_KEYS: u64 = 1_000_000;
/// A wave's memory follows its rows, so it may take more input where they have proved longer than this.
const SHORT_ROW_BYTES: u64 = 24;
/// Later rows may be short after all.
const MOST_STRETCH: u64 = 8;

pub struct Verdicts<'a> {
    context: &'a Context<'a>,
    pub plans: &'a [SourcePlan],
    /// For each source, the partitions that are judged.
    judged: Vec<BTreeMap<&'a PartitionKey, Judged>>,
}

#[derive(Default)]
pub struct Judged {
    pub splits: Vec<JudgedSplit>,
    pub counts: Counts,
    detected: Vec<(Detected, String)>,
    undeclared: BTreeSet<String>,
    warnings: Vec<String>,
}

/// A partition on its way to a verdict: its files, each with its pieces.
struct Pending<'a> {
    key: &'a PartitionKey,
    files: Vec<(&'a Found, Vec<FileRange>)>,
}

impl Pending<'_> {
    fn weight(&self) -> u64 {
        self.files.iter().flat_map(|(_, file_ranges)| file_ranges).map(|file_range| file_range.weight).sum()
    }

    fn parts(&self) -> impl Iterator<Item = PartitionedFile> {
        self.files.iter().flat_map(|(found, file_ranges)| found.parts(file_ranges))
    }
}

impl<'a> Verdicts<'a> {
    pub(super) fn new(context: &'a Context<'a>, plans: &'a [SourcePlan]) -> Self {
        Self { context, plans, judged: plans.iter().map(|_| BTreeMap::new()).collect() }
    }

    pub fn index_of(&self, source: &str) -> Option<usize> {
        self.plans.iter().position(|plan| plan.source.name == source)
    }

    /// The judged partitions of a source that are in this state.
    pub fn judged(&self, source: usize, state: State) -> impl Iterator<Item = (&'a PartitionKey, &Judged)> {
        let judged = self.judged[source].iter().map(|(key, judged)| (*key, judged));
        judged.filter(move |(key, _)| self.plans[source].partitions[*key].state == state)
    }

    /// Judges the partitions that this run processes, and reports on them.
    pub fn judge_changed(&mut self, report: &mut Report) -> Result<()> {
        for (index, plan) in self.plans.iter().enumerate() {
            let changed = plan.partitions.iter().filter(|(_, partition)| partition.state == State::Process);
            self.judge(index, changed.map(|(key, _)| key))?;

            let entry = report.sources.entry(plan.source.name.clone()).or_default();
            let mut forms: BTreeMap<&Detected, (u64, &str)> = BTreeMap::new();
            let mut undeclared = BTreeSet::new();
            for (_, judged) in self.judged(index, State::Process) {
                entry.counts.add(&judged.counts);
                entry.files += judged.detected.len() as u64;
                judged.detected.iter().for_each(|(form, file)| forms.entry(form).or_insert((0, file)).0 += 1);
                undeclared.extend(&judged.undeclared);
                report.warnings.extend_from_slice(&judged.warnings);
            }
            entry.undeclared_columns = undeclared.into_iter().cloned().collect();
            for (form, (files, example)) in forms {
                let mut form = serde_json::to_value(form).map_err(Error::internal)?;
                (form["files"], form["example"]) = (files.into(), example.into());
                entry.detected.push(form);
            }
        }
        Ok(())
    }

    /// The accepted rows of these partitions, as far as they can be read.
    pub fn accepted<'k>(
        &mut self,
        source: usize,
        keys: impl Iterator<Item = &'k PartitionKey> + Clone,
    ) -> Result<Provider> {
        self.judge(source, keys.clone())?;
        let splits: Vec<_> =
            keys.filter_map(|key| self.judged[source].get(key)).flat_map(|judged| &judged.splits).collect();
        Provider::accepted(&self.plans[source].source, &splits, &self.context.parallelism())
    }

    fn judge<'k>(&mut self, source: usize, keys: impl Iterator<Item = &'k PartitionKey>) -> Result<()> {
        let plan = &self.plans[source];
        let wanted: Vec<_> = keys
            .filter_map(|key| plan.partitions.get_key_value(key))
            .filter(|(key, partition)| partition.state != State::Frozen && !self.judged[source].contains_key(key))
            .collect();
        let files: Vec<&Found> = wanted.iter().flat_map(|(_, partition)| &partition.files).collect();
        if files.is_empty() {
            return Ok(());
        }
        let stage = format!("judging {}: {}", plan.source.name, counted(files.len(), "file"));
        self.context.begin(&stage, 0);
        let target = self.context.planning().sizing().target(files.iter().map(|found| found.file.size).sum());
        let file_ranges = try_map(&files, |found| found.file_ranges(&plan.source, target))?;
        let mut files = files.into_iter().zip(file_ranges);
        let mut pending: Vec<Pending> = wanted
            .iter()
            .map(|(key, partition)| Pending { key, files: files.by_ref().take(partition.files.len()).collect() })
            .collect();

        self.expect(&pending);
        while !pending.is_empty() {
            let (most, mut weight) = (self.context.host.runner.round_bytes() * self.stretch(source), 0);
            let fitting = pending.iter().take_while(|partition| {
                weight += partition.weight();
                weight <= most
            });
            let wave: Vec<Pending> = pending.drain(..fitting.count().max(1)).collect();
            let again = self.judge_wave(source, wave, target)?;
            self.expect(&again);
            pending.extend(again);
        }
        Ok(())
    }

    fn stretch(&self, source: usize) -> u64 {
        let latest = self.judged[source].values().rev().take(16);
        let parts = latest.flat_map(|judged| &judged.splits).flat_map(|judged| &judged.split.files);
        let (bytes, rows) =
            parts.fold((0, 0), |(bytes, rows), part| (bytes + part.file_range.weight, rows + part.rows));
        bytes.checked_div(rows * SHORT_ROW_BYTES).unwrap_or(1).clamp(1, MOST_STRETCH)
    }

    fn expect(&self, pending: &[Pending]) {
        let file_ranges =
            pending.iter().flat_map(|partition| &partition.files).flat_map(|(_, file_ranges)| file_ranges);
        self.context
            .host
            .meter
            .expect(file_ranges.map(|file_range| file_range.weight + PartitionedFile::OVERHEAD).sum());
    }

    /// Gives back the partitions with a file that must be read again, in another way.
    fn judge_wave(&mut self, index: usize, wave: Vec<Pending<'a>>, target: u64) -> Result<Vec<Pending<'a>>> {
        let source = &self.plans[index].source;
        let (mut splits, mut lengths) = (Vec::new(), Vec::new());
        for partition in &wave {
            let packed = pack(partition.parts(), target, splits.len());
            lengths.push(packed.len());
            splits.extend(packed);
        }
        let mut broadcast = Vec::new();
        for (check, rule) in source.checks.iter().map(|check| &check.rule).enumerate() {
            if let Rule::References { source: other, on } = rule {
                broadcast
                    .extend(self.look_up(source, check, other, on, &wave, &mut splits)?.map(|files| (check, files)));
            }
        }
        let mut plan = self.reading(source, format!("judge {}", source.name), Purpose::Verdict(broadcast), &splits)?;
        if !source.key.is_empty() {
            plan = self.compared(
                plan,
                format!("find duplicates in {}", source.name),
                CompareKeys::Duplicates(source.keep),
                &splits,
            )?;
        }
        let settled = self.settle(source, None, plan, splits.len())?;

        let mut outcomes = splits.into_iter().zip(settled);
        let mut again = Vec::new();
        for (mut partition, length) in wave.into_iter().zip(lengths) {
            match conclude(source, &mut partition, outcomes.by_ref().take(length))? {
                Some(judged) => drop(self.judged[index].insert(partition.key, judged)),
                None => again.push(partition),
            }
        }
        Ok(again)
    }

    /// Prepares a `references` check. Few keys are staged, and their files returned. Many are joined
    /// here and now, and the splits get the result.
    fn look_up(
        &mut self,
        source: &Arc<Source>,
        check: usize,
        other: &str,
        on: &[String],
        wave: &[Pending],
        splits: &mut [Split],
    ) -> Result<Option<Vec<FileRef>>> {
        let index = self.index_of(other).ok_or_else(|| Error::internal("a referenced source was not planned"))?;
        let plan = &self.plans[index];
        let matching: Option<BTreeSet<_>> = wave.iter().map(|partition| plan.matching(partition.key, on)).collect();
        let keys = matching.unwrap_or_else(|| plan.partitions.keys().cloned().collect());
        let accepted = self.accepted(index, keys.iter())?;
        self.context.host.meter.expect(accepted.bytes());
        let rows = accepted.read(plan.source.column_indices(on))?;
        let count: u64 =
            keys.iter().filter_map(|key| self.judged[index].get(key)).map(|judged| judged.counts.accepted).sum();

        let stage = format!("list keys of {other}");
        if count <= self.context.request.tuning.broadcast_keys.unwrap_or(BROADCAST_KEYS) {
            let staging = StepExec::plan(&stage, Step::Keys(Keys::Broadcast(self.context.staged.clone())), rows);
            return parsed(&self.context.execute(&stage, staging)?).map(Some);
        }
        self.context.host.meter.expect(splits.iter().map(Split::weight).sum());
        let name = &source.checks[check].name;
        let probes =
            self.reading(source, format!("list keys for {name}"), Purpose::Probe(source.column_indices(on)), splits)?;
        let both = UnionExec::try_new(vec![probes, StepExec::plan(stage, Step::Keys(Keys::Exchange), rows)]);
        let unmatched =
            self.compared(both.map_err(Error::internal)?, format!("join {name}"), CompareKeys::Unmatched, splits)?;
        let settled = self.settle(source, Some(check), unmatched, splits.len())?;
        for (split, settled) in splits.iter_mut().zip(settled) {
            split.joined.extend(settled.verdict.map(|verdict| (check, verdict)));
        }
        Ok(None)
    }

    fn reading(&self, source: &Arc<Source>, stage: String, purpose: Purpose, splits: &[Split]) -> Result<Plan> {
        let judge = Judge::new(source.clone(), self.context.job.params.clone(), self.context.now, purpose);
        Ok(StepExec::plan(
            stage,
            Step::Judge(Arc::new(judge)),
            work_list(splits, Split::weight, &self.context.parallelism())?,
        ))
    }

    fn compared(&self, pairs: Plan, stage: String, compare: CompareKeys, splits: &[Split]) -> Result<Plan> {
        let tasks = self.context.parallelism().slots.min(splits.len());
        exchange(StepExec::plan(stage, Step::CompareKeys(compare), exchange(pairs, tasks)?), tasks)
    }

    /// Runs a plan, and gives the outcome of each split in order.
    fn settle(
        &self,
        source: &Arc<Source>,
        check: Option<usize>,
        plan: Plan,
        splits: usize,
    ) -> Result<Vec<SplitOutcome>> {
        let settle = Finalize { source: source.clone(), check, folder: self.context.staged.clone() };
        let plan = StepExec::plan(format!("settle {}", source.name), Step::Finalize(settle), plan);
        let mut settled: Vec<SplitOutcome> = parsed(&self.context.execute(&format!("judging {}", source.name), plan)?)?;
        settled.sort_by_key(|settled| settled.split);
        if !settled.iter().map(|settled| settled.split as usize).eq(0..splits) {
            return Err(Error::internal(format!("not every split of {} was judged exactly once", source.name)));
        }
        Ok(settled)
    }
}

/// Reviews each file of a partition. `None` if any must be read again; it then has new pieces.
fn conclude(
    source: &Source,
    partition: &mut Pending,
    outcomes: impl Iterator<Item = (Split, SplitOutcome)>,
) -> Result<Option<Judged>> {
    let mut judged = Judged::default();
    let mut findings: Vec<Findings> = Vec::new();
    for (split, settled) in outcomes {
        findings.extend(settled.findings);
        judged.counts.add(&settled.counts);
        judged.splits.push(JudgedSplit {
            split: Split { joined: Vec::new(), ..split },
            verdict: settled.verdict,
            counts: settled.counts,
        });
    }
    let mut parts = judged.splits.iter_mut().flat_map(|judged| &mut judged.split.files);
    let (mut rest, mut settled) = (&findings[..], true);
    for (found, file_ranges) in &mut partition.files {
        let (own, later) =
            rest.split_at_checked(file_ranges.len()).ok_or_else(|| Error::internal("a piece was not judged"))?;
        rest = later;
        let parts: Vec<&mut PartitionedFile> = parts.by_ref().take(own.len()).collect();
        match review(source, file_ranges, own)? {
            Review::Reread(mended) => (*file_ranges, settled) = (mended, false),
            Review::Confirmed(file) => {
                for ((part, findings), first_line) in parts.into_iter().zip(own).zip(file.first_lines) {
                    (part.rows, part.first_line) = (findings.rows, first_line);
                }
                judged.detected.push((file.detected, found.input.path.clone()));
                judged.undeclared.extend(file.undeclared);
                judged.warnings.extend(file.warnings.iter().map(|warning| format!("{}: {warning}", found.input.path)));
            }
        }
    }
    drop(parts);
    Ok(settled.then_some(judged))
}
