//! One trace a run, as a real collector receives it.

use std::collections::BTreeSet;
use std::net::TcpListener;
use std::time::{Duration, Instant};

use serde_json::Value;
use thresher_tests::collector::{Collector, Span};
use thresher_tests::program::{Running, Signal, run, wait_until};
use thresher_tests::{Cluster, extended};

use super::{FAILING, project};

extended! {
    because "they need an OTLP collector":
        a_cluster_s_run_is_one_trace_over_http,
        a_cluster_s_run_joins_its_caller_s_trace_over_grpc,
        a_task_that_is_tried_again_has_a_span_for_each_attempt,
        a_local_run_is_traced_and_flushed_on_exit,
        tracing_is_off_unless_asked_for_and_a_wrong_setting_fails_no_run;
    because "it waits for many timeouts": a_dead_collector_neither_fails_nor_holds_up_a_run;
}

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const CALLER: &str = "b7ad6b7169203331";

fn named<'a>(spans: &'a [Span], name: &str) -> Vec<&'a Span> {
    spans.iter().filter(|span| span.name == name).collect()
}

#[track_caller]
fn parent<'a>(spans: &'a [Span], of: &Span) -> &'a Span {
    spans.iter().find(|span| span.id == of.parent).unwrap_or_else(|| panic!("no parent of {of:#?} in {spans:#?}"))
}

/// Waits for the run's trace. Asserts that it is one tree, of run, stages and tasks, which agrees with the report.
#[track_caller]
fn assert_tree(collector: &Collector, report: &Value, root: &str, caller: &str) -> Vec<Span> {
    let tasks = report["tasks"].as_array().unwrap();
    let spans = collector.await_trace(report["trace_id"].as_str().expect("the report has no trace_id"), |spans| {
        named(spans, "task").len() >= tasks.len() && [root, "run"].iter().all(|name| !named(spans, name).is_empty())
    });
    let roots = spans.iter().filter(|span| spans.iter().all(|other| other.id != span.parent));
    assert_eq!(Vec::from_iter(roots.map(|span| (&*span.name, &*span.parent))), [(root, caller)], "{spans:#?}");
    let [run] = named(&spans, "run")[..] else { panic!("expected one run: {spans:#?}") };
    for field in ["job", "run", "status"] {
        assert_eq!(run.text(&format!("thresher.{field}")), report[field]);
    }
    assert_eq!(run.failed, report["status"] != "succeeded");
    for task in named(&spans, "task") {
        let stage = parent(&spans, task);
        assert_eq!((stage.text("thresher.stage"), &stage.parent), (&*stage.name, &run.id));
    }
    let mut traced = named(&spans, "task");
    for task in tasks {
        let is_it = |span: &&Span| {
            !span.failed
                && ["stage", "worker"].iter().all(|name| span.text(&format!("thresher.{name}")) == task[name])
                && ["rows", "attempt"].iter().all(|name| span.number(&format!("thresher.{name}")) == task[name])
        };
        traced.remove(traced.iter().position(is_it).unwrap_or_else(|| panic!("no span of {task} in {spans:#?}")));
    }
    assert!(run.failed || traced.iter().all(|span| span.failed), "not in the report: {traced:#?}");
    spans
}

/// Asserts what the tasks that read the input say of it. A header is no part of a split's bytes.
#[track_caller]
fn assert_input(spans: &[Span]) {
    let judging = named(spans, "task").into_iter().filter(|task| task.text("thresher.stage") == "judge s");
    let read = judging.filter(|task| !task.failed).map(|task| {
        assert_eq!((task.text("thresher.source"), &*parent(spans, task).name), ("s", "judging s"));
        (task.text("thresher.partition"), task.number("thresher.rows"), task.number("thresher.bytes"))
    });
    assert_eq!(BTreeSet::from_iter(read), [("year=1", 4, 12), ("year=2", 2, 6)].into());
}

fn a_cluster_s_run_is_one_trace(protocol: &str, caller: Option<&str>) {
    let (collector, project) = (Collector::start(), project("traced", ""));
    let cluster = Cluster::start_with(0, collector.variables(protocol));
    // The first worker freezes in one task, so that the second must take the other.
    let (first, first_id) = cluster.add_worker("stop:judge s");
    let (second, second_id) = cluster.add_worker("stop:judge s");
    let mut command = project.submission("job.toml", &["--json", "--split-size=14"]);
    command.args(cluster.flags()).envs(collector.variables(protocol));
    let client = Running::start(command.envs(caller.map(|span| ("TRACEPARENT", format!("00-{TRACE}-{span}-01")))));
    wait_until("both workers to have a task", || first.is_stopped() && second.is_stopped());
    [&first, &second].iter().for_each(|worker| worker.signal(Signal::CONT));
    let report = client.wait().succeeds().report();
    // What they have not yet sent, they send on their way out.
    for worker in [first, second] {
        worker.signal(Signal::TERM);
        worker.wait().succeeds();
    }
    cluster.coordinator.signal(Signal::TERM);

    let spans = assert_tree(&collector, &report, "submit", caller.unwrap_or_default());
    assert_eq!(report["trace_id"] == TRACE, caller.is_some());
    assert_input(&spans);
    for span in &spans {
        let program = match &*span.name {
            "submit" => "client",
            "task" => "worker",
            _ => "coordinator",
        };
        assert_eq!(span.service, format!("thresher-{program}"), "{span:#?}");
    }
    let workers = named(&spans, "task").into_iter().map(|task| task.text("thresher.worker"));
    assert_eq!(BTreeSet::from_iter(workers), [&*first_id, &*second_id].into());
    let stored = project.output().json(&format!("_runs/{}/report.json", report["run"].as_str().unwrap()));
    assert_eq!(stored[0]["trace_id"], report["trace_id"]);
}

