//! How work is shared: among runs, and whatever the skew.

use serde_json::Value;
use thresher_tests::{Backend, Cluster, Project};

use super::{SMALL_SPLITS, Trial};

#[test]
fn runs_share_the_workers() {
    let (trials, cluster) = ([Trial::new(), Trial::new(), Trial::new()], Cluster::start(0));
    let submits = trials.each_ref().map(|trial| trial.start(&cluster, &[]));
    submits.iter().for_each(|submit| drop(submit.await_log("waiting for a worker")));
    let _workers = [cluster.add_worker(""), cluster.add_worker("")];
    for (trial, submit) in trials.iter().zip(submits) {
        trial.assert_clean(submit.wait());
    }
}

fn rows_by_task(report: &Value, stage: &str) -> Vec<u64> {
    let tasks = report["tasks"].as_array().unwrap().iter().filter(|task| task["stage"] == stage);
    tasks.map(|task| task["rows"].as_u64().unwrap()).collect()
}

#[test]
fn no_task_gathers_a_huge_file_a_repeated_key_or_a_hot_group() {
    let backend = Backend::Cluster(Box::new(Cluster::start(2)));
    let project = Project::new(
        &backend,
        r#"[sources.s]
        key = ["id"]
        columns = { id = "int", town = "int" }
        [tables.t]
        sql = "SELECT town, count(*) AS n FROM s GROUP BY town""#,
    );
    let row = |row: u32| format!("{},7\n", if row.is_multiple_of(10) { 100_001 + row } else { 100_000 });
    project.input("s/a.csv", "id,town\n".to_owned() + &(0..30_000).map(row).collect::<String>());
    let outcome = project.submit(&[SMALL_SPLITS]).succeeds();
    assert_eq!(outcome.counts("s"), [30_000, 3001, 26_999, 0]);
    let report = outcome.report();
    assert!(rows_by_task(&report, "judge s").iter().all(|&rows| rows < 4000), "{report:#}");
    assert!(rows_by_task(&report, "find duplicates in s").iter().sum::<u64>() < 3300, "{report:#}");
    assert!(rows_by_task(&report, "read s").iter().all(|&rows| rows < 400), "{report:#}");
    assert_eq!(project.output().table("t").select("town, n"), serde_json::json!([[7, 3001]]));
}

#[test]
fn small_files_are_packed_together() {
    let backend = Backend::Cluster(Box::new(Cluster::start(2)));
    let project = Project::new(&backend, "[sources.s]\ncolumns = { id = \"int\" }");
    for file in 0..300 {
        project.input(&format!("s/{file}.jsonl"), format!("{{\"id\": {file}}}\n"));
    }
    let tasks = rows_by_task(&project.submit(&[]).succeeds().report(), "judge s");
    assert_eq!((tasks.len(), tasks.iter().sum::<u64>()), (2, 300));
}

/// Each is a join whose partitions share state in one process, and cannot on a cluster.
#[test]
fn joins_give_the_local_result_however_their_inputs_are_cut() {
    let joins = [
        "SELECT b.id, count(a.id) AS n FROM small b LEFT JOIN big a ON a.id < b.id GROUP BY b.id",
        "SELECT count(*) AS n, count(a.id) AS a, count(b.id) AS b FROM big a FULL JOIN small b ON a.id BETWEEN b.id AND b.id + 1",
        "SELECT id FROM small b WHERE NOT EXISTS (SELECT 1 FROM big a WHERE a.id > b.id)",
        "SELECT id FROM small b WHERE EXISTS (SELECT 1 FROM big a WHERE a.id > b.id)",
        "SELECT id FROM small WHERE id NOT IN (SELECT id FROM big)",
        "SELECT count(*) AS n FROM big WHERE id NOT IN (SELECT id FROM small)",
        "SELECT count(*) AS n, count(a.id) AS m FROM big a RIGHT JOIN small b ON a.id = b.id",
        "SELECT count(*) AS n, count(b.id) AS m FROM small a LEFT JOIN (SELECT * FROM big ORDER BY id LIMIT 900) b ON a.id = b.id",
        "SELECT g.k, count(*) AS n FROM small b FULL JOIN (SELECT k, id FROM (SELECT *, rank() OVER (PARTITION BY k ORDER BY id) r FROM big) WHERE r < 99) g ON g.id = b.id GROUP BY g.k",
        "SELECT k, count(*) AS n FROM big a CROSS JOIN small b GROUP BY k",
        "SELECT k, sum(n) AS n FROM (SELECT k, count(*) AS n FROM big GROUP BY k UNION ALL SELECT k, max(id) FROM big GROUP BY k) GROUP BY k",
        "SELECT id FROM small WHERE id IN (SELECT id FROM big) OR id = 9000",
        "WITH RECURSIVE r(a, b) AS (SELECT 0, id FROM small UNION ALL SELECT 1, id + 2000 FROM r JOIN big ON id = b) SELECT b FROM r UNION ALL SELECT id FROM big",
        "SELECT id, rank() OVER (PARTITION BY k ORDER BY id) AS r, count(*) OVER (PARTITION BY k, id % 2) AS n FROM big WHERE k = 1",
        "SELECT a.id, sum(a.k) OVER (PARTITION BY b.id, a.id ORDER BY k) AS n FROM big a JOIN small b ON a.id = b.id",
        "SELECT id FROM big ORDER BY k DESC, id LIMIT 5 OFFSET 2000",
    ];
    let tables: String =
        joins.iter().enumerate().map(|(index, sql)| format!("[tables.t{index}]\nsql = \"{sql}\"\n")).collect();
    let sources =
        "[sources.big]\ncolumns = { id = \"int\", k = \"int\" }\n[sources.small]\ncolumns = { id = \"int\" }\n";
    let project = Project::new(&Backend::Local, &format!("{sources}{tables}"));
    project.input("big/a.csv", (0..6000).fold("id,k\n".to_owned(), |text, id| text + &format!("{id},{}\n", id % 5)));
    project.input("small/a.csv", "id\n-5\n3\n700\n").input("small/b.csv", "id\n5500\n9000\n");
    let (_, local) = project.submit_to("local", &["--threads", "1"]);
    for workers in [1, 3] {
        let cluster = Cluster::start(workers);
        let flags = cluster.flags();
        let (_, output) = project.submit_to(&format!("on-{workers}"), &[&flags[0], &flags[1], "--split-size=8KiB"]);
        output.assert_same_as(&local);
    }
}
