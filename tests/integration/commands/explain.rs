//! `explain`: it changes nothing, and the next run does what it said.

use serde_json::{Value, json};
use thresher_tests::input::gzip;
use thresher_tests::program::run;
use thresher_tests::{Backend, Outcome, Project, extended};

extended! {
    because "it needs S3": a_run_on_s3_does_what_was_foretold;
}

const JOB: &str = r#"
    [params]
    least = 0
    [sources.shops]
    columns = { shop = "int" }
    [sources.sales]
    partition_by_date = ["y", "m", "d"]
    columns = { shop = "int", n = "int", note = { type = "text", optional = true } }
    checks = { known = { references = "shops", on = ["shop"] } }
    [tables.daily]
    partition_by = ["y", "m", "d"]
    sql = "SELECT y, m, d, sum(n) AS n FROM sales WHERE n > $least GROUP BY 1, 2, 3"
    [tables.ranked]
    partition_by = ["y"]
    sql = "SELECT y, rank() OVER (ORDER BY n) AS place FROM daily"
    [tables.all_shops]
    file = "shops.csv"
    sql = "SELECT * FROM shops"
"#;

fn project(backend: &Backend) -> Project<'_> {
    let project = Project::new(backend, JOB);
    project.input("shops/a.csv", "shop\n1\n");
    for day in ["01", "02"] {
        project.input(&format!("sales/2024/01/{day}/a.csv"), "shop,n\n1,5\n2,6\n");
    }
    project
}

fn explain(project: &Project, flags: &[&str]) -> Outcome {
    project.run_alone(&[&["explain", "job.toml"], flags].concat(), "")
}

/// Explains a run and then makes it. Gives the fate of each day, and the tables that are built, with their reasons.
#[track_caller]
fn foretold(project: &Project, flags: &[&str]) -> Value {
    foretold_but_for(project, flags, &[])
}

/// The run finds that the `spared` tables would get the rows that they have, which only rows can show.
#[track_caller]
fn foretold_but_for(project: &Project, flags: &[&str], spared: &[&str]) -> Value {
    let before = project.path("output").exists().then(|| project.output().snapshot());
    let forecast = explain(project, &[flags, &["--json"]].concat()).succeeds().report();
    before.iter().for_each(|before| project.output().assert_unchanged(before));
    let report = project.submit(flags).succeeds().report();

    let list = |value: &Value| value.as_array().unwrap().clone();
    for source in list(&forecast["sources"]) {
        let running = list(&source["partitions"]).into_iter().filter(|partition| partition["runs"] == true);
        let files: u64 = running.map(|partition| partition["files"].as_u64().unwrap()).sum();
        assert_eq!(report["sources"][source["name"].as_str().unwrap()]["files"], files, "{forecast:#}");
    }
    let mut tables = serde_json::Map::new();
    for table in list(&forecast["tables"]) {
        let name = table["name"].as_str().unwrap();
        assert_eq!(
            report["tables"][name]["rebuilt"],
            table["rebuilt"] == true && !spared.contains(&name),
            "{name}\n{forecast:#}"
        );
        tables.extend((table["rebuilt"] == true).then(|| (name.to_owned(), table["why"].clone())));
    }
    let days: Vec<_> = list(&forecast["sources"][1]["partitions"]).iter().map(|day| day["why"].clone()).collect();
    json!([days, tables])
}

