//! Checks of rows, partitions and whole tables: what fails them, and what follows.

mod backfill;
mod columns;
mod equals;
mod gating;
mod metrics;
mod source_rows;
mod tables;

use serde_json::{Value, json};
use thresher_tests::{Backend, Outcome, Project};

/// A job with the dated source `s`, whose files have `id` and `n`. `more` goes on in its checks.
fn dated_job(settings: &str, more: &str) -> String {
    format!(
        r#"
        [sources.s]
        partition_by_date = ["year", "month", "day"]
        columns = {{ id = "int", n = "int" }}
        {settings}
        [sources.s.checks]
        {more}
        "#
    )
}

fn dated<'a>(backend: &'a Backend, more: &str) -> Project<'a> {
    Project::new(backend, &dated_job("", more))
}

/// Writes a day of March 2024 with these values of `n`, and ids that no other day has.
fn write_day(project: &Project, day: u32, values: impl IntoIterator<Item = i64>) {
    let rows: String = (day * 10_000..).zip(values).map(|(id, n)| format!("{id},{n}\n")).collect();
    project.input(&format!("s/2024/03/{day:02}/a.csv"), format!("id,n\n{rows}"));
}

/// Writes days from the 1st on, with this many rows each. One with 0 is left out.
fn write_volumes(project: &Project, volumes: &[usize]) {
    for (day, &rows) in (1..).zip(volumes).filter(|(_, rows)| **rows > 0) {
        write_day(project, day, vec![1; rows]);
    }
}

/// The partition, the status and the value of each result of a check. A day of March 2024 is given by its number.
#[track_caller]
fn results(outcome: &Outcome, name: &str) -> Value {
    let brief = |result: &Value| {
        let day = result["partition"].as_str().and_then(|text| text.strip_prefix("date=2024-03-")?.parse::<u32>().ok());
        json!([day.map_or_else(|| result["partition"].clone(), Value::from), result["status"], result["value"]])
    };
    let report = outcome.report();
    report["checks"].as_array().unwrap().iter().filter(|result| result["name"] == name).map(brief).collect()
}

/// Whether the run read any rows only to check them.
fn made_extra_pass(outcome: &Outcome) -> bool {
    let report = outcome.report();
    report["tasks"].as_array().unwrap().iter().any(|task| task["stage"].as_str().unwrap().starts_with("check "))
}

#[track_caller]
fn query(project: &Project, flags: &[&str], sql: &str) -> Value {
    let outcome = project.run_alone(&[&["query", "job.toml", "--format", "json", sql], flags].concat(), "").succeeds();
    outcome.report()
}
