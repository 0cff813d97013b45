//! Processes that die while they write to a store, which itself fails now and then.
//!
//! Until the next command a folder may hold old and new files. After it, the output is wholly old or wholly new.

use std::process::Command;

use serde_json::json;
use thresher_tests::program::{Running, run, wait_until};
use thresher_tests::{Cluster, Faults, Outcome};

use super::Trial;

/// A published output beside another's file, and a change to its input that makes the total 22.
fn changed() -> Trial {
    let trial = Trial::new();
    run(&mut trial.command("submit")).succeeds();
    trial.s3.put("data/s/year=1/a.csv", "n\n2\n");
    trial.s3.put("output/each/year=1/mine.txt", "mine");
    trial.s3.proxy.set(Faults::Transient);
    trial
}

/// Recovers by `runs` and then runs again. Says whether the interrupted run had committed.
fn recover(trial: &Trial, interrupted: &Outcome) -> bool {
    run(&mut trial.command("runs")).succeeds();
    let (total, output) = (trial.total(), trial.output());
    let expected = if total == "21" { (json!([1, 20]), 1) } else { (json!([2, 20]), 0) };
    assert_eq!((output.table("each").column("n"), output.rejected("s").len()), expected, "{interrupted}");

    run(&mut trial.command("submit")).succeeds();
    assert_eq!((trial.total(), trial.output().text("each/year=1/mine.txt")), ("22".into(), "mine".into()));
    assert!(trial.s3.objects("output/_thresher/staging").is_empty());
    total == "22"
}

/// `attempt` gives `None` once the run has fewer steps.
fn survives_every_step(attempt: impl Fn(&Trial, u32) -> Option<Outcome>) {
    let step = |step| {
        let trial = changed();
        let outcome = attempt(&trial, step)?;
        let committed = recover(&trial, &outcome);
        // A run goes on without its report's page.
        assert!(committed || outcome.code != Some(0), "{outcome}");
        Some((outcome.code != Some(0)).then_some(committed))
    };
    let committed: Vec<bool> = (1..).map_while(step).flatten().collect();
    assert!(committed.is_sorted() && committed.first() != committed.last(), "{committed:?}");
}

fn with_fault(mut command: Command, fault: &str, step: u32) -> Option<Outcome> {
    let outcome = run(command.env("THRESHER_FAULT", format!("{fault}:{step}")));
    if outcome.code.is_none() || outcome.stderr.contains("fault injected") {
        return Some(outcome);
    }
    outcome.succeeds();
    None
}

#[test]
fn death_at_every_step() {
    survives_every_step(|trial, step| with_fault(trial.command("submit"), "abort", step));
}

#[test]
fn a_write_error_at_every_step() {
    survives_every_step(|trial, step| with_fault(trial.command("submit"), "error", step));
}

#[test]
fn death_at_every_step_of_recovery() {
    for step in 1.. {
        let trial = changed();
        // It dies at its first copy, which follows the commit.
        trial.stopped_at("PUT /output/each/year%3D1/part-").kill();
        trial.s3.proxy.set(Faults::Transient);
        let Some(outcome) = with_fault(trial.command("runs"), "abort", step) else { return assert!(step > 1) };
        assert!(recover(&trial, &outcome));
    }
}

#[test]
fn death_of_a_cluster_s_coordinator_at_every_step() {
    survives_every_step(|trial, step| {
        let fault = vec![("THRESHER_FAULT", format!("abort:{step}"))];
        let cluster = Cluster::start_with(1, [trial.s3.variables(), fault].concat());
        let submit = Running::start(trial.command("submit").args(cluster.flags()));
        // The client would wait for its coordinator to return.
        wait_until("the run or its coordinator to end", || submit.has_ended() || cluster.coordinator.has_ended());
        if !cluster.coordinator.has_ended() && submit.has_ended() {
            let outcome = submit.wait();
            return (outcome.code != Some(0)).then_some(outcome);
        }
        Some(submit.kill())
    });
}

#[test]
fn a_worker_that_dies_loses_nothing() {
    for stage in ["judge s", "build each", "build total"] {
        let trial = changed();
        let cluster = Cluster::start_with(0, trial.s3.variables());
        let (faulty, _) = cluster.add_worker(&format!("kill:{stage}"));
        let submit = Running::start(trial.command("submit").args(cluster.flags()));
        assert_eq!(faulty.wait().code, None, "the worker must die by its signal");
        let _worker = cluster.add_worker("");
        assert!(recover(&trial, &submit.wait().succeeds()));
    }
}

#[test]
fn runs_that_start_together_never_both_write() {
    let trial = changed();
    let outcomes = [(); 3].map(|()| Running::start(&mut trial.command("submit"))).map(Running::wait);
    let (done, refused): (Vec<_>, Vec<_>) = outcomes.into_iter().partition(|outcome| outcome.code == Some(0));
    assert_eq!(done.iter().filter(|outcome| outcome.counts("s")[0] > 0).count(), 1);
    for outcome in refused {
        outcome.exits(1).says(&["is writing this output"]);
    }
    assert!(recover(&trial, &done[0]));
}
