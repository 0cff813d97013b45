//! How tables are written: folders, partition values, types and single files.

use serde_json::{Value, json};
use thresher_tests::input::jsonl;
use thresher_tests::program::run;
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local]: types_are_stored_as_declared, csv_text_is_never_a_formula, json_keeps_nan_and_infinity;
    [local, cluster] because "workers write the files, in order, and their errors cross gRPC":
        partition_values_are_in_the_path_only,
        empty_text_is_never_stored_as_null,
        a_large_file_keeps_its_order;
    [local, cluster; extended: s3] because "workers write partition folders and empty files, which become object keys":
        folders_are_named_as_spark_names_them,
        a_later_table_sees_partition_values_unchanged,
        an_empty_table_keeps_its_columns;
    [local, cluster; extended: s3, s3_cluster, minio, azurite] because "a single file is staged and published in its own way":
        a_table_may_be_one_file;
    [extended: local, cluster] because "it is slow, and each process has its own limit on open files":
        a_table_may_have_many_partitions;
}

/// Runs tables over a source `s` with the numbers `n` from 1 to `rows`.
fn build<'a>(backend: &'a Backend, rows: i32, tables: &str) -> Project<'a> {
    let project = Project::new(backend, &format!("[sources.s.columns]\nn = 'int'\n{tables}"));
    project.input("s/a.jsonl", jsonl((1..=rows).map(|n| json!({"n": n})).collect()));
    project.submit(&["--split-size", "32KiB"]).succeeds();
    project
}

fn json_keeps_nan_and_infinity(backend: &Backend) {
    let sql = "SELECT x / 0 AS a, [-x / 0, (x - x) / 0, x, NULL] AS b FROM (SELECT CAST(n AS DOUBLE) AS x FROM s)";
    let project = build(backend, 1, &format!("[tables.t]\nfile = 't.json'\nsql = '{sql}'"));
    let expected = json!([{"a": "inf", "b": ["-inf", "NaN", 1.0, null]}]);
    let written = std::fs::read(project.path("output/t.json")).unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&written).unwrap(), expected);
    let printed = run(&mut project.coordinator(&["query", "job.toml", sql, "--format", "json"])).succeeds().stdout;
    assert_eq!(serde_json::from_str::<Value>(&printed).unwrap(), expected);
}

fn partition_values_are_in_the_path_only(backend: &Backend) {
    let table = "[tables.t]\npartition_by = ['b', 'a']\nsql = 'SELECT n % 2 AS a, n, n / 3 AS b FROM s'";
    let project = build(backend, 3, table);
    let output = project.output();
    assert_eq!(output.partitions("t"), ["b=0/a=0", "b=0/a=1", "b=1/a=1"]);
    assert_eq!(output.schema("t"), ["n: Int64"]);
    assert!(output.published().iter().all(|file| file.ends_with(".parquet")), "{:?}", output.published());
}

/// A value in SQL, and the name that Spark gives its folder.
const PARTITION_VALUES: [(&str, &str); 14] = [
    ("-7", "-7"),
    ("1.5", "1.5"),
    ("CAST(2 AS DOUBLE)", "2.0"),
    ("CAST(1.5 AS DECIMAL(5,2))", "1.50"),
    ("true", "true"),
    ("DATE '2024-02-29'", "2024-02-29"),
    ("TIMESTAMP '2024-02-29 10:30:00'", "2024-02-29 10%3A30%3A00"),
    ("'007'", "007"),
    ("'a/b'", "a%2Fb"),
    ("'..'", ".."),
    ("'x=1%2F: #?*'", "x%3D1%252F%3A %23%3F%2A"),
    ("'crème brûlée'", "crème brûlée"),
    ("CAST(NULL AS TEXT)", "__HIVE_DEFAULT_PARTITION__"),
    ("CAST(NULL AS INT)", "__HIVE_DEFAULT_PARTITION__"),
];

fn partitioned(index: usize, value: &str) -> String {
    format!("[tables.t{index}]\npartition_by = ['p']\nsql = \"SELECT n, {value} AS p FROM s\"\n")
}

fn folders_are_named_as_spark_names_them(backend: &Backend) {
    let tables: String =
        PARTITION_VALUES.iter().enumerate().map(|(index, (value, _))| partitioned(index, value)).collect();
    let project = build(backend, 1, &tables);
    let folders = (0..PARTITION_VALUES.len()).flat_map(|index| project.output().partitions(&format!("t{index}")));
    assert_eq!(Vec::from_iter(folders), PARTITION_VALUES.map(|(_, folder)| format!("p={folder}")));
}

fn a_later_table_sees_partition_values_unchanged(backend: &Backend) {
    let mut tables = String::new();
    for (index, (value, _)) in PARTITION_VALUES.iter().enumerate() {
        tables += &partitioned(index, value);
        tables += &format!("[tables.u{index}]\nsql = \"SELECT p AS stored, {value} AS given FROM t{index}\"\n");
    }
    let project = build(backend, 1, &tables);
    for (index, (value, _)) in PARTITION_VALUES.iter().enumerate() {
        let rows = project.output().table(&format!("u{index}"));
        assert_eq!((rows.len(), rows.column("stored")), (1, rows.column("given")), "{value}");
    }
}

