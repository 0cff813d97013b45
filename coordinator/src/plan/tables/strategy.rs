//! Whether a table is built whole or partition by partition. A whole table may still be made from kept states.

use std::collections::BTreeMap;
use std::fmt;

use thresher_formats::output::PartitionKey;
use thresher_sql::{Alignment, Method, Query, Unaligned};

use super::input::Input;

#[derive(Debug, Clone, PartialEq)]
pub enum Strategy {
    /// The table is one target, whose key is empty.
    Whole(WholeReason),
    /// Each partition is a target.
    ByPartition(Alignment),
    /// Each partition is a target, and reads those that [`super::Reach`] lists.
    ByLineage,
}

#[derive(Debug, Clone, PartialEq)]
pub enum WholeReason {
    SingleFile,
    NotPartitioned,
    Unaligned(Unaligned),
    /// This input has its partition values in its files, and so cannot be read by partition.
    InputNotInFolders(String),
    /// It has no `partition_by`, and this keeps its aggregates from being merged.
    Unmerged(String),
    /// This keeps its partitions from being traced to those of its input.
    Untraced(String),
    OfChanges,
}

impl Strategy {
    /// As far as the job file tells.
    pub fn of_query(query: &Query) -> Self {
        match (&query.alignment, &query.method) {
            (_, Method::Traced(..)) => Self::ByLineage,
            (_, Method::Changes(_)) => Self::Whole(WholeReason::OfChanges),
            (Ok(alignment), Method::Aligned(_)) => Self::ByPartition(alignment.clone()),
            (Err(Unaligned::Unpartitioned), Method::Whole(Some(obstacle))) => {
                Self::Whole(WholeReason::Unmerged(obstacle.clone()))
            }
            (_, Method::Whole(Some(obstacle))) => Self::Whole(WholeReason::Untraced(obstacle.clone())),
            (Err(Unaligned::Unpartitioned), _) if query.table.export.is_some() => Self::Whole(WholeReason::SingleFile),
            (Err(Unaligned::Unpartitioned), _) => Self::Whole(WholeReason::NotPartitioned),
            (other, _) => Self::Whole(WholeReason::Unaligned(other.clone().err().unwrap_or(Unaligned::Unexamined))),
        }
    }

    pub(super) fn choose(query: &Query, inputs: &BTreeMap<String, Input>, has_reach: bool) -> Self {
        let is_one_partition = |name: &&String| inputs[*name].partitions.keys().any(PartitionKey::is_whole);
        let mut by_partition = Vec::from_iter(query.alignment.iter().flat_map(Alignment::keys));
        match &query.method {
            Method::Traced(..) if has_reach => return Self::ByLineage,
            Method::Traced(reads, _) if query.alignment.is_err() => {
                by_partition.extend(reads.iter().map(|read| &read.input))
            }
            _ => {}
        }
        match (by_partition.into_iter().find(is_one_partition), &query.alignment, &query.method) {
            (Some(name), ..) => Self::Whole(WholeReason::InputNotInFolders(name.clone())),
            (None, Ok(alignment), Method::Traced(..)) => Self::ByPartition(alignment.clone()),
            (None, Err(_), Method::Traced(..)) => {
                Self::Whole(WholeReason::Untraced("input is gone, or its rows reach too many partitions".into()))
            }
            _ => Self::of_query(query),
        }
    }

    pub fn whole_reason(&self) -> Option<&WholeReason> {
        match self {
            Self::Whole(reason) => Some(reason),
            Self::ByPartition(_) | Self::ByLineage => None,
        }
    }

    pub fn is_whole(&self) -> bool {
        self.whole_reason().is_some()
    }

    /// If an input is read by partition: the positions of its partition columns that give the table's.
    pub(super) fn partition_positions(&self, input: &str) -> Option<&[usize]> {
        match self {
            Self::Whole(_) | Self::ByLineage => None,
            Self::ByPartition(alignment) => alignment.get(input).map(Vec::as_slice),
        }
    }
}

impl fmt::Display for WholeReason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SingleFile => write!(out, "it is one file"),
            Self::OfChanges => write!(out, "new input is folded into its kept versions"),
            Self::NotPartitioned => write!(out, "it has no `partition_by`"),
            Self::Unmerged(obstacle) => write!(out, "it has no `partition_by`, and {obstacle}"),
            Self::Untraced(obstacle) => {
                write!(out, "its plan does not show which input each partition comes from: {obstacle}")
            }
            Self::Unaligned(cause) => write!(
                out,
                "its plan does not show that each partition comes from the same partition of what it reads: {cause}"
            ),
            Self::InputNotInFolders(input) => write!(out, "what it reads is not in folders by partition: `{input}`"),
        }
    }
}
