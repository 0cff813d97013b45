//! Where only tables hold the rows of expired input, they stay, and a change that cannot reach them is a gate.

use serde_json::json;
use thresher_tests::{Backend, Project, scenarios};

use super::daily::{JOB, numbers, stored, three_days, total};
use super::state::{Stamps, past_gate, processed, warns};

scenarios! {
    [local]:
        one_expired_file_freezes_an_old_day,
        the_execution_day_is_no_exception,
        a_year_is_frozen_only_when_all_its_files_are_gone,
        files_that_come_back_thaw_a_day,
        a_new_file_in_a_frozen_day_waits_for_a_request,
        changed_rules_do_not_reach_a_frozen_day,
        a_changed_query_does_not_reach_a_frozen_day,
        a_later_table_of_the_source_lacks_frozen_days,
        a_partition_that_refers_to_a_frozen_one_is_frozen,
        stored_rows_count_for_the_gate_on_an_empty_source,
        history_stays_when_no_file_is_left;
    [local, cluster] because "workers read frozen files, and convert their columns":
        tables_of_stored_tables_cover_frozen_days,
        stored_rows_stay_readable_when_columns_change,
        stored_text_that_fits_no_new_type_is_not_made_null;
    [local; extended: s3] because "a store shows in its own way that a file is gone":
        a_day_whose_files_are_gone_or_empty_stays;
    [local, cluster; extended: s3] because "workers write new files, which replace frozen ones":
        a_new_column_is_null_in_frozen_days,
        a_full_refresh_gives_a_first_run;
}

const FIRST_DAY: &str = "2020-03-01";
const FIRST_FOLDER: &str = "year=2020/month=3/day=1";

/// Three days, of which the first has no input any more.
fn expired<'a>(backend: &'a Backend, job: &str) -> Project<'a> {
    let project = three_days(backend, job);
    project.remove("data/s/2020/03/01");
    project
}

fn a_day_whose_files_are_gone_or_empty_stays(backend: &Backend) {
    let project = expired(backend, JOB);
    let stamps = Stamps::of(&project.output());
    let report = project.input("s/2020/03/02/a.jsonl", "").submit(&[]).succeeds().report();
    assert_eq!(report["partitions"]["frozen"], 2);
    assert_eq!(stamps.rewritten(&project.output()), [""; 0]);

    project.input("s/2020/03/04/a.jsonl", numbers(&[4])).submit(&[]).succeeds();
    assert_eq!(stamps.rewritten(&project.output()), ["each/year=2020/month=3/day=4", "total.csv"]);
    assert_eq!(total(&project), 110);
}

fn history_stays_when_no_file_is_left(backend: &Backend) {
    let project = expired(backend, JOB);
    project.remove("data/s/2020").submit(&["--set", "factor=2"]).succeeds();
    assert_eq!(total(&project), 212);

    // A folder that is not there may be a disk that is not mounted.
    let before = project.output().snapshot();
    project.remove("data/s").submit(&[]).exits(1);
    project.output().assert_unchanged(&before);
}

fn one_expired_file_freezes_an_old_day(backend: &Backend) {
    let project = three_days(backend, JOB);
    let before = project.output().snapshot();
    let outcome = project.remove("data/s/2020/03/01/a.jsonl").submit(&["--date", "2020-03-03"]).succeeds();
    assert_eq!(outcome.warnings(), "");
    project.output().assert_unchanged(&before);
}

fn the_execution_day_is_no_exception(backend: &Backend) {
    let project = three_days(backend, JOB);
    project.remove("data/s/2020/03/01/a.jsonl").submit(&["--date", FIRST_DAY]).succeeds();
    project.remove("data/s/2020/03/03/a.jsonl").input("s/2020/03/03/b.jsonl", numbers(&[30]));
    project.submit(&["--date", "2020-03-03"]).exits(3).says(&["on_rewrite"]);
    assert_eq!(total(&project), 106);
}

const OWNERS: &str = r#"
    [sources.owners]
    partition_by = ["year"]
    columns = { year = "int", n = "int" }
    [sources.s]
    partition_by = ["year"]
    columns = { year = "int", n = "int" }
    checks = { owned = { references = "owners", on = ["year", "n"] } }
    [tables.each]
    partition_by = ["year"]
    sql = "SELECT * FROM s"
"#;

