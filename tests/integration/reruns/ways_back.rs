//! `drop`, `rollback`, `--forget`, and the question before rows are dropped that exist nowhere else.

use serde_json::json;
use thresher_tests::program::{python, run};
use thresher_tests::{Backend, Outcome, Output, Project, scenarios};

use super::daily::{JOB, numbers, prune, stored, three_days, total, with_keys};
use super::state::{processed, warns};

scenarios! {
    [local]:
        drop_refuses_what_it_cannot_mean,
        prune_reaches_only_the_named_source,
        keep_commits_bounds_what_can_be_restored,
        a_commit_with_a_damaged_file_is_not_restored,
        explain_and_a_dry_run_name_the_loss;
    [local, cluster] because "the run stops on the cluster, and the client asks": a_terminal_is_asked_first;
    [local, cluster; extended: s3, s3_cluster, minio, azurite] because "each is a command of its own, which copies and deletes":
        a_dropped_day_goes_with_all_that_came_from_it,
        a_rollback_restores_every_file,
        forgetting_leaves_no_trace;
}

const KEEP: &str = "history = 'keep'";

fn drop_day(project: &Project, day: &str, flags: &[&str]) -> Outcome {
    project.run(&["drop", "job.toml", "--json", "--source", "s", "--partition", &format!("date={day}")], flags)
}

fn rollback(project: &Project, flags: &[&str]) -> Outcome {
    project.run(&["rollback", "job.toml", "--json"], flags)
}

fn run_name(outcome: Outcome) -> String {
    outcome.succeeds().report()["run"].as_str().unwrap().to_owned()
}

fn a_dropped_day_goes_with_all_that_came_from_it(backend: &Backend) {
    let project = three_days(backend, &format!("{JOB}[tables.direct]\nsql = 'SELECT sum(n) AS n FROM s'"));
    project.input("s/2020/03/04/a.jsonl", numbers(&[4]));
    drop_day(&project, "2020-03-01", &[]).succeeds();
    assert_eq!((total(&project), project.output().table("direct").column("n")), (5, json!([5])));
    assert!(project.output().rejected("s").is_empty() && project.output().warned("s").is_empty());

    project.submit(&[]).succeeds();
    assert_eq!(total(&project), 9);
    let outcome = project.input("s/2020/03/01/a.jsonl", numbers(&[7])).submit(&[]).succeeds();
    warns(&outcome, &["date=2020-03-01 was dropped, and comes back"]);
    project.output().assert_same_as(&project.submit_to("fresh", &[]).1);
}

fn drop_refuses_what_it_cannot_mean(backend: &Backend) {
    let regions = "[sources.r]\npartition_by = ['region']\ncolumns = { region = 'text' }";
    let project = Project::new(backend, &format!("{JOB}{regions}"));
    project.input("s/2020/03/01/a.jsonl", numbers(&[1])).input("r/a.csv", "region\neu\nus\n");
    drop_day(&project, "2020-03-01", &[]).exits(2).says(&["nothing to drop"]);
    project.submit(&[]).succeeds();
    let before = project.output().snapshot();
    for (source, partition, cause) in [
        ("t", "date=2020-03-01", "no such source"),
        ("s", "region=eu", "not partitioned by `region`"),
        ("s", "date=2020-03-09", "no such partition"),
        ("r", "region=eu", "is one partition"),
    ] {
        project.run(&["drop", "job.toml", "--source", source, "--partition", partition], &[]).exits(2).says(&[cause]);
    }
    project.output().assert_unchanged(&before);
}

fn prune_reaches_only_the_named_source(backend: &Backend) {
    let other = "[sources.t]\npath = 's'\npartition_by_date = ['year', 'month', 'day']\ncolumns.n = 'int'\n\
                 [tables.other]\nsql = 'SELECT sum(n) AS n FROM t'";
    let project = three_days(backend, &format!("{JOB}{other}"));
    prune(&project, "2020-03-03", &["--source", "t"]).succeeds();
    assert_eq!(processed(&project.submit(&[]).succeeds()), 0);
    assert_eq!((total(&project), project.output().table("other").column("n")), (106, json!([3])));
}

fn a_rollback_restores_every_file(backend: &Backend) {
    let project = three_days(backend, &with_keys(KEEP));
    project.remove("data/s/2020/03/01").remove("data/s/2020/03/02");
    let before = project.output().snapshot();
    warns(&prune(&project, "2062-01-01", &["--json"]).succeeds(), &["pruning drops 4 rows"]);
    let pruned = project.output().snapshot();
    // A run that changes no file does not push the last commit out of reach.
    project.job(&with_keys("history = 'keep'\nallow_empty = true")).submit(&[]).succeeds();

    // In a store, restored files have new names.
    let assert_restored =
        if matches!(backend, Backend::S3(..)) { Output::assert_same_bytes } else { Output::assert_unchanged };
    rollback(&project, &[]).succeeds();
    assert_restored(&project.output(), &before);
    warns(&rollback(&project, &[]).succeeds(), &["the rollback drops 4 rows"]);
    assert_restored(&project.output(), &pruned);
    rollback(&project, &[]).succeeds();

    project.job(&with_keys(KEEP).replace("n > 0", "n > -5")).submit(&[]).succeeds();
    assert_eq!(stored(&project), json!([[1, -1], [1, 1], [1, 100], [2, 2], [3, 3]]));
    project.run_alone(&["verify", "job.toml"], "").succeeds();
}

