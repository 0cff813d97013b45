//! The commands and their flags.

use std::path::PathBuf;

use chrono::{NaiveDate, Utc};
use clap::{Args, Parser, Subcommand, ValueEnum};
use thresher_base::resources::{parse_memory, parse_threads};
use thresher_base::{Error, Location, Result, resources};
use thresher_job::{JobFile, Overrides};
use thresher_node::cluster::SecurityArgs;
use tokio_util::sync::CancellationToken;

use super::examples;
use crate::request::{Request, Scope, Tuning, parse_day};
use crate::runner::Local;

/// Thresher: judges every row, keeps the rejected ones, builds tables and publishes them atomically.
#[derive(Parser)]
#[command(name = "coordinator", version, after_help = examples::ALL)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,

    #[command(flatten)]
    pub log: thresher_node::telemetry::LogArgs,

    /// Print no progress and no summary of a run; warnings, errors and --json stay
    #[arg(long, short, global = true, help_heading = "Messages")]
    pub quiet: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Print a job file that is fitted to some data
    #[command(after_help = examples::INIT)]
    Init {
        /// A file or a folder of files, or a URL of either
        data: String,
    },
    /// Check a job file, and say what a run would do and how; changes nothing
    #[command(after_help = examples::EXPLAIN)]
    Explain(Box<Explain>),
    /// Run a job
    #[command(after_help = examples::SUBMIT)]
    Submit(Box<Submit>),
    /// Ask SQL of a job's tables, and of its rejected and warned rows
    #[command(after_help = examples::QUERY)]
    Query(Box<Query>),
    /// Print a run's report as a web page
    #[command(after_help = examples::REPORT)]
    Report {
        #[command(flatten)]
        job: JobArgs,
        /// The run, as `runs` lists it [default: the latest]
        run: Option<String>,
    },
    /// List a job's past runs, with quality over time
    #[command(after_help = examples::RUNS)]
    Runs {
        #[command(flatten)]
        job: JobArgs,
        /// Print the run reports as a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Remove old days for good, and rebuild what depended on them
    #[command(after_help = examples::PRUNE)]
    Prune(Box<Prune>),
    /// Coordinate a cluster of workers
    #[command(after_help = examples::SERVE)]
    Serve(Box<crate::service::Serve>),
    /// Show a run on a cluster, or list them
    #[command(after_help = examples::CLUSTER)]
    Status {
        /// The run, as `submit --detach` printed it
        run: Option<String>,
        #[command(flatten)]
        ask: Ask,
    },
    /// Stop a run on a cluster
    #[command(after_help = examples::CLUSTER)]
    Cancel {
        /// The run, as `submit --detach` printed it
        run: String,
        #[command(flatten)]
        ask: Ask,
    },
    /// List a cluster's workers
    #[command(after_help = examples::CLUSTER)]
    Workers(Ask),
    /// Print the job file's JSON Schema, for editors
    #[command(after_help = examples::SCHEMA)]
    Schema,
    /// Print a shell's completions for this program
    #[command(after_help = examples::COMPLETIONS)]
    Completions { shell: clap_complete::Shell },
}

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

    /// Give a parameter another value
    #[arg(long, value_name = "NAME=VALUE", value_parser = pair)]
    pub set: Vec<(String, String)>,
}

#[derive(Args)]
pub struct Submit {
    #[command(flatten)]
    pub job: JobArgs,

    #[command(flatten)]
    pub scope: ScopeArgs,

    #[command(flatten)]
    pub run: RunArgs,
}

/// Which partitions a run processes.
#[derive(Args)]
pub struct ScopeArgs {
    /// The execution day; input dated later waits [default: today in UTC]
    #[arg(long, value_name = "YYYY-MM-DD", value_parser = parse_day)]
    pub date: Option<NaiveDate>,

    /// Process only this partition, changed or not
    #[arg(long, value_name = "NAME=VALUE", value_parser = pair)]
    pub partition: Vec<(String, String)>,

    /// Give the output of a first run, dropping frozen partitions
    #[arg(long)]
    pub full_refresh: bool,
}

#[derive(Args)]
pub struct Explain {
    #[command(flatten)]
    pub job: JobArgs,

    #[command(flatten)]
    pub scope: ScopeArgs,

    /// Check the job file alone, and open neither input nor output
    #[arg(long)]
    pub job_only: bool,

    /// Print JSON
    #[arg(long)]
    pub json: bool,

    /// Plan for this many threads, or slots of a cluster [default: all cores]
    #[arg(long, value_name = "N", value_parser = parse_threads)]
    pub threads: Option<usize>,

    #[command(flatten)]
    pub tuning: Tuning,
}

#[derive(Args)]
pub struct Query {
    #[command(flatten)]
    pub job: JobArgs,

    /// One query over the tables, rejected.SOURCE and warned.SOURCE; it may name the job's $parameters
    pub sql: String,

