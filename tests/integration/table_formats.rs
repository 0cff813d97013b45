//! A Delta Lake, Iceberg or Hudi table is not read as plain files, which would bring its deleted rows back.

use serde_json::json;
use thresher_tests::input::parquet;
use thresher_tests::program::run;
use thresher_tests::s3::S3;
use thresher_tests::{Backend, Faults, Project, extended, scenarios};

scenarios! {
    [local; extended: s3] because "a table's log is found by listing":
        a_table_is_refused_by_name,
        similar_names_are_plain_files;
}

extended! {
    because "they need S3": init_refuses_a_table_too, credentials_for_the_source_alone_still_do;
}

/// Each format's name, and a file of its log.
const LOGS: [(&str, &str); 4] = [
    ("a Delta Lake table", "_delta_log/00000000000000000000.json"),
    ("an Iceberg table", "metadata/00001-6f1c0a52-7b1e-4c58-9a3d-0c2f6e1d8b47.metadata.json"),
    ("an Iceberg table", "metadata/v2.gz.metadata.json"),
    ("a Hudi table", ".hoodie/hoodie.properties"),
];

fn job(path: &str) -> String {
    format!("[sources.s]\npath = '{path}'\ncolumns.n = 'int'\n[tables.t]\nsql = 'SELECT * FROM s'")
}

fn with_log<'a>(backend: &'a Backend, log: &str) -> Project<'a> {
    let project = Project::new(backend, &job("lake/orders"));
    project.input("lake/orders/data/p=1/a.parquet", parquet(json!([{"n": 1}])));
    project.input(&format!("lake/orders/{log}"), "{\"n\": 2}\n");
    project
}

fn a_table_is_refused_by_name(backend: &Backend) {
    for (format, log) in LOGS {
        let project = with_log(backend, log);
        let message = format!("data/lake/orders: this is {format}");
        let paths = ["lake/orders", "lake", "lake/orders/data/p=1", "lake/orders/data/p=1/a.parquet"];
        // A Delta table is read, if its own folder is named.
        let (paths, remedy) =
            if log == LOGS[0].1 { (&paths[1..], "this very folder") } else { (&paths[..], "plain Parquet") };
        project.job(&job(paths[0])).run_alone(&["explain", "job.toml"], "").exits(1).says(&[&message]);
        for path in paths {
            project.job(&job(path)).submit(&[]).exits(1).says(&[&message, remedy]);
        }
        assert_eq!(project.output().published(), [""; 0]);
    }
}

fn similar_names_are_plain_files(backend: &Backend) {
    let project = with_log(backend, "metadata/shop.metadata.json");
    project.input("lake/orders/_delta_log.txt", "notes").input("lake/other/_delta_log/0.json", "{}");
    assert_eq!(project.submit(&[]).succeeds().warnings(), "");
    assert_eq!(project.output().table("t").column("n"), json!([1, 2]));
}

fn init_refuses_a_table_too() {
    for &(format, log) in &LOGS[1..] {
        let (project, s3) = (with_log(&Backend::Local, log), S3::new(Faults::None));
        s3.upload(&project.path("data"), "data");
        for data in ["data".to_owned(), "data/lake/orders/data".to_owned(), s3.url("data/lake/orders")] {
            run(project.coordinator(&["init", &data]).envs(s3.variables())).exits(1).says(&[format]);
        }
    }
}

#[test]
fn a_link_into_a_table_is_refused() {
    let project = with_log(&Backend::Local, LOGS[0].1);
    project.job(&job("linked")).input("linked/_keep", "");
    std::os::unix::fs::symlink(project.path("data/lake/orders/data"), project.path("data/linked/part")).unwrap();
    project.submit(&[]).exits(1).says(&["lake/orders: this is a Delta Lake table"]);
}

fn credentials_for_the_source_alone_still_do() {
    let project = Project::new(&Backend::Local, &job("s"));
    let is_above = |line: &str| line.contains("_delta_log");
    let s3 = S3::new(Faults::Hook(Box::new(move |line| is_above(line).then_some("403 Forbidden"))));
    s3.put("data/s/a.parquet", parquet(json!([{"n": 1}])));
    let outcome = run(project.submission("job.toml", &["--json", "--input", &s3.url("data")]).envs(s3.variables()));
    assert!(outcome.succeeds().warnings().contains("may not be listed"));
    assert_eq!(project.output().table("t").column("n"), json!([1]));
}