fn empty_text_is_never_stored_as_null(backend: &Backend) {
    let reader = "[tables.u]\nsql = \"SELECT n FROM t0 WHERE p = ''\"";
    let project = Project::new(backend, &format!("[sources.s.columns]\nn = 'int'\n{}{reader}", partitioned(0, "''")));
    project.input("s/a.csv", "n\n1\n").submit(&[]).exits(1).says(&["t0", "`p` holds empty text", "NULLIF(p, '')"]);
    assert_eq!(project.output().published(), [""; 0]);

    let project = build(backend, 2, &partitioned(0, "NULLIF(CASE n WHEN 1 THEN '' END, '')"));
    assert_eq!(project.output().table("t0").select("n, p"), json!([[1, null], [2, null]]));
}

fn a_table_may_have_many_partitions(backend: &Backend) {
    // More than the 1,024 files that a process may commonly have open.
    let tables =
        partitioned(0, "n % 1200") + "[tables.sums]\nsql = 'SELECT count(DISTINCT p) AS p, sum(n) AS n FROM t0'";
    let project = build(backend, 3600, &tables);
    assert_eq!(project.output().partitions("t0").len(), 1200);
    assert_eq!(project.output().table("t0").select("n, p"), Value::from_iter((1..=3600).map(|n| json!([n, n % 1200]))));
    assert_eq!(project.output().table("sums").select("p, n"), json!([[1200, 3600 * 3601 / 2]]));
}

fn types_are_stored_as_declared(backend: &Backend) {
    let job = r#"
        sources.s.columns = { i = "int", x = "double", m = "decimal(12,2)", b = "bool", d = "date", s = "duration" }
        tables.t.sql = "SELECT * FROM s"
    "#;
    let project = Project::new(backend, job);
    project.input("s/a.csv", "s,d,b,m,x,i\nPT1M,2024-01-01,true,1,1,1\n").submit(&[]).succeeds();
    assert_eq!(
        project.output().schema("t"),
        ["i: Int64", "x: Float64", "m: Decimal128(12, 2)", "b: Boolean", "d: Date32", "s: Float64"]
    );
}

fn files(sql: &str) -> String {
    let table = |kind| format!("[tables.as_{kind}]\nfile = 't.{kind}'\nsql = '''{sql}'''\n");
    ["csv", "json", "parquet"].map(table).concat()
}

fn a_table_may_be_one_file(backend: &Backend) {
    let sql = "SELECT n, CASE n WHEN 2 THEN 'a,\"b\"' || chr(10) || 'é' END AS text FROM s ORDER BY n DESC";
    let project = build(backend, 2, &files(sql));
    let (output, text) = (project.output(), "a,\"b\"\né");
    assert_eq!(output.published(), ["t.csv", "t.json", "t.parquet"]);
    assert_eq!(output.csv("t.csv"), [["n", "text"], ["2", text], ["1", ""]]);
    assert_eq!(output.json("t.json"), json!([{"n": 2, "text": text}, {"n": 1, "text": null}]));
    assert_eq!(output.table("t.parquet").select("n, text"), json!([[1, null], [2, text]]));
}

fn a_large_file_keeps_its_order(backend: &Backend) {
    let project = build(backend, 20_000, &files("SELECT n AS a FROM s ORDER BY n % 2, n DESC"));
    let order = || (1..=10_000).rev().map(|n| 2 * n).chain((1..=10_000).rev().map(|n| 2 * n - 1));
    assert!(project.output().csv("t.csv")[1..].concat() == Vec::from_iter(order().map(|n| n.to_string())));
    assert!(project.output().json("t.json") == Value::from_iter(order().map(|n| json!({"a": n}))));
    assert_eq!(project.output().table("t.parquet").len(), 20_000);
}

fn an_empty_table_keeps_its_columns(backend: &Backend) {
    let tables = r#"
        [tables.whole]
        sql = "SELECT n FROM s WHERE n < 0"
        [tables.parts]
        partition_by = ["p"]
        sql = "SELECT n, n AS p FROM s WHERE n < 0"
        [tables.counts]
        sql = "SELECT (SELECT count(n) FROM whole) AS whole, count(p) AS parts FROM parts"
    "#;
    let project = build(backend, 3, &(files("SELECT n FROM s WHERE n < 0") + tables));
    let output = project.output();
    assert_eq!(output.csv("t.csv"), [["n"]]);
    assert_eq!(output.json("t.json"), json!([]));
    assert!(output.table("t.parquet").is_empty() && output.table("whole").is_empty());
    assert_eq!(output.schema("whole"), ["n: Int64"]);
    assert_eq!(output.table("counts").select("whole, parts"), json!([[0, 0]]));
}

fn csv_text_is_never_a_formula(backend: &Backend) {
    let formulas = ["=1+1", "+1+1", "-1+1", "@SUM(A1)", "\t=1+1", "\r=1+1"];
    let values = formulas.iter().chain(&["a=b"]).enumerate().map(|(n, text)| format!("(-{n} - 1, '{text}')"));
    let sql =
        format!("SELECT * FROM (VALUES {}) AS v(n, \"=text\") ORDER BY n DESC", Vec::from_iter(values).join(", "));
    let project = build(backend, 1, &files(&sql.replace('\r', "' || chr(13) || '")));

    let rows = project.output().csv("t.csv");
    for (row, formula) in rows.iter().zip(["=text"].iter().chain(&formulas)) {
        assert!(row[1].ends_with(formula) && !row[1].starts_with(['=', '+', '-', '@', '\t', '\r']), "{row:?}");
    }
    assert_eq!(rows[7], ["-7", "a=b"], "numbers and other text stay as they are");
    assert_eq!(project.output().json("t.json")[0]["=text"], "=1+1");
}
