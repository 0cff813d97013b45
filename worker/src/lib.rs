//! Runs the tasks that a coordinator sends, on Ballista's executor, and serves their shuffle files
//! to other workers by Arrow Flight. The command line is the interface; see [`main`].

mod discovery;
mod fault;
mod membership;
mod metrics;
mod supervisor;
mod task;
mod work_folder;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use arrow_flight::flight_service_server::FlightServiceServer;
use ballista_executor::flight_service::BallistaFlightService;
use clap::Parser;
use thresher_base::panic::catch_panics;
use thresher_base::resources::{default_memory, default_threads, parse_memory, parse_threads};
use thresher_base::{Error, Result};
use thresher_common::resources;
use thresher_common::scan::ColumnCache;
use thresher_node::cluster::etcd::EtcdArgs;
use thresher_node::cluster::{FlightArgs, FlightClients, Listener, SecurityArgs};
use thresher_node::process::{configure_allocator, on_interrupt};
use thresher_node::telemetry;
use thresher_node::telemetry::http::HttpArgs;
use thresher_node::telemetry::{LogArgs, LogFormat};
use thresher_proto::{Hello, MAX_MESSAGE_BYTES, VERSION};
use tokio::runtime::Builder;
use tokio_util::sync::CancellationToken;

use self::discovery::Discovery;
use self::membership::Member;
use self::metrics::Metrics;
use self::supervisor::Supervisor;
use self::task::TaskRunner;
use self::work_folder::WorkFolder;

/// A Thresher worker: runs tasks for `coordinator serve`. SIGTERM drains it.
#[derive(Parser)]
#[command(name = "worker", version)]
#[command(group(clap::ArgGroup::new("finder").args(["coordinator", "etcd"]).required(true)))]
struct Args {
    /// The coordinator's URL; several are tried in turn
    #[arg(long, env = "THRESHER_COORDINATOR", value_name = "URL", value_delimiter = ',')]
    coordinator: Vec<String>,

    /// Where to serve shuffle files to other workers; port 0 is any free one
    #[arg(long, env = "THRESHER_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:0")]
    listen: String,

    /// The host by which others reach this worker [default: that of --listen, or else the one that it connects from]
    #[arg(long, env = "THRESHER_ADVERTISE", value_name = "HOST")]
    advertise: Option<String>,

    /// Tasks to run at once [default: one for each core]
    #[arg(long, env = "THRESHER_SLOTS", value_name = "N", value_parser = parse_threads)]
    slots: Option<usize>,

    /// What keys, joins, sorts and aggregates may hold before they spill to disk [default: half the machine's]
    #[arg(long, env = "THRESHER_MEMORY", value_name = "SIZE", value_parser = parse_memory)]
    memory: Option<u64>,

    /// Where to keep shuffle files [default: the system's temporary folder]
    #[arg(long, env = "THRESHER_WORK_DIR", value_name = "PATH")]
    work_dir: Option<PathBuf>,

    #[command(flatten)]
    security: SecurityArgs,

    #[command(flatten)]
    flight: FlightArgs,

    #[command(flatten)]
    etcd: EtcdArgs,

    #[command(flatten)]
    http: HttpArgs,

    #[command(flatten)]
    log: LogArgs,
}

/// Runs the `worker` program with this process's arguments.
pub fn main() -> ExitCode {
    let args = Args::parse();
    configure_allocator(args.memory);
    let format = args.log.log_format;
    let _telemetry = telemetry::start("thresher-worker", format);
    match catch_panics(|| run(args)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            match format {
                LogFormat::Text => eprintln!("error: {error}"),
                LogFormat::Json => tracing::error!("{error}"),
            }
            error.exit_code().into()
        }
    }
}

fn run(args: Args) -> Result<()> {
    let security = args.security.load()?;
    args.coordinator.iter().try_for_each(|url| security.endpoint(url).map(drop))?;
    let discovery = match args.etcd.load()? {
        Some(etcd) => Discovery::Leader(Box::new(etcd)),
        None => Discovery::Urls(args.coordinator),
    };
    let drain = CancellationToken::new();
    on_interrupt(drain.clone())?;
    let slots = args.slots.unwrap_or_else(default_threads);
    let memory = args.memory.unwrap_or_else(default_memory);
    let folder = WorkFolder::create(&args.work_dir.unwrap_or_else(std::env::temp_dir))?;

    // Tasks keep their threads busy, so heartbeats and Arrow Flight have threads of their own.
    let supervisor = Arc::new(Supervisor::new(slots)?);
    let network =
        Builder::new_multi_thread().worker_threads(slots.div_ceil(4)).enable_all().build().map_err(Error::internal)?;
    let result = network.block_on(async {
        let Listener { address, incoming, mut server } =
            security.listen("--listen", security.listen_address("--listen", &args.listen).await?).await?;
        let flight = FlightServiceServer::new(BallistaFlightService::new(folder.shuffle_path()))
            .max_decoding_message_size(MAX_MESSAGE_BYTES)
            .max_encoding_message_size(MAX_MESSAGE_BYTES);
        let (_health, health) = tonic_health::server::health_reporter();
        let serving = server.add_service(flight).add_service(health).serve_with_incoming(incoming);
        tracing::info!("serving Arrow Flight on {address}");

        let host = args.advertise.or_else(|| (!address.ip().is_unspecified()).then(|| address.ip().to_string()));
        let hello = Hello { version: VERSION.into(), host, port: address.port().into(), slots: slots as u32, memory };
        let clients = Arc::new(FlightClients::new(security.clone(), &args.flight));
        thresher_storage::objects::enable_cache(memory);
        let cache = Arc::new(ColumnCache::new(memory));
        let runtime_env = resources::runtime_env(memory, cache.clone())?;
        let metrics = Arc::new(Metrics::new(slots, memory, runtime_env.clone(), drain.clone()));
        args.http.serve(&security, metrics.clone(), |_| axum::Router::new()).await?;
        let runner = Arc::new(TaskRunner::new(folder.shuffle_path(), slots, runtime_env, cache, clients, metrics));
        let member = Member { security, hello, runner, folder: &folder, supervisor: supervisor.clone(), drain };
        tokio::select! {
            result = member.serve(&discovery) => result,
            stopped = serving => Err(Error::internal(format!("the Arrow Flight service stopped: {stopped:?}"))),
        }
    });
    drop(supervisor);
    network.shutdown_background();
    result
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_flag_is_in_the_manual_and_has_a_variable() {
        let manual = include_str!("../../docs/commands.md");
        for argument in Args::command().get_arguments() {
            let flag = argument.get_long().unwrap();
            assert!(manual.contains(&format!("`--{flag}")), "docs/commands.md lacks --{flag}");
            assert_eq!(argument.get_env().unwrap(), &*format!("THRESHER_{}", flag.to_uppercase().replace('-', "_")));
        }
    }
}
