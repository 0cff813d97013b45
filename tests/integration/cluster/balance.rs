//! Work that is uneven: a hot join key, a slow worker, and partitions that need no exchange.

use std::fmt::Write;

use serde_json::{Value, json};
use thresher_tests::program::run;
use thresher_tests::{Backend, Cluster, Project, extended};

use super::Trial;

extended! {
    because "its joins must be too large to broadcast": a_hot_join_key_is_divided_among_tasks;
}

fn tasks_of<'a>(tasks: &'a [Value], stage: &str) -> Vec<&'a Value> {
    tasks.iter().filter(|task| task["stage"] == stage).collect()
}

#[test]
fn the_task_of_a_slow_worker_is_done_by_another() {
    let (trial, cluster) = (Trial::new(), Cluster::start(0));
    let ((_slow, slow), (_quick, quick)) = (cluster.add_worker("slow:build lines"), cluster.add_worker(""));
    cluster.await_workers(2);
    let tasks = trial.assert_clean(trial.start(&cluster, &[]).wait());
    let repeated = Vec::from_iter(tasks_of(&tasks, "build lines").into_iter().filter(|task| task["attempt"] == 2));
    assert!(!repeated.is_empty() && repeated.iter().all(|task| task["worker"] == *quick), "{tasks:#?}");
    assert!(!cluster.coordinator.log().contains(&format!("{slow} is lost")));
}

#[test]
fn a_small_partition_is_judged_without_an_exchange() {
    let (project, cluster) = (Project::empty(&Backend::Local), Cluster::start(2));
    project.job("sources.s = { partition_by = ['p'], key = ['p', 'n'], columns = { p = 'int', n = 'int' } }");
    for (partition, file) in (0..8).flat_map(|partition| [(partition, "a"), (partition, "b")]) {
        project.input(&format!("s/p={partition}/{file}.csv"), "n\n1\n2\n");
    }
    let outcome =
        run(project.submission("job.toml", &["--json", "--split-size=1KiB"]).args(cluster.flags())).succeeds();
    assert_eq!(outcome.counts("s"), [32, 16, 16, 0]);
    let report = outcome.report();
    let count = |stage| tasks_of(report["tasks"].as_array().unwrap(), stage).len();
    assert_eq!(["judge s", "find duplicates in s", "settle s"].map(count), [8, 0, 0]);
}

fn a_hot_join_key_is_divided_among_tasks() {
    const ROWS: u64 = 100_000;
    // So many columns make each side too large to broadcast.
    let columns = |column: &dyn Fn(u64) -> String, separator| Vec::from_iter((0..21).map(column)).join(separator);
    let wide = |name: &str| columns(&|n| format!("CAST(k + {n} AS DECIMAL(18,0)) AS {name}{n}"), ", ");
    let sum = columns(&|n| format!("coalesce(a{n}, 0) - coalesce(b{n}, 0)"), " + ");
    let table = |kind: &str| {
        let sides = format!(
            "(SELECT id, k, {} FROM hot) a {kind} JOIN (SELECT k, {} FROM even) b ON a.k = b.k",
            wide("a"),
            wide("b")
        );
        format!("tables.by_{kind}.sql = 'SELECT id, b.k, CASE WHEN a.k = b.k THEN {sum} END AS zero FROM {sides}'\n")
    };
    let job = format!(
        "sources.hot.columns = {{ id = 'int', k = 'int' }}\nsources.even.columns.k = 'int'\n{}{}",
        table("left"),
        table("full")
    );
    let (project, cluster) = (Project::new(&Backend::Local, &job), Cluster::start(2));
    let (mut hot, mut even) = ("id,k\n".to_owned(), "k\n".to_owned());
    for row in 0..ROWS {
        writeln!(hot, "{row},{}", if row % 5 == 0 { 2 * row } else { 7 }).unwrap();
        writeln!(even, "{row}").unwrap();
    }
    project.input("hot/a.csv", hot).input("even/a.csv", even);
    let report = run(project.submission("job.toml", &["--json", "--split-size=100KiB"]).args(cluster.flags()))
        .succeeds()
        .report();

    let rows = |table| {
        Vec::from_iter(
            tasks_of(report["tasks"].as_array().unwrap(), table).iter().map(|task| task["rows"].as_u64().unwrap()),
        )
    };
    assert!(rows("build by_left").iter().all(|rows| *rows < ROWS * 6 / 10), "{:?}", rows("build by_left"));
    // A full join needs all rows of a key in one task.
    assert!(rows("build by_full").iter().any(|rows| *rows > ROWS * 8 / 10), "{:?}", rows("build by_full"));
    for (table, unmatched) in [("by_left", 0), ("by_full", 89_999)] {
        let sql = format!(
            "SELECT count(*) AS n, count(DISTINCT id) AS ids, count(zero) AS matched, max(abs(zero)) = 0 AS same FROM {table}"
        );
        let found = run(&mut project.coordinator(&["query", "job.toml", &sql, "--format=json"])).succeeds().stdout;
        let wanted = json!({ "n": ROWS + unmatched, "ids": ROWS, "matched": 90_000, "same": true });
        assert_eq!(serde_json::from_str::<Value>(found.trim().trim_matches(['[', ']'])).unwrap(), wanted);
    }
}
