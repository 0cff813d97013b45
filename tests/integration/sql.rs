//! A table is any one query. The cases run over six people, one of them rejected, and their teams.

use serde_json::{Value, json};
use thresher_tests::input::{jsonl, parquet};
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local]: set_operations_with_all_count_copies_or_are_refused;
    [local, cluster] because "each plan shape and function is serialised and cut into stages":
        joins,
        aggregates,
        windows,
        subqueries,
        comparisons_with_all_and_any,
        a_scalar_subquery_of_several_rows_fails,
        set_operations,
        order_and_limit,
        queries_that_read_no_column,
        has_word,
        partitions_may_meet_in_a_partitioned_table;
    [local, cluster; extended: s3] because "its tables also read nested types from stored tables": lists_and_structs;
}

const SOURCES: &str = r#"
    [sources.people]
    partition_by = ["year"]
    key = ["year", "id"]
    columns = { year = "int", id = "int", name = "text", team = { type = "int", optional = true }, pay = "int" }
    [sources.teams]
    columns = { team = "int", title = "text" }
"#;

fn project<'a>(backend: &'a Backend, tables: &str) -> Project<'a> {
    let person =
        |id: i32, name: &str, team: Option<i32>, pay: i32| json!({"id": id, "name": name, "team": team, "pay": pay});
    let first = json!([person(1, "Ada", Some(1), 10), person(2, "Bo", Some(1), 20), person(2, "Twin", Some(3), 99)]);
    let second = json!([person(3, "Cy", Some(2), 20), person(4, "Di", None, 40), person(5, "Ed", Some(9), 50)]);
    let project = Project::new(backend, &format!("{SOURCES}{tables}"));
    project.input("people/year=1/a.jsonl", jsonl(first)).input("people/year=2/a.parquet", parquet(second));
    project.input("teams/a.csv", "team,title\n1,red\n2,green\n3,blue\n");
    project
}

/// Builds each `[sql, rows]` case as a table. The query names its columns `a`, `b` and so on, and the rows are sorted.
#[track_caller]
fn assert_results(backend: &Backend, settings: &str, cases: Value) {
    let cases = cases.as_array().unwrap();
    let table = |(index, case): (usize, &Value)| format!("[tables.t{index}]\n{settings}\nsql = {}\n", case[0]);
    let project = project(backend, &cases.iter().enumerate().map(table).collect::<String>());
    let report = project.submit(&[]).succeeds().report();
    for (index, case) in cases.iter().enumerate() {
        let (name, rows) = (format!("t{index}"), project.output().table(&format!("t{index}")));
        let got = match case[1][0].as_array() {
            Some(row) => rows.select(&["a", "b", "c", "d"][..row.len()].join(", ")),
            None => rows.column("a"),
        };
        assert_eq!(got, case[1], "{}", case[0]);
        assert_eq!(report["tables"][name]["rows"], rows.len(), "{}", case[0]);
    }
}

fn joins(backend: &Backend) {
    let join = |kind: &str| format!("SELECT id a, title b FROM people p {kind} JOIN teams t ON p.team = t.team");
    let cases = json!([
        [join("INNER"), [[1, "red"], [2, "red"], [3, "green"]]],
        [join("LEFT"), [[1, "red"], [2, "red"], [3, "green"], [4, null], [5, null]]],
        [join("RIGHT"), [[null, "blue"], [1, "red"], [2, "red"], [3, "green"]]],
        [join("FULL"), [[null, "blue"], [1, "red"], [2, "red"], [3, "green"], [4, null], [5, null]]],
        ["SELECT id a FROM people p LEFT SEMI JOIN teams t ON p.team = t.team", [1, 2, 3]],
        ["SELECT id a FROM people p LEFT ANTI JOIN teams t ON p.team = t.team", [4, 5]],
        ["SELECT title a FROM people p RIGHT ANTI JOIN teams t ON p.team = t.team", ["blue"]],
        ["SELECT count(*) a FROM people CROSS JOIN teams", [15]],
        ["SELECT team a FROM people NATURAL JOIN teams", [1, 1, 2]],
        ["SELECT x.id a, y.id b FROM people x JOIN people y USING (pay) WHERE x.id < y.id", [[2, 3]]],
        [
            "SELECT title a, count(id) b FROM teams t LEFT JOIN people p ON p.id < t.team GROUP BY 1",
            [["blue", 2], ["green", 1], ["red", 0]]
        ],
        ["SELECT count(*) a FROM people p FULL JOIN teams t ON p.team > t.team", [4 + 3]],
        ["SELECT count(*) a FROM people x JOIN people y ON x.team IS NOT DISTINCT FROM y.team", [7]],
    ]);
    assert_results(backend, "", cases);
}

