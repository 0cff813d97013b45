//! A marked value in a sensitive column, or in an undeclared one, shows nowhere but in the tables that select it.

use std::fmt::Write;
use std::path::Path;

use serde_json::json;
use thresher_tests::input::{jsonl, parquet};
use thresher_tests::program::run;
use thresher_tests::{Backend, Project, Rows};

use super::alerts::Webhook;

/// Every secret has these digits, so that it is found as text and as a number.
const MARK: &str = "7391";
/// The other values have this, which shows that the search finds what is there.
const VISIBLE: &str = "plain-to-see";

const SOURCES: &str = r#"
    [alert]
    webhook_env = "HOOK"
    on = ["failed", "gated", "warned"]
    [sources.known.columns]
    card = { type = "text", sensitive = true }
    [sources.s]
    partition_by_date = ["year", "month", "day"]
    key = ["year", "month", "day", "card"]
    max_rejected_percent = 1
    [sources.s.columns]
    n = "int"
    note = { type = "text", optional = true }
    card = { type = "text", sensitive = true }
    pay = { type = "double", optional = true, sensitive = true, on_invalid = "warn" }
    born = { type = "date", optional = true, sensitive = true }
    wait = { type = "duration", optional = true, sensitive = true }
    [sources.s.checks]
    short = { expect = "length(card) < 17 AND note IS NULL", on_fail = "warn", max_percent = 1 }
    positive = { expect = "n > 0 OR card = ''", on_fail = "fail" }
    is_known = { references = "known", on = ["card"], on_fail = "warn" }
    highest = { metric = "max(pay)", max = 1 }
    usual = { metric = "sum(pay)", like_previous = 1, min_history = 1, tolerance_percent = 0 }
    broken = { metric = "sum(CAST(card AS INT))", min = 0 }
    young = { newest = "born + INTERVAL '1 year'", within = "P1D" }
    [tables.cards]
    sql = "SELECT n, note, card, pay FROM s"
    key = ["n"]
    checks.low = "pay < 1"
    checks.is_known = { references = "known", on = ["card"] }
    checks.none = { no_rows = "SELECT upper(c.card), note, (SELECT max(pay) FROM s) FROM cards c" }
    checks.broken = { no_rows = "SELECT CAST(card AS INT) FROM cards" }
    checks.same = { equals = "old" }
    [tables.made_from_cards]
    sql = """
    WITH long AS (SELECT n, 'card ' || card AS text, lag(pay) OVER (ORDER BY n) AS before FROM cards)
    SELECT note AS text, NULL AS before, named_struct('x', note) AS nested FROM cards
    UNION ALL SELECT unnest([text]), before, named_struct('x', text) FROM long
    """
    checks.empty = { expect = "text IS NULL", on_fail = "warn" }
"#;

fn project() -> Project<'static> {
    let project = Project::new(&Backend::Local, SOURCES);
    let card = |index: u32| format!("card-{MARK}-secret-{index}");
    let mut csv = "n,note,card,pay,born,wait,other\n".to_owned();
    for (index, n, pay, born, wait) in [
        (1, "1", "7391.25", "1973-09-01", ""),
        (1, "2", "", "", ""),
        (2, "1", "x7391", "", ""),
        (3, "-1", "", "", ""),
        (4, "none", "", "", ""),
        (5, "", "", "", ""),
        (6, "6", "", "7391st", ""),
        (7, "7", "", "", "P7391M"),
    ] {
        writeln!(csv, "{n},{VISIBLE},{},{pay},{born},{wait},other-{MARK}", card(index)).unwrap();
    }
    writeln!(csv, "8,,{},,,,other-{MARK},one too many\n9,\"{}", card(8), card(9)).unwrap();
    let record = |n, card| json!({"n": n, "note": VISIBLE, "card": card, "pay": 17391.5, "other": {"deep": MARK}});
    let records = json!([record("1", card(1)), record("x", card(2))]);
    let nested = json!([{"n": {"deep": MARK}, "note": {"deep": MARK}, "card": [{"deep": MARK}]}]);
    let json = format!("{}{}{{\"card\": \"{}\n", jsonl(records.clone()), jsonl(nested), card(3));
    project
        .input("s/2024/03/01/a.csv", &csv)
        .input("s/2024/03/02/a.jsonl", json)
        .input("s/2024/03/03/a.parquet", parquet(records));
    project.input("s/undated.csv", &csv).input("known/a.csv", format!("card\n{}\n", card(20)));
    project.write("old/a.csv", format!("n,note,card,pay\n1,{VISIBLE},{},7391\n", card(30)));
    project
}

