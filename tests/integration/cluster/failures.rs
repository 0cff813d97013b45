//! Workers that die, freeze, drain and return. `THRESHER_FAULT` makes a worker signal itself in a chosen stage.

use thresher_tests::Cluster;
use thresher_tests::program::{Signal, wait_until};

use super::Trial;

macro_rules! in_each_stage {
    ($($name:ident: $stage:literal),+) => {
        mod killed { $(#[test] fn $name() { super::a_killed_worker_loses_nothing($stage) })+ }
        mod frozen { $(#[test] fn $name() { super::a_frozen_worker_that_wakes_late_damages_nothing($stage) })+ }
    };
}

in_each_stage!(
    listing_keys: "list keys of shops",
    judging: "judge sales",
    finding_duplicates: "find duplicates in sales",
    settling: "settle sales",
    writing_rejects: "write rejected/sales",
    building: "build lines",
    aggregating: "read lines",
    merging: "build towns"
);

/// The faulty worker is alone until its fault, so that it is sure to get the stage and to hold shuffle files.
fn a_killed_worker_loses_nothing(stage: &str) {
    let (trial, cluster) = (Trial::new(), Cluster::start(0));
    let (faulty, _) = cluster.add_worker(&format!("kill:{stage}"));
    let submit = trial.start(&cluster, &[]);
    assert_eq!(faulty.wait().code, None, "the worker must die by its signal");
    let (_worker, id) = cluster.add_worker("");
    let tasks = trial.assert_clean(submit.wait());
    assert!(
        tasks.iter().any(|task| task["stage"] == stage && task["worker"] == *id && task["attempt"] != 1),
        "{tasks:#?}"
    );
    wait_until("the removal of shuffle files", || cluster.shuffle_files().is_empty());
}

fn a_frozen_worker_that_wakes_late_damages_nothing(stage: &str) {
    let (trial, cluster) = (Trial::new(), Cluster::start(0));
    let (faulty, id) = cluster.add_worker(&format!("stop:{stage}"));
    let submit = trial.start(&cluster, &[]);
    wait_until("the worker to freeze", || faulty.is_stopped());
    let _worker = cluster.add_worker("");
    trial.assert_clean(submit.wait());
    cluster.coordinator.await_log(&format!("{id} is lost"));

    let published = trial.project.output().snapshot();
    faulty.signal(Signal::CONT);
    cluster.await_workers(2);
    trial.project.output().assert_unchanged(&published);
    assert_eq!(trial.project.path("output/_thresher/staging").read_dir().unwrap().count(), 0);
    trial.assert_clean(trial.start(&cluster, &["--full-refresh"]).wait());
}

#[test]
fn a_worker_that_wakes_during_the_run_adds_no_row() {
    let (trial, cluster) = (Trial::new(), Cluster::start(0));
    let (faulty, id) = cluster.add_worker("stop:build lines");
    let submit = trial.start(&cluster, &[]);
    cluster.coordinator.await_log(&format!("{id} is lost"));
    faulty.signal(Signal::CONT);
    let tasks = trial.assert_clean(submit.wait());
    assert_ne!(tasks.last().unwrap()["worker"], *id, "it must have joined again under a new id");
}

#[test]
fn a_run_outlasts_the_loss_of_all_its_workers() {
    let (trial, cluster) = (Trial::new(), Cluster::start(0));
    let workers =
        [cluster.add_worker("kill:find duplicates in sales"), cluster.add_worker("kill:find duplicates in sales")];
    let submit = trial.start(&cluster, &[]);
    workers.into_iter().for_each(|(worker, _)| assert_eq!(worker.wait().code, None));
    submit.await_log("waiting for a worker");
    let _worker = cluster.add_worker("");
    trial.assert_clean(submit.wait());
}

#[test]
fn a_worker_that_joins_during_a_stage_gets_its_tasks() {
    let (trial, cluster) = (Trial::new(), Cluster::start(0));
    let (slow, _) = cluster.add_worker("stop:judge sales");
    let submit = trial.start(&cluster, &[]);
    wait_until("the worker to freeze", || slow.is_stopped());
    let (_worker, id) = cluster.add_worker("");
    let has_worked = |worker: &serde_json::Value| worker["id"] == *id && worker["tasks_done"] != 0;
    wait_until("the new worker to work", || cluster.json(&["workers"]).as_array().unwrap().iter().any(has_worked));
    slow.signal(Signal::CONT);
    let tasks = trial.assert_clean(submit.wait());
    assert!(tasks.iter().any(|task| task["stage"] == "judge sales" && task["worker"] == *id && task["attempt"] == 1));
}

#[test]
fn sigterm_drains_a_worker_and_no_task_runs_twice() {
    let (trial, cluster) = (Trial::new(), Cluster::start(1));
    let (leaving, id) = cluster.add_worker("term:judge sales");
    let tasks = trial.assert_clean(trial.start(&cluster, &[]).wait());
    leaving.wait().succeeds().says(&["draining", "drained"]);
    assert!(tasks.iter().any(|task| task["stage"] == "judge sales" && task["worker"] == *id));
    assert!(tasks.iter().all(|task| task["attempt"] == 1), "{tasks:#?}");
    cluster.await_workers(1);
}

#[test]
fn a_passing_fault_is_tried_again() {
    let (trial, cluster) = (Trial::new(), Cluster::start(0));
    let _worker = cluster.add_worker("passing:judge sales");
    let tasks = trial.assert_clean(trial.start(&cluster, &[]).wait());
    assert_eq!(tasks.iter().filter(|task| task["attempt"] == 2).count(), 1);
}

#[test]
fn a_corrupt_file_is_named_and_not_tried_again() {
    let (trial, cluster) = (Trial::new(), Cluster::start(1));
    let rows: String = (0..50_000).map(|row| format!("{row},1,{}\n", row * 7919 % 1009)).collect();
    let mut bytes = thresher_tests::input::gzip(&format!("id,shop,amount\n{rows}"));
    bytes.truncate(bytes.len() - 100);
    trial.project.remove("data/sales").input("sales/year=1/cut.csv.gz", bytes);
    let tasks =
        trial.start(&cluster, &[]).wait().exits(1).says(&["cut.csv.gz"]).report()["tasks"].as_array().unwrap().len();
    wait_until("the worker to be idle", || cluster.json(&["workers"])[0]["running"] == 0);
    assert_eq!(cluster.json(&["workers"])[0]["tasks_done"], tasks + 1);
}

#[test]
fn a_worker_outlasts_a_restart_of_the_coordinator() {
    let (trial, first) = (Trial::new(), Cluster::start(0));
    let (worker, _) = first.add_worker("stop:build lines");
    let submit = trial.start(&first, &[]);
    wait_until("the worker to freeze", || worker.is_stopped());
    first.coordinator.signal(Signal::KILL);
    submit.wait().exits(1).says(&["was lost", "submit again"]);
    assert_eq!(trial.project.output().published(), Vec::<String>::new());

    worker.signal(Signal::CONT);
    let second = Cluster::serve(first.url.trim_start_matches("http://"), &[], Vec::new());
    trial.assert_clean(trial.start(&second, &[]).wait());
}
