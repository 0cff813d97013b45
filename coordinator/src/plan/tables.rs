//! Decides which partitions of a table to build, and from what.
//!
//! A table is built in units: one for each partition where its plan proves that partitions never
//! meet, and otherwise one for the whole table. A unit is built when its version has changed.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use thresher_base::digest::Digest;
use thresher_base::wording::some_of;
use thresher_base::{Error, Result};
use thresher_formats::output::PartitionKey;
use thresher_sql::Query;

use super::described;
use super::sources::{SourcePlan, State};
use super::upgrade::Upgrade;
use crate::store::manifest::{BuiltWith, EPOCH, StoredTable, TablePartition};

/// A source or a table, as the tables that read it see it.
#[derive(Debug, Default)]
pub struct Input {
    pub partition_by: Vec<String>,
    pub partitions: BTreeMap<PartitionKey, InputPartition>,
    /// The partitions that this run removes.
    pub removed: BTreeSet<PartitionKey>,
    /// The table as it would be without this run's upgrade, if that changes it.
    baseline: Option<Box<Self>>,
}

#[derive(Debug)]
pub struct InputPartition {
    pub version: Digest,
    /// The stored version, if a change in it waits for a later execution day.
    pub waits: Option<Digest>,
    /// Whether this run made it.
    pub fresh: bool,
    /// Whether it is known to have no row.
    pub empty: bool,
    /// Its name, if it is a source's partition that cannot be read again.
    pub frozen: Option<String>,
}

impl Input {
    pub fn of_source(plan: &SourcePlan) -> Self {
        let partitions = plan.partitions.iter().map(|(key, partition)| {
            let frozen = (partition.state == State::Frozen).then(|| described(&plan.source, key));
            let (version, waits) = (partition.version.clone(), partition.waits.clone());
            let fresh = partition.state == State::Process;
            (key.clone(), InputPartition { version, waits, fresh, empty: false, frozen })
        });
        Self {
            partition_by: plan.stored.partition_by.clone(),
            partitions: partitions.collect(),
            removed: plan.pruned.clone(),
            baseline: None,
        }
    }

    pub fn of_table(table: &StoredTable, old: Option<&StoredTable>, upgrade: &Upgrade) -> Self {
        let baseline =
            upgrade.baseline(table, old).map(|table| Box::new(Self::of_table(&table, old, &Upgrade::default())));
        let partitions = table.partitions.iter().map(|(key, partition)| {
            let fresh = old.and_then(|old| old.partitions.get(key)) != Some(partition);
            // Files get new names whenever they are written, and one version may be built with other rows after a thaw.
            let version =
                Digest::of(&(&partition.version, Vec::from_iter(partition.files.iter().map(|file| &file.path))));
            (
                key.clone(),
                InputPartition { version, waits: None, fresh, empty: partition.files.is_empty(), frozen: None },
            )
        });
        let before = old.into_iter().flat_map(|old| old.partitions.keys());
        let removed = before.filter(|key| !table.partitions.contains_key(key)).cloned().collect();
        Self { partition_by: table.partition_by.clone(), partitions: partitions.collect(), removed, baseline }
    }

    fn has_frozen(&self) -> bool {
        self.partitions.values().any(|partition| partition.frozen.is_some())
    }
}

#[derive(Debug, Default)]
pub struct TablePlan {
    /// Whether the table is one unit, whose key is empty.
    pub whole: bool,
    /// The units to build, with their versions.
    pub build: BTreeMap<PartitionKey, Digest>,
    /// The partitions of each input that they are built from.
    pub reads: BTreeMap<String, BTreeSet<PartitionKey>>,
    /// The stored partitions that stay.
    pub kept: BTreeMap<PartitionKey, TablePartition>,
    /// For each unit that is or was built without frozen partitions, their number.
    pub lacks: BTreeMap<PartitionKey, usize>,
    /// As [`StoredTable::held`].
    pub held: BTreeMap<PartitionKey, Digest>,
    pub upgrade: Upgrade,
    /// Units that have changed, and that this run leaves.
    pub out_of_date: usize,
    pub warnings: Vec<String>,
}

