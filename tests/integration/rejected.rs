//! What rejected and warned rows hold.

use serde_json::{Value, json};
use thresher_tests::input::{gzip, jsonl, parquet};
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local]: a_csv_row_is_numbered_by_its_line;
    [local, cluster] because "workers write the rejected rows, with their file names":
        rows_have_the_columns_of_the_source_and_four_more,
        a_duplicate_keeps_its_record,
        file_is_relative_to_input;
    [local; extended: s3] because "it reads ranges in the middle of a file":
        rows_far_apart_are_found_in_each_file_of_a_split;
    [local, cluster; extended: s3] because "a record is found again by its split and its range":
        row_is_the_line_and_raw_is_the_record,
        a_parquet_row_is_raw_as_json;
}

const JOB: &str = r#"
    [sources.s]
    key = ["n"]
    columns = { n = "int", x = "double", label = { type = "text", case = "upper", optional = true } }
    checks = { small = { expect = "n < 100", on_fail = "warn" } }
"#;

fn rows_have_the_columns_of_the_source_and_four_more(backend: &Backend) {
    let (bad, odd) = (r#"{"n": 1, "x": "much", "label": " a ", "extra": 1}"#, r#"{"n": 200, "x": 0.5}"#);
    let project = Project::new(backend, JOB);
    project.input("s/a.jsonl", format!("{bad}\n{odd}\n")).submit(&[]).succeeds();
    assert_eq!(
        project.output().rejected("s").sorted(),
        [json!({
            "n": 1, "x": null, "label": "A",
            "_errors": ["x.invalid"], "_file": "s/a.jsonl", "_row": 1, "_raw": bad,
        })]
    );
    assert_eq!(
        project.output().warned("s").sorted(),
        [json!({
            "n": 200, "x": 0.5, "label": null,
            "_errors": ["small"], "_file": "s/a.jsonl", "_row": 2, "_raw": odd,
        })]
    );
}

fn row_is_the_line_and_raw_is_the_record(backend: &Backend) {
    let (odd, cut) = (r#"{ "x" :1.50,"label":"\u00e9 é" }"#, r#"{"n": 5, "x"#);
    let text = format!("\n{{\"n\": 1, \"x\": 1}}\n\n \n{odd}\r\n{cut}");
    for content in [text.clone().into_bytes(), gzip(&text)] {
        let project = Project::new(backend, JOB);
        project.input("s/a.jsonl", content).submit(&["--split-size", "16"]).succeeds();
        assert_eq!(project.output().rejected("s").select("_row, _raw"), json!([[5, odd], [6, cut]]));
    }
}

fn a_csv_row_is_numbered_by_its_line(backend: &Backend) {
    let project = Project::new(backend, JOB);
    project.input("s/a.csv", "n,x,label\n1,1,\"two\nlines\"\n\n2,much,\"a,b\"\n").submit(&[]).succeeds();
    assert_eq!(project.output().rejected("s").select("_row, _raw"), json!([[5, "2,much,\"a,b\""]]));
}

fn a_parquet_row_is_raw_as_json(backend: &Backend) {
    let record = |n: i32| json!({"n": n, "x": if n == 37 { "much" } else { "1" }, "label": " a ", "extra": [n]});
    let project = Project::new(backend, JOB);
    project.input("s/a.parquet", parquet((1..=50).map(record).collect())).submit(&["--split-size", "64"]).succeeds();
    let rejected = project.output().rejected("s");
    assert_eq!(rejected.column("_row"), json!([37]));
    assert_eq!(serde_json::from_str::<Value>(rejected.column("_raw")[0].as_str().unwrap()).unwrap(), record(37));
}

/// Reading for them starts at marks, of which each file has its own.
fn rows_far_apart_are_found_in_each_file_of_a_split(backend: &Backend) {
    let (project, mut expected) = (Project::new(backend, JOB), Vec::new());
    for (file, bad) in [(1, &[0, 700, 999][..]), (2, &[]), (3, &[400, 401])] {
        let record = |line: i64| {
            let (x, padding) = (if bad.contains(&line) { "null" } else { "1" }, " ".repeat(40 * file as usize));
            format!("{{\"n\": {}, {padding}\"x\": {x}}}", -1000 * file - line)
        };
        let name = format!("s/{file}.jsonl");
        project.input(&name, (0..1000).map(record).collect::<Vec<_>>().join("\n\n"));
        expected.extend(bad.iter().map(|&line| json!([name, 2 * line + 1, record(line)])));
    }
    project.submit(&["--split-size", "1MiB"]).succeeds();
    let mut found = project.output().rejected("s").select("_file, _row, _raw").as_array().unwrap().clone();
    found.sort_by_key(|row| (row[0].to_string(), row[1].as_i64()));
    assert_eq!(found, expected);
}

fn a_duplicate_keeps_its_record(backend: &Backend) {
    let again = r#"{"n": "1", "x": 2, "label": "b", "extra": true}"#;
    let project = Project::new(backend, JOB);
    project.input("s/a.jsonl", jsonl(json!([{"n": 1, "x": 1}]))).input("s/b.jsonl", format!("\n{again}\n"));
    project.submit(&[]).succeeds();
    assert_eq!(
        project.output().rejected("s").select("n, x, label, _file, _row, _raw"),
        json!([[1, 2.0, "B", "s/b.jsonl", 2, again]])
    );
}

fn file_is_relative_to_input(backend: &Backend) {
    let file = "deep/100% é #1/a [b]*?.jsonl";
    let project = Project::new(backend, "[sources.s]\npath = 'deep'\ncolumns = { n = 'int' }");
    project.input(file, "{\"n\": 1}\n{}\n").submit(&["--input", project.path("data").to_str().unwrap()]).succeeds();
    assert_eq!(project.output().rejected("s").column("_file"), json!([file]));
}
