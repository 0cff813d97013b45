//! A run that dies or fails at any step leaves each folder wholly old or wholly new, and is finished or undone.
//!
//! That is the promise of a disk. `s3::crashes` tests the weaker one of a store.

use std::collections::BTreeMap;
use std::process::Command;
use std::thread;
use std::time::Instant;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use thresher_tests::program::{Running, run};
use thresher_tests::{Backend, Outcome, Output, Project, extended};

use super::daily::{JOB, numbers, three_days, with_keys};
use super::state::{contents, copy, staged};

extended! {
    because "each runs the job many times; `death_at_every_step` stays quick":
        a_write_error_at_every_step,
        death_at_every_step_of_pruning,
        death_at_every_step_of_dropping,
        death_at_every_step_of_a_rollback,
        death_at_every_step_of_storing_rows,
        death_at_every_step_of_a_first_run,
        death_at_every_step_of_recovery;
}

type Contents = BTreeMap<String, Vec<String>>;

const SUBMIT: &[&str] = &["submit", "job.toml"];

/// An output in `before`, and a command that turns the old contents into the new.
struct Change {
    project: Project<'static>,
    command: &'static [&'static str],
    old: Contents,
    new: Contents,
    /// What must work once the change is made, however it was interrupted.
    afterwards: fn(&Project),
}

impl Change {
    fn new(project: Project<'static>, command: &'static [&'static str]) -> Self {
        copy(&project.path("output"), &project.path("before"));
        run(&mut project.coordinator(command)).succeeds();
        let (old, new) = (contents(&Output::at(project.path("before"))), contents(&project.output()));
        assert_ne!(old, new);
        Self { project, command, old, new, afterwards: |_| {} }
    }

    /// Folders are replaced, added and removed, with and without another's files in them, beside a frozen day.
    fn of_every_kind(command: &'static [&'static str]) -> Self {
        let project = three_days(&Backend::Local, &format!("{JOB}[tables.whole]\nsql = 'SELECT n FROM each'"));
        project.remove("data/s/2020/03/03").input("s/2020/03/01/a.jsonl", numbers(&[5]));
        project.input("s/2020/03/02/a.jsonl", numbers(&[-2])).input("s/2020/04/01/a.jsonl", numbers(&[4]));
        for folder in ["each/year=2020/month=3/day=1", "each/year=2020/month=3/day=2", "whole/notes"] {
            project.write(&format!("output/{folder}/mine.txt"), "mine");
        }
        Self::new(project, command)
    }

    /// The command, on the output as it was before.
    fn again(&self) -> Command {
        copy(&self.project.path("before"), &self.project.path("output"));
        self.project.coordinator(self.command)
    }

    /// Checks what an interrupted command left, and recovers by `runs` or by the command itself.
    /// Returns whether `runs` found it committed.
    fn recover(&self, interrupted: &Outcome, by_runs: bool) -> Option<bool> {
        let (project, output) = (&self.project, self.project.output());
        let left = contents(&output);
        // Another's file leaves with the old folder, and is put back in the next step.
        let folders = self.old.keys().chain(self.new.keys()).chain(left.keys());
        for folder in folders.filter(|folder| !folder.ends_with("mine.txt")) {
            let whole = [&self.old, &self.new].iter().any(|state| state.get(folder) == left.get(folder));
            assert!(whole, "{folder} is neither old nor new: {:?}\n{interrupted}", left.get(folder));
        }
        let committed = by_runs.then(|| {
            run(&mut project.coordinator(&["runs", "job.toml"])).succeeds();
            let found = contents(&output);
            assert!(found == self.new || (found == self.old && left == self.old), "{found:#?}\n{interrupted}");
            found == self.new
        });
        if committed != Some(true) {
            run(&mut project.coordinator(self.command)).succeeds();
        }
        assert_eq!(contents(&output), self.new, "{interrupted}");
        assert_eq!(staged(&output), [""; 0], "{interrupted}");
        run(&mut project.coordinator(&["verify", "job.toml"])).succeeds();
        committed
    }

    fn survives_every(&self, fault: &str) {
        let mut committed = Vec::new();
        for step in 1.. {
            let outcome = run(self.again().env("THRESHER_FAULT", format!("{fault}:{step}")));
            if outcome.code.is_some() && !outcome.stderr.contains("fault injected") {
                outcome.succeeds();
                break;
            }
            match outcome.code {
                Some(0) => assert_eq!(contents(&self.project.output()), self.new, "{outcome}"),
                Some(code) => assert!(code == 1 && outcome.stderr.contains("output"), "{outcome}"),
                None => assert_eq!(fault, "abort"),
            }
            // A second rollback would undo the first.
            committed.extend(self.recover(&outcome, step % 3 != 0 || self.command[0] == "rollback"));
            (self.afterwards)(&self.project);
        }
        assert!(committed.is_sorted() && committed.contains(&false) && committed.contains(&true), "{committed:?}");
    }
}

#[test]
fn death_at_every_step() {
    Change::of_every_kind(SUBMIT).survives_every("abort");
}

fn a_write_error_at_every_step() {
    Change::of_every_kind(SUBMIT).survives_every("error");
}

fn death_at_every_step_of_pruning() {
    Change::new(three_days(&Backend::Local, JOB), &["prune", "job.toml", "--before", "2020-03-02"])
        .survives_every("abort");
}

