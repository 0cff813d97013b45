//! CSV, JSON and job files, and what the report says of them.

use std::fs;

use serde_json::json;
use thresher_tests::input::gzip;
use thresher_tests::program::{python, run};
use thresher_tests::{Backend, Project, scenarios};

scenarios! {
    [local]:
        the_crop_job_runs_on_one_csv_a_source,
        durations_of_recipe_sites_are_judged,
        an_old_workbook_alone_says_what_to_do,
        a_job_file_may_come_from_windows;
    [local, cluster] because "what was detected goes to the workers, and their errors come back":
        the_report_says_what_was_detected,
        numbers_and_dates_are_read_as_people_write_them,
        an_ambiguous_value_names_the_option_that_settles_it;
}

const TABLE: &str = "[tables.t]\nsql = 'SELECT * FROM s'";

fn the_crop_job_runs_on_one_csv_a_source(backend: &Backend) {
    let project = Project::example(backend, "crops");
    let (before, expected) = project.submit_to("expected", &[]);
    let sources = ["county_crop_abandonment", "crop_yield"];
    for source in sources {
        let mut command = python("tests/integration/forms/save.py");
        run(command.args(["csv", source]).current_dir(project.path("data"))).succeeds();
        project.remove(&format!("data/{source}/harvest_year=2023")).remove(&format!("data/{source}/harvest_year=2024"));
    }
    let outcome = project.submit(&[]).succeeds();
    for source in sources {
        assert_eq!((outcome.counts(source), outcome.checks(source)), (before.counts(source), before.checks(source)));
    }
    let table = "field_level_production";
    assert_eq!(project.output().table(table).sorted(), expected.table(table).sorted());
}

fn the_report_says_what_was_detected(backend: &Backend) {
    let project = Project::new(backend, &format!("[sources.s.columns]\nname = 'text'\nx = 'double'\n{TABLE}"));
    let utf16: Vec<u8> = "\u{feff}X\tName\r\n1.5\té\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    project.input("s/a.csv", b"Stock\r\n\r\nName;X\r\n\xe9;1.234,5\r\n").input("s/b.txt", utf16);
    project.input("s/c.gz", gzip("{\"name\": \"é\", \"x\": 2.5}"));
    let report = project.submit(&[]).succeeds().report();
    assert_eq!(project.output().table("t").select("name, x"), json!([["é", 1.5], ["é", 2.5], ["é", 1234.5]]));

    let mut detected = report["sources"]["s"]["detected"].as_array().unwrap().clone();
    detected.sort_by_key(|form| form["example"].to_string());
    let expected = json!([
        {"example": "s/a.csv", "files": 1, "format": "csv", "encoding": "windows-1252",
         "delimiter": ";", "decimal": ",", "header_row": 3},
        {"example": "s/b.txt", "files": 1, "format": "csv", "encoding": "utf-16le",
         "delimiter": "\t", "decimal": ".", "header_row": 1},
        {"example": "s/c.gz", "files": 1, "format": "jsonl", "encoding": "utf-8", "compression": "gzip"},
    ]);
    assert_eq!(json!(detected), expected);
}

fn numbers_and_dates_are_read_as_people_write_them(backend: &Backend) {
    let columns = "n = 'int'\nx = { type = 'double', optional = true }\nday = 'date'";
    let project =
        Project::new(backend, &format!("[sources.s]\nmissing = ['(D)']\n[sources.s.columns]\n{columns}\n{TABLE}"));
    project.input("s/a.csv", "sep=;\nn;x;day\n1.0;1.234,5;29.11.2019\n+2;1 234,5;2019/11/29\n");
    project.input("s/b.csv", "n|x|day\n3|1,234.5|11/29/2019\n4e0|1.2345e3|Nov 29, 2019\n");
    let markers = ["NA", "N/A", "null", "#N/A", "(D)"].map(|marker| format!("5,{marker},2019-11-29T23:00:00-06:00\n"));
    project.input("s/c.csv", format!("n,x,day\n{}", markers.concat()));
    assert_eq!(project.submit(&[]).succeeds().counts("s"), [9, 9, 0, 0]);
    let table = project.output().table("t");
    assert_eq!(table.column("n"), json!([1, 2, 3, 4, 5, 5, 5, 5, 5]));
    assert_eq!(table.column("x"), json!([[None; 5].to_vec(), [Some(1234.5); 4].to_vec()].concat()));
    assert_eq!(table.column("day"), json!(vec!["2019-11-29"; 9]));
}

fn an_ambiguous_value_names_the_option_that_settles_it(backend: &Backend) {
    let job =
        |option: &str, day: &str| format!("[sources.s]\n{option}\ncolumns = {{ x = 'double', day = {day} }}\n{TABLE}");
    let project = Project::new(backend, &job("", "'date'"));
    project.input("s/a.csv", "x;day\n1,234;03/04/2019\n").submit(&[]).exits(1).says(&[
        "a.csv",
        "`1,234`",
        "decimal = ",
    ]);
    project.job(&job("decimal = ','", "'date'")).submit(&[]).exits(1).says(&["a.csv", "`03/04/2019`", "`format`"]);
    project.job(&job("decimal = ','", "{ type = 'date', format = '%d/%m/%Y' }")).submit(&[]).succeeds();
    assert_eq!(project.output().table("t").select("x, day"), json!([[1.234, "2019-04-03"]]));
}

fn durations_of_recipe_sites_are_judged(backend: &Backend) {
    let valid = "P0D\nPT0H21M00S\nP0DT0H30M\nPT4200S\nPT24H\nP1W";
    let invalid = "PTH30M\nPTundefinedM\nP30M\nP2H10M\nPT-475323H41M52S\n25 minutes";
    let project = Project::new(backend, &format!("[sources.s.columns]\ntime = 'duration'\n{TABLE}"));
    let outcome = project.input("s/a.csv", format!("time\n{valid}\n{invalid}")).submit(&[]).succeeds();
    assert_eq!(project.output().table("t").column("time"), json!([0.0, 1260.0, 1800.0, 4200.0, 86_400.0, 604_800.0]));
    assert_eq!(outcome.checks("s"), json!({"time.invalid": 6}));
    outcome.says(&["`P30M`", "months"]);
}

fn an_old_workbook_alone_says_what_to_do(backend: &Backend) {
    for (file, advice) in [("a.xls", "save it as xlsx"), ("a.doc", "an old workbook or document")] {
        let project = Project::new(backend, &format!("[sources.s.columns]\nn = 'int'\n{TABLE}"));
        project
            .input(&format!("s/{file}"), b"\xd0\xcf\x11\xe0\xa1\xb1")
            .submit_plain(&[])
            .exits(3)
            .says(&[file, advice]);
    }
}

fn a_job_file_may_come_from_windows(backend: &Backend) {
    let job =
        "[sources.s.columns]\nn = 'int'\n[tables.t]\nsql = \"\"\"\nSELECT n, 'a\nb' AS lines -- two\nFROM s\"\"\"";
    let project = Project::new(backend, job);
    let text = fs::read_to_string(project.path("job.toml")).unwrap().replace('\n', "\r\n");
    project.write("job.toml", format!("\u{feff}{text}")).input("s/a.csv", "n\n1").submit(&[]).succeeds();
    assert_eq!(project.output().table("t").select("n, lines"), json!([[1, "a\nb"]]));
}
