//! Random changes to the files and the job of a yearly pipeline. After each run the output equals a fresh run's.

use std::env;
use std::ops::Range;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use serde_json::json;
use thresher_tests::input::jsonl;
use thresher_tests::{Backend, Project, scenarios};

use super::state::processed;

scenarios! {
    [local; extended: s3_cluster] because "it mixes plan shapes, crashes and partial reruns":
        any_changes_end_as_a_fresh_run;
}

/// Two seeds, or those in `THRESHER_TEST_SEEDS`, such as `100..200`.
pub fn seeds() -> Range<u64> {
    seeds_or(0..2)
}

pub fn seeds_or(default: Range<u64>) -> Range<u64> {
    let Ok(text) = env::var("THRESHER_TEST_SEEDS") else { return default };
    let (from, to) = text.split_once("..").expect("THRESHER_TEST_SEEDS must look like 100..200");
    from.parse().unwrap()..to.parse().unwrap()
}

/// Rows with few values, so that keys repeat, references miss and checks fail.
pub fn rows(rng: &mut StdRng) -> String {
    let row = |rng: &mut StdRng| json!({"id": rng.random_range(0..6), "n": rng.random_range(-1..9)});
    jsonl((0..rng.random_range(1..6)).map(|_| row(rng)).collect())
}

/// Runs a command in its own process, and lets it die or fail at a random step, if it has as many.
pub fn crash(project: &Project, rng: &mut StdRng, command: &[&str]) {
    let fault = format!("{}:{}", ["abort", "error"].choose(rng).unwrap(), rng.random_range(1..30));
    println!("{fault} in {command:?}");
    let outcome = project.run_alone(command, &fault);
    assert!(matches!(outcome.code, None | Some(0)) || outcome.stderr.contains("fault injected"), "{outcome}");
}

/// A job file is one choice from each of these.
const PARTS: &[&[&str]] = &[
    &["[params]\nleast = 0", "[params]\nleast = 3"],
    &["[sources.kinds]\ncolumns = { id = 'int', n = 'int' }"],
    &["[sources.owners]\npartition_by = ['year']\ncolumns = { year = 'int', id = 'int', n = 'int' }"],
    &["", "checks = { enough = 'n >= $least' }", "checks = { kind = { references = 'kinds', on = ['id'] } }"],
    &["[sources.s]\npartition_by = ['year']\ncolumns = { year = 'int', id = 'int', n = 'int' }"],
    &["", "key = ['year', 'id']", "key = ['year', 'id']\nkeep = 'last'"],
    &[
        "[sources.s.checks]\npositive = 'n > 0'",
        "[sources.s.checks]\npositive = { expect = 'n > 0', on_fail = 'warn' }",
    ],
    &["owned = { references = 'owners', on = ['year', 'id'] }", "owned = { references = 'owners', on = ['id'] }", ""],
    &["[tables.each]\npartition_by = ['year']", "[tables.each]"],
    &[
        "sql = 'SELECT * FROM s'",
        "sql = 'SELECT *, n * 2 AS twice FROM s WHERE n >= $least'",
        "sql = 'SELECT s.year, s.id, o.n FROM s JOIN owners o ON s.year = o.year AND s.id = o.id'",
        "sql = 'SELECT o.year, s.id, o.n FROM owners o LEFT JOIN s ON s.year = o.year AND s.id = o.id'",
        "sql = 'SELECT s.year, s.id, k.n FROM s JOIN kinds k ON s.id = k.id'",
        "sql = 'SELECT year, id, n FROM s UNION ALL SELECT year, id, n FROM owners'",
    ],
    &["[tables.sums]\npartition_by = ['year']", "[tables.sums]\npartition_by = ['n']", "[tables.sums]"],
    &[
        "sql = 'SELECT year, sum(n) AS n, count(*) AS c FROM each GROUP BY year'",
        "sql = 'SELECT a.year, a.n - b.n AS n, a.id FROM each a JOIN each b ON a.year = b.year + 1 AND a.id = b.id'",
        "sql = 'SELECT year, n, rank() OVER (ORDER BY n) AS place FROM s'",
        "sql = 'SELECT e.year, e.n, o.id FROM each e JOIN owners o ON e.year = o.year AND e.n = o.n'",
    ],
    &[
        "[tables.total]\nfile = 'total.csv'\nsql = 'SELECT sum(n) AS n FROM sums'",
        "[tables.total]\nfile = 'total.json'\nsql = 'SELECT sum(n) + $least AS n FROM s'",
        "[tables.other]\npartition_by = ['year']\nsql = 'SELECT year, n FROM sums'",
    ],
];

fn any_changes_end_as_a_fresh_run(backend: &Backend) {
    for seed in backend.seeds(seeds()) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut job: Vec<&str> = PARTS.iter().map(|choices| *choices.choose(rng).unwrap()).collect();
        let project = Project::empty(backend);
        for folder in ["kinds", "owners/year=1", "owners/year=2", "s/year=1", "s/year=2"] {
            project.input(&format!("{folder}/0.jsonl"), rows(rng));
        }
        for step in 0..8 {
            println!("seed {seed}, step {step}");
            for _ in 0..rng.random_range(1..4) {
                change(&project, rng, &mut job);
            }
            project.job(&job.join("\n"));
            match rng.random_range(0..8) {
                0 | 1 => crash(&project, rng, &["submit", "job.toml", "--ignore-gates"]),
                2 | 3 => {
                    let year = format!("year={}", rng.random_range(1..3));
                    println!("--partition {year}");
                    project.submit(&["--ignore-gates", "--partition", &year]).succeeds();
                }
                _ => {}
            }
            // What was done in part may be overtaken by a further change.
            if rng.random_bool(0.3) {
                change(&project, rng, &mut job);
            }
            println!("{}", job.join("\n"));
            project.job(&job.join("\n")).submit(&["--ignore-gates"]).succeeds();
            project.output().assert_same_as(&project.submit_to("fresh", &["--ignore-gates"]).1);
            project.remove("fresh");
        }
        assert_eq!(processed(&project.submit(&["--ignore-gates"]).succeeds()), 0);
    }
}

fn change(project: &Project, rng: &mut StdRng, job: &mut [&str]) {
    if rng.random_bool(0.4) {
        let part = rng.random_range(0..PARTS.len());
        job[part] = PARTS[part].choose(rng).unwrap();
        return println!("job: {}", job[part]);
    }
    let folder = match *["kinds", "owners", "owners", "s", "s"].choose(rng).unwrap() {
        "kinds" => "data/kinds".to_owned(),
        source => format!("data/{source}/year={}", rng.random_range(1..5)),
    };
    if rng.random_bool(0.3) && project.path(&folder).exists() {
        project.remove(&folder);
    }
    let file = format!("{folder}/{}.jsonl", rng.random_range(0..3));
    println!("write {file}");
    project.write(&file, rows(rng));
}
