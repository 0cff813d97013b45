//! Work that outgrows `--memory` goes to disk, and gives the same result.

use std::fmt::Write;
use std::path::Path;

use serde_json::json;
use thresher_tests::program::{Running, Signal, run, wait_until, with_ulimit};
use thresher_tests::{Backend, Cluster, Project, scenarios};

scenarios! {
    [extended: local] because "they are slow; a cluster ignores --memory, and no spill goes to S3":
        keys_and_references_spill,
        sorts_spill,
        spill_files_may_outnumber_descriptors,
        aggregates_spill,
        joins_spill,
        a_join_that_spills_matches_both_zeros;
}

const ROWS: u64 = 300_000;
const LEAST_MEMORY: &[&str] = &["--memory", "16MiB", "--threads", "2", "--broadcast-keys", "0"];

const KEYS: &str = r#"
    [sources.s]
    key = ["id"]
    keep = "last"
    columns = { n = "int", id = "text" }
    [sources.again]
    path = "s"
    columns = { n = "int" }
    checks.stayed = { references = "s", on = ["n"] }
    [tables.t]
    sql = "SELECT min(n) AS least, count(*) AS count FROM again"
"#;

/// Each `id` comes twice. The SQL widens rows with `repeat`, so that a small input outgrows the memory.
fn project<'a>(backend: &'a Backend, job: &str) -> Project<'a> {
    let mut text = String::from("n,id\n");
    for n in 0..ROWS {
        writeln!(text, "{n},{:08}", n * 7919 % (ROWS / 2)).unwrap();
    }
    let project = Project::new(backend, job);
    project.input("s/a.csv", text);
    project
}

fn project_with_table<'a>(backend: &'a Backend, sql: &str) -> Project<'a> {
    project(backend, &format!("sources.s.columns = {{ n = 'int', id = 'text' }}\ntables.t.sql = '''{sql}'''"))
}

fn assert_gives(backend: &Backend, sql: &str, wanted: u64) {
    let project = project_with_table(backend, sql);
    project.submit(&["--memory", "64MiB", "--threads", "2"]).succeeds();
    assert_eq!(project.output().table("t").column("a"), json!([wanted]));
}

fn keys_and_references_spill(backend: &Backend) {
    let project = project(backend, KEYS);
    let outcome = project.submit(LEAST_MEMORY).succeeds();
    assert_eq!(outcome.counts("s"), [ROWS, ROWS / 2, ROWS / 2, 0]);
    assert_eq!(project.output().table("t").select("least, count"), json!([[ROWS / 2, ROWS / 2]]));
}

/// This also shows that the scenario above does reach the disk.
#[test]
fn a_temporary_folder_that_cannot_be_written_is_named() {
    let project = project(&Backend::Local, KEYS);
    let mut command = project.submission("job.toml", LEAST_MEMORY);
    run(command.env("TMPDIR", project.path("job.toml/spill"))).exits(1).says(&["job.toml/spill"]);
}

const ENDLESS_SORT: &str = "
    sources.s.columns.n = 'int'
    [tables.t]
    sql = 'SELECT repeat(CAST(a.n * b.n AS text), 40) AS wide FROM s a CROSS JOIN s b ORDER BY wide'
    file = 't.csv'
";

fn endless_sort() -> Project<'static> {
    let project = Project::new(&Backend::Local, ENDLESS_SORT);
    project.input("s/a.csv", (0..20_000).fold("n\n".to_owned(), |text, n| text + &format!("{n}\n")));
    std::fs::create_dir(project.path("tmp")).unwrap();
    project
}

/// Files with content, at any depth. They may come and go meanwhile.
fn spill_files(folder: &Path) -> usize {
    let count = |entry: std::fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_dir() => spill_files(&entry.path()),
        found => usize::from(found.is_ok_and(|found| found.len() > 0)),
    };
    folder.read_dir().into_iter().flatten().flatten().map(count).sum()
}

