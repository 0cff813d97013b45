//! A table's key, row checks, references and `no_rows`.

use serde_json::json;
use thresher_tests::{Backend, Project, scenarios};

use super::{dated, made_extra_pass, query, results, write_day};

scenarios! {
    [local]:
        a_check_runs_again_only_after_a_change,
        a_check_that_uses_the_day_runs_each_day,
        failing_rows_follow_their_checks_and_are_restored,
        a_share_of_rows_may_fail,
        a_key_has_any_type_and_equal_nulls,
        no_rows_reads_a_source_whose_files_have_expired,
        a_check_that_needs_lost_rows_fails,
        every_nan_is_the_same_key,
        names_are_text;
    [local, cluster] because "a cluster plans each stage again":
        checks_keep_a_limit;
    [local, cluster] because "workers compare the keys, and join the references":
        a_key_holds_within_the_partitions_that_are_built,
        a_reference_is_judged_again_when_its_target_changes;
    [local, cluster; extended: s3] because "staged files are read together with stored ones":
        a_key_holds_across_stored_partitions,
        failing_rows_are_kept_and_not_dropped;
}

fn job(table: &str) -> String {
    format!("[tables.t]\npartition_by = [\"year\", \"month\", \"day\"]\nsql = \"SELECT * FROM s\"\n{table}")
}

