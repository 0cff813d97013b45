//! Spans, and the W3C `traceparent` by which a trace crosses to another process.

use std::collections::HashMap;

use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{Status, TraceContextExt};
use opentelemetry::{Context, Value};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tracing_opentelemetry::OpenTelemetrySpanExt;

/// The `tracing` target that distinguishes these spans from those of the log.
pub const TARGET: &str = "spans";
const HEADER: &str = "traceparent";

/// A span, which ends when it is dropped. In a process that exports none it only passes its parent on.
pub struct Span {
    span: tracing::Span,
    parent: Option<String>,
}

fn parse_traceparent(traceparent: &str) -> Option<Context> {
    let carrier = HashMap::from([(HEADER.to_owned(), traceparent.to_owned())]);
    let context = TraceContextPropagator::new().extract_with_context(&Context::new(), &carrier);
    context.span().span_context().is_valid().then_some(context)
}

/// The `traceparent` of whatever started this process.
pub fn caller() -> Option<String> {
    std::env::var("TRACEPARENT").ok().filter(|parent| parse_traceparent(parent).is_some())
}

pub fn trace_id(traceparent: &str) -> Option<String> {
    Some(parse_traceparent(traceparent)?.span().span_context().trace_id().to_string())
}

impl Span {
    /// Without a parent it begins a trace.
    pub fn start(name: &str, parent: Option<&str>) -> Self {
        let span = tracing::info_span!(target: TARGET, parent: None, "span", otel.name = name);
        let joined = parent.and_then(parse_traceparent).map(|parent| span.set_parent(parent));
        // A span's clock starts when its context is first needed.
        drop(span.context());
        Self { span, parent: parent.filter(|_| joined.is_some()).map(str::to_owned) }
    }

    /// The value that its children pass as their parent.
    pub fn traceparent(&self) -> Option<String> {
        let mut carrier = HashMap::new();
        TraceContextPropagator::new().inject_context(&self.span.context(), &mut carrier);
        carrier.remove(HEADER).or_else(|| self.parent.clone())
    }

    pub fn trace_id(&self) -> Option<String> {
        trace_id(&self.traceparent()?)
    }

    pub fn text(&self, key: &'static str, text: &str) {
        self.span.set_attribute(key, text.to_owned());
    }

    pub fn number(&self, key: &'static str, number: u64) {
        self.span.set_attribute(key, Value::I64(number.try_into().unwrap_or(i64::MAX)));
    }

    pub fn fail(&self, cause: &str) {
        self.span.set_status(Status::error(cause.to_owned()));
    }
}
