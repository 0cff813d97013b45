//! Logs, traces and metrics.
//!
//! Logs and traces have spans of their own, distinguished by their target: a log line needs only its run,
//! and a trace must not depend on the level of the log.

mod export;
pub mod http;
mod logs;

use tracing::Level;
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use self::export::TraceExport;
pub use self::logs::{LogArgs, LogFormat, run_span};

/// Sends the last spans when it is dropped.
pub struct Telemetry(Option<TraceExport>);

/// `service` names this process in traces, unless `OTEL_SERVICE_NAME` does.
pub fn start(service: &'static str, format: LogFormat) -> Telemetry {
    let (export, problem) = match TraceExport::from_environment(service) {
        Ok(export) => (export, None),
        Err(cause) => (None, Some(cause)),
    };
    let spans = export.as_ref().map(|export| {
        let layer = tracing_opentelemetry::layer().with_tracer(export.tracer());
        let layer = layer.with_location(false).with_threads(false).with_target(false).with_tracked_inactivity(false);
        layer.with_filter(Targets::new().with_target(thresher_common::trace::TARGET, Level::INFO))
    });
    let _ = tracing_subscriber::registry().with(logs::layer(format)).with(spans).try_init();
    if let Some(cause) = problem {
        tracing::warn!("no trace is sent, because the OTEL_* variables do not work: {cause}");
    }
    Telemetry(export)
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        if let Some(export) = self.0.take() {
            export.finish();
        }
    }
}