fn aggregates(backend: &Backend) {
    let cases = json!([
        ["SELECT count(team) a, count(DISTINCT pay) b, avg(pay) c, max(name) d FROM people", [[4, 4, 28.0, "Ed"]]],
        ["SELECT team a, sum(pay) b FROM people GROUP BY team HAVING sum(pay) > 20", [[null, 40], [1, 30], [9, 50]]],
        ["SELECT year a, sum(pay) b FROM people GROUP BY ROLLUP (year)", [[null, 140], [1, 30], [2, 110]]],
        ["SELECT sum(pay) FILTER (WHERE year = 1) a, median(pay::double) b FROM people", [[30, 20.0]]],
        ["SELECT string_agg(name, '+' ORDER BY id DESC) a FROM people", ["Ed+Di+Cy+Bo+Ada"]],
        [
            "SELECT pay a, last_value(name ORDER BY year) b FROM people WHERE pay < 40 GROUP BY pay",
            [[10, "Ada"], [20, "Cy"]]
        ],
        [
            "SELECT last_value(team ORDER BY id) a, first_value(name ORDER BY id) b FROM people WHERE id < 5",
            [[null, "Ada"]]
        ],
        ["SELECT count(*) a, sum(pay) b FROM people WHERE id > 99", [[0, null]]],
        ["SELECT team a FROM people WHERE id > 99 GROUP BY team", []],
        ["SELECT DISTINCT pay a FROM people", [10, 20, 40, 50]],
        ["SELECT DISTINCT ON (year) year a, name b FROM people ORDER BY year, pay DESC", [[1, "Bo"], [2, "Ed"]]],
    ]);
    assert_results(backend, "", cases);
}

fn windows(backend: &Backend) {
    let cases = json!([
        ["SELECT id a, rank() OVER (ORDER BY pay) b FROM people", [[1, 1], [2, 2], [3, 2], [4, 4], [5, 5]]],
        [
            "SELECT id a, row_number() OVER (PARTITION BY year ORDER BY id DESC) b FROM people",
            [[1, 2], [2, 1], [3, 3], [4, 2], [5, 1]]
        ],
        ["SELECT lag(name) OVER (ORDER BY id) a FROM people", [null, "Ada", "Bo", "Cy", "Di"]],
        ["SELECT sum(pay) OVER (ORDER BY pay) a FROM people", [10, 50, 50, 90, 140]],
        ["SELECT sum(pay) OVER (ORDER BY id ROWS 1 PRECEDING) a FROM people", [10, 30, 40, 60, 90]],
        ["SELECT count(*) OVER () a FROM teams", [3, 3, 3]],
        ["SELECT name a FROM people QUALIFY row_number() OVER (PARTITION BY year ORDER BY pay DESC) = 1", ["Bo", "Ed"]],
    ]);
    assert_results(backend, "", cases);
}

fn subqueries(backend: &Backend) {
    let cases = json!([
        ["SELECT id a FROM people WHERE pay > (SELECT avg(pay) FROM people)", [4, 5]],
        ["SELECT id a FROM people WHERE team IN (SELECT team FROM teams)", [1, 2, 3]],
        ["SELECT id a FROM people WHERE team NOT IN (SELECT team FROM teams)", [5]],
        ["SELECT team a FROM teams WHERE team NOT IN (SELECT team FROM people)", []],
        ["SELECT title a FROM teams t WHERE NOT EXISTS (SELECT 1 FROM people p WHERE p.team = t.team)", ["blue"]],
        [
            "SELECT id a FROM people p WHERE id = 5 OR EXISTS (SELECT 1 FROM teams t WHERE t.team = p.team)",
            [1, 2, 3, 5]
        ],
        [
            "SELECT team a, (SELECT count(*) FROM people p WHERE p.team = t.team) b FROM teams t",
            [[1, 2], [2, 1], [3, 0]]
        ],
        [
            "WITH x AS (SELECT pay FROM people), y AS (SELECT max(pay) m FROM x) SELECT m - pay a FROM x, y",
            [0, 10, 30, 30, 40]
        ],
        ["WITH teams AS (SELECT 7 AS a) SELECT * FROM teams", [7]],
        ["WITH RECURSIVE r AS (SELECT 1 AS a UNION ALL SELECT a * 2 FROM r WHERE a < 8) SELECT * FROM r", [1, 2, 4, 8]],
        [
            "WITH RECURSIVE r AS (SELECT min(id) AS a FROM people \
             UNION ALL SELECT id FROM people JOIN r ON id = a + 2) \
          SELECT * FROM r",
            [1, 3, 5]
        ],
    ]);
    assert_results(backend, "", cases);
}

