//! Delta Lake tables, as output and as input, with `deltalake` and Polars as the other programs.

mod input;
mod others;
mod output;
mod readers;

use serde_json::{Value, json};
use thresher_tests::input::jsonl;
use thresher_tests::program::{python, run};
use thresher_tests::{Backend, Project};

const LAKE: &str = "tests/integration/delta/lake.py";

const JOB: &str = r#"
    format = "delta"
    [sources.s]
    partition_by_date = ["year", "month", "day"]
    columns = { n = "int" }
    checks = { positive = "n > 0" }
    [tables.each]
    partition_by = ["year", "month", "day"]
    sql = "SELECT * FROM s"
"#;

/// Evaluates an expression of `lake.py` on a folder of the project. On S3, the next command uploads what it changes.
#[track_caller]
fn lake(project: &Project, folder: &str, expression: &str) -> Value {
    run(python(LAKE).arg(project.path(folder)).arg(expression)).succeeds().report()
}

/// The days and numbers of the table `each`.
#[track_caller]
fn each(project: &Project) -> Value {
    lake(project, "output/each", "rows('day, n')")
}

fn deliver(project: &Project, day: u32, numbers: &[i32]) {
    project.input(&format!("s/2024-03-{day:02}/a.jsonl"), jsonl(numbers.iter().map(|n| json!({"n": n})).collect()));
}

fn two_days<'a>(backend: &'a Backend, job: &str) -> Project<'a> {
    let project = Project::new(backend, job);
    deliver(&project, 1, &[1, 10, -1]);
    deliver(&project, 2, &[2]);
    project.submit(&[]).succeeds();
    project
}

/// The number of Parquet files in a table's folder, but for its checkpoints.
fn file_count(project: &Project, table: &str) -> usize {
    let is_data = |file: &&String| file.starts_with(&format!("{table}/")) && file.contains("/part-");
    project.output().published().iter().filter(is_data).count()
}
