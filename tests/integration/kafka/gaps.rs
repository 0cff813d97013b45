//! Offsets without a message: transactions, compaction and retention. And timestamps that only a broker can give.

use serde_json::{Value, json};
use thresher_tests::kafka::Sender;

use super::scripted::{Scripted, batch};
use super::trial::{Trial, all, assert_warns, drained, number, numbers};

fn scripted(log: Value) -> (Trial, Scripted) {
    let broker = Scripted::start(&[]);
    broker.holds(log);
    (Trial::at(&broker.address), broker)
}

fn with(mut batch: Value, key: &str, value: impl Into<Value>) -> Value {
    batch[key] = value.into();
    batch
}

#[test]
fn transaction_markers_are_passed_also_at_the_end() {
    let (trial, broker) = Trial::start(1);
    let sender = Sender::new(&broker.address, &[("transactional.id", "producer")]);
    sender.send_transactions(&[&numbers(0..2, 1), &numbers(2..4, 1)]);
    for landed in [4, 0] {
        let report = drained(&trial.submit());
        assert_eq!([&report["landed"], &report["offsets"]["0"]], [landed, 6]);
    }
    broker.produce(&numbers(4..5, 1));
    assert_eq!((trial.submit().warnings(), trial.stored()), (String::new(), all(0..5)));
}

#[test]
fn aborted_messages_never_land_and_an_open_transaction_waits() {
    let by = |producer: i32, offsets: &[i64]| with(batch(offsets), "producer", producer);
    let marker = |producer, offset, kind: &str| with(by(producer, &[offset]), "marker", kind);
    let mut batches = vec![by(1, &[0, 1]), by(2, &[2]), marker(1, 3, "abort"), marker(2, 4, "commit")];
    batches.extend([by(3, &[5]), batch(&[6])]);
    let (trial, broker) = scripted(json!({"end": 7, "batches": batches}));
    for _ in 0..2 {
        assert_eq!(drained(&trial.submit())["offsets"]["0"], 5);
        assert_eq!(trial.stored(), json!([2]));
    }
    batches.extend([marker(3, 7, "commit"), by(1, &[8]), marker(1, 9, "abort")]);
    broker.holds(json!({"end": 10, "batches": batches}));
    assert_eq!(drained(&trial.submit())["offsets"]["0"], 10);
    assert_eq!(trial.stored(), json!([2, 5, 6]));
}

#[test]
fn compaction_may_remove_any_message_even_the_last_that_landed() {
    let compacted = |offsets: &[i64], first: i64, last: i64| with(batch(offsets), "span", json!([first, last]));
    let (trial, broker) = scripted(json!({"end": 12, "batches": [compacted(&[2, 4], 0, 5), compacted(&[9], 8, 11)]}));
    assert_eq!((trial.submit().warnings(), trial.stored()), (String::new(), json!([2, 4, 9])));
    broker.holds(json!({"end": 12, "batches": [compacted(&[4], 0, 5), compacted(&[], 8, 11)]}));
    assert_eq!(drained(&trial.submit())["landed"], 0);
    broker.holds(json!({"end": 21, "batches": [compacted(&[4], 0, 5), batch(&[20])]}));
    assert_eq!((trial.submit().warnings(), trial.stored()), (String::new(), json!([2, 4, 9, 20])));
}

#[test]
fn retention_is_a_warning_only_where_it_removed_unread_offsets() {
    let (trial, broker) = scripted(json!({"end": 2, "batches": [batch(&[0, 1])]}));
    trial.submit();
    broker.holds(json!({"start": 2, "end": 3, "batches": [batch(&[2])]}));
    assert_eq!(trial.submit().warnings(), "");
    broker.holds(json!({"start": 7, "end": 8, "batches": [batch(&[7])]}));
    assert_warns(&trial.submit(), "offsets 3 to 6 of partition 0 unread");
    broker.holds(json!({"start": 10, "end": 10, "batches": []}));
    assert_warns(&trial.submit(), "offsets 8 to 9 of partition 0 unread");
    assert_eq!((trial.submit().warnings(), trial.stored()), (String::new(), json!([0, 1, 2, 7])));
}

#[test]
fn what_arrives_during_a_run_waits_for_the_next() {
    let batches = [batch(&[0, 1]), batch(&[2, 3]), batch(&[4, 5])];
    // Its end moves on once the first message has been fetched.
    let (trial, _broker) = scripted(json!({"end": 6, "first_end": 4, "batches": batches}));
    for end in [4, 6] {
        trial.submit();
        assert_eq!(trial.stored(), all(0..end));
    }
}

#[test]
fn the_time_of_arrival_wins_and_no_time_is_a_warning() {
    let batches = [with(batch(&[0]), "appended", number(0, 9, 0).millis), with(batch(&[1]), "millis", -1)];
    let (trial, _broker) = scripted(json!({"end": 2, "batches": batches}));
    assert_warns(&trial.submit(), "1970-01-01");
    assert_eq!(trial.project.output().table("each").select("n, year, day"), json!([[0, 2020, 9], [1, 1970, 1]]));
}

#[test]
fn only_a_transaction_that_has_long_been_open_is_a_warning() {
    let open = with(batch(&[1]), "producer", 1);
    let log = |open: Value| json!({"end": 4, "batches": [batch(&[0]), open, batch(&[2, 3])]});
    let (trial, broker) = scripted(log(with(open.clone(), "millis", chrono::Utc::now().timestamp_millis())));
    assert_eq!(trial.submit().warnings(), "");
    broker.holds(log(open));
    let outcome = trial.submit();
    assert_warns(&outcome, "is open since 2020-03-01T");
    assert_warns(&outcome, "holds back 3 offsets of partition 0, from 1 on");
    assert_eq!(trial.stored(), all(0..1));
}
