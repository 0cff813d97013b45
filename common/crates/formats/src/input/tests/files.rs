//! What holds for text of any syntax: encodings, compression, limits, and files that are no data.

use std::collections::BTreeSet;
use std::io::Write;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;

const TEXTS: [&str; 3] = [
    "id,name\n1,Liège\n2,\"€\"\"5\"\n",
    "{\"id\":1,\"name\":\"Liège\"}\n{\"name\":\"€\\\"5\",\"id\":2}\n",
    "[{\"id\":1,\"name\":\"Liège\"},{\"name\":\"€\\\"5\",\"id\":2}]",
];

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

pub(super) fn compressed(name: &str, bytes: &[u8]) -> Vec<u8> {
    let mut packed = Vec::new();
    // Two members, as concatenating two compressed files gives.
    for part in bytes.chunks(bytes.len().div_ceil(2)) {
        let mut encoder: Box<dyn Write> = match name {
            "gzip" => Box::new(flate2::write::GzEncoder::new(&mut packed, Default::default())),
            "zstd" => Box::new(zstd::Encoder::new(&mut packed, 1).unwrap().auto_finish()),
            _ => Box::new(bzip2::write::BzEncoder::new(&mut packed, bzip2::Compression::fast())),
        };
        encoder.write_all(part).unwrap();
    }
    packed
}

#[test]
fn every_encoding_and_compression_gives_the_same_rows() {
    for text in TEXTS {
        let marked = format!("\u{feff}{text}");
        let cases = [
            ("utf-8", "", text.as_bytes().to_vec()),
            ("utf-8", "", marked.as_bytes().to_vec()),
            ("utf-16le", "", utf16(&marked, u16::to_le_bytes)),
            ("utf-16be", "", utf16(&marked, u16::to_be_bytes)),
            ("utf-16le", "", utf16(text, u16::to_le_bytes)),
            ("windows-1252", "", encoding_rs::WINDOWS_1252.encode(text).0.to_vec()),
            ("iso-8859-15", "encoding = 'iso-8859-15'", encoding_rs::ISO_8859_15.encode(text).0.to_vec()),
            ("gb18030", "encoding = 'gb18030'", encoding_rs::GB18030.encode(text).0.to_vec()),
        ];
        for (encoding, options, bytes) in cases {
            for compression in [None, Some("gzip"), Some("zstd"), Some("bzip2")] {
                let stored = compression.map_or(bytes.clone(), |name| compressed(name, &bytes));
                let Outcome { rows, raws, detected, .. } = read("data", stored, options, ID_NAME).unwrap();
                assert_eq!(rows, ["1|Liège", "2|€\"5"], "{encoding} {compression:?}");
                assert_eq!(
                    (detected.encoding.as_deref(), detected.compression.as_deref()),
                    (Some(encoding), compression)
                );
                assert!(raws[0].contains("Liège"));
            }
        }
    }
}

#[test]
fn a_bad_byte_in_utf8_rejects_only_its_row() {
    for (text, last) in [(&b"id,name\n1,a\xe9\n2,\xc3\xa9\n"[..], "2|é"), (b"id,name\n1,a\xff\n2,b\n", "2|b")] {
        let outcome = read("a.csv", text, "", ID_NAME).unwrap();
        assert_eq!(outcome.rows, ["malformed", last]);
        assert!(outcome.warnings[0].contains("`encoding`"));
    }
    assert_eq!(read("a.csv", b"id,name\n1,\xe9\n", "encoding = 'utf-8'", ID_NAME).unwrap().rows, ["malformed"]);
}

#[test]
fn another_script_is_not_taken_for_windows_1252() {
    for (encoding, name) in [(encoding_rs::WINDOWS_1251, "привет"), (encoding_rs::GBK, "你好")] {
        let bytes = encoding.encode(&format!("id,name\n1,{name}\n")).0.to_vec();
        let outcome = read("a.csv", &bytes, "", ID_NAME).unwrap();
        assert_eq!(outcome.rows, ["malformed"]);
        assert!(outcome.warnings[0].contains("`encoding`"));
        let named = read("a.csv", bytes, &format!("encoding = '{}'", encoding.name()), ID_NAME);
        assert_eq!(named.unwrap().rows, [format!("1|{name}")]);
    }
}

#[test]
fn a_corrupt_compressed_file_fails() {
    for name in ["gzip", "zstd", "bzip2"] {
        let packed = compressed(name, TEXTS[0].as_bytes());
        assert_fails(read("a.csv.z", &packed[..packed.len() - 6], "", ID_NAME), &["a.csv.z: its", name]);
    }
    assert_fails(read("a.json.gz", b"\0\x01\x02\x03\x04", "", ID_NAME), &["a.json.gz", "compressed"]);
}

