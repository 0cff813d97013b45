//! Seeded expressions, checks and queries agree with DuckDB, and queries that have no right table give none.

use thresher_tests::program::{python, run};
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local, cluster] because "each of these errors arises on a worker": what_has_no_answer_fails_the_run;
    [extended: local, cluster] because "it is slow, and many faults of SQL show only in serialised plans":
        queries_agree_with_duckdb;
}

fn queries_agree_with_duckdb(backend: &Backend) {
    for seed in backend.seeds(1..4) {
        let seed = &*seed.to_string();
        let project = Project::empty(backend);
        let oracle = |action| {
            let mut command = python("tests/sql_oracle");
            run(command.args([action, "--seed", seed]).current_dir(project.root())).succeeds().stdout
        };
        let job = oracle("write");
        project.job(&job).submit(&["--threads", seed]).succeeds();
        // `compare` fails if any case differs, so this only shows that it has compared some.
        let verdict = oracle("compare");
        let agreed: usize = verdict.split(' ').next().unwrap().parse().unwrap();
        assert!(agreed > 250, "seed {seed}: {verdict}");
    }
}

fn assert_ends(backend: &Backend, code: i32, cases: &[(&str, &str)]) {
    for (sql, cause) in cases {
        let project = Project::new(backend, &format!("sources.s.columns.n = 'int'\ntables.t.sql = '{sql}'"));
        project.input("s/a.csv", "n\n1\n2\n3\n").submit(&[]).exits(code).says(&[cause]);
    }
}

fn what_has_no_answer_fails_the_run(backend: &Backend) {
    let cases = [
        ("SELECT n, (SELECT n FROM s) AS m FROM s", "gave 3 rows"),
        ("SELECT n + 9223372036854775806 AS m FROM s", "too large"),
        ("SELECT 4294967296 * 4294967296 AS m", "too large"),
        ("SELECT -(n - 2 - 9223372036854775807) AS m FROM s", "too large"),
        ("SELECT sum(9223372036854775807 - n) AS m FROM s", "too large"),
        ("SELECT sum(9223372036854775807 - n) OVER (ORDER BY n) AS m FROM s", "too large"),
    ];
    assert_ends(backend, 1, &cases);
}

#[test]
fn what_datafusion_would_get_wrong_is_refused() {
    let cases = [
        ("SELECT n FROM s x WHERE EXISTS (SELECT count(*) FROM s y WHERE y.n = x.n + 9)", "without GROUP BY"),
        ("SELECT n FROM s x WHERE 1 IN (SELECT rank() OVER (ORDER BY n) FROM s y WHERE y.n = x.n)", "window"),
        ("SELECT n FROM s x WHERE EXISTS (SELECT 1 FROM s y WHERE y.n = x.n OFFSET 1)", "OFFSET"),
        ("SELECT x.n FROM s x FULL JOIN s y USING (n)", "join with ON"),
        ("SELECT n FROM s TABLESAMPLE (1 PERCENT)", "random()"),
    ];
    assert_ends(&Backend::Local, 2, &cases);
}
