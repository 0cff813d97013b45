//! The values of `/metrics`, against runs whose numbers are known.

use chrono::Utc;
use thresher_tests::probe::Metrics;
use thresher_tests::program::{Running, Signal, wait_until};
use thresher_tests::{Backend, Cluster, Project};

use super::{AWKWARD_NAME, FAILING, GATED, project, serve_http, start, worker_http};

const JOB: (&str, &str) = ("job_name", AWKWARD_NAME);

#[test]
fn runs_rows_and_tasks_are_counted() {
    let ((cluster, url), project) = (serve_http(), project(AWKWARD_NAME, ""));
    let (_worker, worker_url) = worker_http(&cluster, "passing:judge s");
    let before = Utc::now().timestamp() as f64;
    let report = start(&project, &cluster).wait().succeeds().report();
    let tasks = report["tasks"].as_array().unwrap().len() as f64;

    let metrics = Metrics::of(&url);
    for (name, labels, expected) in [
        ("leader", &[][..], 1.0),
        ("runs_total", &[JOB, ("status", "succeeded")], 1.0),
        ("runs_total", &[], 1.0),
        ("active_runs", &[], 0.0),
        ("last_run_exit_code", &[JOB], 0.0),
        ("last_run_duration_seconds", &[JOB], report["millis"].as_f64().unwrap() / 1000.0),
        ("rows_total", &[JOB, ("source", "s"), ("verdict", "accepted")], 4.0),
        ("rows_total", &[JOB, ("source", "s"), ("verdict", "rejected")], 2.0),
        ("rows_total", &[JOB, ("source", "s"), ("verdict", "warned")], 1.0),
        ("failed_rows_total", &[JOB, ("source", "s"), ("reason", "positive")], 2.0),
        ("failed_rows_total", &[JOB, ("source", "s"), ("reason", "small")], 1.0),
        ("task_duration_seconds_count", &[], tasks),
        ("task_duration_seconds_bucket", &[("le", "+Inf")], tasks),
        ("task_rows_total", &[("kind", "judge")], 6.0),
        ("task_retries_total", &[], 1.0),
        ("pending_tasks", &[], 0.0),
        ("running_tasks", &[], 0.0),
        ("slots", &[], 1.0),
        ("free_slots", &[], 1.0),
        ("workers", &[("state", "active")], 1.0),
        ("workers_lost_total", &[], 0.0),
    ] {
        assert_eq!(metrics.value(&format!("thresher_{name}"), labels), expected, "{name} {labels:?}");
    }
    let success = metrics.value("thresher_last_success_timestamp_seconds", &[JOB]);
    assert!((before..=Utc::now().timestamp() as f64 + 1.0).contains(&success), "{success}");
    assert_eq!(metrics.value("thresher_last_run_timestamp_seconds", &[JOB]), success);
    assert!(metrics.value("thresher_last_run_skew_ratio", &[JOB]) >= 1.0);

    let metrics = Metrics::of(&worker_url);
    let of_worker = |name: &str| metrics.value(&format!("thresher_worker_{name}"), &[]);
    assert_eq!(["slots", "running_tasks", "tasks_total"].map(of_worker), [1.0, 0.0, tasks + 1.0]);
    assert_eq!(["memory_reserved_bytes", "spill_bytes", "spilled_bytes_total"].map(of_worker), [0.0; 3]);
    assert!(of_worker("busy_seconds_total") > 0.0);
    assert!((1e8..=f64::from(512 << 20)).contains(&of_worker("memory_limit_bytes")));

    for (input, code, status) in [(GATED, 3, "gated"), (FAILING, 1, "failed")] {
        project.input("s/year=2/a.csv", input);
        start(&project, &cluster).wait().exits(code);
        let metrics = Metrics::of(&url);
        assert_eq!(metrics.value("thresher_runs_total", &[JOB, ("status", status)]), 1.0);
        assert_eq!(metrics.value("thresher_last_run_exit_code", &[JOB]), f64::from(code));
        assert_eq!(metrics.value("thresher_last_success_timestamp_seconds", &[JOB]), success);
    }
}

