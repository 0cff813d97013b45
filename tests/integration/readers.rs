//! DuckDB, Polars and pyarrow read the output's folders as they are.

use std::fs::File;

use parquet::basic::Encoding;
use parquet::file::reader::{FileReader, SerializedFileReader};
use serde_json::{Value, json};
use thresher_tests::input::jsonl;
use thresher_tests::program::{python, run};
use thresher_tests::{Backend, Project, scenarios};

scenarios![
    others_read_the_examples,
    others_read_every_type_and_odd_partitions,
    others_read_every_encoding,
    a_partition_name_never_hides_a_table,
];

/// Each library must see the rows that the harness sees.
fn assert_readable(project: &Project, folders: &[&str]) {
    let sorted = |rows: &[Value]| {
        let mut rows = rows.to_vec();
        rows.iter_mut().for_each(Value::sort_all_objects);
        rows.sort_by_key(Value::to_string);
        rows
    };
    for library in ["duckdb", "polars", "pyarrow"] {
        let mut command = python("tests/integration/read_folders.py");
        let outcome = run(command.arg(library).args(folders).current_dir(project.path("output"))).succeeds();
        let seen: Value = serde_json::from_str(&outcome.stdout).unwrap();
        for folder in folders {
            let rows = project.output().table(folder).sorted();
            assert_eq!(sorted(seen[folder].as_array().unwrap()), sorted(&rows), "{folder} in {library}");
        }
    }
}

fn others_read_the_examples(backend: &Backend) {
    for (example, folders) in [
        ("crops", ["field_level_production", "county_rollup", "rejected/crop_yield", "warned/crop_yield"]),
        ("recipes", ["recipes", "current_recipes", "rejected/recipe_changes", "warned/recipe_changes"]),
    ] {
        let project = Project::example(backend, example);
        project.submit(&[]).succeeds();
        assert_readable(&project, &folders);
    }
}

fn others_read_every_type_and_odd_partitions(backend: &Backend) {
    let job = r#"
        [sources.s]
        partition_by = ["label"]
        [sources.s.columns]
        label = { type = "text", optional = true }
        n = "int"
        money = "decimal(10,2)"
        flag = "bool"
        day = "date"
        at = "timestamp"
        span = "duration"
        [tables.typed]
        sql = """
        SELECT *, [n, NULL] AS list, named_struct('a', label) AS pair, row_number() OVER (ORDER BY n) AS place FROM s
        """
        [tables.parts]
        partition_by = ["label", "odd"]
        sql = "SELECT label, nullif(n % 2, 0) AS odd, n FROM s"
        [tables.nothing]
        sql = "SELECT n FROM s WHERE n < 0"
    "#;
    let record = |(n, label): (usize, &str)| {
        let (day, at) = ("2024-02-29", "2024-02-29T10:30:00Z");
        json!({"n": n, "label": label, "money": 1.25, "flag": true, "day": day, "at": at, "span": "PT1M"})
    };
    let records = ["plain", "a/b", "", "x=1 100%", "crème"].into_iter().enumerate().map(record).collect();
    let project = Project::new(backend, job);
    project.input("s/a.jsonl", jsonl(records) + "{broken\n{\"label\": \"a/b\"}\n").submit(&[]).succeeds();
    assert_eq!(project.output().table("parts").len(), 5);
    assert_readable(&project, &["typed", "parts", "nothing", "rejected/s"]);
}

/// Deltas of integers, times and texts, with nulls; pages without compression; a dictionary that fills up; and prose.
fn others_read_every_encoding(backend: &Backend) {
    let job = r#"
        sources.s.columns.n = "int"
        tables.t.sql = """
        SELECT n * 1000003 % 2000000011 - 5 AS scattered, nullif(n, n / 7 * 7) AS serial, n % 900 / 100.0 AS price,
               sqrt(n) AS root, to_timestamp_seconds(n * 61) AS at,
               CASE WHEN n % 9 > 0 THEN 'https://example.org/' || chr(232 + CAST(n % 3 AS INT)) || n END AS url,
               repeat('long ', 100) || (n / 2) AS twice,
               CASE WHEN n % 50 > 0 THEN md5(CAST(n AS TEXT)) || repeat(' and words', n % 20) END AS prose
        FROM s
        """
    "#;
    let project = Project::new(backend, job);
    project.input("s/a.jsonl", jsonl((0..7000).map(|n| json!({"n": n})).collect())).submit(&[]).succeeds();
    assert_readable(&project, &["t"]);
}

#[test]
fn deltas_can_be_turned_off_for_older_readers() {
    for (setting, expected) in [("", true), ("1", false)] {
        let project = Project::new(&Backend::Local, "sources.s.columns.n = 'int'\ntables.t.sql = 'SELECT n FROM s'");
        project.input("s/a.jsonl", jsonl((0..100).map(|n| json!({"n": n})).collect()));
        run(project.submission("job.toml", &[]).env("THRESHER_NO_DELTAS", setting)).succeeds();
        let output = project.output();
        let file = SerializedFileReader::new(File::open(output.path(&output.published()[0])).unwrap()).unwrap();
        let mut encodings = file.metadata().row_group(0).column(0).encodings();
        assert_eq!(encodings.any(|encoding| encoding == Encoding::DELTA_BINARY_PACKED), expected);
    }
}

/// Readers skip a folder whose name starts with `_`.
fn a_partition_name_never_hides_a_table(backend: &Backend) {
    let job = "sources.s.columns.n = 'int'\ntables.t = { partition_by = ['_p'], sql = 'SELECT n, n AS _p FROM s' }";
    let project = Project::new(backend, job);
    let outcome = project.input("s/a.jsonl", jsonl(json!([{"n": 1}]))).submit(&[]);
    if outcome.code == Some(0) {
        assert_readable(&project, &["t"]);
    } else {
        outcome.exits(2).says(&["_p"]);
    }
}
