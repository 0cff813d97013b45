//! What a gated run says and leaves behind, and how single checks are let through.

use serde_json::json;
use thresher_tests::{Backend, Project, scenarios};

use super::{dated, dated_job, query, results, write_day, write_volumes};

scenarios! {
    [local]:
        the_message_names_the_reason_that_rejected_and_quotes_its_value,
        no_check_is_cut_from_a_long_message,
        a_table_that_bad_input_breaks_does_not_hide_the_gate,
        a_new_limit_is_judged_from_stored_counts,
        tables_may_use_the_execution_day,
        a_check_that_makes_no_sense_is_refused;
    [local, cluster; extended: s3] because "the names cross gRPC, and the rows that workers wrote are kept":
        all_failures_are_listed_and_each_is_let_through_by_name;
}

fn all_failures_are_listed_and_each_is_let_through_by_name(backend: &Backend) {
    let checks = r#"
        positive = "n > 0"
        small = { expect = "n < 100", on_fail = "warn", max_percent = 20 }
        enough = { metric = "count(*)", min = 3 }
        [tables.t]
        sql = "SELECT n FROM s"
        checks.even = "n % 2 = 0"
        checks.enough = { no_rows = "SELECT * FROM s JOIN t ON s.n = t.n WHERE t.n > 100" }"#;
    let project = Project::new(backend, &dated_job("max_rejected_percent = 10", checks));
    write_day(&project, 1, [-1, 1, 200]);
    let names = ["small", "max_rejected_percent", "s.enough", "even", "t.enough"];
    let flags = |names: &[&'static str]| Vec::from_iter(names.iter().flat_map(|name| ["--ignore-gate", name]));
    let outcome = project.submit(&["--date", "2024-03-02"]).exits(3).says(&[
        "1 of 3 rows (33.33%) failed `small`, over max_percent = 20",
        "count(*) is 2, under min = 3",
        "t: 1 row failed `even`",
        "t.n = 200",
        &flags(&names).join(" "),
    ]);
    assert_eq!(project.output().published(), [""; 0]);

    let report = outcome.report();
    let run = ["--run", report["run"].as_str().unwrap()];
    for (name, n) in [("rejected.s", -1), ("warned.s", 200), ("warned.t", 1)] {
        assert_eq!(query(&project, &run, &format!("SELECT n FROM {name}")), json!([{"n": n}]));
    }
    let sql = "SELECT run, date, status, value, min FROM quality.checks WHERE subject = 's' AND name = 'enough'";
    assert_eq!(
        query(&project, &[], sql),
        json!([{"run": run[1], "date": "2024-03-02", "status": "failed", "value": 2.0, "min": 3.0}])
    );

    let outcome = project.submit(&flags(&names[..4])).exits(3);
    assert!(outcome.stderr.contains("all the same with --ignore-gate t.enough, or"), "{outcome}");
    project.submit(&["--ignore-gate", "evne"]).exits(2).says(&["did you mean `even`?"]);
    let outcome = project.submit(&flags(&["small", "max_rejected_percent", "enough", "even"])).succeeds();
    assert_eq!(project.output().table("t").column("n"), json!([1, 200]));
    let published = outcome.report();
    project
        .run_alone(&["query", "job.toml", "--run", published["run"].as_str().unwrap(), "FROM rejected.s"], "")
        .exits(2)
        .says(&[run[1]]);
}

fn the_message_names_the_reason_that_rejected_and_quotes_its_value(backend: &Backend) {
    let project = Project::new(
        backend,
        &dated_job("max_rejected_percent = 10", "small = { expect = 'n < 100', on_fail = 'warn' }"),
    );
    let rows =
        |invalid: &str, count| format!("id,n\n{}{}", format!("1,{invalid}\n").repeat(count), "1,200\n".repeat(30));
    project.input("s/2024/03/01/a.csv", rows("healthy", 1)).input("s/2024/03/02/a.csv", rows("twelve", 15));
    let outcome = project
        .submit(&[])
        .exits(3)
        .says(&["the leading reason is `n.invalid` (15)", "n = twelve, _file = s/2024/03/02/a.csv"]);
    assert!(!outcome.stderr.contains("small") && !outcome.stderr.contains("healthy"), "{outcome}");
}

fn no_check_is_cut_from_a_long_message(backend: &Backend) {
    let checks: String = (0..12).map(|index| format!("c{index} = {{ metric = 'count(*)', min = 2 }}\n")).collect();
    let project = dated(backend, &checks);
    write_volumes(&project, &[1; 25]);
    let outcome = project
        .submit(&[])
        .exits(3)
        .says(&["and 22 more partitions failed `c0`", "and 22 more partitions failed `c11`"]);
    assert_eq!(outcome.report()["checks"].as_array().unwrap().len(), 12 * 25);
}

fn a_table_that_bad_input_breaks_does_not_hide_the_gate(backend: &Backend) {
    let project = dated(
        backend,
        "some = { expect = 'n > 0', on_fail = 'warn', max_percent = 0 }\n[tables.t]\nsql = 'SELECT 1 / n AS x FROM s'\nkey = ['x']",
    );
    write_day(&project, 1, [0]);
    project.submit(&[]).exits(3).says(&["failed `some`", "not every check was judged", "division by zero"]);
}

fn a_new_limit_is_judged_from_stored_counts(backend: &Backend) {
    let project = dated(backend, "positive = 'n > 0'");
    write_day(&project, 1, [0, 1]);
    project.submit(&[]).succeeds();
    project.spoil("data/s");
    project.job(&dated_job("", "positive = { expect = 'n > 0', max_percent = 49 }"));
    assert_eq!(results(&project.submit(&[]).exits(3), "positive"), json!([[1, "failed", 50]]));
}

fn tables_may_use_the_execution_day(backend: &Backend) {
    let table = "[tables.t]\npartition_by = ['year', 'month', 'day']\nsql = 'SELECT *, $date AS seen FROM s'";
    let project = dated(backend, table);
    write_day(&project, 1, [1]);
    project.submit(&["--date", "2024-03-01"]).succeeds();
    write_day(project.remove("data/s/2024/03/01"), 2, [1]);
    project.submit(&["--date", "2024-03-02"]).succeeds();
    assert_eq!(project.output().table("t").column("seen"), json!(["2024-03-02", "2024-03-02"]));
    let whole = format!("{table}\n[tables.last]\nsql = 'SELECT count(*) AS n, $date AS seen FROM s'");
    project.job(&dated_job("", &whole)).submit(&["--date", "2024-03-03"]).succeeds();
    project.run(&["prune", "job.toml", "--before", "2024-03-02"], &[]).succeeds();
    assert_eq!(project.output().table("last").select("n, seen"), json!([[1, "2024-03-03"]]));
    project.submit(&["--set", "date=2024-03-02"]).exits(2).says(&["--date sets `$date`"]);
}

fn a_check_that_makes_no_sense_is_refused(backend: &Backend) {
    for (line, cause) in [
        ("checks.c = { metric = 'count(*)' }", "can never fail"),
        ("checks.c = { metric = 'count(*)', min = 2, max = 1 }", "at least 2 and at most 1"),
        ("checks.c = { metric = 'n', min = 1 }", "one value for all rows"),
        ("checks.c = { metric = 'sum(n) OVER ()', min = 1 }", "one value for all rows"),
        ("checks.c = { metric = 'max(n::TEXT)', min = 1 }", "must be a number"),
        ("checks.c = { metric = 'sum(m)', min = 1 }", "unknown column `m`"),
        ("checks.c = { metric = 'count(*)', min = 1, same_weekday = true }", "without `like_previous`"),
        ("checks.c = { metric = 'count(*)', like_previous = 7 }", "no `tolerance_percent`"),
        ("checks.c = { metric = 'count(*)', like_previous = 7, tolerance_percent = 5 }", "`t` has none"),
        ("checks.c = { metric = 'count(*)', min = 1, within = 'P1D' }", "belongs to a check with `newest`"),
        ("checks.c = { newest = 'n', within = 'P1D' }", "needs a date or a timestamp"),
        ("checks.c = { newest = 'n', within = '1 day' }", "ISO 8601"),
        ("checks.c = { expect = 'n > 0', on_fail = 'reject' }", "can reject a row"),
        ("checks.c = { no_rows = 'SELECT * FROM u' }", "unknown source or table `u`"),
        ("checks.c = { equals = 'output/t' }", "where the job itself writes"),
        ("checks.c = { references = 's', on = { x = 'n' } }", "`x` is text in `t`, but `n` is int in `s`"),
        ("key = ['m']", "unknown column `m` in `t`"),
    ] {
        let project = dated(backend, &format!("[tables.t]\nsql = \"SELECT n, 'a' AS x FROM s\"\n{line}"));
        project.submit(&[]).exits(2).says(&[cause, "job.toml, line 12"]);
    }
}
