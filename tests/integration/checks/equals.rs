//! `equals`: a table against the files of another tool.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int32Array};
use serde_json::json;
use thresher_tests::input::{jsonl, parquet, parquet_columns};
use thresher_tests::{Backend, Project, scenarios};

use super::results;

scenarios! {
    [local]:
        text_files_have_the_tables_types,
        a_date_differs_from_a_time_on_that_day,
        parquet_is_not_cleaned,
        columns_must_match,
        numbers_may_differ_within_the_tolerance,
        special_numbers_equal_only_themselves,
        it_runs_again_when_the_files_change;
    [local, cluster] because "the query has an aggregate, windows and a union":
        rows_are_a_multiset_with_equal_nulls,
        it_shows_the_rows_and_columns_that_differ;
}

/// The table is these rows of `k`, `name` and `x`.
fn project<'a>(backend: &'a Backend, values: &str, options: &str, settings: &str) -> Project<'a> {
    let job = format!(
        r#"
        [sources.s.columns]
        n = "int"
        [tables.t]
        sql = "SELECT k, name, CAST(x AS DOUBLE) AS x FROM (VALUES {values}) AS v (k, name, x)"
        checks.same = {{ equals = "old" {options} }}
        {settings}"#
    );
    let project = Project::new(backend, &job);
    project.input("s/a.csv", "n\n1\n");
    project
}

#[track_caller]
fn differing(project: &Project) -> u64 {
    let outcome = project.submit(&[]);
    let rows = results(&outcome, "same")[0][2].as_u64().unwrap_or_else(|| panic!("{outcome}"));
    outcome.exits(if rows == 0 { 0 } else { 3 });
    rows
}

fn rows_are_a_multiset_with_equal_nulls(backend: &Backend) {
    let project = project(backend, "(1, 'a', 1.5), (1, 'a', 1.5), (2, NULL, NULL)", "", "");
    let (a, null) = (json!({"name": "a", "x": 1.5}), json!({"name": null, "x": null}));
    project.write("old/_SUCCESS", "").write("old/k=2/part-0.parquet", parquet(vec![null].into()));
    for (copies, expected) in [(1, 1), (2, 0), (5, 3)] {
        project.write("old/k=1/part-0.parquet", parquet(vec![a.clone(); copies].into()));
        assert_eq!(differing(&project), expected, "{copies}");
    }
}

fn it_shows_the_rows_and_columns_that_differ(backend: &Backend) {
    let project = project(backend, "(1, 'a', 1), (2, 'b', 2), (3, 'c', 3)", ", tolerance = 1e-6", "key = ['k']");
    project.write("old/a.csv", "k,name,x\n1,a,1.0000001\n2,B,2.0000001\n4,d,4\n");
    let outcome = project.submit(&[]).exits(3).says(&["4 rows on one side only", "they differ in `name`\n"]);
    let report = outcome.report();
    let samples = &report["checks"].as_array().unwrap().last().unwrap()["samples"];
    assert_eq!(samples["columns"], json!(["_side", "k", "name", "x"]));
    let rows = json!([
        ["here", "2", "b", "2.0"],
        ["there", "2", "B", "2.0000001"],
        ["here", "3", "c", "3.0"],
        ["there", "4", "d", "4.0"]
    ]);
    assert_eq!(samples["rows"], rows);
}

fn text_files_have_the_tables_types(backend: &Backend) {
    let project = project(backend, "(1, ' a ', 1.5), (2, '', NULL)", "", "");
    project.write("old/a.csv", "K;Name;X\n01;a;1,50\n").write("old/b.jsonl", jsonl(json!([{"k": 2}])));
    assert_eq!(differing(&project), 0);
    project.write("old/c.csv", "k,name,x\nthree,c,3\n");
    project.submit(&[]).exits(3).says(&["1 row there cannot be read", "`k.invalid`"]);
}

