//! The flags that say how to run: in this process or on a cluster, and with which resources.

use clap::Args;
use thresher_base::Result;
use thresher_base::resources::{self, parse_memory, parse_threads};
use thresher_node::cluster::SecurityArgs;
use tokio_util::sync::CancellationToken;

use crate::request::Tuning;
use crate::runner::Local;

/// Where and how a run is executed.
#[derive(Args)]
pub struct RunArgs {
    /// Print the run report as JSON, and nothing else
    #[arg(long)]
    pub json: bool,

    /// Publish the accepted rows even if a gate fails
    #[arg(long)]
    pub ignore_gates: bool,

    /// Let one check or gate through, by its name or as SOURCE.NAME or TABLE.NAME; may be repeated
    #[arg(long, value_name = "NAME")]
    pub ignore_gate: Vec<String>,

    /// Do not ask before dropping rows that exist nowhere else; only a terminal is ever asked
    #[arg(long, short)]
    pub yes: bool,

    #[command(flatten)]
    pub resources: ResourceArgs,

    /// Print the run's name and return, without waiting for the run to end
    #[arg(long, requires = "cluster")]
    pub detach: bool,

    /// At SIGTERM, leave the run going and exit 1; Ctrl-C still cancels it
    #[arg(long, requires = "cluster", conflicts_with = "detach")]
    pub detach_on_sigterm: bool,

    #[command(flatten)]
    pub cluster: ClusterArgs,

    #[command(flatten)]
    pub tuning: Tuning,
}

#[derive(Args)]
pub struct ResourceArgs {
    /// The number of threads [default: all cores]
    #[arg(long, value_name = "N", value_parser = parse_threads)]
    pub threads: Option<usize>,

    /// Memory for keys, joins, sorts and aggregates, beyond which they spill to disk [default: half the machine's]
    #[arg(long, value_name = "SIZE", value_parser = parse_memory)]
    pub memory: Option<u64>,
}

impl ResourceArgs {
    pub fn runner(&self, cancel: CancellationToken) -> Result<Local> {
        let threads = self.threads.unwrap_or_else(resources::default_threads);
        Local::new(threads, self.memory.unwrap_or_else(resources::default_memory), cancel)
    }
}

#[derive(Args)]
pub struct ClusterArgs {
    /// The URL of `coordinator serve`; several URLs are tried in order
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    pub cluster: Vec<String>,

    #[command(flatten)]
    pub security: SecurityArgs,
}
