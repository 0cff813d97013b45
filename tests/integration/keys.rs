//! Which of several rows with one key stays.

use serde_json::{Value, json};
use thresher_tests::input::{jsonl, parquet};
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local]:
        nulls_in_a_key_are_equal,
        a_bad_row_never_displaces_a_good_one,
        keys_are_compared_after_cleaning,
        the_parts_of_a_key_do_not_run_together,
        a_key_may_have_any_type,
        without_a_key_equal_rows_stay;
    [local, cluster] because "duplicates are found by a shuffle, for each `keep` and each partition":
        a_warned_row_competes_like_any_other,
        a_key_is_unique_within_its_partition;
    [local, cluster; extended: s3] because "the order of files must survive a listing and a shuffle":
        rows_are_ordered_by_file_path_and_then_position;
}

fn project<'a>(backend: &'a Backend, keep: &str) -> Project<'a> {
    let job = format!(
        r#"
        [sources.s]
        key = ["a", "b"]
        {keep}
        [sources.s.columns]
        n = "int"
        a = {{ type = "text", optional = true, case = "lower" }}
        b = {{ type = "text", optional = true }}
        [sources.s.checks]
        positive = "n > 0"
        small = {{ expect = "n < 100", on_fail = "warn" }}
        [tables.t]
        sql = "SELECT n FROM s"
        "#
    );
    Project::new(backend, &job)
}

fn stays(project: &Project) -> Value {
    project.submit(&[]).succeeds();
    project.output().table("t").column("n")
}

fn rows_are_ordered_by_file_path_and_then_position(backend: &Backend) {
    for (keep, staying, displaced) in [
        ("", json!([1, 6]), json!([2, 3, 4, 5])),
        ("keep = 'first'", json!([1, 6]), json!([2, 3, 4, 5])),
        ("keep = 'last'", json!([5, 6]), json!([1, 2, 3, 4])),
        ("keep = 'none'", json!([6]), json!([1, 2, 3, 4, 5])),
    ] {
        let project = project(backend, keep);
        // Written against the order of their paths, so that modification times cannot explain the result.
        project.input("s/c/a.jsonl", jsonl(json!([{"n": 4, "a": "k"}, {"n": 5, "a": "k"}, {"n": 6, "a": "alone"}])));
        project.input("s/b.parquet", parquet(json!([{"n": 3, "a": "k"}])));
        project.input("s/a.jsonl", jsonl(json!([{"n": 1, "a": "k"}, {"n": 2, "a": "k"}])));
        assert_eq!(stays(&project), staying, "{keep}");
        let reasons: Value = displaced.as_array().unwrap().iter().map(|n| json!([n, "duplicate_key"])).collect();
        assert_eq!(project.output().rejected("s").reasons("n"), reasons, "{keep}");
    }
}

fn nulls_in_a_key_are_equal(backend: &Backend) {
    let records = json!([
        {"n": 1}, {"n": 2, "a": "", "b": null},
        {"n": 3, "a": "k"}, {"n": 4, "a": "k"},
        {"n": 5, "b": "k"}, {"n": 6, "a": "null"},
    ]);
    assert_eq!(stays(project(backend, "").input("s/a.jsonl", jsonl(records))), json!([1, 3, 5, 6]));
}

fn a_bad_row_never_displaces_a_good_one(backend: &Backend) {
    for keep in ["first", "last", "none"] {
        let project = project(backend, &format!("keep = '{keep}'"));
        project.input("s/a.jsonl", jsonl(json!([{"n": -1, "a": "k"}, {"n": 2, "a": "k"}, {"n": "x", "a": "k"}])));
        assert_eq!(stays(&project), json!([2]), "{keep}");
        assert_eq!(
            project.output().rejected("s").reasons("_row"),
            json!([[1, "positive"], [3, "n.invalid"]]),
            "{keep}"
        );
    }
}

fn a_warned_row_competes_like_any_other(backend: &Backend) {
    let project = project(backend, "");
    project.input("s/a.jsonl", jsonl(json!([{"n": 100, "a": "k"}, {"n": 1, "a": "k"}, {"n": 200, "a": "k"}])));
    assert_eq!(project.submit(&[]).succeeds().counts("s"), [3, 1, 2, 1]);
    assert_eq!(project.output().warned("s").reasons("n"), json!([[100, "small"]]));
    assert_eq!(
        project.output().rejected("s").reasons("n"),
        json!([[1, "duplicate_key"], [200, "duplicate_key", "small"]])
    );
}

fn keys_are_compared_after_cleaning(backend: &Backend) {
    let records =
        json!([{"n": 1, "a": "Key", "b": "x"}, {"n": 2, "a": " KEY ", "b": "x "}, {"n": 3, "a": "key", "b": "X"}]);
    assert_eq!(stays(project(backend, "").input("s/a.jsonl", jsonl(records))), json!([1, 3]));
}

fn the_parts_of_a_key_do_not_run_together(backend: &Backend) {
    let records = json!([
        {"n": 1, "a": "ab", "b": "c"}, {"n": 2, "a": "a", "b": "bc"},
        {"n": 3, "a": "abc"}, {"n": 4, "a": "c", "b": "ab"},
    ]);
    assert_eq!(stays(project(backend, "").input("s/a.jsonl", jsonl(records))), json!([1, 2, 3, 4]));
}

fn a_key_may_have_any_type(backend: &Backend) {
    for (kind, values) in [
        ("int", ["1", "1.0", "2"]),
        ("double", ["0.0", "-0.0", "0.5"]),
        ("decimal(6,2)", ["1.5", "1.50", "1.51"]),
        ("bool", ["true", "TRUE", "false"]),
        ("date", ["2024-01-01", " 2024-01-01", "2024-01-02"]),
        ("timestamp", ["2024-01-01T10:00:00Z", "2024-01-01T12:00:00+02:00", "2024-01-01T12:00:00Z"]),
        ("duration", ["PT1H", "PT60M", "PT1M"]),
    ] {
        let project = Project::new(backend, &format!("[sources.s]\nkey = ['k']\ncolumns = {{ k = '{kind}' }}"));
        project.input("s/a.jsonl", jsonl(values.iter().map(|k| json!({"k": k})).collect())).submit(&[]).succeeds();
        assert_eq!(project.output().rejected("s").reasons("_row"), json!([[2, "duplicate_key"]]), "{kind}");
    }
}

fn a_key_is_unique_within_its_partition(backend: &Backend) {
    let job = "[sources.s]\npartition_by = ['p']\nkey = ['p', 'k']\ncolumns = { p = 'int', k = 'int' }";
    let project = Project::new(backend, job);
    for file in ["s/p=1/a.jsonl", "s/p=2/a.jsonl", "s/p=2/b.jsonl"] {
        project.input(file, "{\"k\": 7}\n");
    }
    project.submit(&[]).succeeds();
    assert_eq!(project.output().rejected("s").reasons("_file"), json!([["s/p=2/b.jsonl", "duplicate_key"]]));
}

fn without_a_key_equal_rows_stay(backend: &Backend) {
    let project = Project::new(backend, "[sources.s.columns]\nn = 'int'\n[tables.t]\nsql = 'SELECT n FROM s'");
    assert_eq!(stays(project.input("s/a.jsonl", "{\"n\": 1}\n".repeat(3))), json!([1, 1, 1]));
}