pub struct Planner<'a> {
    pub run: &'a str,
    /// Whether every change is taken up, or only what follows from the partitions that this run made or removed.
    pub all_changes: bool,
    /// The manifest's files that are not on disk.
    pub missing: &'a HashSet<String>,
    pub inputs: &'a BTreeMap<String, Input>,
}

/// Some partitions of one input, and what they amount to.
#[derive(Default)]
struct Share<'a> {
    partitions: Vec<(&'a PartitionKey, &'a InputPartition)>,
    version: Digest,
    /// The version without the changes that wait, if any does.
    before_waiting: Option<Digest>,
    fresh: bool,
    frozen: usize,
}

impl<'a> Share<'a> {
    fn of(partitions: Vec<(&'a PartitionKey, &'a InputPartition)>) -> Self {
        let version = |of: fn(&InputPartition) -> &Digest| {
            Digest::of(&partitions.iter().map(|(key, partition)| (key, of(partition))).collect::<Vec<_>>())
        };
        let waits = partitions.iter().any(|(_, partition)| partition.waits.is_some());
        Self {
            version: version(|partition| &partition.version),
            before_waiting: waits.then(|| version(|partition| partition.waits.as_ref().unwrap_or(&partition.version))),
            fresh: partitions.iter().any(|(_, partition)| partition.fresh),
            frozen: partitions.iter().filter(|(_, partition)| partition.frozen.is_some()).count(),
            partitions,
        }
    }

    fn is_all_frozen(&self) -> bool {
        self.frozen > 0 && self.frozen == self.partitions.len()
    }
}

/// How the units of a table read one input.
enum Use<'a> {
    /// With the units of which this run removes a partition.
    ByUnit(BTreeMap<PartitionKey, Share<'a>>, BTreeSet<PartitionKey>),
    Whole(Share<'a>),
}

impl<'a> Use<'a> {
    fn share(&self, unit: &PartitionKey) -> Option<&Share<'a>> {
        match self {
            Self::ByUnit(shares, _) => shares.get(unit),
            Self::Whole(share) => Some(share),
        }
    }

    /// Whether this run makes or removes a partition that the unit reads.
    fn reaches(&self, unit: &PartitionKey) -> bool {
        self.share(unit).is_some_and(|share| share.fresh)
            || matches!(self, Self::ByUnit(_, shrunk) if shrunk.contains(unit))
    }

    /// Whether the input is read by unit, and all that it has for this one passes a test.
    fn has_only(&self, unit: &PartitionKey, test: fn(&InputPartition) -> bool) -> bool {
        let mut partitions = self.share(unit).into_iter().flat_map(|share| &share.partitions);
        matches!(self, Self::ByUnit(..)) && partitions.all(|(_, partition)| test(partition))
    }
}

/// How a table reads each of its inputs, by name.
type Uses<'a> = [(&'a String, Use<'a>)];

fn units_of(uses: &Uses, whole: bool) -> BTreeSet<PartitionKey> {
    let mut units: BTreeSet<PartitionKey> = whole.then(PartitionKey::default).into_iter().collect();
    for (_, used) in uses {
        if let Use::ByUnit(shares, _) = used {
            units.extend(shares.keys().cloned());
        }
    }
    units
}

/// A unit as its inputs are now.
struct Status {
    version: Digest,
    /// The version without the changes that wait, if any does.
    before_waiting: Option<Digest>,
    /// The frozen partitions that it would be built without.
    lacks: usize,
    /// Whether it is stored with one of these versions, and whole.
    current: bool,
}

