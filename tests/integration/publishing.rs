//! A run publishes all or nothing, and replaces what it finds.

use serde_json::json;
use thresher_tests::input::jsonl;
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local; extended: s3] because "a store publishes by copying and deleting, not by renaming":
        a_failed_first_run_publishes_nothing,
        the_same_input_again_adds_nothing,
        a_partition_that_loses_its_rows_goes,
        an_output_refuses_another_job,
        files_of_others_stay;
    [local, cluster; extended: s3, s3_cluster, minio, azurite] because "the files that workers staged are published or discarded":
        a_run_that_does_not_succeed_changes_nothing,
        a_second_run_replaces;
}

const JOB: &str = r#"
    [sources.s]
    partition_by = ["year"]
    max_rejected_percent = 50
    columns = { year = "int", n = "int" }
    checks = { not_negative = "n >= 0", small = { expect = "n < 100", on_fail = "warn" } }
    [tables.each]
    partition_by = ["year"]
    sql = "SELECT * FROM s"
    [tables.by_number]
    partition_by = ["n"]
    sql = "SELECT * FROM s"
    [tables.total]
    file = "total.csv"
    sql = "SELECT sum(n) AS total, min(1000 / n) AS share FROM each"
"#;

fn numbers(numbers: &[i32]) -> String {
    jsonl(numbers.iter().map(|n| json!({"n": n})).collect())
}

fn published(backend: &Backend) -> Project<'_> {
    let project = Project::new(backend, JOB);
    project.input("s/year=1/a.jsonl", numbers(&[1, -2, 300])).input("s/year=2/a.jsonl", numbers(&[4]));
    project.submit(&[]).succeeds();
    project
}

fn a_run_that_does_not_succeed_changes_nothing(backend: &Backend) {
    let project = published(backend);
    let before = project.output().snapshot();
    project.input("s/year=1/a.jsonl", numbers(&[5, -6, 700]));
    for (file, content, code) in [
        ("a.jsonl", numbers(&[-1]), 3),
        // The last table divides by zero, after the others are built.
        ("a.jsonl", numbers(&[0]), 1),
        ("b.parquet", "PAR1 and nothing that Parquet has after it".to_owned(), 1),
    ] {
        project.input(&format!("s/year=3/{file}"), content).submit(&[]).exits(code);
        project.output().assert_unchanged(&before);
    }

    project.remove("data/s/year=3").submit(&[]).succeeds();
    project.output().assert_same_as(&project.submit_to("fresh", &[]).1);
}

fn a_failed_first_run_publishes_nothing(backend: &Backend) {
    let project = Project::new(backend, JOB);
    project.input("s/year=1/a.jsonl", numbers(&[0, -1, 200])).submit(&[]).exits(1).says(&["total"]);
    assert_eq!(project.output().published(), [""; 0]);
}

fn the_same_input_again_adds_nothing(backend: &Backend) {
    let project = published(backend);
    let (_, once) = project.submit_to("once", &[]);
    for flags in [&[][..], &["--full-refresh"]] {
        project.submit(flags).succeeds();
        project.output().assert_same_as(&once);
    }
}

fn a_second_run_replaces(backend: &Backend) {
    let project = published(backend);
    project.input("s/year=1/a.jsonl", numbers(&[10, 20])).submit(&[]).succeeds();
    let output = project.output();
    assert_eq!(output.table("each").select("year, n"), json!([[1, 10], [1, 20], [2, 4]]));
    assert_eq!(output.partitions("by_number"), ["n=10", "n=20", "n=4"]);
    assert_eq!(output.csv("total.csv"), [["total", "share"], ["34", "50"]]);
    assert!(output.rejected("s").is_empty() && output.warned("s").is_empty());
}

fn a_partition_that_loses_its_rows_goes(backend: &Backend) {
    let project = published(backend);
    project.input("s/year=2/a.jsonl", numbers(&[-40])).submit(&["--ignore-gates"]).succeeds();
    assert_eq!(project.output().table("each").select("year, n"), json!([[1, 1], [1, 300]]));
    assert_eq!(project.output().rejected("s").column("n"), json!([-40, -2]));
}

fn an_output_refuses_another_job(backend: &Backend) {
    let project = published(backend);
    let before = project.output().snapshot();
    project.write("job.toml", format!("name = 'another'\ninput = 'data'\noutput = 'output'\n{JOB}"));
    let outcome = project.submit(&[]).says(&["another", "test"]);
    assert!(matches!(outcome.code, Some(1 | 2)), "{outcome}");
    project.output().assert_unchanged(&before);
}

fn files_of_others_stay(backend: &Backend) {
    let project = published(backend);
    let notes = ["notes.txt", "each/notes.txt", "each/year=1/notes.txt", "by_number/n=300/notes.txt"];
    for note in notes {
        project.write(&format!("output/{note}"), "mine");
    }
    project.input("s/year=1/a.jsonl", numbers(&[10])).submit(&["--full-refresh"]).succeeds();
    assert_eq!(project.output().table("each").column("n"), json!([4, 10]));
    assert_eq!(notes.map(|note| project.output().text(note)), ["mine"; 4]);
}
