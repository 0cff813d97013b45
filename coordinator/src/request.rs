//! What a user asks of a run. It is the same for a local run and for one on a cluster.

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};
use thresher_job::{Job, JobFile, Overrides};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Request {
    pub file: JobFile,
    pub overrides: Overrides,
    /// The execution day.
    pub date: NaiveDate,
    pub scope: Scope,
    /// The only tables to bring up to date, with what they need. `T+` also has those that depend on T.
    pub select: Vec<String>,
    /// Say how the tables would change, and commit nothing.
    pub dry_run: bool,
    pub ignore_gates: bool,
    /// The checks and gates to let through, each as `NAME` or `SUBJECT.NAME`.
    pub ignore_gate: Vec<String>,
    /// Also remove the earlier commits, and the reports of earlier runs.
    pub forget: bool,
    /// Stop before rows are dropped that exist nowhere else, so that the user can be asked.
    pub confirm: bool,
    pub tuning: Tuning,
    /// The span under which the run is traced.
    pub traceparent: Option<String>,
    pub key: Option<RunKey>,
}

/// Makes a retry follow the run that its first try has left on a cluster.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RunKey {
    pub name: String,
    /// The execution day, if it was given. The default may have changed by the time of the retry.
    pub date: Option<NaiveDate>,
}

/// The partitions that a run processes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Scope {
    Changed,
    /// All partitions, as if nothing were stored.
    FullRefresh,
    /// The partitions with these column values.
    Partitions(Vec<(String, String)>),
    /// No partition. The days before this one are removed from these sources, or from all if none is named.
    Prune {
        before: NaiveDate,
        sources: Vec<String>,
    },
    /// No partition. Those of this source with these column values are removed.
    Drop {
        source: String,
        partitions: Vec<(String, String)>,
    },
    /// Only what has stored files that are gone or damaged.
    Repair,
    /// No partition. The output becomes that of this run's commit, or of the previous one.
    Rollback(Option<String>),
}

impl Request {
    /// With no flag set.
    pub fn new((file, overrides): (JobFile, Overrides), date: NaiveDate, scope: Scope) -> Self {
        let (ignore_gates, ignore_gate, forget, confirm, tuning, traceparent, select, dry_run) = Default::default();
        Self {
            file,
            overrides,
            date,
            scope,
            select,
            dry_run,
            ignore_gates,
            ignore_gate,
            forget,
            confirm,
            tuning,
            traceparent,
            key: None,
        }
    }

    /// If the job has an error, this fails with those of its SQL too.
    pub fn job(&self) -> thresher_base::Result<Job> {
        let (mut job, mut errors) = Job::parse_what_is_valid(self.file.clone(), &self.overrides)?;
        job.params.execution_day = self.date;
        if !errors.is_empty() {
            errors.extend(thresher_sql::Program::compile(&job).err());
        }
        thresher_base::Error::all(errors)?;
        Ok(job)
    }

    /// Whether this check or gate of a source or table is to be let through.
    pub fn ignores(&self, subject: &str, name: &str) -> bool {
        self.ignore_gates || self.ignores_by_name(subject, name)
    }

    pub fn ignores_by_name(&self, subject: &str, name: &str) -> bool {
        self.ignore_gate.iter().any(|given| names_gate(given, subject, name))
    }
}

/// Whether a value of `--ignore-gate` means this check or gate.
pub fn names_gate(given: &str, subject: &str, name: &str) -> bool {
    given == name || given.split_once('.') == Some((subject, name))
}

impl Scope {
    /// Whether the run takes in every change, and not only what follows from the partitions that it is limited to.
    pub fn takes_all_changes(&self) -> bool {
        matches!(self, Self::Changed | Self::FullRefresh)
    }

    /// What the command does, for messages.
    pub fn verb(&self) -> &'static str {
        match self {
            Self::Changed | Self::FullRefresh | Self::Partitions(_) => "submit",
            Self::Prune { .. } => "prune",
            Self::Drop { .. } => "drop",
            Self::Repair => "repair",
            Self::Rollback(_) => "roll back",
        }
    }

    /// Whether the run is a `submit`. The other commands take in no new input.
    pub fn reads_new_input(&self) -> bool {
        matches!(self, Self::Changed | Self::FullRefresh | Self::Partitions(_))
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