impl Planner<'_> {
    pub fn plan(&self, query: &Query, old: Option<&StoredTable>) -> Result<TablePlan> {
        let old = self.comparable(query, old)?;
        // A source whose partition values lie in its files cannot be read by partition.
        let by_folder = |name: &String| !self.inputs[name].partitions.keys().any(PartitionKey::is_whole);
        let aligned =
            query.alignment.as_ref().ok().filter(|aligned| !aligned.is_empty() && aligned.keys().all(by_folder));
        let aligned = aligned.filter(|_| !query.partition_columns.is_empty());
        let uses = self.uses(query, aligned, |input| input);
        let has_baseline = query.reads.iter().any(|name| self.inputs[name].baseline.is_some());
        let baseline =
            has_baseline.then(|| self.uses(query, aligned, |input| input.baseline.as_deref().unwrap_or(input)));

        let mut plan = TablePlan { whole: aligned.is_none(), ..TablePlan::default() };
        let units = units_of(&uses, plan.whole);
        if let Some(baseline) = &baseline {
            plan.upgrade.units.extend(units.symmetric_difference(&units_of(baseline, plan.whole)).cloned());
        }
        let history = old.map(|old| self.history(query, old, plan.whole)).unwrap_or_default();
        let mut unreached = Vec::new();
        for unit in units {
            let stored = Stored::of(old, &unit, plan.whole);
            let status = |uses: &Uses| self.status(query, uses, &unit, plan.whole, stored.as_ref());
            let Status { version, before_waiting, lacks, current } = status(&uses);
            // Whether it would stay as it is without an upgrade.
            let unchanged = self.all_changes && baseline.as_ref().map_or(current, |uses| status(uses).current);
            let reached = uses
                .iter()
                .any(|(_, used)| used.reaches(&unit) && (plan.whole || !current || matches!(used, Use::ByUnit(..))));
            let has_only = |test| uses.iter().any(|(_, used)| used.has_only(&unit, test));
            // A table that was put between this one and its source has no rows for what was frozen by then.
            let frozen = uses.iter().filter_map(|(_, used)| used.share(&unit)).any(Share::is_all_frozen)
                || (history.contains_key(&unit) && has_only(|partition| partition.empty));
            let waits = before_waiting.is_some()
                && uses.iter().all(|(_, used)| matches!(used, Use::Whole(_)) || !used.reaches(&unit))
                && has_only(|partition| partition.waits.is_some());
            let outdated = stored.as_ref().is_some_and(|stored| stored.built_with != BuiltWith::now(&query.table));
            let other_epoch = stored.as_ref().is_some_and(|stored| stored.built_with.epoch != EPOCH);
            let may_lose_rows =
                stored.as_ref().is_some_and(|stored| lacks > if other_epoch { 0 } else { stored.lacks });
            let held = unchanged && (frozen || may_lose_rows);
            let needs_no_build = if self.all_changes { current && !outdated } else { !reached };
            let lacks = match stored {
                Some(stored) if frozen || waits || held || needs_no_build => {
                    // What stays behind an epoch has a warning of its own.
                    unreached.extend(((frozen || held) && !current && !(held && other_epoch)).then(|| unit.clone()));
                    plan.upgrade.is_incomplete |= other_epoch && (frozen || held);
                    plan.out_of_date +=
                        usize::from(!frozen && !waits && !held && (!current || outdated && !may_lose_rows));
                    let held_as =
                        if held && !current { Some(before_waiting.unwrap_or(version)) } else { stored.held.cloned() };
                    plan.held.extend(held_as.map(|version| (unit.clone(), version)));
                    plan.kept
                        .extend(stored.partitions.into_iter().map(|(key, partition)| (key.clone(), partition.clone())));
                    stored.lacks
                }
                _ => {
                    plan.upgrade.units.extend(unchanged.then(|| unit.clone()));
                    plan.build.insert(unit.clone(), version);
                    lacks
                }
            };
            plan.lacks.extend((lacks > 0).then_some((unit, lacks)));
        }
        let history = history.into_iter().filter(|(key, _)| !plan.build.contains_key(key));
        plan.kept.extend(history.map(|(key, partition)| (key.clone(), partition.clone())));

        let table = &query.table.name;
        if !unreached.is_empty() {
            let units = some_of(unreached.iter().map(|unit| if unit.is_whole() { "all of it" } else { unit.as_str() }));
            plan.warnings.push(format!(
                "{table}: a change cannot reach what is frozen, because input is gone, so this stays as it is: {units}. \
                 To mend this, restore the input"
            ));
        }
        for (name, used) in &uses {
            self.add_reads(&mut plan, table, name, used);
        }
        Ok(plan)
    }

    fn status(&self, query: &Query, uses: &Uses, unit: &PartitionKey, whole: bool, stored: Option<&Stored>) -> Status {
        let shares: Vec<Option<&Share>> = uses.iter().map(|(_, used)| used.share(unit)).collect();
        let version = |of: for<'s> fn(&'s Share) -> &'s Digest| {
            let versions: Vec<_> = shares.iter().map(|share| share.map(of)).collect();
            Digest::of(&(&query.rules, query.volatile.then_some(self.run), whole, versions))
        };
        let before_waiting = (shares.iter().flatten().any(|share| share.before_waiting.is_some()))
            .then(|| version(|share| share.before_waiting.as_ref().unwrap_or(&share.version)));
        let version = version(|share| &share.version);
        let lacks: usize = shares.iter().flatten().map(|share| share.frozen).sum();
        let current = stored.is_some_and(|stored| {
            let same = |own: &Digest| *own == version || Some(own) == before_waiting.as_ref();
            stored.version.into_iter().chain(stored.held).any(same)
                && stored.lacks <= lacks
                && !stored.is_damaged(self.missing)
        });
        Status { version, before_waiting, lacks, current }
    }

    /// The stored table, unless it is partitioned otherwise and so is made afresh.
    fn comparable<'a>(&self, query: &Query, old: Option<&'a StoredTable>) -> Result<Option<&'a StoredTable>> {
        match old.filter(|old| old.partition_by != query.table.partition_by).map(|old| self.frozen_source(old)) {
            None => Ok(old),
            Some(None) => Ok(None),
            Some(Some(source)) => Err(Error::usage(
                format!(
                    "the table `{}` cannot change its `partition_by`: it holds rows of `{source}` whose input is gone",
                    query.table.name
                ),
                "undo the change and add a table that reads this one, or give that history up with --full-refresh",
            )),
        }
    }

    /// A source with frozen partitions that a stored table was built from.
    pub fn frozen_source<'a>(&self, table: &'a StoredTable) -> Option<&'a String> {
        table.reads.iter().find(|name| self.inputs.get(*name).is_some_and(Input::has_frozen))
    }

    /// `state` picks an input as it is, or its baseline.
    fn uses<'a>(
        &'a self,
        query: &'a Query,
        aligned: Option<&BTreeMap<String, Vec<usize>>>,
        state: fn(&Input) -> &Input,
    ) -> Vec<(&'a String, Use<'a>)> {
        let positions = |name: &String| aligned.and_then(|all| all.get(name));
        query.reads.iter().map(|name| (name, Self::use_of(query, state(&self.inputs[name]), positions(name)))).collect()
    }

    fn use_of<'a>(query: &Query, input: &'a Input, positions: Option<&Vec<usize>>) -> Use<'a> {
        let (partitions, removed) = (input.partitions.iter(), &input.removed);
        let Some(positions) = positions else {
            let share = Share::of(partitions.collect());
            return Use::Whole(Share { fresh: share.fresh || !removed.is_empty(), ..share });
        };
        let unit_of = |key: &PartitionKey| {
            let values = key.values();
            let names = query.partition_columns.iter().map(|&column| query.schema.field(column).name().as_str());
            PartitionKey::new(names.zip(positions.iter().map(|&position| values.get(position)?.1.as_deref())))
        };
        let mut by_unit: BTreeMap<PartitionKey, Vec<_>> = BTreeMap::new();
        for (key, partition) in partitions {
            by_unit.entry(unit_of(key)).or_default().push((key, partition));
        }
        let shares = by_unit.into_iter().map(|(unit, partitions)| (unit, Share::of(partitions)));
        Use::ByUnit(shares.collect(), removed.iter().map(unit_of).collect())
    }

    fn add_reads(&self, plan: &mut TablePlan, table: &str, name: &str, used: &Use) {
        let units = plan.build.keys().take(if matches!(used, Use::Whole(_)) { 1 } else { usize::MAX });
        let partitions = units.filter_map(|unit| used.share(unit)).flat_map(|share| &share.partitions);
        let (frozen, readable): (Vec<_>, Vec<_>) = partitions.partition(|(_, partition)| partition.frozen.is_some());
        if !frozen.is_empty() {
            plan.warnings.push(format!(
                "{table} was built without these frozen partitions of the source {name}, whose input is gone: {}. \
                 To cover history, build it from a table that is partitioned like the source",
                some_of(frozen.iter().filter_map(|(_, partition): &(_, &InputPartition)| partition.frozen.as_ref()))
            ));
        }
        plan.reads
            .insert(name.to_owned(), readable.into_iter().map(|(key, _): (&PartitionKey, _)| key.clone()).collect());
    }

    /// The stored partitions that stand for a frozen partition of a source that they were built from, where the table
    /// is no longer built from that source by partition.
    fn history<'a>(
        &self,
        query: &Query,
        old: &'a StoredTable,
        whole: bool,
    ) -> BTreeMap<&'a PartitionKey, &'a TablePartition> {
        let values = |key: &PartitionKey| key.values().into_iter().map(|(_, value)| value).collect::<Vec<_>>();
        let named = |key: &PartitionKey| BTreeSet::from_iter(key.values());
        let alike = |input: &&Input| !old.partition_by.is_empty() && input.partition_by.len() == old.partition_by.len();
        let sources = old.reads.iter().filter(|name| whole || !query.reads.contains(name));
        let partitions =
            sources.filter_map(|name| self.inputs.get(name)).filter(alike).flat_map(|input| &input.partitions);
        let (by_name, by_value): (HashSet<_>, HashSet<_>) = partitions
            .filter(|(_, partition)| partition.frozen.is_some())
            .map(|(key, _)| (named(key), values(key)))
            .unzip();
        if by_name.is_empty() {
            return BTreeMap::new();
        }
        // Under other names, equal values mean nothing unless the partition was built by itself.
        let stands_for_frozen = |(key, partition): &(&PartitionKey, &TablePartition)| {
            by_name.contains(&named(key))
                || (old.whole.as_ref() != Some(&partition.version) && by_value.contains(&values(key)))
        };
        old.partitions.iter().filter(stands_for_frozen).collect()
    }
}

