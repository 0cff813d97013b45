//! A file in no date folder belongs to the day on which its content was new.

use serde_json::json;
use thresher_tests::{Backend, Outcome, Project, scenarios};

use super::daily::{JOB, numbers, prune, stored};
use super::state::{processed, warns};

scenarios! {
    [local]:
        a_dump_that_is_replaced_on_its_day_replaces_it,
        a_dump_waits_while_the_date_is_in_the_past,
        a_dump_shares_its_day_with_dated_files,
        a_dump_that_stays_beside_one_that_changes_counts_once,
        a_pruned_dump_does_not_come_back;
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
    warns(&on(&project, 3), &["2020-03-01", "--partition"]);
    assert_eq!(stored(&project), json!([[1, 1], [1, 10], [3, 3]]));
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
