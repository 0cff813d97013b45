//! `query`: its names and formats, and that it sees one committed state whatever runs do meanwhile.

use std::io::Read;
use std::process::Stdio;

use arrow::ipc::reader::StreamReader;
use serde_json::{Value, json};
use thresher_tests::program::{Running, Signal, run, wait_until};
use thresher_tests::{Backend, Outcome, Project, extended, scenarios};

scenarios! {
    [local; extended: s3] because "`query` reads the store itself, and never uses a cluster":
        tables_and_rejected_and_warned_rows_are_read;
}

extended! {
    because "it is slow": a_run_at_any_step_shows_the_old_state_or_the_new;
}

const JOB: &str = r#"
    [params]
    word = "it's"
    [sources.s]
    partition_by = ["p"]
    columns = { p = "text", n = "int", Note = { type = "text", optional = true } }
    checks = { small = { expect = "n < 3", on_fail = "warn" } }
    [sources.clean]
    columns = { n = "int" }
    [tables.t]
    partition_by = ["p"]
    sql = "SELECT * FROM s"
    [tables.total]
    file = "total.csv"
    sql = "SELECT sum(n) AS n, array_agg(n) AS list FROM t"
"#;

fn project(backend: &Backend) -> Project<'_> {
    let project = Project::new(backend, JOB);
    project.input("s/p=a%2Fb/x.csv", "n,note\n1,=1+1\nx,\n").input("s/p=01/x.csv", "n,note\n3,\"two\nlines\u{1b}\"\n");
    project.input("clean/x.csv", "n\n1\n").submit(&[]).succeeds();
    project
}

fn ask(project: &Project, sql: &str, flags: &[&str]) -> Outcome {
    project.run_alone(&[&["query", "job.toml", sql], flags].concat(), "")
}

#[track_caller]
fn rows(project: &Project, sql: &str) -> Value {
    ask(project, sql, &["--format", "json"]).succeeds().report()
}

fn tables_and_rejected_and_warned_rows_are_read(backend: &Backend) {
    let project = project(backend);
    let before = project.output().snapshot();
    let all = "SELECT p, n, NULL AS why FROM T UNION ALL SELECT p, _row, _errors[1] FROM rejected.s \
               UNION ALL SELECT p, n, _file FROM Warned.S UNION ALL SELECT $word, n, list::text FROM total \
               UNION ALL SELECT 'none', count(*), NULL FROM rejected.clean ORDER BY 1, 2, 3";
    let row = |p: &str, n: i64, why: Option<&str>| json!({"p": p, "n": n, "why": why});
    assert_eq!(
        rows(&project, all),
        json!([
            row("01", 3, Some("s/p=01/x.csv")),
            row("01", 3, None),
            row("a/b", 1, None),
            row("a/b", 3, Some("n.invalid")),
            row("it's", 4, Some("[1, 3]")),
            row("none", 0, None)
        ])
    );
    project.output().assert_unchanged(&before);
}

#[test]
fn each_format_keeps_text_as_text() {
    let project = project(&Backend::Local);
    let printed =
        |format| ask(&project, "SELECT n AS Number, note FROM t ORDER BY n", &["--format", format]).succeeds().stdout;
    assert_eq!(printed("table"), " Number  Note\n      1  =1+1\n      3  two\\nlines\u{fffd}\n");
    assert_eq!(printed("csv"), "Number,Note\n1,'=1+1\n3,\"two\nlines\u{1b}\"\n");
    let none = |format| ask(&project, "SELECT n FROM t WHERE false", &["--format", format]).succeeds().stdout;
    assert_eq!(["table", "csv", "json"].map(none), [" n\n", "n\n", "[]\n"]);
    assert_eq!(
        rows(&project, "SELECT a.n, b.n, 'x', a.n + 1 FROM t a JOIN total b ON a.n = 1"),
        json!([{"a.n": 1, "b.n": 4, "'x'": "x", "a.n + 1": 2}])
    );
    assert_eq!(ask(&project, "SELECT * FROM range(2500)", &[]).succeeds().stdout.lines().count(), 2503);

    let stream =
        project.coordinator(&["query", "job.toml", "SELECT * FROM t", "--format", "arrow"]).output().unwrap().stdout;
    let batches = StreamReader::try_new(&stream[..], None).unwrap();
    assert_eq!(batches.map(|batch| batch.unwrap().num_rows()).sum::<usize>(), 2);
}