fn owned_years(backend: &Backend) -> Project<'_> {
    let project = Project::new(backend, OWNERS);
    for year in ["year=1", "year=2"] {
        project.input(&format!("owners/{year}/a.jsonl"), numbers(&[1, 2, 3]));
        project.input(&format!("s/{year}/a.jsonl"), numbers(&[1])).input(&format!("s/{year}/b.jsonl"), numbers(&[2]));
    }
    project.submit(&[]).succeeds();
    project
}

fn a_year_is_frozen_only_when_all_its_files_are_gone(backend: &Backend) {
    let project = owned_years(backend);
    project.remove("data/s/year=1").remove("data/s/year=2/a.jsonl").submit(&[]).succeeds();
    assert_eq!(project.output().table("each").select("year, n"), json!([[1, 1], [1, 2], [2, 2]]));
}

fn a_partition_that_refers_to_a_frozen_one_is_frozen(backend: &Backend) {
    let project = owned_years(backend);
    project.remove("data/owners/year=1");
    project.input("s/year=1/c.jsonl", numbers(&[3])).input("s/year=2/c.jsonl", numbers(&[3]));
    past_gate(&project, &["year=1", "referenced rows"]).succeeds();
    warns(&project.submit(&[]).succeeds(), &["year=1", "frozen"]);
    assert_eq!(project.output().table("each").select("year, n"), json!([[1, 1], [1, 2], [2, 1], [2, 2], [2, 3]]));
    assert!(project.output().rejected("s").is_empty());
}

fn files_that_come_back_thaw_a_day(backend: &Backend) {
    let project = expired(backend, JOB);
    project.submit(&[]).succeeds();
    project.input("s/2020/03/01/a.jsonl", numbers(&[5])).input("s/2020/03/01/b.jsonl", numbers(&[6]));
    // They have the old names and other sizes, so they replace rows that exist nowhere else.
    warns(&project.submit(&[]).succeeds(), &["drops 3 rows", FIRST_DAY]);
    assert_eq!(project.submit(&[]).succeeds().warnings(), "");
    project.output().assert_same_as(&project.submit_to("fresh", &[]).1);
}

fn a_new_file_in_a_frozen_day_waits_for_a_request(backend: &Backend) {
    let project = expired(backend, JOB);
    project.submit(&[]).succeeds();
    project.input("s/2020/03/01/late.jsonl", numbers(&[7]));
    past_gate(&project, &["2 accepted rows", "--partition date=2020-03-01"]).succeeds();
    for _ in 0..2 {
        warns(&project.submit(&[]).succeeds(), &[FIRST_DAY, "--partition"]);
        assert_eq!(total(&project), 106);
    }
    assert_eq!(processed(&project.submit(&["--partition", "date=2020-03-01"]).succeeds()), 1);
    project.output().assert_same_as(&project.submit_to("fresh", &[]).1);
    assert_eq!(project.submit(&[]).succeeds().warnings(), "");
}

fn changed_rules_do_not_reach_a_frozen_day(backend: &Backend) {
    let project = expired(backend, JOB);
    project.job(&JOB.replace("n > 0", "n > 2"));
    past_gate(&project, &[FIRST_DAY, "rules", "undo the change"]).succeeds();
    for _ in 0..2 {
        warns(&project.submit(&[]).succeeds(), &[FIRST_DAY, "rules", "restore"]);
        assert_eq!(stored(&project), json!([[1, 1], [1, 100], [3, 3]]));
        assert_eq!(project.output().rejected("s").column("n"), json!([-1, 2]));
    }
    assert_eq!(project.job(JOB).submit(&[]).succeeds().warnings(), "");
}

fn a_changed_query_does_not_reach_a_frozen_day(backend: &Backend) {
    let project = expired(backend, JOB);
    project.job(&JOB.replace("SELECT * FROM s", "SELECT year, month, day, n * 10 AS n FROM s"));
    past_gate(&project, &[FIRST_DAY, "`each`", "restore"]).succeeds();
    assert_eq!(stored(&project), json!([[1, 1], [1, 100], [2, 20], [3, 30]]));
    assert_eq!(total(&project), 151);
}

