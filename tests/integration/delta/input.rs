//! Sources that are Delta tables, and `order_by`, which they need.

use serde_json::{Value, json};
use thresher_tests::input::jsonl;
use thresher_tests::program::run;
use thresher_tests::{Backend, Project, scenarios};

use super::lake;
use crate::reruns::state::processed;

scenarios! {
    [local]:
        what_cannot_be_read_is_refused_by_name,
        init_and_explain_understand_a_table,
        order_by_decides_within_a_day_and_across_days;
    [local, cluster; extended: s3] because "the log is read through the store, and workers get its names and deletions":
        a_change_redoes_its_partitions_and_a_compaction_none,
        deletion_vectors_and_column_mapping_are_applied;
    [local, cluster] because "workers read the rows that are outranked":
        order_by_chooses_the_same_row_after_a_compaction;
}

fn job(keys: &str) -> String {
    format!(
        r#"
        [sources.s]
        partition_by = ["p"]
        {keys}
        columns = {{ id = "int", p = "int", at = {{ type = "int", optional = true }} }}
        [tables.t]
        partition_by = ["p"]
        sql = "SELECT * FROM s"
        "#
    )
}

/// The ids 0 to 5, in three partitions of two files each.
fn with_table<'a>(backend: &'a Backend, keys: &str) -> Project<'a> {
    let project = Project::new(backend, &job(keys));
    let write = "write([{'id': n, 'p': n % 3, 'at': 0} for n in range(first, first + 3)], partition_by=['p'])";
    lake(&project, "data/s", &format!("[{write} for first in (0, 3)]"));
    project
}

#[track_caller]
fn rows(project: &Project) -> Value {
    project.output().table("t").select("id, p, at")
}

fn a_change_redoes_its_partitions_and_a_compaction_none(backend: &Backend) {
    let project = with_table(backend, "");
    for (change, partitions) in [
        ("None", 3),
        ("compact()", 0),
        ("merge([{'id': 1, 'p': 1, 'at': 5}, {'id': 7, 'p': 1, 'at': 5}]), table().create_checkpoint()", 1),
        ("table().delete('id = 2'), compact()", 1),
        ("table().delete('p = 0')", 0),
        ("write([{'id': 8, 'p': 2, 'at': 1, 'new': 'x'}], schema_mode='merge'), table().optimize.z_order(['id'])", 1),
    ] {
        let found =
            lake(&project, "data/s", &format!("[({change}), query('SELECT id, p, at FROM t'), table().version()]"));
        let outcome = project.submit(&[]).succeeds();
        assert_eq!((rows(&project), processed(&outcome)), (found[1].clone(), partitions), "{change}");
        assert_eq!(outcome.report()["sources"]["s"]["delta_version"], found[2]);
    }
}

