//! Outputs that earlier builds wrote, in `tests/fixtures`, still open; one of a later format is refused.

use std::fs;

use serde_json::{Value, json};
use thresher_tests::program::repository;
use thresher_tests::{Backend, Outcome, Output, Project, scenarios};

use super::daily::{numbers, stored, total};
use super::state::{copy, staged, warns};

scenarios! {
    [local, cluster] because "the service recovers too; a store has no renames to finish":
        a_journal_of_each_format_is_finished;
    [local; extended: s3] because "a store's manifest and journal are found by listing":
        a_later_format_is_refused,
        a_damaged_manifest_is_named;
    [local, cluster; extended: s3, s3_cluster] because "an old output must open everywhere":
        history_of_format_1_goes_on,
        history_of_format_2_goes_on;
}

fn fixture<'a>(backend: &'a Backend, name: &str) -> Project<'a> {
    fixture_of(1, backend, name)
}

fn fixture_of<'a>(format: u32, backend: &'a Backend, name: &str) -> Project<'a> {
    let (project, folder) = (Project::empty(backend), repository(&format!("tests/fixtures/format-{format}")));
    copy(&folder.join(name), &project.path("output"));
    project.write("job.toml", fs::read(folder.join("job.toml")).unwrap()).input("s/dump.jsonl", "{\"n\": 2}\n");
    project
}

fn runs(project: &Project) -> Outcome {
    project.run_alone(&["runs", "job.toml", "--json"], "")
}

/// The last of Thresher's own files that has this in its name.
fn own_file(project: &Project, name: &str) -> String {
    let files = Output::at(project.path("output/_thresher")).published();
    format!("_thresher/{}", files.iter().rfind(|file| file.contains(name)).unwrap())
}

fn history_of_format_1_goes_on(backend: &Backend) {
    let project = fixture(backend, "history");
    let reports = runs(&project).succeeds().report();
    assert_eq!((&reports[0]["sources"]["s"]["read"], &reports[1]["partitions"]["pruned"]), (&json!(5), &json!(1)));

    project.input("s/2020/02/29/a.jsonl", numbers(&[9])).input("s/2020/03/04/a.jsonl", numbers(&[4]));
    let outcome = project.submit(&[]).succeeds();
    // The dump is judged again for the new epoch. Were digests made in another way now, every stored output would
    // also take its rules for changed, and warn of that.
    assert_eq!((outcome.warnings().lines().count(), outcome.counts("s")), (1, [2, 2, 0, 0]), "{outcome}");
    warns(&outcome, &["date=2020-03-01", "earlier release"]);
    assert_eq!((stored(&project), total(&project)), (json!([[1, 1], [1, 100], [2, 2], [4, 4]]), 107));
    assert_eq!(project.output().rejected("s").reasons("n"), json!([[-1, "positive"]]));
    assert_eq!(project.output().warned("s").reasons("n"), json!([[100, "small"]]));
}

fn history_of_format_2_goes_on(backend: &Backend) {
    let project = fixture_of(2, backend, "history");
    project.run_alone(&["verify", "job.toml"], "").succeeds();
    let job = fs::read_to_string(project.path("job.toml")).unwrap();
    assert_eq!(project.submit(&[]).succeeds().report()["tasks"], json!([]));

    project.run(&["rollback", "job.toml"], &[]).succeeds();
    project.write("job.toml", job.replace("n > 0", "n <> 1")).submit(&[]).succeeds();
    assert_eq!(stored(&project), json!([[1, -1], [1, 100], [2, 2], [29, 9]]));

    let project = fixture_of(2, backend, "stopped");
    project.input("s/dump.jsonl", numbers(&[4])).submit(&["--date", "2020-03-04"]).succeeds();
    assert_eq!(stored(&project), json!([[1, 1], [1, 100], [2, 2], [3, 30], [4, 4]]));
}

#[test]
fn the_upgrade_of_format_1_can_be_rolled_back() {
    let project = fixture(&Backend::Local, "history");
    let before = project.output().snapshot();
    project.submit(&[]).succeeds();
    project.run(&["rollback", "job.toml"], &[]).succeeds();
    project.output().assert_unchanged(&before);
    project.run_alone(&["verify", "job.toml"], "").succeeds();
}

fn a_journal_of_each_format_is_finished(backend: &Backend) {
    for (format, by_runs) in [(1, true), (1, false), (2, false)] {
        let project = fixture_of(format, backend, "interrupted");
        assert_eq!(total(&project), 103);
        if by_runs {
            assert_eq!(runs(&project).succeeds().report()[2]["status"], "succeeded");
            // The release that wrote it made no pages.
            assert!(project.output().text("_runs/20261221T160538Z-bbda/report.html").contains("The run accepted"));
        } else {
            project.submit(&[]).succeeds();
        }
        assert_eq!((stored(&project), total(&project)), (json!([[1, 1], [1, 100], [2, 2], [2, 20], [3, 3]]), 126));
        assert_eq!(project.output().rejected("s").column("n"), json!([-3, -1]));
        assert_eq!(staged(&project.output()), [""; 0]);
    }
}

fn a_later_format_is_refused(backend: &Backend) {
    for name in ["manifest-", "journal"] {
        let project = fixture(backend, "interrupted");
        let (output, file) = (project.output(), own_file(&project, name));
        let mut content: Value = serde_json::from_str(&output.text(&file)).unwrap();
        content["format"] = json!(99);
        project.write(&format!("output/{file}"), content.to_string());
        let (before, waiting) = (output.snapshot(), staged(&output));
        for outcome in [runs(&project), project.submit(&[]), project.submit(&["--full-refresh"])] {
            outcome.exits(1).says(&[&file, "release"]);
        }
        output.assert_unchanged(&before);
        assert_eq!(staged(&output), waiting);
    }
}

fn a_damaged_manifest_is_named(backend: &Backend) {
    let project = fixture(backend, "history");
    let (before, file) = (project.output().snapshot(), own_file(&project, "manifest-"));
    project.write(&format!("output/{file}"), &project.output().text(&file)[..100]);
    project.submit(&[]).exits(1).says(&[&file, "damaged", "backup"]);
    project.output().assert_unchanged(&before);
}
