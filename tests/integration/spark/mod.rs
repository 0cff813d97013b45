//! Spark's SQL. `record.py` has recorded what PySpark answers to `cases.sql`.

use serde_json::{Value, json};
use thresher_tests::program::{python, run};
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local; extended: cluster] because "workers must find the functions that plans call":
        every_case_gives_spark_s_answer_or_is_refused;
    [local, cluster] because "workers compile checks themselves": checks_have_the_job_s_dialect_and_a_change_of_it_is_a_change;
}

const JOB: &str = "sources.t.columns = { n = 'int', s = 'text', d = 'date' }\n";
const ROWS: &str = "n,s,d\n7,a1-b22,2024-01-31\n2,c,2024-03-01\n";

fn every_case_gives_spark_s_answer_or_is_refused(backend: &Backend) {
    let project = Project::empty(backend);
    let (program, mut compare) = (project.coordinator(&[]), python("tests/integration/spark/compare.py"));
    compare.arg(program.get_program()).arg("submit").args(backend.flags(&[])).current_dir(project.root());
    let outcomes: Value = serde_json::from_str(&run(&mut compare).succeeds().stdout).unwrap();
    let [same, refused] = ["same", "refused"].map(|outcome| outcomes[outcome].as_array().unwrap().len());
    assert_eq!(outcomes["differs"], json!([]), "{:#}", outcomes["differs"]);
    assert!(
        same + refused >= 400 && same * 100 >= (same + refused) * 85,
        "{same} are the same: {:#}",
        outcomes["refused"]
    );
}

fn checks_have_the_job_s_dialect_and_a_change_of_it_is_a_change(backend: &Backend) {
    let job = format!(
        "{JOB}sources.t.checks = {{ half = 'n / 2 <> 3', mean = {{ metric = 'sum(n) / 4', min = 2.1, on_fail = 'warn' }} }}
        tables.u.sql = 'SELECT n / 2 AS half FROM t'"
    );
    let project = Project::new(backend, &job);
    assert!(project.input("t/a.csv", ROWS).submit(&[]).succeeds().warnings().contains("mean"));
    assert_eq!(project.output().table("u").column("half"), json!([1]));
    assert_eq!(project.job(&format!("dialect = 'spark'\n{job}")).submit(&[]).succeeds().warnings(), "");
    assert_eq!(project.output().table("u").column("half"), json!([1.0, 3.5]));
}

#[test]
fn free_names_work_in_every_job_and_taken_ones_keep_their_meaning() {
    let sql = r"SELECT month(d) AS m, if(n > 5, 'big', 'small') AS size, regexp_extract(s, '(\d+)$') AS tail,
                       split(s, '-')[1] AS part, n / 2 AS half, concat(s, NULL) AS kept, date_format(d, '%Y') AS y
                FROM t";
    let totals = "SELECT max_by(s, n) AS top, size(collect_list(n)) AS count, min(day(d)) AS day FROM t";
    let project = Project::new(&Backend::Local, &format!("{JOB}tables.u.sql = '''{sql}'''\ntables.v.sql = '{totals}'"));
    project.input("t/a.csv", ROWS).submit(&[]).succeeds();
    let rows = project.output().table("u").select("m, size, tail, part, half, kept, y");
    assert_eq!(rows, json!([[1, "big", "22", "a1", 3, "a1-b22", "2024"], [3, "small", "", "c", 1, "c", "2024"]]));
    assert_eq!(project.output().table("v").select("top, count, day"), json!([["a1-b22", 2, 1]]));
}

fn explain(sql: &str) -> thresher_tests::Outcome {
    let project = Project::new(&Backend::Local, &format!("{JOB}tables.u.sql = '''{sql}'''"));
    run(&mut project.coordinator(&["explain", "job.toml", "--job-only"]))
}

#[test]
fn a_hint_is_close_or_known() {
    explain("SELECT monht(d) FROM t").exits(2).says(&["did you mean `month`?"]);
    explain("SELECT percentile_approx(n, 0.5) FROM t").exits(2).says(&["write percentile(x, 0.5)"]);
    for far in ["mask", "luhn_check", "typeof", "conv"] {
        let outcome = explain(&format!("SELECT {far}(s) FROM t")).exits(2);
        assert!(!outcome.stderr.contains("did you mean"), "{}", outcome.stderr);
    }
}

#[test]
fn lateral_view_and_pivot_show_sql_that_works() {
    for (sql, around) in [
        ("SELECT n, p FROM t LATERAL VIEW OUTER explode(split(s, '-')) parts AS p", "SELECT n, p"),
        ("SELECT * FROM t PIVOT (sum(n) FOR s IN ('c', 'a1-b22'))", "SELECT * FROM"),
        ("SELECT * FROM t UNPIVOT (v FOR k IN (n))", "SELECT * FROM"),
    ] {
        let refusal = explain(sql).exits(2).stderr;
        let rewrite = refusal.split_once("help: write ").unwrap_or_else(|| panic!("{refusal}")).1;
        explain(&format!("{around} {}", rewrite.replace("OTHER_COLUMNS", "d"))).succeeds();
    }
}

#[test]
fn explain_points_out_a_fraction_that_is_lost_before_a_cast() {
    for sql in [
        "SELECT (n / 100)::numeric(16, 2) AS price FROM t",
        "SELECT n / 100 * 1.0 AS price FROM t",
        "WITH a AS (SELECT n / 100 AS whole FROM t) SELECT CAST(whole AS DOUBLE) AS price FROM a",
    ] {
        explain(sql).succeeds().says(&["u: `n / 100` divides whole numbers"]);
    }
    assert_eq!(
        explain("SELECT n / 100 AS whole, n / 100.0 AS a, CAST(n AS DOUBLE) / 100 AS b FROM t").succeeds().stderr,
        ""
    );
}
