//! `metric`, `like_previous` and `newest`.

use serde_json::json;
use thresher_tests::{Backend, Project, scenarios};

use super::{dated, dated_job, made_extra_pass, results, write_day, write_volumes};

scenarios! {
    [local]:
        a_baseline_needs_no_old_input,
        a_baseline_outlives_pruning,
        a_missing_day_has_no_rows,
        a_dropped_day_is_not_missing,
        a_constant_series_passes_and_any_change_fails,
        a_new_level_is_accepted_once,
        a_table_that_is_built_whole_keeps_what_was_accepted,
        a_new_check_judges_what_is_stored,
        a_table_without_rows_is_judged,
        a_day_that_gives_a_whole_table_no_rows_is_judged,
        only_what_was_let_through_is_accepted,
        a_decimal_keeps_to_its_bound_exactly,
        partition_values_may_lie_in_files,
        a_metric_that_cannot_be_computed_fails_alone,
        freshness_is_judged_when_nothing_has_changed;
    [local, cluster; extended: s3] because "tasks compute parts of a metric, and stage them":
        metrics_are_of_the_accepted_rows_and_need_no_pass,
        any_aggregate_is_a_metric;
}

const TABLE: &str = "\n[tables.t]\npartition_by = ['year', 'month', 'day']\nsql = 'SELECT * FROM s'\n";
const USUAL: &str = "usual = { metric = 'count(*)', like_previous = 28, tolerance_percent = 30 }";

/// Day 1 has 1 to 2,000 once each, after the negative rows and the repeated ones are rejected.
fn with_metrics<'a>(backend: &'a Backend, metrics: &[(&str, f64)], table: &str) -> Project<'a> {
    let checks: String = (0..)
        .zip(metrics)
        .map(|(index, (sql, _))| format!("m{index} = {{ metric = \"{sql}\", min = -1e9 }}\n"))
        .collect();
    let more = format!("positive = 'n > 0'\n{checks}{table}\n[tables.t.checks]\n{checks}");
    let project = Project::new(backend, &dated_job("key = ['year', 'month', 'day', 'n']", &more));
    write_day(&project, 1, (-50..=2000).chain(500..900));
    project
}

#[track_caller]
fn assert_values(outcome: &thresher_tests::Outcome, metrics: &[(&str, f64)]) {
    for (index, (sql, expected)) in metrics.iter().enumerate() {
        let found = results(outcome, &format!("m{index}"));
        let is_close =
            |result: &serde_json::Value| (result[2].as_f64().unwrap() - expected).abs() < 1e-9 * expected.abs();
        assert!(found.as_array().unwrap().len() == 2 && is_close(&found[0]) && is_close(&found[1]), "{sql}: {found}");
    }
}

const MERGEABLE: &[(&str, f64)] = &[
    ("count(*)", 2000.0),
    ("sum(n)", 2_001_000.0),
    ("avg(n)", 1000.5),
    ("max(n) - min(n)", 1999.0),
    ("var_pop(n)", 333_333.25),
    ("100.0 * count(*) FILTER (WHERE n % 4 = 0) / count(*)", 25.0),
    ("sum(coalesce(nullif(n, 1), 11) * 0.5)", 1_000_505.0),
];

fn metrics_are_of_the_accepted_rows_and_need_no_pass(backend: &Backend) {
    let outcome = with_metrics(backend, MERGEABLE, TABLE).submit(&["--split-size", "2KiB"]).succeeds();
    assert_values(&outcome, MERGEABLE);
    assert!(!made_extra_pass(&outcome), "{outcome}");

    // The first table stops reading early, and the second reads each row twice.
    let tables =
        "[tables.first]\nsql = 'SELECT id FROM s LIMIT 1'\n[tables.t]\nsql = 'SELECT a.n FROM s a JOIN s b USING (id)'";
    assert_values(&with_metrics(backend, MERGEABLE, tables).submit(&["--split-size", "2KiB"]).succeeds(), MERGEABLE);
}

