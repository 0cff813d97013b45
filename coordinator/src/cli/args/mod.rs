//! The commands and their own flags. The groups of flags that commands share are in [`job`] and [`execution`].

mod execution;
mod history;
mod job;

use clap::{Args, Parser, Subcommand, ValueEnum};
use thresher_base::resources::parse_threads;

pub use self::execution::{ClusterArgs, ResourceArgs, RunArgs};
pub use self::history::{DropPartitions, ForgetArg, Prune, RemovalArgs, Rollback, Verify};
pub use self::job::{JobArgs, ScopeArgs};
use super::examples;
use crate::request::Tuning;

/// Thresher: judges every row, keeps the rejected ones, builds tables and publishes them atomically.
#[derive(Parser)]
#[command(name = "coordinator", version, after_help = examples::ALL)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,

    #[command(flatten)]
    pub log: thresher_node::telemetry::LogArgs,

    /// Print no progress and no summary of a run; warnings, errors and --json are still printed
    #[arg(long, short, global = true, help_heading = "Messages")]
    pub quiet: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Print a job file that is inferred from a sample of the data
    #[command(after_help = examples::INIT)]
    Init {
        /// A file or a folder of files, or a URL of either
        data: String,
    },
    /// Check a job file, and say what a run would do and how; changes nothing
    #[command(after_help = examples::EXPLAIN)]
    Explain(Box<Explain>),
    /// Run a job
    #[command(visible_alias = "run", after_help = examples::SUBMIT)]
    Submit(Box<Submit>),
    /// Run a job's tests; reads no input and writes no output
    #[command(after_help = examples::TEST)]
    Test(Box<Test>),
    /// Run SQL on a job's sources and tables, and on its rejected and warned rows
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
    /// Remove old days, and rebuild what depended on them
    #[command(after_help = examples::PRUNE)]
    Prune(Box<Prune>),
    /// Retract partitions of a source, with all that came from them
    #[command(after_help = examples::DROP)]
    Drop(Box<DropPartitions>),
    /// Make the output that of an earlier commit
    #[command(after_help = examples::ROLLBACK)]
    Rollback(Box<Rollback>),
    /// Check every stored file against the manifest
    #[command(after_help = examples::VERIFY)]
    Verify(Box<Verify>),
    /// Coordinate a cluster of workers
    #[command(after_help = examples::SERVE)]
    Serve(Box<crate::service::Serve>),
    /// Show a run on a cluster, or list all runs
    #[command(after_help = examples::CLUSTER)]
    Status {
        /// The run, as `submit --detach` printed it
        run: Option<String>,
        #[command(flatten)]
        args: ClusterCommand,
    },
    /// Stop a run on a cluster
    #[command(after_help = examples::CLUSTER)]
    Cancel {
        /// The run, as `submit --detach` printed it
        run: String,
        #[command(flatten)]
        args: ClusterCommand,
    },
    /// List a cluster's workers
    #[command(after_help = examples::CLUSTER)]
    Workers(ClusterCommand),
    /// Print the job file's JSON Schema, for editors
    #[command(after_help = examples::SCHEMA)]
    Schema,
    /// Print a shell's completions for this program
    #[command(after_help = examples::COMPLETIONS)]
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
pub struct Submit {
    #[command(flatten)]
    pub job: JobArgs,

    #[command(flatten)]
    pub scope: ScopeArgs,

    /// Bring only this table up to date, with what it needs; TABLE+ adds those that depend on it
    #[arg(long, value_name = "TABLE", value_delimiter = ',')]
    pub select: Vec<String>,

    /// Judge, build and check, and show how each table would change; commits nothing
    #[arg(long)]
    pub dry_run: bool,

    /// If the same request was made with this key, and its run has not ended, follow that run and start none
    #[arg(long, value_name = "KEY", requires = "cluster", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub run_key: Option<String>,

    #[command(flatten)]
    pub forget: ForgetArg,

    #[command(flatten)]
    pub run: RunArgs,
}

#[derive(Args)]
pub struct Test {
    /// The job file
    pub job: std::path::PathBuf,

    /// Run only this test
    pub name: Option<String>,

    /// Use the parameters of the job file's [env.NAME]
    #[arg(long, value_name = "NAME")]
    pub env: Option<String>,

    /// Print the results as a JSON array
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Explain {
    #[command(flatten)]
    pub job: JobArgs,

    #[command(flatten)]
    pub scope: ScopeArgs,

    /// Check only the job file, without opening the input or the output
    #[arg(long)]
    pub job_only: bool,

    /// Also show each table's physical plan, with estimated rows; this reads and judges the sources
    #[arg(long, conflicts_with = "job_only")]
    pub physical: bool,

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

    /// One query over the sources, the tables, rejected.SOURCE, warned.SOURCE, warned.TABLE, stored.SOURCE and quality.checks; or SHOW TABLES, or DESCRIBE NAME [default: a prompt]
    pub sql: Option<String>,

    /// Read the rejected and warned rows of this gated run, instead of the published ones
    #[arg(long, value_name = "RUN")]
    pub run: Option<String>,

    /// How to print the rows
    #[arg(long, default_value = "table")]
    pub format: Format,

    #[command(flatten)]
    pub resources: ResourceArgs,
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

/// The flags of `status`, `cancel` and `workers`.
#[derive(Args)]
pub struct ClusterCommand {
    /// Print JSON
    #[arg(long)]
    pub json: bool,

    #[command(flatten)]
    pub cluster: ClusterArgs,
}

impl Command {
    /// The value of `--memory`, for the commands that have it.
    pub fn memory(&self) -> Option<u64> {
        match self {
            Self::Submit(submit) => submit.run.resources.memory,
            Self::Prune(prune) => prune.removal.run.resources.memory,
            Self::Drop(drop) => drop.removal.run.resources.memory,
            Self::Rollback(rollback) => rollback.run.resources.memory,
            Self::Verify(verify) => verify.run.resources.memory,
            Self::Query(query) => query.resources.memory,
            _ => None,
        }
    }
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
                // As in a shell, the text between quotes is one word.
                let parts = example.split(" > ").next().unwrap().split('"').enumerate();
                let words = parts
                    .flat_map(|(at, part)| if at % 2 == 1 { vec![part] } else { part.split_whitespace().collect() });
                Cli::try_parse_from(words).unwrap_or_else(|error| panic!("{example}\n{error}"));
            }
        }
    }

    #[test]
    fn the_manual_has_every_command_and_flag() {
        let manual = include_str!("../../../../docs/commands.md");
        for command in Cli::command().get_subcommands() {
            assert!(manual.contains(&format!("`{}", command.get_name())), "{}", command.get_name());
            for flag in command.get_arguments().filter_map(clap::Arg::get_long) {
                assert!(manual.contains(&format!("`--{flag}")), "docs/commands.md lacks --{flag}");
            }
        }
    }
}
