//! Listing, reading and writing objects, and what is tried again.

use serde_json::json;
use thresher_tests::program::{Signal, run};
use thresher_tests::{Faults, Output};

use super::{JOB, Trial};

#[test]
fn input_and_output_may_each_be_on_disk_or_in_the_store() {
    let trial = Trial::new();
    let Trial { project, s3 } = &trial;
    run(project
        .coordinator(&["submit", "job.toml", "--input", &s3.url("data"), "--output", "disk"])
        .envs(s3.variables()))
    .succeeds();
    s3.download("data", &project.path("data"));
    run(project.coordinator(&["submit", "job.toml", "--output", &s3.url("output")]).envs(s3.variables())).succeeds();
    trial.output().assert_same_as(&Output::at(project.path("disk")));
    assert_eq!(trial.total(), "21");
}

#[test]
fn a_rerun_reads_only_what_changed_and_an_expired_source_is_frozen() {
    let trial = Trial::new();
    run(&mut trial.command("submit")).succeeds();
    trial.s3.proxy.requests();
    trial.s3.put("data/s/year=2/a.csv", "n\n30\n");
    assert_eq!(run(&mut trial.command("submit")).succeeds().report()["partitions"]["processed"], 1);
    let read: Vec<_> = trial.s3.proxy.requests().into_iter().filter(|line| line.contains("a.csv")).collect();
    assert!(!read.is_empty() && read.iter().all(|line| line.contains("2/a.csv")), "{read:#?}");

    ["data/s/year=1/a.csv", "data/s/year=2/a.csv"].iter().for_each(|path| trial.s3.remove(path));
    assert_eq!(run(&mut trial.command("submit")).succeeds().report()["partitions"]["frozen"], 2);
    assert_eq!(trial.total(), "31");
}

#[test]
fn a_run_downloads_its_input_once_and_nothing_that_it_has_written() {
    let trial = Trial::new();
    trial.s3.proxy.requests();
    run(&mut trial.command("submit")).succeeds();
    let requests = trial.s3.proxy.requests();
    let downloads = |name: &str| requests.iter().filter(|line| line.starts_with("GET") && line.contains(name)).count();
    assert_eq!([downloads("1/a.csv"), downloads("2/a.csv"), downloads(".parquet")], [1, 1, 0], "{requests:#?}");
}

#[test]
fn a_listing_goes_past_a_thousand_keys() {
    let trial = Trial::new();
    (0..1100).for_each(|file| trial.s3.put(&format!("data/s/year=1/_ignored-{file}"), "x"));
    run(&mut trial.command("submit")).succeeds();
    assert!(trial.s3.proxy.requests().iter().any(|line| line.contains("continuation-token")));
    assert_eq!(trial.total(), "21");
}

#[test]
fn an_object_that_changes_during_the_run_is_named() {
    let trial = Trial::new();
    let running = trial.stopped_at("2/a.csv");
    trial.s3.put("data/s/year=2/a.csv", "n\n99\n");
    running.signal(Signal::CONT);
    running.wait().exits(1).says(&["year=2/a.csv", "changed during the run"]);
}

#[test]
fn large_files_go_in_parts_that_are_aborted_on_failure() {
    let trial = Trial::new();
    trial.add_a_large_table();
    trial.refuse("partNumber=2", "403 Forbidden");
    run(&mut trial.command("submit")).exits(1);
    assert!(trial.s3.proxy.requests().iter().any(|line| line.starts_with("DELETE") && line.contains("uploadId")));
    assert_eq!(trial.output().published(), Vec::<String>::new());

    trial.s3.proxy.set(Faults::Transient);
    run(&mut trial.command("submit")).succeeds();
    assert_eq!(trial.output().table("sum").select("n, m"), json!([[11_249_925_000i64, 150_000]]));
}

#[test]
fn input_is_read_in_ranges_that_are_pinned_to_its_etag() {
    let trial = Trial::new();
    trial.s3.put("data/s/year=3/long.csv", format!("n,padding\n{}", format!("1,{:0999}\n", 0).repeat(10_000)));
    run(&mut trial.command("submit")).succeeds();
    assert_eq!(trial.total(), "10021");
    let reads: Vec<_> = trial.s3.proxy.heads().into_iter().filter(|head| head.contains("long.csv")).collect();
    let is_pinned_range = |head: &String| head.contains("\nrange: bytes=") && head.contains("\nif-match: ");
    assert!(reads.len() > 2 && reads.iter().all(is_pinned_range), "{reads:#?}");
}

#[test]
fn an_upload_that_cannot_be_completed_is_aborted() {
    let trial = Trial::new();
    trial.add_a_large_table();
    let completes = |line: &str| line.starts_with("POST") && line.contains("uploadId");
    trial.s3.proxy.set(Faults::Hook(Box::new(move |line| completes(line).then_some("400 Bad Request"))));
    run(&mut trial.command("submit")).exits(1).says(&["cannot write", "refused the request (400)"]);
    assert!(trial.s3.proxy.requests().iter().any(|line| line.starts_with("DELETE") && line.contains("uploadId")));
    assert_eq!(trial.output().published(), [""; 0]);
}

#[test]
fn every_request_is_tried_again_after_a_server_error_or_throttling() {
    let trial = Trial::new();
    let mut statuses = ["500 Internal Server Error", "503 Slow Down", "429 Too Many Requests"].into_iter().cycle();
    let mut seen = std::collections::HashSet::new();
    trial.s3.proxy.set(Faults::Hook(Box::new(move |line| seen.insert(line.to_owned()).then(|| statuses.next())?)));
    run(&mut trial.command("submit")).succeeds();
    assert_eq!(trial.total(), "21");
}

#[test]
fn a_store_that_keeps_failing_ends_the_run() {
    let trial = Trial::new();
    // A key's words must not be taken for the store's.
    trial.s3.put("data/s/year=3/redirects.csv", "n\n3\n");
    trial.refuse("redirects.csv", "503 Slow Down");
    run(trial.command("submit").env("THRESHER_RETRY_SECONDS", "5"))
        .exits(1)
        .says(&["redirects.csv", "kept failing (503)"]);
    assert!(trial.s3.proxy.requests().iter().filter(|line| line.contains("redirects.csv")).count() > 3);
    assert_eq!(trial.output().published(), [""; 0]);
}

#[test]
fn a_folder_s_old_files_go_right_after_its_new_ones_come() {
    let trial = Trial::new();
    // With one table, no other folder's requests come between.
    trial.project.job(JOB.split_once("[tables.total]").unwrap().0);
    run(&mut trial.command("submit")).succeeds();
    trial.s3.put("data/s/year=2/a.csv", "n\n30\n");
    trial.s3.proxy.requests();
    run(&mut trial.command("submit")).succeeds();
    let mut requests = trial.s3.proxy.requests();
    requests.retain(|line| !line.contains("/lock"));
    let copy = requests.iter().position(|line| line.starts_with("PUT") && line.contains("/output/each/")).unwrap();
    // Only the confirmation of the copy comes between.
    assert_eq!(requests[copy + 1], requests[copy].replacen("PUT", "HEAD", 1));
    assert!(requests[copy + 2].ends_with("?delete"), "{requests:#?}");
    assert_eq!(trial.output().table("each").column("n"), json!([1, 30]));
}
