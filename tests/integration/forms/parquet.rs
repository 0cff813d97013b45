//! Parquet from other writers.

use serde_json::json;
use thresher_tests::program::{python, run};
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local; extended: s3_cluster] because "other writers' files are read in ranges, by workers":
        every_writer_gives_the_same_row;
}

fn every_writer_gives_the_same_row(backend: &Backend) {
    let job = r#"
        [sources.s]
        partition_by = ["year"]
        [sources.s.columns]
        year = "int"
        code = { type = "text", digits = 5 }
        x = "double"
        name = "text"
        at = "timestamp"
        time = "duration"
        id = "text"
        note = { type = "text", optional = true }
        [tables.t]
        sql = "SELECT *, to_char(at, '%F %R') AS utc FROM s"
    "#;
    let project = Project::new(backend, job);
    let mut command = python("tests/integration/forms/save.py");
    run(command.args(["parquet", "data/s/year=2023"]).current_dir(project.root())).succeeds();
    let outcome = project.submit(&[]).succeeds();
    assert_eq!((outcome.counts("s"), outcome.warnings().lines().count()), ([4, 4, 0, 0], 1));
    assert!(outcome.warnings().contains("lack 1 declared column: `note`"), "{outcome}");
    let row = json!([
        2023,
        "01001",
        167.14,
        "corn",
        "2019-11-28 23:00",
        1800.0,
        "00112233-4455-6677-8899-aabbccddeeff",
        null
    ]);
    assert_eq!(project.output().table("t").select("year, code, x, name, utc, time, id, note"), json!(vec![row; 4]));
}