fn deletion_vectors_and_column_mapping_are_applied(backend: &Backend) {
    let job = r#"
        [sources.s]
        partition_by = ["part"]
        checks = { known = "id <> 13" }
        [sources.s.columns]
        id = "int"
        part = { type = "text", optional = true }
        added = { type = "int", optional = true }
        items = { type = "list", columns = { sku = "text" } }
        [tables.t]
        sql = "SELECT id, part, added, items[1].sku AS sku FROM s"
    "#;
    let live = (0..20).filter(|id| ![1, 2, 9, 10].contains(id));
    let row = |id: i32| json!([id, (id < 10).then_some("a/b"), null, format!("s{id}")]);
    for mode in ["name", "id"] {
        let project = Project::new(backend, job);
        let theirs = if mode == "name" { "query('SELECT id FROM t')" } else { "None" };
        let theirs = lake(&project, "data/s", &format!("[forge('{mode}'), {theirs}][1]"));
        assert!(theirs.is_null() || theirs == Value::from_iter(live.clone().map(|id| [id])), "{theirs}");

        let outcome = project.submit(&["--split-size", "100"]).succeeds();
        assert_eq!((outcome.counts("s"), outcome.warnings()), ([16, 15, 1, 0], String::new()), "{mode}");
        let expected = Value::from_iter(live.clone().filter(|id| *id != 13).map(row));
        assert_eq!(project.output().table("t").select("id, part, added, sku"), expected, "{mode}");
        let rejected = json!([[4, r#"{"id":13,"items":[{"sku":"s13"}]}"#]]);
        assert_eq!(project.output().rejected("s").select("_row, _raw"), rejected, "{mode}");
    }
}

fn what_cannot_be_read_is_refused_by_name(backend: &Backend) {
    let project = with_table(backend, "");
    project.submit(&[]).succeeds();
    project.job(&job("history = 'keep'")).submit(&[]).exits(2).says(&["is a Delta table", "remove `history`"]);
    project.job(&job("key = ['id']\nkeep = 'last'")).submit(&[]).exits(2).says(&["no order", "order_by"]);

    lake(project.job(&job("")), "data/s", "require(['timeMachine'], [])");
    project.submit(&[]).exits(1).says(&["cannot read this Delta table", "timeMachine"]);
    project.remove("data/s/_delta_log").submit(&[]).exits(1).says(&["was a Delta table", "--full-refresh"]);
}

fn init_and_explain_understand_a_table(backend: &Backend) {
    let project = Project::empty(backend);
    lake(&project, "data/lake/orders", "forge('name')");
    project.input("lake/notes.csv", "note\nhello\n");
    for (data, sources) in [("data", 2), ("data/lake/orders", 1)] {
        let job = run(&mut project.coordinator(&["init", data])).succeeds().stdout;
        let outcome = project.write("job.toml", &job).submit(&["--full-refresh"]).succeeds();
        assert_eq!(outcome.counts("orders"), [16, 16, 0, 0], "{job}");
        assert_eq!(outcome.report()["sources"].as_object().unwrap().len(), sources);
        let explained = project.run_alone(&["explain", "job.toml"], "").succeeds().stdout;
        assert!(explained.contains("source orders: a Delta table, at version 0"), "{explained}");
        project.remove("output");
    }
}

fn order_by_chooses_the_same_row_after_a_compaction(backend: &Backend) {
    let keys = |keep: &str| format!("key = ['id']\nkeep = '{keep}'\norder_by = ['at']");
    let project = with_table(backend, &keys("last"));
    let more = "write([{'id': i, 'p': p, 'at': at} for i, p, at in [(0, 0, 9), (0, 0, 3), (1, 1, None), (2, 0, 4), (4, 1, 0)]])";
    lake(&project, "data/s", more);
    let last = json!([[0, 0, 9], [1, 1, 0], [2, 0, 4], [3, 0, 0], [4, 1, 0], [5, 2, 0]]);
    assert_eq!((project.submit(&[]).succeeds().counts("s"), rows(&project)), ([11, 6, 5, 0], last.clone()));

    lake(&project, "data/s", "table().optimize.z_order(['at'])");
    project.submit(&["--full-refresh"]).succeeds();
    assert_eq!(rows(&project), last);
    project.job(&job(&keys("first"))).submit(&[]).succeeds();
    assert_eq!(rows(&project), json!([[0, 0, 0], [1, 1, 0], [2, 2, 0], [3, 0, 0], [4, 1, 0], [5, 2, 0]]));
}

fn order_by_decides_within_a_day_and_across_days(backend: &Backend) {
    let job = r#"
        [sources.s]
        partition_by_date = ["year", "month", "day"]
        key = ["id"]
        keep = "last"
        order_by = ["at"]
        columns = { id = "int", at = "int", note = "text" }
        [tables.t]
        sql = "SELECT * FROM s"
    "#;
    let project = Project::new(backend, job);
    let run_day = |day: u32, rows: &[(i32, i32, &str)]| {
        let rows = rows.iter().map(|(id, at, note)| json!({"id": id, "at": at, "note": note})).collect();
        project.input(&format!("s/2024-03-0{day}/a.jsonl"), jsonl(rows)).submit(&[]).succeeds();
        project.output().table("t").select("id, note")
    };
    let first = [(1, 5, "newest"), (1, 2, "stale"), (2, 1, "tie"), (2, 1, "later tie"), (3, 1, "old")];
    assert_eq!(run_day(1, &first), json!([[1, "newest"], [2, "later tie"], [3, "old"]]));
    let second = [(1, 4, "stale"), (2, 1, "latest tie"), (3, 2, "new")];
    assert_eq!(run_day(2, &second), json!([[1, "newest"], [2, "latest tie"], [3, "new"]]));
}
