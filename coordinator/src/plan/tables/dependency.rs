//! Which partitions of an input each target of a table is built from.

use std::collections::{BTreeMap, BTreeSet};

use thresher_base::digest::Digest;
use thresher_formats::output::PartitionKey;
use thresher_sql::Query;

use super::input::{Input, InputPartition};

/// How a table reads one input.
pub(super) struct Dependency<'a> {
    pub name: &'a String,
    scope: ReadScope<'a>,
    /// Whether this run removes any of its partitions.
    is_shrunk: bool,
}

enum ReadScope<'a> {
    /// Every target reads all of it.
    Whole(PartitionSet<'a>),
    ByTarget {
        sets: BTreeMap<PartitionKey, PartitionSet<'a>>,
        /// The targets that read a partition which this run removes.
        shrunk: BTreeSet<PartitionKey>,
    },
    ByLineage {
        sets: BTreeMap<PartitionKey, PartitionSet<'a>>,
        /// Whether this run changes any partition, which may then no longer reach a target that it did.
        is_changed: bool,
    },
}

/// The partitions of one input that one target reads.
pub(super) struct PartitionSet<'a> {
    pub partitions: Vec<(&'a PartitionKey, &'a InputPartition)>,
    pub version: Digest,
    /// The version without the changes that wait for a later execution day, if any does.
    pub version_until_due: Option<Digest>,
    /// How many of the partitions are frozen.
    pub frozen: usize,
    is_changed: bool,
}

impl<'a> PartitionSet<'a> {
    pub fn new(partitions: Vec<(&'a PartitionKey, &'a InputPartition)>) -> Self {
        let digest = |version: fn(&InputPartition) -> &Digest| {
            Digest::of(&partitions.iter().map(|(key, partition)| (key, version(partition))).collect::<Vec<_>>())
        };
        let any_waits = partitions.iter().any(|(_, partition)| partition.version_until_due.is_some());
        Self {
            version: digest(|partition| &partition.version),
            version_until_due: any_waits
                .then(|| digest(|partition| partition.version_until_due.as_ref().unwrap_or(&partition.version))),
            frozen: partitions.iter().filter(|(_, partition)| partition.is_frozen).count(),
            is_changed: partitions.iter().any(|(_, partition)| partition.is_fresh),
            partitions,
        }
    }

    pub fn is_all_frozen(&self) -> bool {
        self.frozen > 0 && self.frozen == self.partitions.len()
    }
}

impl<'a> Dependency<'a> {
    /// `positions` are given if the input is read by partition.
    pub fn new(query: &Query, name: &'a String, input: &'a Input, positions: Option<&[usize]>) -> Self {
        let is_shrunk = !input.removed.is_empty();
        let Some(positions) = positions else {
            return Self {
                name,
                is_shrunk,
                scope: ReadScope::Whole(PartitionSet::new(input.partitions.iter().collect())),
            };
        };
        let target_of = |key: &PartitionKey| {
            let values = key.values();
            let names = query.partition_columns.iter().map(|&column| query.schema.field(column).name().as_str());
            PartitionKey::new(names.zip(positions.iter().map(|&position| values.get(position)?.1.as_deref())))
        };
        let mut by_target: BTreeMap<PartitionKey, Vec<_>> = BTreeMap::new();
        for (key, partition) in &input.partitions {
            by_target.entry(target_of(key)).or_default().push((key, partition));
        }
        let sets = by_target.into_iter().map(|(target, partitions)| (target, PartitionSet::new(partitions))).collect();
        Self {
            name,
            is_shrunk,
            scope: ReadScope::ByTarget { sets, shrunk: input.removed.iter().map(target_of).collect() },
        }
    }

    /// `reach` has the partitions that each target needs.
    pub fn by_lineage(
        name: &'a String,
        input: &'a Input,
        reach: &BTreeMap<PartitionKey, BTreeSet<PartitionKey>>,
    ) -> Self {
        let set = |keys: &BTreeSet<_>| {
            PartitionSet::new(keys.iter().filter_map(|key| input.partitions.get_key_value(key)).collect())
        };
        let sets = reach.iter().map(|(target, keys)| (target.clone(), set(keys))).collect();
        let is_shrunk = !input.removed.is_empty();
        let is_changed = is_shrunk || input.partitions.values().any(|partition| partition.is_fresh);
        Self { name, is_shrunk, scope: ReadScope::ByLineage { sets, is_changed } }
    }

    pub fn is_by_target(&self) -> bool {
        !matches!(self.scope, ReadScope::Whole(_))
    }

    /// Whether this run changes the input in a way that matters to the target only if its version shows it.
    pub fn may_be_changed(&self) -> bool {
        matches!(self.scope, ReadScope::ByLineage { is_changed: true, .. })
    }

    /// The targets that this input gives rise to. One that is read whole gives none.
    pub fn targets(&self) -> Vec<PartitionKey> {
        match &self.scope {
            ReadScope::Whole(_) => Vec::new(),
            ReadScope::ByTarget { sets, .. } | ReadScope::ByLineage { sets, .. } => sets.keys().cloned().collect(),
        }
    }

    pub fn read_by(&self, target: &PartitionKey) -> Option<&PartitionSet<'a>> {
        match &self.scope {
            ReadScope::Whole(all) => Some(all),
            ReadScope::ByTarget { sets, .. } | ReadScope::ByLineage { sets, .. } => sets.get(target),
        }
    }

    /// Whether this run judges, builds or removes a partition that the target reads.
    pub fn is_changed_for(&self, target: &PartitionKey) -> bool {
        self.read_by(target).is_some_and(|set| set.is_changed) || self.is_shrunk_for(target)
    }

    /// Whether this run removes a partition that the target read.
    pub fn is_shrunk_for(&self, target: &PartitionKey) -> bool {
        match &self.scope {
            ReadScope::Whole(_) => self.is_shrunk,
            ReadScope::ByTarget { shrunk, .. } => shrunk.contains(target),
            ReadScope::ByLineage { .. } => false,
        }
    }

    /// The frozen partitions that the target reads.
    pub fn frozen_for(&self, target: &PartitionKey) -> impl Iterator<Item = &'a PartitionKey> {
        let partitions = self.read_by(target).into_iter().flat_map(|set| &set.partitions);
        partitions.filter(|(_, partition)| partition.is_frozen).map(|(key, _)| *key)
    }

    /// Whether the input is aligned with the table, and every partition that it has for this one passes a test.
    pub fn has_only(&self, target: &PartitionKey, test: fn(&InputPartition) -> bool) -> bool {
        let mut partitions = self.read_by(target).into_iter().flat_map(|set| &set.partitions);
        matches!(self.scope, ReadScope::ByTarget { .. }) && partitions.all(|(_, partition)| test(partition))
    }
}
