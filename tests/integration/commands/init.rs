//! `init`: the job that it prints runs as it is, and with every suggestion taken.

use serde_json::{Value, json};
use thresher_tests::input::{gzip, jsonl, parquet};
use thresher_tests::program::run;
use thresher_tests::{Backend, Outcome, Project, extended};

extended! {
    because "it needs S3": data_in_s3_is_sampled_where_it_lies;
}

/// Fits a job to `data` and runs it. Gives the job and the run.
#[track_caller]
fn fitted(project: &Project, data: &str) -> (String, Outcome) {
    let job = run(&mut project.coordinator(&["init", data])).succeeds().stdout;
    let is_suggestion = |line: &&str| line.split_once(" = ").is_some_and(|(key, _)| !key.contains(' '));
    let taken = job.lines().map(|line| line.strip_prefix("# ").filter(is_suggestion).unwrap_or(line));
    project.write("all.toml", taken.collect::<Vec<_>>().join("\n"));
    run(&mut project.coordinator(&["submit", "all.toml", "--output", "other", "--ignore-gates"])).succeeds();
    let outcome = project.write("job.toml", &job).submit(&[]).succeeds();
    (job, outcome)
}

#[track_caller]
fn has(job: &str, lines: &[&str]) {
    for line in lines {
        assert!(
            job.lines().any(|own| own.split("  #").next().unwrap().trim_end() == *line),
            "{line}\nis not in\n{job}"
        );
    }
}

