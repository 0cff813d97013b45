//! The lock of an output in a store, and the conditional writes that it rests on.

use std::fs;
use std::sync::mpsc::channel;
use std::time::Duration;

use serde_json::{Value, json};
use thresher_tests::program::{Running, Signal, repository, run, wait_until};
use thresher_tests::{Cluster, Faults};

use super::Trial;

const LOCK: &str = "output/_thresher/lock";

#[test]
fn a_second_run_fails_and_names_the_first() {
    let trial = Trial::new();
    let cluster = Cluster::start_with(0, trial.s3.variables());
    let first = run(trial.command("submit").arg("--detach").args(cluster.flags())).succeeds().report();
    run(&mut trial.command("submit")).exits(1).says(&[first["run"].as_str().unwrap(), "is writing this output"]);
}

#[test]
fn a_run_that_lost_its_lease_cannot_commit() {
    let trial = Trial::new();
    let stalled = trial.stopped_at("manifest-00000001.json");
    trial.s3.put("data/s/year=2/a.csv", "n\n30\n");
    run(&mut trial.command("submit")).succeeds();
    let published = trial.output().snapshot();
    stalled.signal(Signal::CONT);
    stalled.wait().exits(1).says(&["published nothing"]);
    trial.output().assert_unchanged(&published);
    assert_eq!(run(&mut trial.command("submit")).succeeds().report()["partitions"]["processed"], 0);
    assert_eq!(trial.total(), "31");
}

#[test]
fn it_cannot_commit_either_when_the_run_that_took_the_lease_failed_at_once() {
    let trial = Trial::new();
    let stalled = trial.stopped_at("manifest-00000001.json");
    trial.refuse("manifest-", "403 Forbidden");
    run(&mut trial.command("submit")).exits(1).says(&["access is denied"]);
    trial.s3.proxy.set(Faults::None);
    // This finds the lease free, and removes the stalled run's files.
    run(&mut trial.command("runs")).succeeds();
    stalled.signal(Signal::CONT);
    stalled.wait().exits(1).says(&["published nothing"]);
    assert_eq!(trial.output().published(), [""; 0]);
}

#[test]
fn a_renewal_whose_answer_is_lost_does_not_cost_the_lease() {
    let trial = Trial::new();
    let cluster = Cluster::start_with(0, trial.s3.variables());
    let running = Running::start(trial.command("submit").args(cluster.flags()));
    // Without a worker, all that the run soon does is renew its lease.
    let mut last = Vec::new();
    wait_until("the run to wait for a worker", || {
        last.extend(trial.s3.proxy.requests());
        last.iter().rev().take_while(|line| line.starts_with("PUT") && line.ends_with("/lock")).count() > 3
    });
    let (mut once, (tell, told)) = (Some("400 Bad Request"), channel());
    trial.s3.proxy.set(Faults::ResponseHook(Box::new(move |_| once.take().inspect(|_| tell.send(()).unwrap()))));
    told.recv_timeout(Duration::from_secs(120)).unwrap();
    let _worker = cluster.add_worker("");
    running.wait().succeeds();
    assert_eq!((trial.total(), &lock(&trial)["holder"]), ("21".into(), &json!("")));
}

#[test]
fn a_commit_that_meets_a_passing_conflict_is_tried_again() {
    let (trial, mut once) = (Trial::new(), Some("409 Conflict"));
    trial.s3.proxy.set(Faults::Hook(Box::new(move |line| once.take_if(|_| line.contains("/manifest-")))));
    run(&mut trial.command("submit")).succeeds();
    assert_eq!(trial.total(), "21");
}

#[test]
fn a_store_without_conditional_writes_is_refused() {
    let trial = Trial::new();
    trial.s3.proxy.set(Faults::ResponseHook(Box::new(|status| status.starts_with("412").then_some("200 OK"))));
    run(&mut trial.command("submit")).exits(1).says(&["ignores conditional writes"]);
    trial.s3.proxy.set(Faults::Hook(Box::new(|line| line.starts_with("PUT").then_some("501 Not Implemented"))));
    run(&mut trial.command("submit")).exits(1).says(&["has no conditional writes"]);
    trial.refuse("PUT ", "412 Precondition Failed");
    run(&mut trial.command("submit")).exits(1).says(&["refuses conditional writes whose condition holds"]);
    assert_eq!(trial.output().published(), Vec::<String>::new());
}

