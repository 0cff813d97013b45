//! Quality gates: what stops a run, what it leaves behind, and the way on.

use serde_json::{Value, json};
use thresher_tests::input::jsonl;
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local]:
        the_limit_applies_to_each_partition,
        exactly_the_limit_passes,
        duplicates_and_malformed_records_count_and_warnings_do_not,
        there_is_no_limit_by_default,
        a_source_without_an_accepted_row_stops_the_run,
        values_from_files_make_one_partition;
    [local, cluster] because "a gate's exit code and its flag cross gRPC":
        a_check_may_stop_the_run,
        ignoring_gates_publishes_the_accepted_rows;
    [local, cluster; extended: s3] because "the rows that workers wrote are kept in the run's folder":
        a_gated_run_keeps_its_report_and_rejected_rows;
}

fn project<'a>(backend: &'a Backend, settings: &str) -> Project<'a> {
    let job = format!(
        r#"
        [sources.s]
        partition_by = ["year"]
        key = ["year", "n"]
        {settings}
        [sources.s.columns]
        year = "int"
        n = "int"
        [sources.s.checks]
        positive = "n > 0"
        small = {{ expect = "n < 100", on_fail = "warn" }}
        never_666 = {{ expect = "n <> 666", on_fail = "fail" }}
        [tables.t]
        partition_by = ["year"]
        sql = "SELECT * FROM s"
        "#
    );
    Project::new(backend, &job)
}

fn numbers(numbers: impl IntoIterator<Item = i32>) -> String {
    jsonl(numbers.into_iter().map(|n| json!({"n": n})).collect())
}

fn a_check_may_stop_the_run(backend: &Backend) {
    let project = project(backend, "");
    project.input("s/year=2023/a.jsonl", numbers([1, 666]));
    project.submit(&[]).exits(3).says(&["never_666", "year=2023", "--ignore-gates"]);
    assert_eq!(project.output().published(), [""; 0]);
}

fn the_limit_applies_to_each_partition(backend: &Backend) {
    let project = project(backend, "max_rejected_percent = 10");
    project.input("s/year=2023/a.jsonl", numbers(1..99)).input("s/year=2024/a.jsonl", numbers([1, 2, -3]));
    let outcome = project.submit(&[]).exits(3).says(&["year=2024", "--ignore-gates"]);
    assert!(!outcome.report()["error"].to_string().contains("year=2023"), "{outcome}");
    assert_eq!(project.output().published(), [""; 0]);
}

fn exactly_the_limit_passes(backend: &Backend) {
    // 7 / 100 * 100 is more than 7 in doubles.
    for (limit, rejected, code) in [("7", 7, 0), ("7", 8, 3), ("6.99", 7, 3), ("0", 0, 0), ("0", 1, 3)] {
        let project = project(backend, &format!("max_rejected_percent = {limit}"));
        project.input("s/year=2023/a.jsonl", numbers((1..=100).map(|n| n - rejected))).submit(&[]).exits(code);
    }
}

fn duplicates_and_malformed_records_count_and_warnings_do_not(backend: &Backend) {
    for (line, code) in [("{\"n\": 1}\n", 3), ("{\"n\"\n", 3), ("{\"n\": 200}\n", 0)] {
        let project = project(backend, "max_rejected_percent = 10");
        project.input("s/year=2023/a.jsonl", numbers([1, 2]) + line).submit(&[]).exits(code);
    }
}

fn there_is_no_limit_by_default(backend: &Backend) {
    let project = project(backend, "");
    project.input("s/year=2023/a.jsonl", numbers(-98..=1)).input("s/year=2024/a.jsonl", numbers([-1]));
    assert_eq!(project.submit(&[]).succeeds().counts("s"), [101, 1, 100, 0]);
}

fn a_source_without_an_accepted_row_stops_the_run(backend: &Backend) {
    let project = project(backend, "");
    let outcome = project.input("s/year=2023/a.jsonl", numbers([-1, -2])).submit(&[]).exits(3);
    assert_eq!(outcome.says(&["--ignore-gates"]).counts("s"), [2, 0, 2, 0]);
    assert_eq!(project.submit(&["--ignore-gates"]).succeeds().report()["tables"]["t"]["rows"], 0);
    assert_eq!(project.output().rejected("s").column("n"), json!([-2, -1]));
}

fn values_from_files_make_one_partition(backend: &Backend) {
    let mut records: Vec<Value> = (1..20).map(|n| json!({"year": 2023, "n": n})).collect();
    records.push(json!({"year": 2024, "n": -1}));
    let project = project(backend, "max_rejected_percent = 10");
    let outcome = project.input("s/a.jsonl", jsonl(records.into())).submit(&[]).succeeds();
    assert_eq!(outcome.report()["partitions"]["processed"], 1);
}

fn a_gated_run_keeps_its_report_and_rejected_rows(backend: &Backend) {
    let project = project(backend, "max_rejected_percent = 10");
    let outcome = project.input("s/year=2023/a.jsonl", numbers([1, -2, -3])).submit(&[]).exits(3);
    let report = outcome.report();
    assert_eq!(report["status"], "gated");
    assert!(report["error"].to_string().contains("year=2023"), "{outcome}");
    assert_eq!(outcome.counts("s"), [3, 1, 2, 0]);

    let run = format!("_runs/{}", report["run"].as_str().unwrap());
    assert_eq!(project.output().json(&format!("{run}/report.json")), json!([report]));
    assert_eq!(project.output().table(&run).reasons("n"), json!([[-3, "positive"], [-2, "positive"]]));
}

fn ignoring_gates_publishes_the_accepted_rows(backend: &Backend) {
    let project = project(backend, "max_rejected_percent = 10");
    project.input("s/year=2023/a.jsonl", numbers([1, -2, 666])).submit(&[]).exits(3);
    assert_eq!(project.submit(&["--ignore-gates"]).succeeds().report()["status"], "succeeded");
    assert_eq!(project.output().table("t").column("n"), json!([1]));
    assert_eq!(project.output().rejected("s").reasons("n"), json!([[-2, "positive"], [666, "never_666", "small"]]));
}
