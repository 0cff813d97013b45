//! A source's key across partitions.

use serde_json::{Value, json};
use thresher_tests::{Backend, Project, scenarios};

use super::{DATED, deliver};
use crate::reruns::state::Stamps;

scenarios! {
    [local]:
        each_rule_of_keep_holds_across_days,
        a_key_may_return_after_its_period;
    [local, cluster; extended: s3] because "workers read the displaced keys":
        a_late_file_displaces_the_row_of_a_later_day;
}

fn project<'a>(backend: &'a Backend, keys: &str, days: &[(u32, &[i32])]) -> Project<'a> {
    let job = format!(
        r#"
        [sources.s]
        {DATED}
        key = ["id"]
        {keys}
        columns = {{ id = "int" }}
        [tables.each]
        partition_by = ["year", "month", "day"]
        sql = "SELECT * FROM s"
        "#
    );
    let project = Project::new(backend, &job);
    days.iter().for_each(|(day, ids)| run_day(&project, *day, ids));
    project
}

fn run_day(project: &Project, day: u32, ids: &[i32]) {
    deliver(project, "s", day, ids.iter().map(|id| json!({"id": id})).collect());
    project.submit(&[]).succeeds();
}

#[track_caller]
fn accepted(project: &Project) -> Value {
    project.output().table("each").select("day, id")
}

fn each_rule_of_keep_holds_across_days(backend: &Backend) {
    for (keep, kept, rejected) in [
        ("first", json!([[1, 1], [1, 2], [2, 3]]), json!([[2, 2]])),
        ("last", json!([[1, 1], [2, 2], [2, 3]]), json!([[1, 2]])),
        ("none", json!([[1, 1], [2, 3]]), json!([[1, 2], [2, 2]])),
    ] {
        let project = project(backend, &format!("keep = '{keep}'"), &[(1, &[1, 2]), (2, &[2, 3])]);
        assert_eq!(accepted(&project), kept, "{keep}");
        assert_eq!(project.output().rejected("s").select("day, id"), rejected, "{keep}");
    }
}

fn a_key_may_return_after_its_period(backend: &Backend) {
    let project = project(backend, "keep = 'first'\nkey_within = 'P2D'", &[(1, &[1, 2]), (3, &[1, 3]), (4, &[2])]);
    assert_eq!(accepted(&project), json!([[1, 1], [1, 2], [3, 3], [4, 2]]));
}

fn a_late_file_displaces_the_row_of_a_later_day(backend: &Backend) {
    let project = project(backend, "keep = 'first'", &[(2, &[1, 2]), (3, &[3])]);
    let stamps = Stamps::of(&project.output());
    run_day(&project, 1, &[2]);
    assert_eq!(accepted(&project), json!([[1, 2], [2, 1], [3, 3]]));
    let rewritten = stamps.rewritten(&project.output());
    assert!(!rewritten.iter().any(|folder| folder.ends_with("day=3")), "{rewritten:?}");

    run_day(&project, 1, &[40]);
    assert_eq!(accepted(&project), json!([[1, 40], [2, 1], [2, 2], [3, 3]]));
}
