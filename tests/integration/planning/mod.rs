//! Plans are chosen from the data, and read and write as little as they can. No result depends on that.

use std::fmt::Write;

use serde_json::{Value, json};
use thresher_tests::program::{python, run};
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local; extended: cluster] because "joins are cut into stages, and workers filter and cache by themselves":
        joins_of_many_tables_agree_with_duckdb;
    [local, cluster] because "the error and the cancelling cross gRPC": a_table_that_fails_stops_those_beside_it;
    [local]: a_condition_that_may_fail_sees_no_row_that_an_earlier_join_drops;
    [extended: local] because "they are slow":
        rows_that_mix_many_partitions_get_one_file_for_each_and_keep_their_order,
        a_window_holds_one_partition_at_a_time_and_says_if_that_is_too_much;
}

fn numbers(header: &str, rows: u64, line: impl Fn(u64) -> String) -> String {
    (0..rows).fold(format!("{header}\n"), |mut text, row| {
        writeln!(text, "{}", line(row)).unwrap();
        text
    })
}

fn joins_of_many_tables_agree_with_duckdb(backend: &Backend) {
    for seed in backend.seeds(1..2) {
        let (project, seed) = (Project::empty(backend), &*seed.to_string());
        let oracle = |action| {
            let mut command = python("tests/integration/planning/joins.py");
            run(command.args([action, seed]).current_dir(project.root())).succeeds().stdout
        };
        project.job(&oracle("write")).submit(&["--split-size=12KiB"]).succeeds();
        let with_rows: usize = oracle("compare").trim().parse().unwrap();
        assert!(with_rows > 20, "seed {seed}: only {with_rows} tables have rows");
    }
}

#[test]
fn explain_shows_the_join_order_and_the_estimates_that_the_rows_lead_to() {
    let job = r#"
        sources.sales.columns = { shop = "int", day = "int" }
        sources.shops = { key = ["shop"], columns = { shop = "int", town = "text" } }
        sources.days = { key = ["day"], columns = { day = "int" } }
        tables.t.sql = """
            SELECT town FROM shops JOIN sales ON sales.shop = shops.shop JOIN days ON days.day = sales.day
            WHERE shops.shop < 500
        """
    "#;
    let project = Project::new(&Backend::Local, job);
    project.input("sales/a.csv", numbers("shop,day", 10_000, |row| format!("{},{}", row % 1000, row % 100)));
    project.input("shops/a.csv", numbers("shop,town", 1000, |row| format!("{row},t{row}")));
    project.input("days/a.csv", numbers("day", 3, |row| row.to_string()));
    let explained =
        run(&mut project.coordinator(&["explain", "job.toml", "--physical", "--json", "--threads=1"])).succeeds();
    let explained: Value = serde_json::from_str(&explained.stdout).unwrap();
    let lines =
        Vec::from_iter(explained["tables"][0]["physical_plan"].as_array().unwrap().iter().filter_map(Value::as_str));
    let line_of =
        |text: &str| lines.iter().position(|line| line.contains(text)).unwrap_or_else(|| panic!("{text}: {lines:#?}"));

    // The three days are joined first, although they are named last, and each build side is the smaller input.
    assert!(line_of("on=[(shop") < line_of("on=[(day") && line_of("read days") < line_of("read sales"), "{lines:#?}");
    assert!(lines[line_of("read sales")].ends_with("[rows: 10000]"), "{lines:#?}");
    assert!(lines[line_of("read shops") - 1].ends_with("shop@0 < 500 [rows: 500]"), "{lines:#?}");
    assert!(!project.path("output").exists());
}

/// A query that reads a damaged page fails, so one that succeeds has skipped it.
#[test]
fn a_query_skips_the_partitions_and_row_groups_that_its_filters_and_joins_rule_out() {
    let job = r#"
        sources.s.columns = { n = "int" }
        tables.t = { partition_by = ["p"], sql = "SELECT n, n % 2 AS p, 'text ' || n AS word FROM s ORDER BY n" }
        tables.few.sql = "SELECT n AS wanted FROM s WHERE n IN (139998, 139996)"
    "#;
    let project = Project::new(&Backend::Local, job);
    project.input("s/a.csv", numbers("n", 140_000, |row| row.to_string())).submit(&["--threads=1"]).succeeds();
    // A row group ends when its dictionary of text is full, so each file has two. This damages the first of both.
    for folder in ["p=0", "p=1"] {
        let file = project.path("output/t").join(folder).read_dir().unwrap().next().unwrap().unwrap().path();
        let mut bytes = std::fs::read(&file).unwrap();
        bytes[100..164].fill(0);
        std::fs::write(file, bytes).unwrap();
    }
    let query = |sql: &str| run(&mut project.coordinator(&["query", "job.toml", sql, "--format=csv"]));
    query("SELECT sum(n) FROM t WHERE n > 5").exits(1).says(&["damaged"]);
    for (condition, sum) in [
        ("WHERE n >= 139998", "279997"),
        ("WHERE p + 1 = 3", "\"\""),
        ("JOIN few ON n = wanted", "279994"),
        ("WHERE n IN (SELECT wanted + 1 FROM few) AND p = 1", "279996"),
    ] {
        let answer = query(&format!("SELECT sum(n) AS total FROM t {condition}")).succeeds().stdout;
        assert_eq!(answer.lines().nth(1).filter(|line| !line.is_empty()).unwrap_or("\"\""), sum, "{condition}");
    }
}

