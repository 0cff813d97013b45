//! `submit --dry-run`.

use serde_json::{Value, json};
use thresher_tests::{Backend, Project, scenarios};

use super::{JOB, shop};

scenarios! {
    [local, cluster; extended: s3] because "workers compare staged files with stored ones":
        it_says_what_the_next_run_does_and_commits_nothing;
}

fn counts(report: &Value, table: &str) -> Value {
    let diff = &report["tables"][table]["diff"];
    json!([diff["added"], diff["removed"], diff["changed"], diff["columns"]])
}

fn it_says_what_the_next_run_does_and_commits_nothing(backend: &Backend) {
    let project = shop(backend, "");
    assert_eq!(counts(&project.submit(&["--dry-run"]).succeeds().report(), "lines"), json!([2, 0, 0, {}]));
    assert_eq!(project.output().published(), [""; 0]);
    project.submit(&[]).succeeds();
    let published = project.output().snapshot();

    project
        .input("orders/2024-01-01/a.csv", "id,shop,cents\n1,a,10\n2,b,25\n")
        .input("orders/today.csv", "id,shop,cents\n5,a,1\n");
    project.input("shops/a.csv", "shop,town\na,Ulm\n");
    let report = project.submit(&["--dry-run"]).succeeds().report();
    assert_eq!(counts(&report, "lines"), json!([1, 0, 1, { "price": 1 }]));
    assert_eq!(counts(&report, "totals"), json!([2, 2, null, { "total": 2 }]));
    assert_eq!(counts(&report, "towns"), json!([0, 1, null, {}]));
    let samples = json!([["-", "a", "20"], ["+", "a", "22"], ["-", "b", "40"], ["+", "b", "50"]]);
    assert_eq!(report["tables"]["totals"]["diff"]["samples"]["rows"], samples);
    assert!(project.output().text(report["page"].as_str().unwrap()).contains("values of price (1)"));
    project.output().assert_unchanged(&published);
    assert!(!project.path("output/_thresher/captured").exists());

    project.submit(&[]).succeeds();
    assert_eq!(project.output().table("totals").column("total"), json!([22, 50]));
    assert_eq!(counts(&project.submit(&["--dry-run"]).succeeds().report(), "lines"), json!([0, 0, 0, {}]));
}

#[test]
fn it_names_changed_columns_and_stops_at_a_gate() {
    let project = shop(&Backend::Local, "");
    project.submit(&[]).succeeds();
    project.job(&JOB.replace("shop, sum(price) AS total", "sum(price) * 1.0 AS total, count(*) AS n"));
    let summary = project.submit_plain(&["--dry-run"]).succeeds().stdout;
    assert!(
        summary.contains("adds n; removes shop; retypes total") && summary.contains("nothing was committed"),
        "{summary}"
    );
    project.input("orders/2024-01-02/a.csv", "id,shop,cents\n1,a,10\n").submit(&["--dry-run"]).exits(3);
}

#[test]
fn its_samples_have_no_sensitive_value() {
    let job = "sources.s.columns = { n = 'int', name = { type = 'text', sensitive = true } }\ntables.t.sql = 'SELECT * FROM s'";
    let project = Project::new(&Backend::Local, job);
    let report = project.input("s/a.csv", "n,name\n1,secret\n").submit(&["--dry-run"]).succeeds().report();
    assert_eq!(report["tables"]["t"]["diff"]["samples"]["rows"], json!([["+", "1", "[sensitive]"]]));
}

#[test]
fn it_counts_the_rows_of_a_table_that_would_go_and_its_page_says_what_it_is() {
    let source = "sources.s.columns.n = 'int'\ntables.kept.sql = 'FROM s'\n";
    let project = Project::new(&Backend::Local, &format!("{source}tables.gone.sql = 'FROM s'"));
    project.input("s/a.csv", "n\n1\n2\n").submit(&[]).succeeds();
    let outcome =
        project.job(source).submit(&["--dry-run"]).succeeds().says(&["gone is no longer in the job", "its 2 rows"]);
    assert!(project.output().text(outcome.report()["page"].as_str().unwrap()).contains(">dry run<"));
    project
        .job(&source.replace("FROM s", "SELECT lag(n) AS m FROM s"))
        .submit(&[])
        .exits(2)
        .says(&["`lag` needs OVER"]);
}
