//! `prune` removes days, and rebuilds what depended on them.

use serde_json::json;
use thresher_tests::{Backend, Output, Project, scenarios};

use super::daily::{JOB, numbers, prune, stored, three_days, total};
use super::state::processed;

scenarios! {
    [local]:
        pruning_takes_in_no_new_input,
        a_full_refresh_forgets_what_was_pruned,
        what_referred_to_a_pruned_day_is_judged_again,
        a_table_that_left_the_job_is_pruned_too,
        a_table_of_months_loses_its_pruned_days,
        a_source_without_accepted_rows_does_not_stop_pruning,
        a_job_without_days_has_nothing_to_prune;
    [local; extended: s3] because "it deletes objects": frozen_days_are_pruned_too;
    [local, cluster; extended: s3] because "--dry-run crosses gRPC, and must write to no store":
        a_dry_run_changes_nothing;
    [local, cluster; extended: s3, s3_cluster, minio, azurite] because "it is a whole prune, which deletes and rebuilds":
        pruned_days_go_and_do_not_come_back;
}

fn pruned_days_go_and_do_not_come_back(backend: &Backend) {
    let project = three_days(backend, &format!("{JOB}[tables.direct]\nsql = 'SELECT sum(n) AS n FROM s'"));
    let report = prune(&project, "2020-03-02", &["--json"]).succeeds().report();
    assert_eq!(report["partitions"]["pruned"], 1);
    assert_eq!(total(&project), 5);
    assert_eq!(project.output().table("direct").column("n"), json!([5]));

    // An earlier day does not lower the bound.
    prune(&project, "2020-01-01", &[]).succeeds();
    project.input("s/2020/03/01/late.jsonl", numbers(&[7])).input("s/2020/02/28/a.jsonl", numbers(&[8]));
    assert_eq!(processed(&project.submit(&[]).succeeds()), 0);
    project.remove("data/s/2020/03/01").remove("data/s/2020/02");
    project.output().assert_same_as(&project.submit_to("fresh", &[]).1);
}

fn frozen_days_are_pruned_too(backend: &Backend) {
    let project = three_days(backend, JOB);
    project.remove("data/s/2020/03/01").remove("data/s/2020/03/02");
    prune(&project, "2020-03-02", &[]).succeeds();
    assert_eq!((stored(&project), total(&project)), (json!([[2, 2], [3, 3]]), 5));
    assert!(project.output().rejected("s").is_empty() && project.output().warned("s").is_empty());
}

fn a_dry_run_changes_nothing(backend: &Backend) {
    let project = three_days(backend, JOB);
    let folders = ["", "_thresher", "_runs"].map(|folder| Output::at(project.output().path(folder)));
    let before = folders.each_ref().map(Output::snapshot);
    let outcome = prune(&project, "2020-03-03", &["--dry-run"]).succeeds();
    assert!(outcome.stdout.contains("2020-03-01") && outcome.stdout.contains("2020-03-02"), "{outcome}");
    folders.iter().zip(&before).for_each(|(folder, before)| folder.assert_unchanged(before));
}

fn pruning_takes_in_no_new_input(backend: &Backend) {
    let project = three_days(backend, JOB);
    project.input("s/2020/03/04/a.jsonl", numbers(&[4])).input("s/dump.jsonl", numbers(&[50]));
    project.input("s/2020/03/03/a.jsonl", numbers(&[30]));
    prune(&project, "2020-03-02", &[]).succeeds();
    assert_eq!(total(&project), 5);
    project.submit(&["--date", "2020-03-05"]).succeeds();
    assert_eq!(stored(&project), json!([[2, 2], [3, 30], [4, 4], [5, 50]]));
}

fn a_full_refresh_forgets_what_was_pruned(backend: &Backend) {
    let project = three_days(backend, JOB);
    prune(&project, "2020-03-03", &[]).succeeds();
    project.submit(&["--full-refresh"]).succeeds();
    project.submit(&[]).succeeds();
    project.output().assert_same_as(&project.submit_to("fresh", &[]).1);
}

fn a_job_without_days_has_nothing_to_prune(backend: &Backend) {
    let project = Project::example(backend, "crops");
    project.submit(&[]).succeeds();
    let before = project.output().snapshot();
    prune(&project, "2030-01-01", &[]).exits(2).says(&["partition_by_date"]);
    project.output().assert_unchanged(&before);
}

fn what_referred_to_a_pruned_day_is_judged_again(backend: &Backend) {
    let project = three_days(backend, JOB);
    let notes = "columns = { n = 'int' }\nchecks = { known = { references = 's', on = ['n'] } }";
    project.job(&format!("{JOB}[sources.notes]\n{notes}\n[tables.noted]\nsql = 'SELECT * FROM notes'"));
    project.input("notes/a.jsonl", numbers(&[1, 2])).submit(&[]).succeeds();
    assert_eq!(prune(&project, "2020-03-02", &["--json"]).succeeds().warnings(), "");
    assert_eq!(project.output().table("noted").column("n"), json!([2]));
    assert_eq!(project.output().rejected("notes").column("n"), json!([1]));
    assert_eq!(processed(&project.submit(&[]).succeeds()), 0);
}

fn a_table_that_left_the_job_is_pruned_too(backend: &Backend) {
    let project = three_days(backend, JOB);
    project.remove("data/s/2020/03/01").remove("data/s/2020/03/02");
    project.job(&JOB.replace("each", "renamed")).submit(&["--ignore-gates"]).succeeds();
    prune(&project, "2020-03-02", &[]).succeeds();
    assert_eq!(stored(&project), json!([[2, 2], [3, 3]]));
}

fn a_table_of_months_loses_its_pruned_days(backend: &Backend) {
    let sql = "SELECT year, month, sum(n) AS n FROM each GROUP BY year, month";
    let project =
        three_days(backend, &format!("{JOB}[tables.months]\npartition_by = ['year', 'month']\nsql = '{sql}'"));
    prune(&project, "2020-03-02", &[]).succeeds();
    assert_eq!(project.output().table("months").column("n"), json!([5]));
}

fn a_source_without_accepted_rows_does_not_stop_pruning(backend: &Backend) {
    let project = three_days(backend, JOB);
    project.job(&format!("{JOB}[sources.bad]\ncolumns = {{ m = 'int' }}")).input("bad/a.jsonl", numbers(&[1]));
    project.submit(&["--ignore-gates"]).succeeds();
    prune(&project, "2020-03-02", &[]).succeeds();
    assert_eq!(total(&project), 5);
}
