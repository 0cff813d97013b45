//! A source or a table, as the tables that read it see it.

use std::collections::{BTreeMap, BTreeSet};

use thresher_base::digest::Digest;
use thresher_formats::output::PartitionKey;

use crate::manifest::StoredTable;
use crate::plan::sources::SourcePlan;

#[derive(Debug, Default)]
pub(super) struct Input {
    pub partition_by: Vec<String>,
    pub partitions: BTreeMap<PartitionKey, InputPartition>,
    /// The partitions that this run removes.
    pub removed: BTreeSet<PartitionKey>,
    /// Whether it lacks rows of frozen partitions, or was built from something that does.
    pub is_incomplete: bool,
    /// The sources that it is, or that its rows come from.
    pub sources: BTreeSet<String>,
    /// The table as it would be without this run's upgrade, if that changes it.
    pub without_upgrade: Option<Box<Self>>,
}

#[derive(Debug, Default)]
pub struct InputPartition {
    pub version: Digest,
    /// The stored version, if a change in it waits for a later execution day.
    pub version_until_due: Option<Digest>,
    /// Whether this run judged or built it.
    pub is_fresh: bool,
    /// Whether it is known to have no row.
    pub is_empty: bool,
    /// Whether it is a source's partition that cannot be read again.
    pub is_frozen: bool,
}

impl InputPartition {
    /// Whether what was made of it at this version still holds.
    pub fn still_is(&self, version: &Digest) -> bool {
        self.version == *version && !self.is_fresh
    }
}

impl Input {
    pub fn of_source(plan: &SourcePlan) -> Self {
        let partitions = plan.partitions.iter().map(|(key, partition)| {
            let partition = InputPartition {
                version: partition.version.clone(),
                version_until_due: partition.version_until_due.clone(),
                is_fresh: partition.decision.changes_rows(),
                is_empty: false,
                is_frozen: partition.decision.is_frozen(),
            };
            (key.clone(), partition)
        });
        Self {
            partition_by: plan.stored.partition_by.clone(),
            partitions: partitions.collect(),
            removed: plan.removed().cloned().collect(),
            is_incomplete: plan.frozen().next().is_some(),
            sources: [plan.source.name.clone()].into(),
            without_upgrade: None,
        }
    }

    pub fn of_table(table: &StoredTable, old: Option<&StoredTable>) -> Self {
        let partitions = table.partitions.iter().map(|(key, partition)| {
            let (version, before) = (partition.rows_version(), old.and_then(|old| old.partitions.get(key)));
            let input = InputPartition {
                is_fresh: before.is_none_or(|before| before.rows_version() != version),
                version,
                is_empty: partition.files.is_empty(),
                ..InputPartition::default()
            };
            (key.clone(), input)
        });
        let old_keys = old.into_iter().flat_map(|old| old.partitions.keys());
        Self {
            partition_by: table.partition_by.clone(),
            partitions: partitions.collect(),
            removed: old_keys.filter(|key| !table.partitions.contains_key(key)).cloned().collect(),
            ..Self::default()
        }
    }

    pub fn has_frozen(&self) -> bool {
        self.partitions.values().any(|partition| partition.is_frozen)
    }
}
