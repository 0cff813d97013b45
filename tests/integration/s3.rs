//! What only an object store has. Scenarios marked `also_on_s3` run on it too, through a proxy that fails.

use std::process::Command;
use std::sync::mpsc::channel;

use serde_json::json;
use thresher_tests::program::{Running, Signal, run};
use thresher_tests::s3::{KEY, S3, SECRET};
use thresher_tests::{Backend, Faults, Output, Project};

const JOB: &str = r#"
    [sources.s]
    partition_by = ["year"]
    columns = { year = "int", n = "int" }
    checks = { positive = "n > 0" }
    [tables.each]
    partition_by = ["year"]
    sql = "SELECT * FROM s"
    [tables.total]
    file = "total.csv"
    sql = "SELECT sum(n) AS total FROM each"
"#;

struct Trial {
    project: Project<'static>,
    s3: S3,
}

impl Trial {
    fn new() -> Self {
        let trial = Self { project: Project::new(&Backend::Local, JOB), s3: S3::new(Faults::None) };
        trial.s3.put("data/s/year=1/a.csv", "n\n1\n-1\n");
        trial.s3.put("data/s/year=2/a.csv", "n\n20\n");
        trial
    }

    fn command(&self, name: &str) -> Command {
        let mut command = self.project.coordinator(&[name, "job.toml", "--json"]);
        command.args(["--input", &self.s3.url("data"), "--output", &self.s3.url("output")]).envs(self.s3.variables());
        command
    }

    fn output(&self) -> Output {
        self.s3.download("output", &self.project.path("output"));
        self.project.output()
    }

    fn total(&self) -> String {
        self.output().csv("total.csv")[1][0].clone()
    }

    /// Starts a run, and freezes it when it is about to send a request with this text in its first line.
    fn stopped_at(&self, text: &'static str) -> Running {
        let ((reached, has_reached), (go_on, may_go_on)) = (channel(), channel());
        let mut first = true;
        self.s3.proxy.set(Faults::Hook(Box::new(move |line| {
            (line.contains(text) && std::mem::take(&mut first)).then(|| {
                reached.send(()).unwrap();
                may_go_on.recv().unwrap()
            })
        })));
        let running = Running::start(&mut self.command("submit"));
        has_reached.recv_timeout(std::time::Duration::from_secs(120)).unwrap();
        running.signal(Signal::STOP);
        // It sends the request again when it wakes.
        go_on.send("503 Slow Down").unwrap();
        running
    }
}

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
fn a_listing_goes_past_a_thousand_keys() {
    let trial = Trial::new();
    (0..1100).for_each(|file| trial.s3.put(&format!("data/s/year=1/_ignored-{file}"), "x"));
    run(&mut trial.command("submit")).succeeds();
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
    let noise = "SELECT value, sha512(CAST(value AS text)) AS noise FROM (SELECT unnest(range(300000)) AS value)";
    trial.project.job(&format!(
        "{JOB}[tables.big]\nsql = '{noise}'\n[tables.sum]\nsql = 'SELECT sum(value) n, count(noise) m FROM big'"
    ));
    trial.s3.proxy.set(Faults::Hook(Box::new(|line| line.contains("partNumber=2").then_some("403 Forbidden"))));
    run(&mut trial.command("submit")).exits(1);
    assert!(trial.s3.proxy.requests().iter().any(|line| line.starts_with("DELETE") && line.contains("uploadId")));
    assert_eq!(trial.output().published(), Vec::<String>::new());

    trial.s3.proxy.set(Faults::Passing);
    run(&mut trial.command("submit")).succeeds();
    assert_eq!(trial.output().table("sum").select("n, m"), json!([[44_999_850_000i64, 300_000]]));
}

#[test]
fn a_second_run_fails_and_names_the_first() {
    let (trial, cluster) = (Trial::new(), |s3: &S3| thresher_tests::Cluster::start_with(0, s3.variables()));
    let cluster = cluster(&trial.s3);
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
fn death_or_an_error_at_every_step_is_finished_or_undone() {
    for fault in ["abort", "error"] {
        let mut totals = Vec::new();
        for step in 1.. {
            let trial = Trial::new();
            run(&mut trial.command("submit")).succeeds();
            trial.s3.put("data/s/year=1/a.csv", "n\n2\n");
            trial.s3.put("output/each/year=1/mine.txt", "mine");
            let outcome = run(trial.command("submit").env("THRESHER_FAULT", format!("{fault}:{step}")));
            if outcome.code.is_some() && !outcome.stderr.contains("fault injected") {
                break;
            }
            run(&mut trial.command("runs")).succeeds();
            let (total, output) = (trial.total(), trial.output());
            let expected = if total == "21" { (json!([1, 20]), 1) } else { (json!([2, 20]), 0) };
            assert_eq!((output.table("each").column("n"), output.rejected("s").len()), expected, "{outcome}");
            totals.push(total);

            run(&mut trial.command("submit")).succeeds();
            assert_eq!((trial.total(), trial.output().text("each/year=1/mine.txt")), ("22".into(), "mine".into()));
            assert!(trial.s3.objects("output/_thresher/staging").is_empty());
        }
        assert!(totals.is_sorted() && totals.first() != totals.last(), "{totals:?}");
    }
}

#[test]
fn a_store_without_conditional_writes_is_refused() {
    let trial = Trial::new();
    trial.s3.proxy.set(Faults::NoConditions);
    run(&mut trial.command("submit")).exits(1).says(&["ignores conditional writes"]);
    trial.s3.proxy.set(Faults::Hook(Box::new(|line| line.starts_with("PUT").then_some("501 Not Implemented"))));
    run(&mut trial.command("submit")).exits(1).says(&["has no conditional writes"]);
    assert_eq!(trial.output().published(), Vec::<String>::new());
}

#[test]
fn each_wrong_setting_has_its_message_and_none_shows_a_secret() {
    let trial = Trial::new();
    let fails = |command: &mut Command, texts: &[&str]| {
        let outcome = run(command).exits(1).says(texts);
        let shown = outcome.stdout + &outcome.stderr;
        assert!([KEY, SECRET, "wrong-secret"].iter().all(|secret| !shown.contains(secret)), "{shown}");
    };
    let reading = |url: &str| {
        let mut command = trial.project.coordinator(&["submit", "job.toml", "--json", "--input", url]);
        command.envs(trial.s3.variables());
        command
    };
    fails(&mut reading("s3://nonesuch/data"), &["s3://nonesuch/data", "the bucket does not exist"]);
    fails(&mut reading(&trial.s3.url("nothing")), &["the source `s` is missing"]);
    fails(trial.command("submit").env("AWS_SECRET_ACCESS_KEY", "wrong-secret"), &["access is denied"]);
    // Should the product ever ask for a role here, it asks the proxy and no cloud.
    let mut keyless = trial.command("submit");
    keyless.env_remove("AWS_ACCESS_KEY_ID").env_remove("AWS_SECRET_ACCESS_KEY");
    fails(keyless.env("AWS_METADATA_ENDPOINT", &trial.s3.variables()[0].1), &["no credentials were found"]);
    trial.s3.proxy.set(Faults::Hook(Box::new(|line| line.starts_with("PUT").then_some("403 Forbidden"))));
    fails(&mut trial.command("submit"), &["cannot write", "access is denied"]);
    let outcome = run(&mut reading(&format!("s3://{KEY}:{SECRET}@tests/data")))
        .exits(2)
        .says(&["credentials go in the environment"]);
    assert!(!outcome.stderr.contains(SECRET));
}
