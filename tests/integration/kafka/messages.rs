//! What each kind of message becomes, and where it lands.

use serde_json::json;
use thresher_tests::input::gzip;
use thresher_tests::kafka::{Message, Sender};
use thresher_tests::program::run;

use super::trial::{Trial, all, assert_warns, drained, job, message, number, numbers};

/// Each message alone on a day, so that it is its file's first line, and again between two sound ones.
fn land_each(values: &[&[u8]]) -> Trial {
    let (trial, broker) = Trial::start(1);
    let days = (1..).zip(values);
    let thrice = |(day, value)| [message(0, day, value), number(0, day, 0), message(0, day, value), number(0, day, 0)];
    broker.produce(&Vec::from_iter(days.flat_map(thrice)));
    assert_eq!(trial.submit().counts("s")[0], 4 * values.len() as u64);
    trial
}

#[test]
fn an_object_is_one_row_whatever_its_line_breaks() {
    let values: [&[u8]; 8] = [
        b"{\n  \"n\": 1\n}",
        b"{\r\n  \"n\": 1\r\n}\r\n",
        b"{\r  \"n\": 1\r}\r",
        b"\n\n{\"n\": 1}\n\n",
        b"{\"n\": 1, \"more\": [\n{\"n\": 2},\n{\"n\": 3}\n]}",
        br#"{"n": 1, "text": "escaped\nbreak"}"#,
        "{\"n\": 1, \"text\": \"\u{2028}\u{85}\"}".as_bytes(),
        "\u{feff}{\"n\": 1}".as_bytes(),
    ];
    let expected: Vec<_> = (1..=values.len()).flat_map(|day| [[day, 0], [day, 0], [day, 1], [day, 1]]).collect();
    assert_eq!(land_each(&values).project.output().table("each").select("day, n"), json!(expected));
}

#[test]
fn anything_else_is_one_malformed_record() {
    let packed = gzip("{\"n\": 1}\n");
    let values: [&[u8]; 19] = [
        b"not json",
        b"n,m\n1,2\n",
        b"",
        b" \t",
        b"\r\n",
        "\u{feff}".as_bytes(),
        b"null",
        b"[{\"n\": 1}, {\"n\": 2}]",
        b"[\n{\"n\": 1}\n]",
        b"{\"n\": 1}{\"n\": 2}",
        b"{\"n\": 1}\n{\"n\": 2}",
        b"{\"n\": 1, \"text\": \"raw\nbreak\"}",
        b"{\"n\": 1, \"text\": \"raw\rbreak\"}",
        b"{\"n\":",
        b"\x01\0\0\0\x07\x02\n\xff",
        b"\0",
        b"\xff\xfe{\0}\0",
        b"PAR1",
        &packed,
    ];
    let trial = land_each(&values);
    let output = trial.project.output();
    let rejected = (1..=values.len()).flat_map(|day| [1, 3].map(|row| json!([day, row, ["malformed"]])));
    assert_eq!(output.rejected("s").select("day, _row, _errors"), json!(Vec::from_iter(rejected)));
    assert_eq!(output.table("each").column("n"), json!(vec![0; 2 * values.len()]));
    assert!(output.rejected("s").column("_raw").as_array().unwrap().contains(&json!("not json")));
}

#[test]
fn tombstones_are_a_warning_once() {
    let (trial, broker) = Trial::start(2);
    let tombstone = |partition| Message { value: None, ..number(partition, 2, 0) };
    broker.produce(&[tombstone(0), number(0, 1, 0), tombstone(0), tombstone(1)]);
    let first = trial.submit();
    assert_warns(&first, "3 tombstones");
    assert_eq!((&drained(&first)["tombstones"], first.counts("s")), (&json!(3), [1, 1, 0, 0]));
    assert_eq!(drained(&first)["offsets"], json!({"0": 3, "1": 1}));
    assert_eq!(trial.submit().warnings(), "");
}

#[test]
fn an_empty_topic_is_a_warning_until_it_has_a_message() {
    let (trial, broker) = Trial::start(3);
    for _ in 0..2 {
        let outcome = trial.submit();
        assert_warns(&outcome, "no message yet");
        assert_eq!(outcome.report()["tables"]["each"]["rows"], 0);
    }
    broker.produce(&[number(1, 1, 0)]);
    assert_eq!((trial.submit().warnings(), trial.stored()), (String::new(), all(0..1)));
}

#[test]
fn a_late_message_lands_in_its_own_day_which_alone_is_processed_again() {
    let (trial, broker) = Trial::start(1);
    broker.produce(&numbers(0..3, 1));
    trial.submit();
    broker.produce(&[number(0, 1, 3)]);
    let partitions = trial.submit().report()["partitions"].clone();
    assert_eq!([&partitions["processed"], &partitions["skipped"]], [1, 2]);
    assert_eq!(trial.project.output().table("each").select("day, n"), json!([[1, 0], [1, 3], [2, 1], [3, 2]]));
}

#[test]
fn a_day_ends_at_midnight_in_utc() {
    let (trial, broker) = Trial::start(1);
    let midnight = number(0, 1, 0).millis + 12 * 3_600_000;
    broker.produce(&[0, 1].map(|n| Message { millis: midnight - 1 + n, ..number(0, 1, n) }));
    run(trial.command(&[]).env("TZ", "XXX-9")).succeeds();
    assert_eq!(trial.project.output().table("each").select("day, n"), json!([[1, 0], [2, 1]]));
}

#[test]
fn later_offsets_sort_later_whatever_their_digits_and_times() {
    let (trial, broker) = Trial::start(1);
    let keyed = "key = [\"year\", \"month\", \"day\"]\nkeep = \"last\"\ncolumns";
    trial.project.job(&job(&broker.address).replace("columns", keyed));
    for range in [0..9, 9..11, 11..105] {
        let last = range.end - 1;
        broker
            .produce(&Vec::from_iter(range.map(|n| Message { millis: number(0, 1, n).millis - n, ..number(0, 1, n) })));
        trial.project.submit(&["--split-size", "60"]).succeeds();
        assert_eq!(trial.stored(), json!([last]));
    }
    assert!(trial.files().len() > 10);
}

#[test]
fn one_large_last_batch_lands_whole() {
    let (trial, broker) = Trial::start(1);
    let properties = [("linger.ms", "2000"), ("batch.num.messages", "6000")];
    Sender::new(&broker.address, &properties).send(&numbers(0..6000, 1));
    assert_eq!(trial.submit().counts("s"), [6000, 6000, 0, 0]);
}

#[test]
fn every_codec_is_read() {
    let (trial, broker) = Trial::start(1);
    for (start, codec) in (0..).step_by(20).zip(["gzip", "snappy", "lz4", "zstd"]) {
        // A producer leaves a batch as it is unless that makes it smaller.
        let padded = |n| message(0, 1, json!({"n": n, "padding": "x".repeat(500)}).to_string());
        let sender = Sender::new(&broker.address, &[("compression.type", codec)]);
        sender.send(&Vec::from_iter((start..start + 20).map(padded)));
    }
    trial.submit();
    assert_eq!(trial.stored(), all(0..80));
}
