//! A real OTLP receiver, rotel, on loopback, and the spans that it prints.

use std::collections::BTreeMap;
use std::net::TcpStream;
use std::process::Command;

use crate::kafka::free_address;
use crate::program::{Running, installed, wait_until};

#[derive(Debug, Clone, Default)]
pub struct Span {
    pub service: String,
    pub trace: String,
    pub id: String,
    /// Empty at the root.
    pub parent: String,
    pub name: String,
    pub failed: bool,
    /// Values as rotel prints them, with their type: `Str(text)` or `Int(3)`.
    pub attributes: BTreeMap<String, String>,
}

impl Span {
    #[track_caller]
    fn attribute(&self, name: &str, kind: &str) -> &str {
        let value = self.attributes.get(name).and_then(|value| value.strip_prefix(kind)?.strip_suffix(')'));
        value.unwrap_or_else(|| panic!("no {name} as {kind}) in {self:#?}"))
    }

    #[track_caller]
    pub fn text(&self, name: &str) -> &str {
        self.attribute(name, "Str(")
    }

    #[track_caller]
    pub fn number(&self, name: &str) -> u64 {
        self.attribute(name, "Int(").parse().unwrap()
    }
}

pub struct Collector {
    grpc: String,
    http: String,
    process: Running,
}

impl Collector {
    pub fn start() -> Self {
        let (grpc, http) = (free_address(), free_address());
        let mut command = Command::new(installed("rotel-agent"));
        command.env_clear().args(["start", "--otlp-grpc-endpoint", &grpc, "--otlp-http-endpoint", &http]);
        command.args(["--exporter", "blackhole", "--debug-log", "traces", "--debug-log-verbosity", "detailed"]);
        let process = Running::start(&mut command);
        wait_until("the collector", || [&grpc, &http].iter().all(|address| TcpStream::connect(address).is_ok()));
        Self { grpc, http, process }
    }

    /// The environment that makes a process export to this collector, by `grpc` or `http/protobuf`.
    pub fn variables(&self, protocol: &str) -> Vec<(&'static str, String)> {
        let address = if protocol == "grpc" { &self.grpc } else { &self.http };
        vec![
            ("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{address}")),
            ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol.to_owned()),
        ]
    }

    /// All that it has received so far, as text.
    pub fn text(&self) -> String {
        self.process.stdout()
    }

    #[track_caller]
    pub fn await_text(&self, wanted: &str) {
        wait_until(&format!("a span with {wanted}"), || self.text().contains(wanted));
    }

    /// Every span that it has received so far.
    pub fn spans(&self) -> Vec<Span> {
        let (mut spans, mut service, mut section) = (Vec::<Span>::new(), "", "");
        let printed = self.process.stdout();
        for line in printed.lines() {
            let (name, value) = line.split_once(':').map_or((line, ""), |(name, value)| (name.trim(), value.trim()));
            match (name, spans.last_mut()) {
                ("Resource attributes" | "Attributes" | "Events" | "Links", _) => section = name,
                ("-> service.name", _) => service = value.trim_start_matches("Str(").trim_end_matches(')'),
                ("Trace ID", _) => spans.push(Span { service: service.into(), trace: value.into(), ..Span::default() }),
                ("Parent ID", Some(span)) => span.parent = value.into(),
                ("ID", Some(span)) => span.id = value.into(),
                ("Name", Some(span)) => span.name = value.into(),
                ("Status code", Some(span)) => span.failed = value == "STATUS_CODE_ERROR",
                (_, Some(span)) if section == "Attributes" => {
                    span.attributes.extend(name.strip_prefix("-> ").map(|name| (name.to_owned(), value.to_owned())));
                }
                _ => {}
            }
        }
        spans
    }

    /// Waits until the spans of a trace are `complete` and no more arrive between two polls, and returns them.
    #[track_caller]
    pub fn await_trace(&self, trace: &str, complete: impl Fn(&[Span]) -> bool) -> Vec<Span> {
        let (mut spans, mut printed) = (Vec::new(), 0);
        wait_until(&format!("the spans of trace {trace}"), || {
            let before = std::mem::replace(&mut printed, self.process.stdout().len());
            spans = self.spans().into_iter().filter(|span| span.trace == trace).collect();
            complete(&spans) && before == printed
        });
        spans
    }
}
