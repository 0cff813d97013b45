//! Log lines on stderr, as text or JSON.

use std::io::IsTerminal;

use serde_json::{Map, Value};
use thresher_common::trace;
use tracing::field::{Field, Visit};
use tracing::{Event, Span, Subscriber};
use tracing_subscriber::filter::{FilterExt, LevelFilter, filter_fn};
use tracing_subscriber::fmt::format::{JsonFields, Writer};
use tracing_subscriber::fmt::{self, FmtContext, FormatEvent, FormattedFields};
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::{EnvFilter, Layer};

#[derive(Debug, Clone, clap::Args)]
pub struct LogArgs {
    /// How to write progress, warnings and errors to stderr
    #[arg(long, env = "THRESHER_LOG_FORMAT", value_name = "FORMAT", default_value = "text", global = true)]
    #[arg(help_heading = "Messages")]
    pub log_format: LogFormat,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Lines that are logged within this span name their run and its trace.
pub fn run_span(run: &str, trace_id: Option<&str>) -> Span {
    tracing::error_span!(parent: None, "run", run, trace_id)
}

/// `THRESHER_LOG` takes a filter such as `debug` or `ballista_core=debug`.
pub fn layer<S: Subscriber + for<'a> LookupSpan<'a>>(format: LogFormat) -> impl Layer<S> {
    // A target is matched by its start, so this covers every crate of ours.
    let default_filter = || EnvFilter::new("thresher_=info");
    let events = EnvFilter::try_from_env("THRESHER_LOG").unwrap_or_else(|_| default_filter());
    // Without a hint here, the whole filter has none, and libraries dispatch a record for each message that they read.
    let is_no_span = filter_fn(|metadata| metadata.target() != trace::TARGET).with_max_level_hint(LevelFilter::TRACE);
    let filter = events.and(is_no_span);
    let lines = fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|set| set.is_empty());
    match format {
        LogFormat::Text => lines.with_ansi(colour).boxed(),
        LogFormat::Json => lines.fmt_fields(JsonFields::new()).event_format(FlatJson).boxed(),
    }
    .with_filter(filter)
}

/// The usual JSON format nests a span's fields, where log stores do not index them.
struct FlatJson;

struct JsonLine(Map<String, Value>);

impl Visit for JsonLine {
    fn record_debug(&mut self, field: &Field, value: &dyn std::fmt::Debug) {
        self.0.insert(field.name().into(), format!("{value:?}").into());
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> FormatEvent<S, JsonFields> for FlatJson {
    fn format_event(&self, context: &FmtContext<S, JsonFields>, mut out: Writer, event: &Event) -> std::fmt::Result {
        let mut line = JsonLine(Map::new());
        for span in context.event_scope().into_iter().flatten() {
            let extensions = span.extensions();
            let fields = extensions.get::<FormattedFields<JsonFields>>();
            line.0.extend(fields.and_then(|fields| serde_json::from_str::<Map<_, _>>(fields).ok()).unwrap_or_default());
        }
        event.record(&mut line);
        let now = chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Micros, true);
        line.0.extend([("timestamp".into(), now.into()), ("level".into(), event.metadata().level().as_str().into())]);
        writeln!(out, "{}", Value::Object(line.0))
    }
}