#[test]
fn a_file_that_is_not_data_is_skipped_with_a_reason() {
    let unknown = "it is not Parquet, JSON, CSV, Avro or a workbook";
    let cases: [(&str, &[u8], &str); 8] = [
        ("a.parquet", b"", "it is empty"),
        ("a.csv", b"\xef\xbb\xbf \r\n\n", "it is empty"),
        ("README.md", b"| id | name |\n|---|---|\n| 1 | a |\n", unknown),
        ("README", b"Columns:\nid, name\n", unknown),
        ("notes.txt", b"[draft] Each file has a\nname\nand more, of course.\n", unknown),
        ("logo.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", unknown),
        ("a.csv", b"\xff\xfe\0\0i\0\0\0", "UTF-32; save it as UTF-8"),
        ("a.csv", b"\xd0\xcf\x11\xe0\xa1\xb1", "save it as xlsx"),
    ];
    for (name, bytes, reason) in cases {
        assert_fails(read(name, bytes, "", ID_NAME), &["skipped: ", reason]);
    }
}

#[test]
fn options_beat_content_and_content_beats_the_extension() {
    let format = |name, text, options| read(name, text, options, ID_NAME).unwrap().detected.format;
    assert_eq!(format("a.json", TEXTS[0], ""), "csv");
    assert_eq!(format("a.parquet", TEXTS[0], ""), "csv");
    assert_eq!(format("a.csv", TEXTS[1], ""), "jsonl");
    assert_eq!(format("a.json", TEXTS[2], "format = 'jsonl'"), "jsonl");
    assert_eq!(read("a.json", "oops", "", ID_NAME).unwrap().rows, ["malformed"]);
}

#[test]
fn a_record_over_the_size_limit_is_malformed() {
    let long = "x".repeat(MAX_RECORD_BYTES);
    let texts = [
        ("id,name\n1,a\n2,", "\n3,c\n"),
        ("{\"id\":1,\"name\":\"a\"}\n{\"id\":2,\"name\":\"", "\"}\n{\"id\":3,\"name\":\"c\"}"),
        ("[{\"id\":1,\"name\":\"a\"},{\"id\":2,\"name\":\"", "\",\"x\":[{},{\"id\":0}]},{\"id\":3,\"name\":\"c\"}]"),
    ];
    let source = source("", ID_NAME);
    for (before, after) in texts {
        let sample = TestFile::new("data", [before, &long, after].concat());
        let file_ranges = sample.file_ranges(&source, u64::MAX).unwrap();
        let (rows, origins, findings) = read_range(&source, &file_ranges[0], Some(vec![0, 1, 2])).unwrap();
        assert_eq!(rows, ["1|a", "malformed", "3|c"]);
        assert_eq!(origins[1].raw.len(), 1024);
        let Ok(Review::Confirmed(confirmed)) = review(&source, &file_ranges, &[findings]) else {
            panic!("not confirmed")
        };
        assert_eq!(confirmed.warnings, ["1 record rejected as malformed: over the limit of 64 MiB"]);
    }
}

#[test]
fn a_first_line_over_the_size_limit_is_no_header() {
    let sample = TestFile::new("a.csv", "x".repeat(MAX_RECORD_BYTES + 1));
    assert_fails(sample.read_at(&source("", ID_NAME), u64::MAX), &["a.csv", "first line", "64 MiB"]);
}

#[test]
fn a_record_with_too_many_keys_refuses_its_file() {
    let keys: String = (0..MAX_COLUMNS).map(|key| format!(",\"k{key}\":0")).collect();
    let sample = TestFile::new("a.json", format!("{{\"id\":1{keys}}}"));
    assert_fails(sample.read_at(&source("", ID_NAME), u64::MAX), &["10,000 columns"]);
}

#[test]
fn only_what_is_needed_is_built() {
    let source = source("", "id = 'int'\nname = { type = 'text', optional = true }\nyear = 'int'");
    for (text, invalid) in [("id,name\n1,a\n2,b", vec![]), ("{\"name\":\"a\",\"year\":1}\n{\"name\":{}}", vec![1])] {
        let sample = TestFile::new("data", text);
        let Ok(Probe::Ranges(file_ranges)) = probe(&source, &sample.file, &[2], u64::MAX) else { panic!("not read") };
        let first = |needs: [Need; 3]| RangeReader::open(&source, &file_ranges[0], &needs, None)?.next_batch();
        let batch = first([Need::Nothing, Need::Validity, Need::Values]).unwrap().unwrap();
        let [None, Some(name), Some(year)] = &batch.columns[..] else { panic!("{batch:?}") };
        assert_eq!((&name.invalid, year.array.null_count()), (&invalid, 2));
        assert_eq!(first([Need::Nothing; 3]).unwrap().unwrap().rows, 2);
    }
}

