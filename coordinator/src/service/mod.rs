//! `coordinator serve`: runs jobs on workers.
//!
//! A run is the same code as a local one, with [`runner::ClusterRunner`] in place of the local runner.
//! Ballista's planner cuts its plans into stages, [`graph`] reschedules what a lost worker held, and [`audit`] verifies
//! that every task's output was used exactly once.
//! Tasks reach a worker over the stream that it opened ([`membership`]), so a worker's only port is
//! Arrow Flight's, and a broken connection is noticed at once. With etcd, only the winner of the
//! [`election`] has runs and workers.

mod api;
mod audit;
mod election;
pub mod encoding;
mod error;
mod fault;
mod graph;
mod membership;
mod metrics;
mod overview;
mod retry;
mod run_handle;
mod runner;
mod running_plan;
mod runs;
mod scheduler;
mod stored_run;
mod term;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use thresher_base::{Error, Result};
use thresher_node::cluster::etcd::{Etcd, EtcdArgs, POLL_INTERVAL};
use thresher_node::cluster::{FlightArgs, FlightClients, Listener, Security, SecurityArgs};
use thresher_node::process::on_interrupt;
use thresher_node::telemetry::http::HttpArgs;
use thresher_proto::MAX_MESSAGE_BYTES;
use thresher_proto::coordinator_server::CoordinatorServer;
use thresher_proto::membership_server::MembershipServer;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use self::api::ClientApi;
use self::election::Election;
use self::membership::MembershipService;
use self::metrics::Metrics;
use self::runs::Runs;
use self::scheduler::Scheduler;
use crate::allow::Allowed;

#[derive(clap::Args)]
pub struct Serve {
    /// Where clients and workers connect
    #[arg(long, env = "THRESHER_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:50050")]
    listen: String,

    /// The URL by which others reach this coordinator [default: from --listen]
    #[arg(long, env = "THRESHER_ADVERTISE", value_name = "URL")]
    advertise: Option<String>,

    /// Let jobs touch only what lies under these folders, and these kafka://HOST:PORT; needed to listen beyond loopback
    #[arg(long, env = "THRESHER_ALLOW", value_name = "PREFIX", value_delimiter = ',')]
    allow: Vec<String>,

    /// How long a run waits for workers that cannot reach each other before it fails
    #[arg(long, env = "THRESHER_NETWORK_TIMEOUT", value_name = "SECONDS", default_value_t = 120)]
    network_timeout: u64,

    #[command(flatten)]
    security: SecurityArgs,

    #[command(flatten)]
    flight: FlightArgs,

    #[command(flatten)]
    etcd: EtcdArgs,

    #[command(flatten)]
    http: HttpArgs,
}

/// The state that lasts for as long as the process, across terms.
struct Service {
    scheduler: Arc<Scheduler>,
    allowed: Allowed,
    security: Security,
    metrics: Arc<Metrics>,
    role: watch::Sender<Role>,
    etcd: Option<Arc<Etcd>>,
    /// The URLs of all coordinators, as etcd last listed them.
    coordinators: Mutex<Vec<String>>,
}

#[derive(Clone)]
enum Role {
    Leading(Arc<Runs>),
    /// The leader's URL, if there is one and etcd can be reached.
    Following(Option<String>),
}

impl Role {
    /// Becomes a follower of `leader`, and returns whether that changed the role.
    fn follow(&mut self, leader: Option<String>) -> bool {
        let is_unchanged = matches!(self, Self::Following(known) if *known == leader);
        *self = Self::Following(leader);
        !is_unchanged
    }
}

impl Service {
    /// The leader's runs, or `None` unless this coordinator leads.
    fn runs(&self) -> Option<Arc<Runs>> {
        match &*self.role.borrow() {
            Role::Leading(runs) if !runs.has_term_ended() => Some(runs.clone()),
            _ => None,
        }
    }

