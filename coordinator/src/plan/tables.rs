//! Decides which partitions of a table to build, and from what.
//!
//! A table is built in units: one for each partition where its plan proves that partitions never
//! meet, and otherwise one for the whole table. A unit is built when its version has changed.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use thresher_common::digest::Digest;
use thresher_common::output::PartitionKey;
use thresher_common::sql::Query;
use thresher_common::wording::some_of;
use thresher_common::{Error, Result};

use super::described;
use super::sources::{SourcePlan, State};
use crate::store::manifest::{StoredTable, TablePartition};

/// A source or a table, as the tables that read it see it.
#[derive(Debug, Default)]
pub struct Input {
    pub partition_by: Vec<String>,
    pub partitions: BTreeMap<PartitionKey, InputPartition>,
    /// Whether this run removed any of its partitions.
    pub shrunk: bool,
}

#[derive(Debug)]
pub struct InputPartition {
    pub version: Digest,
    /// Whether this run made it.
    pub fresh: bool,
    /// Its name, if it is a source's partition that cannot be read again.
    pub frozen: Option<String>,
}

impl Input {
    pub fn of_source(plan: &SourcePlan) -> Self {
        let partitions = plan.partitions.iter().map(|(key, partition)| {
            let frozen = (partition.state == State::Frozen).then(|| described(&plan.source, key));
            (
                key.clone(),
                InputPartition { version: partition.version.clone(), fresh: partition.state == State::Process, frozen },
            )
        });
        Self {
            partition_by: plan.stored.partition_by.clone(),
            partitions: partitions.collect(),
            shrunk: !plan.pruned.is_empty(),
        }
    }

