//! A result depends on the rows, and not on their order or on the number of threads.

use super::*;

const QUERIES_WITH_TIES: &[&str] = &[
    "SELECT * FROM a",
    "SELECT k, s FROM a ORDER BY y DESC",
    "SELECT k, [v, y] AS list, named_struct('s', s) AS pair FROM a",
    "SELECT k, v FROM a LIMIT 7 OFFSET 3",
    "SELECT sum(v) FROM (SELECT * FROM a ORDER BY y LIMIT 7)",
    "SELECT v, k FROM (SELECT * FROM a ORDER BY y LIMIT 20) WHERE k > 0",
    "SELECT k, (SELECT w FROM b LIMIT 1) AS w FROM a",
    "SELECT k, v FROM a WHERE EXISTS (SELECT 1 FROM b WHERE a.k = b.k AND a.v = b.w LIMIT 1)",
    "SELECT DISTINCT k, v FROM a LIMIT 4",
    "SELECT v FROM a UNION ALL SELECT w FROM b LIMIT 30",
    "SELECT DISTINCT ON (k) k, v, s FROM a",
    "SELECT DISTINCT ON (k) v, s FROM a ORDER BY k DESC, y",
    "SELECT k, first_value(v ORDER BY y), last_value(s), any_value(d) FROM a GROUP BY k",
    "SELECT k, array_agg(v), array_agg(d ORDER BY y), array_agg(DISTINCT m) FROM a GROUP BY k",
    "SELECT k, string_agg(s, ',' ORDER BY y), string_agg(s || v, ';' ORDER BY y, m), nth_value(v, 2) FROM a GROUP BY k",
    "SELECT string_agg(s, ',' ORDER BY y), string_agg(s, ';' ORDER BY y DESC) FROM a",
    "SELECT k, string_agg(DISTINCT s, ',') FROM a GROUP BY k",
    "SELECT * FROM (SELECT k, v, row_number() OVER (PARTITION BY k ORDER BY y) AS n FROM a) WHERE n = 1",
    "SELECT v, rank() OVER w, lag(s) OVER w, ntile(3) OVER w, first_value(v) OVER w FROM a WINDOW w AS (ORDER BY y)",
    "SELECT v, lead(v) OVER (PARTITION BY k), sum(v) OVER (ORDER BY y ROWS 2 PRECEDING) FROM a",
    "SELECT v, last_value(d) OVER (PARTITION BY k), array_agg(v) OVER (PARTITION BY y) FROM a",
    "SELECT 1 AS one FROM a ORDER BY one",
];

#[tokio::test(flavor = "multi_thread")]
async fn a_file_is_the_same_however_its_rows_arrive() {
    let data = sample(7, 90);
    for sql in QUERIES_WITH_TIES {
        let query = compile(sql, "file = 't.json'").await;
        let first = lines(&run_in(&session_with_threads(1), &query, &data, 0).await);
        assert!(!first.is_empty(), "{sql}");
        for (count, joins) in [(2, Joins::SortMerge), (5, Joins::Hash)] {
            let session = session(count, Arc::default(), joins);
            let plan = query.plan(&session, &providers(&data, 0), now()).await.unwrap();
            assert_eq!(plan.properties().partitioning.partition_count(), 1, "{sql}");
            assert_eq!(lines(&run_in(&session, &query, &data, count as u64).await), first, "{sql}");
        }
    }
}

#[tokio::test]
async fn an_order_that_sql_defines_is_kept() {
    let rows = "(VALUES (1, 30), (2, 5), (1, 10)) AS v(o, n)";
    let cases: &[(&str, &[&str])] = &[
        ("n FROM {} ORDER BY o DESC", &["5", "10", "30"]),
        (
            "n, row_number() OVER w, rank() OVER w, sum(n) OVER w FROM {} WINDOW w AS (ORDER BY o)",
            &["5|3|3|45", "10|1|1|40", "30|2|1|40"],
        ),
        ("array_agg(o), array_agg(n) FROM {}", &["[1, 1, 2]|[10, 30, 5]"]),
        ("n, sum(n) OVER (ORDER BY o RANGE 1 PRECEDING) FROM {}", &["5|45", "10|40", "30|40"]),
    ];
    for (select, expected) in cases {
        let query = compile(&format!("SELECT {}", select.replace("{}", rows)), "file = 't.json'").await;
        assert_eq!(lines(&run(&query, &Data::new()).await), *expected, "{select}");
    }
}