fn a_condition_that_may_fail_sees_no_row_that_an_earlier_join_drops(backend: &Backend) {
    let job = r#"
        sources.a.columns = { k = "int", j = "int", divisor = "int" }
        sources.b.columns = { k = "int" }
        sources.c.columns = { j = "int", n = "int" }
        tables.t.sql = "SELECT count(*) AS n FROM a JOIN b ON a.k = b.k JOIN c ON a.j = c.j AND c.n / a.divisor > 0"
    "#;
    // Joining `c` first would give the fewest rows, and would divide by the zero of the row that `b` does not have.
    let project = Project::new(backend, job);
    project.input("a/a.csv", numbers("k,j,divisor", 100, |row| format!("{},{},{}", row.min(1), row / 2, row.min(1))));
    project.input("b/a.csv", numbers("k", 50, |_| "1".into())).input("c/a.csv", "j,n\n0,5\n");
    project.submit(&[]).succeeds();
    assert_eq!(project.output().table("t").column("n"), json!([50]));
}

fn a_table_that_fails_stops_those_beside_it(backend: &Backend) {
    let job = r#"
        sources.s.columns = { n = "int" }
        tables.endless.sql = "SELECT count(*) AS n FROM s a, s b, s c WHERE a.n + b.n + c.n < 0"
        tables.failing.sql = "SELECT 1 / (n - n) AS n FROM s"
    "#;
    let project = Project::new(backend, job);
    project.input("s/a.csv", numbers("n", 20_000, |row| row.to_string()));
    project.submit(&["--threads=2"]).exits(1).says(&["building failing failed", "zero"]);
}

fn rows_that_mix_many_partitions_get_one_file_for_each_and_keep_their_order(backend: &Backend) {
    let job = r#"
        sources.s.columns = { n = "int" }
        [tables.t]
        partition_by = ["p"]
        sql = "SELECT n, n % 50 AS p, repeat('x', 5000) || (n % 3) AS padding FROM s ORDER BY n DESC"
    "#;
    // The rows take three times the writer's buffer.
    let project = Project::new(backend, job);
    project.input("s/a.csv", numbers("n", 40_000, |row| row.to_string())).submit(&["--threads=1"]).succeeds();
    let files = |partition: &String| project.path("output/t").join(partition).read_dir().unwrap().count();
    assert_eq!(Vec::from_iter(project.output().partitions("t").iter().map(files)), [1; 50]);
    let sql = "SELECT count(*) AS n, sum(n) AS total, sum(length(padding)) AS length FROM t WHERE n % 50 = p AND right(padding, 1) = CAST(n % 3 AS text)";
    let totals = run(&mut project.coordinator(&["query", "job.toml", sql, "--format=csv"])).succeeds().stdout;
    assert_eq!(totals, "n,total,length\n40000,799980000,200040000\n");
    let stored =
        run(&mut project.coordinator(&["query", "job.toml", "SELECT n FROM t WHERE p = 7", "--format=csv"])).succeeds();
    assert_eq!(stored.stdout, numbers("n", 800, |row| (39_957 - 50 * row).to_string()));
}

fn a_window_holds_one_partition_at_a_time_and_says_if_that_is_too_much(backend: &Backend) {
    let project = Project::empty(backend);
    project.input("s/a.csv", numbers("n", 200_000, |row| row.to_string()));
    let submit = |window: &str| {
        let wide = "SELECT n, n / 100 AS small, n / 1000000 AS hot, repeat('x', 300) || n AS wide FROM s";
        let sql = format!(
            "SELECT sum(c) AS total, max(wide) < 'y' AS read FROM (SELECT wide, count(*) OVER ({window}) AS c FROM ({wide}))"
        );
        project.job(&format!("sources.s.columns.n = 'int'\ntables.t.sql = \"{sql}\""));
        project.submit(&["--memory=64MiB", "--threads=1"])
    };
    submit("PARTITION BY small").succeeds();
    assert_eq!(project.output().table("t").column("total"), json!([20_000_000]));
    for window in ["PARTITION BY hot", "ORDER BY hot"] {
        submit(window).exits(1).says(&["building t needs more memory", "window function", "PARTITION BY"]);
    }
}

#[test]
fn a_changed_double_in_a_dimension_reaches_the_partitions_that_have_its_key() {
    let job = r#"
        sources.sales = { partition_by = ["day"], columns = { day = "int", shop = "int" } }
        sources.shops.columns = { shop = "int", rate = "double" }
        tables.t = { partition_by = ["day"], sql = "SELECT day, rate FROM sales JOIN shops USING (shop)" }
    "#;
    let project = Project::new(&Backend::Local, job);
    project.input("sales/day=1/a.csv", "shop\n1\n").input("sales/day=2/a.csv", "shop\n2\n");
    project.input("shops/a.csv", "shop,rate\n1,0.5\n2,0.5\n").submit(&[]).succeeds();
    let report = project.input("shops/a.csv", "shop,rate\n1,0.5\n2,1.25\n").submit(&[]).succeeds().report();
    assert_eq!(
        (&report["tables"]["t"]["rows"], project.output().table("t").column("rate")),
        (&json!(1), json!([0.5, 1.25]))
    );
}