fn any_aggregate_is_a_metric(backend: &Backend) {
    let metrics = [("count(DISTINCT n % 7)", 7.0), ("median(n * 2)", 2001.0), ("last_value(n ORDER BY -n)", 1.0)];
    assert_values(&with_metrics(backend, &metrics, TABLE).submit(&["--split-size", "2KiB"]).succeeds(), &metrics);
}

fn a_baseline_needs_no_old_input(backend: &Backend) {
    let project = dated(backend, &format!("{USUAL}{TABLE}"));
    write_volumes(&project, &[10, 12, 9, 100]);
    let not_judged =
        json!([[1, "not_judged", 10], [2, "not_judged", 12], [3, "not_judged", 9], [4, "not_judged", 100]]);
    assert_eq!(results(&project.submit(&[]).succeeds(), "usual"), not_judged);
    write_day(project.remove("data/s/2024"), 5, [1; 15]);
    project.submit(&[]).exits(3).says(&["count(*) is 15, outside 7.7 to 14.3", "the median of 4 earlier partitions"]);
    write_day(&project, 5, [1; 14]);
    assert_eq!(results(&project.submit(&[]).succeeds(), "usual"), json!([[5, "passed", 14]]));
}

fn a_baseline_outlives_pruning(backend: &Backend) {
    let project = dated(backend, &format!("{USUAL}{TABLE}"));
    write_volumes(&project, &[10; 5]);
    project.submit(&[]).succeeds();
    project.run(&["prune", "job.toml", "--before", "2024-03-05"], &[]).succeeds();
    write_day(&project, 6, [1]);
    assert_eq!(results(&project.submit(&[]).exits(3), "usual"), json!([[6, "failed", 1]]));
}

fn a_missing_day_has_no_rows(backend: &Backend) {
    let checks = "rows = { metric = 'count(*)', min = 1 }\ntotal = { metric = 'sum(n)', min = 1 }";
    let project = dated(backend, &format!("{checks}{TABLE}checks.kinds = {{ metric = 'count(DISTINCT n)', min = 1 }}"));
    write_volumes(&project, &[2]);
    project.submit(&["--date", "2024-03-02"]).succeeds();
    write_day(&project, 3, [1]);
    let outcome = project.submit(&["--date", "2024-03-03"]).exits(3).says(&["date=2024-03-02", "the day is missing"]);
    assert_eq!(results(&outcome, "rows"), json!([[2, "failed", 0], [3, "passed", 1]]));
    assert_eq!(results(&outcome, "total"), json!([[2, "failed", null], [3, "passed", 1]]));
    assert_eq!(results(&outcome, "kinds"), json!([[2, "failed", 0], [3, "passed", 1]]));

    project.submit(&["--ignore-gates"]).succeeds();
    assert_eq!(project.submit(&[]).succeeds().report()["checks"], json!([]));
    write_day(&project, 2, [4]);
    assert_eq!(results(&project.submit(&[]).succeeds(), "total"), json!([[2, "passed", 4]]));
}

fn a_dropped_day_is_not_missing(backend: &Backend) {
    let check = "{ metric = 'count(*)', min = 1 }";
    let project = dated(backend, &format!("rows = {check}{TABLE}checks.rows = {check}"));
    write_volumes(&project, &[1, 1, 1]);
    project.submit(&["--partition", "date=2024-03-01", "--partition", "date=2024-03-03"]).succeeds();
    project.submit(&[]).succeeds();
    project.run(&["drop", "job.toml", "--source", "s", "--partition", "date=2024-03-02"], &[]).succeeds();
    project.submit(&[]).succeeds();
}

fn a_constant_series_passes_and_any_change_fails(backend: &Backend) {
    let project =
        dated(backend, "same = { metric = 'sum(n * 0.1::DOUBLE)', like_previous = 7, tolerance_percent = 0 }");
    (1..=4).for_each(|day| write_day(&project, day, 1..1000));
    write_day(&project, 5, (1..1000).rev());
    write_day(&project, 6, (1..1000).chain([1]));
    let found = results(&project.submit(&["--split-size", "1KiB"]).exits(3), "same");
    assert_eq!([&found[4][1], &found[5][1]], ["passed", "failed"]);
}

