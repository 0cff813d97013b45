//! What a job file becomes, what a user reads about a wrong one, and that the reference names every key.

use std::fmt::Write;

use thresher_base::Error;

use super::*;

const REFERENCE: &str = include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/../../../docs/job-file.md"));

const JOB: &str = r#"name = "shop"
input = "in"
output = "../out"
[params]
floor = 1.5
[sources.orders]
partition_by = ["year"]
key = ["year", "id"]
[sources.orders.columns]
year = "int"
id = { type = "text", digits = 5 }
[sources.orders.checks]
known = { references = "stock", on = ["id"] }
[sources.stock]
path = "/elsewhere"
partition_by_date = ["y", "m", "d"]
columns = { id = "text" }
[tables.totals]
sql = "SELECT 1"
"#;

/// Edits that make [`JOB`] invalid: a part of it, and its replacement.
const INVALID_EDITS: &[(&str, &str)] = &[
    ("name = \"shop\"", "name = shop"),
    ("name = \"shop\"", ""),
    ("input = \"in\"", ""),
    ("input = \"in\"", "input = \"in\"\ninput = \"again\""),
    ("input = \"in\"", "input = \"C:\\data\""),
    ("input = \"in\"", "input = \"gopher://host/in\""),
    ("output =", "ouptut ="),
    ("[params]", "[alert]\nwebhook = \"https://hooks.example/secret\"\n[params]"),
    ("[params]", "[alert]\nwebhook_env = \"https://hooks.example/secret\"\n[params]"),
    ("floor = 1.5", "floor = [1]"),
    ("floor = 1.5", "the-floor = 1"),
    ("partition_by = [\"year\"]", "partition_by = [\"yaer\"]"),
    ("partition_by = [\"year\"]", "partition_by = [\"year\", \"year\"]"),
    ("partition_by = [\"year\"]", "max_rejected_percent = 101"),
    ("partition_by = [\"year\"]", "keep = \"lats\""),
    ("partition_by = [\"year\"]", "delimiter = \";;\""),
    ("partition_by = [\"year\"]", "encoding = \"utf-9\""),
    ("key = [\"year\", \"id\"]", "key = [\"id\"]\nkey_within = \"P7D\""),
    ("key = [\"year\", \"id\"]", "keep = \"last\""),
    ("year = \"int\"", "year = \"bigint\""),
    ("year = \"int\"", "year = \"decimal(50,2)\""),
    ("year = \"int\"", "year = 4"),
    ("year = \"int\"", "year = { optional = true }"),
    ("year = \"int\"", "year = { type = \"int\", case = \"lower\" }"),
    ("year = \"int\"", "year = { type = \"date\", format = \"dd/MM/yyyy\" }"),
    ("year = \"int\"", "year = \"int\"\nYear = \"int\""),
    ("year = \"int\"", "_row = \"int\""),
    ("digits = 5", "digit = 5"),
    ("digits = 5", "optional = \"yes\""),
    ("known =", "malformed ="),
    ("references = \"stock\"", "references = \"stocks\""),
    ("references = \"stock\"", "references = \"orders\""),
    ("references = \"stock\"", "expect = \"true\""),
    ("on = [\"id\"]", "on = [\"year\"]"),
    ("{ id = \"text\" }", "{ id = \"int\" }"),
    ("{ id = \"text\" }", "{ id = \"text\", m = \"text\" }"),
    ("[\"y\", \"m\", \"d\"]", "[\"y\", \"m\"]"),
    ("tables.totals", "tables.Stock"),
    ("tables.totals", "tables.rejected"),
    ("tables.totals", "tables.\"../up\""),
    ("sql = \"SELECT 1\"", "sql = \" \""),
    ("sql = \"SELECT 1\"", "sql = \"SELECT 1\"\nfile = \"../totals.csv\""),
    ("sql = \"SELECT 1\"", "sql = \"SELECT 1\"\nfile = \"totals.xlsx\""),
    ("sql = \"SELECT 1\"", "sql = \"SELECT 1\"\nfile = \"warned/totals.csv\""),
    ("sql = \"SELECT 1\"", "sql = \"SELECT 1\"\nfile = \"totals.csv\"\npartition_by = [\"year\"]"),
];

fn parse_with(text: &str, overrides: &Overrides) -> Result<Job> {
    Job::parse(JobFile::new("job.toml".into(), Location::from_argument("/jobs/shop")?, text.into()), overrides)
}