fn comparisons_with_all_and_any(backend: &Backend) {
    let cases = json!([
        ["SELECT id a FROM people WHERE id > ALL (SELECT team FROM teams)", [4, 5]],
        ["SELECT id a FROM people WHERE id < ANY (SELECT team FROM teams)", [1, 2]],
        ["SELECT id a FROM people p WHERE pay > ALL (SELECT pay FROM people q WHERE year = 1)", [4, 5]],
        ["SELECT id a FROM people WHERE pay > ALL (SELECT pay FROM people WHERE year = 1)", [4, 5]],
        ["SELECT id a FROM people WHERE pay < ANY (SELECT pay FROM people WHERE year = 1)", [1]],
    ]);
    assert_results(backend, "", cases);
}

fn a_scalar_subquery_of_several_rows_fails(backend: &Backend) {
    let project =
        project(backend, "[tables.titles]\nsql = 'SELECT id, (SELECT title FROM teams) AS title FROM people'");
    let outcome = project.submit(&[]);
    assert!(matches!(outcome.code, Some(1 | 2)), "{outcome}");
}

fn set_operations(backend: &Backend) {
    let combine = |how: &str| format!("SELECT team a FROM people {how} SELECT team FROM teams");
    let cases = json!([
        [combine("UNION ALL"), [null, 1, 1, 1, 2, 2, 3, 9]],
        [combine("UNION"), [null, 1, 2, 3, 9]],
        [combine("INTERSECT"), [1, 2]],
        [combine("EXCEPT"), [null, 9]],
        [
            "SELECT title a FROM teams UNION ALL SELECT 'none' UNION ALL SELECT NULL",
            [null, "blue", "green", "none", "red"]
        ],
    ]);
    assert_results(backend, "", cases);
}

fn set_operations_with_all_count_copies_or_are_refused(backend: &Backend) {
    for (how, rows) in [("INTERSECT ALL", json!([1, 2])), ("EXCEPT ALL", json!([null, 1, 9]))] {
        let table = format!("[tables.t]\nsql = 'SELECT team FROM people {how} SELECT team FROM teams'");
        let project = project(backend, &table);
        let outcome = project.submit(&[]);
        if outcome.code == Some(0) {
            assert_eq!(project.output().table("t").column("team"), rows, "{how}");
        } else {
            outcome.exits(2).says(&[how]);
        }
    }
}

fn order_and_limit(backend: &Backend) {
    let cases = json!([
        ["SELECT name a FROM people ORDER BY pay DESC LIMIT 2", ["Di", "Ed"]],
        ["SELECT name a FROM people ORDER BY id LIMIT 2 OFFSET 1", ["Bo", "Cy"]],
        ["SELECT id a FROM people ORDER BY team NULLS FIRST LIMIT 1", [4]],
        ["SELECT id a FROM people ORDER BY id OFFSET 4", [5]],
        ["SELECT count(*) a FROM (SELECT * FROM people LIMIT 3)", [3]],
        ["SELECT id a FROM people LIMIT 0", []],
    ]);
    assert_results(backend, "", cases);
}

fn queries_that_read_no_column(backend: &Backend) {
    let cases = json!([
        ["SELECT count(*) a FROM people", [5]],
        ["SELECT count(*) a FROM t0", [1]],
        ["SELECT year a FROM people", [1, 1, 2, 2, 2]],
        ["SELECT count(*) a FROM people WHERE year = 2", [3]],
        ["SELECT 'x' a FROM teams", ["x", "x", "x"]],
        ["SELECT 1 + 1 a, NULL b; -- two", [[2, null]]],
        ["SELECT * FROM (VALUES (1, 'x'), (2, NULL)) AS v(a, b)", [[1, "x"], [2, null]]],
        ["SELECT value a FROM generate_series(1, 3)", [1, 2, 3]],
    ]);
    assert_results(backend, "", cases);
}

