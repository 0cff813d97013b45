//! A file in no date folder belongs to the day on which its content was new.

use serde_json::json;
use thresher_tests::{Backend, Outcome, Output, Project, scenarios};

use super::daily::{JOB, numbers, prune, stored, with_keys};
use super::state::{processed, warns};

scenarios! {
    [local]:
        a_dump_that_is_replaced_on_its_day_replaces_it,
        a_dump_waits_while_the_date_is_in_the_past,
        a_dump_shares_its_day_with_dated_files,
        a_dump_that_stays_beside_one_that_changes_counts_once,
        a_pruned_dump_does_not_come_back,
        a_mistaken_date_files_nothing_in_the_future,
        the_same_bytes_under_another_folder_value_are_other_rows,
        a_damaged_copy_is_not_published,
        a_bad_dump_that_was_kept_can_be_dropped;
    [local, cluster; extended: s3, s3_cluster] because "the copy is written to the output, and workers read it":
        a_stopped_run_loses_no_dump;
    [local; extended: s3] because "a store shows a change by its ETags": a_dump_that_is_replaced_daily_builds_a_history;
    [local, cluster; extended: s3] because "the content is read from storage, by the service too":
        a_dump_that_is_touched_or_renamed_is_not_new;
}

#[track_caller]
fn on(project: &Project, day: u32) -> Outcome {
    project.submit(&["--date", &format!("2020-03-{day:02}")]).succeeds()
}

fn dumped(backend: &Backend) -> Project<'_> {
    let project = Project::new(backend, JOB);
    on(project.input("s/dump.jsonl", numbers(&[1])), 1);
    project
}

fn a_dump_that_is_replaced_daily_builds_a_history(backend: &Backend) {
    let project = dumped(backend);
    for (day, n) in [(2, 2), (4, 1)] {
        let outcome = on(project.input("s/dump.jsonl", numbers(&[n])), day);
        assert_eq!((processed(&outcome), outcome.warnings()), (1, String::new()));
    }
    assert_eq!(stored(&project), json!([[1, 1], [2, 2], [4, 1]]));
}

fn a_dump_that_is_touched_or_renamed_is_not_new(backend: &Backend) {
    let project = dumped(backend);
    on(project.input("s/dump.jsonl", numbers(&[1])), 2);
    assert_eq!(stored(&project), json!([[1, 1]]));

    // The new modification time is remembered, so the content is not read each day.
    project.spoil("data");
    assert_eq!(processed(&on(&project, 3)), 0);

    on(project.remove("data/s/dump.jsonl").input("s/renamed.jsonl", numbers(&[1])), 4);
    assert_eq!(stored(&project), json!([[1, 1]]));
}

fn a_dump_that_is_replaced_on_its_day_replaces_it(backend: &Backend) {
    let project = dumped(backend);
    on(project.input("s/dump.jsonl", numbers(&[2])), 1);
    assert_eq!(stored(&project), json!([[1, 2]]));
}

fn a_dump_waits_while_the_date_is_in_the_past(backend: &Backend) {
    let project = dumped(backend);
    on(project.input("s/dump.jsonl", numbers(&[3])), 3);
    project.input("s/dump.jsonl", numbers(&[4])).input("s/2020/03/02/a.jsonl", numbers(&[2]));
    warns(&on(&project, 2), &["dump.jsonl", "2020-03-03"]);
    assert_eq!(stored(&project), json!([[1, 1], [2, 2], [3, 3]]));
    on(&project, 4);
    assert_eq!(stored(&project), json!([[1, 1], [2, 2], [3, 3], [4, 4]]));
}

fn a_dump_shares_its_day_with_dated_files(backend: &Backend) {
    let project = dumped(backend);
    on(project.input("s/2020/03/01/late.jsonl", numbers(&[10])), 2);
    assert_eq!(stored(&project), json!([[1, 1], [1, 10]]));

    project.input("s/dump.jsonl", numbers(&[3])).input("s/2020/03/01/later.jsonl", numbers(&[11]));
    project.submit(&["--date", "2020-03-03"]).exits(3).says(&["2020-03-01", "--partition"]);
    assert_eq!(stored(&project), json!([[1, 1], [1, 10]]));
}

fn a_dump_that_stays_beside_one_that_changes_counts_once(backend: &Backend) {
    let project = dumped(backend);
    on(project.input("s/other.jsonl", numbers(&[10])), 1);
    for day in [2, 3] {
        on(project.input("s/dump.jsonl", numbers(&[day as i32])), day);
    }
    assert_eq!(stored(&project), json!([[1, 1], [1, 10], [2, 2], [3, 3]]));
}