fn parse(text: &str) -> Result<Job> {
    parse_with(text, &Overrides::default())
}

#[test]
fn paths_start_at_the_job_file_and_referenced_sources_come_first() {
    let job = parse(JOB).unwrap();
    assert_eq!(job.output.as_str(), "/jobs/out");
    let sources: Vec<_> =
        job.sources.iter().map(|source| (source.location.as_str(), source.partition_names())).collect();
    assert_eq!(format!("{sources:?}"), r#"[("/elsewhere", ["y", "m", "d"]), ("/jobs/shop/in/orders", ["year"])]"#);
}

#[test]
fn a_parameter_is_set_in_its_declared_type() {
    let set = |name: &str, value: &str| {
        let job = parse_with(JOB, &Overrides { set: vec![(name.into(), value.into())], ..Overrides::default() });
        job.map(|job| job.params.get("floor")).map_err(|error| error.to_string())
    };
    assert_eq!(set("floor", "3"), Ok(Some(Param::Double(3.0))));
    assert!(set("floor", "1 OR true").unwrap_err().contains("declares `floor` as a number"));
    assert!(set("flor", "3").unwrap_err().contains("did you mean `floor`?"));
}

#[test]
fn an_error_shows_its_line() {
    let mut text = String::new();
    for (from, to) in INVALID_EDITS {
        let error = parse(&JOB.replacen(from, to, 1)).expect_err(to);
        assert_eq!(error.exit_code(), 2, "{error}");
        writeln!(text, "{error}\n").unwrap();
    }
    insta::assert_snapshot!("errors", text);
}

#[test]
fn a_file_is_utf8_with_any_line_ends_and_at_most_a_mebibyte() {
    let folder = tempfile::tempdir().unwrap();
    let read = |bytes: &[u8]| {
        std::fs::write(folder.path().join("job.toml"), bytes).unwrap();
        JobFile::read(&folder.path().join("job.toml")).map(|file| file.text().to_owned())
    };
    assert_eq!(read(b"\xef\xbb\xbfa = 1\r\n").unwrap(), "a = 1\n");
    assert!(matches!(read(b"a = 1\n# caf\xe9"), Err(Error::Job { line: 2, .. })));
    assert!(read(&vec![b' '; (1 << 20) + 1]).unwrap_err().to_string().contains("1 MiB"));
}

/// The names that the parser suggests when an unknown word is given as a key or as the value at `path`.
fn suggestions_at(path: &[String]) -> Vec<String> {
    const UNKNOWN: &str = "zzzzzzzzzzzz";
    let unknown_table = toml::Table::from_iter([(UNKNOWN.to_owned(), true.into())]);
    let remedies = [unknown_table.into(), toml::Value::from(UNKNOWN)].into_iter().filter_map(|unknown| {
        let mut job = toml::Value::Table(JOB.parse().unwrap());
        *path.iter().fold(&mut job, |value, key| {
            value.as_table_mut().unwrap().entry(key).or_insert(toml::Table::new().into())
        }) = unknown;
        match parse(&toml::to_string(&job).ok()?) {
            Err(Error::Job { cause, remedy, .. }) if cause.starts_with("unknown") && cause.contains(UNKNOWN) => {
                Some(remedy)
            }
            _ => None,
        }
    });
    let remedies = remedies.collect::<Vec<_>>().join(" ");
    assert!(!remedies.contains(" more?"), "the parser's list is cut short: {remedies}");
    remedies.split('`').skip(1).step_by(2).map(String::from).collect()
}

#[test]
fn the_reference_names_every_key_and_every_choice() {
    let mut words = Vec::new();
    for table in
        ["", "sources.orders", "sources.orders.columns.id", "sources.orders.checks.known", "tables.totals", "alert"]
    {
        let path: Vec<String> = table.split_terminator('.').map(String::from).collect();
        let keys = suggestions_at(&path);
        assert!(!keys.is_empty(), "no keys found in [{table}]");
        for key in keys {
            // For these keys, the suggestions are the job's own names.
            if !["partition_by", "key", "order_by", "references", "on"].contains(&key.as_str()) {
                words.extend(suggestions_at(&[path.clone(), vec![key.clone()]].concat()));
            }
            words.push(key);
        }
    }
    assert!(["keep", "last", "duration"].iter().all(|word| words.contains(&word.to_string())), "{words:?}");
    words.retain(|word| !REFERENCE.contains(&format!("`{word}`")));
    assert_eq!(words, [""; 0], "docs/job-file.md does not name these");
}
