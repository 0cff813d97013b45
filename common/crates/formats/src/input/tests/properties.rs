//! Seeded properties of record splitting. Every read also compares several sizes of range, and reads selections.

use std::collections::BTreeSet;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use super::*;

const TEXT: &str = "[a-c é🌽,;:\"\\\\{}\\[\\]\n\t]{0,12}";
const JSON_PARTS: &[&str] = &[
    "{",
    "}",
    "[",
    "]",
    ",",
    ":",
    "\"",
    "\\",
    "\n",
    " ",
    "\"id\"",
    "\"name\":",
    "{\"id\":1}",
    "{\"id\":",
    "},{",
    "1",
    "-",
    ".5",
    "e",
    "null",
    "\"é\"",
    "\\u00",
    "\t",
    "\r",
];
const STRING_PARTS: &[&str] = &[
    "a",
    "n",
    "some words",
    "é",
    "\\n",
    "\\n",
    "\\\\",
    "\\\"",
    "\\t",
    "\\u00e9",
    "x\\ud83c\\udf3d",
    "a longer run of words that has no escape",
    "\\",
];
const JSON_PATTERNS: &[&str] = &[
    r#"{"id":@,"name":@,"other":@}"#,
    r#"{"id":@,"name":@,"otter":@}"#,
    r#"{"id":@,"name":@}"#,
    r#" { "id": @ , "name": @ } "#,
    r#"{"ID":@,"name":@,"id":@}"#,
    r#"{"name":@,"id":@,"name":@}"#,
    r#"{"id":@,"twice":@}"#,
    r#"{"id":@,"x":@}"#,
    r#"{"id":@,"a key that is much longer than one block":@,"name":@}"#,
    r#"{"id":@,"a key that is much longer than one brick":@,"name":@}"#,
];
const JSON_VALUES: &[&str] = &[
    "7",
    "07",
    " 7",
    "7 ",
    "",
    "null",
    r#""b\n\"""#,
    r#""open"#,
    r#"{"y":"z"}"#,
    r#"["p","q"]"#,
    r#"1,"new":2"#,
    "1}",
];
const CSV_PARTS: &[&str] = &[",", "\"", "\"\"", "\n", "\r\n", "1", "a", " ", "\\", "1,a\n", ",\"", "é", "\r"];

fn random_concatenation(parts: &'static [&'static str], max_parts: usize) -> impl Strategy<Value = String> {
    vec(select(parts), 0..max_parts).prop_map(|parts| parts.concat())
}

fn extras() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![Just(Value::Null), any::<f64>().prop_map(Value::from), TEXT.prop_map(Value::from)];
    leaf.prop_recursive(3, 12, 4, |inner| {
        prop_oneof![vec(inner.clone(), 0..4).prop_map(Value::from), inner.prop_map(|inner| json!({ "id": inner }))]
    })
}