/// What is stored of one unit.
struct Stored<'a> {
    /// `None` if it was built in units of another kind.
    version: Option<&'a Digest>,
    held: Option<&'a Digest>,
    built_with: BuiltWith,
    /// The frozen partitions that it was built without.
    lacks: usize,
    partitions: Vec<(&'a PartitionKey, &'a TablePartition)>,
    export: Option<&'a String>,
}

impl<'a> Stored<'a> {
    fn of(table: Option<&'a StoredTable>, unit: &PartitionKey, whole: bool) -> Option<Self> {
        let table = table?;
        let (held, lacks) = (table.held.get(unit), table.lacks.get(unit).copied().unwrap_or(0));
        if whole {
            let export = table.export.as_ref().map(|file| &file.path);
            let (version, partitions) = (table.whole.as_ref(), table.partitions.iter().collect());
            return Some(Self { version, held, built_with: table.built_with, lacks, partitions, export });
        }
        let (key, partition) = table.partitions.get_key_value(unit)?;
        let (version, built_with) = (Some(&partition.version), partition.built_with);
        Some(Self { version, held, built_with, lacks, partitions: vec![(key, partition)], export: None })
    }

    fn is_damaged(&self, missing: &HashSet<String>) -> bool {
        let files = self.partitions.iter().flat_map(|(_, partition)| &partition.files);
        files.map(|file| &file.path).chain(self.export).any(|path| missing.contains(path))
    }
}