fn a_new_level_is_accepted_once(backend: &Backend) {
    let project = dated(backend, &format!("{USUAL}{TABLE}"));
    write_volumes(&project, &[10, 10, 10, 10, 10, 50]);
    project.submit(&[]).exits(3);
    let outcome = project.submit(&["--ignore-gate", "usual"]).succeeds();
    assert!(outcome.warnings().contains("a gate was ignored: s, date=2024-03-06"), "{outcome}");
    write_day(&project, 7, [1; 55]);
    assert_eq!(results(&project.submit(&[]).succeeds(), "usual"), json!([[7, "passed", 55]]));
    write_day(&project, 8, [1; 10]);
    assert_eq!(results(&project.submit(&[]).exits(3), "usual"), json!([[8, "failed", 10]]));
}

fn a_table_that_is_built_whole_keeps_what_was_accepted(backend: &Backend) {
    let table = "[tables.t]\npartition_by = ['day']\nsql = 'SELECT day + 0 AS day, n FROM s'\nchecks.enough = { metric = 'count(*)', min = 3 }";
    let project = dated(backend, table);
    write_volumes(&project, &[2, 3]);
    project.submit(&["--ignore-gate", "t.enough"]).succeeds();
    write_day(&project, 3, [1; 3]);
    assert_eq!(project.submit(&[]).succeeds().warnings(), "");
    write_day(&project, 1, [1]);
    project.submit(&[]).exits(3).says(&["t, day=1"]);
}

fn a_new_check_judges_what_is_stored(backend: &Backend) {
    let project = dated(backend, TABLE);
    write_volumes(&project, &[1, 2, 3]);
    project.submit(&[]).succeeds();
    project
        .remove("data/s/2024/03/01")
        .job(&dated_job("", &format!("enough = {{ metric = 'count(*)', min = 3 }}{TABLE}")));
    let outcome = project.submit(&[]).exits(3);
    assert_eq!(results(&outcome, "enough"), json!([[1, "not_judged", null], [2, "failed", 2], [3, "passed", 3]]));
    assert_eq!(outcome.report()["partitions"]["processed"], 0);
}

fn a_table_without_rows_is_judged(backend: &Backend) {
    for partitions in ["", "partition_by = ['id']"] {
        let table = format!(
            "[tables.t]\n{partitions}\nsql = 'SELECT * FROM s WHERE n < 0'\nchecks.any = {{ metric = 'count(*)', min = 1 }}"
        );
        let project = dated(backend, &table);
        write_day(&project, 1, [1]);
        assert_eq!(results(&project.submit(&[]).exits(3), "any"), json!([[null, "failed", 0]]));
    }
}

fn partition_values_may_lie_in_files(backend: &Backend) {
    let job = "[sources.s]\npartition_by = ['year']\ncolumns = { year = 'int', n = 'int' }\nchecks.total = { metric = 'sum(n)', max = 5 }";
    let project = Project::new(backend, job);
    let outcome = project.input("s/a.csv", "year,n\n9,2\n10,6\n9,3\n").submit(&[]).exits(3);
    assert_eq!(results(&outcome, "total"), json!([["year=9", "passed", 5], ["year=10", "failed", 6]]));
}

fn a_metric_that_cannot_be_computed_fails_alone(backend: &Backend) {
    let checks = "bad = { metric = 'sum(1 / n)', min = 0 }\nnan = { metric = 'sum(sqrt(n) / 0.0::DOUBLE)', min = 0 }\ngood = { metric = 'median(n)', min = 0 }";
    let project = dated(backend, &format!("{checks}{TABLE}"));
    write_day(&project, 1, [0]);
    let outcome = project.submit(&[]).exits(3).says(&["`bad` cannot be computed: division by zero", "`nan`"]);
    assert_eq!(results(&outcome, "good"), json!([[1, "passed", 0]]));

    (2..=4).for_each(|day| write_day(&project, day, [if day == 3 { -1 } else { 1 }]));
    let expected = json!([[1, "failed", null], [2, "passed", 1], [3, "failed", -1], [4, "passed", 1]]);
    assert_eq!(results(&project.submit(&["--ignore-gates"]).succeeds(), "bad"), expected);
    assert_eq!(results(&project.submit(&[]).exits(3), "bad"), json!([[1, "failed", null]]));
}

