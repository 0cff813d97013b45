//! Runs the plans that judge partitions, each at most once in a run, and holds their verdicts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::physical_plan::union::UnionExec;
use thresher_base::digest::Digest;
use thresher_base::parallel::try_map;
use thresher_base::wording::counted;
use thresher_base::{Error, Result};
use thresher_common::plan::{InputProvider, Plan, Step, StepExec, exchange, grouped_work_list, work_list};
use thresher_common::quality::{
    CompareKeys, Finalize, Judge, JudgeMode, JudgedSplit, Keys, PartitionedFile, Rows, Split, SplitOutcome,
};
use thresher_common::step::message::parse_json_messages;
use thresher_formats::input::Detected;
use thresher_formats::output::{PartitionKey, TableFile};
use thresher_job::{Keep, Reference, Rule, Source, built_in};
use thresher_storage::FileRef;

use super::build::staged_file;
use super::review::{Judged, Pending, merge_sketches};
use super::{Context, ranking, rejects};
use crate::manifest::StoredFile;
use crate::plan::listing::SourceFile;
use crate::plan::rounds::{self, Placement};
use crate::plan::sources::{Decision, Partition, SourcePlan};
use crate::plan::splits::pack;
use crate::report::Report;
use crate::sources::ranges_of;

const BROADCAST_KEYS: u64 = 1_000_000;
/// A round's memory follows its rows, so it may take more input where they have proved longer than this.
const SHORT_ROW_BYTES: u64 = 24;
/// A round takes at most this many times the usual input, since later rows may be short after all.
const MAX_ROUND_SCALE: u64 = 8;

pub struct Verdicts<'a> {
    context: &'a Context<'a>,
    pub plans: &'a [SourcePlan],
    /// For each source, the partitions that are judged.
    judged: Vec<BTreeMap<&'a PartitionKey, Judged>>,
    /// The files of [`Split::displaced`], by source and partition.
    displaced: BTreeMap<(usize, PartitionKey), Vec<TableFile>>,
    /// The same for [`Split::outranked`].
    outranked: BTreeMap<(usize, PartitionKey), Vec<TableFile>>,
    /// The source of which each key keeps a row for now, although it has `keep = "none"`.
    pub keeping_one: Option<usize>,
}

/// Verdicts, while the sources are planned again.
#[derive(Default)]
pub struct Suspended {
    /// By source and partition, each with the version that was judged.
    pub judged: BTreeMap<(usize, PartitionKey), (Digest, Judged)>,
    pub displaced: BTreeMap<(usize, PartitionKey), Vec<TableFile>>,
}

/// Which of a source's changed partitions are meant.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    Processed,
    /// Those that the run does not process, but that a table, a reference or a check has read.
    ReadLater,
}

impl<'a> Verdicts<'a> {
    pub(super) fn new(context: &'a Context<'a>, plans: &'a [SourcePlan]) -> Self {
        Self::resume(context, plans, Suspended::default())
    }

    pub(super) fn resume(context: &'a Context<'a>, plans: &'a [SourcePlan], suspended: Suspended) -> Self {
        let mut judged = Vec::from_iter(plans.iter().map(|_| BTreeMap::new()));
        for ((source, key), (version, own)) in suspended.judged {
            let is_same = |(_, partition): &(_, &Partition)| {
                partition.version == version && partition.reads_stored == own.is_stored
            };
            judged[source]
                .extend(plans[source].partitions.get_key_value(&key).filter(is_same).map(|(key, _)| (key, own)));
        }
        Self { context, plans, judged, displaced: suspended.displaced, outranked: BTreeMap::new(), keeping_one: None }
    }

    pub(super) fn suspend(self) -> Suspended {
        let judged = self.judged.into_iter().enumerate().flat_map(|(source, judged)| {
            let partitions = &self.plans[source].partitions;
            judged
                .into_iter()
                .map(move |(key, judged)| ((source, key.clone()), (partitions[key].version.clone(), judged)))
        });
        Suspended { judged: judged.collect(), displaced: self.displaced }
    }

    pub fn index_of(&self, source: &str) -> Option<usize> {
        self.plans.iter().position(|plan| plan.source.name == source)
    }

