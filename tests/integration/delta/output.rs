//! What a run publishes.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::json;
use thresher_tests::program::run;
use thresher_tests::s3::S3;
use thresher_tests::{Backend, Faults, Project, extended, scenarios};

use super::{JOB, deliver, each, file_count, lake, two_days};

scenarios! {
    [local]:
        a_frozen_partition_cannot_be_retyped,
        no_filter_loses_rows_of_a_column_whose_range_is_awkward,
        forget_leaves_nothing_of_earlier_versions,
        mistakes_in_the_job_name_their_remedy;
    [local, cluster; extended: s3, s3_cluster, minio, azurite] because "workers write the files and their statistics, on S3 in place":
        each_run_that_changes_a_table_is_one_commit,
        a_table_of_changes_keeps_its_settled_files;
    [local; extended: s3] because "on S3, files are written and kept in place":
        a_rollback_is_a_new_version,
        old_files_and_entries_go_after_keep_versions,
        a_stored_table_becomes_delta_with_its_history_and_back,
        a_gated_run_leaves_no_file,
        a_crash_at_any_step_is_finished_once;
}

extended! {
    because "it needs S3": no_file_is_copied_on_s3;
}

fn each_run_that_changes_a_table_is_one_commit(backend: &Backend) {
    let project = two_days(backend, JOB);
    project.submit(&[]).succeeds();
    deliver(&project, 1, &[100]);
    deliver(&project, 3, &[3]);
    let run = project.submit(&[]).succeeds().report()["run"].clone();

    let found = "[rows('day, n', 0), rows('day, n'), table().version(), next(table().history())['thresherRun']]";
    let expected = json!([[[1, 1], [1, 10], [2, 2]], [[1, 100], [2, 2], [3, 3]], 1, run]);
    assert_eq!(lake(&project, "output/each", found), expected);
    let bounds =
        "query('SELECT n FROM t WHERE n > 50'), sorted(pa.table(table().get_add_actions(True))['max.n'].to_pylist())";
    assert_eq!(lake(&project, "output/each", bounds), json!([[[100]], [2, 3, 100]]));
    let rejected = lake(&project, "output/rejected/s", "[rows('n, _errors', 0), rows('n')]");
    assert_eq!(rejected, json!([[[-1, ["positive"]]], []]));
    project.run_alone(&["verify", "job.toml"], "").succeeds();
}

fn a_table_of_changes_keeps_its_settled_files(backend: &Backend) {
    let versions = "[tables.versions]\nchanges = 'keyed'\nkey = ['k']\norder_by = ['n']\nversions = 'all'";
    let keyed = "[tables.keyed]\npartition_by = ['year', 'month', 'day']\nsql = 'SELECT *, 1 AS k, n AS v FROM s'";
    let project = two_days(backend, &format!("{JOB}{keyed}\n{versions}"));
    for day in [3, 4] {
        deliver(&project, day, &[10 * day as i32]);
        project.submit(&[]).succeeds();
    }
    let expected = json!([[1, 2], [2, 10], [10, 30], [30, 40], [40, null]]);
    assert_eq!(lake(&project, "output/versions", "rows('valid_from, valid_to')"), expected);
}

fn a_rollback_is_a_new_version(backend: &Backend) {
    let project = two_days(backend, &format!("keep_versions = 'PT0S'\n{JOB}"));
    let before = each(&project);
    deliver(&project, 1, &[100]);
    project.submit(&[]).succeeds();
    project.run(&["rollback", "job.toml", "--yes"], &[]).succeeds();
    let found =
        lake(&project, "output/each", "[rows('day, n'), table().version(), next(table().history())['operation']]");
    assert_eq!(found, json!([before, 2, "RESTORE"]));
    project.run_alone(&["verify", "job.toml"], "").succeeds();
}

fn old_files_and_entries_go_after_keep_versions(backend: &Backend) {
    let job = format!("keep_commits = 1\n{JOB}");
    let project = two_days(backend, &job);
    for n in 1..=11 {
        deliver(&project, 2, &[2, 100 + n]);
        project.submit(&[]).succeeds();
    }
    let first_entry = project.path("output/each/_delta_log/00000000000000000000.json");
    assert_eq!((file_count(&project, "each"), first_entry.exists()), (13, true));
    assert!(first_entry.with_file_name("00000000000000000010.checkpoint.parquet").exists());
    assert_eq!(lake(&project, "output/each", "rows('n', 3)"), json!([[1], [2], [10], [103]]));

    project.job(&format!("keep_versions = 'PT0S'\n{job}")).submit(&[]).succeeds();
    assert_eq!((file_count(&project, "each"), first_entry.exists()), (2, false));
    assert_eq!(each(&project), json!([[1, 1], [1, 10], [2, 2], [2, 111]]));
    assert_eq!(project.submit(&[]).succeeds().warnings(), "");
}

fn forget_leaves_nothing_of_earlier_versions(backend: &Backend) {
    let project = two_days(backend, JOB);
    let command = ["drop", "job.toml", "--source", "s", "--partition", "date=2024-03-01", "--yes", "--forget"];
    project.run(&command, &[]).succeeds();
    assert_eq!((file_count(&project, "each"), file_count(&project, "rejected/s")), (1, 0));
    assert!(!project.path("output/each/_delta_log/00000000000000000000.json").exists());
    assert_eq!(each(&project), json!([[2, 2]]));
}