#[test]
fn a_spreadsheet_s_export_gets_its_types_and_its_key() {
    let mut csv = String::from("Orders, by day;;;;;;;\nOrder ID;ZIP;Day;Amount;Paid;Wait;Note;Country\n");
    for row in 1..=40 {
        let amount = if row == 7 {
            "oops".into()
        } else if row == 8 {
            "-".into()
        } else {
            format!("1.00{},50", row % 10)
        };
        let (paid, note) = if row % 2 == 0 { ("yes", "call") } else { ("no", "") };
        csv += &format!("{row};{:05};{:02}/03/2024;{amount};{paid};PT{row}M;{note};DE\n", row * 100, 1 + row % 28);
    }
    let project = Project::empty(&Backend::Local);
    let (job, outcome) = fitted(project.write("Orders 2024.csv", csv), "Orders 2024.csv");
    has(
        &job,
        &[
            r#"path = "Orders 2024.csv""#,
            r#"key = ["order_id"]"#,
            r#"decimal = ",""#,
            r#"order_id = "int""#,
            r#"zip = { type = "text", digits = 5 }"#,
            r#"day = { type = "date", format = "%d/%m/%Y" }"#,
            r#"amount = "text""#,
            r#"paid = "bool""#,
            r#"wait = "duration""#,
            r#"note = { type = "text", optional = true }"#,
            r#"# wait_at_most_a_week = "wait <= 7 * 24 * 3600""#,
        ],
    );
    assert!(job.contains(r#"as { type = "double", missing = ["-"] }, 1 would be rejected, such as "oops""#), "{job}");
    assert_eq!(outcome.counts("orders_2024"), [40, 40, 0, 0]);
    assert_eq!(
        project.output().table("clean_orders_2024").select("order_id, zip, amount")[0],
        json!([1, "00100", "1.001,50"])
    );
}

#[test]
fn the_examples_data_gives_their_sources_and_partitions() {
    let project = Project::example(&Backend::Local, "crops");
    let (job, outcome) = fitted(&project, "data");
    has(&job, &["[sources.crop_yield]", "[sources.county_crop_abandonment]", r#"partition_by = ["harvest_year"]"#]);
    assert_eq!(outcome.counts("crop_yield")[0], 24);
    assert_eq!(project.output().partitions("clean_crop_yield"), ["harvest_year=2023", "harvest_year=2024"]);

    let (job, _) = fitted(&Project::example(&Backend::Local, "recipes"), "data");
    has(&job, &[r#"partition_by_date = ["year", "month", "day"]"#]);
}

#[test]
fn files_are_sorted_into_sources_by_their_columns_and_folders() {
    let customers: Vec<Value> = (0..30).map(|id| json!({"customer_id": id, "name": "x"})).collect();
    let project = Project::empty(&Backend::Local);
    project
        .input("customers.parquet", parquet(customers.into()))
        .input("README.md", "a,b\n1,2\n")
        .input("empty.csv", "");
    project
        .input("sales/a-1.csv", "sale,customer_id\n1,2\n2,2\n")
        .input("sales/a-2.csv.gz", gzip("Sale,Customer ID,tip\n3,4,1.5\n"));
    let event = |year: &str| jsonl(json!([{"year": year, "user": {"id": 7, "tags": ["a", "b"]}, "items": [{"n": 1}]}]));
    project
        .input("deep/events/2024/01/30/a.json", event("lunar"))
        .input("deep/events/2024/01/31/a.json", event("solar"));
    project.input("stock/shop=a/x.csv", "n\n1\n").input("stock/shop=__HIVE_DEFAULT_PARTITION__/x.csv", "n\n2\n");

    run(&mut project.coordinator(&["init", "data"])).says(&["README.md was skipped", "empty.csv was skipped"]);
    let (job, outcome) = fitted(&project, "data");
    has(
        &job,
        &[
            r#"path = "customers.parquet""#,
            r#"tip = { type = "double", optional = true }"#,
            r#"# is_in_customers = { references = "customers", on = ["customer_id"] }"#,
            r#"path = "deep/events""#,
            r#"partition_by_date = ["folder_year", "folder_month", "folder_day"]"#,
            r#"user_id = { type = "int", from = ["user.id"] }"#,
            r#"shop = { type = "text", optional = true }"#,
        ],
    );
    let counts = ["customers", "sales", "events", "stock"].map(|source| outcome.counts(source));
    assert_eq!(counts, [[30, 30, 0, 0], [3, 3, 0, 0], [2, 2, 0, 0], [2, 2, 0, 0]]);
    assert_eq!(
        project.output().table("clean_events").select("year, user_tags, items")[0],
        json!(["lunar", ["a", "b"], [{"n": 1}]])
    );
}

#[test]
fn names_and_values_stay_text_in_toml_and_sql() {
    let record = json!({"select": "it's\" # ]\n[x", "a\"\\b": 1, "_raw": 2, "größe": 3, "1": 4, "?": 5, "user": 6, "\u{1b}[31m": 7});
    let project = Project::empty(&Backend::Local);
    project.input("order/x\"; '.jsonl", jsonl(vec![record; 6].into())).input("rejected/x.csv", "a_b,aB,A b\n1,2,3\n");
    let (job, outcome) = fitted(&project, "data");
    assert!(!job.contains(|c: char| c.is_control() && c != '\n'), "{job:?}");
    assert_eq!(outcome.counts("order"), [6, 6, 0, 0]);
    let row =
        project.output().table("clean_order").select("select, a_b, raw, größe, column_1, column, user, column_31m");
    assert_eq!(row[0], json!(["it's\" # ]\n[x", 1, 2, 3, 4, 5, 6, 7]));
    assert_eq!(project.output().table("clean_rejected_2").select("a_b, a_b_2, a_b_3"), json!([[1, 2, 3]]));
}

#[test]
fn dated_sources_get_freshness_and_volume_and_personal_columns_a_note() {
    let project = Project::empty(&Backend::Local);
    let rows = "a@b.example,+44 20 7946 0000,4111 1111 1111 1111,2024-03-01T10:00:00\n".repeat(10);
    project.input("orders/2024/03/01/a.csv", format!("contact,reach,paid_with,at\n{rows}"));
    project.input("visits/2024/03/01/a.csv", "page\nhome\n").input("pages/a.csv", "title\nHome\n");
    let (job, _) = fitted(&project, "data");
    for (column, kind) in [("contact", "e-mail addresses"), ("reach", "phone numbers"), ("paid_with", "card numbers")] {
        assert!(
            job.lines().any(|line| line.starts_with(column) && line.contains(&format!("# likely {kind}"))),
            "{job}"
        );
    }
    assert!(!job.contains("4111") && !job.contains("a@b"), "{job}");
    assert!(job.contains(r#"newest = "at""#) && job.contains(r#"newest = "make_date(year, month, day)""#), "{job}");
    assert_eq!(job.matches("\n# usual_volume = ").count(), 2, "{job}");

    project.write("job.toml", job.replace("# is_fresh", "is_fresh").replace("# usual_volume", "usual_volume"));
    assert_eq!(project.submit(&["--date", "2024-03-02"]).succeeds().warnings().matches("is_fresh").count(), 0);
    assert_eq!(project.submit(&["--date", "2024-03-03"]).succeeds().warnings().matches("is_fresh").count(), 2);
}

#[test]
fn a_date_that_reads_two_ways_is_not_guessed() {
    let project = Project::empty(&Backend::Local);
    let (job, _) = fitted(project.input("a.csv", "day,n\n03/04/2019,1\n"), "data");
    has(&job, &[r#"day = "text""#]);
    assert!(
        job.contains(r#"format = "%d/%m/%Y" }, but 03/04/2019 is ambiguous, and the format may be "%m/%d/%Y""#),
        "{job}"
    );
}

#[test]
fn the_job_and_its_output_may_lie_in_the_data() {
    let project = Project::empty(&Backend::Local);
    let (first, _) = fitted(project.write("a.csv", "n\n1\n"), "a.csv");
    project.remove("other").remove("all.toml").write("job.toml", "");
    let second = run(&mut project.coordinator(&["init", "."])).succeeds();
    assert_eq!((second.stdout.matches("[sources.").count(), &*second.stderr), (first.matches("[sources.").count(), ""));
}

fn data_in_s3_is_sampled_where_it_lies() {
    let backend = Backend::s3(0);
    let Backend::S3(_, s3) = &backend else { unreachable!() };
    let project = Project::example(&backend, "crops");
    s3.upload(&project.path("data"), project.name());
    let job = run(project.coordinator(&["init", &s3.url(project.name())]).envs(s3.variables())).succeeds().stdout;
    has(&job, &[&format!("input = \"{}\"", s3.url(project.name())), r#"land_area = "double""#]);
}

#[test]
fn what_is_no_data_is_refused() {
    let project = Project::empty(&Backend::Local);
    project.write("notes/a.txt", "Dear all,\nhello\n").write("cut.parquet", "PAR1\0\0\0");
    project.write("lists.json", "{\"data\": [{}]}");
    for (data, cause) in [
        ("absent", "no such file"),
        ("notes", "holds no data"),
        ("cut.parquet", "cut.parquet"),
        ("lists.json", "no field"),
    ] {
        let outcome = run(&mut project.coordinator(&["init", data])).exits(1).says(&[data, cause, "help: "]);
        assert_eq!(outcome.stdout, "");
    }
}