fn a_day_that_gives_a_whole_table_no_rows_is_judged(backend: &Backend) {
    let table = "[tables.t]\npartition_by = ['n', 'year', 'month', 'day']\nsql = 'SELECT * FROM s WHERE n > 0'";
    let project = dated(backend, &format!("{table}\nchecks.some = {{ metric = 'count(*)', min = 1 }}"));
    write_day(&project, 1, [1]);
    project.submit(&[]).succeeds();
    write_day(&project, 2, [-1]);
    project.submit(&[]).exits(3).says(&["t, n=1/year=2024/month=3/day=2: `some` failed"]);
}

fn only_what_was_let_through_is_accepted(backend: &Backend) {
    let project =
        dated(backend, "usual = { metric = 'count(*)', like_previous = 9, tolerance_percent = 30, on_fail = 'warn' }");
    write_volumes(&project, &[10, 10, 10, 10, 90, 90]);
    let outcome = project.submit(&["--ignore-gates"]).succeeds();
    assert_eq!(results(&outcome, "usual")[5], json!([6, "warned", 90]));

    let job = |min| {
        dated_job(
            "",
            &format!(
                "[tables.t]\nsql = 'SELECT n FROM s WHERE n > 1'\nchecks.some = {{ metric = 'count(*)', min = {min} }}"
            ),
        )
    };
    let project = Project::new(backend, &job(1));
    write_day(&project, 1, [1]);
    project.submit(&["--ignore-gate", "some"]).succeeds();
    project.submit(&[]).succeeds();
    project.job(&job(2));
    project.submit(&[]).exits(3);
    project.job(&job(1));
    write_day(&project, 2, [1]);
    project.submit(&[]).exits(3);
}

fn a_decimal_keeps_to_its_bound_exactly(backend: &Backend) {
    let project = dated(backend, "most = { metric = 'sum(CAST(n AS DECIMAL(20,0))) + 0.01', max = 1e11 }");
    write_day(&project, 1, [100_000_000_000]);
    project.submit(&[]).exits(3).says(&["`most` failed"]);
}

fn freshness_is_judged_when_nothing_has_changed(backend: &Backend) {
    let job = r#"
        [sources.s.columns]
        "Created At" = { type = "timestamp", optional = true }
        n = "int"
        [sources.s.checks]
        fresh = { newest = "Created At", within = "PT30H" }
        [tables.t]
        sql = 'SELECT CAST("Created At" AS DATE) AS day FROM s'
        checks.monthly = { newest = "day", within = "P1M" }"#;
    let project = Project::new(backend, job);
    project.input("s/a.csv", "created_at,n\n,1\n").submit(&["--date", "2024-03-03"]).exits(3).says(&["no row has"]);
    project.input("s/a.csv", "created_at,n\n2024-03-01T18:00:00,1\n2020-01-01T00:00:00,1\n");
    project.submit(&["--date", "2024-03-03"]).succeeds();
    project.spoil("data/s/a.csv");
    let outcome =
        project.submit(&["--date", "2024-03-04"]).exits(3).says(&["is 2024-03-01 18:00:00", "2024-03-02 18:00:00"]);
    assert_eq!(results(&outcome, "fresh"), json!([[null, "failed", 54 * 3600]]));
    project.submit(&["--date", "2024-04-01", "--ignore-gate", "fresh"]).succeeds();
    project.submit(&["--date", "2024-04-02", "--ignore-gate", "fresh"]).exits(3).says(&["`monthly`"]);
}