fn fixture(name: &str) -> Value {
    serde_json::from_slice(&fs::read(repository("tests/fixtures/format-1/lease").join(name)).unwrap()).unwrap()
}

fn lock(trial: &Trial) -> Value {
    serde_json::from_slice(&trial.s3.objects("output/_thresher")["lock"]).unwrap()
}

#[test]
fn a_lease_of_format_1_is_respected_while_it_is_renewed_and_then_runs_out() {
    let (trial, mut held) = (Trial::new(), fixture("held.json"));
    trial.s3.put(LOCK, held.to_string());
    let second = Running::start(&mut trial.command("submit"));
    let outcome = std::thread::scope(|scope| {
        let second = scope.spawn(|| second.wait());
        for nonce in (0..).take_while(|_| !second.is_finished()) {
            held["nonce"] = json!(format!("{nonce:016x}"));
            trial.s3.put(LOCK, held.to_string());
            std::thread::sleep(Duration::from_millis(100));
        }
        second.join().unwrap()
    });
    outcome.exits(1).says(&[held["holder"].as_str().unwrap(), "is writing this output"]);
    assert_eq!((lock(&trial), trial.output().published()), (held, Vec::new()));

    run(&mut trial.command("submit")).succeeds();
    assert_eq!(trial.total(), "21");
}

/// An earlier release may share the output, so it must be able to read what this one writes.
#[test]
fn a_free_lease_of_format_1_is_taken_and_written_in_that_format() {
    let (trial, mut free) = (Trial::new(), fixture("free.json"));
    trial.s3.put(LOCK, free.to_string());
    let running = trial.stopped_at("manifest-00000001.json");
    let held = lock(&trial);
    for (field, value) in fixture("held.json").as_object().unwrap() {
        assert_eq!(std::mem::discriminant(&held[field]), std::mem::discriminant(value), "{field} of {held}");
    }
    assert_eq!((&held["format"], &held["process"]), (&json!(1), &json!(running.id())));
    running.signal(Signal::CONT);
    running.wait().succeeds();
    free["nonce"] = lock(&trial)["nonce"].clone();
    assert_eq!(lock(&trial), free);
}

/// The second of two runs, frozen at a request.
fn stalled_rerun(trial: &Trial, at: &'static str) -> Running {
    run(&mut trial.command("submit")).succeeds();
    trial.s3.put("data/s/year=2/a.csv", "n\n30\n");
    trial.stopped_at(at)
}

#[test]
fn a_run_that_stalled_after_its_commit_removes_nothing_that_a_rollback_has_restored() {
    let trial = Trial::new();
    let stalled = stalled_rerun(&trial, "POST ?delete");
    run(&mut trial.command("rollback")).succeeds();
    stalled.signal(Signal::CONT);
    stalled.wait().exits(1).says(&["committed, but then stalled"]);
    assert_eq!((trial.total(), trial.output().table("each").column("n")), ("21".into(), json!([1, 20])));
    run(&mut trial.command("verify")).succeeds();
    for total in ["31", "21"] {
        run(&mut trial.command("rollback")).succeeds();
        assert_eq!(trial.total(), total);
        run(&mut trial.command("verify")).succeeds();
    }
}

#[test]
fn a_run_that_stalled_before_its_commit_spoils_no_kept_file() {
    let trial = Trial::new();
    let stalled = stalled_rerun(&trial, "PUT .export");
    trial.s3.put("data/s/year=2/a.csv", "n\n40\n");
    run(&mut trial.command("submit")).succeeds();
    stalled.signal(Signal::CONT);
    stalled.wait().exits(1).says(&["published nothing"]);
    run(&mut trial.command("rollback")).succeeds();
    assert_eq!(trial.total(), "21");
}