fn parquet_is_not_cleaned(backend: &Backend) {
    let project = project(backend, "(1, 'a', 1.5), (2, NULL, 2)", "", "");
    let second = json!({"k": 2, "name": null, "x": 2.0});
    for (rows, expected) in [
        (json!([{"k": 1.0, "name": "a", "x": 1.5}, second]), 0),
        (json!([{"k": 1.4, "name": "a", "x": 1.5}, second]), 2),
        (json!([{"k": 1, "name": "a ", "x": 1.5}, second]), 2),
        (json!([{"k": 1, "name": "a", "x": 1.5}, {"k": 2, "name": "", "x": 2.0}]), 2),
    ] {
        assert_eq!(differing(project.write("old/a.parquet", parquet(rows.clone()))), expected, "{rows}");
    }
}

fn columns_must_match(backend: &Backend) {
    let project = project(backend, "(1, 'a', NULL)", "", "");
    project.submit(&[]).exits(3).says(&["there is no file or folder"]);
    project.write("old/a.parquet", parquet(json!([{"k": "1", "name": "a", "y": 1}])));
    project.submit(&[]).exits(3).says(&[
        "`k` is int here, and text there",
        "1 column only here: `x`",
        "1 column only there: `y`",
    ]);
    project.write("old/a.parquet", "PAR1 and nothing").submit(&[]).exits(3).says(&["a.parquet cannot be compared"]);
}

fn numbers_may_differ_within_the_tolerance(backend: &Backend) {
    let project =
        project(backend, "(1, 'a', 1000000), (1, 'a', 0), (1, 'a', 0), (2, 'a', NULL)", ", tolerance = 1e-6", "");
    for (values, expected) in [
        (["1000000.9", "1e-7", "-1e-7", ""], 0),
        (["1000001.1", "0", "0", ""], 2),
        (["1000000", "1e-7", "1e-5", ""], 2),
        (["1000000", "0", "0", "0"], 2),
    ] {
        let rows: String = [1, 1, 1, 2].iter().zip(values).map(|(k, x)| format!("{k},a,{x}\n")).collect();
        assert_eq!(differing(project.write("old/a.csv", format!("k,name,x\n{rows}"))), expected, "{values:?}");
    }
}

fn special_numbers_equal_only_themselves(backend: &Backend) {
    for options in ["", ", tolerance = 0.1"] {
        let project = project(backend, "(1, 'a', 'NaN'), (2, 'a', 'inf'), (3, 'a', '0')", options, "");
        for (values, expected) in
            [([-f64::NAN, f64::INFINITY, -0.0], 0), ([1.0, f64::MAX, 0.0], 4), ([f64::INFINITY, f64::NAN, f64::NAN], 6)]
        {
            let columns: Vec<(_, ArrayRef)> = vec![
                ("k", Arc::new(Int32Array::from(vec![1, 2, 3]))),
                ("x", Arc::new(Float64Array::from(values.to_vec()))),
            ];
            assert_eq!(
                differing(project.write("old/name=a/a.parquet", parquet_columns(columns))),
                expected,
                "{values:?}"
            );
        }
    }
}

fn it_runs_again_when_the_files_change(backend: &Backend) {
    let project = project(backend, "(1, 'a', 1)", ", on_fail = 'warn'", "");
    project.write("old/a.csv", "k,name,x\n1,a,1\n").submit(&[]).succeeds();
    assert_eq!(results(&project.submit(&[]).succeeds(), "same"), json!([]));
    let outcome = project.write("old/b.csv", "k,name,x\n1,a,1\n").submit(&[]).succeeds();
    assert_eq!(results(&outcome, "same"), json!([[null, "warned", 1]]));
    assert!(outcome.warnings().contains("0 only here and 1 only there"), "{outcome}");
}

fn a_date_differs_from_a_time_on_that_day(backend: &Backend) {
    let project = project(backend, "(DATE '2024-03-01', 'a', 1)", "", "");
    for (value, expected) in [("2024-03-01", 0), ("2024-03-01 00:00:00", 0), ("2024-03-01T10:30:00", 2)] {
        project.write("old/a.csv", format!("k,name,x\n{value},a,1\n"));
        assert_eq!(differing(&project), expected, "{value}");
    }
}
