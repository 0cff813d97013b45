//! Logs, as text and as JSON.

use chrono::DateTime;
use serde_json::Value;
use thresher_tests::collector::Collector;
use thresher_tests::program::{Running, Signal, run, thresher};
use thresher_tests::{Cluster, extended};

use super::{AWKWARD_NAME, GATED, project};

extended! {
    because "they need an OTLP collector":
        a_cluster_logs_json_with_the_run_and_its_trace,
        a_local_run_logs_json_and_so_do_errors,
        a_line_of_text_names_the_run_and_its_trace;
}

/// Asserts that each line is an object with the fields that all have.
#[track_caller]
fn lines(log: &str) -> Vec<Value> {
    let parse = |line| {
        let line: Value = serde_json::from_str(line).unwrap_or_else(|_| panic!("`{line}` is no JSON, in\n{log}"));
        assert!(DateTime::parse_from_rfc3339(line["timestamp"].as_str().unwrap()).is_ok(), "{line}");
        assert!(line["level"].is_string() && line["message"].is_string(), "{line}");
        line
    };
    log.lines().map(parse).collect()
}

#[track_caller]
fn assert_names_the_run(log: &str, report: &Value, message: &str) {
    let lines = lines(log);
    let line = lines.iter().find(|line| line["message"].as_str().unwrap().contains(message));
    let line = line.unwrap_or_else(|| panic!("no `{message}` in\n{log}"));
    assert!(report["trace_id"].is_string());
    assert_eq!((&line["run"], &line["trace_id"]), (&report["run"], &report["trace_id"]), "{line}");
}

fn a_cluster_logs_json_with_the_run_and_its_trace() {
    let (collector, project) = (Collector::start(), project(AWKWARD_NAME, ""));
    let variables = [collector.variables("grpc"), vec![("THRESHER_LOG_FORMAT", "json".into())]].concat();
    let start = |program, flags: &[&str]| Running::start(thresher(program).args(flags).envs(variables.clone()));
    let coordinator = start("coordinator", &["serve", "--listen", "127.0.0.1:0"]);
    let url = coordinator.await_log("listening on ").split('"').next().unwrap().to_owned();
    let worker = start("worker", &["--coordinator", &url, "--work-dir", project.path("work").to_str().unwrap()]);
    let client = run(project.submission("job.toml", &["--json", "--cluster", &url]).envs(variables.clone())).succeeds();

    assert_names_the_run(&client.stderr, &client.report(), "judging s");
    let [worker, coordinator] = [worker, coordinator].map(|process| {
        process.signal(Signal::TERM);
        process.wait().succeeds().stderr
    });
    assert!(lines(&worker).iter().any(|line| line["message"].as_str().unwrap().starts_with("joined ")));
    for message in ["started", "succeeded"] {
        assert_names_the_run(&coordinator, &client.report(), message);
    }
}

fn a_local_run_logs_json_and_so_do_errors() {
    let (collector, project) = (Collector::start(), project(AWKWARD_NAME, ""));
    project.input("s/year=2/a.csv", GATED);
    let mut command = project.submission("job.toml", &["--json", "--log-format", "json"]);
    let gated = run(command.envs(collector.variables("grpc"))).exits(3);
    for message in ["judging s", "never_666"] {
        assert_names_the_run(&gated.stderr, &gated.report(), message);
    }
    let wrong = run(&mut project.coordinator(&["runs", "nonesuch.toml", "--log-format", "json"])).exits(2);
    let [line] = &lines(&wrong.stderr)[..] else { panic!("expected one line\n{wrong}") };
    assert!(line["level"] == "ERROR" && line["message"].as_str().unwrap().contains("nonesuch.toml"), "{line}");
}

fn a_line_of_text_names_the_run_and_its_trace() {
    let (collector, project) = (Collector::start(), project("test", ""));
    let cluster = Cluster::start_with(0, collector.variables("grpc"));
    let (worker, _) = cluster.add_worker("passing:judge s");
    let report = super::start(&project, &cluster).wait().succeeds().report();
    for (log, message) in [(cluster.coordinator.log(), "succeeded"), (worker.log(), "attempt 1 at a task")] {
        let line = log.lines().find(|line| line.contains(message)).unwrap_or_else(|| panic!("no {message} in {log}"));
        assert!(line.contains(&format!("run={} trace_id={}", report["run"], report["trace_id"])), "{line}");
    }
}
