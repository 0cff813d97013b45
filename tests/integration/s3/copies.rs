//! Nothing is removed from a store until its replacement is confirmed there.

use serde_json::{Value, json};
use thresher_tests::Faults;
use thresher_tests::program::{Signal, run};

use super::Trial;

/// The library takes this for success.
const ERROR_IN_BODY: &str = "200 OK\n<Error><Code>ServiceUnavailable</Code></Error>";
const NEW_PART: &str = "/output/each/year%3D2/part-";

/// A published total of 21, and a change to the input that makes it 31.
fn changed() -> Trial {
    let trial = Trial::new();
    run(&mut trial.command("submit")).succeeds();
    trial.s3.put("data/s/year=2/a.csv", "n\n30\n");
    trial
}

/// Gives the first `times` requests of a method for a path this answer.
fn answer(trial: &Trial, method: &'static str, path: &'static str, status: &'static str, times: usize) {
    let mut answers = std::iter::repeat_n(status, times);
    let hook = move |line: &str| (line.starts_with(method) && line.contains(path)).then(|| answers.next())?;
    trial.s3.proxy.set(Faults::Hook(Box::new(hook)));
}

fn each(trial: &Trial) -> Value {
    trial.output().table("each").column("n")
}

#[track_caller]
fn assert_next_run_is_right(trial: &Trial) {
    trial.s3.proxy.set(Faults::None);
    run(&mut trial.command("submit")).succeeds();
    assert_eq!((each(trial), trial.total()), (json!([1, 30]), "31".into()));
    assert!(trial.s3.objects("output/_thresher/staging").is_empty());
}

fn remove_staged(trial: &Trial, extension: &str) {
    let staged = trial.s3.objects("output/_thresher/staging");
    let names: Vec<_> = staged.keys().filter(|name| name.ends_with(extension)).collect();
    assert!(!names.is_empty(), "{:?}", staged.keys());
    names.iter().for_each(|name| trial.s3.remove(&format!("output/_thresher/staging/{name}")));
}

#[test]
fn a_copy_that_fails_with_200_removes_nothing() {
    let trial = changed();
    answer(&trial, "PUT", NEW_PART, ERROR_IN_BODY, usize::MAX);
    run(&mut trial.command("submit")).exits(1).says(&["year=2/part-", "does not have it"]);
    assert_eq!(each(&trial), json!([1, 20]));
    assert_next_run_is_right(&trial);
}

#[test]
fn a_file_that_was_not_overwritten_is_noticed_although_it_has_the_same_size() {
    let trial = changed();
    answer(&trial, "PUT", "/output/total.csv", ERROR_IN_BODY, usize::MAX);
    run(&mut trial.command("submit")).exits(1).says(&["total.csv", "does not have it"]);
    assert_next_run_is_right(&trial);
}

#[test]
fn a_copy_that_leaves_no_trace_is_asked_for_again() {
    let trial = changed();
    answer(&trial, "PUT", NEW_PART, "202 Accepted", 1);
    run(&mut trial.command("submit")).succeeds();
    assert_eq!((each(&trial), trial.total()), (json!([1, 30]), "31".into()));
}

#[test]
fn a_pending_copy_is_waited_for() {
    let trial = changed();
    // After the copy, its target is empty six times, which is for longer than a copy may leave no trace.
    let mut pending = 0;
    trial.s3.proxy.set(Faults::Hook(Box::new(move |line| {
        if line.starts_with("PUT") && line.contains(NEW_PART) {
            pending = 6;
        }
        (pending > 0 && line.starts_with("HEAD") && line.contains(NEW_PART)).then(|| {
            pending -= 1;
            "200 OK"
        })
    })));
    trial.s3.proxy.requests();
    run(&mut trial.command("submit")).succeeds();
    // The old file is also read, to see whether it has the same rows.
    let requests =
        trial.s3.proxy.requests().into_iter().filter(|line| line.contains(NEW_PART) && !line.starts_with("GET"));
    let methods: Vec<_> = requests.map(|line| line.split(' ').next().unwrap().to_owned()).collect();
    assert_eq!(methods.join(" "), format!("HEAD PUT{}", " HEAD".repeat(7)));
    assert_eq!(each(&trial), json!([1, 30]));
}

#[test]
fn an_error_from_stat_is_not_absence() {
    let trial = changed();
    answer(&trial, "HEAD", ".parquet", "403 Forbidden", usize::MAX);
    run(&mut trial.command("submit")).exits(1).says(&["access is denied"]);
    assert_eq!(each(&trial), json!([1, 20]));
    assert_next_run_is_right(&trial);
}

#[test]
fn a_staged_object_that_is_gone_before_the_commit_fails_the_run() {
    let trial = changed();
    let before = trial.output().snapshot();
    let running = trial.stopped_at("/report.html");
    remove_staged(&trial, ".parquet");
    running.signal(Signal::CONT);
    running.wait().exits(1).says(&["/files/part-", "published nothing"]);
    trial.output().assert_unchanged(&before);
    assert_next_run_is_right(&trial);
}

#[test]
fn a_staged_object_that_is_gone_after_the_commit_is_built_again() {
    for extension in [".parquet", ".export"] {
        let trial = changed();
        let running = trial.stopped_at("manifest-00000002.json");
        remove_staged(&trial, extension);
        running.signal(Signal::CONT);
        running.wait().exits(1).says(&["removed from staging", "the old files stay"]);
        run(&mut trial.command("runs")).succeeds();
        let kept = if extension == ".parquet" { (json!([1, 20]), "31") } else { (json!([1, 30]), "21") };
        assert_eq!((each(&trial), trial.total().as_str()), kept);
        assert_next_run_is_right(&trial);
    }
}

#[test]
fn old_files_stay_while_their_lost_replacement_cannot_be_built() {
    let trial = changed();
    let running = trial.stopped_at("manifest-00000002.json");
    remove_staged(&trial, ".parquet");
    running.signal(Signal::CONT);
    running.wait().exits(1);
    trial.s3.remove("data/s/year=2/a.csv");
    run(&mut trial.command("submit")).exits(1).says(&["each/year=2/part-"]);
    assert_eq!(each(&trial), json!([1, 20]));
    trial.s3.put("data/s/year=2/a.csv", "n\n30\n");
    assert_next_run_is_right(&trial);
}
