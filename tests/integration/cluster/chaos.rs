//! Faults at random times, and the audit that stands behind the recovery from them.

use std::path::Path;

use serde_json::Value;
use thresher_tests::program::{Running, python, run, thresher, wait_until};
use thresher_tests::{Backend, Cluster, Project, extended};

use super::Trial;

extended! {
    because "it is slow, and needs NumPy": a_short_round_of_random_faults_changes_no_row;
}

fn a_short_round_of_random_faults_changes_no_row() {
    let coordinator = thresher("coordinator");
    let programs = Path::new(coordinator.get_program()).parent().unwrap();
    let outcome = run(python("tests/chaos.py").args(["--faults=30", "--clusters=2", "--programs"]).arg(programs));
    let counts = outcome.succeeds().report();
    assert!(counts["faults"].as_u64() >= Some(30) && counts["repeated by the audit"] == 0, "{counts}");
}

/// The last stage starts again although one of its tasks has finished, on the worker that survives.
#[test]
fn a_stage_that_starts_again_does_not_keep_its_finished_tasks() {
    let sql = "SELECT id, md5(repeat(cast(row_number() OVER (PARTITION BY g ORDER BY id) AS text), 1000)) AS h FROM t";
    let job = format!("sources.t.columns = {{ id = 'int', g = 'int' }}\ntables.r.sql = '{sql}'");
    let (project, cluster) = (Project::new(&Backend::Local, &job), Cluster::start(0));
    for file in 0..8 {
        let row = |id: u32| format!("{id},{}\n", if id.is_multiple_of(20) { id / 20 % 50 } else { 0 });
        let rows: String = (file * 2500..(file + 1) * 2500).map(row).collect();
        project.input(&format!("t/{file}.csv"), format!("id,g\n{rows}"));
    }
    let workers = [cluster.add_worker(""), cluster.add_worker("")];
    let submit = Running::start(project.submission("job.toml", &["--split-size=20KB", "--json"]).args(cluster.flags()));

    let mut busy = Vec::new();
    wait_until("one worker to have written its file, and the other to be busy", || {
        let has_written = has_parquet(&project.path("output/_thresher/staging"));
        let listed: Vec<Value> = serde_json::from_value(cluster.json(&["workers"])).unwrap();
        busy = listed.into_iter().filter(|worker| worker["running"] == 1).collect();
        has_written && busy.len() == 1
    });
    let (lost, _survivor): (Vec<_>, Vec<_>) = workers.into_iter().partition(|(_, id)| busy[0]["id"] == **id);
    drop(lost);
    let _replacement = cluster.add_worker("");
    assert_eq!(submit.wait().succeeds().warnings().matches("was done again").count(), 0);
    assert_eq!(project.output().table("r").column("id"), Value::from_iter(0..20_000));
}

fn has_parquet(folder: &Path) -> bool {
    let mut paths = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    paths.any(|path| path.extension().is_some_and(|extension| extension == "parquet") || has_parquet(&path))
}

/// The coordinator is made to double or to omit one block: of a plan's result, or between two of its stages.
#[test]
fn a_block_that_is_not_read_exactly_once_has_its_plan_done_again() {
    let job =
        "sources.t.columns = { id = 'int' }\ntables.r.sql = 'SELECT id % 7 AS k, count(*) AS n FROM t GROUP BY 1'";
    let project = Project::new(&Backend::Local, job);
    project.input("t/a.csv", (0..7000).fold("id\n".to_owned(), |text, id| text + &format!("{id}\n")));
    for fault in ["double:1", "omit:1", "double:2", "omit:2", "double:3", "omit:3"] {
        let cluster = Cluster::start_with(2, vec![("THRESHER_FAULT", fault.to_owned())]);
        let flags = cluster.flags();
        let (outcome, output) = project.submit_to(fault, &[&flags[0], &flags[1], "--split-size=8KiB"]);
        assert_eq!(outcome.warnings().matches("was done again").count(), 1, "{fault}\n{outcome}");
        assert_eq!(output.table("r").column("n"), Value::from(vec![1000; 7]), "{fault}");
    }
}

#[test]
fn a_task_that_keeps_killing_its_workers_fails_the_run() {
    let (trial, cluster) = (Trial::new(), Cluster::start(0));
    let submit = trial.start(&cluster, &[]);
    for _ in 0..5 {
        assert_eq!(cluster.add_worker("kill:build towns").0.wait().code, None);
    }
    submit.wait().exits(1).says(&["5 workers were lost", "`build towns`", "--memory"]);
    assert_eq!(trial.project.output().published(), Vec::<String>::new());
}
