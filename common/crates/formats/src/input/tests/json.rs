//! JSON's layouts, values and damage.

use super::*;

const MALFORMED: &str = "malformed";
const UNCLEAR: &str = "1 record rejected as malformed: the end is unclear, so `_raw` may hold further records";

#[test]
fn every_layout_gives_the_same_rows() {
    let (a, b, c) = (r#"{"id":1,"name":"a"}"#, r#"{"name":"b","id":2}"#, r#"{"id":3}"#);
    let pretty = "{\n  \"id\": 1,\n  \"name\": \"a\"\n}\n{\n  \"id\": 2,\n  \"name\": \"b\"\n}\n{\n  \"id\": 3\n}";
    let cases = [
        (format!("{a}\n{b}\n{c}\n"), "jsonl", [1, 2, 3]),
        (format!("\n{a}\r\n \r\n{b}\r\n{c}"), "jsonl", [2, 4, 5]),
        (format!("{a}\r{b}\r{c}\r"), "jsonl", [1, 2, 3]),
        (format!("\u{feff}{a}\n\u{feff}{b}\n{c}"), "jsonl", [1, 2, 3]),
        (format!("[{a},{b}, {c}]\n"), "json", [1, 2, 3]),
        (format!("{a}{b} {c}"), "json", [1, 2, 3]),
        (format!("[\n{a},\n{b},\n{c},\n]"), "json", [2, 3, 4]),
        (format!("[{a}\n,{b}\n,{c}]"), "json", [1, 2, 3]),
        (format!("{a},\n{b},\n{c}\n"), "json", [1, 2, 3]),
        (format!("[{a},{b}]\n[{c}]\n"), "json", [1, 1, 2]),
        (pretty.to_owned(), "json", [1, 5, 9]),
        (format!("[{}]", pretty.replace("}\n{", "}, {")), "json", [1, 4, 7]),
    ];
    for (text, format, lines) in cases {
        let outcome = read("data", &text, "", ID_NAME).unwrap();
        assert_eq!(outcome.rows, ["1|a", "2|b", "3|"], "{text}");
        assert_eq!((&*outcome.detected.format, &*outcome.lines), (format, &lines[..]), "{text}");
        assert_eq!(outcome.warnings, [""; 0], "{text}");
    }
    assert_eq!(read("none.json", "[ ]", "", ID_NAME).unwrap().rows, [""; 0]);
}

#[test]
fn a_malformed_line_rejects_no_neighbour() {
    let malformed = [
        "NaN",
        "null",
        "\"name\"",
        "[1, 2]",
        "[",
        "{",
        "{\"id\": 9} and more",
        "{\"id\": 9}{\"id\": 9}",
        "{\"id\": 9, \"na",
        "{\"id\":",
        "{\"id\": 9,",
        "{\"id\": 9, \"tags\": [",
        "{'id': 9}",
        "{\"id\": 09}",
        "{\"id\": 9, \"name\": \"\\x\"}",
        "e\": \"the tail of a record\"}",
    ];
    for (line, place) in malformed.into_iter().flat_map(|line| [(line, 0), (line, 1), (line, 2)]) {
        let (mut lines, mut rows) = (vec!["{\"id\": 1}", "{\"id\": 2}"], vec!["1|", "2|"]);
        lines.insert(place, line);
        rows.insert(place, MALFORMED);
        let outcome = read("data", lines.join("\n"), "", ID_NAME).unwrap();
        assert_eq!(outcome.rows, rows, "{lines:?}");
        assert_eq!(outcome.raws, lines);
        assert_eq!(outcome.lines, [1, 2, 3]);
    }
}

#[test]
fn a_malformed_item_rejects_no_neighbour() {
    let malformed = [
        "null",
        "\"text\"",
        "[1, 2]",
        "undefined",
        r#"{"id": 9,}"#,
        r#"{"id": 9} and more"#,
        r#"{"id": nine, "parts": [{"id": 7}, {"id": 8}], "maker": {"id": 6}}"#,
        r#"{"id": 9, "parts": [{"no": 7}, {"no": eight}, {"no": 9}]}"#,
        r#"{"id": 9, "name": "a 9" box {}"}"#,
        r#"{"id": 9, "name": "cut sho"#,
        r#"{"id": 9"#,
    ];
    for (item, place) in malformed.into_iter().flat_map(|item| [(item, 0), (item, 1), (item, 3)]) {
        let (mut items, mut rows) = (vec!["{\"id\": 1}", "{\"id\": 2}", "{\"id\": 3}"], vec!["1|", "2|", "3|"]);
        items.insert(place, item);
        rows.insert(place, MALFORMED);
        for text in [format!("[{}]", items.join(",")), format!("[\n  {}\n]\n", items.join(",\n  "))] {
            let outcome = read("a.json", &text, "", ID_NAME).unwrap();
            assert_eq!(outcome.rows, rows, "{text}");
            assert_eq!(outcome.raws, items, "{text}");
        }
    }
}

#[test]
fn objects_nested_in_a_truncated_record_are_not_records() {
    let text = "{\n  \"id\": 1\n}\n{\n  \"parts\": [\n    {\"id\": 7},\n    {\"id\": 8},\n{\n  \"id\": 2\n}\n";
    assert_eq!(read("a.json", text, "", ID_NAME).unwrap().rows, ["1|", MALFORMED, "2|"]);

    let outcome = read("a.json", r#"[{"id":1},{"id":2,"parts":[{"no":7},{"no":8},{"n"#, "", ID_NAME).unwrap();
    assert_eq!(outcome.rows, ["1|", MALFORMED]);
    assert_eq!(outcome.warnings, [UNCLEAR, CUT_SHORT]);
}

#[test]
fn a_record_truncated_in_a_list_never_swallows_another_without_a_warning() {
    // Each of these is also a whole file that was cut after the list, and nothing tells the two apart.
    let cases: [(&str, &[&str], &[&str]); 3] = [
        (r#"{"id":3},{"id":4}"#, &["3|", "4|"], &[CUT_SHORT]),
        (r#"{"name":"c","parts":[],"id":3},{"name":"d","id":4}"#, &["3|c", "4|d"], &[CUT_SHORT]),
        (r#"{"name":"c","id":3}"#, &[], &[UNCLEAR, CUT_SHORT]),
    ];
    for (rest, rows, warnings) in cases {
        let outcome = read("a.json", format!(r#"[{{"id":1}},{{"id":2,"parts":[7,{rest}]"#), "", ID_NAME).unwrap();
        assert_eq!(outcome.rows, [&["1|", MALFORMED], rows].concat(), "{rest}");
        assert_eq!(outcome.warnings, warnings, "{rest}");
    }
}

#[test]
fn a_truncated_record_in_a_large_file_is_not_too_long() {
    let record = format!(r#",{{"id":2,"parts":[],"pad":"{}"}}"#, "x".repeat(32 << 10));
    let records = MAX_RECORD_BYTES / record.len() + 2;
    let sample = TestFile::new("a.json", format!(r#"[{{"id":1,"parts":[7{}]"#, record.repeat(records)));
    let source = source("", ID_NAME);
    let (rows, ..) = read_range(&source, &sample.file_ranges(&source, u64::MAX).unwrap()[0], None).unwrap();
    assert!(rows == [vec![MALFORMED], vec!["2|"; records]].concat(), "{} rows", rows.len());
}

#[test]
fn values_become_their_column() {
    let text = "v = 'text'";
    let from = "v = { type = 'text', from = ['first_name', 'maker.name'] }";
    let cases = [
        (text, r#"{"v": " a\n\"\\\/\u00e9\ud83c\udf3d "}"#, "a\n\"\\/é🌽"),
        (text, r#"{"v": "\ud83c x \udf3d"}"#, "\u{fffd} x \u{fffd}"),
        (text, r#"{"v": 1.50}"#, "1.50"),
        (text, r#"{"v": true}"#, "true"),
        (text, r#"{"v": ["a", null, "b\t", 2]}"#, "a\nb\t\n2"),
        (text, r#"{"v": []}"#, ""),
        (text, r#"{"v": [{"a": 1}]}"#, "!"),
        (text, r#"{"v": {"a": 1}}"#, "!"),
        (text, r#"{"v": "a", "v": "b"}"#, "b"),
        (text, r#"{"v": "a", "_V": "b"}"#, "a"),
        (text, r#"{"\u0056": "a"}"#, "a"),
        ("v = 'double'", r#"{"v": NaN}"#, "!"),
        ("v = 'double'", r#"{"v": -Infinity}"#, "!"),
        ("v = 'double'", r#"{"v": "1.5", "other": NaN}"#, "1.5"),
        ("v = 'int'", r#"{"v": 2023.0}"#, "2023"),
        ("v = 'int'", r#"{"v": [1]}"#, "!"),
        ("v = { type = 'text', digits = 5 }", r#"{"v": 1001.0}"#, "01001"),
        (from, r#"{"maker": {"Name": "b"}, "firstName": "a"}"#, "a"),
        (from, r#"{"maker": {"Name": "b"}, "firstName": null}"#, ""),
        (from, r#"{"maker": {"id": 1, "Name": "b"}}"#, "b"),
        (from, r#"{"maker.name": "b"}"#, "b"),
        (from, r#"{"maker": "b"}"#, ""),
    ];
    for (column, record, value) in cases {
        assert_eq!(read("a.json", record, "", column).unwrap().rows, [value], "{record}");
    }
}

#[test]
fn undeclared_keys_of_well_formed_records_are_listed() {
    let text = "{\"id\":1,\"z\":{\"inner\":1}}\n{\"id\":2,\"broken\":1,\n{\"ID\":3,\"a\":[]}";
    assert_eq!(read("a.json", text, "", ID_NAME).unwrap().undeclared, ["a", "z"]);

    let text: String = (0..25_000).map(|key| format!("{{\"k{key:05}\":0,\"id\":{key}}}\n")).rev().collect();
    let outcome = TestFile::new("a.json", text).read_at(&source("", ID_NAME), u64::MAX).unwrap();
    assert_eq!((outcome.undeclared.len(), &*outcome.undeclared[0], &*outcome.rows[24_999]), (1000, "k00000", "0|"));
}

#[test]
fn an_array_on_one_line_is_divided_between_its_records() {
    let record = |id| format!(r#"{{"id":{id},"name":"}},{{","parts":[{{"id":0}},{{"id":0}}],"maker":{{"id":0}}}}"#);
    let sample = TestFile::new("a.json", format!("[{}]", (1..=300).map(record).collect::<Vec<_>>().join(",")));
    let source = source("", ID_NAME);
    let file_ranges = sample.file_ranges(&source, 1000).unwrap();
    let findings: Vec<_> =
        file_ranges.iter().map(|file_range| read_range(&source, file_range, None).unwrap().2).collect();
    assert!(file_ranges.len() > 10);
    assert!(matches!(review(&source, &file_ranges, &findings), Ok(Review::Confirmed(_))));
    assert_eq!(sample.read(&source).unwrap().lines, (1..=300).collect::<Vec<_>>());
}

#[test]
fn rows_are_lines_once_a_second_line_turns_up() {
    let text = format!("[{}\n{{\"id\":2}}]", "{\"id\":1},".repeat(150));
    assert_eq!(read("a.json", text, "", ID_NAME).unwrap().lines[148..], [1, 1, 2]);
}

#[test]
fn nesting_is_limited() {
    let nested =
        |depth: usize| format!("{{\"id\":2,\"x\":{}0{}}}", "[{\"x\":".repeat(depth / 2), "}]".repeat(depth / 2));
    for (open, separator, close) in [("", "\n", ""), ("[", ",", "]")] {
        let text = [nested(126), nested(128), nested(4000), "{\"id\":3}".into()].join(separator);
        let outcome = read("a.json", format!("{open}{text}{close}"), "", ID_NAME).unwrap();
        assert_eq!(outcome.rows, ["2|", MALFORMED, MALFORMED, "3|"]);
        assert_eq!(outcome.warnings, ["2 records rejected as malformed: nested over the limit of 128 deep"]);
        assert!(outcome.raws[2].len() <= 1024);
    }
}
