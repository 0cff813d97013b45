//! Cancelling queries that would compute for hours without giving a row.

use std::time::Duration;

use thresher_tests::program::{Running, Signal, wait_until};
use thresher_tests::{Backend, Cluster, Project};

const RANGE_JOIN: &str = "SELECT a.id FROM s a JOIN s b ON a.id < b.id AND a.id + b.id < 0";
const HASH_JOIN: &str = "SELECT a.id FROM s a JOIN s b ON a.id / 1000000 = b.id / 1000000 AND a.id + b.id < 0";
const WINDOW: &str =
    "SELECT id FROM s QUALIFY median(id) OVER (ORDER BY id ROWS BETWEEN 1 PRECEDING AND UNBOUNDED FOLLOWING) < 0";
const SERIES: &str = "SELECT value FROM generate_series(1, 1000000000000) WHERE value % 2 = 3";
/// One call of a function, which nothing can interrupt.
const ONE_CALL: &str =
    "SELECT max(levenshtein(repeat('ab', 200000 + id), repeat('ba', 200000))) AS n FROM s WHERE id < 2";

fn project(sql: &str) -> Project<'static> {
    let project = Project::new(&Backend::Local, &format!("sources.s.columns.id = 'int'\ntables.t.sql = \"{sql}\""));
    project.input("s/a.csv", (0..200_000).fold("id\n".to_owned(), |text, id| text + &format!("{id}\n")));
    project
}

fn processor_ticks(process: &Running) -> u64 {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", process.id())).unwrap();
    stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
}

/// Waits until the process has computed for three seconds more, by when it is past reading its input.
fn await_computing(process: &Running) {
    let start = processor_ticks(process);
    wait_until("the query to compute", || processor_ticks(process) > start + 300);
}

fn ctrl_c_ends_a_local_run(sql: &str) {
    let project = project(sql);
    let submit = Running::start(&mut project.submission("job.toml", &["--json", "--threads=1"]));
    submit.await_log("building t");
    await_computing(&submit);
    submit.signal(Signal::INT);
    assert_eq!(submit.wait().exits(1).report()["status"], "cancelled");
    assert_eq!(project.output().published(), Vec::<String>::new());
}

fn cancelling_frees_the_slot(sql: &str) {
    let (project, cluster) = (project(sql), Cluster::start(0));
    let (worker, _) = cluster.add_worker("");
    let submit = Running::start(project.submission("job.toml", &["--json"]).args(cluster.flags()));
    submit.await_log("building t");
    await_computing(&worker);
    submit.signal(Signal::INT);
    assert_eq!(submit.wait().exits(1).report()["status"], "cancelled");

    let flags = cluster.flags();
    project.job("tables.one.sql = 'SELECT 1 AS n'\nsources.s.columns.id = 'int'").input("s/a.csv", "id\n1\n");
    project.submit_to("next", &[&flags[0], &flags[1]]);
    if sql != ONE_CALL {
        wait_until("the worker to stop computing", || {
            let before = processor_ticks(&worker);
            std::thread::sleep(Duration::from_millis(500));
            processor_ticks(&worker) <= before + 1
        });
    }
}

/// These are extended because each computes for seconds before it cancels.
macro_rules! inside {
    ($($name:ident: $sql:ident),+) => {
        mod extended {
            use super::*;
            mod ctrl_c_ends_a_local_run { $(#[test] fn $name() { super::ctrl_c_ends_a_local_run(super::$sql) })+ }
            mod frees_the_slot { $(#[test] fn $name() { super::cancelling_frees_the_slot(super::$sql) })+ }
        }
    };
}

inside!(range_join: RANGE_JOIN, hash_join: HASH_JOIN, window: WINDOW, series: SERIES, one_call: ONE_CALL);