    pub fn of_table(table: &StoredTable, old: Option<&StoredTable>) -> Self {
        let partitions = table.partitions.iter().map(|(key, partition)| {
            let fresh = old.and_then(|old| old.partitions.get(key)) != Some(partition);
            (key.clone(), InputPartition { version: partition.version.clone(), fresh, frozen: None })
        });
        let shrunk = old.is_some_and(|old| old.partitions.keys().any(|key| !table.partitions.contains_key(key)));
        Self { partition_by: table.partition_by.clone(), partitions: partitions.collect(), shrunk }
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
    fresh: bool,
    frozen: usize,
}

impl<'a> Share<'a> {
    fn of(partitions: Vec<(&'a PartitionKey, &'a InputPartition)>) -> Self {
        Self {
            version: Digest::of(
                &partitions.iter().map(|(key, partition)| (key, &partition.version)).collect::<Vec<_>>(),
            ),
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
    ByUnit(BTreeMap<PartitionKey, Share<'a>>),
    Whole(Share<'a>),
}

impl<'a> Use<'a> {
    fn share(&self, unit: &PartitionKey) -> Option<&Share<'a>> {
        match self {
            Self::ByUnit(shares) => shares.get(unit),
            Self::Whole(share) => Some(share),
        }
    }
}

impl Planner<'_> {
    pub fn plan(&self, query: &Query, old: Option<&StoredTable>) -> Result<TablePlan> {
        let old = self.comparable(query, old)?;
        // A source whose partition values lie in its files cannot be read by partition.
        let by_folder = |name: &String| !self.inputs[name].partitions.keys().any(PartitionKey::is_whole);
        let aligned = query.aligned.as_ref().filter(|aligned| !aligned.is_empty() && aligned.keys().all(by_folder));
        let aligned = aligned.filter(|_| !query.partition_columns.is_empty());
        let uses: Vec<(&String, Use)> = query
            .reads
            .iter()
            .map(|name| (name, self.use_of(query, name, aligned.and_then(|all| all.get(name)))))
            .collect();

        let mut plan = TablePlan { whole: aligned.is_none(), ..TablePlan::default() };
        let mut units: BTreeSet<PartitionKey> = plan.whole.then(PartitionKey::default).into_iter().collect();
        for (_, used) in &uses {
            if let Use::ByUnit(shares) = used {
                units.extend(shares.keys().cloned());
            }
        }
        let mut unreached = Vec::new();
        for unit in units {
            let shares: Vec<Option<&Share>> = uses.iter().map(|(_, used)| used.share(&unit)).collect();
            let versions: Vec<_> = shares.iter().map(|share| share.map(|share| &share.version)).collect();
            let version = Digest::of(&(&query.rules, query.volatile.then_some(self.run), plan.whole, versions));
            let stored = Stored::of(old, &unit, plan.whole);
            let current = stored
                .as_ref()
                .is_some_and(|stored| stored.version == Some(&version) && !stored.is_damaged(self.missing));
            let reached = uses.iter().zip(&shares).any(|((name, used), share)| {
                let shrunk = self.inputs[*name].shrunk && !current;
                shrunk
                    || (share.is_some_and(|share| share.fresh)
                        && (plan.whole || !current || matches!(used, Use::ByUnit(_))))
            });
            let frozen = shares.iter().flatten().any(|share| share.is_all_frozen());
            match stored {
                Some(stored) if frozen || (current && self.all_changes) || (!reached && !self.all_changes) => {
                    unreached.extend((frozen && !current).then(|| unit.clone()));
                    plan.out_of_date += usize::from(!frozen && !current);
                    plan.kept
                        .extend(stored.partitions.into_iter().map(|(key, partition)| (key.clone(), partition.clone())));
                }
                _ => drop(plan.build.insert(unit, version)),
            }
        }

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
        if let Some(old) = old {
            self.keep_history(&mut plan, query, old);
        }
        Ok(plan)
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

    fn use_of(&self, query: &Query, name: &str, positions: Option<&Vec<usize>>) -> Use<'_> {
        let partitions = self.inputs[name].partitions.iter();
        let Some(positions) = positions else { return Use::Whole(Share::of(partitions.collect())) };
        let mut by_unit: BTreeMap<PartitionKey, Vec<_>> = BTreeMap::new();
        for (key, partition) in partitions {
            let values = key.values();
            let names = query.partition_columns.iter().map(|&column| query.schema.field(column).name().as_str());
            let unit = PartitionKey::new(names.zip(positions.iter().map(|&position| values[position].1.as_deref())));
            by_unit.entry(unit).or_default().push((key, partition));
        }
        Use::ByUnit(by_unit.into_iter().map(|(unit, partitions)| (unit, Share::of(partitions))).collect())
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

    /// Keeps each stored partition that has the values of a frozen partition of a source that it was
    /// built from, however the table is built now.
    fn keep_history(&self, plan: &mut TablePlan, query: &Query, old: &StoredTable) {
        let values = |key: &PartitionKey| key.values().into_iter().map(|(_, value)| value).collect::<Vec<_>>();
        let alike = |input: &&Input| !old.partition_by.is_empty() && input.partition_by.len() == old.partition_by.len();
        let sources = old.reads.iter().filter(|name| plan.whole || !query.reads.contains(name));
        let partitions =
            sources.filter_map(|name| self.inputs.get(name)).filter(alike).flat_map(|input| &input.partitions);
        let frozen: HashSet<_> =
            partitions.filter(|(_, partition)| partition.frozen.is_some()).map(|(key, _)| values(key)).collect();
        if frozen.is_empty() {
            return;
        }
        for (key, partition) in old.partitions.iter().filter(|(key, _)| frozen.contains(&values(key))) {
            if !plan.build.contains_key(key) {
                plan.kept.insert(key.clone(), partition.clone());
            }
        }
    }
}

/// What is stored of one unit.
struct Stored<'a> {
    /// `None` if it was built in units of another kind.
    version: Option<&'a Digest>,
    partitions: Vec<(&'a PartitionKey, &'a TablePartition)>,
    export: Option<&'a String>,
}

impl<'a> Stored<'a> {
    fn of(table: Option<&'a StoredTable>, unit: &PartitionKey, whole: bool) -> Option<Self> {
        let table = table?;
        if whole {
            let export = table.export.as_ref().map(|file| &file.path);
            return Some(Self { version: table.whole.as_ref(), partitions: table.partitions.iter().collect(), export });
        }
        let (key, partition) = table.partitions.get_key_value(unit)?;
        Some(Self { version: Some(&partition.version), partitions: vec![(key, partition)], export: None })
    }

    fn is_damaged(&self, missing: &HashSet<String>) -> bool {
        let files = self.partitions.iter().flat_map(|(_, partition)| &partition.files);
        files.map(|file| &file.path).chain(self.export).any(|path| missing.contains(path))
    }
}
