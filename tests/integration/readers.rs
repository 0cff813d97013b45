//! Spark, DuckDB, Polars, pyarrow and fastparquet read the output's folders as they are.

use std::collections::BTreeSet;
use std::fs::File;

use parquet::file::reader::{FileReader, SerializedFileReader};
use serde_json::{Value, json};
use thresher_tests::input::jsonl;
use thresher_tests::program::{python, run};
use thresher_tests::{Backend, Output, Project, extended, scenarios};

scenarios! {
    [local]: others_read_the_examples, a_partition_name_never_hides_a_table;
    [local, cluster] because "nested types and `delta_encoding` are sent to the workers":
        others_read_every_type_and_odd_partitions,
        others_read_every_encoding;
}

extended! {
    because "they need pandas and Java": fastparquet_reads_the_default_encodings, spark_reads_the_default_encodings;
}

fn assert_readable(project: &Project, folders: &[&str]) {
    assert_readable_by(&["duckdb", "polars", "pyarrow"], project, folders);
}

/// Each library must see the rows that the harness sees.
fn assert_readable_by(libraries: &[&str], project: &Project, folders: &[&str]) {
    let sorted = |rows: &[Value]| {
        let mut rows = rows.to_vec();
        rows.iter_mut().for_each(Value::sort_all_objects);
        rows.sort_by_key(Value::to_string);
        rows
    };
    for library in libraries {
        let mut command = python("tests/integration/read_folders.py");
        let outcome = run(command.arg(library).args(folders).current_dir(project.path("output"))).succeeds();
        let seen: Value = serde_json::from_str(&outcome.stdout).unwrap();
        for folder in folders {
            let rows = project.output().table(folder).sorted();
            let (seen, rows) = (sorted(seen[folder].as_array().unwrap()), sorted(&rows));
            assert_eq!(seen.len(), rows.len(), "rows of {folder} in {library}");
            seen.iter().zip(&rows).for_each(|(seen, row)| assert_eq!(seen, row, "{folder} in {library}"));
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

/// Integers, times and texts that suit deltas, with nulls; pages without compression; a dictionary that fills up;
/// prose; and the types that the `parquet` crate encodes.
const EVERY_ENCODING: &str = r#"
    sources.s.columns.n = "int"
    tables.parts = { partition_by = ["p"], sql = "SELECT n, least(n, 2) AS p, 'same' AS label FROM s" }
    [tables.t]
    sql = """
    SELECT n * 1000003 % 2000000011 - 5 AS scattered, nullif(n, n / 7 * 7) AS serial, n % 900 / 100.0 AS price,
           n * n * 7919 % 200000000 AS id, to_timestamp_seconds(n * 150 + n * n % 149) AS at, sqrt(n) AS root,
           CASE WHEN n % 9 > 0 THEN 'https://example.org/' || chr(232 + CAST(n % 3 AS INT)) || n END AS url,
           repeat('long ', 100) || (n / 2) AS twice,
           CASE WHEN n % 50 > 0 THEN md5(CAST(n AS TEXT)) || repeat(' and words', n % 20) END AS prose,
           CAST(n AS INT) AS small, n % 3 = 0 AS flag, CAST(CAST(n AS INT) AS DATE) AS day,
           CAST(n AS DECIMAL(12,2)) AS money, [n, n + 1] AS list
    FROM s
    """
"#;

fn every_encoding<'a>(backend: &'a Backend, setting: &str) -> Project<'a> {
    let project = Project::new(backend, &format!("{EVERY_ENCODING}{setting}"));
    project.input("s/a.jsonl", jsonl((0..7000).map(|n| json!({"n": n})).collect()) + "{\"n\": \"x\"}\n");
    project
}

/// Those in the files of `t`, by name.
fn encodings(project: &Project) -> BTreeSet<String> {
    let (table, mut found) = (Output::at(project.path("output/t")), BTreeSet::new());
    for file in table.published() {
        let file = SerializedFileReader::new(File::open(table.path(&file)).unwrap()).unwrap();
        let chunks = file.metadata().row_groups().iter().flat_map(|group| group.columns());
        found.extend(chunks.flat_map(|chunk| chunk.encodings()).map(|encoding| encoding.to_string()));
    }
    found
}

fn default_encodings() -> BTreeSet<String> {
    ["PLAIN", "RLE", "RLE_DICTIONARY"].map(String::from).into()
}

fn others_read_every_encoding(backend: &Backend) {
    let project = every_encoding(backend, "delta_encoding = true");
    project.submit(&[]).succeeds();
    assert!(["DELTA_BINARY_PACKED", "DELTA_BYTE_ARRAY"].iter().all(|name| encodings(&project).contains(*name)));
    assert_readable(&project, &["t"]);
}

fn assert_reads_the_default_encodings(libraries: &[&str]) {
    let project = every_encoding(&Backend::Local, "");
    project.submit(&[]).succeeds();
    assert_readable_by(libraries, &project, &["t", "parts", "rejected/s"]);
    assert_eq!(encodings(&project), default_encodings());
}

#[test]
fn duckdb_polars_and_pyarrow_read_the_default_encodings() {
    assert_reads_the_default_encodings(&["duckdb", "polars", "pyarrow"]);
}

fn fastparquet_reads_the_default_encodings() {
    assert_reads_the_default_encodings(&["fastparquet"]);
}

fn spark_reads_the_default_encodings() {
    assert_reads_the_default_encodings(&["spark"]);
}

#[test]
fn deltas_can_be_turned_off_again() {
    let project = every_encoding(&Backend::Local, "delta_encoding = true");
    project.submit(&[]).succeeds();
    let report = project.job(EVERY_ENCODING).submit(&[]).succeeds().report();
    assert_eq!((encodings(&project), &report["tables"]["parts"]["rebuilt"]), (default_encodings(), &json!(false)));

    let project = every_encoding(&Backend::Local, "delta_encoding = true");
    run(project.submission("job.toml", &[]).env("THRESHER_NO_DELTAS", "1")).succeeds();
    assert_eq!(encodings(&project), default_encodings());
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
