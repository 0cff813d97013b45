//! An upgrade rebuilds what is stored although its rules and input are the same: because the engine has another
//! [`EPOCH`], or a table another `delta_encoding`.
//!
//! Unlike a change that the user made, it must never cost a row. So a target that reads frozen partitions stays as it
//! is, unless it would have been built without the upgrade. To tell that, the readers of an upgraded table also see
//! the table as it would have been without the upgrade.

use std::collections::BTreeSet;

use thresher_base::wording::abbreviated_list;
use thresher_formats::output::PartitionKey;

use crate::manifest::{EPOCH, StoredTable};
use crate::plan::partition_label;
use crate::plan::sources::SourcePlan;

/// `new` with the `upgraded` targets as `old` has them. `None` if there is nothing to undo.
pub(super) fn undo(
    upgraded: &BTreeSet<PartitionKey>,
    new: &StoredTable,
    old: Option<&StoredTable>,
) -> Option<StoredTable> {
    let old = old.filter(|_| !upgraded.is_empty())?;
    if upgraded.iter().any(PartitionKey::is_whole) {
        return Some(old.clone());
    }
    let mut table = new.clone();
    for target in upgraded {
        match old.partitions.get(target) {
            Some(partition) => table.partitions.insert(target.clone(), partition.clone()),
            None => table.partitions.remove(target),
        };
    }
    Some(table)
}

/// The one warning of the run that brings an output to this epoch, if anything stays behind.
pub(super) fn warning(sources: &[SourcePlan], tables_behind: &[String]) -> Option<String> {
    let frozen = |plan: &SourcePlan| {
        let is_behind = |key: &&PartitionKey| plan.stored.partitions.get(key).is_some_and(|old| old.epoch != EPOCH);
        let keys: Vec<String> = plan.frozen().filter(is_behind).map(|key| partition_label(&plan.source, key)).collect();
        (!keys.is_empty()).then(|| format!("{} of the source {}", abbreviated_list(keys), plan.source.name))
    };
    let mut behind: Vec<String> = sources.iter().filter_map(frozen).collect();
    if !tables_behind.is_empty() {
        behind.push(format!("what was built from frozen partitions in {}", abbreviated_list(tables_behind)));
    }
    (!behind.is_empty()).then(|| {
        format!(
            "this release corrects results of earlier ones, but cannot reach what is frozen, because input is gone, \
             so this stays as an earlier release made it: {}. To have it made again, restore the input",
            behind.join("; ")
        )
    })
}
