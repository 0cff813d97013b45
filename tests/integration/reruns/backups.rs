//! A manifest that is damaged or gone, and a backup that is restored in the wrong way.

use std::fs;
use std::process::Command;

use serde_json::json;
use thresher_tests::program::run;
use thresher_tests::{Backend, Output, Project, scenarios};

use super::daily::{JOB, numbers, prune, stored, three_days, total};
use super::state::{copy, warns};

scenarios! {
    [local; extended: s3] because "recovery lists and reads the stored state":
        the_copy_stands_in_for_a_damaged_manifest,
        an_earlier_manifest_never_stands_in,
        files_without_a_manifest_are_refused,
        a_backup_that_is_copied_over_the_output_is_refused;
}

/// The newest of Thresher's own files whose name starts so.
fn newest(project: &Project, start: &str) -> String {
    let files = Output::at(project.path("output/_thresher")).published();
    format!("output/_thresher/{}", files.iter().rfind(|file| file.starts_with(start)).unwrap())
}

fn text(project: &Project, file: &str) -> String {
    fs::read_to_string(project.path(file)).unwrap()
}

fn copy_backup_over_output(project: &Project) {
    run(Command::new("cp").args(["-r", "backup/.", "output"]).current_dir(project.root())).succeeds();
}

fn the_copy_stands_in_for_a_damaged_manifest(backend: &Backend) {
    let project = three_days(backend, JOB);
    project.remove("data/s/2020");
    let damages: [fn(&str) -> Option<String>; 3] = [
        |json| Some(json[..100].to_owned()),
        // This is still a manifest, of other days.
        |json| Some(json.replace("\"pruned_before\":null", "\"pruned_before\":\"2020-03-03\"")),
        |_| None,
    ];
    for (day, damage) in (4..).zip(damages) {
        let (file, before) = (newest(&project, "manifest-"), total(&project));
        match damage(&text(&project, &file)) {
            Some(json) => project.write(&file, json),
            None => project.remove(&file),
        };
        let answer = project.run_alone(&["query", "job.toml", "SELECT sum(n) FROM each"], "").succeeds();
        assert!(answer.stdout.contains(&before.to_string()), "{answer}");
        project.input(&format!("s/2020/03/0{day}/a.jsonl"), numbers(&[day]));
        warns(&project.submit(&[]).succeeds(), &["manifest-", "its copy was used"]);
        assert_eq!(total(&project), before + i64::from(day));
    }

    // A run with nothing to do repairs either file from the other.
    let files = ["manifest-", "copy-of-manifest-"].map(|start| newest(&project, start));
    let intact = text(&project, &files[0]);
    for file in &files {
        project.write(file, "").submit(&[]).succeeds();
        assert_eq!(text(&project, file), intact);
    }
}

fn an_earlier_manifest_never_stands_in(backend: &Backend) {
    let project = three_days(backend, JOB);
    let files = |project: &Project| ["manifest-", "copy-of-manifest-"].map(|start| newest(project, start));
    let earlier = files(&project).map(|file| (text(&project, &file), file));
    project.input("s/2020/03/04/a.jsonl", numbers(&[4])).submit(&[]).succeeds();
    let (before, latest) = (project.output().snapshot(), files(&project));
    for ((json, earlier), latest) in earlier.iter().zip(&latest) {
        project.write(earlier, json).write(latest, "{");
    }
    project.submit(&[]).exits(1).says(&[&latest[0], "no intact copy", "backup"]);
    project.remove(&latest[0]).remove(&latest[1]).submit(&[]).exits(1).says(&["day=4/part-", "not in the manifest"]);
    project.output().assert_unchanged(&before);
}

fn files_without_a_manifest_are_refused(backend: &Backend) {
    let project = three_days(backend, JOB);
    project.remove("output/_thresher").remove("output/total.csv").remove("output/rejected").remove("output/warned");
    project.remove("data/s/2020").input("s/2020/03/04/a.jsonl", numbers(&[4]));
    let before = project.output().snapshot();
    for job in [JOB.to_owned(), JOB.replace("each", "renamed")] {
        project.job(&job).submit(&[]).exits(1).says(&["no manifest", "each/year=2020/month=3/day=1/part-"]);
    }
    let queries = ["FROM renamed", "FROM rejected.s"].map(|sql| vec!["query", "job.toml", sql]);
    for command in queries.iter().chain([&vec!["explain", "job.toml"]]) {
        project.run_alone(command, "").exits(1).says(&["no manifest"]);
    }
    project.output().assert_unchanged(&before);
}

fn a_backup_that_is_copied_over_the_output_is_refused(backend: &Backend) {
    let project = three_days(backend, JOB);
    copy(&project.path("output"), &project.path("backup"));
    project.input("s/2020/03/02/a.jsonl", numbers(&[5])).submit(&[]).succeeds();
    let files = |project: &Project| {
        let own = Output::at(project.path("output/_thresher")).published();
        let own = own.iter().filter(|file| file.starts_with("tables/") || file.starts_with("state/"));
        Vec::from_iter(own.map(|file| format!("_thresher/{file}")).chain(project.output().published()))
    };
    let live = files(&project);
    copy_backup_over_output(&project);

    let returned: Vec<String> = files(&project).into_iter().filter(|file| !live.contains(file)).collect();
    assert_eq!((returned.len(), total(&project)), (4, 106));
    project.submit(&[]).exits(1).says(&[&returned[0], &returned[1], "empty folder"]);
    for file in &returned {
        project.remove(&format!("output/{file}"));
    }
    // The old total.csv has the size of the new one.
    warns(&project.submit(&[]).succeeds(), &["total.csv", "altered"]);
    assert_eq!((stored(&project), total(&project)), (json!([[1, 1], [1, 100], [2, 5], [3, 3]]), 109));
    assert_eq!(project.submit(&[]).succeeds().warnings(), "");
}

#[test]
fn a_pruned_day_that_a_backup_brings_back_is_refused() {
    let project = three_days(&Backend::Local, JOB);
    copy(&project.path("output"), &project.path("backup"));
    prune(&project, "2020-03-02", &[]).succeeds();
    copy_backup_over_output(&project);
    project.submit(&[]).exits(1).says(&["each/year=2020/month=3/day=1/part-", "rejected/s/year=2020"]);

    copy(&project.path("backup"), &project.path("output"));
    project.submit(&[]).succeeds();
    assert_eq!(total(&project), 106);
}

#[test]
fn another_output_may_lie_in_the_output_and_be_its_input() {
    let first = three_days(&Backend::Local, JOB);
    let project = Project::new(&Backend::Local, "[sources.s]\npath = '../output/raw'\ncolumns.n = 'int'");
    copy(&first.path("output/each"), &project.path("output/raw"));
    copy(&first.path("output"), &project.path("output/other"));
    assert_eq!(project.submit(&[]).succeeds().counts("s"), [4, 4, 0, 0]);
}
