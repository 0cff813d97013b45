//! Gives each partition of a source a [`Decision`].

mod decision;
mod reference;
mod repartition;
mod rules;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use chrono::NaiveDate;
use thresher_base::Result;
use thresher_base::digest::Digest;
use thresher_base::wording::abbreviated_list;
use thresher_common::quality::Counts;
use thresher_formats::output::PartitionKey;
use thresher_job::{Partitioning, Source};
use thresher_sql::Program;

use self::decision::ProcessReason;
pub use self::decision::{Decision, SkipReason};
use self::reference::Reference;
use self::rules::{Candidate, Presence};
use super::listing::{Place, SourceFile, SourceListing};
use super::selection::Selection;
use super::undated::assign_days;
use super::{day_key, day_of, partition_label};
use crate::manifest::{EPOCH, InputFile, SourcePartition, StoredSource};
use crate::request::Scope;

#[derive(Debug)]
pub struct SourcePlan {
    pub source: Arc<Source>,
    /// The partitions that the output has after this run.
    pub partitions: BTreeMap<PartitionKey, Partition>,
    /// Those that it does not have, because they are skipped or removed.
    absent: BTreeMap<PartitionKey, Decision>,
    /// What the manifest will say, apart from the partitions that are processed.
    pub stored: StoredSource,
    pub warnings: Vec<String>,
}

#[derive(Debug)]
pub struct Partition {
    pub decision: Decision,
    /// The version of what reading it now gives. If it is frozen, that of what is stored.
    pub version: Digest,
    /// The stored version, if reading it now gives another although its change waits for a later execution day.
    pub version_until_due: Option<Digest>,
    pub files: Vec<SourceFile>,
}

/// What is known about a run when its sources are planned.
pub struct SourcePlanner<'a> {
    /// The execution day.
    pub today: NaiveDate,
    pub scope: &'a Scope,
    pub pruned_before: Option<NaiveDate>,
    /// The manifest's files that are gone or altered.
    pub missing: &'a HashSet<String>,
    /// The sources that are already planned, among them all that the next one references.
    pub planned: &'a [SourcePlan],
}

/// A digest of all that decides a row's verdict. The gate and the location do not.
pub fn rules_digest(source: &Source, program: &Program, run: &str) -> Digest {
    let Source { columns, partitioning, partition_columns, key, keep, missing, checks, .. } = source;
    let format = (source.format, &source.encoding, source.delimiter, source.decimal);
    let volatile = program.checks_are_volatile(&source.name).then_some(run);
    let params = program.check_params(&source.name);
    Digest::of(&(columns, partitioning, partition_columns, key, keep, missing, checks, format, params, volatile))
}

impl SourcePlanner<'_> {
    pub fn plan(
        &self,
        source: &Arc<Source>,
        rules: Digest,
        listing: SourceListing,
        old: &StoredSource,
    ) -> Result<SourcePlan> {
        let SourceListing { mut files, skipped, mut warnings } = listing;
        let dated = source.partitioning == Partitioning::Date;
        let mut stored =
            StoredSource { rules, partition_by: source.partition_names(), dated, skipped, ..Default::default() };
        let whole = !dated && files.iter().any(|file| file.place == Place::Nowhere);
        let nothing = StoredSource::default();
        let old = if repartition::is_partitioned_alike(source, old, &stored, whole, &files)? { old } else { &nothing };
        if dated {
            let assigned = assign_days(source, files, old, self.today);
            (files, stored.undated) = (assigned.files, assigned.undated);
            warnings.extend(assigned.warnings);
        }
        let selection = match self.scope {
            Scope::Partitions(pairs) => Selection::of(source, pairs)?,
            _ => None,
        };
        let references = Reference::all_of(source, self.planned);

        let (mut partitions, mut absent) = (BTreeMap::new(), BTreeMap::new());
        for (key, files) in files_by_partition(source, files, old, whole) {
            let candidate = Candidate {
                planner: self,
                rules: &stored.rules,
                day: day_of(&key).filter(|_| dated),
                files,
                selected: selection.as_ref().map(|selection| selection.matches(&key)),
                references: references.iter().map(|reference| reference.seen_from(&key)).collect(),
            };
            let before = old.partitions.get(&key);
            match candidate.decide(before) {
                Presence::Present(partition) => {
                    stored.partitions.extend(before.map(|before| (key.clone(), before.clone())));
                    partitions.insert(key, partition);
                }
                Presence::Absent(decision) => drop(absent.insert(key, decision)),
            }
        }
        let mut plan = SourcePlan { source: source.clone(), partitions, absent, stored, warnings };
        self.forget_unread_content(&mut plan);
        plan.warnings.extend(plan.frozen_warnings());
        Ok(plan)
    }

    /// An undated file is remembered only once its day has its content. Otherwise it would never be read.
    fn forget_unread_content(&self, plan: &mut SourcePlan) {
        let is_read = |file: &InputFile, day: NaiveDate| {
            let key = day_key(&plan.source, day);
            let has_it = |stored: &SourcePartition| stored.inputs.iter().any(|input| input.content == file.content);
            Some(day) < self.pruned_before
                || plan.partitions.get(&key).is_some_and(|partition| partition.decision.is_processed())
                || plan.stored.partitions.get(&key).is_some_and(has_it)
        };
        plan.stored.undated.retain(|(file, day)| is_read(file, *day));
    }
}