fn keep_commits_bounds_what_can_be_restored(backend: &Backend) {
    let project = Project::new(backend, &format!("keep_commits = 3\n{JOB}"));
    let submit = |n| run_name(project.input("s/2020/03/01/a.jsonl", numbers(&[n])).submit(&[]));
    let first = submit(1);
    rollback(&project, &[]).exits(2).says(&["no earlier commit"]);
    let (second, idle, third) = (submit(2), run_name(project.submit(&[])), submit(30));
    submit(40);
    rollback(&project, &[&first]).exits(2).says(&["no longer kept", &second, &third]);
    rollback(&project, &["../x"]).exits(2).says(&["no run ../x"]);
    assert_eq!(rollback(&project, &[&idle]).succeeds().report()["restored"], second);
    assert_eq!(total(&project), 2);

    project.job(&format!("keep_commits = 1\n{JOB}")).submit(&[]).succeeds();
    let own = Output::at(project.path("output/_thresher")).published();
    assert!(!own.iter().any(|file| file.starts_with("retired") || file.starts_with("commits")), "{own:?}");
}

fn a_commit_with_a_damaged_file_is_not_restored(backend: &Backend) {
    let project = three_days(backend, JOB);
    drop_day(&project, "2020-03-01", &[]).succeeds();
    let before = project.output().snapshot();
    project.spoil("output/_thresher/retired");
    rollback(&project, &[]).exits(1).says(&["cannot be restored", "its copy of"]);
    project.output().assert_unchanged(&before);
    assert!(project.run_alone(&["verify", "job.toml"], "").exits(1).stdout.contains("cannot be restored"));
    project.run(&["verify", "job.toml", "--repair"], &[]).succeeds().says(&["is given up"]);
    project.run_alone(&["verify", "job.toml"], "").succeeds();
}

fn forgetting_leaves_no_trace(backend: &Backend) {
    const NAME: &str = "Zq7";
    let job = "[sources.s]\npartition_by_date = ['year', 'month', 'day']\nhistory = 'keep'\nmax_rejected_percent = 60\n\
               columns = { name = 'text', n = 'int' }\n[tables.all]\nfile = 'all.csv'\nsql = 'SELECT name FROM s'";
    let project = Project::new(backend, job);
    project.input("s/2020/03/01/a.csv", format!("name,n\nAda,1\n{NAME},2\n{NAME},x\n")).submit(&[]).succeeds();
    project.input("s/dump.csv", format!("name,n\n{NAME},x\n")).submit(&["--date", "2020-03-02"]).exits(3);
    let traces = || {
        let folders = ["", "_thresher", "_runs"].map(|folder| Output::at(project.output().path(folder)));
        let has_name = |folder: &Output, file: &String| match file.ends_with(".parquet") {
            true => json!(folder.table(file).sorted()).to_string().contains(NAME),
            false => folder.text(file).contains(NAME),
        };
        folders.map(|folder| Vec::from_iter(folder.published().into_iter().filter(|file| has_name(&folder, file))))
    };
    assert!(traces().iter().all(|files| !files.is_empty()), "{:?}", traces());

    project.remove("data/s/dump.csv").input("s/2020/03/01/a.csv", "name,n\nAda,1\n");
    drop_day(&project, "2020-03-02", &[]).succeeds();
    project.submit(&["--forget"]).succeeds();
    assert_eq!((traces().concat(), project.output().text("all.csv")), (Vec::new(), "name\nAda\n".into()));
    rollback(&project, &[]).exits(2);
}

fn explain_and_a_dry_run_name_the_loss(backend: &Backend) {
    let project = three_days(backend, JOB);
    let before = project.remove("data/s/2020/03/01").output().snapshot();
    for (command, expected) in [
        (&["explain", "job.toml", "--full-refresh"][..], "--full-refresh drops 3 rows"),
        (&["prune", "job.toml", "--before", "2062-01-01", "--dry-run"], "pruning drops 3 rows"),
        (&["drop", "job.toml", "--source", "s", "--partition", "month=3", "--dry-run"], "`drop` removes 3 rows"),
    ] {
        let outcome = project.run(command, &[]).succeeds();
        assert!(
            outcome.stdout.contains(&format!("{expected} that the input no longer has: date=2020-03-01\n")),
            "{outcome}"
        );
    }
    project.output().assert_unchanged(&before);
}

fn a_terminal_is_asked_first(backend: &Backend) {
    let project = three_days(backend, JOB);
    let at_terminal = |answer: &str, flags: &[&str]| {
        let submit = project.submission("job.toml", &[&["--full-refresh"], flags].concat());
        let mut command = python("tests/integration/commands/at_terminal.py");
        command.arg(submit.get_program()).args(submit.get_args()).current_dir(project.root());
        let outcome = run(command.env("TYPED", answer));
        (outcome.code, outcome.stdout.contains("Drop them?"), total(&project))
    };
    assert_eq!(at_terminal("n\n", &[]), (Some(0), false, 106));
    project.remove("data/s/2020/03/01");
    assert_eq!(at_terminal("\n", &[]), (Some(1), true, 106));
    assert_eq!(at_terminal("y\n", &[]), (Some(0), true, 5));
    project.remove("data/s/2020/03/02");
    assert_eq!(at_terminal("n\n", &["--yes"]), (Some(0), false, 3));
    assert_eq!(project.run_alone(&["runs", "job.toml", "--json"], "").report().as_array().unwrap().len(), 4);
}