fn lists_and_structs(backend: &Backend) {
    let cases = json!([
        ["SELECT year a, array_agg(name ORDER BY id) b FROM people GROUP BY year",
            [[1, ["Ada", "Bo"]], [2, ["Cy", "Di", "Ed"]]]],
        ["SELECT unnest(b) a FROM t0 WHERE a = 1", ["Ada", "Bo"]],
        ["SELECT named_struct('who', name, 'ids', [id, team]) a FROM people WHERE id = 4",
            [{"who": "Di", "ids": [4, null]}]],
        ["SELECT a['who'] a, a['ids'][1] b FROM t2", [["Di", 4]]],
        ["SELECT team a, [named_struct('t', title)] b FROM teams WHERE team = 1", [[1, [{"t": "red"}]]]],
        ["SELECT map([title], [team]) a FROM teams WHERE team = 1", [{"red": 1}]],
        ["SELECT unnest(string_to_array(title, 'e')) a FROM teams WHERE team = 1", ["d", "r"]],
    ]);
    assert_results(backend, "", cases);
}

fn has_word(backend: &Backend) {
    let case = |text: &str, word: &str, has: Option<bool>| json!([format!("SELECT has_word({text}, {word}) a"), [has]]);
    let cases = json!([
        case("'1 lb BEEF, diced'", "'beef'", Some(true)),
        case("'two hams'", "'Ham'", Some(true)),
        case("'3 tomatoes'", "'tomato'", Some(true)),
        case("'lean Ground Beef'", "'ground beef'", Some(true)),
        case("'graham and ham'", "'ham'", Some(true)),
        case("'JALAPEÑOS'", "'jalapeño'", Some(true)),
        case("'graham'", "'ham'", Some(false)),
        case("'beefsteak'", "'beef'", Some(false)),
        case("'beef'", "'b.ef'", Some(false)),
        case("NULL", "'beef'", None),
        ["SELECT title a FROM teams WHERE has_word('reds and bluebells', title)", ["red"]],
    ]);
    assert_results(backend, "", cases);
}

fn partitions_may_meet_in_a_partitioned_table(backend: &Backend) {
    let cases = json!([
        [
            "SELECT year, x.id a, y.id b \
             FROM people x JOIN (SELECT year + 1 AS year, id, pay FROM people) y USING (year, pay)",
            [[3, 2]]
        ],
        ["SELECT year, rank() OVER (ORDER BY pay DESC) a FROM people", [1, 2, 3, 3, 5]],
        ["SELECT year, pay - (SELECT min(pay) FROM people) a FROM people", [0, 10, 10, 30, 40]],
        ["SELECT year, id a FROM people ORDER BY id DESC LIMIT 1", [5]],
        ["SELECT 0 AS year, count(*) a FROM people", [5]],
        ["SELECT pay AS year, count(*) a FROM people GROUP BY pay", [1, 1, 1, 2]],
        ["SELECT year, count(*) a FROM people GROUP BY ROLLUP (year)", [2, 3, 5]],
        ["SELECT year, title a FROM teams LEFT JOIN people USING (team)", ["blue", "green", "red", "red"]],
        ["SELECT year, title a FROM people JOIN teams USING (team)", ["green", "red", "red"]],
        ["SELECT year, id a FROM people UNION ALL SELECT 1, 99", [1, 2, 3, 4, 5, 99]],
    ]);
    assert_results(backend, "partition_by = ['year']", cases);
}

/// The second half of the input costs nothing, so its threads take over splits of the first.
#[test]
fn every_row_comes_once_when_shares_take_unequally_long() {
    let sql =
        "SELECT count(*) AS a, sum(n) AS b, max(CASE WHEN n < 120000 THEN length(md5(repeat(id, 40))) END) AS c FROM s";
    let job = format!("sources.s = {{ key = ['n'], columns = {{ n = 'int', id = 'text' }} }}\ntables.t.sql = '{sql}'");
    let project = Project::new(&Backend::Local, &job);
    project.input("s/a.csv", (100_000..140_000).fold("n,id\n".to_owned(), |text, n| text + &format!("{n},{n}\n")));
    project.submit(&["--threads", "4", "--split-size", "4KiB"]).succeeds();
    assert_eq!(project.output().table("t").select("a, b, c"), json!([[40_000, (100_000..140_000).sum::<i64>(), 32]]));
}
