//! Tables with `changes`.

use serde_json::{Value, json};
use thresher_tests::{Backend, Project, scenarios};

use super::{DATED, deliver, orders};

scenarios! {
    [local]:
        every_order_of_arrival_gives_the_same_versions,
        only_tracked_columns_make_a_version,
        events_without_an_order_are_a_gate,
        too_many_deletions_are_a_gate,
        the_day_after_a_late_event_reads_no_earlier_one,
        mistakes_in_the_job_name_their_remedy;
    [local, cluster; extended: s3, s3_cluster] because "the fold is a step of its own, and a publish keeps some files of a folder":
        a_new_day_reads_no_earlier_event,
        versions_outlive_their_input_and_a_rollback;
}

fn job(keys: &str) -> String {
    format!(
        r#"
        [sources.events]
        {DATED}
        history = "keep"
        columns = {{ id = "int", at = {{ type = "int", optional = true }}, op = "text", name = "text", tier = "int" }}
        [tables.versions]
        changes = "events"
        key = ["id"]
        order_by = ["at"]
        delete_when = "op = 'd'"
        {keys}
        "#
    )
}

fn event(id: i32, at: i32, op: &str, name: &str, tier: i32) -> Value {
    json!({"id": id, "at": at, "op": op, "name": name, "tier": tier})
}

/// Ann changes twice. Bo is deleted and comes back. One event is delivered twice.
fn events_of(day: u32) -> Value {
    match day {
        1 => json!([event(1, 10, "c", "Ann", 1), event(2, 11, "c", "Bo", 1)]),
        2 => json!([event(1, 20, "u", "Ann", 2), event(2, 21, "d", "Bo", 1)]),
        _ => json!([event(1, 20, "u", "Ann", 2), event(1, 30, "u", "Anne", 2), event(2, 31, "c", "Bo", 1)]),
    }
}

fn all_versions() -> Value {
    json!([
        [1, 10, 20, "Ann", 1],
        [1, 20, 30, "Ann", 2],
        [1, 30, null, "Anne", 2],
        [2, 11, 21, "Bo", 1],
        [2, 31, null, "Bo", 1]
    ])
}

#[track_caller]
fn versions(project: &Project) -> Value {
    project.output().table("versions").select("id, valid_from, valid_to, name, tier")
}

fn run_days<'a>(backend: &'a Backend, keys: &str, days: &[u32]) -> Project<'a> {
    let project = Project::new(backend, &job(keys));
    for &day in days {
        deliver(&project, "events", day, events_of(day));
        project.submit(&[]).succeeds();
    }
    project
}

fn every_order_of_arrival_gives_the_same_versions(backend: &Backend) {
    for order in orders(&[1, 2, 3]) {
        assert_eq!(versions(&run_days(backend, "versions = 'all'", &order)), all_versions(), "{order:?}");
    }
}

fn only_tracked_columns_make_a_version(backend: &Backend) {
    let project = run_days(backend, "versions = 'all'\ntrack = ['tier']", &[1, 2, 3]);
    let expected =
        json!([[1, 10, 20, "Ann", 1], [1, 20, null, "Anne", 2], [2, 11, 21, "Bo", 1], [2, 31, null, "Bo", 1]]);
    assert_eq!(versions(&project), expected);

    project.job(&job("")).submit(&[]).succeeds();
    assert_eq!(project.output().table("versions").select("id, name, tier"), json!([[1, "Anne", 2], [2, "Bo", 1]]));
}

fn events_without_an_order_are_a_gate(backend: &Backend) {
    let project = run_days(backend, "", &[1, 2]);
    let before = project.output().snapshot();
    deliver(&project, "events", 3, json!([event(1, 10, "u", "Other", 1)]));
    project.submit(&[]).exits(3).says(&["duplicate_key", "add a column to `order_by`"]);
    deliver(&project, "events", 3, json!([{"id": 1, "op": "u", "name": "Other", "tier": 1}]));
    project.submit(&[]).exits(3).says(&["missing_key", "has a null"]);
    project.output().assert_unchanged(&before);
}

fn too_many_deletions_are_a_gate(backend: &Backend) {
    let project = run_days(backend, "max_deleted_percent = 40", &[1]);
    deliver(&project, "events", 2, events_of(2));
    project.submit(&[]).exits(3).says(&["1 of 2 rows would be deleted", "max_deleted_percent = 40"]);
    project.submit(&["--ignore-gates"]).succeeds();
    assert_eq!(project.output().table("versions").column("id"), json!([1]));
}

fn mistakes_in_the_job_name_their_remedy(backend: &Backend) {
    for (job, texts) in [
        (job("track = ['teir']"), ["has no column `teir`", "tier"]),
        (job("sql = 'SELECT 1'"), ["only one of", "remove the other"]),
        (job("").replace(r#"= "events""#, r#"= "event""#), ["unknown source or table `event`", "`events`"]),
        (
            job("").replace("history =", "key = ['id']\nhistory ="),
            ["only one version", "add `at` to the source's `key`"],
        ),
    ] {
        Project::new(backend, &job).submit(&[]).exits(2).says(&texts);
    }
}

fn a_new_day_reads_no_earlier_event(backend: &Backend) {
    let project = run_days(backend, "versions = 'all'", &[1, 2]);
    deliver(&project, "events", 3, json!([event(1, 30, "u", "Anne", 2)]));
    project.submit(&[]).succeeds();
    for day in [1, 2] {
        project.spoil(&format!("data/events/2024-03-0{day}"));
        project.spoil(&format!("output/_thresher/rows/events/year=2024/month=3/day={day}"));
    }
    deliver(&project, "events", 4, json!([event(2, 31, "c", "Bo", 1)]));
    project.submit(&[]).succeeds();
    assert_eq!(versions(&project), all_versions());
}

fn versions_outlive_their_input_and_a_rollback(backend: &Backend) {
    let project = run_days(backend, "versions = 'all'", &[1, 3]);
    let before = versions(&project);
    project.remove("data/events/2024-03-01");
    deliver(&project, "events", 4, json!([event(1, 40, "d", "Anne", 2)]));
    project.submit(&[]).succeeds();
    assert_ne!(versions(&project), before);

    project.run(&["rollback", "job.toml", "--yes"], &[]).succeeds();
    assert_eq!(versions(&project), before);

    project.remove("data/events/2024-03-04");
    deliver(&project, "events", 2, events_of(2));
    project.submit(&[]).succeeds();
    assert_eq!(versions(&project), all_versions());
}

fn the_day_after_a_late_event_reads_no_earlier_one(backend: &Backend) {
    let project = run_days(backend, "versions = 'all'", &[1, 2]);
    deliver(&project, "events", 3, json!([event(1, 15, "u", "Late", 1)]));
    project.submit(&[]).succeeds();
    project.spoil("data/events");
    project.spoil("output/_thresher/rows");
    for (day, event) in [(4, event(1, 30, "u", "Anne", 2)), (5, event(2, 31, "c", "Bo", 1))] {
        deliver(&project, "events", day, json!([event]));
        project.submit(&[]).succeeds();
    }
    let mut expected = all_versions();
    expected.as_array_mut().unwrap().splice(..1, [json!([1, 10, 15, "Ann", 1]), json!([1, 15, 20, "Late", 1])]);
    assert_eq!(versions(&project), expected);
}
