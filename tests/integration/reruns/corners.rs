//! Unusual turns in the life of a job, each of which could lose history, count a row twice or leave a table stale.

use std::fs;

use serde_json::json;
use thresher_tests::{Backend, Project, scenarios};

use super::daily::{JOB, numbers, prune, stored, three_days, total};
use super::state::{copy, past_gate, warns};

scenarios! {
    [local]:
        tables_built_during_an_outage_catch_up,
        rows_judged_during_an_outage_are_judged_again,
        a_folder_value_with_a_new_spelling_counts_once,
        a_table_put_before_another_costs_no_history,
        equal_values_of_another_column_are_not_frozen,
        a_change_that_waits_reaches_no_whole_table,
        a_change_that_would_drop_history_is_refused;
    [local; extended: s3] because "files are found missing by listing, or are deleted":
        an_output_without_its_manifest_is_not_doubled,
        a_table_that_leaves_the_job_goes_unless_it_holds_history,
        lost_files_are_made_again,
        lost_history_is_never_passed_over;
}

/// Moves a folder of the input away while `during` runs. Its files keep their modification times.
fn outage(project: &Project, folder: &str, during: impl FnOnce()) {
    fs::rename(project.path(folder), project.path("away")).unwrap();
    during();
    fs::rename(project.path("away"), project.path(folder)).unwrap();
}

fn tables_built_during_an_outage_catch_up(backend: &Backend) {
    let project = three_days(backend, JOB);
    let more = r#"
        [tables.direct]
        sql = "SELECT sum(n) AS n FROM s"
        [tables.added]
        partition_by = ["year", "month", "day"]
        sql = "SELECT * FROM s"
        [tables.from_both]
        sql = "SELECT n FROM direct UNION ALL SELECT n FROM added"
    "#;
    outage(&project, "data/s/2020/03/01", || {
        drop(past_gate(project.job(&format!("{JOB}{more}")), &["`direct`", "`added`"]).succeeds())
    });
    assert_eq!(project.submit(&[]).succeeds().warnings(), "");
    project.output().assert_same_as(&project.submit_to("fresh", &[]).1);
    assert_eq!(project.submit(&[]).succeeds().report()["tasks"], json!([]));
}

fn rows_judged_during_an_outage_are_judged_again(backend: &Backend) {
    let known = "known = { references = 'known', on = ['n'] }, positive";
    let job = format!("{}[sources.known]\ncolumns = {{ n = 'int' }}", JOB.replace("positive", known));
    let project = Project::new(backend, &job);
    project.input("known/all/a.jsonl", numbers(&[1, 2])).input("s/2020/03/01/a.jsonl", numbers(&[1]));
    project.submit(&[]).succeeds();
    outage(&project, "data/known/all", || {
        past_gate(project.input("s/2020/03/02/a.jsonl", numbers(&[2])), &["2020-03-02", "now has none"]).succeeds();
    });
    project.submit(&[]).succeeds();
    assert_eq!(stored(&project), json!([[1, 1], [2, 2]]));
}

const REGIONS: &str = r#"
    [sources.s]
    partition_by = ["region"]
    columns = { region = "text", n = "int" }
    [tables.each]
    partition_by = ["region"]
    sql = "SELECT * FROM s"
"#;