#[test]
fn only_a_query_is_answered() {
    let project = project(&Backend::Local);
    let before = project.output().snapshot();
    for (sql, cause) in [
        ("DROP TABLE t", "not a query"),
        ("COPY t TO 'x.csv'", "not a query"),
        ("SELECT 1; DELETE FROM t", "more than one statement"),
        ("SELECT * FROM 'job.toml'", "unknown source or table"),
        ("SELECT * FROM rejected.cleen", "did you mean `rejected.clean`"),
        ("SELECT nite FROM t", "did you mean `Note`"),
        ("", "not a query"),
    ] {
        assert_eq!(ask(&project, sql, &[]).exits(2).says(&["the query", cause]).stdout, "");
    }
    assert_eq!(ask(&project, "SELECT 1 / (n - n) FROM t", &["--format", "csv"]).exits(1).says(&["zero"]).stdout, "");
    ask(&project, "SELECT 1 FROM t", &["--output", "elsewhere"]).exits(1).says(&["no run has published"]);
    project.output().assert_unchanged(&before);
    assert!(!project.path("elsewhere").exists() && !project.path("x.csv").exists());
}

#[test]
fn what_is_stored_counts_and_not_what_the_job_file_says_now() {
    let project = project(&Backend::Local);
    project.job(&JOB.replace("SELECT * FROM s", "SELECT p, broken FROM s"));
    assert_eq!(rows(&project, "SELECT max(n) AS n FROM t"), json!([{"n": 3}]));

    let file = project.output().published().into_iter().find(|file| file.starts_with("t/p=01")).unwrap();
    project.spoil(&format!("output/{file}"));
    ask(&project, "SELECT * FROM t", &[]).exits(1).says(&[&file]);
    ask(project.remove(&format!("output/{file}")), "SELECT * FROM t", &[]).exits(1).says(&[&file, "is gone"]);
}

/// Freezes a run before each of its changes to storage in turn, and asks meanwhile.
fn a_run_at_any_step_shows_the_old_state_or_the_new() {
    let project = project(&Backend::Local);
    let sql =
        "SELECT (SELECT sum(n) FROM t) AS t, (SELECT n FROM total) AS total, (SELECT sum(n) FROM warned.s) AS warned";
    let state = |n: u64| json!([{"t": 2 * n, "total": 2 * n, "warned": 2 * n}]);
    let change = |n: u64| {
        ["a%2Fb", "01"]
            .map(|p| project.input(&format!("s/p={p}/x.csv"), format!("n\n{n}\n{}", "\n".repeat(n as usize))))
    };
    change(10);
    project.submit(&[]).succeeds();
    let mut seen = [0, 0];
    for step in 1.. {
        change(10 + step);
        let running = Running::start(project.submission("job.toml", &[]).env("THRESHER_FAULT", format!("stop:{step}")));
        wait_until("the run stops or ends", || running.is_stopped() || running.has_ended());
        if running.has_ended() {
            break;
        }
        let found = rows(&project, sql);
        let which = [state(9 + step), state(10 + step)].iter().position(|state| *state == found);
        seen[which.unwrap_or_else(|| panic!("at step {step}: {found}"))] += 1;
        running.signal(Signal::CONT);
        running.wait().succeeds();
    }
    assert!(seen[0] > 3 && seen[1] > 3, "{seen:?}");
}

#[test]
fn a_slow_reader_keeps_its_state_while_a_run_replaces_every_file() {
    let project = Project::new(
        &Backend::Local,
        "[sources.s]\npartition_by = ['p']\ncolumns = { p = 'int', n = 'int' }\n[tables.t]\npartition_by = ['p']\nsql = 'SELECT * FROM s'",
    );
    let fill = |n: u64| {
        for p in 0..8 {
            project.input(&format!("s/p={p}/x.csv"), format!("n\n{}", format!("{n}\n").repeat(20_000)));
        }
        project.submit(&[]).succeeds();
    };
    fill(111_111);
    let mut command =
        project.coordinator(&["query", "job.toml", "SELECT n FROM t", "--format", "csv", "--threads", "1"]);
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let (mut pipe, mut text) = (child.stdout.take().unwrap(), String::new());
    pipe.read_exact(&mut [0; 2]).unwrap();
    fill(2);
    pipe.read_to_string(&mut text).unwrap();
    assert!(child.wait().unwrap().success() && text == "111111\n".repeat(160_000));
    assert_eq!(run(&mut command).succeeds().stdout.len(), 2 + 2 * 160_000);
}