    /// The partitions of a source that this run processes.
    pub fn processed(&self, source: usize) -> impl Iterator<Item = (&'a PartitionKey, &Judged)> {
        self.judged_where(source, Decision::is_processed)
    }

    /// The judged partitions of a source whose rows may differ from those that are stored.
    pub fn changed(&self, source: usize, reach: Reach) -> Vec<(&'a PartitionKey, &Judged)> {
        let plan = &self.plans[source];
        match reach {
            Reach::Processed => self.judged_where(source, Decision::changes_rows).collect(),
            Reach::ReadLater => {
                let kept = self.judged_where(source, |decision| matches!(decision, Decision::Keep(_)));
                kept.filter(|(key, _)| plan.partitions[*key].version != plan.stored.partitions[*key].version).collect()
            }
        }
    }

    pub fn get(&self, source: usize, key: &PartitionKey) -> Option<&Judged> {
        self.judged[source].get(key)
    }

    /// The splits of a judged partition that have accepted rows.
    pub fn splits_mut(&mut self, source: usize, key: &PartitionKey) -> impl Iterator<Item = &mut JudgedSplit> {
        let splits = self.judged[source].get_mut(key).into_iter().flat_map(|judged| &mut judged.splits);
        splits.filter(|split| split.counts.accepted > 0)
    }

    fn judged_where(
        &self,
        source: usize,
        test: fn(&Decision) -> bool,
    ) -> impl Iterator<Item = (&'a PartitionKey, &Judged)> {
        let judged = self.judged[source].iter().map(|(key, judged)| (*key, judged));
        judged.filter(move |(key, _)| test(&self.plans[source].partitions[*key].decision))
    }

    /// Judges the partitions that this run processes, and reports on them.
    pub fn judge_processed(&mut self, report: &mut Report) -> Result<()> {
        for (index, plan) in self.plans.iter().enumerate() {
            let later =
                self.plans[index + 1..].iter().flat_map(|plan| plan.processed().map(|key| &plan.partitions[key]));
            let files = later.filter(|partition| !partition.reads_stored).flat_map(|partition| &partition.files);
            self.context.host.meter.expect_later(files.map(|file| file.file.size).sum());
            self.judge(index, plan.processed())?;

            let entry = report.sources.entry(plan.source.name.clone()).or_default();
            let mut forms: BTreeMap<&Detected, (u64, &str)> = BTreeMap::new();
            let mut undeclared = BTreeSet::new();
            for (_, judged) in self.processed(index) {
                entry.counts.add(&judged.counts);
                entry.files += judged.detected.len() as u64;
                judged.detected.iter().for_each(|(form, file)| forms.entry(form).or_insert((0, file)).0 += 1);
                undeclared.extend(&judged.undeclared);
                judged.skipped.iter().for_each(|(why, lines)| *entry.skipped_lines.entry(*why).or_default() += lines);
                report.warnings.extend_from_slice(&judged.warnings);
            }
            entry.delta_version = plan.stored.delta.as_ref().map(|delta| delta.version);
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
    ) -> Result<InputProvider> {
        self.judge(source, keys.clone())?;
        let partitions: Vec<&Judged> = keys.filter_map(|key| self.judged[source].get(key)).collect();
        let splits: Vec<_> = partitions.iter().flat_map(|judged| judged.splits_with_accepted_rows()).collect();
        let rows = partitions.iter().map(|judged| judged.counts.accepted).sum();
        let (source, mut sketches) = (&self.plans[source].source, Vec::new());
        // Those of a few new days would say little about a long history.
        if 2 * partitions.iter().filter(|judged| judged.is_stored).count() <= partitions.len() {
            partitions.iter().for_each(|judged| merge_sketches(&mut sketches, &judged.sketches));
        }
        Ok(InputProvider::accepted(source, &splits, rows, &self.context.parallelism())?
            .with_statistics(&source.key, &sketches))
    }

    /// The files with the rejected rows of these partitions. They are staged unless the stored ones stand.
    pub fn rejected(&mut self, source: usize, keys: &[&PartitionKey]) -> Result<Vec<(PartitionKey, StoredFile)>> {
        self.judge(source, keys.iter().copied())?;
        let (plan, mut files, mut splits) = (&self.plans[source], Vec::new(), Vec::new());
        for (key, judged) in keys.iter().filter_map(|key| self.judged[source].get_key_value(key)) {
            match judged.is_stored {
                true => files.extend(
                    plan.stored.partitions[*key].rejected_files().map(|file| (PartitionKey::clone(key), file.clone())),
                ),
                false => splits.extend(judged.splits.iter().filter(|split| split.counts.accepted < split.counts.read)),
            }
        }
        let written = rejects::stage(self.context, &plan.source, ("rejected", Rows::Rejected), &splits, None)?;
        files.extend(written.iter().map(|file| (file.partition.clone(), staged_file("", file))));
        Ok(files)
    }

    fn judge<'k>(&mut self, source: usize, keys: impl Iterator<Item = &'k PartitionKey>) -> Result<()> {
        let plan = &self.plans[source];
        let wanted: Vec<_> = keys
            .filter_map(|key| plan.partitions.get_key_value(key))
            .filter(|(key, partition)| !partition.decision.is_frozen() && !self.judged[source].contains_key(key))
            .collect();
        let output = &self.context.job.output;
        let (stored, wanted): (Vec<_>, Vec<_>) = wanted.into_iter().partition(|(_, partition)| partition.reads_stored);
        for (key, _) in stored {
            self.judged[source].insert(key, Judged::of_stored(output, &plan.stored.partitions[key]));
        }
        let rules = match self.keeping_one == Some(source) {
            true => Arc::new(Source { keep: Keep::First, ..Source::clone(&plan.source) }),
            false => plan.source.clone(),
        };
        self.judge_files(source, &rules, &wanted)?;
        if plan.source.deciding_columns().is_empty() {
            return Ok(());
        }
        // The order of the files has chosen among duplicates, where their values should.
        let has_duplicates =
            |key: &PartitionKey| self.judged[source][key].counts.checks.contains_key(built_in::DUPLICATE_KEY);
        let contested = Vec::from_iter(wanted.into_iter().filter(|(key, _)| has_duplicates(key)));
        let without_key = Arc::new(Source { key: Vec::new(), ..Source::clone(&rules) });
        self.judge_files(source, &without_key, &contested)?;
        let contenders = Vec::from_iter(contested.iter().map(|(key, _)| (*key, &self.judged[source][key])));
        let outranked = ranking::outranked_rows(self.context, plan, &without_key, &contenders)?;
        self.outranked.extend(outranked.into_iter().map(|(key, files)| ((source, key.clone()), files)));
        self.judge_files(source, &rules, &contested)
    }

