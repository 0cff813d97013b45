//! `/healthz`, `/readyz` and `/metrics`, as both programs serve them.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use thresher_base::Result;
use tonic::service::Routes;

use crate::cluster::{Listener, Security};

#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "HTTP")]
pub struct HttpArgs {
    /// Serve /healthz, /readyz, /metrics and a coordinator's web pages here; beyond loopback with mutual TLS
    #[arg(long, env = "THRESHER_HTTP", value_name = "ADDR")]
    http: Option<String>,

    /// Serve only /healthz, /readyz and /metrics here, without TLS, on any address
    #[arg(long, env = "THRESHER_INSECURE_PROBES", value_name = "ADDR")]
    insecure_probes: Option<String>,
}

/// What a program must provide for its readiness probe and its metrics.
#[async_trait::async_trait]
pub trait Monitored: Send + Sync + 'static {
    /// Why it is not ready, if it is not.
    fn not_ready_reason(&self) -> Option<&'static str>;

    /// Registers the current values of its metrics.
    async fn register_metrics(&self, registry: &mut Registry);
}

impl HttpArgs {
    /// Binds the ports, and serves them for as long as the runtime lives. `pages` builds the routes of the web pages,
    /// given whether the port is on loopback.
    pub async fn serve(
        &self,
        security: &Security,
        program: Arc<dyn Monitored>,
        pages: impl FnOnce(bool) -> Router,
    ) -> Result<()> {
        let probes = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(readiness))
            .route("/metrics", get(metrics))
            .with_state(program);
        if let Some(listen) = &self.http {
            let address = security.listen_address("--http", listen).await?;
            let loopback = address.ip().is_loopback();
            let security = if loopback { &Security::OPEN } else { security };
            let address =
                spawn_server(security.listen("--http", address).await?, probes.clone().merge(pages(loopback)));
            tracing::info!("serving HTTP on {}://{address}", security.scheme());
        }
        if let Some(listen) = &self.insecure_probes {
            let address = Security::OPEN.listen_address("--insecure-probes", listen).await?;
            let address = spawn_server(Security::OPEN.listen("--insecure-probes", address).await?, probes);
            tracing::info!("serving probes on http://{address}");
        }
        Ok(())
    }
}

fn spawn_server(Listener { address, incoming, server }: Listener, router: Router) -> std::net::SocketAddr {
    let routes = Routes::from(router.fallback(async || (StatusCode::NOT_FOUND, "there is no such page\n")));
    tokio::spawn(server.accept_http1(true).add_routes(routes).serve_with_incoming(incoming));
    address
}

async fn readiness(State(program): State<Arc<dyn Monitored>>) -> (StatusCode, String) {
    match program.not_ready_reason() {
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
        None => (StatusCode::OK, "ready\n".into()),
    }
}

async fn metrics(State(program): State<Arc<dyn Monitored>>) -> impl IntoResponse {
    let (mut registry, mut text) = (Registry::default(), String::new());
    program.register_metrics(&mut registry).await;
    if let Some(bytes) = resident_bytes() {
        register_gauge(&mut registry, "process_resident_memory_bytes", "Resident memory", bytes);
    }
    let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}

pub fn register_gauge(registry: &mut Registry, name: &str, help: &str, value: impl TryInto<i64>) {
    registry.register(name, help, ConstGauge::new(value.try_into().unwrap_or(i64::MAX)));
}

fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes: u64 = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes << 10)
}
