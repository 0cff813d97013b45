//! What a user reads about SQL that is wrong.

use std::fmt::Write;

use super::*;
use crate::plain_message;

const QUERIES: &[&str] = &[
    "SELECT k,\n       'é' || lable\nFROM c",
    "SELECT k FROM a WHERE nothing > 1",
    "SELECT k FROM a GROUP BY kk",
    "SELECT k FROM a ORDER BY vv",
    "SELECT x.k FROM a",
    "SELECT a.w FROM a, b",
    "SELECT v FROM a JOIN b ON a.k = b.kk",
    "SELECT k FROM a, b",
    "SELECT unit_cost FROM shop",
    "SELECT k FROM a WHERE s = \"blue\"",
    "SELECT k FROM shops",
    "SELECT * FROM 'data/rows.csv'",
    "SELECT * FROM read_csv('rows.csv')",
    "SELECT * FROM information_schema.tables",
    "SELECT k FROM a WHERE v > $flor",
    "SELECT has_wrd(s, 'x') FROM a",
    "SELECT thresher_unpack(s, 0, 1) FROM a",
    "SELECT has_word(s) FROM a",
    "SELECT has_word(v, 'x') FROM a",
    "SELECT sum(s) FROM a",
    "SELECT round() FROM a",
    "SELECT v + f FROM a",
    "SELECT k FROM a WHERE v",
    "SELECT k FROM a WHERE sum(v) > 1",
    "SELECT k, v FROM a GROUP BY k",
    "SELECT CAST('x' AS INT)",
    "SELECT CAST(v AS WHOLE) FROM a",
    "SELECT k FROM a UNION SELECT k, w FROM b",
    "SELECT k FROM a WHERE",
    "SELECT k FROM a WHERE (v > 1 GROUP BY k",
    "SELECT k v s FROM a",
    "SELECT 'open FROM a",
    "SELECT 1; SELECT 2",
    "DROP TABLE a",
    "COPY a TO 'rows.csv'",
    "SELECT * INTO x FROM a",
    "WITH x AS (SELECT 1) INSERT INTO a SELECT * FROM x",
    "-- nothing",
    "SELECT * FROM t",
    "SELECT a.k, b.k FROM a, b",
    "SELECT k, v AS k FROM a",
    "SELECT INTERVAL '1 month' AS gap",
    "SELECT k IN (SELECT k FROM b) FROM a",
    "SELECT k FROM a FETCH FIRST 3 ROWS ONLY",
    "SELECT k COLLATE x FROM a",
    "SELECT * FROM a PIVOT (sum(v) FOR k IN (1))",
];

/// What follows the sources in a job file.
const ENDINGS: &[&str] = &[
    "checks.it = 'prise > 0'",
    "checks.it = { on_fail = 'warn', expect = \"'\\u00e9\\t' < \\\"Date\\\" AND $limit\" }",
    "checks.it = \"\"\"\nprice > 0 \\\n    AND cuont > 0\"\"\"",
    "checks.it = 'price + 1'",
    "checks.it = 'price > avg(price)'",
    "checks.it = 'row_number() OVER () = 1'",
    "checks.it = 'price IN (SELECT k FROM a)'",
    "checks.it = 'SELECT price > 0'",
    "checks.it = 'price > 0 count > 0'",
    "checks.it = \"price > DATE '2024-01-01' OR price\"",
    "[tables]\np.sql = 'SELECT * FROM q'\nq.sql = 'SELECT * FROM a JOIN p USING (k)'",
    "[tables.t]\nsql = 'SELECT y AS year, m, v FROM a'\npartition_by = ['m', 'yaer']",
    "[tables.t]\nsql = 'SELECT y FROM a'\npartition_by = ['y']",
    "[tables.t]\nsql = 'SELECT [y] AS ys, v FROM a'\npartition_by = ['ys']",
];

async fn refusals(jobs: impl Iterator<Item = Job>) -> String {
    let mut text = String::new();
    for job in jobs {
        let Err(error) = Program::compile(&job) else { panic!("accepted: {}", job.file.text()) };
        assert_eq!(error.exit_code(), 2, "{error}");
        writeln!(text, "{error}\n").unwrap();
    }
    text
}

#[tokio::test]
async fn a_wrong_query_is_shown_in_its_place() {
    insta::assert_snapshot!("queries", refusals(QUERIES.iter().map(|sql| job_with(sql, ""))).await);
}

#[tokio::test]
async fn a_wrong_check_or_table_is_shown_in_its_place() {
    let jobs = ENDINGS.iter().map(|ending| parse(&format!("{SOURCES}{ending}")).unwrap());
    insta::assert_snapshot!("checks_and_tables", refusals(jobs).await);
}

#[tokio::test]
async fn an_error_on_the_data_is_one_plain_line() {
    let mut messages = Vec::new();
    for value in ["1 / (v - v)", "CAST(s AS DOUBLE)", "CAST(s AS DATE)", "CAST(v * 1000 AS TINYINT)", "s ~ (s || '(')"]
    {
        let query = compile(&format!("SELECT {value} FROM a WHERE s = 'ab' AND v = 1"), "").await;
        let plan = query.plan(&session_with_threads(1), &providers(&sample(0, 200), 0), now()).await.unwrap();
        messages.push(plain_message(&collect(plan, session_with_threads(1).task_ctx()).await.unwrap_err()));
    }
    insta::assert_snapshot!("data_errors", messages.join("\n"));
}
