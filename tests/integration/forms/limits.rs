//! Input at and past each limit, and input that does not hold still.

use std::fs::{self, File};
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, Int64Array};
use serde_json::json;
use thresher_tests::input::parquet_columns;
use thresher_tests::program::{run, wait_until, with_ulimit};
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local]: json_may_nest_128_deep, files_may_outnumber_descriptors;
    [local, cluster] because "a large job file and a worker's error cross gRPC":
        a_job_file_may_have_1_mib,
        a_file_that_changes_fails_the_run;
    [extended: local, s3_cluster] because "it is slow, and the record spans many ranges and tasks":
        a_record_over_64_mib_is_one_rejected_row;
    [extended: local] because "it is slow": a_file_may_have_10_000_columns;
}

const JOB: &str = "[sources.s.columns]\nn = 'int'\n[tables.t]\nsql = 'SELECT * FROM s'\n";

fn a_record_over_64_mib_is_one_rejected_row(backend: &Backend) {
    let project = Project::new(backend, JOB);
    let text = ["{\"n\": 1}\n{\"n\": 2, \"a\": \"", &"x".repeat(64 << 20), "\"}\n{\"n\": 3}\n"].concat();
    let outcome = project.input("s/a.jsonl", text).submit(&[]).succeeds().says(&["a.jsonl", "64 MiB"]);
    assert_eq!(
        (outcome.checks("s"), project.output().table("t").column("n")),
        (json!({"malformed": 1}), json!([1, 3]))
    );
    assert_eq!(project.output().rejected("s").column("_raw")[0].as_str().unwrap().len(), 1024);
}

fn json_may_nest_128_deep(backend: &Backend) {
    let line =
        |depth: usize| format!("{{\"n\": {depth}, \"a\": {}{}}}\n", "[".repeat(depth - 1), "]".repeat(depth - 1));
    let project = Project::new(backend, JOB);
    let outcome = project.input("s/a.jsonl", [129, 128].map(line).concat()).submit(&[]).succeeds().says(&["128 deep"]);
    assert_eq!((outcome.checks("s"), project.output().table("t").column("n")), (json!({"malformed": 1}), json!([128])));
}

fn a_file_may_have_10_000_columns(backend: &Backend) {
    let names: Vec<String> = std::iter::once("n".into()).chain((1..=10_000).map(|at| format!("c{at}"))).collect();
    let file = |format: &str, names: &[String]| match format {
        "csv" => format!("{}\n1\n", names.join(",")).into_bytes(),
        "json" => format!("{{\"{}\":1}}", names.join("\":1,\"")).into_bytes(),
        _ => parquet_columns(
            names.iter().map(|name| (&**name, Arc::new(Int64Array::from(vec![1])) as ArrayRef)).collect(),
        ),
    };
    for format in ["csv", "json", "parquet"] {
        let (project, path) = (Project::new(backend, JOB), format!("s/a.{format}"));
        project.input(&path, file(format, &names)).submit(&[]).exits(1).says(&[&path, "10,000 columns"]);
        assert_eq!(
            project.input(&path, file(format, &names[..10_000])).submit(&[]).succeeds().counts("s"),
            [1, 1, 0, 0]
        );
    }
}

fn a_job_file_may_have_1_mib(backend: &Backend) {
    let project = Project::new(backend, JOB);
    let mut job = fs::read(project.path("job.toml")).unwrap();
    job.resize((1 << 20) + 1, b'#');
    project.input("s/a.csv", "n\n1").write("job.toml", &job).submit(&[]).exits(2).says(&["job.toml", "1 MiB"]);
    project.write("job.toml", &job[..1 << 20]).submit(&[]).succeeds();
}

fn files_may_outnumber_descriptors(backend: &Backend) {
    let project = Project::new(backend, JOB);
    for n in 0..600 {
        project.input(&format!("s/{n}.csv"), format!("n\n{n}\nmany\n"));
    }
    let submission = project.submission("job.toml", &["--json", "--threads", "2"]);
    assert_eq!(run(&mut with_ulimit("-n 256", &submission)).succeeds().counts("s"), [1200, 600, 600, 0]);
}

fn a_file_that_changes_fails_the_run(backend: &Backend) {
    let project = Project::new(backend, JOB);
    project.input("s/a.csv", "n\n1\n");
    let mut file = File::options().append(true).open(project.path("data/s/a.csv")).unwrap();
    std::thread::scope(|scope| {
        // A run may be done with the file between two writes, and then rightly succeeds.
        let runs = scope.spawn(|| {
            wait_until("a run that meets a write", || {
                let outcome = project.submit(&["--full-refresh"]);
                let failed = outcome.code != Some(0);
                if failed {
                    outcome.exits(1).says(&["a.csv", "changed during the run"]);
                }
                failed
            });
        });
        while !runs.is_finished() {
            file.write_all(b"2\n").unwrap();
            std::thread::sleep(Duration::from_millis(1));
        }
    });
}
