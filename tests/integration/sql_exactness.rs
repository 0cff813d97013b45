//! SQL that DataFusion, left to itself, answers wrongly or only in part. Each expected value is DuckDB's or Spark's.

use serde_json::json;
use thresher_tests::program::run;
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local, cluster] because "each rewritten expression and plan must survive serialisation":
        literals_are_exact_beside_decimals,
        results_that_were_right_keep_their_types,
        rounding_leaves_other_values_alone,
        lists_are_not_merged_as_sets,
        checks_mean_what_tables_mean,
        the_optimizer_changes_no_value,
        every_nan_is_the_greatest_double,
        keys_may_be_computed_doubles,
        no_sort_key_is_lost,
        a_branch_of_a_union_counts_once,
        correlation_under_or,
        window_functions_keep_their_clauses,
        a_limit_takes_the_order_of_its_subquery,
        aggregates_heed_their_order,
        frames_hold_the_rows_that_they_name,
        rows_compare_as_structs_do,
        series_joins_and_hours_lose_nothing,
        a_parameter_decides_no_type,
        stored_decimals_are_never_rounded;
}

const SOURCE: &str = r#"
    [sources.t.columns]
    id = "int"
    g = "text"
    n = { type = "int", optional = true }
    price = "decimal(10,2)"
    x = "double"
    d = "date"
    note = { type = "text", optional = true }
"#;

const ROWS: &str = "id,g,n,price,x,d,note\n\
    1,a,3,16.99,16.99,2024-01-31,x\n2,a,7,1.15,1e300,2023-12-31,\n3,b,2,99.99,-0.0,2024-02-29,\n4,b,,-2.50,1e-20,2024-03-01,y\n";

fn project<'a>(backend: &'a Backend, rest: &str) -> Project<'a> {
    let project = Project::new(backend, &format!("{SOURCE}{rest}"));
    project.input("t/a.csv", ROWS);
    project
}

