//! Exit codes, what goes to which stream, and the run report.

use regex::Regex;
use serde_json::json;
use thresher_tests::program::run;
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local, cluster] because "reports and errors reach the client over gRPC":
        the_report_has_its_fields,
        json_gives_a_report_for_a_wrong_job_file,
        json_gives_a_report_when_the_run_fails;
    [local, cluster; extended: s3] because "the service stores reports, and a store has no folder to miss":
        each_run_stores_its_report,
        an_error_goes_to_stderr;
}

fn project(backend: &Backend) -> Project<'_> {
    let job = "[sources.s.columns]\nn = 'int'\n[tables.t]\nsql = 'SELECT * FROM s'";
    let project = Project::new(backend, job);
    project.input("s/a.jsonl", "{\"n\": 1}\n{\"n\": 2}\n{}\n");
    project
}

fn the_report_has_its_fields(backend: &Backend) {
    let outcome = project(backend).submit(&[]).succeeds();
    let report = outcome.report();
    assert_eq!(json!([report["format"], report["job"], report["status"]]), json!([1, "test", "succeeded"]));
    assert!(Regex::new(r"^\d{8}T\d{6}Z-[0-9a-f]{4,}$").unwrap().is_match(report["run"].as_str().unwrap()), "{outcome}");
    assert_eq!((outcome.counts("s"), outcome.checks("s")), ([3, 2, 1, 0], json!({"n.missing": 1})));
    assert_eq!(report["tables"]["t"]["rows"], 2);
    assert_eq!(json!([report["partitions"]["processed"], report["partitions"]["skipped"]]), json!([1, 0]));
    assert_eq!(report["warnings"], json!([]));
    assert_eq!(report.get("error"), None);

    let tasks = report["tasks"].as_array().unwrap();
    assert!(tasks.iter().any(|task| task["stage"] == "judge s" && task["rows"] == 3), "{outcome}");
    for task in tasks {
        assert!(task["worker"].is_string() && task["millis"].is_u64() && task["attempt"] == 1, "{task}");
    }
}

fn each_run_stores_its_report(backend: &Backend) {
    let project = project(backend);
    let reports = [project.submit(&[]).succeeds().report(), project.submit(&[]).succeeds().report()];
    assert_ne!(reports[0]["run"], reports[1]["run"]);
    for report in reports {
        let stored = project.output().json(&format!("_runs/{}/report.json", report["run"].as_str().unwrap()));
        assert_eq!(stored, json!([report]));
    }
}

fn json_gives_a_report_when_the_run_fails(backend: &Backend) {
    let project = project(backend);
    let unwritable = project.submit(&["--output", "job.toml/output"]).exits(1);
    let missing = project.remove("data/s").submit(&[]).exits(1);
    for (outcome, named) in [(unwritable, "job.toml/output"), (missing, "data/s")] {
        let report = outcome.report();
        assert_eq!(json!([report["format"], report["job"], report["status"]]), json!([1, "test", "failed"]));
        assert!(report["error"].to_string().contains(named), "{outcome}");
    }
}

fn json_gives_a_report_for_a_wrong_job_file(backend: &Backend) {
    let project = Project::new(backend, "[sources.s.columns]\nn = 'integr'");
    let wrong = project.submit(&[]).exits(2);
    let missing = project.remove("job.toml").submit(&[]).exits(2);
    for (outcome, named) in [(wrong, "integr"), (missing, "job.toml")] {
        assert_eq!(outcome.report()["status"], "failed");
        assert!(outcome.report()["error"].to_string().contains(named), "{outcome}");
    }
}

fn an_error_goes_to_stderr(backend: &Backend) {
    let outcome = project(backend).remove("data/s").submit_plain(&[]).exits(1).says(&["data/s"]);
    assert_eq!(outcome.stdout, "");
}

#[test]
fn a_wrong_call_exits_with_2() {
    let project = project(&Backend::Local);
    for (flags, named) in [
        (&["--thraeds", "2"][..], "--threads"),
        (&["--threads", "0"], "--threads"),
        (&["--memory", "plenty"], "--memory"),
        (&["--date", "2023-02-29"], "YYYY-MM-DD"),
        (&["--set", "word"], "NAME=VALUE"),
        (&["--set", "undeclared=1"], "undeclared"),
        (&["--full-refresh", "--partition", "n=1"], "--partition"),
    ] {
        project.submit_plain(flags).exits(2).says(&[named]);
    }
    for arguments in [&[][..], &["submit"], &["sumbit", "job.toml"]] {
        run(&mut project.coordinator(arguments)).exits(2).says(&["submit"]);
    }
    assert_eq!(project.output().published(), [""; 0]);
}

#[test]
fn help_names_the_flags() {
    let help = run(&mut Project::empty(&Backend::Local).coordinator(&["submit", "--help"])).succeeds();
    for flag in ["--input", "--output", "--set", "--json", "--date", "--ignore-gates", "--threads", "--memory"] {
        assert!(help.stdout.contains(flag), "{flag}\n{help}");
    }
}
