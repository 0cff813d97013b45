//! Whether a table is built whole or partition by partition.

use std::collections::BTreeMap;
use std::fmt;

use thresher_formats::output::PartitionKey;
use thresher_sql::{Alignment, Query, Unaligned};

use super::input::Input;

#[derive(Debug, Clone, PartialEq)]
pub enum Strategy {
    /// The table is one target, whose key is empty.
    Whole(WholeReason),
    /// Each partition is a target.
    ByPartition(Alignment),
}

#[derive(Debug, Clone, PartialEq)]
pub enum WholeReason {
    SingleFile,
    NotPartitioned,
    Unaligned(Unaligned),
    /// This input has its partition values in its files, and so cannot be read by partition.
    InputNotInFolders(String),
}

impl Strategy {
    /// As far as the job file tells.
    pub fn of_query(query: &Query) -> Self {
        match &query.alignment {
            Ok(alignment) => Self::ByPartition(alignment.clone()),
            Err(Unaligned::Unpartitioned) if query.table.export.is_some() => Self::Whole(WholeReason::SingleFile),
            Err(Unaligned::Unpartitioned) => Self::Whole(WholeReason::NotPartitioned),
            Err(cause) => Self::Whole(WholeReason::Unaligned(cause.clone())),
        }
    }

    pub(super) fn choose(query: &Query, inputs: &BTreeMap<String, Input>) -> Self {
        let is_one_partition = |name: &&String| inputs[*name].partitions.keys().any(PartitionKey::is_whole);
        match query.alignment.iter().flat_map(Alignment::keys).find(is_one_partition) {
            Some(name) => Self::Whole(WholeReason::InputNotInFolders(name.clone())),
            None => Self::of_query(query),
        }
    }

    pub fn whole_reason(&self) -> Option<&WholeReason> {
        match self {
            Self::Whole(reason) => Some(reason),
            Self::ByPartition(_) => None,
        }
    }

    pub fn is_whole(&self) -> bool {
        self.whole_reason().is_some()
    }

    /// If an input is read by partition: the positions of its partition columns that give the table's.
    pub(super) fn partition_positions(&self, input: &str) -> Option<&[usize]> {
        match self {
            Self::Whole(_) => None,
            Self::ByPartition(alignment) => alignment.get(input).map(Vec::as_slice),
        }
    }
}

impl fmt::Display for WholeReason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SingleFile => write!(out, "it is one file"),
            Self::NotPartitioned => write!(out, "it has no `partition_by`"),
            Self::Unaligned(cause) => write!(
                out,
                "its plan does not show that each partition comes from the same partition of what it reads: {cause}"
            ),
            Self::InputNotInFolders(input) => write!(out, "what it reads is not in folders by partition: `{input}`"),
        }
    }
}
