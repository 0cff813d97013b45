//! The routes of `serve --http`. They are read-only.

use std::net::IpAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, RawQuery, Request, State};
use axum::http::StatusCode;
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, HOST, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS};
use axum::http::uri::Authority;
use axum::middleware::{Next, from_fn};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use chrono::{DateTime, Utc};
use maud::Markup;
use thresher_common::plan::Progress;
use thresher_proto::Worker;

use super::{Details, cluster, frame};
use crate::report::Report;

/// A serving coordinator, as its pages see it.
#[tonic::async_trait]
pub trait ClusterView: Send + Sync + 'static {
    /// A coordinator that is not the leader returns `Err`, with the leader's URL if it knows it.
    async fn overview(&self) -> Result<Overview, Option<String>>;

    fn run(&self, name: &str) -> Option<LiveRun>;

    /// The `report.html` in a run's output. Blocks.
    fn stored_page(&self, report: &Report) -> Option<String>;
}

pub struct Overview {
    pub runs: Vec<LiveRun>,
    pub workers: Vec<Worker>,
    pub lost_workers: Vec<LostWorker>,
    pub has_a_worker_left: bool,
    pub pending_tasks: usize,
}

#[derive(Clone)]
pub struct LostWorker {
    pub id: String,
    pub address: String,
    pub time: DateTime<Utc>,
    pub cause: String,
}

pub struct LiveRun {
    pub report: Arc<Report>,
    /// The steps that the run has started so far.
    pub steps: Vec<String>,
    /// What it does or waits for now.
    pub step: String,
    /// A sentence for each worker that it has lost.
    pub losses: Vec<String>,
    pub progress: Progress,
}

pub fn routes(coordinator: Arc<dyn ClusterView>, is_loopback: bool) -> Router {
    let routes = Router::new().route("/", get(overview)).route("/runs/{run}", get(run)).with_state(coordinator);
    if is_loopback { routes.route_layer(from_fn(refuse_other_hosts)) } else { routes }
}

/// Prevents DNS rebinding: a web site can point its own name at 127.0.0.1, and its scripts could then read these
/// pages.
async fn refuse_other_hosts(request: Request, next: Next) -> Response {
    let host_header = request.headers().get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let is_local = request.uri().authority().or(host_header.as_ref()).is_some_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok()
    });
    if is_local {
        return next.run(request).await;
    }
    let refusal = "on a loopback address, these pages answer only to `localhost` or an IP address\n\
                   help: open them by one of those, or have your proxy send `Host: localhost`\n";
    (StatusCode::FORBIDDEN, refusal).into_response()
}

/// The header allows any inline style. The policy inside each page narrows that to the page's own style sheet.
fn html_response(status: StatusCode, page: String, extra_policy: &str) -> Response {
    let policy = format!("{}; frame-ancestors 'none'{extra_policy}", frame::content_security_policy("'unsafe-inline'"));
    let headers = [
        (CONTENT_SECURITY_POLICY, policy.as_str()),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-store"),
    ];
    (status, headers, Html(page)).into_response()
}

/// The header tells `live.js` that this is no stored page, and so may be shown in place of the one that is open.
fn live_response(page: Markup) -> Response {
    let policy = frame::script_policy("'unsafe-inline'");
    ([("thresher-live", "1")], html_response(StatusCode::OK, page.into_string(), &policy)).into_response()
}

fn is_paused(RawQuery(query): &RawQuery) -> bool {
    query.as_deref() == Some("paused")
}

async fn overview(State(coordinator): State<Arc<dyn ClusterView>>, query: RawQuery) -> Response {
    live_response(match coordinator.overview().await {
        Ok(overview) => cluster::overview(&overview, is_paused(&query)),
        Err(leader) => cluster::follower(leader.as_deref(), is_paused(&query)),
    })
}

async fn run(State(coordinator): State<Arc<dyn ClusterView>>, Path(name): Path<String>, query: RawQuery) -> Response {
    let Some(run) = coordinator.run(&name) else {
        let text = "This coordinator does not know this run. The report of an older run is in its output, under _runs.";
        return html_response(StatusCode::NOT_FOUND, cluster::notice("No such run", text).into_string(), "");
    };
    if run.report.exit_code.is_none() {
        return live_response(cluster::unfinished_run(&run, is_paused(&query)));
    }
    let page = tokio::task::spawn_blocking(move || {
        coordinator.stored_page(&run.report).or_else(|| super::render_run(&run.report, &Details::default()).ok())
    });
    match page.await.ok().flatten() {
        // Whoever can write to the output can change the stored page, so it is not trusted with this origin.
        Some(page) => html_response(
            StatusCode::OK,
            page.replacen(frame::BACK_LINK_PLACEHOLDER, &cluster::back_link().into_string(), 1),
            "; sandbox",
        ),
        None => {
            let page =
                cluster::notice("The page could not be rendered", "`coordinator status RUN` shows the run's report.");
            html_response(StatusCode::INTERNAL_SERVER_ERROR, page.into_string(), "")
        }
    }
}
