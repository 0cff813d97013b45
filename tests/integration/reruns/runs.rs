//! Past runs: their list, the bound on their number, and whose output they are in.

use std::fs;

use serde_json::{Value, json};
use thresher_tests::{Backend, Project, scenarios};

use super::daily::{JOB, numbers, prune, three_days};
use super::state::copy;

scenarios! {
    [local]: no_command_touches_the_output_of_another_job;
    [local; extended: s3] because "reports are listed and deleted":
        runs_are_listed_in_order_with_their_quality,
        old_reports_go_and_the_latest_gated_run_stays;
}

fn gated_job() -> String {
    JOB.replace("columns =", "max_rejected_percent = 50\ncolumns =")
}

fn listed(project: &Project) -> Vec<Value> {
    project.run_alone(&["runs", "job.toml", "--json"], "").succeeds().report().as_array().unwrap().clone()
}

fn runs_are_listed_in_order_with_their_quality(backend: &Backend) {
    let project = three_days(backend, &gated_job());
    let gated = project.input("s/2020/03/04/a.jsonl", numbers(&[-4])).submit(&[]).exits(3).report();
    project.input("s/2020/03/04/b.parquet", "PAR1 and no more").submit(&[]).exits(1);

    let runs = listed(&project);
    assert_eq!(Vec::from_iter(runs.iter().map(|run| &run["status"])), ["succeeded", "gated", "failed"]);
    assert_eq!(runs[1], gated);
    let outcome = project.run_alone(&["runs", "job.toml"], "").succeeds();
    let line = outcome.stdout.lines().find(|line| line.contains(gated["run"].as_str().unwrap())).unwrap();
    assert!(["gated", "100", "positive"].iter().all(|text| line.contains(text)), "{outcome}");
}

fn old_reports_go_and_the_latest_gated_run_stays(backend: &Backend) {
    // In S3 each costs several requests, so there are only a few more than are kept.
    let past_runs = if matches!(backend, Backend::S3(..)) { 210 } else { 1200 };
    let project = three_days(backend, &gated_job());
    let output = project.output();
    let succeeded = listed(&project).remove(0);
    let gated = project.input("s/2020/03/04/a.jsonl", numbers(&[-4])).submit(&[]).exits(3).report();

    // Years of runs would take too long, so they are copies, of which the two oldest were gated.
    let name = |at: usize| format!("2001{:02}{:02}T{:02}0000Z-0000", at / 600 + 1, at / 24 % 25 + 1, at % 24);
    for at in 0..past_runs {
        let mut report = if at < 2 { gated.clone() } else { succeeded.clone() };
        let folder = output.path(&format!("_runs/{}", name(at)));
        copy(&output.path(&format!("_runs/{}", report["run"].as_str().unwrap())), &folder);
        report["run"] = json!(name(at));
        report["started"] = json!(format!("2001-01-01T00:{:02}:{:02}Z", at / 60, at % 60));
        fs::write(folder.join("report.json"), report.to_string()).unwrap();
    }
    project.remove(&format!("output/_runs/{}", gated["run"].as_str().unwrap()));
    let note = format!("_runs/{}/note.txt", name(5));
    project.write(&format!("output/{note}"), "mine").write("output/_runs/0-mine/note.txt", "mine");

    let latest = project.remove("data/s/2020/03/04").submit(&[]).succeeds().report();
    let runs = listed(&project);
    assert!(runs.len() < past_runs, "{} reports are kept", runs.len());
    assert_eq!((&runs[0]["run"], runs.last().unwrap()), (&json!(name(1)), &latest));
    assert_eq!(output.table(&format!("_runs/{}", name(1))).column("n"), json!([-4]));
    assert!(!output.path(&format!("_runs/{}", name(0))).exists());
    assert_eq!([output.text(&note), output.text("_runs/0-mine/note.txt")], ["mine"; 2]);
}

fn no_command_touches_the_output_of_another_job(backend: &Backend) {
    let project = three_days(backend, JOB);
    let before = project.output().snapshot();
    project.write("job.toml", format!("name = 'another'\ninput = 'data'\noutput = 'output'\n{JOB}"));
    for outcome in [project.submit(&["--full-refresh"]), prune(&project, "2020-03-03", &[])] {
        assert!(matches!(outcome.code, Some(1 | 2)), "{outcome}");
        outcome.says(&["another", "test"]);
    }
    project.output().assert_unchanged(&before);
    assert_eq!(listed(project.job(JOB)).len(), 1);
}