fn a_later_table_of_the_source_lacks_frozen_days(backend: &Backend) {
    let months = "[tables.months]\npartition_by = ['year', 'month']\nsql = 'SELECT year, month, n FROM s'";
    let project = expired(backend, JOB);
    project.job(&format!("{JOB}{months}\n[tables.direct]\nsql = 'SELECT sum(n) AS n FROM s'"));
    past_gate(&project, &[FIRST_DAY, "`direct`", "`months`"]).succeeds();
    let outcome = project.input("s/2020/03/04/a.jsonl", numbers(&[4])).submit(&[]).succeeds();
    warns(&outcome, &[FIRST_DAY, "direct"]);
    warns(&outcome, &[FIRST_DAY, "months"]);
    assert_eq!(project.output().table("direct").column("n"), json!([9]));
    assert_eq!(total(&project), 110);
}

fn tables_of_stored_tables_cover_frozen_days(backend: &Backend) {
    let project = expired(backend, JOB);
    let sql = "SELECT year, month, day, sum(n) * $factor AS n FROM each GROUP BY year, month, day";
    project.job(&format!("{JOB}[tables.sums]\npartition_by = ['year', 'month', 'day']\nsql = '{sql}'"));
    for factor in [1, 2] {
        assert_eq!(project.submit(&["--set", &format!("factor={factor}")]).succeeds().warnings(), "");
        assert_eq!(project.output().table("sums").column("n"), json!([2 * factor, 3 * factor, 101 * factor]));
    }
}

fn stored_rows_stay_readable_when_columns_change(backend: &Backend) {
    let project = expired(backend, JOB);
    let changed = JOB.replace(r#"n = "int""#, r#"n = "double", note = { type = "text", optional = true }"#);
    project.job(&format!("{changed}[tables.notes]\nsql = 'SELECT n, note FROM each'"));
    project.input("s/2020/03/04/a.jsonl", r#"{"n": 0.5, "note": "new"}"#);
    warns(&past_gate(&project, &[FIRST_DAY]).succeeds(), &[FIRST_FOLDER, "each", "column"]);
    let expected = json!([[0.5, "new"], [1.0, null], [2.0, null], [3.0, null], [100.0, null]]);
    assert_eq!(project.output().table("notes").select("n, note"), expected);
    assert_eq!(project.output().table("each").len(), 5);
}

fn a_new_column_is_null_in_frozen_days(backend: &Backend) {
    let project = expired(backend, JOB);
    project.job(&JOB.replace("SELECT * FROM s", "SELECT -n AS minus, * FROM s"));
    warns(&past_gate(&project, &[FIRST_DAY]).succeeds(), &[FIRST_FOLDER, "null"]);
    assert_eq!(project.output().schema("each"), ["minus: Int64", "n: Int64"]);
    assert_eq!(project.output().table("each").select("n, minus"), json!([[1, null], [2, -2], [3, -3], [100, null]]));
    assert_eq!(project.submit(&[]).succeeds().report()["tasks"], json!([]));
}

fn stored_text_that_fits_no_new_type_is_not_made_null(backend: &Backend) {
    let job = |label: &str| {
        let each = JOB.replace("SELECT * FROM s", &format!("SELECT *, {label} AS label FROM s"));
        format!("{each}[tables.labels]\nsql = 'SELECT n, label FROM each'")
    };
    let project = expired(backend, &job("CASE WHEN n = 1 THEN 'one' ELSE CAST(n AS text) END"));
    let before = project.output().snapshot();
    past_gate(project.job(&job("n")), &[FIRST_DAY]).exits(1).says(&[
        FIRST_FOLDER,
        "'one'",
        "keep the column's old type",
    ]);
    project.output().assert_unchanged(&before);
}

fn stored_rows_count_for_the_gate_on_an_empty_source(backend: &Backend) {
    let project = expired(backend, JOB);
    project.remove("data/s/2020").input("s/2020/03/04/a.jsonl", numbers(&[-4])).submit(&[]).succeeds();
    assert_eq!(project.output().rejected("s").column("n"), json!([-4, -1]));
    project.submit(&["--full-refresh"]).exits(3);
    assert_eq!(total(&project), 106);
}

fn a_full_refresh_gives_a_first_run(backend: &Backend) {
    let project = expired(backend, JOB);
    let before = project.output().snapshot();
    project.submit(&["--full-refresh", "--partition", "date=2020-03-02"]).exits(2);
    project.submit(&["--full-refresh", "--date", "2020-03-02"]).exits(2).says(&["2020-03-03"]);
    project.output().assert_unchanged(&before);

    assert_eq!(processed(&project.submit(&["--full-refresh"]).succeeds()), 2);
    project.output().assert_same_as(&project.submit_to("fresh", &[]).1);
    assert!(!project.output().path("each/year=2020/month=3/day=1").exists());
}