/// Runs the job into every kind of failure, and returns all that was printed, sent and stored.
fn drive_failures(flags: &[String], variables: &[(&str, String)], webhook: &Webhook) -> String {
    let (project, mut seen) = (project(), String::new());
    let mut submit = |code, says: &[&str], more: &[&str]| {
        let mut command = project.submission("job.toml", &[&["--date", "2024-03-04"], more].concat());
        let outcome =
            run(command.args(flags).env("HOOK", &webhook.url).envs(variables.iter().cloned())).exits(code).says(says);
        let alerts = webhook.bodies();
        assert_eq!(alerts.len(), 1, "{outcome}");
        writeln!(seen, "{}{}{}{}", outcome.stdout, outcome.stderr, alerts[0], stored_text(&project.path("output")))
            .unwrap();
    };
    let checks = [
        "short",
        "positive",
        "highest",
        "usual",
        "broken",
        "young",
        "duplicate_key",
        "low",
        "is_known",
        "none",
        "same",
    ];
    submit(3, &checks, &[]);
    submit(0, &["months and years"], &["--ignore-gates"]);
    assert!(project.output().table("cards").column("card").to_string().contains(MARK));

    for sql in [
        "SELECT CAST(text AS INT) AS x FROM made_from_cards WHERE text LIKE 'card%'",
        "SELECT n FROM s WHERE to_date(card) IS NULL",
    ] {
        project.job(&format!("{SOURCES}[tables.failing]\nsql = \"{sql}\""));
        submit(1, &["building failing failed", "no value is shown"], &["--ignore-gates", "--json"]);
    }
    let asked = project.run_alone(&["query", "job.toml", "SELECT CAST(card AS INT) FROM cards"], "");
    assert_no_secret(&asked.exits(1).stderr);
    project.job(SOURCES);
    for (content, cause) in [
        (format!("1,x,card-{MARK}\n"), "no header"),
        (format!("1,note,card-{MARK}\n"), "lacks the required"),
        ("n,card,born\n1,x,01/02/7391\n".into(), "ambiguous"),
    ] {
        project.input("s/2024/03/01/b.csv", content);
        submit(1, &[cause], &[]);
    }
    seen.replace(project.name(), "")
}

/// Every file of an output as text, apart from the tables.
fn stored_text(folder: &Path) -> String {
    let text = |path: std::path::PathBuf| match path.file_name().unwrap().to_str().unwrap() {
        "cards" | "made_from_cards" if folder.ends_with("output") => String::new(),
        _ if path.is_dir() => stored_text(&path),
        name if name.ends_with(".parquet") => json!(Rows::read(&path).sorted()).to_string(),
        _ => String::from_utf8_lossy(&std::fs::read(&path).unwrap()).into_owned(),
    };
    std::fs::read_dir(folder).unwrap().map(|entry| text(entry.unwrap().path())).collect()
}

/// Digests, ids and times have the digits by chance, so a secret is the mark as the input has it.
#[track_caller]
fn assert_no_secret(text: &str) {
    for secret in [
        "-7391-",
        "other-7391",
        "x7391",
        "7391st",
        "P7391M",
        "/7391",
        "\"7391\"",
        "7391.25",
        "7,391",
        "17391.5",
        "= 7391",
        "card-7391",
        "1973-09",
        "1974-0",
    ] {
        let found = text.to_lowercase().find(&secret.to_lowercase());
        assert!(
            found.is_none(),
            "{secret} in {}",
            &text[text.floor_char_boundary(found.unwrap().saturating_sub(400))..][..600]
        );
    }
}

#[test]
fn a_local_run_keeps_secrets() {
    let seen = drive_failures(&[], &[], &Webhook::start(&[]));
    assert!(seen.contains(VISIBLE) && seen.contains("[sensitive]"));
    assert_no_secret(&seen);
}

mod extended {
    use thresher_tests::Cluster;
    use thresher_tests::collector::Collector;
    use thresher_tests::probe::get;
    use thresher_tests::program::Running;

    use super::*;

    #[test]
    fn a_cluster_keeps_secrets_from_its_logs_spans_and_metrics() {
        let (collector, webhook) = (Collector::start(), Webhook::start(&[]));
        let variables = [collector.variables("grpc"), vec![("HOOK", webhook.url.clone())]].concat();
        let cluster = Cluster::serve_with("127.0.0.1:0", &["--http", "127.0.0.1:0"], Vec::new(), variables.clone());
        let (url, worker) =
            (cluster.coordinator.await_log("serving HTTP on "), Running::start(&mut cluster.worker_command()));
        let mut seen = drive_failures(&cluster.flags(), &variables, &webhook);
        seen += &drive_failures(&[], &variables, &webhook);

        collector.await_text("building failing failed");
        let [metrics, page] = ["/metrics", "/"].map(|path| get(&format!("{url}{path}")).body);
        assert!(worker.log().contains("no value is shown") && metrics.contains("thresher_check_value"));
        [seen, cluster.coordinator.log(), worker.log(), metrics, page, collector.text()]
            .iter()
            .for_each(|text| assert_no_secret(text));
    }
}
