//! The flags of the commands that change or check what is stored, and read no new input.

use chrono::NaiveDate;
use clap::Args;

use super::job::parse_pair;
use super::{JobArgs, RunArgs};
use crate::request::parse_day;

#[derive(Args)]
pub struct Prune {
    #[command(flatten)]
    pub job: JobArgs,

    /// The first day to keep
    #[arg(long, value_name = "YYYY-MM-DD", value_parser = parse_day)]
    pub before: NaiveDate,

    /// Prune only this source; may be repeated [default: all that have days]
    #[arg(long, value_name = "NAME")]
    pub source: Vec<String>,

    #[command(flatten)]
    pub removal: RemovalArgs,
}

#[derive(Args)]
pub struct DropPartitions {
    #[command(flatten)]
    pub job: JobArgs,

    /// The source whose partitions are removed
    #[arg(long, value_name = "NAME")]
    pub source: String,

    /// Remove the partitions with this value; values of one name are alternatives, and different names must all match
    #[arg(long, required = true, value_name = "NAME=VALUE", value_parser = parse_pair)]
    pub partition: Vec<(String, String)>,

    #[command(flatten)]
    pub removal: RemovalArgs,
}

/// What `prune` and `drop` share.
#[derive(Args)]
pub struct RemovalArgs {
    /// Say what would be removed, and change nothing
    #[arg(long)]
    pub dry_run: bool,

    #[command(flatten)]
    pub forget: ForgetArg,

    #[command(flatten)]
    pub run: RunArgs,
}

#[derive(Args)]
pub struct ForgetArg {
    /// Also remove the earlier commits, and the reports and pages of earlier runs; no rollback undoes this
    #[arg(long)]
    pub forget: bool,
}

#[derive(Args)]
pub struct Rollback {
    #[command(flatten)]
    pub job: JobArgs,

    /// The run whose commit is restored, as `runs` lists it [default: the previous commit]
    #[arg(value_name = "RUN")]
    pub commit: Option<String>,

    #[command(flatten)]
    pub run: RunArgs,
}

#[derive(Args)]
pub struct Verify {
    #[command(flatten)]
    pub job: JobArgs,

    /// Rebuild what can be rebuilt, and set aside files of Thresher's that no commit lists; this is a run
    #[arg(long)]
    pub repair: bool,

    #[command(flatten)]
    pub run: RunArgs,
}