fn a_stored_table_becomes_delta_with_its_history_and_back(backend: &Backend) {
    let folders = JOB.replace(r#"format = "delta""#, "");
    let project = two_days(backend, &folders);
    project.remove("data/s/2024-03-01").submit(&[]).succeeds();
    deliver(&project, 2, &[20]);
    project.job(JOB).submit(&[]).succeeds();
    assert_eq!(each(&project), json!([[1, 1], [1, 10], [2, 20]]));
    assert_eq!(lake(&project, "output/rejected/s", "rows('n')"), json!([[-1]]));

    deliver(&project, 2, &[200]);
    project.job(&folders).submit(&[]).succeeds();
    assert!(!project.path("output/each/_delta_log").exists());
    assert_eq!(project.output().table("each").select("day, n"), json!([[1, 1], [1, 10], [2, 200]]));
    project.run_alone(&["verify", "job.toml"], "").succeeds();
}

fn a_frozen_partition_cannot_be_retyped(backend: &Backend) {
    let with_columns = |columns: &str| JOB.replace("SELECT *", &format!("SELECT *, {columns}"));
    let project = two_days(backend, &with_columns("1 AS extra"));
    project.remove("data/s/2024-03-01").submit(&[]).succeeds();
    let before = project.output().snapshot();
    let outcome = project.job(&with_columns("'one' AS extra")).submit(&["--ignore-gates"]);
    outcome.exits(1).says(&["year=2024/month=3/day=1", "`extra` has another type", "add a new one"]);
    project.output().assert_unchanged(&before);

    project.job(&with_columns("'one' AS other")).submit(&["--ignore-gates"]).succeeds();
    assert_eq!(lake(&project, "output/each", "rows('n, other')"), json!([[1, null], [2, "one"], [10, null]]));
}

fn a_gated_run_leaves_no_file(backend: &Backend) {
    let project = two_days(backend, &format!("{JOB}checks = {{ small = 'n < 50' }}"));
    let before = project.output().snapshot();
    deliver(&project, 3, &[99, -5]);
    project.submit(&[]).exits(3).says(&["small"]);
    project.output().assert_unchanged(&before);
}

/// Between a crash and the next command, someone removes every file that the log does not have.
fn a_crash_at_any_step_is_finished_once(backend: &Backend) {
    let project =
        two_days(backend, &JOB.replace(r#"format = "delta""#, "").replace("sql =", "format = 'delta'\nsql ="));
    let mut crashes = 0;
    for step in (1..).step_by(2) {
        deliver(&project, 2, &[2, 100 + step]);
        if project.run_alone(&["submit", "job.toml"], &format!("abort:{step}")).code == Some(0) {
            break;
        }
        crashes += 1;
        if crashes % 2 == 0 {
            lake(&project, "output/each", "vacuum()");
        }
        project.submit(&[]).succeeds();
        let expected = json!([[[1], [2], [10], [100 + step]], crashes]);
        let found =
            "[query('SELECT n FROM t'), sum(commit['operation'] == 'WRITE' for commit in table().history()) - 1]";
        assert_eq!(lake(&project, "output/each", found), expected, "{step}");
    }
    assert!(crashes > 4, "{crashes}");
}

fn mistakes_in_the_job_name_their_remedy(backend: &Backend) {
    for (keys, text) in [
        ("format = 'iceberg'", "delta"),
        ("format = 'delta'\nfile = 't.csv'", "`format` or `file`"),
        ("keep_versions = 'P7D'", "only a Delta table"),
        ("format = 'delta'\nkeep_versions = 'P1M'", "without months"),
    ] {
        let job = format!("sources.s.columns.n = 'int'\n[tables.t]\nsql = 'SELECT * FROM s'\n{keys}");
        Project::new(backend, &job).submit(&[]).exits(2).says(&[text]);
    }
    let twins = JOB.replace("SELECT *", "SELECT *, named_struct('a', 1, 'A', 2) AS pair");
    Project::new(backend, &twins).submit(&[]).exits(2).says(&["`pair`", "differ only in their case"]);
}

fn no_file_is_copied_on_s3() {
    let (project, puts) = (Project::new(&Backend::Local, JOB), Arc::new(AtomicUsize::new(0)));
    let counter = puts.clone();
    let s3 = S3::new(Faults::Hook(Box::new(move |line| {
        counter.fetch_add(usize::from(line.starts_with("PUT") && line.contains("/part-")), Ordering::Relaxed);
        None
    })));
    for (number, n) in [1, 2].into_iter().enumerate() {
        s3.put("data/s/2024-03-01/a.jsonl", format!("{{\"n\": {n}}}\n"));
        let flags = ["--input", &s3.url("data"), "--output", &s3.url("output")];
        run(project.submission("job.toml", &flags).envs(s3.variables())).succeeds();
        assert_eq!(puts.load(Ordering::Relaxed), number + 1);
    }
}

fn no_filter_loses_rows_of_a_column_whose_range_is_awkward(backend: &Backend) {
    let project = two_days(backend, JOB);
    for value in [
        "n = 10",
        "CAST(n AS REAL)",
        "CAST(-n AS DECIMAL(30,2))",
        "CAST(n * 1234567890123457 AS DECIMAL(20,2))",
        "CAST(n - 1 AS DOUBLE) * n / (n - 1)",
        "repeat('long', 40 * n)",
    ] {
        project.job(&JOB.replace("SELECT *", &format!("SELECT *, {value} AS v"))).submit(&[]).succeeds();
        assert_eq!(lake(&project, "output/each", "with_value_of('v', 10)"), json!([[10], [10], [10]]), "{value}");
    }
}
