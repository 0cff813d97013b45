//! `on_missing_column`, `on_new_column` and `raw`.

use serde_json::{Value, json};
use thresher_tests::input::{jsonl, parquet};
use thresher_tests::{Backend, Project, scenarios};

use super::results;

scenarios! {
    [local]:
        a_column_is_new_once,
        raw_holds_what_it_is_told_to,
        stored_rows_keep_their_invalid_values_and_no_more,
        marking_a_column_rewrites_the_rejected_rows,
        sensitive_rows_are_stored_only_on_request,
        stored_sensitive_rows_go_when_they_are_no_longer_asked_for,
        a_sensitive_metric_does_not_pass_for_lack_of_its_history,
        an_undated_sensitive_file_is_not_copied_and_not_lost_unseen;
    [local, cluster] because "the tasks that read a JSON file find its keys":
        a_file_may_lack_a_column;
}

fn job(settings: &str, note: &str) -> String {
    format!(
        r#"
        [sources.s]
        partition_by_date = ["year", "month", "day"]
        {settings}
        [sources.s.columns]
        n = {{ type = "int", from = ["Number"] }}
        note = {{ type = "text", optional = true {note} }}
        [tables.t]
        sql = "SELECT n, note FROM s"
        "#
    )
}

fn a_file_may_lack_a_column(backend: &Backend) {
    let last_has_it = (0..500).map(|n| json!({"number": n})).chain([json!({"number": 1, "note": null})]);
    for (settings, code, status) in
        [("", 0, "warned"), ("on_missing_column = 'fail'", 3, "failed"), ("on_missing_column = 'ignore'", 0, "")]
    {
        let project = Project::new(backend, &job(settings, ""));
        project
            .input("s/2024/03/01/a.jsonl", jsonl(last_has_it.clone().collect()))
            .input("s/2024/03/02/a.csv", "number\n1\n");
        project
            .input("s/2024/03/03/a.jsonl", jsonl(json!([{"number": 1}])))
            .input("s/2024/03/04/a.parquet", parquet(json!([{"number": 1}])));
        let outcome =
            project.input("s/2024/03/05/note=x/a.csv", "number\n1\n").submit(&["--split-size", "1KiB"]).exits(code);
        let expected: Value =
            [2, 3, 4].into_iter().filter(|_| !status.is_empty()).map(|day| json!([day, status, 1])).collect();
        assert_eq!(results(&outcome, "on_missing_column"), expected);
        assert_eq!(
            outcome.stderr.contains("s/2024/03/02/a.csv lacks 1 declared column: `note`"),
            !status.is_empty(),
            "{outcome}"
        );
    }
}

fn a_column_is_new_once(backend: &Backend) {
    let project = Project::new(backend, &job("on_new_column = 'fail'", ""));
    project.input("s/2024/03/01/a.csv", "number,note,old\n1,a,b\n").submit(&[]).succeeds();
    project
        .input("s/2024/03/02/a.csv", "number,note,OLD,fresh\n1,a,b,c\n")
        .input("s/2024/03/03/a.csv", "number,note,fresh\n1,a,c\n");
    for flags in [&[][..], &["--output", "backfill"]] {
        let outcome = project.submit(flags).exits(3).says(&["`fresh`"]);
        assert_eq!(results(&outcome, "on_new_column"), json!([[2, "failed", 1]]));
    }
    project.submit(&["--ignore-gate", "on_new_column"]).succeeds();
    assert_eq!(project.input("s/2024/03/04/a.csv", "number,note,fresh\n1,a,c\n").submit(&[]).succeeds().warnings(), "");
}

const RECORDS: &str = "number,note,other\nx1,hello,more\n1,2,3,4\n5,fine,\n";

