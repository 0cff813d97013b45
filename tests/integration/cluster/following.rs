//! A client that leaves its run at SIGTERM, and a retry that follows it by its key.

use serde_json::Value;
use thresher_tests::Cluster;
use thresher_tests::program::{Running, Signal};

use super::Trial;

const FLAGS: [&str; 2] = ["--detach-on-sigterm", "--run-key=nightly"];

fn waiting(trial: &Trial, cluster: &Cluster, flags: &[&str]) -> Running {
    let client = trial.start(cluster, flags);
    client.await_log("waiting for a worker");
    client
}

fn stopped(client: Running, signal: Signal) -> Value {
    client.signal(signal);
    client.wait().exits(1).report()
}

#[test]
fn a_retry_follows_the_run_that_sigterm_has_left() {
    let (trial, cluster) = (Trial::new(), Cluster::start(0));
    let left = stopped(waiting(&trial, &cluster, &FLAGS), Signal::TERM);
    assert_eq!(left["exit_code"], Value::Null);

    // Another key, or another request under this one, must not get that run's outcome.
    for flags in [&["--run-key=other"][..], &[FLAGS[1], "--full-refresh"], &[FLAGS[1], "--date=2024-01-01"]] {
        trial.start(&cluster, flags).wait().exits(1).says(&["is writing this output"]);
    }
    let retry = waiting(&trial, &cluster, &FLAGS);
    let _worker = cluster.add_worker("");
    let outcome = retry.wait();
    assert_eq!(outcome.report()["run"], left["run"]);
    trial.assert_clean(outcome);

    // A run that has ended is not followed, since there may be new input.
    trial.project.input("sales/year=3/a.csv", "id,shop,amount\n1,1,1\n");
    let next = trial.start(&cluster, &FLAGS).wait().succeeds().report();
    assert!(next["run"] != left["run"] && next["sources"]["sales"]["accepted"] == 1, "{next}");
}

#[test]
fn ctrl_c_and_a_plain_sigterm_still_cancel() {
    let (trial, cluster) = (Trial::new(), Cluster::start(0));
    for (flags, signal) in [(&FLAGS[..], Signal::INT), (&FLAGS[1..], Signal::TERM)] {
        assert_eq!(stopped(waiting(&trial, &cluster, flags), signal)["status"], "cancelled");
    }
}

#[test]
fn under_json_logs_the_report_is_one_line() {
    let (trial, cluster) = (Trial::new(), Cluster::start(1));
    let outcome = trial.start(&cluster, &["--log-format=json"]).wait();
    assert_eq!(outcome.stdout.lines().count(), 1);
    trial.assert_clean(outcome);
}
