//! What else lies in a source's folders, and how they are named.

use std::os::unix::fs::symlink;

use serde_json::json;
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local; extended: s3, minio, azurite] because "odd names must survive as object keys":
        what_tools_leave_behind_is_no_input,
        a_value_from_a_folder_stays_inside_the_output;
}

const JOB: &str = r#"
    [sources.s]
    partition_by = ["place"]
    columns = { place = "text", n = "int" }
    [tables.t]
    partition_by = ["place"]
    sql = "SELECT * FROM s"
"#;

fn what_tools_leave_behind_is_no_input(backend: &Backend) {
    let project = Project::new(backend, JOB);
    project.input("s/place=Côte d’Or/données 1.csv", "n\n1\n");
    for file in ["_SUCCESS", "place=a/.a.csv.crc", "_temporary/0/a.csv", ".DS_Store", "README.md"] {
        project.input(&format!("s/{file}"), "n\n2\n");
    }
    let mut skipped = vec!["README.md was skipped"];
    // A store has no links.
    if !matches!(backend, Backend::S3(..)) {
        symlink("..", project.path("data/s/place=a/loop")).unwrap();
        skipped.push("loop was skipped");
    }
    let outcome = project.submit(&[]).succeeds();
    assert_eq!(project.output().table("t").select("place, n"), json!([["Côte d’Or", 1]]));
    assert_eq!(outcome.warnings().lines().count(), skipped.len(), "{outcome}");
    outcome.says(&skipped);
}

fn a_value_from_a_folder_stays_inside_the_output(backend: &Backend) {
    let project = Project::new(backend, JOB);
    project
        .input("s/place=..%2Fx/a.csv", "n\n1")
        .input("s/place=a%2fb/a.csv", "n\n2")
        .input("s/place=5%/a.csv", "n\n3");
    project.submit(&[]).succeeds();
    assert_eq!(project.output().partitions("t"), ["place=..%2Fx", "place=5%25", "place=a%2Fb"]);
    assert_eq!(project.output().table("t").select("n, place"), json!([[1, "../x"], [2, "a/b"], [3, "5%"]]));
}
