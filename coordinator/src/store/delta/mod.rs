//! Keeps the logs of an output's Delta tables in step with its manifest.
//!
//! The manifest is the commit. [`publish`] then makes one commit in each log that it changes, and may be repeated.
//! Others may compact a table, so whoever opens the output first lets the manifest [`follow`] the logs.

mod change;
mod follow;
mod publish;
mod vacuum;

use std::collections::{BTreeMap, BTreeSet};

use thresher_base::{Error, Result};
use thresher_formats::output::PartitionKey;

pub use self::change::{DeltaChange, describe_tables};
pub use self::follow::{Followed, ForeignChanges, follow};
pub use self::vacuum::{remove_files_of_attempt, vacuum};
use crate::delta::{Change, Log};
use crate::manifest::{DeltaTable, Manifest};

/// By folder, the Delta tables whose log is not as the manifest says, each with the partitions that differ.
pub type Pending = BTreeMap<String, BTreeSet<PartitionKey>>;

/// The commits of others that have changed a table's rows since it was last checked, or may have.
fn foreign_changes(log: &Log, manifest: &Manifest, table: &DeltaTable) -> Result<Vec<Change>> {
    let mut changes = log.changes(table.next_version()..=log.latest_version())?;
    changes.retain(|change| !change.applications.contains(&manifest.delta_application()));
    Ok(changes)
}

fn changed_by_others(log: &Log, change: &Change) -> Error {
    let Change { version, operation, .. } = change;
    refusal(
        log,
        match operation {
            Some(operation) => {
                format!("someone else has changed the rows of this Delta table, by {operation} in version {version}")
            }
            None => format!(
                "this Delta table has other files than were published, and its log no longer has version {version} to say why"
            ),
        },
    )
}

fn refusal(log: &Log, cause: String) -> Error {
    Error::output(&log.table, cause, "change the input or the job instead; `verify --repair` undoes the change")
}
