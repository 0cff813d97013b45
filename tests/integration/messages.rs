//! What a person reads in the terminal, as snapshots. `INSTA_UPDATE=always ./test messages` rewrites them.

use insta::assert_snapshot;
use regex::Regex;
use thresher_tests::input::parquet;
use thresher_tests::{Backend, Project};

/// Both streams, without what differs from run to run.
fn terminal(project: &Project, flags: &[&str], code: i32) -> String {
    let outcome = project.submit_plain(flags).exits(code);
    let mut text = format!("--- stdout\n{}--- stderr\n{}", outcome.stdout, outcome.stderr);
    for root in [project.root().canonicalize().unwrap(), project.root().to_owned()] {
        text = text.replace(root.to_str().unwrap(), "[project]");
    }
    for (pattern, name) in [(r"\d{8}T\d{6}Z-[0-9a-f]+", "[run]"), (r"\b\d+(\.\d+)? ?(ms|s)\b", "[time]")] {
        text = Regex::new(pattern).unwrap().replace_all(&text, name).into_owned();
    }
    text
}

fn sales(job: &str) -> Project<'static> {
    let head = "[sources.sales.columns]\nyear = \"int\"\namount = \"int\"\n";
    let project = Project::new(&Backend::Local, &format!("{head}\n{job}\n"));
    project.input("sales/year=2024/a.jsonl", "{\"year\": 2024, \"amount\": 0}\n{\"year\": 2024}\n");
    project
}

#[test]
fn summary_of_crops() {
    assert_snapshot!(terminal(&Project::example(&Backend::Local, "crops"), &[], 0));
}

#[test]
fn summary_of_recipes() {
    assert_snapshot!(terminal(&Project::example(&Backend::Local, "recipes"), &[], 0));
}

#[test]
fn unknown_key() {
    assert_snapshot!(terminal(&sales("[sources.sales]\npartiton_by = [\"year\"]"), &[], 2));
}

#[test]
fn unknown_column_in_sql() {
    let project =
        sales("[tables.total]\nsql = \"\"\"\nSELECT year,\n       sum(amuont)\nFROM sales GROUP BY year\n\"\"\"");
    assert_snapshot!(terminal(&project, &[], 2));
}

#[test]
fn unknown_parameter() {
    assert_snapshot!(terminal(&sales("[params]\nceiling = 1"), &["--set", "cieling=2"], 2));
}

#[test]
fn missing_source() {
    assert_snapshot!(terminal(&sales("[sources.sale.columns]\nyear = \"int\""), &[], 1));
}

#[test]
fn missing_column() {
    let file = parquet(serde_json::json!([{"year": 2024, "amounts": 1}]));
    assert_snapshot!(terminal(sales("").input("sales/b.parquet", file), &[], 1));
}

#[test]
fn corrupt_file() {
    assert_snapshot!(terminal(sales("").input("sales/b.parquet", "PAR1 and then the download stopped"), &[], 1));
}

#[test]
fn failing_query() {
    assert_snapshot!(terminal(&sales("[tables.share]\nsql = \"SELECT 1 / amount AS share FROM sales\""), &[], 1));
}

#[test]
fn gate() {
    assert_snapshot!(terminal(&sales("[sources.sales]\npartition_by = [\"year\"]\nmax_rejected_percent = 5"), &[], 3));
}