fn a_key_holds_within_the_partitions_that_are_built(backend: &Backend) {
    let project = dated(backend, &job(r#"key = ["year", "month", "day", "n"]"#));
    write_day(&project, 1, 0..3000);
    write_day(&project, 2, 0..3000);
    let outcome = project.submit(&["--split-size", "4KiB"]).succeeds();
    assert_eq!(results(&outcome, "duplicate_key"), json!([[1, "passed", 0], [2, "passed", 0]]));
    assert!(!made_extra_pass(&outcome), "{outcome}");

    let before = project.output().snapshot();
    write_day(&project, 3, (0..3000).chain([7]));
    let outcome = project.submit(&["--split-size", "4KiB"]).exits(3).says(&["t, date=2024-03-03", "n = 7"]);
    assert_eq!(results(&outcome, "duplicate_key"), json!([[3, "failed", 2]]));
    project.output().assert_unchanged(&before);
}

fn a_key_holds_across_stored_partitions(backend: &Backend) {
    let project = dated(backend, &job(r#"key = ["n"]"#));
    write_day(&project, 1, [1, 2]);
    project.submit(&[]).succeeds();
    write_day(&project, 2, [2, 3]);
    let outcome = project.submit(&[]).exits(3).says(&["n = 2, id = 10001", "n = 2, id = 20000"]);
    assert_eq!(results(&outcome, "duplicate_key"), json!([[1, "failed", 1], [2, "failed", 1]]));
    project.submit(&["--ignore-gate", "duplicate_key"]).succeeds();
    assert_eq!(project.output().warned("t").column("id"), json!([10_001, 20_000]));

    write_day(&project, 2, [3, 4, 5]);
    project.submit(&[]).succeeds();
    assert!(project.output().warned("t").is_empty());
}

fn failing_rows_are_kept_and_not_dropped(backend: &Backend) {
    let checks = r#"
        [tables.t.checks]
        positive = { expect = "n > 0", on_fail = "warn" }
        divides = { expect = "100 / (n + 1) > 0", on_fail = "warn" }
        unknown = "nullif(n, n) > 0""#;
    let project = dated(backend, &job(checks));
    write_day(&project, 1, [5, 0, -1]);
    let outcome = project.submit(&[]).succeeds();
    assert!(outcome.warnings().contains("t, date=2024-03-01: 2 rows failed `positive`"), "{outcome}");
    assert_eq!(project.output().table("t").column("n"), json!([-1, 0, 5]));
    assert_eq!(project.output().warned("t").reasons("n"), json!([[-1, "divides", "positive"], [0, "positive"]]));
    assert_eq!(
        query(&project, &[], "SELECT day, count(*) AS n FROM warned.t GROUP BY day"),
        json!([{"day": 1, "n": 2}])
    );
}

fn a_reference_is_judged_again_when_its_target_changes(backend: &Backend) {
    let tables = r#"
        known = { references = "codes", on = { n = "code" } }
        [sources.codes.columns]
        code = "int"
        [tables.small]
        sql = "SELECT CAST(code AS INT) AS value FROM codes WHERE code < 10"
        [tables.t]
        sql = "SELECT nullif(n, 3) AS m FROM s"
        checks.is_small = { references = "small", on = { m = "value" } }"#;
    let project = dated(backend, tables);
    write_day(&project, 1, [1, 2, 3, 4]);
    project.input("codes/a.csv", "code\n1\n1\n2\n3\n50\n").submit(&[]).succeeds();
    assert_eq!(project.output().rejected("s").reasons("n"), json!([[4, "known"]]));

    project.job(&super::dated_job("", &tables.replace("code < 10", "code < 2")));
    let outcome = project.submit(&[]).exits(3).says(&["t: 1 row failed `is_small`", "m = 2"]);
    assert_eq!(results(&outcome, "is_small"), json!([[null, "failed", 1]]));
}

fn a_check_runs_again_only_after_a_change(backend: &Backend) {
    let checks = r#"
        checks.positive = "n > 0"
        checks.few = { no_rows = "SELECT count(*) FROM t HAVING count(*) > 3" }
        [sources.other.columns]
        a = "int""#;
    let project = dated(backend, &job(checks));
    write_day(&project, 1, [1, 2]);
    project.input("other/a.csv", "a\n1\n").submit(&[]).succeeds();
    let outcome = project.input("other/b.csv", "a\n2\n").submit(&[]).succeeds();
    assert_eq!(outcome.report()["checks"], json!([]));

    write_day(&project, 2, [3]);
    let outcome = project.submit(&[]).succeeds();
    assert_eq!(results(&outcome, "positive"), json!([[2, "passed", 0]]));
    assert_eq!(results(&outcome, "few"), json!([[null, "passed", 0]]));

    project.job(&super::dated_job("", &job(&checks.replace("n > 0", "n > 1"))));
    assert_eq!(results(&project.submit(&[]).exits(3), "positive"), json!([[1, "failed", 1], [2, "passed", 0]]));
    write_day(&project, 3, [4]);
    project
        .submit(&["--ignore-gate", "positive"])
        .exits(3)
        .says(&["`few` failed: its query gives 1 row", "count(*) = 4"]);
}

fn a_check_that_uses_the_day_runs_each_day(backend: &Backend) {
    let checks = r#"checks.recent = { no_rows = "SELECT day FROM t WHERE make_date(year, month, day) < $date - 2" }"#;
    let project = dated(backend, &job(checks));
    write_day(&project, 1, [1]);
    project.submit(&["--date", "2024-03-03"]).succeeds();
    assert_eq!(results(&project.submit(&["--date", "2024-03-03"]).succeeds(), "recent"), json!([]));
    project.submit(&["--date", "2024-03-04"]).exits(3);

    project.job(&super::dated_job("", &format!("{}\n[params]\ndate = 2024-03-02", job(checks))));
    project.submit(&["--date", "2024-03-04"]).succeeds();
}

fn failing_rows_follow_their_checks_and_are_restored(backend: &Backend) {
    let [low, high] = [
        "checks.low = { expect = 'n > 0', on_fail = 'warn' }\n",
        "checks.high = { expect = 'n < 9', on_fail = 'warn' }\n",
    ];
    let project = dated(backend, &job(&[low, high].concat()));
    write_day(&project, 1, [0, 5, 9]);
    project.submit(&[]).succeeds();
    project.remove("output/warned").submit(&[]).succeeds();
    assert_eq!(project.output().warned("t").reasons("n"), json!([[0, "low"], [9, "high"]]));

    project.job(&super::dated_job("", &job(high))).submit(&[]).succeeds();
    assert_eq!(project.output().warned("t").reasons("n"), json!([[9, "high"]]));
    project.job(&super::dated_job("", &job(""))).submit(&[]).succeeds();
    assert!(project.output().warned("t").is_empty());
    project.run(&["rollback", "job.toml"], &[]).succeeds();
    assert_eq!(project.output().warned("t").reasons("n"), json!([[9, "high"]]));
    project.run(&["verify", "job.toml"], &[]).succeeds();
}

fn a_share_of_rows_may_fail(backend: &Backend) {
    for on_fail in ["fail", "warn"] {
        let project = dated(
            backend,
            &job(&format!("checks.c = {{ expect = 'n > 0', on_fail = '{on_fail}', max_percent = 25 }}")),
        );
        write_day(&project, 1, [0, 1, 1, 1]);
        write_day(&project, 2, [0, 1]);
        assert_eq!(results(&project.submit(&[]).exits(3), "c"), json!([[1, "warned", 25], [2, "failed", 50]]));
    }
}

fn a_key_has_any_type_and_equal_nulls(backend: &Backend) {
    for (value, code) in [
        ("n", 0),
        ("CAST(n AS SMALLINT)", 0),
        ("n / 4.0", 0),
        ("CAST(n % 2 AS TINYINT)", 3),
        ("nullif(n % 2, 1)", 3),
        ("CAST(n - 2 AS DOUBLE) * 0 + (n = 2)::INT", 3),
        ("repeat('long text ', 3) || (n % 2)", 3),
        ("DATE '2024-01-01' + n % 2", 3),
    ] {
        let project = dated(backend, &format!("[tables.t]\nsql = \"SELECT {value} AS k FROM s\"\nkey = ['k']"));
        write_day(&project, 1, [1, 2, 3]);
        project.submit(&[]).exits(code);
    }
}

const RECONCILED: &str =
    r#"checks.adds_up = { no_rows = "SELECT 1 FROM (SELECT sum(n) a FROM t), (SELECT sum(n) b FROM s) WHERE a <> b" }"#;

fn no_rows_reads_a_source_whose_files_have_expired(backend: &Backend) {
    let project = dated(backend, &job(RECONCILED));
    write_day(&project, 1, [1, 2]);
    project.submit(&[]).succeeds();
    write_day(project.remove("data/s/2024/03/01"), 2, [3]);
    assert_eq!(results(&project.submit(&[]).succeeds(), "adds_up"), json!([[null, "passed", 0]]));
}

fn a_check_that_needs_lost_rows_fails(backend: &Backend) {
    let project = dated(backend, &job(""));
    write_day(&project, 1, [0]);
    project.submit(&[]).succeeds();
    write_day(project.remove("data/s/2024/03/01"), 2, [3]);
    project.job(&super::dated_job("", &job(RECONCILED)));
    project.submit(&[]).exits(3).says(&["`adds_up` cannot be judged", "date=2024-03-01"]);
}

fn names_are_text(backend: &Backend) {
    let job = r#"
        [sources.s.columns]
        n = "int"
        [tables."a b"]
        sql = 'SELECT n % 2 AS "x"" --", n AS "N", 1 AS k0 FROM s'
        partition_by = ['x" --']
        key = ["N", "k0"]
        checks."it's \"odd\"" = { references = "a b", on = { N = 'x" --' } }
        checks.sum = { metric = 'sum("N") -- all of them', min = 1 }"#;
    let project = Project::new(backend, job);
    let outcome =
        project.input("s/a.csv", "n\n1\n1\n2\n").submit(&[]).exits(3).says(&[r#"--ignore-gate 'it'\''s "odd"'"#]);
    assert_eq!(results(&outcome, "it's \"odd\""), json!([["x%22 --=0", "failed", 1], ["x%22 --=1", "passed", 0]]));
    assert_eq!(results(&outcome, "duplicate_key")[1], json!(["x%22 --=1", "failed", 2]));
}

fn checks_keep_a_limit(backend: &Backend) {
    let top = "SELECT n FROM s ORDER BY n DESC LIMIT 3";
    let checks = format!("key = ['n']\nchecks.listed = {{ no_rows = '{top}', on_fail = 'warn' }}");
    let project = dated(backend, &format!("[tables.t]\nsql = '{top}'\n{checks}"));
    (1..=4).for_each(|day| write_day(&project, day, (0..100).map(|n| n * 4 + i64::from(day))));
    assert_eq!(results(&project.submit(&["--split-size", "200"]).succeeds(), "listed"), json!([[null, "warned", 3]]));
    assert_eq!(query(&project, &[], "SELECT n FROM t ORDER BY n"), json!([{"n": 398}, {"n": 399}, {"n": 400}]));
}

fn every_nan_is_the_same_key(backend: &Backend) {
    let sql = "SELECT CASE n WHEN 1 THEN CAST('NaN' AS DOUBLE) ELSE -CAST('NaN' AS DOUBLE) END AS x FROM s";
    let project = dated(backend, &format!("[tables.t]\nsql = \"{sql}\"\nkey = ['x']"));
    write_day(&project, 1, [1, 2]);
    assert_eq!(results(&project.submit(&[]).exits(3), "duplicate_key"), json!([[null, "failed", 2]]));
}
