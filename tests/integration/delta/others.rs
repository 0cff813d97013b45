//! What other programs do to a table that a job publishes.

use serde_json::json;
use thresher_tests::{Backend, Project, scenarios};

use super::{JOB, deliver, each, lake, two_days};

scenarios! {
    [local]:
        a_change_of_the_rows_is_refused_by_name_and_can_be_undone,
        a_feature_or_a_column_of_theirs_is_refused_by_name,
        a_log_that_is_gone_is_started_again,
        a_column_that_a_compaction_dropped_is_built_again,
        a_compaction_that_the_log_no_longer_shows_can_be_repaired,
        their_table_is_not_overwritten;
    [local, cluster; extended: s3] because "workers read the files that others wrote":
        history_outlives_a_compaction_and_a_vacuum;
}

/// Rewrites every file, also one that is alone in its partition.
const REWRITE: &str = "[table().optimize.z_order(['n']), vacuum()][1]";

fn history_outlives_a_compaction_and_a_vacuum(backend: &Backend) {
    let job = format!("{JOB}[tables.middle]\nsql = 'SELECT median(n) AS n FROM each'");
    let project = two_days(backend, &job);
    deliver(&project, 3, &[3]);
    project.remove("data/s/2024-03-01").submit(&[]).succeeds();
    assert_eq!(lake(&project, "output/each", REWRITE), 3);
    assert_eq!(lake(&project, "output/rejected/s", REWRITE), 1);

    let query =
        ["query", "job.toml", "SELECT sum(n) + (SELECT min(r.n) FROM rejected.s r) AS n FROM each", "--format", "csv"];
    assert_eq!(project.run_alone(&query, "").succeeds().stdout, "n\n15\n");
    let outcome = project.submit(&[]).succeeds();
    assert_eq!((outcome.warnings(), &outcome.report()["tasks"]), (String::new(), &json!([])));
    project.run_alone(&["verify", "job.toml"], "").succeeds();

    deliver(&project, 2, &[20, 30]);
    project.submit(&[]).succeeds();
    assert_eq!(each(&project), json!([[1, 1], [1, 10], [2, 20], [2, 30], [3, 3]]));
    assert_eq!(lake(&project, "output/middle", "rows('n')"), json!([[10.0]]));

    project.run(&["rollback", "job.toml", "--yes"], &[]).succeeds();
    assert_eq!(each(&project), json!([[1, 1], [1, 10], [2, 2], [3, 3]]));
}

fn a_change_of_the_rows_is_refused_by_name_and_can_be_undone(backend: &Backend) {
    for (change, operation) in [
        ("table().delete('n = 1')", "DELETE"),
        ("table().update({'n': '7'}, predicate='n = 2')", "UPDATE"),
        ("write([{'n': 5, 'year': 2024, 'month': 4, 'day': 1}])", "WRITE"),
    ] {
        let project = two_days(backend, JOB);
        let before = each(&project);
        lake(&project, "output/each", change);
        for command in ["submit", "verify"] {
            let outcome = project.run_alone(&[command, "job.toml"], "");
            outcome.exits(1).says(&["output/each", &format!("by {operation} in version 1"), "verify --repair"]);
        }
        project.run(&["verify", "job.toml", "--repair"], &[]).succeeds();
        assert_eq!(each(&project), before, "{operation}");
        project.submit(&[]).succeeds();
    }
}

fn a_feature_or_a_column_of_theirs_is_refused_by_name(backend: &Backend) {
    for (change, text) in [
        ("require([], ['timeMachine'])", "the writer feature `timeMachine`"),
        ("table().alter.add_constraint({'small': 'n < 50'})", "the writer feature `checkConstraints`"),
        ("table().alter.add_columns([__import__('deltalake').Field('more', 'long')])", "changed the columns"),
    ] {
        let project = two_days(backend, JOB);
        lake(&project, "output/each", change);
        deliver(&project, 3, &[99]);
        project.submit(&[]).exits(1).says(&["output/each", text]);
        if text.contains("checkConstraints") {
            project.job(&JOB.replace("delta", "parquet")).submit(&[]).succeeds();
            project.job(JOB).submit(&[]).succeeds();
            assert_eq!(each(&project), json!([[1, 1], [1, 10], [2, 2], [3, 99]]));
        }
    }

    let project = two_days(backend, JOB);
    lake(&project, "output/each", "table().alter.set_table_properties({'delta.enableChangeDataFeed': 'true'})");
    // This leaves only a checkpoint to say so.
    let forget = ["drop", "job.toml", "--source", "s", "--partition", "date=2024-03-01", "--yes", "--forget"];
    project.run(&forget, &[]).succeeds();
    let found = "rows('n'), table().metadata().configuration['delta.enableChangeDataFeed'], table().protocol().min_writer_version";
    assert_eq!(lake(&project, "output/each", found), json!([[[2]], "true", 4]));
}

fn a_log_that_is_gone_is_started_again(backend: &Backend) {
    let project = two_days(backend, JOB);
    let before = each(&project);
    project.remove("output/each/_delta_log").run_alone(&["verify", "job.toml"], "").exits(1);
    project.submit(&[]).succeeds();
    assert_eq!(each(&project), before);
}

fn their_table_is_not_overwritten(backend: &Backend) {
    let project = Project::new(backend, JOB);
    deliver(&project, 1, &[1]);
    lake(&project, "output/each", "write([{'theirs': 1}])");
    project.submit(&[]).exits(1).says(&["each/_delta_log", "in the way"]);
    assert_eq!(lake(&project, "output/each", "rows('theirs')"), json!([[1]]));
}

fn a_column_that_a_compaction_dropped_is_built_again(backend: &Backend) {
    let wide = JOB.replace("SELECT *", "SELECT *, -n AS v");
    let project = two_days(backend, &wide);
    project.job(JOB).submit(&["--partition", "date=2024-03-02"]).succeeds();
    lake(&project, "output/each", "table().optimize.z_order(['n'])");
    project.job(&wide).submit(&[]).succeeds();
    assert_eq!(lake(&project, "output/each", "rows('v')"), json!([[-10], [-2], [-1]]));

    project.remove("data/s/2024-03-01").job(JOB).submit(&["--ignore-gates"]).succeeds();
    lake(&project, "output/each", "table().optimize.z_order(['n'])");
    project.run(&["rollback", "job.toml", "--yes"], &[]).succeeds();
    assert_eq!(lake(&project, "output/each", "rows('v')"), json!([[-10], [-2], [-1]]));
}

fn a_compaction_that_the_log_no_longer_shows_can_be_repaired(backend: &Backend) {
    let project = two_days(backend, JOB);
    let before = each(&project);
    project.remove("data/s/2024-03-01").submit(&[]).succeeds();
    let update = "table().update({'n': '7'}, predicate='n = 2')";
    lake(&project, "output/each", &format!("{update}, {REWRITE}, table().create_checkpoint()"));
    for version in 0..=2 {
        project.remove(&format!("output/each/_delta_log/{version:020}.json"));
    }
    project.submit(&[]).exits(1).says(&["no longer has version", "verify --repair"]);
    project.run(&["verify", "job.toml", "--repair"], &[]).succeeds().says(&["no longer shows why"]);
    project.submit(&[]).succeeds();
    assert_eq!(each(&project), before);
}