#[test]
fn presence_shows_the_same_nulls_as_values() {
    let names = [
        r#""""#,
        r#"" ""#,
        r#""\n""#,
        r#""\u00a0""#,
        "\"\u{2003}\"",
        r#""\"""#,
        r#""é""#,
        r#""a\n""#,
        r#""-""#,
        r#""-1""#,
        "null",
        "[]",
        "{}",
        "1",
    ];
    let sample = TestFile::new("a.jsonl", names.map(|name| format!("{{\"name\":{name}}}\n")).concat());
    for options in ["", "missing = ['-']"] {
        let source = source(options, "name = 'text'");
        let [presence, values] = [Need::Presence, Need::Values].map(|need| {
            let mut reader =
                RangeReader::open(&source, &sample.file_ranges(&source, u64::MAX).unwrap()[0], &[need], None).unwrap();
            let name = reader.next_batch().unwrap().unwrap().columns.remove(0).unwrap();
            (name.array.nulls().cloned(), name.invalid)
        });
        assert_eq!(presence, values, "{options}");
    }
}

#[test]
fn a_file_that_changes_while_it_is_read_fails() {
    let (sample, source) = (TestFile::new("a.csv", TEXTS[0]), source("", ID_NAME));
    let reader =
        RangeReader::open(&source, &sample.file_ranges(&source, 100).unwrap()[0], &[Need::Values; 2], None).unwrap();
    std::fs::write(sample.file.location.path(), "id").unwrap();
    assert_eq!(reader.finish().unwrap_err(), thresher_base::Error::changed(&sample.file.location));
}

#[test]
fn records_are_the_same_across_reads_and_batches() {
    let name = |id: usize| "é".repeat(if id == 500 { 200_000 } else { id % 23 });
    let is_malformed = |id: usize| id % 997 == 5;
    let json = |id| format!("{{\"id\":{id},\"name\":\"{}{}", name(id), if is_malformed(id) { "" } else { "\"}" });
    let csv = |id| format!("{id},\"{}{}", name(id), if is_malformed(id) { "" } else { "\"" });
    let joined = |record: &dyn Fn(usize) -> String, gap| (0..9000).map(record).collect::<Vec<_>>().join(gap);
    let row = |id| if is_malformed(id) { "malformed".into() } else { format!("{id}|{}", name(id)) };
    let rows: Vec<String> = (0..9000).map(row).collect();
    for text in [joined(&json, "\n"), format!("[{}]", joined(&json, ",")), format!("id,name\n{}", joined(&csv, "\r\n"))]
    {
        let sample = TestFile::new("data", &text);
        for target_weight in [u64::MAX, 100_000] {
            assert!(sample.read_at(&source("", ID_NAME), target_weight).unwrap().rows == rows, "{}", &text[..8]);
        }
    }
}

#[test]
fn seeking_by_marks_finds_the_same_records_as_reading_from_the_start() {
    let (source, mut random) = (source("", ID_NAME), StdRng::seed_from_u64(1));
    let names: Vec<String> = (0..3000).map(|_| "é".repeat(random.random_range(1..80))).collect();
    let text = |start: &str, record: fn(usize, &str) -> String, end: &str| {
        let record =
            |(id, name): (usize, &String)| format!("{}{}", record(id, name), if id % 97 == 0 { "\n" } else { "" });
        format!("{start}{}{end}", names.iter().enumerate().map(record).collect::<String>())
    };
    let lines =
        text("\u{feff}", |id, name| format!("{{\"id\":{id},\"name\":\"{name}\"{}\n", ["", "}"][(id % 50).min(1)]), "");
    let files = [
        ("a.json.zst", zstd::encode_all(lines.as_bytes(), 1).unwrap()),
        ("a.json", lines.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("a.json", lines.into()),
        ("a.json", text("[", |id, name| format!("{{\n \"id\": {id},\n \"name\": \"{name}\"\n}},\n"), "{}]").into()),
        ("a.csv", text("id,name\n", |id, name| format!("{id},\"{name}\r\n.\"\r\n"), "").into()),
    ];
    for (name, bytes) in files {
        let sample = TestFile::new(name, bytes);
        for file_range in sample.file_ranges(&source, 150_000).unwrap() {
            let open = |selection| RangeReader::open(&source, &file_range, &[Need::Values; 2], selection).unwrap();
            let drain = |reader: &mut RangeReader| -> Vec<Origin> {
                std::iter::from_fn(|| reader.next_batch().unwrap()).flat_map(|batch| batch.origins).collect()
            };
            let mut whole = open(None);
            drain(&mut whole);
            let marks = whole.marks().unwrap().clone();
            let rows = whole.finish().unwrap().rows;
            let last = marks.before(rows).unwrap().record;
            for step in [3, 70, 500] {
                let selection =
                    BTreeSet::from_iter((step..rows).step_by(step as usize).chain([last - 1, last, rows - 1]));
                let (mut plain, mut marked) =
                    (open(Some(Vec::from_iter(selection.clone()))), open(Some(Vec::from_iter(selection))));
                *marked.marks().unwrap() = marks.clone();
                assert_eq!(drain(&mut marked), drain(&mut plain), "{name}, every {step}");
            }
        }
    }
}
