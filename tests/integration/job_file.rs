//! Locations and parameters in a job file.

use serde_json::json;
use thresher_tests::input::jsonl;
use thresher_tests::program::run;
use thresher_tests::{Backend, Output, Project, scenarios};

scenarios! {
    [local]:
        parameters_have_types,
        text_stays_text,
        tables_may_come_in_any_order;
    [local, cluster] because "the client resolves paths and sends parameters to the service":
        set_parses_to_the_declared_type,
        locations_are_relative_to_the_job_file,
        flags_are_relative_to_the_working_folder;
    [local; extended: s3] because "a store must tell an object from a prefix": a_path_is_a_file_or_a_folder;
}

const COPY: &str = "[sources.s.columns]\nn = 'int'\n[tables.t]\nsql = 'SELECT * FROM s'";

const PARAMETERS: &str = r#"
    [params]
    word = "a"
    count = 7
    share = 7.0
    flag = true
    day = 2024-02-28
    [sources.s.columns]
    n = "int"
    [tables.t]
    sql = """
    SELECT $word AS word, $count / 2 AS count, $share / 2 AS share, NOT $flag AS flag, $day + INTERVAL '1 day' AS day
    FROM s WHERE $word = $word
    """
"#;

fn one(n: i32) -> String {
    jsonl(json!([{"n": n}]))
}

fn nested(backend: &Backend) -> Project<'_> {
    let project = Project::empty(backend);
    project.write("jobs/job.toml", format!("name = 'nested'\ninput = 'in'\noutput = '../jobs/out'\n{COPY}"));
    project.write("jobs/in/s/a.jsonl", one(1)).write("in/s/a.jsonl", one(2));
    project
}

fn locations_are_relative_to_the_job_file(backend: &Backend) {
    let project = nested(backend);
    run(&mut project.submission("jobs/job.toml", &[])).succeeds();
    assert_eq!(Output::at(project.path("jobs/out")).table("t").column("n"), json!([1]));
}

fn flags_are_relative_to_the_working_folder(backend: &Backend) {
    let project = nested(backend);
    run(&mut project.submission("jobs/job.toml", &["--input", "in", "--output", "new/é 100%"])).succeeds();
    assert_eq!(Output::at(project.path("new/é 100%")).table("t").column("n"), json!([2]));
    assert!(!project.path("jobs/out").exists());
}

fn a_path_is_a_file_or_a_folder(backend: &Backend) {
    let project = Project::empty(backend);
    project.input("s/a.jsonl", one(1)).input("s2/a.jsonl", one(2)).input("s2/b.jsonl", one(3));
    project.write("elsewhere/a.jsonl", one(4));
    if let Backend::S3(_, s3) = backend {
        s3.upload(project.root(), project.name());
    }
    for (index, (path, read)) in [
        (String::new(), json!([1])),
        ("path = 's2'".to_owned(), json!([2, 3])),
        ("path = 's2/b.jsonl'".to_owned(), json!([3])),
        ("path = '.'".to_owned(), json!([1, 2, 3])),
        ("path = '../elsewhere'".to_owned(), json!([4])),
        (format!("path = '{}'", project.path("elsewhere").display()), json!([4])),
    ]
    .into_iter()
    .enumerate()
    {
        let (_, output) = project.job(&format!("[sources.s]\n{path}\n{COPY}")).submit_to(&format!("out{index}"), &[]);
        assert_eq!(output.table("t").column("n"), read, "{path}");
    }
}

fn parameters_have_types(backend: &Backend) {
    let project = Project::new(backend, PARAMETERS);
    project.input("s/a.jsonl", one(1)).submit(&[]).succeeds();
    let values = project.output().table("t").select("word, count, share, flag, day");
    assert_eq!(values, json!([["a", 3, 3.5, false, "2024-02-29"]]));
}

fn set_parses_to_the_declared_type(backend: &Backend) {
    let project = Project::new(backend, PARAMETERS);
    let flags = ["word=007", "count=-9", "share=9", "flag=false", "day=1999-12-31"].map(|pair| ["--set", pair]);
    project.input("s/a.jsonl", one(1)).submit(flags.as_flattened()).succeeds();
    let values = project.output().table("t").select("word, count, share, flag, day");
    assert_eq!(values, json!([["007", -4, 4.5, true, "2000-01-01"]]));

    for (name, value) in [("count", "1.5"), ("count", "1 + 1"), ("share", "much"), ("flag", "7"), ("day", "2023-02-29")]
    {
        project.submit(&["--set", &format!("{name}={value}")]).exits(2).says(&[name, value]);
    }
}

fn text_stays_text(backend: &Backend) {
    let project = Project::new(backend, PARAMETERS);
    project.input("s/a.jsonl", one(1));
    for word in ["it's", "x' OR '1'='1", "n", "$count", "a=b; -- \"c\" \\"] {
        project.submit(&["--set", &format!("word={word}")]).succeeds();
        assert_eq!(project.output().table("t").column("word"), json!([word]));
    }
}

fn tables_may_come_in_any_order(backend: &Backend) {
    let job = r#"
        tables.third.sql = "SELECT second.n + first.n AS n FROM second, first"
        tables.second = { sql = "SELECT n * 10 AS n FROM first", file = "second.csv" }
        tables.first.sql = "SELECT n + 1 AS n FROM s"
        sources.s.columns.n = "int"
    "#;
    let project = Project::new(backend, job);
    project.input("s/a.jsonl", one(1)).submit(&[]).succeeds();
    assert_eq!(project.output().table("third").column("n"), json!([22]));
}
