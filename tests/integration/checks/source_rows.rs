//! Checks in SQL: what fails them, and what follows.

use serde_json::json;
use thresher_tests::input::jsonl;
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local]:
        null_passes,
        an_invalid_value_is_null_to_checks,
        a_malformed_record_fails_nothing_else;
    [local, cluster] because "workers evaluate the checks, and each plan shape must judge every row":
        a_row_lists_every_reason,
        an_error_fails_only_its_row,
        a_warning_is_a_reason_too,
        checks_see_cleaned_values_folders_and_parameters,
        every_row_is_judged_whatever_the_tables_read;
}

fn project<'a>(backend: &'a Backend, checks: &str) -> Project<'a> {
    let job = format!(
        r#"
        [sources.s.columns]
        a = "int"
        b = {{ type = "text", optional = true }}
        [sources.s.checks]
        {checks}
        [tables.t]
        sql = "SELECT * FROM s"
        "#
    );
    Project::new(backend, &job)
}

fn a_row_lists_every_reason(backend: &Backend) {
    let project = project(backend, "positive = 'a > 0'\neven = { expect = 'a % 2 = 0' }\nshort = 'length(b) < 3'");
    project.input("s/a.jsonl", jsonl(json!([{"a": 2}, {"a": -1, "b": "long"}, {"b": "long"}, {"a": 3}])));
    let outcome = project.submit(&[]).succeeds();
    assert_eq!(outcome.counts("s"), [4, 1, 3, 0]);
    assert_eq!(outcome.checks("s"), json!({"positive": 1, "even": 2, "short": 2, "a.missing": 1}));
    assert_eq!(
        project.output().rejected("s").reasons("_row"),
        json!([[2, "even", "positive", "short"], [3, "a.missing", "short"], [4, "even"]])
    );
}

fn null_passes(backend: &Backend) {
    let project = project(backend, "is_x = \"b = 'x'\"");
    project.input("s/a.jsonl", jsonl(json!([{"a": 1}, {"a": 2, "b": "x"}, {"a": 3, "b": "y"}]))).submit(&[]).succeeds();
    assert_eq!(project.output().table("t").column("a"), json!([1, 2]));
}

fn an_invalid_value_is_null_to_checks(backend: &Backend) {
    let project = project(backend, "large = 'a > 100'\ngiven = 'a IS NOT NULL'");
    project.input("s/a.jsonl", jsonl(json!([{"a": 200}, {"a": 1.5}]))).submit(&[]).succeeds();
    assert_eq!(project.output().rejected("s").reasons("a"), json!([[null, "a.invalid", "given"]]));
}

fn an_error_fails_only_its_row(backend: &Backend) {
    let project = project(backend, "divides = '1000 / a > 0'\nnumeric = 'CAST(b AS INT) >= 0'");
    let record = |n: i32| json!({"a": if n == 40 { 0 } else { n }, "b": if n % 70 == 0 { "x" } else { "1" }});
    project.input("s/a.jsonl", jsonl((1..=200).map(record).collect()));
    assert_eq!(project.submit(&[]).succeeds().counts("s"), [200, 197, 3, 0]);
    assert_eq!(
        project.output().rejected("s").reasons("_row"),
        json!([[40, "divides"], [70, "numeric"], [140, "numeric"]])
    );
}

fn a_warning_is_a_reason_too(backend: &Backend) {
    let checks = "small = { expect = 'a < 10', on_fail = 'warn' }\neven = { expect = 'a % 2 = 0', on_fail = 'reject' }";
    let project = project(backend, checks);
    let outcome = project.input("s/a.jsonl", jsonl(json!([{"a": 2}, {"a": 12}, {"a": 13}]))).submit(&[]).succeeds();
    assert_eq!(outcome.counts("s"), [3, 2, 1, 1]);
    assert_eq!(outcome.checks("s"), json!({"small": 2, "even": 1}));
    let output = project.output();
    assert_eq!(output.table("t").column("a"), json!([2, 12]));
    assert_eq!(output.warned("s").reasons("a"), json!([[12, "small"]]));
    assert_eq!(output.rejected("s").reasons("a"), json!([[13, "even", "small"]]));
}

fn a_malformed_record_fails_nothing_else(backend: &Backend) {
    let project = project(backend, "given = { expect = 'a IS NOT NULL', on_fail = 'fail' }");
    let outcome = project.input("s/a.jsonl", "{\"a\": 1}\n{\"b\": \"cut\n{\"a\": 3}\n").submit(&[]).succeeds();
    assert_eq!(outcome.checks("s"), json!({"malformed": 1}));
    assert_eq!(project.output().rejected("s").reasons("_row"), json!([[2, "malformed"]]));
}

fn checks_see_cleaned_values_folders_and_parameters(backend: &Backend) {
    let job = r#"
        params = { newest = 2023 }
        [sources.s]
        partition_by = ["year"]
        columns = { year = "int", unit = { type = "text", case = "lower" } }
        checks = { in_kg = "unit = 'kg'", not_ahead = "year <= $newest" }
    "#;
    let project = Project::new(backend, job);
    project.input("s/year=2023/a.jsonl", "{\"unit\": \" KG \"}\n").input("s/year=2024/a.jsonl", "{\"unit\": \"Kg\"}\n");
    assert_eq!(project.submit(&[]).succeeds().checks("s"), json!({"not_ahead": 1}));
    assert_eq!(project.submit_to("later", &["--set", "newest=2024"]).0.counts("s"), [2, 2, 0, 0]);
}

fn every_row_is_judged_whatever_the_tables_read(backend: &Backend) {
    for sql in
        ["SELECT a FROM s LIMIT 1", "SELECT a FROM s WHERE a = 1", "SELECT a FROM s WHERE false", "SELECT 1 AS a"]
    {
        let job = format!("[sources.s.columns]\na = 'int'\nunread = 'int'\n[tables.t]\nsql = '{sql}'");
        let project = Project::new(backend, &job);
        let record = |a: i32| json!({"a": a, "unread": if a % 10 == 0 { "x" } else { "1" }});
        project.input("s/a.jsonl", jsonl((1..=100).map(record).collect()));
        assert_eq!(project.submit(&["--split-size", "512"]).succeeds().counts("s"), [100, 90, 10, 0], "{sql}");
        assert_eq!(project.output().rejected("s").len(), 10, "{sql}");
    }
}