    /// The URLs of all coordinators. It asks etcd again, since a coordinator that has only just started may be the next
    /// leader.
    async fn coordinators(&self) -> Vec<String> {
        if let Some(etcd) = &self.etcd
            && let Ok(Ok(urls)) = tokio::time::timeout(POLL_INTERVAL * 2, etcd.coordinators()).await
            && !urls.is_empty()
        {
            *self.coordinators.lock() = urls;
        }
        self.coordinators.lock().clone()
    }

    /// Leads without an election, until `stop`.
    async fn lead_alone(&self, runs: Arc<Runs>, stop: &CancellationToken) {
        self.role.send_replace(Role::Leading(runs.clone()));
        stop.cancelled().await;
        tracing::info!("stopping: runs that have not committed are cancelled");
        runs.close().await;
        // This lets the last reports reach the clients that watch.
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

pub fn serve(args: Serve) -> Result<()> {
    let stop = CancellationToken::new();
    on_interrupt(stop.clone())?;
    // Ballista's planner and codec recurse over plans.
    let runtime = thresher_common::resources::compute_runtime(thresher_base::resources::default_threads().min(8))?;
    let result = runtime.block_on(serve_until(args, &stop));
    runtime.shutdown_background();
    result
}

async fn serve_until(args: Serve, stop: &CancellationToken) -> Result<()> {
    let (security, allowed, etcd) = (args.security.load()?, Allowed::new(&args.allow)?, args.etcd.load()?);
    let address = security.listen_address("--listen", &args.listen).await?;
    if !address.ip().is_loopback() && args.allow.is_empty() {
        return Err(Error::usage(
            format!(
                "--listen {} is not a loopback address, so a job from elsewhere could touch any file here",
                args.listen
            ),
            "name the folders that jobs may use with --allow",
        ));
    }
    match &args.advertise {
        Some(url) if etcd.is_some() => drop(security.endpoint(url)?),
        None if etcd.is_some() && address.ip().is_unspecified() => {
            let cause = format!("--listen {} is no address that workers could look up in etcd", args.listen);
            return Err(Error::usage(cause, "give this coordinator's own URL with --advertise"));
        }
        _ => {}
    }
    let Listener { address, incoming, mut server } = security.listen("--listen", address).await?;
    let url = args.advertise.unwrap_or_else(|| format!("{}://{address}", security.scheme()));

    let metrics = Arc::new(Metrics::new());
    let flight = FlightClients::new(security.clone(), &args.flight);
    let scheduler = Scheduler::new(flight, metrics.clone(), Duration::from_secs(args.network_timeout));
    let (role, coordinators) = (watch::Sender::new(Role::Following(None)), Mutex::default());
    let etcd = etcd.map(Arc::new);
    let service = Arc::new(Service { scheduler, allowed, security, metrics, role, etcd: etcd.clone(), coordinators });
    args.http
        .serve(&service.security, service.clone(), |is_loopback| {
            crate::pages::site::routes(service.clone(), is_loopback)
        })
        .await?;
    let api = CoordinatorServer::new(ClientApi(service.clone())).max_encoding_message_size(MAX_MESSAGE_BYTES);
    let membership = MembershipServer::new(MembershipService(service.clone()));
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_serving::<CoordinatorServer<ClientApi>>().await;
    let serving = server
        .add_service(api)
        .add_service(
            membership.max_encoding_message_size(MAX_MESSAGE_BYTES).max_decoding_message_size(MAX_MESSAGE_BYTES),
        )
        .add_service(health)
        .serve_with_incoming(incoming);
    tracing::info!("listening on {url}");

    let leading = async {
        match etcd {
            Some(etcd) => Election::new(service.clone(), etcd, url).run(stop).await?,
            None => service.lead_alone(Arc::new(Runs::new(service.clone(), None)), stop).await,
        }
        Ok(())
    };
    tokio::select! {
        biased;
        ended = leading => ended,
        stopped = serving => Err(Error::internal(format!("the gRPC service stopped: {stopped:?}"))),
    }
}
