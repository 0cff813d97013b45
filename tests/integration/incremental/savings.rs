//! What each strategy leaves unread and unwritten. Every case ends by comparing with a clean run.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use thresher_tests::{Backend, Outcome, Project, scenarios};

use super::{DATED, deliver};
use crate::reruns::state::{Stamps, processed};

scenarios! {
    [local]:
        explain_names_each_strategy_or_its_obstacle,
        a_partition_with_the_same_rows_rebuilds_nothing,
        lost_state_is_made_again,
        special_doubles_do_not_depend_on_the_order_of_days,
        no_state_has_a_sensitive_day,
        state_is_pruned_with_its_partitions;
    [local, cluster; extended: s3] because "workers write and read the states":
        a_new_day_reads_and_writes_only_what_it_reaches,
        a_changed_product_redoes_only_the_days_that_have_it;
}

fn job() -> String {
    format!(
        r#"
        [sources.products]
        columns = {{ product = "int", price = "int" }}
        [sources.lines]
        {DATED}
        history = "keep"
        columns = {{ product = "int", sold = "date", qty = "int", note = "text" }}
        checks.known = {{ references = "products", on = ["product"] }}
        [tables.facts]
        partition_by = ["year", "month", "day"]
        sql = "SELECT year, month, day, sold, product, qty * price AS amount FROM lines JOIN products USING (product)"
        [tables.daily]
        partition_by = ["sold"]
        sql = "SELECT sold, sum(amount) AS amount FROM facts GROUP BY sold"
        [tables.rolling]
        partition_by = ["sold"]
        sql = "SELECT sold, sum(amount) OVER (ORDER BY sold RANGE INTERVAL '1 day' PRECEDING) AS amount FROM daily"
        [tables.totals]
        sql = "SELECT product, sum(amount) AS amount, avg(amount) AS mean FROM facts GROUP BY product"
        "#
    )
}

fn line(product: u32, sold: u32, note: &str) -> Value {
    json!({"product": product, "sold": format!("2024-03-{sold:02}"), "qty": 2, "note": note})
}

/// Each day sells product 0 and the product of its own number.
fn sell(project: &Project, day: u32, note: &str) {
    deliver(project, "lines", day, json!([line(0, day, note), line(day, day, note)]));
}

fn stock(project: &Project, prices: impl IntoIterator<Item = (u32, u32)>) {
    let rows = String::from_iter(prices.into_iter().map(|(product, price)| format!("{product},{price}\n")));
    project.input("products/all.csv", format!("product,price\n{rows}"));
}

/// Five days. The product of the fourth is unknown.
fn five_days(backend: &Backend) -> Project<'_> {
    let project = Project::new(backend, &job());
    stock(&project, [0, 1, 2, 3, 5, 6].map(|product| (product, 10)));
    (1..=5).for_each(|day| sell(&project, day, "a"));
    project.submit(&[]).succeeds();
    project
}

/// Runs the job. Also returns what it rewrote of the tables, with the last number of each partition: `facts 3`.
#[track_caller]
fn rerun(project: &Project) -> (Outcome, Vec<String>) {
    let stamps = Stamps::of(&project.output());
    let outcome = project.submit(&[]).succeeds();
    let short = |folder: &String| match folder.split_once('/') {
        Some((table, _)) => format!("{table} {}", &folder[folder.len() - 1..]),
        None => folder.clone(),
    };
    let rewritten = stamps.rewritten(&project.output());
    (outcome, rewritten.iter().filter(|folder| !folder.starts_with("rejected")).map(short).collect())
}

#[track_caller]
fn assert_same_as_clean_run(project: &Project, folder: &str) {
    project.output().assert_same_as(&project.submit_to(folder, &[]).1);
}

fn explain_names_each_strategy_or_its_obstacle(backend: &Backend) {
    let more = r#"
        [tables.medians]
        sql = "SELECT product, median(amount) AS amount FROM facts GROUP BY product"
        [tables.running]
        partition_by = ["sold"]
        sql = "SELECT sold, sum(amount) OVER (ORDER BY sold) AS amount FROM daily"
    "#;
    let project = five_days(backend);
    let explained = project.job(&(job() + more)).run_alone(&["explain", "job.toml", "--json"], "").succeeds().report();
    let tables = explained["tables"].as_array().unwrap().iter();
    let tables = BTreeMap::from_iter(tables.map(|table| (table["name"].as_str().unwrap(), table)));
    let strategies =
        ["facts", "daily", "rolling", "totals", "medians", "running"].map(|name| &tables[name]["strategy"]);
    assert_eq!(json!(strategies), json!(["by_partition", "by_lineage", "by_lineage", "merged", "whole", "whole"]));
    assert_eq!(tables["facts"]["dimensions"], json!(["products"]));
    for (name, operator) in [("medians", "median"), ("running", "window")] {
        assert!(tables[name]["why_whole"].as_str().unwrap().contains(operator), "{}", tables[name]);
    }
}

fn a_new_day_reads_and_writes_only_what_it_reaches(backend: &Backend) {
    let (project, clean) = (five_days(backend), five_days(backend));
    for day in 1..=4 {
        project.spoil(&format!("data/lines/2024-03-0{day}"));
        project.spoil(&format!("output/facts/year=2024/month=3/day={day}"));
    }
    project.spoil("output/daily/sold=2024-03-01");
    for project in [&project, &clean] {
        deliver(project, "lines", 6, json!([line(6, 6, "a"), line(0, 5, "sold the day before")]));
    }
    let (outcome, rewritten) = rerun(&project);
    assert_eq!(outcome.counts("lines")[0], 2);
    assert_eq!(rewritten, ["daily 5", "daily 6", "facts 6", "rolling 5", "rolling 6", "totals"]);

    let (_, clean) = clean.submit_to("clean", &[]);
    for table in ["rolling", "totals"] {
        assert_eq!(project.output().table(table).sorted(), clean.table(table).sorted(), "{table}");
    }
}