#[test]
fn a_run_does_what_was_foretold() {
    let project = project(&Backend::Local);
    let all_new = |why: &str| json!({"daily": why, "ranked": why, "all_shops": why});
    let follow = json!({"daily": "sales would change", "ranked": "daily would change"});
    assert_eq!(
        foretold(&project, &["--date", "2024-01-01"]),
        json!([["new", "new, but dated after --date"], all_new("new")])
    );
    assert_eq!(foretold(&project, &[]), json!([["unchanged", "new"], follow]));
    assert_eq!(foretold(&project, &[]), json!([["unchanged", "unchanged"], {}]));

    project.input("sales/2024/01/01/late.csv", "shop,n\n1,7\n");
    let named = ["--partition", "date=2024-01-02"];
    assert_eq!(
        foretold_but_for(&project, &named, &["ranked"]),
        json!([["changed, but not named by --partition", "named by --partition"], follow])
    );
    assert_eq!(foretold(&project, &[]), json!([["1 file new", "unchanged"], follow]));

    let forecast = foretold_but_for(&project, &["--set", "least=1"], &["ranked"]);
    assert!(
        forecast[1]["daily"].to_string().contains("a parameter") && forecast[1].get("all_shops").is_none(),
        "{forecast}"
    );
    project.input("shops/a.csv", "shop\n1\n2\n");
    assert_eq!(foretold(&project, &[])[0], json!(["what it references changed", "what it references changed"]));

    project.remove("data/sales/2024/01/01").job(&JOB.replace("n = \"int\"", "n = \"double\""));
    let days = foretold(&project, &[])[0].clone();
    assert_eq!(days, json!(["its rules changed", "its rules changed"]));
    assert_eq!(foretold(&project, &["--full-refresh"]), json!([["--full-refresh"], all_new("--full-refresh")]));
}

fn a_run_on_s3_does_what_was_foretold() {
    let backend = Backend::s3(0);
    let project = project(&backend);
    assert_eq!(foretold(&project, &[])[0], json!(["new", "new"]));
    assert_eq!(foretold(&project, &[]), json!([["unchanged", "unchanged"], {}]));
}

#[test]
fn it_shows_how_tables_are_built_and_makes_no_output() {
    let project = project(&Backend::Local);
    let text = explain(&project, &[]).succeeds().stdout;
    for part in [
        "date=2024-01-02",
        "table daily: built by partition",
        "reads sales, 4 of 6 columns: n, y, m, d\n   where n > 0\n",
        "table ranked: built whole, because its plan does not show",
        "table all_shops: built whole, because it is one file",
        "Aggregate: ",
    ] {
        assert!(text.contains(part), "{part}\nis not in\n{text}");
    }
    assert!(!project.path("output").exists());
}

#[test]
fn a_file_that_cannot_be_cut_shows_as_skew() {
    let (project, rows) =
        (project(&Backend::Local), format!("shop,n\n{}", (0..20_000).map(|n| format!("1,{n}\n")).collect::<String>()));
    let flags = ["--json", "--threads", "4", "--split-size", "10KiB"];
    let sales = || explain(&project, &flags).succeeds().report()["sources"][1].clone();
    project.input("sales/2024/01/01/a.csv", &rows);
    let even = sales();
    assert!(
        even["skew"].as_f64() < Some(1.4) && even["splits"].as_array().unwrap().len() > 10 && even["uncut"].is_null(),
        "{even}"
    );
    project.input("sales/2024/01/01/a.csv", gzip(&rows));
    let skewed = sales();
    assert!(skewed["skew"].as_f64() > Some(3.5) && skewed["uncut"] == "sales/2024/01/01/a.csv", "{skewed}");
}

#[test]
fn it_checks_a_job_file_with_or_without_its_input() {
    let project = project(&Backend::Local);
    explain(project.remove("data/shops"), &[]).exits(1).says(&["`shops` is missing"]);
    assert_eq!(explain(&project, &["--job-only", "--input", "s3://never-asked/x"]).succeeds().stderr, "");
    explain(project.remove("data"), &[]).succeeds().says(&["only the job file was checked"]);
    explain(&project, &["--input", "typo"]).exits(1).says(&["typo"]);

    project.job(&JOB.replace("sum(n)", "sum(m2)"));
    for flags in [&[][..], &["--job-only"]] {
        run(project.coordinator(&["explain", "job.toml"]).args(flags))
            .exits(2)
            .says(&["job.toml, line", "unknown column `m2`"]);
    }
}
