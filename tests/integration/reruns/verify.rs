//! `verify` names every difference between an output and its manifest, and `--repair` mends what it can.

use std::fs;

use serde_json::json;
use thresher_tests::{Backend, Output, Project, scenarios};

use super::daily::{JOB, numbers, three_days, total, with_keys};
use super::state::contents;

scenarios! {
    [local]: what_cannot_be_rebuilt_stays_named, a_repair_names_the_commits_that_it_gives_up;
    [local, cluster; extended: s3] because "a repair is a run, and moves files": every_difference_is_named_and_repaired;
}

/// The one file in a folder of the output.
fn file_in(project: &Project, folder: &str) -> String {
    format!("{folder}/{}", Output::at(project.output().path(folder)).published()[0])
}

/// Changes a byte near a file's start, and so leaves its size and its footer.
fn flip(project: &Project, file: &str) {
    let mut bytes = fs::read(project.output().path(file)).unwrap();
    bytes[6] ^= 1;
    project.write(&format!("output/{file}"), bytes);
}

fn differences(project: &Project) -> Vec<String> {
    let outcome = project.run_alone(&["verify", "job.toml", "--json"], "");
    let report = outcome.report();
    let mut paths = Vec::from_iter(
        report["differences"].as_array().unwrap().iter().map(|found| found["path"].as_str().unwrap().to_owned()),
    );
    outcome.exits(i32::from(!paths.is_empty()));
    paths.sort();
    paths
}

fn every_difference_is_named_and_repaired(backend: &Backend) {
    let project = three_days(backend, &with_keys("history = 'keep'"));
    assert_eq!(differences(&project), [""; 0]);
    let before = contents(&project.output());
    let [rows, table, rejected] = [
        "_thresher/rows/s/year=2020/month=3/day=2",
        "each/year=2020/month=3/day=3",
        "rejected/s/year=2020/month=3/day=1",
    ]
    .map(|folder| file_in(&project, folder));
    let stray = "each/year=2020/month=3/day=1/part-0123456789abcdef.parquet";
    project.write(&format!("output/{stray}"), fs::read(project.output().path(&table)).unwrap());
    [&rows, &table, "total.csv"].into_iter().for_each(|file| flip(&project, file));
    project.remove(&format!("output/{rejected}")).remove("data/s/2020/03/01").remove("data/s/2020/03/03");
    assert_eq!(differences(&project), [&rows, stray, &table, &rejected, "total.csv"]);

    project.input("s/2020/03/04/a.jsonl", numbers(&[4]));
    project.run(&["verify", "job.toml", "--repair"], &[]).succeeds().says(&[stray, "set-aside"]);
    assert_eq!((differences(&project), contents(&project.output())), (Vec::new(), before));
    assert_eq!(Output::at(project.path("output/_thresher/set-aside")).published().len(), 1);
}

fn what_cannot_be_rebuilt_stays_named(backend: &Backend) {
    let project = three_days(backend, JOB);
    let [frozen, other] =
        ["rejected/s/year=2020/month=3/day=1", "each/year=2020/month=3/day=2"].map(|folder| file_in(&project, folder));
    [&frozen, &other].into_iter().for_each(|file| flip(&project, file));
    project.remove("data/s/2020/03/01");
    project.run(&["verify", "job.toml", "--repair"], &[]).exits(1).says(&["all else is repaired", &frozen, "`drop`"]);
    assert_eq!((differences(&project), total(&project)), (vec![frozen], 106));

    project.run(&["drop", "job.toml", "--source", "s", "--partition", "date=2020-03-01"], &[]).succeeds();
    project.run(&["verify", "job.toml", "--repair"], &[]).succeeds();
    assert_eq!((differences(&project), project.output().table("each").column("n")), (Vec::new(), json!([2, 3])));
}

fn a_repair_names_the_commits_that_it_gives_up(backend: &Backend) {
    let project = three_days(backend, JOB);
    project.input("s/2020/03/04/a.jsonl", numbers(&[4])).submit(&[]).succeeds();
    project.remove(&format!("output/{}", file_in(&project, "each/year=2020/month=3/day=2")));
    project.run(&["verify", "job.toml", "--repair"], &[]).succeeds().says(&["the commits of these runs", "given up"]);
}
