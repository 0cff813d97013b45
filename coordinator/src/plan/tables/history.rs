//! Stored rows that no query of the job could build again, because their input is gone.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use thresher_formats::output::PartitionKey;
use thresher_job::Job;
use thresher_sql::Query;

use super::TablePlanner;
use super::input::Input;
use crate::manifest::{Manifest, StoredTable, TablePartition};

/// What becomes of a stored table that the job no longer has.
#[derive(Debug, PartialEq)]
pub enum Retired {
    /// It stays as `table`, because it holds rows of a `source` whose input is gone.
    Keep {
        table: Box<StoredTable>,
        source: String,
    },
    Remove,
}

impl TablePlanner<'_> {
    /// A source with frozen partitions that a stored table was built from.
    pub(super) fn frozen_source<'t>(&self, table: &'t StoredTable) -> Option<&'t String> {
        table.reads.iter().find(|name| self.inputs.get(*name).is_some_and(Input::has_frozen))
    }

    /// The stored partitions that stand for a frozen partition of a source that they were built from, where the table
    /// is no longer built from that source by partition.
    pub(super) fn history<'t>(
        &self,
        query: &Query,
        old: &'t StoredTable,
        whole: bool,
    ) -> BTreeMap<&'t PartitionKey, &'t TablePartition> {
        let named_values = |key: &PartitionKey| BTreeSet::from_iter(key.values());
        let is_partitioned_alike =
            |input: &&Input| !old.partition_by.is_empty() && input.partition_by.len() == old.partition_by.len();
        let former_inputs = old.reads.iter().filter(|name| whole || !query.reads.contains(name));
        let (by_name, by_value): (HashSet<_>, HashSet<_>) = former_inputs
            .filter_map(|name| self.inputs.get(name))
            .filter(is_partitioned_alike)
            .flat_map(|input| &input.partitions)
            .filter(|(_, partition)| partition.is_frozen)
            .map(|(key, _)| (named_values(key), key.texts()))
            .unzip();
        if by_name.is_empty() {
            return BTreeMap::new();
        }
        // Under other names, equal values mean nothing unless the partition was built by itself.
        let stands_for_frozen = |(key, partition): &(&PartitionKey, &TablePartition)| {
            let was_built_by_itself = old.whole.as_ref() != Some(&partition.version);
            by_name.contains(&named_values(key)) || was_built_by_itself && by_value.contains(&key.texts())
        };
        old.partitions.iter().filter(stands_for_frozen).collect()
    }

    /// The tables of `old` that the job no longer has. Those that it has must all be recorded.
    pub fn retired_names<'m>(&self, old: &'m Manifest) -> impl Iterator<Item = &'m String> {
        old.tables.keys().filter(|name| !self.inputs.contains_key(*name))
    }

    /// Decides on each of [`Self::retired_names`]. `new` has the job's tables.
    pub fn retired<'m>(&self, job: &Job, old: &'m Manifest, new: &Manifest) -> Vec<(&'m String, Retired)> {
        let exports = || job.tables.iter().filter_map(|table| table.export.as_ref()).map(|export| &export.path);
        let decide = |name: &str, table: &StoredTable| {
            let is_folder_taken = exports().any(|path| path.split('/').next() == Some(name));
            let Some(source) = self.frozen_source(table).filter(|_| !is_folder_taken) else { return Retired::Remove };
            let mut kept = table.clone();
            kept.export.take_if(|file| new.exports().any(|export| export.path == file.path));
            for input in table.reads.iter().filter_map(|name| self.inputs.get(name)) {
                kept.partitions.retain(|key, _| !input.removed.contains(key));
            }
            Retired::Keep { table: Box::new(kept), source: source.clone() }
        };
        self.retired_names(old).map(|name| (name, decide(name, &old.tables[name]))).collect()
    }
}