fn a_pruned_dump_does_not_come_back(backend: &Backend) {
    let project = dumped(backend);
    on(project.input("s/2020/03/02/a.jsonl", numbers(&[2])), 2);
    prune(&project, "2020-03-02", &[]).succeeds();
    for day in [3, 4] {
        on(&project, day);
        assert_eq!(stored(&project), json!([[2, 2]]));
    }
}

fn a_stopped_run_loses_no_dump(backend: &Backend) {
    let other = "[sources.other]\ncolumns.n = 'int'\nchecks.fine = { expect = 'n > 0', on_fail = 'fail' }";
    let project = Project::new(backend, &format!("{JOB}{other}"));
    on(project.input("s/dump.jsonl", numbers(&[1])).input("other/a.jsonl", numbers(&[1])), 1);
    project.input("s/dump.jsonl", numbers(&[2])).input("other/a.jsonl", numbers(&[-1]));
    project.submit(&["--date", "2020-03-02"]).exits(3);
    project.input("s/dump.jsonl", numbers(&[3])).input("other/a.parquet", "PAR1 broken");
    project.submit(&["--date", "2020-03-03"]).exits(1);
    project.input("s/dump.jsonl", numbers(&[4])).remove("data/other/a.parquet").input("other/a.jsonl", numbers(&[2]));
    warns(&on(&project, 4), &["date=2020-03-02 is read from the copy of s/dump.jsonl"]);
    assert_eq!(stored(&project), json!([[1, 1], [2, 2], [3, 3], [4, 4]]));
    assert_eq!(Output::at(project.path("output/_thresher/captured")).published(), [""; 0]);
}

fn a_bad_dump_that_was_kept_can_be_dropped(backend: &Backend) {
    let project = Project::new(backend, &with_keys("max_rejected_percent = 0"));
    on(project.input("s/dump.jsonl", numbers(&[1])), 1);
    project.input("s/dump.jsonl", numbers(&[-2])).submit(&["--date", "2020-03-02"]).exits(3);
    let command = "coordinator drop job.toml --source s --partition date=2020-03-02";
    project.input("s/dump.jsonl", numbers(&[3])).submit(&["--date", "2020-03-03"]).exits(3).says(&[command]);
    project.run(&Vec::from_iter(command.split(' ').skip(1)), &[]).succeeds();
    on(&project, 4);
    assert_eq!(stored(&project), json!([[1, 1], [3, 3]]));
}

fn a_mistaken_date_files_nothing_in_the_future(backend: &Backend) {
    let project = dumped(backend);
    warns(
        &project.input("s/dump.jsonl", numbers(&[2])).submit(&["--date", "9062-01-02"]).succeeds(),
        &["has not come yet"],
    );
    project.input("s/next.jsonl", numbers(&[3])).submit(&[]).succeeds();
    assert_eq!(project.output().table("each").column("n"), json!([1, 2, 3]));
    assert!(!project.output().path("each/year=9062").exists());
}

fn the_same_bytes_under_another_folder_value_are_other_rows(backend: &Backend) {
    let project = Project::new(backend, &JOB.replace(r#"n = "int""#, "n = 'int', shop = 'text'"));
    on(project.input("s/shop=a/dump.jsonl", numbers(&[1])), 1);
    let outcome =
        on(project.input("s/shop=b/dump.jsonl", numbers(&[1])).input("s/shop=a/copy.jsonl", numbers(&[1])), 2);
    warns(&outcome, &["shop=a/copy.jsonl is not read"]);
    assert_eq!(project.output().table("each").select("day, shop"), json!([[1, "a"], [2, "b"]]));
    assert_eq!(on(&project, 3).warnings(), "");
}

fn a_damaged_copy_is_not_published(backend: &Backend) {
    let project = Project::new(backend, &with_keys("max_rejected_percent = 0"));
    on(project.input("s/dump.jsonl", numbers(&[1])), 1);
    project.input("s/dump.jsonl", numbers(&[-2])).submit(&["--date", "2020-03-02"]).exits(3);
    let copy = Output::at(project.path("output/_thresher/captured"))
        .published()
        .into_iter()
        .find(|name| name.ends_with("dump.jsonl"));
    project.write(&format!("output/_thresher/captured/{}", copy.unwrap()), numbers(&[92]));
    project
        .input("s/dump.jsonl", numbers(&[3]))
        .submit(&["--date", "2020-03-03"])
        .exits(1)
        .says(&["gone or damaged", "drop"]);
    project.run_alone(&["verify", "job.toml"], "").exits(1);
}
