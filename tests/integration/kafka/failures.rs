//! Brokers and topics that are not there, not the same, or not well.

use std::time::Duration;

use rdkafka::mocking::MockCluster;
use rdkafka::types::{RDKafkaApiKey as Request, RDKafkaRespErr as Refusal};
use serde_json::json;
use thresher_tests::kafka::{Sender, TOPIC, free_address};
use thresher_tests::program::{Running, run};

use super::scripted::{Scripted, batch};
use super::trial::{Trial, all, assert_warns, drained, job, numbers};

#[test]
fn an_unreachable_broker_is_named() {
    let address = free_address();
    let outcome = Trial::at(&address).project.submit(&[]).exits(1).says(&[&address, "no broker can be reached"]);
    assert_eq!(outcome.report()["status"], "failed");
}

#[test]
fn one_reachable_broker_is_enough() {
    let (trial, broker) = Trial::start(1);
    broker.produce(&numbers(0..3, 1));
    trial.project.job(&job(&format!("{},{}", free_address(), broker.address)));
    assert_eq!((trial.submit().warnings(), trial.stored()), (String::new(), all(0..3)));
}

#[test]
fn an_unknown_topic_is_named_and_not_created() {
    let (trial, broker) = Trial::start(1);
    broker.delete_topic();
    trial.project.submit(&[]).exits(1).says(&["`events`", "there is no such topic"]);
    broker.create_topic(1);
}

#[test]
fn a_topic_that_was_made_anew_is_refused_until_its_generation_is_raised() {
    for (partitions, count, sign) in [
        (2, 0, "ends at offset 0"),
        (2, 2, "ends at offset 1"),
        (2, 6, "another"),
        (2, 20, "another"),
        (1, 9, "is gone"),
    ] {
        let (trial, broker) = Trial::start(2);
        broker.produce(&numbers(0..6, 2));
        trial.submit();
        broker.delete_topic();
        broker.create_topic(partitions);
        broker.produce(&numbers(6..6 + count, partitions.into()));
        trial.project.submit(&[]).exits(1).says(&["deleted and made anew", sign, "generation = 2"]);
        assert_eq!((trial.landed(), trial.stored()), (all(0..6), all(0..6)));

        trial.project.job(&job(&broker.address).replace("topic =", "generation = 2, topic ="));
        trial.submit();
        assert_eq!(trial.stored(), all(0..6 + count));
    }
}

#[test]
fn either_the_files_or_the_manifest_show_a_topic_that_was_made_anew() {
    for lost in ["data", "output"] {
        let (trial, broker) = Trial::start(1);
        broker.produce(&numbers(0..3, 1));
        trial.submit();
        trial.project.remove(lost);
        broker.delete_topic();
        broker.create_topic(1);
        broker.produce(&numbers(3..9, 1));
        trial.project.submit(&[]).exits(1).says(&["deleted and made anew"]);
    }
}

#[test]
fn several_brokers_may_drop_connections_and_move_leaders() {
    let cluster = MockCluster::new(3).unwrap();
    cluster.create_topic(TOPIC, 3, 3).unwrap();
    Sender::new(&cluster.bootstrap_servers(), &[]).send(&numbers(0..30, 3));
    let (cut, moved) = (Refusal::RD_KAFKA_RESP_ERR__TRANSPORT, Refusal::RD_KAFKA_RESP_ERR_NOT_LEADER_FOR_PARTITION);
    cluster.request_errors(Request::ListOffsets, &[moved, cut, moved]);
    cluster.request_errors(Request::Fetch, &[cut, moved, cut, Refusal::RD_KAFKA_RESP_ERR_REQUEST_TIMED_OUT]);
    let trial = Trial::at(&cluster.bootstrap_servers());
    assert_eq!((trial.submit().warnings(), trial.stored()), (String::new(), all(0..30)));
}

#[test]
fn a_denied_topic_says_so() {
    let cluster = MockCluster::new(1).unwrap();
    cluster.create_topic(TOPIC, 1, 1).unwrap();
    let trial = Trial::at(&cluster.bootstrap_servers());
    cluster.topic_error(TOPIC, Refusal::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED).unwrap();
    trial.project.submit(&[]).exits(1).says(&["access is denied"]);

    // This user may describe the topic, but not read it.
    let (broker, error) = (Scripted::start(&[]), Refusal::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED as i32);
    broker.holds(json!({"end": 1, "batches": [batch(&[0])], "fetch_error": error}));
    Trial::at(&broker.address).project.submit(&[]).exits(1).says(&["access is denied"]);
}

#[test]
fn a_group_that_is_denied_or_away_is_only_a_warning() {
    for (error, cause) in [
        (Refusal::RD_KAFKA_RESP_ERR_GROUP_AUTHORIZATION_FAILED, "authorization failed"),
        (Refusal::RD_KAFKA_RESP_ERR_COORDINATOR_NOT_AVAILABLE, "coordinator"),
    ] {
        let broker = Scripted::start(&[]);
        broker.holds(json!({"end": 2, "batches": [batch(&[0, 1])], "group_error": error as i32}));
        let outcome = Trial::at(&broker.address).submit();
        assert_warns(&outcome, "not committed to the consumer group");
        assert_warns(&outcome, cause);
        assert_eq!(drained(&outcome)["landed"], 2);
    }
}

#[test]
fn a_broker_that_falls_silent_fails_the_run() {
    let broker = Scripted::start(&[]);
    broker.holds(json!({"end": 4, "batches": [batch(&[0, 1]), batch(&[2, 3])], "silent_at": 2}));
    let trial = Trial::at(&broker.address);
    run(trial.command(&["--split-size", "1"]).env("THRESHER_RETRY_SECONDS", "3")).exits(1).says(&["no message came"]);
    assert_eq!(trial.landed(), all(0..2));
}

#[test]
fn a_leader_that_is_replaced_only_after_half_a_minute_is_outlasted() {
    let cluster = MockCluster::new(2).unwrap();
    cluster.create_topic(TOPIC, 1, 2).unwrap();
    cluster.partition_leader(TOPIC, 0, Some(2)).unwrap();
    Sender::new(&cluster.bootstrap_servers(), &[]).send(&numbers(0..30, 1));
    cluster.broker_down(2).unwrap();
    let listing = Trial::at(&cluster.bootstrap_servers());

    // This one loses its broker between two messages.
    let broker = Scripted::start(&[]);
    let mut log = json!({"end": 4, "batches": [batch(&[0, 1]), batch(&[2, 3])], "silent_at": 2});
    broker.holds(log.clone());
    let fetching = Trial::at(&broker.address);

    let runs = [&listing, &fetching].map(|trial| Running::start(&mut trial.command(&[])));
    std::thread::sleep(Duration::from_secs(30));
    cluster.partition_leader(TOPIC, 0, Some(1)).unwrap();
    log["silent_at"].take();
    broker.holds(log);
    runs.into_iter().for_each(|running| drop(running.wait().succeeds()));
    assert_eq!([listing.stored(), fetching.stored()], [all(0..30), all(0..4)]);
}