fn a_folder_value_with_a_new_spelling_counts_once(backend: &Backend) {
    let project = Project::new(backend, REGIONS);
    project.input("s/region=EU/a.jsonl", numbers(&[1])).input("s/region=US/a.jsonl", numbers(&[2]));
    project.submit(&[]).succeeds();
    project.remove("data/s/region=US").job(&REGIONS.replace(r#""text""#, "{ type = 'text', case = 'lower' }"));
    past_gate(&project, &["region=US"]).succeeds();
    assert_eq!(project.output().table("each").select("region, n"), json!([["US", 2], ["eu", 1]]));
}

fn a_table_put_before_another_costs_no_history(backend: &Backend) {
    let project = three_days(backend, JOB);
    let base = "[tables.base]\npartition_by = ['year', 'month', 'day']\nsql = 'SELECT * FROM s'";
    let job = format!("{}{base}", JOB.replace("FROM s", "FROM base"));
    project.remove("data/s/2020/03/01").job(&job);
    past_gate(&project, &["`base` would be published without"]).succeeds();
    for _ in 0..2 {
        warns(&project.submit(&[]).succeeds(), &["each", "day=1"]);
        assert_eq!(total(&project), 106);
    }

    // What freezes later is in the new table, so a change still reaches it.
    project.remove("data/s/2020/03/02").job(&job.replace("FROM base", "FROM base WHERE n <> 2"));
    project.submit(&[]).succeeds();
    assert_eq!(stored(&project), json!([[1, 1], [1, 100], [3, 3]]));
}

fn equal_values_of_another_column_are_not_frozen(backend: &Backend) {
    let project =
        Project::new(backend, &format!("{REGIONS}[tables.by_n]\npartition_by = ['n']\nsql = 'SELECT * FROM s'"));
    project.input("s/region=1/a.jsonl", numbers(&[5])).input("s/region=2/a.jsonl", numbers(&[1]));
    project.submit(&[]).succeeds();
    project.remove("data/s/region=1").input("s/region=3/a.jsonl", numbers(&[1])).submit(&[]).succeeds();
    assert_eq!(project.output().table("by_n/n=1").column("region"), json!(["2", "3"]));
    assert_eq!(project.output().table("by_n/n=5").column("region"), json!(["1"]));
}

fn a_change_that_waits_reaches_no_whole_table(backend: &Backend) {
    let project = three_days(backend, &format!("{JOB}[tables.direct]\nsql = 'SELECT sum(n) AS n FROM s'"));
    let before = project.output().snapshot();
    project.input("s/2020/03/03/a.jsonl", numbers(&[30])).submit(&["--date", "2020-03-02"]).succeeds();
    project.output().assert_unchanged(&before);
    project.submit(&[]).succeeds();
    assert_eq!(project.output().table("direct").column("n"), json!([133]));
}

fn an_output_without_its_manifest_is_not_doubled(backend: &Backend) {
    let project = three_days(backend, JOB);
    project.remove("output/_thresher").remove("output/total.csv");
    let before = project.output().snapshot();
    project.submit(&[]).exits(1).says(&["part-", "manifest", "_thresher"]);
    project.output().assert_unchanged(&before);
}

fn a_change_that_would_drop_history_is_refused(backend: &Backend) {
    let project = three_days(backend, JOB);
    let before = project.remove("data/s/2020/03/01").output().snapshot();
    for job in [
        JOB.replace(r#"partition_by = ["year", "month", "day"]"#, "partition_by = ['year']"),
        JOB.replace("[sources.s]", "[sources.t]\npath = 's'").replace("FROM s", "FROM t"),
        JOB.replace(r#""day""#, r#""d""#),
    ] {
        let outcome = project.job(&job).submit(&[]).says(&["--full-refresh"]);
        assert!(matches!(outcome.code, Some(1 | 2)), "{outcome}");
        assert_ne!(prune(&project, "2020-01-01", &[]).code, Some(0));
        project.output().assert_unchanged(&before);
    }
}

fn a_table_that_leaves_the_job_goes_unless_it_holds_history(backend: &Backend) {
    let project = three_days(backend, JOB);
    let other = JOB.replace("each", "other").replace("total", "sum");
    warns(&past_gate(project.remove("data/s/2020/03/01").job(&other), &["`other`"]).succeeds(), &["each", "stays"]);
    assert!(!project.output().path("total.csv").exists());
    project.input("s/2020/03/04/a.jsonl", numbers(&[4])).submit(&[]).succeeds();
    project.job(JOB).submit(&[]).succeeds();
    assert_eq!(total(&project), 110);
}

fn lost_files_are_made_again(backend: &Backend) {
    let project = three_days(backend, JOB);
    project.remove("output/each/year=2020/month=3/day=2").remove("output/rejected").remove("output/total.csv");
    warns(&project.submit(&[]).succeeds(), &["gone", "total.csv"]);
    project.output().assert_same_as(&project.submit_to("fresh", &[]).1);
}

fn lost_history_is_never_passed_over(backend: &Backend) {
    let project = three_days(backend, JOB);
    let day = "output/each/year=2020/month=3/day=1";
    copy(&project.path(day), &project.path("backup"));
    project.remove("data/s/2020/03/01").remove(day).input("s/2020/03/04/a.jsonl", numbers(&[4]));
    project.submit(&[]).exits(1).says(&["day=1"]);
    copy(&project.path("backup"), &project.path(day));
    project.submit(&[]).succeeds();
    assert_eq!(total(&project), 110);
}
