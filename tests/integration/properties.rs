//! Seeded random inputs, against a model of the contract and against other settings.

use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};
use thresher_tests::input::{gzip, jsonl, parquet};
use thresher_tests::{Backend, Project, Rows, scenarios};

scenarios! {
    [local]: durations_parse_as_the_contract_says;
    [local; extended: cluster, s3] because "random splits test shuffles and range reads, slowly":
        every_row_gets_the_verdict_of_the_model;
    [extended: local, s3_cluster] because "it is slow, and the result must not depend on where tasks run":
        the_result_depends_on_the_input_alone;
}

const JOB: &str = r#"
    [sources.owners]
    columns = { owner = "int" }
    checks = { not_seven = "owner <> 7" }

    [sources.s]
    partition_by = ["part"]
    key = ["part", "id"]
    keep = "KEEP"
    [sources.s.columns]
    part = "int"
    serial = "int"
    id = { type = "text", optional = true }
    owner = { type = "int", optional = true }
    amount = "double"
    [sources.s.checks]
    not_negative = "amount >= 0"
    small = { expect = "amount < 90", on_fail = "warn" }
    known = { references = "owners", on = ["owner"] }

    [tables.accepted]
    partition_by = ["part"]
    sql = "SELECT * FROM s"
    [tables.sums]
    file = "sums.csv"
    sql = "SELECT owner, sum(amount) AS total, count(*) AS count FROM accepted GROUP BY owner"
    [tables.with_ties]
    sql = "SELECT serial, row_number() OVER (PARTITION BY owner ORDER BY part) AS place FROM s ORDER BY part LIMIT 25"
"#;

/// A record as the model knows it. The model keeps them in the order of file path and position.
struct Record {
    serial: usize,
    key: (usize, Option<u32>),
    file: String,
    row: usize,
    reasons: BTreeSet<&'static str>,
}

impl Record {
    fn passes(&self) -> bool {
        self.reasons.iter().all(|reason| *reason == "small")
    }
}

/// A record's fields, and the reasons that they earn before the key is looked at. Owners 0 to 8 exist.
fn fields(rng: &mut StdRng, serial: usize, id: Option<u32>) -> (Value, BTreeSet<&'static str>) {
    let owner = rng.random_bool(0.9).then(|| rng.random_range(0..10));
    let number: f64 = rng.random_range(-10.0..100.0);
    let (amount, reason) = match rng.random_range(0..20) {
        0 => (" ".to_owned(), Some("amount.missing")),
        1 => ("NaN".to_owned(), Some("amount.invalid")),
        _ if number < 0.0 => (number.to_string(), Some("not_negative")),
        _ => (number.to_string(), (number >= 90.0).then_some("small")),
    };
    let reasons = reason.into_iter().chain(matches!(owner, Some(7 | 9)).then_some("known")).collect();
    (json!({"serial": serial, "id": id.map(|id| format!("é{id}")), "owner": owner, "amount": amount}), reasons)
}

/// Writes a file in a random format, and adds its records to the model.
fn write_file(project: &Project, rng: &mut StdRng, part: usize, name: usize, model: &mut Vec<Record>) {
    let format = *["jsonl", "jsonl", "jsonl.gz", "parquet", "csv"].choose(rng).unwrap();
    let file = format!("s/part={part}/{name}.{format}");
    let (mut lines, mut values) = (Vec::new(), Vec::new());
    if format == "csv" {
        lines.push("serial,id,owner,amount".to_owned());
    }
    for _ in 0..rng.random_range(5..80) {
        let (serial, id) = (model.len(), rng.random_bool(0.95).then(|| rng.random_range(0..60)));
        let (value, mut reasons) = fields(rng, serial, id);
        let mut line = match format {
            "csv" => {
                ["serial", "id", "owner", "amount"].map(|name| value[name].to_string().replace("null", "")).join(",")
            }
            _ => value.to_string(),
        };
        if format.starts_with("jsonl") && rng.random_bool(0.08) {
            line.truncate(line.floor_char_boundary(rng.random_range(1..line.len())));
            reasons = BTreeSet::from(["malformed"]);
        }
        if format != "parquet" && rng.random_bool(0.05) {
            lines.push(String::new());
        }
        lines.push(line);
        values.push(value);
        model.push(Record { serial, key: (part, id), file: file.clone(), row: lines.len(), reasons });
    }
    let text = lines.join(["\n", "\r\n"].choose(rng).unwrap());
    match format {
        "parquet" => project.input(&file, parquet(values.into())),
        "jsonl.gz" => project.input(&file, gzip(&text)),
        _ => project.input(&file, text),
    };
}

fn generate(backend: &Backend, seed: u64) -> (Project<'_>, Vec<Record>) {
    let mut rng = StdRng::seed_from_u64(seed);
    let keep = ["first", "last", "none"][seed as usize % 3];
    let project = Project::new(backend, &JOB.replace("KEEP", keep));
    project.input("owners/a.jsonl", jsonl((0..9).map(|owner| json!({"owner": owner})).collect()));
    let mut model = Vec::new();
    for part in 0..rng.random_range(1..4) {
        for name in 0..rng.random_range(1..4) {
            write_file(&project, &mut rng, part, name, &mut model);
        }
    }

    let mut rivals = BTreeMap::<_, Vec<usize>>::new();
    for record in model.iter().filter(|record| record.passes()) {
        rivals.entry(record.key).or_default().push(record.serial);
    }
    for rivals in rivals.values().filter(|rivals| rivals.len() > 1) {
        let displaced = match keep {
            "first" => &rivals[1..],
            "last" => &rivals[..rivals.len() - 1],
            _ => rivals,
        };
        for serial in displaced {
            model[*serial].reasons.insert("duplicate_key");
        }
    }
    (project, model)
}