/// Stored rows are all that is left of the first day.
fn with_stored_rows() -> Project<'static> {
    let project = three_days(&Backend::Local, &with_keys("history = 'keep'"));
    project.remove("data/s/2020/03/01").submit(&[]).succeeds();
    project
}

/// The sum of the stored rows, after a rollback.
fn rolled_back(project: &Project) -> String {
    run(&mut project.coordinator(&["rollback", "job.toml"])).succeeds();
    let query = ["query", "job.toml", "SELECT sum(n) AS n FROM stored.s", "--format", "csv"];
    run(&mut project.coordinator(&query)).succeeds().stdout
}

const DROP: &[&str] = &["drop", "job.toml", "--source", "s", "--partition", "date=2020-03-01"];

fn death_at_every_step_of_dropping() {
    let afterwards = |project: &Project| assert_eq!(rolled_back(project), "n\n106\n");
    Change { afterwards, ..Change::new(with_stored_rows(), DROP) }.survives_every("abort");
}

fn death_at_every_step_of_a_rollback() {
    let project = with_stored_rows();
    run(&mut project.coordinator(DROP)).succeeds();
    let afterwards = |project: &Project| assert_eq!(rolled_back(project), "n\n5\n");
    Change { afterwards, ..Change::new(project, &["rollback", "job.toml"]) }.survives_every("abort");
}

fn death_at_every_step_of_storing_rows() {
    let project = with_stored_rows();
    project.input("s/2020/03/01/late.jsonl", numbers(&[7])).input("s/dump.jsonl", numbers(&[4]));
    let afterwards = |project: &Project| assert_eq!(rolled_back(project), "n\n106\n");
    Change { afterwards, ..Change::new(project, &["submit", "job.toml", "--date", "2020-03-04"]) }
        .survives_every("abort");
}

fn death_at_every_step_of_a_first_run() {
    let project = Project::new(&Backend::Local, JOB);
    project.input("s/2020/03/01/a.jsonl", numbers(&[1, -1])).write("output/mine.txt", "mine");
    Change::new(project, SUBMIT).survives_every("abort");
}

fn death_at_every_step_of_recovery() {
    let change = Change::of_every_kind(SUBMIT);
    let (project, output) = (&change.project, change.project.output());
    for step in 1.. {
        run(change.again().env("THRESHER_FAULT", format!("abort:{step}")));
        if contents(&output) != change.old {
            break;
        }
    }
    copy(&project.path("output"), &project.path("before"));
    for step in 1.. {
        copy(&project.path("before"), &project.path("output"));
        let outcome = run(project.coordinator(&["runs", "job.toml"]).env("THRESHER_FAULT", format!("abort:{step}")));
        assert_eq!(change.recover(&outcome, true), Some(true));
        if outcome.code.is_some() {
            return assert!(step > 1, "{outcome}");
        }
    }
}

#[test]
fn death_at_random_instants() {
    let change = Change::of_every_kind(SUBMIT);
    let start = Instant::now();
    run(&mut change.again()).succeeds();
    let (length, mut rng) = (start.elapsed(), StdRng::seed_from_u64(9));
    for round in 0..16 {
        let running = Running::start(&mut change.again());
        thread::sleep(length.mul_f64(rng.random_range(0.2..1.0)));
        change.recover(&running.kill(), round % 2 == 0);
    }
}

#[test]
fn runs_that_start_together_never_both_write() {
    let change = Change::of_every_kind(SUBMIT);
    for _ in 0..4 {
        let running = [change.again(), change.project.coordinator(SUBMIT), change.project.coordinator(SUBMIT)]
            .map(|mut command| Running::start(command.arg("--json")));
        let (done, refused): (Vec<_>, Vec<_>) =
            running.map(Running::wait).into_iter().partition(|outcome| outcome.code == Some(0));
        assert_eq!(done.iter().filter(|outcome| outcome.counts("s")[0] > 0).count(), 1);
        for outcome in refused {
            let named = done.iter().any(|first| outcome.stderr.contains(first.report()["run"].as_str().unwrap()));
            assert!(outcome.code == Some(1) && named, "{outcome}");
        }
        assert_eq!(contents(&change.project.output()), change.new);
    }
}

#[test]
fn a_second_run_names_the_first_until_that_dies() {
    let project = three_days(&Backend::Local, JOB);
    let endless = "SELECT max(value % 7) AS n FROM generate_series(1, 1000000000000000)";
    project.write(
        "slow.toml",
        format!("name = 'test'\ninput = 'data'\noutput = 'output'\n{JOB}[tables.slow]\nsql = '{endless}'"),
    );
    let before = project.output().snapshot();
    let first = Running::start(&mut project.submission("slow.toml", &["--threads", "1"]));
    let process = first.id().to_string();
    let holds_lock = || std::fs::read_to_string(project.path("output/_thresher/lock")).unwrap().contains(&process);
    assert!((0..6000).any(|_| {
        thread::sleep(std::time::Duration::from_millis(10));
        holds_lock()
    }));

    project.submit(&[]).exits(1).says(&[&process]);
    run(&mut project.coordinator(&["prune", "job.toml", "--before", "2020-03-03"])).exits(1).says(&[&process]);
    run(&mut project.coordinator(&["runs", "job.toml"])).succeeds();
    assert_eq!(first.kill().code, None);
    project.submit(&[]).succeeds();
    project.output().assert_unchanged(&before);
}