fn a_cluster_s_run_is_one_trace_over_http() {
    a_cluster_s_run_is_one_trace("http/protobuf", None);
}

fn a_cluster_s_run_joins_its_caller_s_trace_over_grpc() {
    a_cluster_s_run_is_one_trace("grpc", Some(CALLER));
}

fn a_task_that_is_tried_again_has_a_span_for_each_attempt() {
    let (collector, project) = (Collector::start(), project("traced", ""));
    let cluster = Cluster::start_with(0, collector.variables("grpc"));
    let _worker = cluster.add_worker("passing:judge s");
    // A client that does not trace leaves the root to the coordinator.
    let report = super::start(&project, &cluster).wait().succeeds().report();
    collector.await_trace(report["trace_id"].as_str().unwrap(), |spans| {
        named(spans, "task").len() > report["tasks"].as_array().unwrap().len()
    });
    let spans = assert_tree(&collector, &report, "run", "");
    let attempts = named(&spans, "task").into_iter().map(|task| (task.number("thresher.attempt"), task.failed));
    assert_eq!(BTreeSet::from_iter(attempts), [(1, false), (1, true), (2, false)].into());
}

fn a_local_run_is_traced_and_flushed_on_exit() {
    let collector = Collector::start();
    for protocol in ["http/protobuf", "grpc"] {
        let project = project("traced", "");
        let submit = |variables: &[(&str, &str)]| {
            let mut command = project.submission("job.toml", &["--json", "--split-size=14"]);
            run(command.envs(collector.variables(protocol)).envs(variables.iter().copied()))
        };
        let spans = assert_tree(&collector, &submit(&[]).succeeds().report(), "run", "");
        assert_input(&spans);
        assert!(spans.iter().all(|span| span.service == "thresher-client"), "{spans:#?}");

        project.input("s/year=2/a.csv", FAILING);
        let trace = TRACE.replace('0', if protocol == "grpc" { "1" } else { "2" });
        let caller = format!("00-{trace}-{CALLER}-01");
        let report = submit(&[("TRACEPARENT", &caller), ("OTEL_SERVICE_NAME", "nightly")]).exits(1).report();
        assert_eq!(report["trace_id"], trace);
        assert!(assert_tree(&collector, &report, "run", CALLER).iter().all(|span| span.service == "nightly"));
    }
}

fn tracing_is_off_unless_asked_for_and_a_wrong_setting_fails_no_run() {
    let (collector, project) = (Collector::start(), project("traced", ""));
    assert_eq!(project.submit(&[]).succeeds().report()["trace_id"], Value::Null);
    let submit = |name: &str, value: &str| {
        let mut command = project.submission("job.toml", &["--json"]);
        run(command.envs(collector.variables("http/protobuf")).env(name, value)).succeeds()
    };
    for (name, value) in [("OTEL_SDK_DISABLED", "true"), ("OTEL_TRACES_EXPORTER", "none")] {
        assert_eq!(submit(name, value).report()["trace_id"], Value::Null, "{name}");
    }
    submit("TRACEPARENT", &format!("00-{TRACE}-{CALLER}-00"));
    let report = submit("TRACEPARENT", "nonsense").report();
    let spans = assert_tree(&collector, &report, "run", "");
    assert_eq!(collector.spans().len(), spans.len(), "a caller that is not sampled must not be traced");
    submit("OTEL_EXPORTER_OTLP_PROTOCOL", "pigeon").says(&["pigeon"]);
    submit("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip").says(&["no trace is sent", "COMPRESSION"]);
    let wrong = submit("OTEL_EXPORTER_OTLP_ENDPOINT", "http://user:sesame@no host/").says(&["no trace is sent"]);
    assert!(!wrong.stderr.contains("sesame"), "{wrong}");
}

fn a_dead_collector_neither_fails_nor_holds_up_a_run() {
    // One port is taken and refuses connections. On the other the kernel accepts them, and nobody answers.
    let (refusing, silent) = (tokio::net::TcpSocket::new_v4().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    refusing.bind(([127, 0, 0, 1], 0).into()).unwrap();
    for address in [refusing.local_addr().unwrap(), silent.local_addr().unwrap()] {
        for protocol in ["http/protobuf", "grpc"] {
            let variables = vec![
                ("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{address}")),
                ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol.to_owned()),
            ];
            let cluster = Cluster::start_with(1, variables.clone());
            for flags in [Vec::new(), cluster.flags()] {
                let project = project("traced", "");
                let mut command = project.submission("job.toml", &["--json"]);
                let client = Running::start(command.args(flags).envs(variables.clone()));
                // Only the wait after the report is measured, since the run's own time depends on the machine.
                wait_until("the report", || !client.stdout().is_empty() || client.has_ended());
                let start = Instant::now();
                let outcome = client.wait().succeeds();
                assert!(start.elapsed() < Duration::from_secs(2), "it took {:?}\n{outcome}", start.elapsed());
                assert_eq!(outcome.counts("s"), [6, 4, 2, 1]);
            }
        }
    }
}
