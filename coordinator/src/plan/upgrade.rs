//! An upgrade makes again what is stored although its rules and input are the same: because the engine has another
//! [`EPOCH`], or a table another `delta_encoding`.
//!
//! Unlike a change that the user made, it must never cost a row. So a table that reads frozen partitions of a source
//! is held as it is, unless it would have been built without the upgrade. To tell that, a table that was upgraded also
//! offers its readers a baseline: itself as it would have been otherwise.

use std::collections::BTreeSet;

use thresher_base::wording::some_of;
use thresher_formats::output::PartitionKey;

use super::described;
use super::sources::SourcePlan;
use crate::store::manifest::{EPOCH, StoredTable};

/// What an upgrade does to one table.
#[derive(Debug, Default)]
pub struct Upgrade {
    /// The units that are built, added or removed for no other reason.
    pub units: BTreeSet<PartitionKey>,
    /// Whether a unit of another epoch stays, because input is gone.
    pub is_incomplete: bool,
}

impl Upgrade {
    /// `new` with the upgrade undone. `None` if there is nothing to undo.
    pub(super) fn baseline(&self, new: &StoredTable, old: Option<&StoredTable>) -> Option<StoredTable> {
        let old = old.filter(|_| !self.units.is_empty())?;
        if self.units.iter().any(PartitionKey::is_whole) {
            return Some(old.clone());
        }
        let mut baseline = new.clone();
        for unit in &self.units {
            baseline.partitions.remove(unit);
            baseline.partitions.extend(old.partitions.get(unit).map(|partition| (unit.clone(), partition.clone())));
        }
        Some(baseline)
    }
}

/// The one warning of the run that brings an output to this epoch, if anything stays behind.
pub fn warning(sources: &[SourcePlan], incomplete_tables: &[&String]) -> Option<String> {
    let frozen = |plan: &SourcePlan| {
        let is_behind = |key: &&PartitionKey| plan.stored.partitions.get(key).is_some_and(|old| old.epoch != EPOCH);
        let keys: Vec<String> = plan.frozen().filter(is_behind).map(|key| described(&plan.source, key)).collect();
        (!keys.is_empty()).then(|| format!("{} of the source {}", some_of(keys), plan.source.name))
    };
    let mut behind: Vec<String> = sources.iter().filter_map(frozen).collect();
    if !incomplete_tables.is_empty() {
        behind.push(format!("what was built from frozen partitions in {}", some_of(incomplete_tables)));
    }
    (!behind.is_empty()).then(|| {
        format!(
            "this release corrects results of earlier ones, but cannot reach what is frozen, because input is gone, \
             so this stays as an earlier release made it: {}. To have it made again, restore the input",
            behind.join("; ")
        )
    })
}
