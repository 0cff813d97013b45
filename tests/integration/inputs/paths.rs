//! Patterns in `path`, and days in the names of folders and files.

use serde_json::json;
use thresher_tests::{Backend, scenarios};

use super::{job, project, rows};

scenarios! {
    [local; extended: s3] because "a pattern is held against what the store lists":
        a_pattern_chooses_files_and_folders;
    [local]:
        a_day_may_be_packed_or_in_a_files_name;
}

fn a_pattern_chooses_files_and_folders(backend: &Backend) {
    let project = project(backend, "", "id = 'int'");
    for (id, path) in ["a.csv", "b.txt", "eu/c.csv", "eu/x/d.csv", "us/e.csv"].iter().enumerate() {
        project.input(&format!("s/{path}"), format!("id\n{id}\n"));
    }
    for (pattern, expected) in [
        ("s/*.csv", json!([0])),
        ("s/**/*.csv", json!([0, 2, 3, 4])),
        ("s/e?", json!([2, 3])),
        ("*/{eu,us}/*.csv", json!([2, 4])),
    ] {
        project.job(&job(&format!("path = '{pattern}'"), "id = 'int'")).submit(&[]).succeeds();
        assert_eq!(project.output().table("t").column("id"), expected, "{pattern}");
    }
    let fresh = super::project(backend, "path = 's/*.json'", "id = 'int'");
    fresh.input("s/a.csv", "id\n1\n").submit(&[]).exits(1).says(&["no file here fits `*.json`"]);
}

fn a_day_may_be_packed_or_in_a_files_name(backend: &Backend) {
    let project = project(backend, "partition_by_date = ['y', 'm', 'd']", "id = 'int'");
    let paths =
        ["20240301/a.csv", "dt=20240302/a.csv", "a_2024-03-03.csv", "2024/03/04/a_20240101.csv", "a_05-03-2024.csv"];
    paths.iter().enumerate().for_each(|(id, path)| _ = project.input(&format!("s/{path}"), format!("id\n{id}\n")));
    let outcome = project.submit(&["--date", "2024-03-09"]).succeeds();
    assert!(outcome.warnings().contains("`05-03-2024` in its path is not taken for its day"), "{outcome}");
    assert_eq!(rows(&project, "SELECT id, d FROM t"), json!([[0, 1], [1, 2], [2, 3], [3, 4], [4, 9]]));
}
