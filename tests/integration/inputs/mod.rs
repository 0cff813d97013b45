//! Nested records, workbooks, Avro, archives and times; and the ordinary files that are easy to misread.

mod containers;
mod init;
mod misreads;
mod nested;
mod paths;
mod times;

use serde_json::Value;
use thresher_tests::program::{python, run};
use thresher_tests::{Backend, Project};

/// A job with the source `s`, whose rows are the table `t`.
fn job(settings: &str, columns: &str) -> String {
    format!("[sources.s]\n{settings}\n[sources.s.columns]\n{columns}\n[tables.t]\nsql = 'SELECT * FROM s'\n")
}

fn project<'a>(backend: &'a Backend, settings: &str, columns: &str) -> Project<'a> {
    Project::new(backend, &job(settings, columns))
}

/// Has other programs write the files of a case in `write.py` to `data/s`.
fn write(project: &Project, case: &str) {
    run(python("tests/integration/inputs/write.py").args([case, "data/s"]).current_dir(project.root())).succeeds();
}

/// The rows of a query as arrays, sorted by their first value.
#[track_caller]
fn rows(project: &Project, sql: &str) -> Value {
    let outcome =
        project.run_alone(&["query", "job.toml", "--format", "json", &format!("{sql} ORDER BY 1")], "").succeeds();
    let rows: Vec<indexmap::IndexMap<String, Value>> = serde_json::from_str(&outcome.stdout).unwrap();
    rows.into_iter().map(|row| Value::from_iter(row.into_values())).collect()
}