#[test]
fn the_next_run_removes_what_a_killed_one_has_spilled() {
    let project = endless_sort();
    let temporary = project.path("tmp");
    let spilling = Running::start(project.submission("job.toml", &["--memory", "64MiB"]).env("TMPDIR", &temporary));
    wait_until("a spill", || spilling.has_ended() || spill_files(&temporary) > 0);
    spilling.signal(Signal::STOP);

    project.job("sources.s.columns.n = 'int'");
    let next = || run(project.submission("job.toml", &["--output", "other"]).env("TMPDIR", &temporary)).succeeds();
    next();
    assert!(spill_files(&temporary) > 0, "those of a live run stay\n{}", spilling.log());
    spilling.kill();
    next();
    assert_eq!(temporary.read_dir().unwrap().count(), 0);
}

#[test]
fn the_next_worker_removes_what_a_killed_one_has_spilled() {
    let project = endless_sort();
    let temporary = project.path("tmp");
    let variables = vec![("TMPDIR", temporary.display().to_string()), ("THRESHER_MEMORY", "64MiB".into())];
    let cluster = Cluster::start_with(0, variables);
    let (worker, _) = cluster.add_worker("");
    let submit = Running::start(project.submission("job.toml", &[]).args(cluster.flags()));
    wait_until("a spill", || submit.has_ended() || spill_files(&temporary) > 0);
    worker.kill();
    let left: Vec<_> = temporary.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(spill_files(&temporary) > 0, "{}", submit.log());
    let _next = cluster.add_worker("");
    assert!(left.iter().all(|folder| spill_files(folder) == 0), "{left:?}");
}

/// Counts the rows that equal the one before them, in a sort of rows that are `width` ids wide.
fn wide_sort(width: usize) -> String {
    format!(
        "SELECT count(*) AS a
         FROM (SELECT wide, lag(wide) OVER (ORDER BY wide) AS before FROM (SELECT repeat(id, {width}) AS wide FROM s))
         WHERE wide = before"
    )
}

fn sorts_spill(backend: &Backend) {
    assert_gives(backend, &wide_sort(32), ROWS / 2);
}

fn spill_files_may_outnumber_descriptors(backend: &Backend) {
    let project = project_with_table(backend, &wide_sort(128));
    run(&mut with_ulimit("-n 40", &project.submission("job.toml", LEAST_MEMORY))).succeeds();
    assert_eq!(project.output().table("t").column("a"), json!([ROWS / 2]));
}

#[test]
fn a_spill_that_finds_no_room_names_its_folder() {
    let project = project_with_table(&Backend::Local, &wide_sort(128));
    std::fs::create_dir(project.path("scratch")).unwrap();
    let mut command = with_ulimit("-f 2000", &project.submission("job.toml", LEAST_MEMORY));
    run(command.env("TMPDIR", project.path("scratch"))).exits(1).says(&[
        "cannot spill to",
        "scratch",
        "free some space",
    ]);
}

fn aggregates_spill(backend: &Backend) {
    let sql = "SELECT count(*) AS a FROM (SELECT repeat(id, 64) FROM s GROUP BY 1 HAVING count(*) = 2)";
    assert_gives(backend, sql, ROWS / 2);
}

fn joins_spill(backend: &Backend) {
    let sql =
        "WITH wide AS (SELECT repeat(id, 32) AS id FROM s) SELECT count(*) AS a FROM wide x JOIN wide y USING (id)";
    assert_gives(backend, sql, ROWS * 2);
}

fn a_join_that_spills_matches_both_zeros(backend: &Backend) {
    let sql = "WITH wide AS (SELECT n, repeat(id, 32) AS id, CAST(n % 2 - 0.5 AS DOUBLE) * 0 AS zero FROM s)
               SELECT count(*) AS a FROM wide x JOIN wide y ON x.zero = -y.zero AND x.id = y.id AND x.n = y.n";
    assert_gives(backend, sql, ROWS);
}
