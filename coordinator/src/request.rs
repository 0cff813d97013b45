//! What a user asks of a run. It is the same for a local run and for one on a cluster.

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};
use thresher_job::{JobFile, Overrides};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Request {
    pub file: JobFile,
    pub overrides: Overrides,
    /// The execution day.
    pub date: NaiveDate,
    pub scope: Scope,
    pub ignore_gates: bool,
    pub tuning: Tuning,
    /// The span under which the run is traced.
    pub traceparent: Option<String>,
}

/// The partitions that a run processes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Scope {
    Changed,
    /// All partitions, as if nothing were stored.
    FullRefresh,
    /// The partitions with these column values.
    Partitions(Vec<(String, String)>),
    /// No partition. The days before this one are removed.
    Prune(NaiveDate),
}

impl Scope {
    /// Whether the run takes in every change, and not only what follows from the partitions that it is limited to.
    pub fn takes_all_changes(&self) -> bool {
        matches!(self, Self::Changed | Self::FullRefresh)
    }
}

/// Settings that change how a run works, and never its result.
#[derive(Debug, Clone, Default, Serialize, Deserialize, clap::Args)]
#[command(next_help_heading = "Tuning")]
pub struct Tuning {
    /// Bytes of input in a split [default: 1MiB to 16MiB, by the size of the input]
    #[arg(long, value_name = "SIZE", value_parser = thresher_base::resources::parse_bytes, hide_short_help = true)]
    pub split_size: Option<u64>,

    /// The most keys of a referenced source that every task loads; more are joined [default: 1000000]
    #[arg(long, value_name = "N", hide_short_help = true)]
    pub broadcast_keys: Option<u64>,
}

pub fn parse_day(text: &str) -> Result<NaiveDate, &'static str> {
    let has_year = text.split('-').next().is_some_and(|year| year.len() == 4);
    text.parse().ok().filter(|_| has_year).ok_or("write a day of the calendar as YYYY-MM-DD, such as 2024-01-31")
}
