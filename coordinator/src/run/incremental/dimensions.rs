//! Finds the partitions that have a key in which a dimension has changed.
//!
//! The state has the dimension's rows as the table last saw them. Once those change, it also has each partition's keys.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use thresher_base::{Error, OrInternal, Result};
use thresher_common::plan::InputProvider;
use thresher_formats::output::PartitionKey;
use thresher_sql::{Dimension, Dimensions};

use super::Work;
use crate::manifest::{State, StatePart};
use crate::plan::tables::DimensionChange;
use crate::run::keeper::{Keeper, NUMBER, providers};

/// To keep and compare a copy of more rows is likely to cost more than it saves.
const MAX_ROWS: u64 = 5_000_000;

impl Work<'_, '_> {
    /// `owner` starts the names of the states.
    pub(super) fn compare_dimensions(&mut self, owner: &str, dimensions: &Dimensions) -> Result<DimensionChange> {
        let (mut change, mut unknown) = (DimensionChange::default(), BTreeSet::new());
        for (index, dimension) in dimensions.joined.iter().enumerate() {
            let name = format!("{owner}dimension-{index}");
            let mut state = self.keeper.old(&name, &self.rules());
            let before = state.versions.clone();
            let touched = match self.refresh(&name, dimension, &mut state) {
                Ok(touched) => touched,
                // The table's own query may never get to the row that fails here.
                Err(Error::Query { .. }) => {
                    state.files = None;
                    None
                }
                Err(error) => return Err(error),
            };
            self.keeper.new.extend(state.files.is_some().then_some((name, state)));
            for input in &dimension.reads {
                let version = before.get(input).filter(|_| touched.is_some());
                if version
                    .is_none_or(|version| change.before.entry(input.clone()).or_insert(version.clone()) != version)
                {
                    unknown.insert(input);
                }
            }
            change.touched.entry(dimension.facts.clone()).or_default().extend(touched.into_iter().flatten());
        }
        change.before.retain(|input, _| dimensions.inputs.contains(input) && !unknown.contains(input));
        Ok(change)
    }

    /// Brings the state up to date. Returns the partitions that the change touches, if it can tell.
    fn refresh(
        &mut self,
        name: &str,
        dimension: &Dimension,
        state: &mut State,
    ) -> Result<Option<BTreeSet<PartitionKey>>> {
        let (planner, facts) = (self.planner, self.planner.partitions(&dimension.facts));
        state.parts.retain(|key, part| {
            part.files.is_some() && facts.get(key).is_some_and(|partition| partition.still_is(&part.version))
        });
        let versions =
            BTreeMap::from_iter(dimension.reads.iter().map(|input| (input.clone(), planner.version_of(input))));
        let is_fresh = dimension
            .reads
            .iter()
            .flat_map(|input| planner.partitions(input).values())
            .any(|partition| partition.is_fresh);
        if state.files.is_some() && state.versions == versions && !is_fresh {
            return Ok(Some(BTreeSet::new()));
        }
        let old = state.files.take();
        if facts.len() < 2 || !self.is_readable(&dimension.reads) {
            return Ok(None);
        }
        let inputs = self.all_rows(&dimension.reads)?;
        if inputs.iter().map(|(_, rows)| rows.rows()).sum::<u64>() > MAX_ROWS {
            return Ok(None);
        }
        let new = self.keeper.stored(name, None, self.keeper.write(&dimension.rows, &providers(inputs), 0)?);
        let changed = old
            .map(|old| self.keeper.changed_keys(&dimension.rows.schema(), dimension.key_columns, &old, &new))
            .transpose()?;
        (state.files, state.versions) = (Some(new), versions);
        match changed {
            Some(changed) if changed.rows() > 0 => self.holding(name, dimension, state, changed).map(Some),
            changed => Ok(changed.map(|_| BTreeSet::new())),
        }
    }

    /// The partitions that may have any of the `changed` keys.
    fn holding(
        &mut self,
        name: &str,
        dimension: &Dimension,
        state: &mut State,
        changed: InputProvider,
    ) -> Result<BTreeSet<PartitionKey>> {
        let (facts, schema) = (self.planner.partitions(&dimension.facts), dimension.keys.schema());
        let width = schema.fields().len() - dimension.key_columns;
        // One that has changed is built again in any case.
        let unlisted = facts
            .iter()
            .filter(|(key, partition)| !state.parts.contains_key(key) && !partition.is_fresh && !partition.is_frozen);
        let unlisted = Vec::from_iter(unlisted.map(|(key, _)| key));
        if !unlisted.is_empty() {
            let inputs = self.providers(&dimension.facts, &unlisted, &BTreeSet::new())?;
            for (key, files) in
                self.keeper.stored_by_partition(name, unlisted, self.keeper.write(&dimension.keys, &inputs, width)?)?
            {
                state.parts.insert(
                    key.clone(),
                    StatePart { version: facts[key].version.clone(), files: Some(files), values: Vec::new() },
                );
            }
        }
        let listed = Vec::from_iter(state.parts.iter());
        let files = (0..)
            .zip(&listed)
            .flat_map(|(number, (_, part))| part.files.iter().flatten().map(move |file| (number, file)));
        let keys = self
            .keeper
            .numbered(&Arc::new(schema.project(&Vec::from_iter(width..schema.fields().len())).or_internal()?), files)?;
        let on = Vec::from_iter((0..dimension.key_columns).map(|column| format!("k.c{column} = changed.c{column}")))
            .join(" AND ");
        let sql = format!("SELECT DISTINCT {NUMBER} FROM k LEFT SEMI JOIN changed ON {on}");
        let numbers = self.keeper.collect_numbers(&Keeper::generated(&sql, [("k", keys), ("changed", changed)])?)?;
        let holding = numbers.into_iter().map(|number| listed[number as usize].0);
        Ok(holding.chain(facts.keys().filter(|key| !state.parts.contains_key(key))).cloned().collect())
    }
}
