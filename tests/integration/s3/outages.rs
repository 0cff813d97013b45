//! A store that is away for a while.

use std::net::TcpListener;
use std::time::{Duration, Instant};

use thresher_tests::program::{Running, run};
use thresher_tests::{Cluster, Faults};

use super::Trial;

const OUTAGE: Duration = Duration::from_secs(30);

/// From the first request with this text on, all are refused for [`OUTAGE`].
fn fail_from(trial: &Trial, text: &'static str, status: &'static str) {
    let mut began: Option<Instant> = None;
    trial.s3.proxy.set(Faults::Hook(Box::new(move |line| {
        began = began.or_else(|| line.contains(text).then(Instant::now));
        began.filter(|began| began.elapsed() < OUTAGE).map(|_| status)
    })));
}

#[test]
fn half_a_minute_of_errors_at_any_step_fails_no_run() {
    let steps = ["/lock", "2/a.csv", ".parquet", "/manifest-", "/output/each/", "?delete"];
    // The second is no HTTP, like a connection that breaks.
    let statuses = ["503 Slow Down", "garbled"].into_iter().cycle();
    let start = |(step, status)| {
        let trial = Trial::new();
        fail_from(&trial, step, status);
        (Running::start(&mut trial.command("submit")), trial)
    };
    for (running, trial) in Vec::from_iter(steps.into_iter().zip(statuses).map(start)) {
        let log = running.wait().succeeds().stderr;
        assert_eq!(log.matches("keeps failing; trying for up to 120 s").count(), 1, "{log}");
        assert_eq!(trial.total(), "21");
    }
}

#[test]
fn workers_outlast_it_too() {
    let trial = Trial::new();
    let cluster = Cluster::start_with(1, trial.s3.variables());
    fail_from(&trial, ".parquet", "503 Slow Down");
    run(trial.command("submit").args(cluster.flags())).succeeds();
    assert_eq!(trial.total(), "21");
}

#[test]
fn a_store_that_refuses_connections_at_first_is_waited_for() {
    let (trial, address) = (Trial::new(), thresher_tests::kafka::free_address());
    let running = Running::start(trial.command("submit").env("AWS_ENDPOINT", format!("http://{address}")));
    running.await_log("cannot be reached or keeps failing");
    let _proxy = trial.s3.proxy.another_on(TcpListener::bind(address).unwrap());
    running.wait().succeeds();
    assert_eq!(trial.total(), "21");
}

#[test]
fn once_the_time_is_up_each_further_request_gets_one_try() {
    let trial = Trial::new();
    fail_from(&trial, "/manifest-", "503 Slow Down");
    run(trial.command("submit").env("THRESHER_RETRY_SECONDS", "2")).exits(1).says(&["kept failing (503)"]);
    let requests = trial.s3.proxy.requests();
    let last_try = requests.iter().rposition(|line| line.starts_with("PUT") && line.contains("/manifest-")).unwrap();
    let after = &requests[last_try + 1..];
    assert!(after.iter().all(|line| after.iter().filter(|other| *other == line).count() <= 3), "{after:#?}");
    run(trial.command("submit").env("THRESHER_RETRY_SECONDS", "2m")).exits(2).says(&["THRESHER_RETRY_SECONDS"]);
}
