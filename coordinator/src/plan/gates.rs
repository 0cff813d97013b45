//! What a run would lose or leave wrong. A [`Gate`] stops it, and a [`Loss`] is announced.
//!
//! The planners plan as if every gate were ignored. A run that does not ignore them stops before it acts on the plan.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use thresher_formats::output::PartitionKey;

use crate::manifest::SourcePartition;

/// Partitions of one source, each with a number of rows.
pub type Affected = BTreeMap<PartitionKey, u64>;

#[derive(Debug, Clone, PartialEq)]
pub struct Gate {
    pub source: String,
    pub cause: Cause,
    /// With their accepted rows.
    pub partitions: Affected,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Cause {
    /// A partition has lost files and gained others, and nothing shows whether the new ones replace them.
    Rewritten { gone: Vec<String>, new: Vec<String>, has_rows: bool },
    /// The same, for a day whose lost file was captured and never published.
    CopyRewritten { copy: String, new: Vec<String> },
    /// A file is gone, and one of its size and time has arrived in another partition. `needs_drop` says that what is
    /// left of its own partition cannot be judged again.
    Moved { from: String, to: String, needs_drop: bool },
    /// `--partition` takes in a change of another source, and would also bring these dropped partitions back.
    Revived,
    /// `--partition` would judge frozen partitions from what is left of their files.
    PartlyExpired,
    /// Frozen partitions have new or changed files.
    UnreadFiles,
    /// The rules of frozen partitions have changed, or what they reference.
    UnappliedRules,
    /// The keys of these partitions cannot be compared with those of the others, or judged again after that.
    UncomparedKeys,
    /// New or changed partitions reference frozen ones.
    FrozenReference,
    /// The stored rows do not give the columns that the source now has, for this reason.
    Unconvertible(String),
    /// The source had files and has none, and this table or source would be made from it.
    NoFiles { reader: String },
    /// This table would be built without frozen partitions.
    Incomplete { table: String },
    /// A change cannot reach what this table has made of frozen partitions.
    Unreached { table: String },
    /// This table would lose what it has made of frozen partitions, since it no longer reads them.
    Abandoned { table: String },
    /// This file ends inside its JSON array, after this many records. Only judging it shows that.
    CutShort { file: String, records: u64 },
}

/// Rows that a run drops, and that exist nowhere else.
#[derive(Debug, Clone, PartialEq)]
pub struct Loss {
    pub source: String,
    pub cause: LossCause,
    /// With the rows, accepted or not, whose files are gone.
    pub partitions: Affected,
    /// Whether the numbers also count rows whose files are still there.
    pub is_upper_bound: bool,
    /// Whether the numbers count captured files, whose rows no run has published.
    pub is_of_copies: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LossCause {
    Pruned,
    Dropped,
    FullRefresh,
    /// Their files are gone, and the partition follows its files.
    Replaced,
    Rollback,
}

impl Cause {
    /// Changed rules put a partition's stored rows into another.
    pub fn respelled() -> Self {
        Self::Unconvertible("its folder now gives another value".into())
    }
}

impl Gate {
    /// Adds this to `gates`, or its partitions to the gate there that has the same cause.
    pub fn add_to(mut self, gates: &mut Vec<Self>) {
        match gates.iter_mut().find(|gate| (&gate.source, &gate.cause) == (&self.source, &self.cause)) {
            Some(gate) => gate.partitions.append(&mut self.partitions),
            None => gates.push(self),
        }
    }
}

impl Loss {
    /// As [`Gate::add_to`]. A loss of no rows is none.
    pub fn add_to(mut self, losses: &mut Vec<Self>) {
        self.partitions.retain(|_, rows| *rows > 0);
        if self.partitions.is_empty() {
            return;
        }
        match losses
            .iter_mut()
            .find(|loss| (&loss.source, loss.cause, loss.is_of_copies) == (&self.source, self.cause, self.is_of_copies))
        {
            Some(loss) => {
                loss.partitions.append(&mut self.partitions);
                loss.is_upper_bound |= self.is_upper_bound;
            }
            None => losses.push(self),
        }
    }

    /// The rows that came from the inputs of a partition at these indices.
    pub fn of_inputs(
        source: &str,
        cause: LossCause,
        key: &PartitionKey,
        stored: &SourcePartition,
        inputs: &[usize],
    ) -> Self {
        let (rows, is_upper_bound) = match &stored.rows {
            Some(rows) => (inputs.iter().map(|&input| rows.inputs[input].0).sum(), false),
            None if inputs.is_empty() => (0, false),
            None => (stored.counts.read, inputs.len() < stored.inputs.len()),
        };
        Self {
            source: source.to_owned(),
            cause,
            partitions: [(key.clone(), rows)].into(),
            is_upper_bound,
            is_of_copies: false,
        }
    }
}