fn a_changed_product_redoes_only_the_days_that_have_it(backend: &Backend) {
    let project = five_days(backend);
    stock(&project, [0, 1, 2, 3, 5, 6, 7].map(|product| (product, 10)));
    let (outcome, rewritten) = rerun(&project);
    assert_eq!((outcome.counts("lines")[0], rewritten), (0, Vec::<String>::new()), "a product that nobody bought");

    stock(&project, [0, 1, 2, 3, 5, 6].map(|product| (product, if product == 2 { 99 } else { 10 })));
    let (outcome, rewritten) = rerun(&project);
    assert_eq!(outcome.counts("lines")[0], 0);
    assert_eq!(rewritten, ["daily 2", "facts 2", "rolling 2", "rolling 3", "totals"]);
    assert_same_as_clean_run(&project, "repriced");

    stock(&project, [0, 2, 3, 4, 5, 6].map(|product| (product, if product == 2 { 99 } else { 10 })));
    let (outcome, rewritten) = rerun(&project);
    assert_eq!(
        outcome.counts("lines"),
        [4, 3, 1, 0],
        "the first day has lost a product, and the fourth has gained one"
    );
    assert_eq!(Vec::from_iter(rewritten.iter().filter(|unit| unit.starts_with("facts"))), ["facts 1", "facts 4"]);
    assert_same_as_clean_run(&project, "restocked");
}

fn a_partition_with_the_same_rows_rebuilds_nothing(backend: &Backend) {
    let project = five_days(backend);
    sell(&project, 3, "no table has this");
    let (outcome, rewritten) = rerun(&project);
    assert_eq!((processed(&outcome), rewritten), (1, vec!["facts 3".to_owned()]));
    assert_eq!(rerun(&project).1, [""; 0]);
    assert_same_as_clean_run(&project, "clean");
}

fn lost_state_is_made_again(backend: &Backend) {
    let project = five_days(backend);
    project.remove("output/_thresher/state");
    sell(&project, 6, "a");
    stock(&project, (0..=6).map(|product| (product, 10 + product / 5)));
    project.submit(&[]).succeeds();
    assert_same_as_clean_run(&project, "clean");
    project.run_alone(&["verify", "job.toml"], "").succeeds();

    project.run(&["rollback", "job.toml", "--yes"], &[]).succeeds();
    assert_eq!(project.output().table("daily").len(), 5);
    project.submit(&[]).succeeds();
    assert_same_as_clean_run(&project, "clean");
}

fn state_is_pruned_with_its_partitions(backend: &Backend) {
    let project = five_days(backend);
    let days_with_state = || {
        let folders = project.output().partitions("_thresher/state/totals");
        Vec::from_iter((1..=5).filter(|day| folders.iter().any(|folder| folder.ends_with(&format!("day={day}")))))
    };
    assert_eq!(days_with_state(), [1, 2, 3, 4, 5]);
    project.run(&["prune", "job.toml", "--before", "2024-03-03", "--yes"], &[]).succeeds();
    assert_eq!(days_with_state(), [3, 4, 5]);
    project.remove("data/lines/2024-03-01").remove("data/lines/2024-03-02");
    assert_same_as_clean_run(&project, "clean");
}

fn no_state_has_a_sensitive_day(backend: &Backend) {
    let job = format!(
        r#"
        [sources.s]
        {DATED}
        columns = {{ born = {{ type = "date", sensitive = true }} }}
        [tables.peers]
        partition_by = ["year", "month", "day"]
        sql = "SELECT year, month, day, count(*) OVER (ORDER BY born RANGE INTERVAL '2 days' PRECEDING) AS n FROM s"
        "#
    );
    let project = Project::new(backend, &job);
    deliver(&project, "s", 1, json!([{"born": "1971-02-03"}]));
    project.submit(&[]).succeeds();
    let manifest = project.output().text("_thresher/manifest-00000001.json");
    assert!(manifest.contains("peers") && !manifest.contains("1971"), "{manifest}");
}

fn special_doubles_do_not_depend_on_the_order_of_days(backend: &Backend) {
    let job = format!(
        r#"
        [sources.s]
        {DATED}
        columns = {{ k = "text", a = "double", b = "double" }}
        [tables.ratios]
        partition_by = ["year", "month", "day"]
        sql = "SELECT year, month, day, k, a / b AS r FROM s"
        [tables.extremes]
        sql = "SELECT k, CAST(min(r) AS TEXT) AS least, CAST(max(r) AS TEXT) AS most FROM ratios GROUP BY k"
        "#
    );
    let project = Project::new(backend, &job);
    let run = |day: u32, rows: &[(&str, f64, f64)]| {
        deliver(&project, "s", day, rows.iter().map(|(k, a, b)| json!({"k": k, "a": a, "b": b})).collect());
        project.submit(&[]).succeeds();
    };
    run(1, &[("nan", 5.0, 1.0), ("inf", 1.0, 0.0)]);
    run(2, &[("nan", 0.0, 0.0)]);
    run(3, &[("nan", 1.0, 1.0), ("zero", 0.0, 1.0)]);
    run(3, &[("nan", 1.0, 1.0), ("zero", 0.0, -1.0)]);
    let expected = json!([["inf", "inf", "inf"], ["nan", "1.0", "NaN"], ["zero", "-0.0", "-0.0"]]);
    assert_eq!(project.output().table("extremes").select("k, least, most"), expected);
}
