//! Proves from a table's plan how a run can build it from only what has changed.
//!
//! A wrong proof would corrupt tables silently, so each fails at whatever it does not understand, and the table is then
//! built whole. All work on the optimized plan, in which joins have their keys and only the needed columns are left.

mod changes;
mod days;
mod dimensions;
mod lineage;
mod merge;
mod rows;
mod subplan;

use std::collections::BTreeSet;

use arrow::datatypes::Schema;
use datafusion::logical_expr::LogicalPlan;
use thresher_job::Job;

pub use self::changes::{ChangeTable, EventKind, FoldInputs};
pub use self::days::Days;
pub use self::dimensions::{Dimension, Dimensions};
pub use self::lineage::{Role, TracedRead};
pub use self::merge::Merge;
pub use self::subplan::Subplan;
use super::alignment::Alignment;
use super::input::Input;

const SENSITIVE: &str = "it reads sensitive columns, of which no state is kept";

#[derive(Debug, Clone)]
pub enum Method {
    /// With what prevents all other methods, if there is more to say than [`crate::Query::alignment`] does.
    Whole(Option<String>),
    /// As [`crate::Query::alignment`] says.
    Aligned(Dimensions),
    /// Each partition is built from the input partitions that reach it.
    Traced(Vec<TracedRead>, Dimensions),
    /// Aggregates are merged from kept states, and the subplan makes the table of those.
    Merged(Vec<Merge>, Box<Subplan>),
    Changes(Box<ChangeTable>),
}

/// What the proofs know of the table itself.
pub(super) struct Target<'a> {
    pub schema: &'a Schema,
    pub partition_columns: &'a [usize],
    pub alignment: Option<&'a Alignment>,
    pub reads_sensitive: bool,
    pub volatile: bool,
}

/// What the proofs know of a job's sources and tables.
#[derive(Clone, Copy)]
struct Catalog<'a> {
    job: &'a Job,
    inputs: &'a [(String, Input)],
}

impl Method {
    /// The inputs that are only looked up.
    pub fn dimensions(&self) -> impl Iterator<Item = &String> {
        let all = match self {
            Self::Aligned(dimensions) | Self::Traced(_, dimensions) => vec![dimensions],
            Self::Merged(merges, _) => merges.iter().map(|merge| &merge.dimensions).collect(),
            Self::Whole(_) | Self::Changes(_) => Vec::new(),
        };
        BTreeSet::from_iter(all.into_iter().flat_map(|dimensions| &dimensions.inputs)).into_iter()
    }

    /// `plan` is the table's optimized plan.
    pub(super) fn choose(job: &Job, table: &Target, plan: &LogicalPlan, inputs: &[(String, Input)]) -> Self {
        let catalog = Catalog { job, inputs };
        // A state would be one more copy of sensitive values.
        let may_keep_rows = !table.reads_sensitive && !table.volatile;
        let dimensions = |restricted: &BTreeSet<&String>| match may_keep_rows {
            true => Dimensions::find(plan, restricted, catalog),
            false => Dimensions::default(),
        };
        let aligned = table.alignment.map(|alignment| BTreeSet::from_iter(alignment.keys()));
        if table.volatile {
            let why = "it calls a function such as now() or random()";
            return aligned.map_or_else(|| Self::Whole(Some(why.into())), |_| Self::Aligned(Dimensions::default()));
        }
        // The manifest would have the days that bound a window or a join.
        let keeps_no_days = |reads: Vec<TracedRead>| match reads.iter().any(|read| read.role != Role::Reaches) {
            true if table.reads_sensitive => Err(SENSITIVE.to_owned()),
            _ => Ok(reads),
        };
        let traced =
            (!table.partition_columns.is_empty()).then(|| lineage::trace(plan, table, catalog).and_then(keeps_no_days));
        let restricted = BTreeSet::from_iter(traced.iter().flatten().flatten().map(|read| &read.input));
        if let Some(aligned) = aligned.filter(|aligned| !(restricted.is_superset(aligned) && restricted != *aligned)) {
            return Self::Aligned(dimensions(&aligned));
        }
        let merged = match may_keep_rows {
            true => merge::split(plan, catalog),
            false => Err(Some(SENSITIVE.into())),
        };
        match (&traced, merged) {
            // Partitions that do not follow time are likely to change every day.
            (Some(Ok(reads)), merged) if merged.is_err() || reads.iter().any(|read| read.follows_time) => {
                Self::Traced(reads.clone(), dimensions(&restricted))
            }
            (_, Ok((merges, rest))) => Self::Merged(merges, Box::new(rest)),
            (Some(Err(obstacle)), _) => Self::Whole(Some(obstacle.clone())),
            (_, Err(obstacle)) => Self::Whole(obstacle),
        }
    }
}