fn expected<'a>(names: impl Iterator<Item = &'a String>) -> Vec<String> {
    names.enumerate().map(|(id, name)| format!("{id}|{}", name.trim())).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn json_is_read_as_serde_wrote_it(records in vec((TEXT, extras()), 1..8), layout in 0..5) {
        let record = |(id, (name, extra)): (usize, &(String, Value))| json!({ "id": id, "extra": extra, "name": name });
        let values: Vec<Value> = records.iter().enumerate().map(record).collect();
        let text = match layout {
            0 => values.iter().map(|value| format!("{value}\n")).collect(),
            1 => values.iter().map(|value| format!("{value}")).collect(),
            2 => values.iter().map(|value| format!("{value:#}\n")).collect(),
            3 => format!("{}", json!(values)),
            _ => format!("{:#}", json!(values)),
        };
        let outcome = read("data", text, "", ID_NAME).unwrap();
        prop_assert_eq!(outcome.rows, expected(records.iter().map(|(name, _)| name)));
        prop_assert_eq!(outcome.raws.iter().map(|raw| serde_json::from_str(raw).unwrap()).collect::<Vec<Value>>(), values);
    }

    #[test]
    fn a_line_is_malformed_unless_serde_finds_an_object(values in vec(random_concatenation(JSON_PARTS, 5), 1..30)) {
        let lines: Vec<String> = values.iter().map(|value| format!("{{\"x\":{}}}", value.replace(['\n', '\r'], ""))).collect();
        let outcome = read("data", lines.join("\n"), "format = 'jsonl'", ID_NAME).unwrap();
        let is_malformed = |line: &String| serde_json::from_str::<serde::de::IgnoredAny>(line).is_err();
        let malformed: Vec<bool> = outcome.rows.iter().map(|row| row == "malformed").collect();
        prop_assert_eq!(malformed, lines.iter().map(is_malformed).collect::<Vec<_>>());
    }

    #[test]
    fn long_strings_are_read_as_serde_reads_them(strings in vec(random_concatenation(STRING_PARTS, 30), 1..20)) {
        let lines: Vec<String> = strings.iter().map(|inside| format!("{{\"name\":\"{inside}\"}}")).collect();
        let outcome = read("data", lines.join("\n"), "format = 'jsonl'", ID_NAME).unwrap();
        let name = |line: &String| Some(format!("|{}", serde_json::from_str::<Value>(line).ok()?["name"].as_str()?.trim()));
        prop_assert_eq!(outcome.rows, lines.iter().map(|line| name(line).unwrap_or("malformed".into())).collect::<Vec<_>>());
    }

    #[test]
    fn a_json_line_reads_the_same_whichever_lines_come_before_it(
        lines in vec((select(JSON_PATTERNS), vec(select(JSON_VALUES), 3), 1..5usize), 1..12),
    ) {
        let filled = |pattern: &str, values: &[&str]| values.iter().fold(pattern.to_owned(), |line, value| line.replacen('@', value, 1));
        let runs = lines.iter().flat_map(|(pattern, values, repeats)| {
            vec![filled(pattern, &["1", "\"a\"", "2"]); *repeats].into_iter().chain([filled(pattern, values)])
        });
        let lines: Vec<String> = runs.collect();
        let source = source("format = 'jsonl'", &format!("{ID_NAME}\nsame = {{ type = 'text', from = ['x.y', 'twice'] }}\ntwice = 'text'"));
        let read = |text: &str| TestFile::new("data", text).read_at(&source, u64::MAX).unwrap();
        let (together, alone): (_, Vec<Outcome>) = (read(&lines.join("\n")), lines.iter().map(|line| read(line)).collect());
        prop_assert_eq!(together.rows, alone.iter().flat_map(|line| line.rows.clone()).collect::<Vec<_>>());
        let undeclared: BTreeSet<String> = alone.into_iter().flat_map(|line| line.undeclared).collect();
        prop_assert_eq!(together.undeclared, Vec::from_iter(undeclared));
    }

    #[test]
    fn bytes_are_text_just_when_the_standard_library_says_so(bytes in vec(0..128u8, 1..300), replacement in any::<(prop::sample::Index, u8)>()) {
        let (at, mut bytes) = (replacement.0.index(bytes.len()), bytes);
        bytes[at] = replacement.1;
        let expected = std::str::from_utf8(&bytes).ok().map(|text| (text, text.is_ascii()));
        prop_assert_eq!(crate::block::as_text(&bytes), expected);
    }

    #[test]
    fn quotes_around_plain_cells_change_nothing(rows in vec(vec("[a-c0-9 é]{0,40}", 1..4), 1..20), newline in select(&["\n", "\r\n"][..])) {
        let rows_with = |quote: &str| {
            let line = |cells: &Vec<String>| format!("1,{quote}{}{quote}{newline}", cells.join(&format!("{quote},{quote}")));
            let lines: String = rows.iter().map(line).collect();
            read("a.csv", format!("id,spare,name{newline}{lines}"), "delimiter = ','", ID_NAME).unwrap().rows
        };
        prop_assert_eq!(rows_with(""), rows_with("\""));
    }

    #[test]
    fn csv_is_read_as_the_csv_crate_wrote_it(names in vec(TEXT, 1..12), delimiter in select(&b",;\t|"[..])) {
        let mut writer = ::csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
        writer.write_record(["name", "id"]).unwrap();
        for (id, name) in names.iter().enumerate() {
            writer.write_record([name, &id.to_string()]).unwrap();
        }
        let outcome = read("data", writer.into_inner().unwrap(), "", ID_NAME).unwrap();
        prop_assert_eq!(outcome.rows, expected(names.iter()));
    }

    #[test]
    fn damaged_json_is_the_same_for_every_range_size(start in select(&["", "[", "{\"id\":0}\n"][..]), text in random_concatenation(JSON_PARTS, 50)) {
        let result = read("a.json", format!("{start}{text}"), "format = 'json'", ID_NAME);
        prop_assert!(result.is_ok() || text.trim().is_empty(), "{result:?}");
    }

    #[test]
    fn damaged_csv_is_the_same_for_every_range_size(text in random_concatenation(CSV_PARTS, 50)) {
        let outcome = read("a.csv", format!("id,name\n{text}"), "decimal = '.'", ID_NAME).unwrap();
        prop_assert!(outcome.lines.is_sorted_by(|line, next| line < next));
    }

    #[test]
    fn any_bytes_are_read_or_explained(
        name in select(&["a.csv", "a.json", "a.parquet", "a.csv.gz", "a"][..]),
        start in select(vec![&b""[..], b"id,name\n", b"{\"name\":\"", b"[{", b"\xff\xfe", b"\x1f\x8b", b"PAR1", b"sep="]),
        bytes in vec(any::<u8>(), 0..60),
    ) {
        if let Err(message) = read(name, [start, &bytes].concat(), "", ID_NAME) {
            prop_assert!(message.starts_with("skipped: ") || message.contains(&format!("/{name}: ")), "{message}");
        }
    }
}
