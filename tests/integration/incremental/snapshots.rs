//! Tables with `snapshots`.

use serde_json::{Value, json};
use thresher_tests::{Backend, Project, scenarios};

use super::{DATED, deliver, orders};
use crate::reruns::state::{past_gate, warns};

scenarios! {
    [local]:
        every_order_of_arrival_gives_the_same_versions,
        a_short_dump_is_a_gate,
        a_key_twice_in_one_dump_is_a_gate,
        keys_that_would_hide_changes_are_refused;
    [local, cluster; extended: s3] because "the fold reads the files of rejected rows":
        a_rejected_row_is_not_deleted;
}

fn job(source_keys: &str) -> String {
    format!(
        r#"
        [sources.dumps]
        {DATED}
        {source_keys}
        columns = {{ id = "int", n = "int" }}
        [tables.present]
        snapshots = "dumps"
        key = ["id"]
        [tables.versions]
        snapshots = "dumps"
        key = ["id"]
        versions = "all"
        [tables.spans]
        sql = """
            SELECT id, n, date_part('day', valid_from) AS first, date_part('day', valid_to) AS after FROM versions
        """
        "#
    )
}

fn dump(rows: &[(i32, i32)]) -> Value {
    rows.iter().map(|(id, n)| json!({"id": id, "n": n})).collect()
}

fn with_first_dump(backend: &Backend) -> Project<'_> {
    let project = Project::new(backend, &job(""));
    deliver(&project, "dumps", 1, dump(&[(1, 1), (2, 1), (3, 1)]));
    project.submit(&[]).succeeds();
    project
}

#[track_caller]
fn present(project: &Project) -> Value {
    project.output().table("present").select("id, n")
}

fn every_order_of_arrival_gives_the_same_versions(backend: &Backend) {
    let dumps = [dump(&[(1, 1), (2, 1), (3, 1)]), dump(&[(1, 2), (3, 1)]), dump(&[(1, 1), (2, 1), (3, 1)])];
    for order in orders(&[1, 2, 3]) {
        let project = Project::new(backend, &job(""));
        for &day in &order {
            deliver(&project, "dumps", day, dumps[day as usize - 1].clone());
            project.submit(&[]).succeeds();
        }
        let expected =
            json!([[1, 1, 2, 1], [1, 2, 3, 2], [1, 3, null, 1], [2, 1, 2, 1], [2, 3, null, 1], [3, 1, null, 1]]);
        assert_eq!(project.output().table("spans").select("id, first, after, n"), expected, "{order:?}");
        assert_eq!(present(&project), json!([[1, 1], [2, 1], [3, 1]]), "{order:?}");
    }
}

fn a_short_dump_is_a_gate(backend: &Backend) {
    let project = with_first_dump(backend);
    deliver(&project, "dumps", 2, dump(&[(1, 1)]));
    past_gate(&project, &["2 of 3 rows would be deleted", "max_deleted_percent = 50"]).succeeds();
    assert_eq!(present(&project), json!([[1, 1]]));

    deliver(&project, "dumps", 3, dump(&[(1, 2)]));
    project.submit(&[]).succeeds();
}

fn a_key_twice_in_one_dump_is_a_gate(backend: &Backend) {
    let project = with_first_dump(backend);
    deliver(&project, "dumps", 2, dump(&[(1, 1), (1, 2), (2, 1), (3, 1)]));
    project.submit(&[]).exits(3).says(&["duplicate_key", "a `key` of its day and these columns"]);

    project.job(&job("key = ['year', 'month', 'day', 'id']\nkeep = 'last'")).submit(&[]).succeeds();
    assert_eq!(present(&project), json!([[1, 2], [2, 1], [3, 1]]));
}

fn keys_that_would_hide_changes_are_refused(backend: &Backend) {
    let outcome = Project::new(backend, &job("key = ['id']")).submit(&[]);
    outcome.exits(2).says(&["only one version of each row", "add `year`, `month`, `day` to the source's `key`"]);

    let sensitive = job("").replace(r#"id = "int""#, "id = { type = 'int', sensitive = true }");
    Project::new(backend, &sensitive).submit(&[]).exits(2).says(&["`id` is sensitive", "use a key that is not"]);
}

fn a_rejected_row_is_not_deleted(backend: &Backend) {
    let project = with_first_dump(backend);
    deliver(&project, "dumps", 2, json!([{"id": 1, "n": "many"}, {"id": 2, "n": 2}]));
    project.submit(&[]).succeeds();
    assert_eq!(present(&project), json!([[1, 1], [2, 2]]));

    deliver(&project, "dumps", 3, json!([{"id": "?", "n": 3}, {"id": 2, "n": 3}]));
    warns(&project.submit(&[]).succeeds(), &["2024-03-03 deletes nothing", "whose key cannot be read"]);
    assert_eq!(present(&project), json!([[1, 1], [2, 3]]));

    deliver(&project, "dumps", 4, dump(&[(2, 3)]));
    project.submit(&[]).succeeds();
    assert_eq!(present(&project), json!([[2, 3]]));
}