/// Every partition that is listed or stored, with its listed files.
fn files_by_partition(
    source: &Source,
    files: Vec<SourceFile>,
    old: &StoredSource,
    whole: bool,
) -> BTreeMap<PartitionKey, Vec<SourceFile>> {
    let paths: HashSet<&String> = files.iter().map(|file| &file.input.path).collect();
    // New rules may spell a folder's value in another way. Its rows then move, and must not also stay.
    let has_moved = |stored: &SourcePartition| {
        source.partitioning != Partitioning::Date && stored.inputs.iter().any(|input| paths.contains(&input.path))
    };
    let staying = old.partitions.iter().filter(|(_, stored)| !has_moved(stored));
    let mut partitions: BTreeMap<_, _> = staying.map(|(key, _)| (key.clone(), Vec::new())).collect();
    for file in files {
        let key = match &file.place {
            Place::Day(day) => day_key(source, *day),
            Place::Partition(key) if !whole => key.clone(),
            _ => PartitionKey::default(),
        };
        partitions.entry(key).or_default().push(file);
    }
    partitions
}

impl SourcePlan {
    /// Whether the source is one partition, whose key is empty.
    pub fn is_whole(&self) -> bool {
        self.partitions.keys().any(PartitionKey::is_whole)
    }

    pub fn decisions(&self) -> impl Iterator<Item = (&PartitionKey, Decision)> {
        let present = self.partitions.iter().map(|(key, partition)| (key, partition.decision));
        present.chain(self.absent.iter().map(|(key, decision)| (key, *decision)))
    }

    fn keys_where(&self, test: fn(&Decision) -> bool) -> impl Iterator<Item = &PartitionKey> {
        self.decisions().filter(move |(_, decision)| test(decision)).map(|(key, _)| key)
    }

    pub fn processed(&self) -> impl Iterator<Item = &PartitionKey> {
        self.keys_where(Decision::is_processed)
    }

    pub fn frozen(&self) -> impl Iterator<Item = &PartitionKey> {
        self.keys_where(Decision::is_frozen)
    }

    pub fn removed(&self) -> impl Iterator<Item = &PartitionKey> {
        self.keys_where(|decision| *decision == Decision::Remove)
    }

    pub fn out_of_date(&self) -> impl Iterator<Item = &PartitionKey> {
        self.keys_where(Decision::leaves_out_of_date)
    }

    fn is_removed(&self, key: &PartitionKey) -> bool {
        self.absent.get(key) == Some(&Decision::Remove)
    }

    /// The one partition here that `referrer`, a partition of another source, references through the columns `on`.
    /// `None` if it references all.
    pub fn referenced_partition(&self, referrer: &PartitionKey, on: &[String]) -> Option<PartitionKey> {
        let values = referrer.values();
        let value = |name: &String| values.iter().find(|(own, _)| own == name).filter(|_| on.contains(name));
        let values = self.stored.partition_by.iter().map(value).collect::<Option<Vec<_>>>()?;
        (!self.is_whole())
            .then(|| PartitionKey::new(values.iter().map(|(name, value)| (name.as_str(), value.as_deref()))))
    }

    /// The manifest's entry for a partition that was processed, without its rejected and warned files.
    pub fn manifest_entry(&self, key: &PartitionKey, counts: Counts) -> SourcePartition {
        let partition = &self.partitions[key];
        SourcePartition {
            rules: self.stored.rules.clone(),
            version: partition.version.clone(),
            epoch: EPOCH,
            inputs: partition.files.iter().map(|file| file.input.clone()).collect(),
            counts,
            files: Vec::new(),
        }
    }

    /// One warning for each kind of change that frozen partitions keep from being applied.
    fn frozen_warnings(&self) -> Vec<String> {
        const FROZEN: &str = "frozen, because input is gone";
        const REBUILD: &str = "--partition rebuilds a partition from what is there now";
        let mut warnings = Vec::new();
        let mut warn = |test: fn(&Decision) -> bool, cause: &str, remedy: &str| {
            let labels: Vec<_> = self.keys_where(test).map(|key| partition_label(&self.source, key)).collect();
            if !labels.is_empty() {
                warnings.push(format!(
                    "{}: {cause}: {}. To fix this, {remedy}",
                    self.source.name,
                    abbreviated_list(labels)
                ));
            }
        };
        warn(
            |decision| matches!(decision, Decision::Frozen(_, unapplied) if unapplied.rules),
            &format!("the changed rules cannot reach what is {FROZEN}"),
            &format!("restore the input to apply them; {REBUILD}"),
        );
        warn(
            |decision| matches!(decision, Decision::Frozen(_, unapplied) if unapplied.files),
            &format!("new or changed files were not read in what is {FROZEN}"),
            &format!("restore the input; {REBUILD}"),
        );
        warn(
            |decision| matches!(decision, Decision::Frozen(_, unapplied) if unapplied.selection),
            &format!("--partition cannot rebuild what is {FROZEN}"),
            "restore its input, and that of what it references",
        );
        warn(
            |decision| *decision == Decision::Process(ProcessReason::NewWithFrozenReference),
            &format!("references cannot match what is {FROZEN}, so rows may fail"),
            "restore the referenced input",
        );
        warnings
    }
}