    /// `rules` stand for those of the source.
    fn judge_files(
        &mut self,
        source: usize,
        rules: &Arc<Source>,
        wanted: &[(&'a PartitionKey, &Partition)],
    ) -> Result<()> {
        if wanted.is_empty() {
            return Ok(());
        }
        let (plan, output) = (&self.plans[source], &self.context.job.output);
        let files: Vec<&SourceFile> = wanted.iter().flat_map(|(_, partition)| &partition.files).collect();
        let count = files.len() + wanted.iter().map(|(_, partition)| partition.expired.len()).sum::<usize>();
        self.context.begin_stage(&format!("judging {}: {}", plan.source.name, counted(count, "file")), 0);
        let split_bytes = self.context.planning().sizing().split_bytes(files.iter().map(|file| file.file.size).sum());
        let mut ranges = try_map(&files, |file| ranges_of(&plan.source, file, split_bytes))?.into_iter();
        let pending = wanted.iter().map(|(key, _)| Pending::new(output, plan, key, &mut ranges));
        let mut pending: Vec<Pending> = pending.collect::<Result<_>>()?;
        // Expired files may all have been empty.
        for empty in pending.extract_if(.., |partition| partition.files.is_empty()) {
            self.judged[source].insert(empty.key, Judged::default());
        }

        self.expect_progress(&pending);
        while !pending.is_empty() {
            let (round, placement) = self.next_round(source, &mut pending);
            let again = self.judge_round((source, rules), round, placement, split_bytes)?;
            self.expect_progress(&again);
            pending.extend(again);
        }
        Ok(())
    }

    fn next_round(&self, source: usize, pending: &mut Vec<Pending<'a>>) -> (Vec<Pending<'a>>, Placement) {
        let weights = Vec::from_iter(pending.iter().map(Pending::weight));
        let limit = self.context.host.runner.round_bytes() * self.round_scale(source);
        let (chosen, placement) = rounds::next(&weights, limit, &self.context.parallelism());
        let mut indices = 0..;
        (
            pending
                .extract_if(.., |_| indices.next().is_some_and(|index| chosen.binary_search(&index).is_ok()))
                .collect(),
            placement,
        )
    }

    fn round_scale(&self, source: usize) -> u64 {
        let latest = self.judged[source].values().rev().take(16).filter(|judged| !judged.is_stored);
        let in_splits = latest.flat_map(|judged| &judged.splits).flat_map(|judged| &judged.split.files);
        let (bytes, rows) = in_splits.fold((0, 0), |(bytes, rows), partitioned| {
            (bytes + partitioned.file_range.weight, rows + partitioned.rows)
        });
        bytes.checked_div(rows * SHORT_ROW_BYTES).unwrap_or(1).clamp(1, MAX_ROUND_SCALE)
    }

    fn expect_progress(&self, pending: &[Pending]) {
        let ranges = pending.iter().flat_map(|partition| &partition.files).flat_map(|file| &file.ranges);
        self.context.host.meter.expect(ranges.map(|range| range.weight + PartitionedFile::OVERHEAD).sum());
    }

    /// Returns the partitions with a file that must be read again, in another way.
    fn judge_round(
        &mut self,
        (index, source): (usize, &Arc<Source>),
        round: Vec<Pending<'a>>,
        placement: Placement,
        split_bytes: u64,
    ) -> Result<Vec<Pending<'a>>> {
        let (mut splits, mut lengths) = (Vec::new(), Vec::new());
        for partition in &round {
            let packed = pack(partition.partitioned_files(), split_bytes, splits.len());
            lengths.push(packed.len());
            let [displaced, outranked] = [&self.displaced, &self.outranked]
                .map(|files| files.get(&(index, partition.key.clone())).cloned().unwrap_or_default());
            let with_losers = |split| Split { displaced: displaced.clone(), outranked: outranked.clone(), ..split };
            splits.extend(packed.into_iter().map(with_losers));
        }
        let mut broadcast = Vec::new();
        for (check, rule) in source.checks.iter().map(|check| &check.rule).enumerate() {
            if let Rule::References(reference) = rule {
                broadcast.extend(
                    self.prepare_reference(source, check, reference, &round, &mut splits)?.map(|files| (check, files)),
                );
            }
        }
        let (parallelism, mut rest) = (self.context.parallelism(), &splits[..]);
        let work = match placement {
            Placement::TaskForPartition if !source.key.is_empty() => {
                let partitions = Vec::from_iter(lengths.iter().filter_map(|&length| rest.split_off(..length)));
                grouped_work_list(&partitions, Split::weight, &parallelism)?
            }
            _ => work_list(&splits, Split::weight, &parallelism)?,
        };
        let judge = self.judge_step(source, JudgeMode::Verdict(broadcast), &splits)?;
        let mut plan = StepExec::plan(format!("judge {}", source.name), judge, work);
        if !source.key.is_empty() {
            let (stage, compare) =
                (format!("find duplicates in {}", source.name), CompareKeys::Duplicates(source.keep));
            plan = match placement {
                Placement::TaskForPartition => StepExec::plan(stage, Step::CompareKeys(compare), plan),
                Placement::Exchanged => self.compare_keys(plan, stage, compare, &splits)?,
            };
        }
        let outcomes = self.run_to_verdicts(source, None, plan, splits.len())?;

        let mut outcomes = splits.into_iter().zip(outcomes);
        let mut again = Vec::new();
        for (mut partition, length) in round.into_iter().zip(lengths) {
            match partition.review(source, outcomes.by_ref().take(length))? {
                Some(judged) => drop(self.judged[index].insert(partition.key, judged)),
                None => again.push(partition),
            }
        }
        Ok(again)
    }

    /// Prepares a `references` check. Few keys are staged, and their files returned. Many are joined
    /// here and now, and the splits get the result.
    fn prepare_reference(
        &mut self,
        source: &Arc<Source>,
        check: usize,
        reference: &Reference,
        round: &[Pending],
        splits: &mut [Split],
    ) -> Result<Option<Vec<FileRef>>> {
        let other = &reference.target;
        let index = self.index_of(other).ok_or_else(|| Error::internal("a referenced source was not planned"))?;
        let plan = &self.plans[index];
        let matching: Option<BTreeSet<_>> =
            round.iter().map(|partition| plan.referenced_partition(partition.key, reference)).collect();
        let keys = matching.unwrap_or_else(|| plan.partitions.keys().cloned().collect());
        let accepted = self.accepted(index, keys.iter())?;
        self.context.host.meter.expect(accepted.bytes());
        let rows = accepted.read(plan.source.column_indices(reference.target_columns()))?;
        let count: u64 =
            keys.iter().filter_map(|key| self.judged[index].get(key)).map(|judged| judged.counts.accepted).sum();

        let stage = format!("list keys of {other}");
        if count <= self.context.request.tuning.broadcast_keys.unwrap_or(BROADCAST_KEYS) {
            let staging = StepExec::plan(&stage, Step::Keys(Keys::Broadcast(self.context.staged.clone())), rows);
            return parse_json_messages(&self.context.execute(&stage, staging)?).map(Some);
        }
        self.context.host.meter.expect(splits.iter().map(Split::weight).sum());
        let name = &source.checks[check].name;
        let probe = self.judge_step(source, JudgeMode::Probe(source.column_indices(&reference.on)), splits)?;
        let work = work_list(splits, Split::weight, &self.context.parallelism())?;
        let probes = StepExec::plan(format!("list keys for {name}"), probe, work);
        let both = UnionExec::try_new(vec![probes, StepExec::plan(stage, Step::Keys(Keys::Exchange), rows)]);
        let unmatched =
            self.compare_keys(both.map_err(Error::internal)?, format!("join {name}"), CompareKeys::Unmatched, splits)?;
        let outcomes = self.run_to_verdicts(source, Some(check), unmatched, splits.len())?;
        for (split, outcome) in splits.iter_mut().zip(outcomes) {
            split.joined.extend(outcome.verdict.map(|verdict| (check, verdict)));
        }
        Ok(None)
    }

    fn judge_step(&self, source: &Arc<Source>, mode: JudgeMode, splits: &[Split]) -> Result<Step> {
        let is_whole = self.index_of(&source.name).is_none_or(|index| self.plans[index].is_whole());
        let mut sketched = self.context.program.column_use(&source.name)?.estimated;
        sketched.retain(|column| {
            matches!(mode, JudgeMode::Verdict(_)) && (is_whole || !source.partition_columns.contains(column))
        });
        let judge = Judge::new(source.clone(), is_whole, self.context.job.params.clone(), self.context.now, mode)
            .sketching(sketched.into_iter());
        Ok(Step::Judge(Arc::new(judge.for_splits(splits))))
    }

    fn compare_keys(&self, pairs: Plan, stage: String, compare: CompareKeys, splits: &[Split]) -> Result<Plan> {
        let tasks = self.context.parallelism().slots.min(splits.len());
        exchange(StepExec::plan(stage, Step::CompareKeys(compare), exchange(pairs, tasks)?), tasks)
    }

    /// Runs a plan, and returns the outcome of each split in order.
    fn run_to_verdicts(
        &self,
        source: &Arc<Source>,
        check: Option<usize>,
        plan: Plan,
        splits: usize,
    ) -> Result<Vec<SplitOutcome>> {
        let finalize = Finalize { source: source.clone(), check, folder: self.context.staged.clone() };
        let plan = StepExec::plan(format!("settle {}", source.name), Step::Finalize(finalize), plan);
        let mut outcomes: Vec<SplitOutcome> =
            parse_json_messages(&self.context.execute(&format!("judging {}", source.name), plan)?)?;
        outcomes.sort_by_key(|outcome| outcome.split);
        if !outcomes.iter().map(|outcome| outcome.split as usize).eq(0..splits) {
            return Err(Error::internal(format!("not every split of {} was judged exactly once", source.name)));
        }
        Ok(outcomes)
    }
}
