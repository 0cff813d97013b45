//! A small daily job, whose history the other modules build and look at.

use serde_json::{Value, json};
use thresher_tests::input::jsonl;

use thresher_tests::{Backend, Outcome, Project};

pub const JOB: &str = r#"
    [params]
    factor = 1
    [sources.s]
    partition_by_date = ["year", "month", "day"]
    columns = { n = "int" }
    checks = { positive = "n > 0", small = { expect = "n < 100", on_fail = "warn" } }
    [tables.each]
    partition_by = ["year", "month", "day"]
    sql = "SELECT * FROM s"
    [tables.total]
    file = "total.csv"
    sql = "SELECT sum(n) * $factor AS total FROM each"
"#;

/// The job, with these keys in its source.
pub fn with_keys(keys: &str) -> String {
    JOB.replace("columns =", &format!("{keys}\ncolumns ="))
}

pub fn numbers(numbers: &[i32]) -> String {
    jsonl(numbers.iter().map(|n| json!({"n": n})).collect())
}

/// The first three days of March 2020, published. The first has two files, a rejected row and a warned one.
pub fn three_days<'a>(backend: &'a Backend, job: &str) -> Project<'a> {
    let project = Project::new(backend, job);
    project.input("s/2020/03/01/a.jsonl", numbers(&[1, -1])).input("s/2020/03/01/b.jsonl", numbers(&[100]));
    project.input("s/2020/03/02/a.jsonl", numbers(&[2])).input("s/2020/03/03/a.jsonl", numbers(&[3]));
    project.submit(&["--date", "2020-03-03"]).succeeds();
    project
}

/// Each stored row's day and number.
#[track_caller]
pub fn stored(project: &Project) -> Value {
    project.output().table("each").select("day, n")
}

#[track_caller]
pub fn total(project: &Project) -> i64 {
    project.output().csv("total.csv")[1][0].parse().unwrap()
}

pub fn prune(project: &Project, before: &str, flags: &[&str]) -> Outcome {
    project.run(&["prune", "job.toml", "--before", before], flags)
}