/// Each query is a CSV file, whose rows are given with spaces between them.
#[track_caller]
fn assert_rows(backend: &Backend, cases: &[(&str, &str)]) {
    let table = |(index, (sql, _)): (usize, &(&str, &str))| {
        format!("[tables.r{index}]\nfile = 'r{index}.csv'\nsql = {}\n", json!(sql))
    };
    let project = project(backend, &cases.iter().enumerate().map(table).collect::<String>());
    project.submit(&[]).succeeds().report();
    let mut wrong = Vec::new();
    for (index, (sql, expected)) in cases.iter().enumerate() {
        let rows: Vec<String> =
            project.output().csv(&format!("r{index}.csv")).iter().map(|row| row.join(",")).collect();
        if rows[1..].join(" ") != *expected {
            wrong.push(format!("{sql}\n  gave {}\n  not  {expected}", rows[1..].join(" ")));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

fn literals_are_exact_beside_decimals(backend: &Backend) {
    let cases = [
        ("SELECT id FROM t WHERE price = 16.99", "1"),
        ("SELECT id FROM t WHERE price IN (16.99, 1.15, -2.5, 7)", "1 2 4"),
        ("SELECT id FROM t WHERE price BETWEEN 1.16 - 0.01 AND 17 - 0.01", "1 2"),
        ("SELECT id FROM t WHERE price = n * 0.1 + 0.45", "2"),
        ("SELECT id FROM t WHERE CASE price WHEN 16.99 THEN true END OR nullif(price, 1.15) IS NULL", "1 2"),
        (
            "SELECT id, round(price * 1.1, 2) a, round(price * 1.5, 2) b FROM t WHERE id IN (2, 3)",
            "2,1.27,1.73 3,109.99,149.99",
        ),
        ("SELECT price * CASE WHEN n > 5 THEN 1.1 ELSE 1 + 0.07 END a FROM t WHERE id < 3", "1.2650 18.1793"),
        (
            "SELECT CAST(12345678901234567.89 AS DECIMAL(20,2)) a, CAST(1.005 AS DECIMAL(4,2)) b",
            "12345678901234567.89,1.01",
        ),
        ("SELECT count(*) a FROM (SELECT price FROM t UNION SELECT 16.99 UNION SELECT 1.15)", "4"),
        ("SELECT id FROM t JOIN (VALUES (16.99), (1.15)) v(price) USING (price)", "1 2"),
        ("SELECT id FROM t WHERE price IN (SELECT 16.99) OR price = ANY([1.15])", "1 2"),
        (
            "SELECT id FROM (SELECT id, price * 1.1 p FROM t) u WHERE EXISTS (SELECT 1 FROM t WHERE price + 0.115 = u.p)",
            "2",
        ),
        // Beside a real double, the decimal becomes one.
        ("SELECT id FROM t WHERE price = x OR price < x", "1 2 4"),
        ("SELECT id FROM t WHERE greatest(price, x) > 0", "1 2 3 4"),
        ("SELECT id FROM t WHERE x IN (0, 1, 2, 3)", "3"),
    ];
    assert_rows(backend, &cases);
}

fn results_that_were_right_keep_their_types(backend: &Backend) {
    let sql = "SELECT n / 100.0 a, n * 1.5 b, price / 2.0 c, 100.0 * price / n d, avg(price * 1.0) OVER () e, \
               coalesce(price, 0.0) f, round(price, 1) g, price * 2e0 h, price + x i FROM t";
    let project = project(backend, &format!("[tables.r]\nsql = '{sql}'"));
    project.submit(&[]).succeeds();
    let types: Vec<String> = project.output().schema("r");
    let types: Vec<&str> = types.iter().map(|column| column.split_once(": ").unwrap().1).collect();
    let (double, chosen, rounded) = ("Float64", "Decimal128(30, 15)", "Decimal128(11, 2)");
    assert_eq!(types, [double, double, double, double, double, chosen, rounded, double, double]);
}

fn rounding_leaves_other_values_alone(backend: &Backend) {
    let cases = [
        ("SELECT id, CASE WHEN id = 1 THEN round(price, 1) ELSE price END v FROM t", "1,17.00 2,1.15 3,99.99 4,-2.50"),
        ("SELECT id FROM (SELECT id, round(price / n, 2) unit FROM t) WHERE unit > 1", "1 3"),
        ("SELECT id FROM (SELECT id, round(price, k) p FROM (SELECT *, 1 k FROM t)) WHERE p > 1.19", "1 2 3"),
        ("SELECT id FROM t WHERE CAST(price AS DECIMAL(10,1)) = 1.2 OR CAST(price AS DECIMAL(10,0)) = 17", "1 2"),
    ];
    assert_rows(backend, &cases);
}

fn lists_are_not_merged_as_sets(backend: &Backend) {
    let columns = "WITH s AS (SELECT id x, id a, id + 1 b, n - 2 c, 9 d FROM t WHERE id = 1)";
    let merged = format!(
        "{columns}, u AS (SELECT * FROM s WHERE x IN (a, b, 5, 6)) SELECT x FROM u WHERE x NOT IN (c, d, 7, 8)"
    );
    let cases = [
        (merged.as_str(), ""),
        ("SELECT id FROM (SELECT * FROM t WHERE n IN (id + 2, 8, 9, 10)) WHERE n IN (3, 4, 5, 6)", "1"),
        ("SELECT id FROM t WHERE NOT ((n = 1 OR n = 2) AND (n = 3 OR n = 4))", "1 2 3"),
        ("SELECT id FROM t WHERE NOT (n = 1 OR n = 2) OR NOT (n = 3 OR n = 4)", "1 2 3"),
    ];
    assert_rows(backend, &cases);
}

fn checks_mean_what_tables_mean(backend: &Backend) {
    let checks = r#"
        [sources.t.checks]
        ceiling = { expect = "price <= 16.99", on_fail = "warn" }
        lists = { expect = "id IN (n - 2, 2, 3) AND id NOT IN (n / 3, 9)", on_fail = "warn" }
        rounded = { expect = "round(price / n, 2) > 1", on_fail = "warn" }
    "#;
    let outcome = project(backend, checks).submit(&[]).succeeds();
    assert_eq!(outcome.checks("t"), json!({"ceiling": 1, "lists": 2, "rounded": 1}));
}

fn the_optimizer_changes_no_value(backend: &Backend) {
    let cases = [
        ("SELECT count(*) n FROM t WHERE extract(year FROM CAST(d AS TIMESTAMP)) < 9999", "4"),
        ("SELECT count(*) n FROM t WHERE d < TIMESTAMP '9999-12-31 23:59:59'", "4"),
        ("SELECT id FROM t WHERE DATE '0001-01-01' < coalesce(d, TIMESTAMP '2020-01-01 10:00:00') AND n = 2", "3"),
        ("SELECT id FROM t WHERE coalesce(price, 0) % 1 = 0.99", "1 3"),
        ("SELECT id FROM t WHERE nullif(x, 0) IS NULL AND CASE x WHEN 0 THEN true END", "3"),
        ("SELECT sum(price) a, sum(CAST(price AS INT)) b FROM t", "115.63,114"),
        ("SELECT count(*) n FROM t WHERE concat_ws('-', g || NULL, NULL) = ''", "4"),
        ("SELECT count(DISTINCT x * 0) n FROM t", "1"),
        ("SELECT id FROM t WHERE regexp_like(note, '.*') IS NULL", "2 3"),
        ("SELECT id FROM t WHERE TRY_CAST(g AS DECIMAL(18,1)) IS DISTINCT FROM NULL", ""),
        ("SELECT id FROM t WHERE ceil(CAST(price AS DECIMAL(4,2))) = 100", "3"),
        ("SELECT id FROM t WHERE g = 'a' AND n IS DISTINCT FROM 3 OR id = 4", "2 4"),
        ("SELECT id FROM t WHERE NOT n IS NOT DISTINCT FROM 3 AND g = 'a'", "2"),
        ("SELECT id FROM t WHERE price >= 16.990000000000000001 OR price = 1.15 OR price = -16.99", "2 3"),
    ];
    assert_rows(backend, &cases);
}

fn every_nan_is_the_greatest_double(backend: &Backend) {
    let cases = [
        ("SELECT id FROM t WHERE x * x - x * x > 1", "2"),
        ("SELECT id FROM t ORDER BY x * x - x * x DESC, id LIMIT 2", "2 1"),
        ("SELECT id FROM t WHERE -(x / x) > 5 OR x * x * 0 = CAST('NaN' AS DOUBLE)", "2 3"),
        (
            "SELECT count(*) n FROM (SELECT x / x FROM t UNION SELECT -(x / x) FROM t \
             UNION SELECT CAST('-NaN' AS DOUBLE))",
            "3",
        ),
        ("SELECT a.id, b.id AS other FROM t a JOIN t b ON a.x / a.x = -(b.x * b.x * 0) AND a.id = 3", "3,2"),
        (
            "SELECT g FROM (SELECT g, x * x AS v FROM t UNION ALL SELECT g, -x * x FROM t) \
             GROUP BY g HAVING sum(v) > 1 AND avg(v) > 1",
            "a",
        ),
        (
            "SELECT DISTINCT g FROM (SELECT g, sum(v) OVER (PARTITION BY g) AS s \
             FROM (SELECT g, x * x AS v FROM t UNION ALL SELECT g, -x * x FROM t)) WHERE s > 1",
            "a",
        ),
        (
            "SELECT id FROM t WHERE id = 1 \
             AND (SELECT sum(u.x * u.x * s) FROM t u, (VALUES (1), (-1)) v(s) WHERE u.g = t.g) > 1",
            "1",
        ),
        ("SELECT id FROM t WHERE greatest(x / x, 7) > 7", "3"),
    ];
    assert_rows(backend, &cases);
}

fn keys_may_be_computed_doubles(backend: &Backend) {
    let cases = [
        ("SELECT id FROM t ORDER BY x * 0, id LIMIT 1", "1"),
        ("SELECT DISTINCT ON (x * 0) id FROM t ORDER BY x * 0, id", "1"),
        (
            "SELECT string_agg(CAST(id AS TEXT), '' ORDER BY x * 0, id) a, first_value(id ORDER BY x * 0, id) b FROM t",
            "1234,1",
        ),
        ("SELECT array_length(array_agg(DISTINCT x * 0 ORDER BY x * 0)) n FROM t", "1"),
        (
            "SELECT id, rank() OVER (ORDER BY abs(x - id)) a, rank() OVER (ORDER BY ln(x + 1)) b FROM t",
            "1,3,3 2,4,4 3,1,1 4,2,1",
        ),
        ("SELECT id, count(*) OVER (PARTITION BY -sign(x - 1)) n FROM t", "1,2 2,2 3,2 4,2"),
        ("SELECT id FROM t QUALIFY row_number() OVER (PARTITION BY upper(g) ORDER BY sqrt(x * id + 1)) = 1", "1 3"),
        (
            "SELECT g, string_agg(CAST(id AS TEXT), '' ORDER BY -(x + id)) ids FROM t GROUP BY ROLLUP (g) ORDER BY g",
            "a,21 b,43 ,2143",
        ),
        ("SELECT id FROM t ORDER BY abs(ln(x + 1) - 3) DESC, id LIMIT 3", "2 3 4"),
        ("SELECT count(*) n FROM (SELECT 1 FROM t GROUP BY CUBE (-x, nullif(x, 16.99)))", "13"),
        ("SELECT DISTINCT upper(g) AS u FROM t ORDER BY upper(g) DESC", "B A"),
    ];
    assert_rows(backend, &cases);
}

fn no_sort_key_is_lost(backend: &Backend) {
    let cases = [
        (
            "SELECT id, k FROM (SELECT id + 4 AS id, 1 AS k FROM t UNION ALL SELECT id, 2 FROM t) ORDER BY k, \
             id LIMIT 3",
            "5,1 6,1 7,1",
        ),
        (
            "SELECT a, b, rank() OVER (ORDER BY b) r FROM (SELECT id a, id b FROM t WHERE id < 3) GROUP BY \
             GROUPING SETS ((a), (b)) ORDER BY a, b",
            "1,,3 2,,3 ,1,1 ,2,2",
        ),
        (
            "SELECT t.id a, u.id b, rank() OVER (ORDER BY t.id) r, rank() OVER (ORDER BY u.id) s FROM t JOIN t \
             u ON t.id = u.id AND t.id < 3 GROUP BY GROUPING SETS ((t.id), (u.id)) ORDER BY a, b",
            "1,,1,3 2,,2,3 ,1,3,1 ,2,3,2",
        ),
        ("SELECT string_agg(CAST(id AS TEXT), '' ORDER BY g, g, id DESC) a FROM t", "2143"),
        ("SELECT array_to_string(array_agg(id ORDER BY 1), '') a, max(id ORDER BY 2) b FROM t", "1234,4"),
        ("SELECT array_to_string(array_agg(DISTINCT g ORDER BY 1 DESC), '') a FROM (SELECT g FROM t)", "ba"),
        ("SELECT array_to_string(array_agg(id ORDER BY g, 1, id DESC), '') a FROM t", "2143"),
        ("SELECT id, count(*) OVER (PARTITION BY g, g ORDER BY id) n FROM t ORDER BY id", "1,1 2,2 3,1 4,2"),
        (
            "SELECT id, z FROM (SELECT id, x * 0 AS z, x * 0 * id AS y FROM t LIMIT 9) WHERE z = 0 ORDER BY y, id",
            "1,0.0 2,0.0 3,-0.0 4,0.0",
        ),
        (
            "SELECT id, rank() OVER (ORDER BY 1 / z) r FROM (SELECT id, x * 0 AS z FROM t LIMIT 9) WHERE z = 0 \
             ORDER BY id",
            "1,2 2,2 3,1 4,2",
        ),
    ];
    assert_rows(backend, &cases);
}

/// Whether the rows would be wrong depends on which thread ends first, so this looks at the plan.
#[test]
fn a_limit_over_a_union_sorts_by_the_constants_of_its_branches() {
    let sql = "SELECT id, k FROM (SELECT id, 1 AS k FROM t UNION ALL SELECT id, 2 FROM t) ORDER BY k, id LIMIT 3";
    let project = project(&Backend::Local, &format!("[tables.first]\nsql = '{sql}'"));
    let plan = run(&mut project.coordinator(&["explain", "job.toml", "--physical"])).succeeds().stdout;
    assert!(plan.contains("TopK(fetch=3), expr=[k@") && !plan.contains("TopK(fetch=3), expr=[id@"), "{plan}");
}

fn a_branch_of_a_union_counts_once(backend: &Backend) {
    let cases = [
        (
            "SELECT g, array_to_string(array_agg(id ORDER BY d, id), '') a \
             FROM (SELECT * FROM t WHERE id < 3 UNION ALL SELECT * FROM t WHERE id > 2) GROUP BY g",
            "a,21 b,34",
        ),
        (
            "SELECT r, count(*) n FROM (SELECT row_number() OVER (ORDER BY id) r FROM t UNION ALL SELECT id FROM t \
             UNION ALL SELECT count(*) FROM t UNION ALL (SELECT id FROM t ORDER BY d LIMIT 1)) GROUP BY r",
            "1,2 2,3 3,2 4,3",
        ),
    ];
    assert_rows(backend, &cases);
}

fn correlation_under_or(backend: &Backend) {
    let count = |condition| format!("SELECT id FROM t a WHERE (SELECT count(*) FROM t WHERE {condition}) > 1");
    let (plain, swapped) =
        (count("(g = a.g AND n > 2) OR (g = a.g AND n < 0)"), count("a.g = g OR (g = a.g AND n < 0)"));
    assert_rows(backend, &[(&plain, "1 2"), (&swapped, "1 2 3 4")]);
}

/// These clauses are lost when DataFusion sends a plan to a worker.
fn window_functions_keep_their_clauses(backend: &Backend) {
    let cases = [
        ("SELECT id, sum(n) FILTER (WHERE id > 1) OVER (ORDER BY id) v FROM t", "1, 2,7 3,9 4,9"),
        ("SELECT id, count(*) FILTER (WHERE n > 2) OVER (ORDER BY id ROWS 1 PRECEDING) v FROM t", "1,1 2,2 3,1 4,0"),
        ("SELECT id, lag(note) IGNORE NULLS OVER (ORDER BY id) v FROM t", "1, 2,x 3,x 4,x"),
        ("SELECT id, last_value(note) IGNORE NULLS OVER (ORDER BY id ROWS 2 PRECEDING) v FROM t", "1,x 2,x 3,x 4,y"),
        ("SELECT id, lag(id) OVER (ORDER BY id DESC) v FROM (SELECT id FROM t ORDER BY id LIMIT 3)", "1,2 2,3 3,"),
    ];
    assert_rows(backend, &cases);
}

fn a_limit_takes_the_order_of_its_subquery(backend: &Backend) {
    assert_rows(backend, &[("WITH u AS (SELECT id FROM t ORDER BY price DESC) SELECT id FROM u LIMIT 1", "3")]);
}

fn aggregates_heed_their_order(backend: &Backend) {
    let cases = [
        (
            "SELECT string_agg(DISTINCT g, '' ORDER BY g) a, string_agg(DISTINCT g, '' ORDER BY g DESC) b FROM t",
            "ab,ba",
        ),
        (
            "SELECT array_to_string(array_agg(DISTINCT id ORDER BY id DESC), '') v FROM (FROM t ORDER BY id LIMIT 3)",
            "321",
        ),
        ("SELECT count(id ORDER BY n) a, max(n ORDER BY id) b FROM t", "4,7"),
        (
            "SELECT g, count(id ORDER BY n) a, avg(id ORDER BY n) b, min(note ORDER BY id) c FROM t GROUP BY g",
            "a,2,1.5,x b,2,3.5,y",
        ),
        ("SELECT string_agg(DISTINCT g, '') a, string_agg(g, '' ORDER BY id DESC) b FROM t", "ab,bbaa"),
        ("SELECT any_value(n ORDER BY id DESC) a FROM t", "2"),
        ("SELECT stddev(DISTINCT id % 3) = 1 a FROM t", "true"),
        (
            "SELECT round(percentile_cont(0.95) WITHIN GROUP (ORDER BY v), 5) = 900010 a FROM (VALUES (0), (100), (1000000)) z(v)",
            "true",
        ),
        ("SELECT g, percentile_cont(0.25) WITHIN GROUP (ORDER BY id DESC) a FROM t GROUP BY g", "a,1.75 b,3.75"),
        ("SELECT quantile_cont(DISTINCT id / 3, 0.25) a, quantile_cont(n, 0.75) = 5 b FROM t", "0.25,true"),
    ];
    assert_rows(backend, &cases);
}

fn frames_hold_the_rows_that_they_name(backend: &Backend) {
    let over = |call: &str, window: &str| format!("SELECT id, {call} OVER (ORDER BY {window}) v FROM t");
    let cases = [
        (over("count(*)", "price RANGE 15.835 PRECEDING"), "1,1 2,2 3,1 4,1"),
        (over("count(*)", "price * 1.0 RANGE 15.8399 PRECEDING"), "1,1 2,2 3,1 4,1"),
        (over("count(*)", "price RANGE BETWEEN 20 PRECEDING AND 3.651 PRECEDING"), "1,2 2,0 3,0 4,0"),
        (
            over("count(*)", "d RANGE BETWEEN INTERVAL '72 hours' PRECEDING AND INTERVAL '12 hours' PRECEDING"),
            "1,0 2,0 3,0 4,1",
        ),
        (over("1e-20 = sum(x)", "id ROWS 1 PRECEDING"), "1,false 2,false 3,false 4,true"),
        (over("0.5 = var(CASE id WHEN 1 THEN 1e9 ELSE id END)", "id ROWS 1 PRECEDING"), "1, 2,false 3,true 4,true"),
        (over("3.25 = quantile_cont(n, 0.25)", "id ROWS 1 PRECEDING"), "1,false 2,false 3,true 4,false"),
        (over("lag(price, 1, -0.125)", "id"), "1,-0.125 2,16.990 3,1.150 4,99.990"),
    ];
    assert_rows(backend, &cases.each_ref().map(|(sql, rows)| (sql.as_str(), *rows)));
}

fn rows_compare_as_structs_do(backend: &Backend) {
    let cases = [
        ("SELECT id FROM t WHERE (n, id) < (3, 100)", "1 3 4"),
        ("SELECT count(*) n FROM t a JOIN t b ON (a.g, a.n) = (b.g, b.n)", "4"),
        ("SELECT id FROM t WHERE (g, price) = ('a', 16.99)", "1"),
        ("SELECT id FROM t WHERE (g, price) IN (('a', 16.99), ('b', -2.5))", "1 4"),
    ];
    assert_rows(backend, &cases);
}

fn series_joins_and_hours_lose_nothing(backend: &Backend) {
    let cases = [
        ("SELECT count(*) n FROM range(3)", "3"),
        ("SELECT count(*) n FROM (SELECT price FROM t EXCEPT SELECT extract(doy FROM d) FROM t)", "4"),
        ("SELECT a.id FROM t a JOIN t b ON CAST(a.id - 1 AS DOUBLE) = b.x AND CAST(a.id AS DOUBLE) = b.n - 1", "1"),
        ("SELECT id FROM t WHERE CAST(price AS INT) IN (SELECT CAST(price AS INT) FROM t WHERE id > 2)", "3 4"),
        ("SELECT id FROM t WHERE TRY_CAST(x AS DECIMAL(3,1)) = ANY (SELECT NULL FROM t)", ""),
        ("SELECT id FROM t, generate_series(1, 2) WHERE id < 3", "1 1 2 2"),
        ("SELECT id, z FROM t NATURAL LEFT JOIN (SELECT 1 z FROM t WHERE id > 9)", "1, 2, 3, 4,"),
        ("SELECT count(*) n FROM t WHERE d + INTERVAL '12 hours' > d AND d - INTERVAL '1' HOUR < d", "4"),
        ("SELECT d + INTERVAL '48 hours' v FROM t WHERE id = 1", "2024-02-02"),
    ];
    assert_rows(backend, &cases);
}

const TAXED: &str = r#"
    [params]
    rate = 1.5
    [tables.total]
    file = "total.csv"
    sql = "SELECT sum(price * $rate) AS gross, max(price * 1.5) AS fixed FROM t WHERE price <> $rate"
"#;

fn a_parameter_decides_no_type(backend: &Backend) {
    let project = project(backend, TAXED);
    for (rate, gross) in [("1.5", "173.445"), ("1.15", "131.652"), ("-12.125", "-1402.01375"), ("2", "231.26")] {
        project.submit(&["--set", &format!("rate={rate}")]).succeeds();
        let (whole, fraction) = gross.split_once('.').unwrap();
        assert_eq!(project.output().csv("total.csv")[1], [format!("{whole}.{fraction:0<11}"), "149.985".into()]);
    }
}

fn stored_decimals_are_never_rounded(backend: &Backend) {
    let job = |rate: &str| {
        format!(
            "[sources.t]\npartition_by = ['day']\ncolumns = {{ day = 'int', price = 'decimal(10,2)' }}\n\
             [tables.daily]\npartition_by = ['day']\nsql = 'SELECT *, price * {rate} AS gross FROM t'\n\
             [tables.total]\nsql = 'SELECT sum(gross) AS gross FROM daily'"
        )
    };
    let project = Project::new(backend, &job("1.125"));
    project.input("t/day=1/a.csv", "price\n16.99\n");
    project.submit(&[]).succeeds();
    project.remove("data/t/day=1/a.csv");
    project.input("t/day=2/a.csv", "price\n16.99\n");
    project.job(&job("2.0"));
    project.submit(&["--ignore-gates"]).exits(1).says(&["`gross` has 5 decimals, and would be rounded to 3"]);
    project.job(&job("2.000"));
    project.submit(&["--ignore-gates"]).succeeds();
}

#[test]
fn no_clause_is_parsed_and_then_ignored() {
    let project = project(&Backend::Local, "");
    for (sql, message) in [
        ("SELECT g, sum(n) FROM t GROUP BY g WITH ROLLUP", "GROUP BY ROLLUP (a, b)"),
        ("SELECT g, sum(n) FROM t GROUP BY g WITH CUBE", "WITH CUBE"),
        ("SELECT g, sum(n) FROM t GROUP BY g GROUPING SETS ((g), ())", "GROUPING SETS"),
        ("SELECT last_value(note, true) OVER (ORDER BY id) FROM t", "IGNORE NULLS"),
        ("SELECT date_format(d, 'yyyy-MM') FROM t", "write '%Y-%m'"),
        ("SELECT to_date(note, concat('dd/MM/', 'yyyy')) FROM t", "write '%d/%m/%Y'"),
        ("SELECT to_char(d, '%H:%i') FROM t", "unknown field"),
        ("SELECT to_timestamp(n, '%Y') FROM t", "would ignore the pattern"),
        ("SELECT from_unixtime(n, 'yyyy-MM-dd') FROM t", "to_char(from_unixtime(n), '%Y-%m-%d')"),
        ("SELECT id FROM t PREWHERE id > 1", "PREWHERE"),
        ("SELECT id FROM t PARTITION (p0)", "PARTITION"),
        ("SELECT id FROM t FOR UPDATE", "FOR"),
        ("SELECT id FROM t SETTINGS max_threads = 1", "SETTINGS"),
        ("SELECT id FROM t START WITH id = 1 CONNECT BY PRIOR id = n", "CONNECT BY"),
        ("SELECT * ILIKE 'n%' FROM t", "ILIKE"),
        ("SELECT * REPLACE (1 AS nonesuch) FROM t", "unknown column `nonesuch`"),
        ("SELECT * FROM generate_series(1, 3) WITH ORDINALITY", "ordinality"),
        ("SELECT id FROM t UNION ALL SELECT n FROM t ORDER BY ALL", "ORDER BY ALL"),
        ("WITH RECURSIVE r AS (SELECT 1 a UNION ALL SELECT a + 1 FROM r WHERE a < 9 LIMIT 3) FROM r", "LIMIT"),
        ("SELECT sum(n) OVER (w ORDER BY id) FROM t WINDOW w AS (PARTITION BY g)", "builds on the window `w`"),
        ("SELECT g FROM t GROUP BY g WINDOW w AS () ORDER BY count(*) OVER w", "a window's name"),
        ("SELECT rank() FILTER (WHERE n > 2) OVER (ORDER BY id) FROM t", "`rank` with FILTER"),
        ("SELECT abs(n) FILTER (WHERE n > 2) FROM t", "`abs` with FILTER"),
        ("SELECT upper(DISTINCT g) FROM t", "`upper` with DISTINCT"),
        ("SELECT abs(n) OVER () FROM t", "`abs` with OVER"),
        ("SELECT corr(DISTINCT n, id) FROM t", "`corr` with DISTINCT"),
        ("SELECT sum(0.5)(n) FROM t", "two lists of arguments"),
        ("SELECT count(u.*) FROM t LEFT JOIN t u ON u.id = t.n", "count(*)"),
        ("SELECT trim(g, 'a', 'b') FROM t", "TRIM"),
        ("SELECT CAST(x AS FLOAT(53)) FROM t", "write DOUBLE"),
        ("SELECT g SIMILAR TO 'a%' FROM t", "SIMILAR TO"),
        ("SELECT count(*) OVER (ORDER BY d RANGE 2 PRECEDING) FROM t", "INTERVAL '2 days'"),
        ("SELECT lag(n, NULL) OVER (ORDER BY id) FROM t", "the offset of `lag` is null"),
        ("SELECT lead(n, 1, 0.5) OVER (ORDER BY id) FROM t", "the default of `lead`"),
        ("SELECT id FROM t OFFSET 4294967297", "OFFSET can skip at most"),
    ] {
        project.job(&format!("{SOURCE}[tables.r]\nsql = {}", json!(sql)));
        project.submit(&[]).exits(2).says(&[message, "job.toml"]);
    }
    project.job(&format!("{SOURCE}[sources.t.checks]\nmonth = \"to_char(d, 'MM') <> '13'\""));
    project.submit(&[]).exits(2).says(&["write '%m'"]);
}

#[test]
fn stdout_holds_the_result_alone() {
    let top = |table| format!("SELECT DISTINCT g FROM {table} ORDER BY g LIMIT 10");
    let project = project(&Backend::Local, &format!("[tables]\ncopy.sql = 'FROM t'\nr.sql = '{}'", top("t")));
    assert_eq!(project.submit(&["--quiet"]).succeeds().report()["tables"]["r"]["rows"], 2);
    let query = |sql: &str| run(&mut project.coordinator(&["query", "job.toml", "--format", "csv", sql]));
    let answer = query(&top("copy")).succeeds();
    assert_eq!((answer.stdout.as_str(), answer.stderr.as_str()), ("g\na\nb\n", ""));
    assert_eq!(query("FROM r ORDER BY g").succeeds().stdout, "g\na\nb\n");
    query("SELECT FROM r").exits(2).says(&["no column"]);
}