fn raw_holds_what_it_is_told_to(backend: &Backend) {
    for (settings, note, expected) in [
        ("", "", json!([[2, "hello", "x1,hello,more"], [3, null, "1,2,3,4"]])),
        (
            "raw = 'declared'",
            "",
            json!([[2, "hello", r#"{"Number":"x1","note":"hello","year":2024,"month":3,"day":1}"#], [3, null, null]]),
        ),
        ("raw = 'none'", "", json!([[2, "hello", null], [3, null, null]])),
        (
            "",
            ", sensitive = true",
            json!([[2, null, r#"{"Number":"x1","year":2024,"month":3,"day":1}"#], [3, null, null]]),
        ),
        ("raw = 'all'", ", sensitive = true", json!([[2, null, "x1,hello,more"], [3, null, null]])),
    ] {
        let project = Project::new(backend, &job(settings, note));
        project.input("s/2024/03/01/a.csv", RECORDS).submit(&[]).succeeds();
        assert_eq!(project.output().rejected("s").select("_row, note, _raw"), expected, "{settings}{note}");
        assert_eq!(project.output().table("t").select("n, note"), json!([[5, "fine"]]));
    }
}

fn stored_rows_keep_their_invalid_values_and_no_more(backend: &Backend) {
    let project = Project::new(backend, &job("", ""));
    project.input("s/2024/03/01/a.csv", RECORDS).submit(&[]).succeeds();
    project.remove("data/s/2024/03/01").input("s/2024/03/02/a.csv", "number,note\n6,\n");
    for more in ["", "checks.any = 'n > 0'"] {
        project.job(&job(&format!("raw = 'declared'\n{more}"), "")).submit(&[]).succeeds();
        let raw = r#"{"Number":"x1","note":"hello","year":2024,"month":3,"day":1}"#;
        assert_eq!(project.output().rejected("s").select("_row, _raw"), json!([[2, raw], [3, null]]));
    }
    project
        .job(&job("raw = 'declared'", "").replace("\"int\"", "\"double\""))
        .submit(&[])
        .exits(3)
        .says(&["`n` is now read in another way"]);
}

fn marking_a_column_rewrites_the_rejected_rows(backend: &Backend) {
    let project = Project::new(backend, &job("", ""));
    project.input("s/2024/03/01/a.csv", RECORDS).submit(&[]).succeeds();
    let outcome = project.job(&job("", ", sensitive = true")).submit(&[]).succeeds();
    assert_eq!(project.output().rejected("s").column("note"), json!([null, null]));
    assert_eq!(outcome.report()["tables"]["t"]["preview"]["rows"], json!([["5", "[sensitive]"]]));
    let outcome = project.run(&["rollback", "job.toml", "--json"], &[]).succeeds();
    assert!(!outcome.stdout.contains("fine"), "{outcome}");

    let part = job("", ", sensitive = true").replace(r#"["Number"]"#, r#"["Note.length"]"#);
    project.job(&part).submit(&[]).exits(2).says(&["`n` reads the same field as `note`"]);
}

fn sensitive_rows_are_stored_only_on_request(backend: &Backend) {
    for (settings, code) in [("", 3), ("history = 'keep'", 0)] {
        let project = Project::new(backend, &job(settings, ", sensitive = true"));
        let outcome = project.input("s/2024/03/01/a.csv", RECORDS).submit(&[]).succeeds();
        assert_eq!(outcome.warnings().contains("are not stored, because"), code == 3, "{outcome}");
        project.remove("data/s/2024/03/01").input("s/2024/03/02/a.csv", "number,note\n6,too\n").submit(&[]).exits(code);
        assert_eq!(
            project.output().table("t").column("note"),
            if code == 0 { json!(["fine", "too"]) } else { json!(["fine"]) }
        );
    }
}

fn an_undated_sensitive_file_is_not_copied_and_not_lost_unseen(backend: &Backend) {
    let project = Project::new(backend, &job("max_rejected_percent = 1", ", sensitive = true"));
    project.input("s/dump.csv", RECORDS).submit(&["--date", "2024-03-01"]).exits(3);
    assert_eq!(
        std::fs::read_dir(project.output().path("_thresher/captured")).unwrap().count(),
        1,
        "more than the index"
    );
    project.input("s/dump.csv", "number,note\n6,too\n");
    project.submit(&["--date", "2024-03-02"]).exits(1).says(&["as it was on 2024-03-01", "no copy was kept"]);
    project.input("s/2024/03/01/dump.csv", RECORDS);
    project
        .submit(&["--date", "2024-03-02", "--partition", "date=2024-03-01", "--ignore-gate", "max_rejected_percent"])
        .succeeds();
    project.submit(&["--date", "2024-03-02"]).succeeds();
    assert_eq!(project.output().table("t").column("note"), json!(["fine", "too"]));
}

fn stored_sensitive_rows_go_when_they_are_no_longer_asked_for(backend: &Backend) {
    let project = Project::new(backend, &job("history = 'keep'", ", sensitive = true"));
    project
        .input("s/2024/03/01/a.csv", "number,note\n1,expired\n")
        .input("s/2024/03/02/a.csv", "number,note\n2,present\n");
    project.submit(&[]).succeeds();
    project.remove("data/s/2024/03/01").job(&job("", ", sensitive = true")).submit(&[]).succeeds();
    assert_eq!(project.output().table("_thresher/rows/s/year=2024/month=3/day=1").column("note"), json!(["expired"]));
    assert!(!project.output().path("_thresher/rows/s/year=2024/month=3/day=2").exists());
    assert_eq!(project.submit(&[]).succeeds().report()["partitions"]["processed"], 0);
}

fn a_sensitive_metric_does_not_pass_for_lack_of_its_history(backend: &Backend) {
    let job = r#"
        [sources.s]
        partition_by_date = ["year", "month", "day"]
        columns.pay = { type = "int", sensitive = true }
        checks.usual = { metric = "sum(pay)", like_previous = 1, min_history = 1, tolerance_percent = 10 }"#;
    let project = Project::new(backend, job);
    let add = |day: u32, pay: u32| project.input(&format!("s/2024/03/0{day}/a.csv"), format!("pay\n{pay}\n"));
    add(1, 100);
    add(2, 100).submit(&[]).succeeds();
    add(3, 100).remove("data/s/2024/03/01").submit(&[]).succeeds();
    add(4, 900).submit(&[]).exits(3).says(&["sum(pay) is [sensitive]"]);
    project.remove("data/s/2024/03/03").submit(&[]).exits(3).says(&["`usual` cannot be judged"]);
}
