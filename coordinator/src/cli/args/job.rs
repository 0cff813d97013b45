//! The flags that say what to run: the job file with its overrides, and the partitions.

use std::path::PathBuf;

use chrono::{NaiveDate, Utc};
use clap::Args;
use thresher_base::{Error, Location, Result};
use thresher_job::{JobFile, Overrides};

use crate::request::{Request, Scope, parse_day};

#[derive(Args)]
pub struct JobArgs {
    /// The job file
    pub job: PathBuf,

    /// Read from here instead of the job file's `input`
    #[arg(long, value_name = "PATH")]
    pub input: Option<String>,

    /// Write here instead of the job file's `output`
    #[arg(long, value_name = "PATH")]
    pub output: Option<String>,

    /// Use the locations and parameters of the job file's [env.NAME]
    #[arg(long, value_name = "NAME")]
    pub env: Option<String>,

    /// Override one of the job's parameters
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_pair)]
    pub set: Vec<(String, String)>,
}

impl JobArgs {
    pub fn read(&self) -> Result<(JobFile, Overrides)> {
        let location = |text: &Option<String>| text.as_deref().map(Location::from_argument).transpose();
        let overrides = Overrides {
            input: location(&self.input)?,
            output: location(&self.output)?,
            set: self.set.clone(),
            env: self.env.clone(),
        };
        Ok((JobFile::read(&self.job)?, overrides))
    }

    /// For a command that has no --date.
    pub fn request(&self, scope: Scope) -> Result<Request> {
        Ok(Request::new(self.read()?, Utc::now().date_naive(), scope))
    }
}

/// Which partitions a run processes.
#[derive(Args)]
pub struct ScopeArgs {
    /// The execution day; input with a later date is left for a later run [default: today in UTC]
    #[arg(long, value_name = "YYYY-MM-DD", value_parser = parse_day)]
    pub date: Option<NaiveDate>,

    /// Process only this partition, changed or not
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_pair)]
    pub partition: Vec<(String, String)>,

    /// Rebuild everything as a first run would; rows whose input is gone are dropped, except under history = "keep"
    #[arg(long)]
    pub full_refresh: bool,
}

impl ScopeArgs {
    /// The execution day.
    pub fn day(&self) -> NaiveDate {
        self.date.unwrap_or_else(|| Utc::now().date_naive())
    }

    pub fn request(&self, job: &JobArgs) -> Result<Request> {
        let scope = match (self.full_refresh, self.partition.is_empty()) {
            (false, true) => Scope::Changed,
            (false, false) => Scope::Partitions(self.partition.clone()),
            (true, true) => Scope::FullRefresh,
            (true, false) => {
                return Err(Error::usage(
                    "--full-refresh drops all that is stored, so it cannot be limited by --partition",
                    "--partition alone rebuilds that partition",
                ));
            }
        };
        Ok(Request::new(job.read()?, self.day(), scope))
    }
}

pub(super) fn parse_pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.trim().to_owned(), value.to_owned())).ok_or("write NAME=VALUE")
}