    /// How to print the rows
    #[arg(long, default_value = "table")]
    pub format: Format,

    #[command(flatten)]
    pub resources: Resources,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Table,
    Csv,
    /// An array of objects
    Json,
    /// An Arrow IPC stream
    Arrow,
}

#[derive(Args)]
pub struct Prune {
    #[command(flatten)]
    pub job: JobArgs,

    /// The first day to keep
    #[arg(long, value_name = "YYYY-MM-DD", value_parser = parse_day)]
    pub before: NaiveDate,

    /// Say what would be removed, and change nothing
    #[arg(long)]
    pub dry_run: bool,

    #[command(flatten)]
    pub run: RunArgs,
}

/// Where and how a run works.
#[derive(Args)]
pub struct RunArgs {
    /// Print the run report as JSON, and nothing else
    #[arg(long)]
    pub json: bool,

    /// Publish the accepted rows even if a quality gate fails
    #[arg(long)]
    pub ignore_gates: bool,

    #[command(flatten)]
    pub resources: Resources,

    /// Print the run's name and return, without waiting for its end
    #[arg(long, requires = "cluster")]
    pub detach: bool,

    #[command(flatten)]
    pub cluster: ClusterArgs,

    #[command(flatten)]
    pub tuning: Tuning,
}

#[derive(Args)]
pub struct Resources {
    /// Threads to work with [default: all cores]
    #[arg(long, value_name = "N", value_parser = parse_threads)]
    pub threads: Option<usize>,

    /// What keys, joins, sorts and aggregates may hold before they spill to disk [default: half the machine's]
    #[arg(long, value_name = "SIZE", value_parser = parse_memory)]
    pub memory: Option<u64>,
}

#[derive(Args)]
pub struct ClusterArgs {
    /// The URL of `coordinator serve`; several are tried in turn
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    pub cluster: Vec<String>,

    #[command(flatten)]
    pub security: SecurityArgs,
}

/// A question to a cluster.
#[derive(Args)]
pub struct Ask {
    /// Print JSON
    #[arg(long)]
    pub json: bool,

    #[command(flatten)]
    pub cluster: ClusterArgs,
}

impl JobArgs {
    pub fn read(&self) -> Result<(JobFile, Overrides)> {
        let location = |text: &Option<String>| text.as_deref().map(Location::from_argument).transpose();
        let overrides =
            Overrides { input: location(&self.input)?, output: location(&self.output)?, set: self.set.clone() };
        Ok((JobFile::read(&self.job)?, overrides))
    }
}

impl ScopeArgs {
    pub fn day(&self) -> NaiveDate {
        self.date.unwrap_or_else(|| Utc::now().date_naive())
    }

    pub fn request(&self, job: &JobArgs, ignore_gates: bool, tuning: &Tuning) -> Result<Request> {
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
        let ((file, overrides), traceparent) = (job.read()?, thresher_common::trace::caller());
        Ok(Request { file, overrides, date: self.day(), scope, ignore_gates, tuning: tuning.clone(), traceparent })
    }
}

impl Command {
    pub fn memory(&self) -> Option<u64> {
        match self {
            Self::Submit(submit) => submit.run.resources.memory,
            Self::Prune(prune) => prune.run.resources.memory,
            Self::Query(query) => query.resources.memory,
            _ => None,
        }
    }
}

impl Resources {
    pub fn runner(&self, cancel: CancellationToken) -> Result<Local> {
        let threads = self.threads.unwrap_or_else(resources::default_threads);
        Local::new(threads, self.memory.unwrap_or_else(resources::default_memory), cancel)
    }
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.trim().to_owned(), value.to_owned())).ok_or("write NAME=VALUE")
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_has_examples_that_parse() {
        for command in Cli::command().get_subcommands().chain([&Cli::command()]) {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let examples: Vec<_> = help.lines().filter(|line| line.starts_with("  coordinator ")).collect();
            assert!(!examples.is_empty(), "{} has no example", command.get_name());
            for example in examples {
                // What stands between quotes is one word.
                let parts = example.split(" > ").next().unwrap().split('"').enumerate();
                let words = parts
                    .flat_map(|(at, part)| if at % 2 == 1 { vec![part] } else { part.split_whitespace().collect() });
                Cli::try_parse_from(words).unwrap_or_else(|error| panic!("{example}\n{error}"));
            }
        }
    }

    #[test]
    fn the_manual_has_every_command_and_flag() {
        let manual = include_str!("../../../docs/commands.md");
        for command in Cli::command().get_subcommands() {
            assert!(manual.contains(&format!("`{}", command.get_name())), "{}", command.get_name());
            for flag in command.get_arguments().filter_map(clap::Arg::get_long) {
                assert!(manual.contains(&format!("`--{flag}")), "docs/commands.md lacks --{flag}");
            }
        }
    }
}
