//! A wrong job file stops the job before it reads data: exit 2, the line, and a suggestion.

use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local]:
        unknown_keys_and_values,
        cycles,
        sql_that_is_no_query,
        rules_that_contradict_each_other;
    [local, cluster] because "the job file, and an error's line and suggestion, cross gRPC":
        unknown_names,
        a_job_file_over_the_limit;
}

const JOB: &str = r#"[params]
ceiling = 10
[sources.towns]
columns = { town = "text" }
[sources.sales]
partition_by = ["year"]
key = ["year", "town"]
keep = "first"
[sources.sales.columns]
year = "int"
town = { type = "text", case = "lower" }
amount = "double"
[sources.sales.checks]
low = { expect = "amount < $ceiling", on_fail = "warn" }
known = { references = "towns", on = ["town"] }
[tables.totals]
partition_by = ["town"]
sql = """
SELECT town,
       round(sum(amount)) AS total
FROM sales
GROUP BY town
"""
[tables.best]
file = "best.csv"
sql = "SELECT max(total) AS best FROM totals"
"#;

/// Replaces `right` with `wrong`, and expects an error at that line which holds the texts, in any letter case.
/// The project has no input, so a job that got as far as reading would exit with 1.
#[track_caller]
fn assert_refused(backend: &Backend, right: &str, wrong: &str, texts: &[&str]) {
    let line = 4 + JOB[..JOB.find(right).unwrap()].matches('\n').count();
    let project = Project::new(backend, &JOB.replacen(right, wrong, 1));
    let outcome = project.submit_plain(&[]).exits(2).says(&[&format!("job.toml:{line}")]);
    for text in texts {
        assert!(outcome.stderr.to_lowercase().contains(text), "expected {text:?}\n{outcome}");
    }
    assert!(outcome.stdout.is_empty() && !project.path("output").exists(), "{outcome}");
}

#[track_caller]
fn assert_suggests(backend: &Backend, right: &str, wrong: &str, meant: &str) {
    assert_refused(backend, right, wrong, &[&format!("did you mean `{meant}`")]);
}

fn unknown_keys_and_values(backend: &Backend) {
    assert_suggests(backend, "[params]", "[parms]", "params");
    assert_suggests(backend, "partition_by = [\"year\"]", "partiton_by = [\"year\"]", "partition_by");
    assert_suggests(backend, "case =", "caes =", "case");
    assert_suggests(backend, "on_fail", "onfail", "on_fail");
    assert_suggests(backend, "file =", "fiel =", "file");
    assert_suggests(backend, "\"double\"", "\"doubel\"", "double");
    assert_suggests(backend, "\"first\"", "\"frist\"", "first");
    assert_suggests(backend, "\"warn\"", "\"warm\"", "warn");
    assert_refused(backend, "\"double\"", "\"decimal(99,2)\"", &["38"]);
    assert_refused(backend, "keep = \"first\"", "keep = first", &[]);
}

fn unknown_names(backend: &Backend) {
    assert_suggests(backend, "\"year\", \"town\"", "\"year\", \"towm\"", "town");
    assert_suggests(backend, "partition_by = [\"year\"]", "partition_by = [\"yeer\"]", "year");
    assert_suggests(backend, "partition_by = [\"town\"]", "partition_by = [\"towm\"]", "town");
    assert_suggests(backend, "references = \"towns\"", "references = \"towms\"", "towns");
    assert_suggests(backend, "on = [\"town\"]", "on = [\"towm\"]", "town");
    assert_suggests(backend, "amount <", "amuont <", "amount");
    assert_suggests(backend, "$ceiling", "$cieling", "$ceiling");
    assert_suggests(backend, "sum(amount)", "sum(amuont)", "amount");
    assert_suggests(backend, "round(", "ruond(", "round");
    assert_suggests(backend, "FROM sales", "FROM salse", "sales");
}

fn cycles(backend: &Backend) {
    assert_refused(backend, "FROM totals", "FROM best", &["best"]);
    let refers_back = "town = \"text\" }\nchecks.sold = { references = \"sales\", on = [\"town\"] }";
    for (right, wrong, names) in
        [("FROM sales", "FROM sales, best", ["totals", "best"]), ("town = \"text\" }", refers_back, ["towns", "sales"])]
    {
        let project = Project::new(backend, &JOB.replacen(right, wrong, 1));
        project.submit_plain(&[]).exits(2).says(&["job.toml:", "cycle"]).says(&names);
    }
}

fn sql_that_is_no_query(backend: &Backend) {
    for sql in [
        "DROP TABLE totals",
        "INSERT INTO totals SELECT * FROM totals",
        "CREATE TABLE copy AS SELECT 1",
        "SELECT * INTO copy FROM totals",
        "COPY totals TO 'copy.csv'",
        "SET datafusion.execution.batch_size = 1",
        "EXPLAIN SELECT 1",
        "SELECT 1; SELECT 2",
        "SELECT * FROM 'job.toml'",
        "SELECT max(total FROM totals",
        "",
    ] {
        assert_refused(backend, "SELECT max(total) AS best FROM totals", sql, &[]);
    }
}

fn rules_that_contradict_each_other(backend: &Backend) {
    assert_refused(backend, "keep = \"first\"", "key_within = 'P7D'", &["key_within"]);
    assert_refused(backend, "keep = \"first\"", "max_rejected_percent = 101", &["100"]);
    assert_refused(backend, "amount < $ceiling", "amount + 1", &[]);
    assert_refused(backend, "amount < $ceiling", "sum(amount) > 0", &[]);
    assert_refused(backend, "best.csv", "best.xlsx", &[".csv", ".json", ".parquet"]);
    assert_refused(backend, "best.csv", "../best.csv", &[]);
    assert_refused(backend, "[tables.best]", "[tables.rejected]", &["rejected"]);
    assert_refused(backend, "[tables.best]", "[tables.sales]", &["sales"]);
}

fn a_job_file_over_the_limit(backend: &Backend) {
    // Without the padding, the job is sound and fails only for want of input.
    Project::new(backend, JOB).submit(&[]).exits(1);
    Project::new(backend, &format!("{JOB}#{}", "x".repeat(1 << 20))).submit(&[]).exits(2).says(&["job.toml", "MiB"]);
}
