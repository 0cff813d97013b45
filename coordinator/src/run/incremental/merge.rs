//! Keeps the state of an aggregate for each partition of its input, and the merge of them all.
//!
//! A new partition is merged into that. After any other change, the states of all partitions are merged again.

use std::collections::BTreeMap;

use thresher_base::Result;
use thresher_common::plan::InputProvider;
use thresher_formats::output::PartitionKey;
use thresher_sql::Merge;

use super::Work;
use crate::manifest::{State, StatePart};
use crate::run::keeper::providers;

impl Work<'_, '_> {
    /// Whether every partition can be read by itself.
    pub fn can_merge(&self, merges: &[Merge]) -> bool {
        let is_in_folders = |merge: &Merge| !self.planner.partitions(&merge.input).keys().any(PartitionKey::is_whole);
        merges.iter().all(is_in_folders) && self.is_readable(&self.query.reads.iter().cloned().collect())
    }

    /// The merged state of all input.
    pub fn merge(&mut self, index: usize, merge: &Merge) -> Result<InputProvider> {
        let (name, schema, partitions) =
            (format!("totals-{index}"), merge.at_once.schema(), self.planner.partitions(&merge.input));
        let mut state = self.valid_state(&name, merge)?;
        let is_kept = |key: &&PartitionKey| {
            state.parts.get(key).is_some_and(|part| state.files.is_some() || part.files.is_some())
        };
        let unread = Vec::from_iter(partitions.keys().filter(|key| !is_kept(key)));
        let part = |key: &PartitionKey, files| {
            (key.clone(), StatePart { version: partitions[key].version.clone(), files, values: Vec::new() })
        };

        // With a row for each key, the states of the partitions would double the cost of a first run.
        if merge.picks_rows && state.parts.is_empty() {
            let inputs = self.providers(&merge.input, &unread, &merge.others)?;
            state.files = Some(self.keeper.stored(&name, None, self.keeper.write(&merge.at_once, &inputs, 0)?));
            state.parts.extend(unread.iter().map(|key| part(key, None)));
        } else if state.files.is_none() || !unread.is_empty() {
            if !unread.is_empty() {
                let (inputs, width) = (
                    self.providers(&merge.input, &unread, &merge.others)?,
                    merge.by_partition.schema().fields().len() - schema.fields().len(),
                );
                let written = self.keeper.write(&merge.by_partition, &inputs, width)?;
                let files = self.keeper.stored_by_partition(&name, unread.iter().copied(), written)?;
                state.parts.extend(files.into_iter().map(|(key, files)| part(key, Some(files))));
            }
            let unmerged =
                state.parts.iter().filter(|(key, _)| state.files.is_none() || unread.binary_search(key).is_ok());
            let states = self
                .keeper
                .read(&schema, unmerged.map(|(_, part)| &part.files).chain([&state.files]).flatten().flatten())?;
            let merged = self.keeper.write(&merge.merge, &providers([(Merge::STATES, states)]), 0)?;
            state.files = Some(self.keeper.stored(&name, None, merged));
        }
        let merged = self.keeper.read(&schema, state.files.iter().flatten());
        self.keeper.new.insert(name, state);
        merged
    }

    /// What still holds of the stored state.
    fn valid_state(&mut self, name: &str, merge: &Merge) -> Result<State> {
        let (mut state, planner) = (self.keeper.old(name, &self.rules()), self.planner);
        let change = self.compare_dimensions(&format!("{name}-"), &merge.dimensions)?;
        let versions = BTreeMap::from_iter(merge.others.iter().map(|input| (input.clone(), planner.version_of(input))));
        let has_same_others = versions.iter().all(|(input, version)| {
            let is_same = state.versions.get(input) == Some(version)
                && !planner.partitions(input).values().any(|partition| partition.is_fresh);
            is_same || change.before.get(input).is_some_and(|before| state.versions.get(input) == Some(before))
        });
        let (partitions, count) = (planner.partitions(&merge.input), state.parts.len());
        state.parts.retain(|key, part| {
            has_same_others
                && !change.touches(&merge.input, key)
                && partitions.get(key).is_some_and(|partition| partition.still_is(&part.version))
        });
        state.files.take_if(|_| state.parts.len() < count);
        Ok(State { versions, ..state })
    }
}