#[test]
fn waiting_work_shows_even_without_a_worker() {
    let ((cluster, url), project) = (serve_http(), project(AWKWARD_NAME, ""));
    let value = |name: &str, labels: &[(&str, &str)]| Metrics::of(&url).value(&format!("thresher_{name}"), labels);
    let client = start(&project, &cluster);
    wait_until("the run to wait", || value("active_runs", &[("status", "queued")]) == 1.0);
    wait_until("a task that would make an autoscaler start the first worker", || value("pending_tasks", &[]) >= 1.0);
    assert_eq!(["slots", "free_slots", "workers"].map(|name| value(name, &[])), [0.0; 3]);

    let (worker, _) = worker_http(&cluster, "stop:judge s");
    wait_until("the worker to freeze", || worker.is_stopped());
    assert_eq!(["running_tasks", "slots", "free_slots"].map(|name| value(name, &[])), [1.0, 1.0, 0.0]);
    wait_until("the run to count as running", || value("active_runs", &[("status", "running")]) == 1.0);
    drop(worker);
    wait_until("the worker to be lost", || value("workers_lost_total", &[]) == 1.0);
    wait_until("its task to wait again", || value("pending_tasks", &[]) >= 1.0);

    client.signal(Signal::INT);
    client.wait().exits(1);
    assert_eq!(value("runs_total", &[JOB, ("status", "cancelled")]), 1.0);
    wait_until("no work to be left", || ["pending_tasks", "running_tasks"].map(|name| value(name, &[])) == [0.0; 2]);
    assert_eq!(Metrics::of(&url).find("thresher_last_run_exit_code", &[JOB]), None);
}

#[test]
fn a_worker_counts_what_it_spills() {
    let (cluster, project) = (Cluster::start(0), project("test", ""));
    let worker = Running::start(cluster.worker_command().args(["--http", "127.0.0.1:0", "--memory", "16MiB"]));
    let url = worker.await_log("serving HTTP on ");
    let sql = "SELECT repeat(CAST(n AS TEXT), 200) AS wide FROM s ORDER BY wide";
    project.job(&format!("sources.s.columns.n = 'int'\ntables.t.sql = '{sql}'"));
    project.input("s/year=1/a.csv", (0..50_000).fold("n\n".to_owned(), |text, n| text + &format!("{n}\n")));
    start(&project, &cluster).wait().succeeds();
    let metrics = Metrics::of(&url);
    let of_worker = |name: &str| metrics.value(&format!("thresher_worker_{name}"), &[]);
    assert!(of_worker("spilled_bytes_total") > 0.0);
    assert_eq!(["spill_bytes", "memory_reserved_bytes"].map(of_worker), [0.0; 2]);
}

#[test]
fn each_check_has_a_series_that_outlasts_runs_which_do_not_judge_it() {
    let ((cluster, url), project) =
        (serve_http(), project(AWKWARD_NAME, "checks.total = { metric = 'sum(n)', max = 300 }"));
    let _worker = worker_http(&cluster, "");
    let check = [JOB, ("subject", "each"), ("check", "total")];
    let state = || {
        let metrics = Metrics::of(&url);
        let status = |status| metrics.value("thresher_check_status", &[&check[..], &[("status", status)]].concat());
        [status("passed"), status("failed"), metrics.value("thresher_check_value", &check)]
    };
    start(project.input("s/year=2/a.csv", "n\n301\n"), &cluster).wait().exits(3);
    assert_eq!(state(), [0.0, 1.0, 301.0]);
    project.input("s/year=2/a.csv", "n\n30\n");
    for _ in 0..2 {
        start(&project, &cluster).wait().succeeds();
        assert_eq!(state(), [1.0, 0.0, 30.0]);
    }
}

#[test]
fn remaining_tasks_count_later_rounds_and_later_sources() {
    let cluster = Cluster::serve("127.0.0.1:0", &["--http", "127.0.0.1:0"], Vec::new());
    let url = cluster.coordinator.await_log("serving HTTP on ");
    let source = |name| format!("[sources.{name}]\npartition_by = ['p']\ncolumns = {{ p = 'int', n = 'int' }}\n");
    let project =
        Project::new(&Backend::Local, &format!("{}{}[tables.t]\nsql = 'SELECT 1 n'", source("a"), source("b")));
    // Each file is one task's input. Without a worker, none is ever read to its end.
    project.write("rows.csv", format!("n\n{}", "1\n".repeat((12 << 20) - 1)));
    for folder in ["a", "b"].iter().flat_map(|source| (0..40).map(move |p| format!("data/{source}/p={p}"))) {
        std::fs::create_dir_all(project.path(&folder)).unwrap();
        std::fs::hard_link(project.path("rows.csv"), project.path(&folder).join("a.csv")).unwrap();
    }
    let client = start(&project, &cluster);
    client.await_log("waiting for a worker");
    let value = |name: &str| Metrics::of(&url).value(name, &[]);
    let (pending, remaining) = (value("thresher_pending_tasks"), value("thresher_remaining_tasks"));
    assert!(pending < 40.0 && (80.0..=81.0).contains(&remaining), "{pending} pending, {remaining} remaining");
    client.signal(Signal::INT);
    client.wait().exits(1);
    assert_eq!(value("thresher_remaining_tasks"), 0.0);
}
