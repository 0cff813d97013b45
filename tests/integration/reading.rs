//! Which files and records are read.

use serde_json::json;
use thresher_tests::input::{bzip2, gzip, jsonl, parquet, zstd};
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local]: a_broken_first_line_spares_the_file;
    [local, cluster] because "settings go to the workers, and their warnings come back":
        a_broken_line_is_one_rejected_row,
        names_match_loosely,
        settings_override_what_is_detected;
    [local; extended: s3] because "they depend on how a folder is listed":
        hidden_and_empty_files_are_skipped,
        the_output_is_never_input;
    [local, cluster; extended: s3] because "a read error names its file, from a worker and from a store":
        a_file_that_cannot_be_read_fails_the_run;
    [local, cluster; extended: s3, s3_cluster, minio, azurite] because "each format has its own splits and its own reads":
        one_source_mixes_formats;
}

const JOB: &str = "[sources.s.columns]\nn = 'int'\n[tables.t]\nsql = 'SELECT * FROM s'";

fn one(n: i32) -> String {
    jsonl(json!([{"n": n}]))
}

fn one_source_mixes_formats(backend: &Backend) {
    let project = Project::new(backend, JOB);
    project
        .input("s/a.parquet", parquet(json!([{"n": 1}])))
        .input("s/b.jsonl", one(2))
        .input("s/c.json", "[\n  {\"n\": 3},\n  {\n    \"n\": 4\n  }\n]\n")
        .input("s/d.json", "{\n  \"n\": 5\n}\n{\n  \"n\": 6\n}\n")
        .input("s/e.csv", "n,other\n7,x\n")
        .input("s/f.tsv", "other\tn\nx\t8\n")
        .input("s/g.jsonl.gz", gzip(&one(9)))
        .input("s/h.jsonl.zst", zstd(&one(10)))
        .input("s/i.csv.bz2", bzip2("n,other\n11,x\n"))
        .input("s/misnamed.json", parquet(json!([{"n": 12}])));
    assert_eq!(project.submit(&[]).succeeds().counts("s"), [12, 12, 0, 0]);
    assert_eq!(project.output().table("t").column("n"), json!(Vec::from_iter(1..=12)));
}

fn a_broken_line_is_one_rejected_row(backend: &Backend) {
    let broken: [&[u8]; 8] = [
        b"{\"n\": 1",
        b"{\"n\": \"open",
        b"{\"n\": 1} and more",
        b"{\"n\": 1,}",
        b"{n: 1}",
        b"plain words",
        b"42",
        b"{\"n\": 1, \"unread\": [1, }",
    ];
    let deep = format!("{{\"n\": 1, \"a\": {}{}}}", "[".repeat(200), "]".repeat(200));
    let mut text = one(0).into_bytes();
    for line in broken.into_iter().chain([deep.as_bytes()]) {
        text.extend([line, b"\n", one(0).as_bytes()].concat());
    }
    let project = Project::new(backend, JOB);
    let outcome = project.input("s/a.jsonl", text).submit(&[]).succeeds();
    assert_eq!(outcome.counts("s"), [19, 10, 9, 0]);
    assert_eq!(outcome.checks("s"), json!({"malformed": 9}));
    assert_eq!(project.output().rejected("s").column("_row"), json!([2, 4, 6, 8, 10, 12, 14, 16, 18]));
    assert!(outcome.warnings().contains("128"), "{outcome}");
}

fn a_broken_first_line_spares_the_file(backend: &Backend) {
    for first in ["{\"n\": ", "{\"n\": [", "n\": 1}", "[1, 2]"] {
        let project = Project::new(backend, JOB);
        let outcome = project.input("s/a.jsonl", format!("{first}\n{}{}", one(1), one(2))).submit(&[]).succeeds();
        assert_eq!(outcome.counts("s"), [3, 2, 1, 0], "{first}");
    }
}

fn names_match_loosely(backend: &Backend) {
    let project = Project::new(backend, "[sources.s.columns]\nunit_price = 'int'");
    project.input("s/a.jsonl", jsonl(json!([{"unitPrice": 1, "surprise": 1}, {"UNIT-PRICE": 2}])));
    project.input("s/b.parquet", parquet(json!([{"Unit Price": 3}])));
    let outcome = project.submit(&[]).succeeds();
    assert_eq!(outcome.counts("s"), [3, 3, 0, 0]);
    assert!(outcome.stdout.contains("surprise"), "an undeclared column is listed\n{outcome}");
}

fn hidden_and_empty_files_are_skipped(backend: &Backend) {
    let project = Project::new(backend, JOB);
    project.input("s/a.jsonl", one(1)).input("s/.a.jsonl", one(2)).input("s/_temporary/a.jsonl", one(3));
    project.input("s/_SUCCESS", "").input("s/empty.jsonl", "").input("s/logo.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR");
    let outcome = project.submit(&[]).succeeds();
    assert_eq!(outcome.counts("s"), [1, 1, 0, 0]);
    let named = ["empty.jsonl", "logo.png", "_SUCCESS", "_temporary"].map(|name| outcome.warnings().contains(name));
    assert_eq!(named, [true, true, false, false], "{outcome}");
}

fn the_output_is_never_input(backend: &Backend) {
    let project = Project::new(backend, &format!("[sources.s]\npath = '.'\n{JOB}"));
    project.input("a.jsonl", one(1));
    for _ in 0..2 {
        assert_eq!(project.submit_to("data/results", &["--full-refresh"]).0.counts("s"), [1, 1, 0, 0]);
    }
}

fn a_file_that_cannot_be_read_fails_the_run(backend: &Backend) {
    let half = |bytes: Vec<u8>| bytes[..bytes.len() / 2].to_vec();
    for (file, content) in [
        ("cut.parquet", half(parquet(json!([{"n": 1}])))),
        ("cut.jsonl.gz", half(gzip(&(0..1000).map(one).collect::<String>()))),
        ("other.parquet", parquet(json!([{"other": 1}]))),
        ("other.csv", b"other,more\n1,2\n".to_vec()),
    ] {
        let project = Project::new(backend, JOB);
        project.input("s/a.jsonl", one(1)).input(&format!("s/{file}"), content).submit(&[]).exits(1).says(&[file]);
    }
}

fn settings_override_what_is_detected(backend: &Backend) {
    let job = r#"
        [sources.s]
        format = "csv"
        encoding = "windows-1251"
        delimiter = "!"
        decimal = ","
        columns = { name = "text", x = "double" }
        [tables.t]
        sql = "SELECT * FROM s"
    "#;
    let project = Project::new(backend, job);
    project.input("s/a.dat", b"name!x\n\xe4\xe0!1,250\n").submit(&[]).succeeds();
    assert_eq!(project.output().table("t").select("name, x"), json!([["да", 1.25]]));
}