/// The file, the row and the sorted reasons of each row.
fn verdicts(rows: &Rows) -> Vec<Value> {
    let verdict = |row: &Value| {
        let reasons: BTreeSet<_> = row[2].as_array().unwrap().iter().map(Value::as_str).collect();
        json!([row[0], row[1], reasons])
    };
    rows.select("_file, _row, _errors").as_array().unwrap().iter().map(verdict).collect()
}

fn every_row_gets_the_verdict_of_the_model(backend: &Backend) {
    for seed in backend.seeds(0..18) {
        let (project, model) = generate(backend, seed);
        let split_size = ["200", "1500", "1MiB"][seed as usize / 3 % 3];
        let outcome = project.submit(&["--split-size", split_size, "--broadcast-keys", ["0", "99"][seed as usize % 2]]);
        let (outcome, output) = (outcome.succeeds(), project.output());

        let (accepted, rejected): (Vec<_>, Vec<_>) = model.iter().partition(|record| record.passes());
        let warned: Vec<_> = accepted.iter().copied().filter(|record| !record.reasons.is_empty()).collect();
        for (rows, records) in [(output.rejected("s"), &rejected), (output.warned("s"), &warned)] {
            let wanted = records.iter().map(|record| json!([record.file, record.row, record.reasons]));
            assert_eq!(json!(verdicts(&rows)).to_string(), Value::from_iter(wanted).to_string(), "seed {seed}");
        }
        let serials = Value::from_iter(accepted.iter().map(|record| record.serial));
        assert_eq!(output.table("accepted").column("serial"), serials, "seed {seed}");

        let counts = [model.len(), accepted.len(), rejected.len(), warned.len()].map(|count| count as u64);
        assert_eq!(outcome.counts("s"), counts, "seed {seed}");
        let mut checks = BTreeMap::new();
        for reason in model.iter().flat_map(|record| &record.reasons) {
            *checks.entry(reason).or_insert(0) += 1;
        }
        assert_eq!(outcome.checks("s"), json!(checks), "seed {seed}");
    }
}

fn the_result_depends_on_the_input_alone(backend: &Backend) {
    for seed in backend.seeds(100..106) {
        let (project, _) = generate(backend, seed);
        let (plain, plain_output) = project.submit_to("plain", &["--threads", "1"]);
        let mut rng = StdRng::seed_from_u64(seed);
        for (threads, keys) in [("1", "0"), ("2", "1000"), ("7", "0")] {
            let size = rng.random_range(30..2000).to_string();
            let flags = ["--threads", threads, "--split-size", &size, "--broadcast-keys", keys];
            let (outcome, output) = project.submit_to(&format!("seed{seed}{}", flags.concat()), &flags);
            output.assert_same_as(&plain_output);
            for part in ["sources", "partitions", "warnings"] {
                assert_eq!(outcome.report()[part], plain.report()[part], "seed {seed}, {flags:?}");
            }
        }
    }
}

/// A duration and its seconds, or no seconds where it was spoilt. Quarters are exact in a double.
fn duration(rng: &mut StdRng) -> (String, Option<f64>) {
    let units = [('D', 86_400.0), ('H', 3600.0), ('M', 60.0), ('S', 1.0)];
    let chosen = rng.random_range(1..16_u32);
    let mut text = String::from(*["P", "P", "P0Y0M"].choose(rng).unwrap());
    let mut seconds = 0.0;
    for (place, (unit, length)) in units.into_iter().enumerate().filter(|(place, _)| chosen >> place & 1 == 1) {
        let is_last = chosen >> place == 1;
        let amount = f64::from(rng.random_range(0..4000)) / if is_last { 4.0 } else { 1.0 };
        if unit != 'D' && !text.contains('T') {
            text.push('T');
        }
        text += &format!("{amount}{unit}");
        seconds += amount * length;
    }
    let count = rng.random_range(1..100);
    let (text, seconds) = match rng.random_range(0..14) {
        0 => (format!("P{count}W"), Some(f64::from(count) * 604_800.0)),
        1 => (format!("P{count}M{}", text[1..].trim_start_matches("0Y0M")), None),
        2 => (format!("P{count}Y{}", text[1..].trim_start_matches("0Y")), None),
        3 => (format!("-{text}"), None),
        4 => (format!("{text}{count}"), None),
        5 => (format!("about {text}"), None),
        6 => (text[1..].to_owned(), None),
        _ => (text, Some(seconds)),
    };
    (text.chars().map(|letter| if rng.random() { letter.to_ascii_lowercase() } else { letter }).collect(), seconds)
}

fn durations_parse_as_the_contract_says(backend: &Backend) {
    let job = r#"
        sources.s.columns = { text = "text", seconds = { type = "duration", from = ["text"], on_invalid = "warn" } }
        tables.t.sql = "SELECT * FROM s"
    "#;
    let mut rng = StdRng::seed_from_u64(1);
    let cases: BTreeMap<_, _> = (0..3000).map(|_| duration(&mut rng)).collect();
    let records: Value = cases.keys().map(|text| json!({"text": text})).collect();
    let project = Project::new(backend, job);
    project.input("s/a.jsonl", jsonl(records.clone())).input("s/b.parquet", parquet(records));

    let invalid = cases.values().filter(|seconds| seconds.is_none()).count();
    assert_eq!(project.submit(&[]).succeeds().checks("s"), json!({"seconds.invalid": 2 * invalid}));
    let rows = project.output().table("t").sorted();
    assert_eq!(rows.len(), 2 * cases.len());
    for row in rows {
        assert_eq!(row["seconds"].as_f64(), cases[row["text"].as_str().unwrap()], "{row}");
    }
}
