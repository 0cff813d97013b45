//! Learns which partitions of a table the rows of each changed input partition reach.

use std::collections::{BTreeMap, BTreeSet};

use thresher_base::{Error, Result};
use thresher_sql::TracedRead;

use super::Work;
use crate::manifest::StatePart;
use crate::plan::tables::{Lineage, Reach};

/// The manifest holds no more values than this for one read. With more, partitions share so much input that little is gained.
const MAX_VALUES: usize = 50_000;

impl Work<'_, '_> {
    /// `None` if the table must be built without.
    pub(super) fn trace(&mut self, reads: &[TracedRead]) -> Result<Option<Reach>> {
        let Some(mut all) = Lineage::known(self.planner, self.query, reads, self.keeper.old_states()) else {
            return Ok(None);
        };
        for lineage in all.iter_mut().filter(|lineage| !lineage.unknown.is_empty()) {
            match self.complete(lineage) {
                Ok(true) => {}
                // A later join may keep the table's own query from the row that fails here.
                Ok(false) | Err(Error::Query { .. }) => return Ok(None),
                Err(error) => return Err(error),
            }
        }
        let reach = Lineage::reach(&all, self.query);
        self.keeper.new.extend(all.into_iter().filter(|_| reach.is_some()).map(Lineage::into_state));
        Ok(reach)
    }

    /// Returns whether all its values are known now.
    fn complete(&mut self, lineage: &mut Lineage) -> Result<bool> {
        let Lineage { read, state, unknown, .. } = lineage;
        let inputs = self.providers(&read.input, &Vec::from_iter(unknown.keys()), &BTreeSet::new())?;
        let room = MAX_VALUES.saturating_sub(state.parts.values().map(|part| part.values.len()).sum());
        let found = self.keeper.collect(&read.rows, &inputs, room)?;
        let part = |version| StatePart { version, ..StatePart::default() };
        let mut parts = BTreeMap::from_iter(
            unknown.iter().map(|(key, version)| (key.texts(), (key.clone(), part(version.clone())))),
        );
        let width = parts.keys().next().map_or(0, Vec::len);
        for row in &found.rows {
            let Some((_, part)) = parts.get_mut(&row[..width]) else { return Ok(false) };
            part.values.push(row[width..].to_vec());
        }
        state.parts.extend(parts.into_values());
        Ok(found.count <= room as u64)
    }
}
