//! Confluent's wire format, against a scripted schema registry; and a message's key, offset and tombstone as columns.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use serde_json::{Value, json};
use thresher_tests::kafka::{Message, free_address};
use thresher_tests::program::run;

use super::trial::{Trial, job, message};

/// Answers as Confluent's registry does, to the user `u` with the password `p`.
fn start_registry() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let record = |name: &str, fields: Value| json!({"type": "record", "name": name, "fields": fields}).to_string();
    let answer = move |path: &str| match path {
        "/schemas/ids/1" => json!({"schema": record("a", json!([{"name": "n", "type": "long"}]))}),
        "/schemas/ids/2" => json!({
            "schema": record("b", json!([{"name": "tag", "type": ["null", "x.tag"]}, {"name": "n", "type": "int"}])),
            "references": [{"name": "x.tag", "subject": "x/tag", "version": 3}],
        }),
        "/subjects/x%2Ftag/versions/3?deleted=true" => {
            json!({"schema": record("x.tag", json!([{"name": "t", "type": "string"}]))})
        }
        "/schemas/ids/3" => json!({"schemaType": "JSON", "schema": "{}"}),
        _ => json!({"error_code": 40403, "message": "Schema not found"}),
    };
    std::thread::spawn(move || {
        for stream in listener.incoming() {
            let (mut stream, mut head) = (BufReader::new(stream.unwrap()), String::new());
            while stream.read_line(&mut head).unwrap() > 2 {}
            let body = answer(head.split(' ').nth(1).unwrap());
            let status = if !head.contains("Basic dTpw") {
                401
            } else if body["error_code"].is_null() {
                200
            } else {
                404
            };
            write!(stream.get_mut(), "HTTP/1.1 {status} X\r\nconnection: close\r\n\r\n{body}").unwrap();
        }
    });
    url
}

fn framed(schema: u8, value: &[u8]) -> Message {
    message(0, 1, [&[0, 0, 0, 0, schema], value].concat())
}

#[test]
fn messages_are_decoded_by_their_schemas_and_none_is_passed_over() {
    let (trial, broker) = Trial::start(1);
    // In Avro a number is doubled, and so is the length of a text and the index in a union.
    broker.produce(&[framed(3, b"{\"n\": 1}"), framed(1, &[4]), framed(2, &[2, 2, b'a', 6]), framed(1, &[8, 8])]);
    let submit = |keys: &str, password: &str| {
        trial.project.job(&job(&broker.address).replace("\"events\"", &format!("\"events\", {keys}")));
        run(trial.command(&[]).env("THRESHER_REGISTRY_USER", "u").env("THRESHER_REGISTRY_PASSWORD", password))
    };
    let registry = format!("schema_registry = '{}'", start_registry());
    submit("generation = 1", "p").exits(1).says(&["partition 0, offset 1", "its schema 1 needs a registry"]);
    submit(&format!("schema_registry = 'http://{}'", free_address()), "p").exits(1).says(&["cannot be reached"]);
    submit(&registry, "wrong").exits(1).says(&["401"]);
    assert_eq!(submit(&registry, "p").succeeds().checks("s"), json!({"malformed": 1}));
    assert_eq!(trial.stored(), json!([1, 2, 3]));

    broker.produce(&[framed(9, &[2]), framed(1, &[10])]);
    submit(&registry, "p").exits(1).says(&["its schema 9 is not in the registry", "on_unknown_schema"]);
    let outcome = submit(&format!("{registry}, on_unknown_schema = 'reject'"), "p").succeeds();
    assert_eq!((outcome.checks("s"), trial.stored()), (json!({"malformed": 2}), json!([1, 2, 3, 5])));
}

#[test]
fn a_tombstone_deletes_its_key() {
    let (trial, broker) = Trial::start(1);
    let columns = "columns = { n = 'int', id = { type = 'text', from = ['_kafka.key.id', '_kafka.key'] }, \
                   at = { type = 'int', from = '_kafka.offset' }, gone = { type = 'bool', from = '_kafka.tombstone' } }";
    let current = "[tables.current]\nsql = 'SELECT id, n FROM s QUALIFY row_number() OVER (PARTITION BY id ORDER BY at DESC) = 1 AND NOT gone'";
    trial.project.job(&(job(&broker.address).replace("columns = { n = \"int\" }", columns) + current));
    let keyed = |key: &[u8], value: Option<&str>| Message {
        key: Some(key.into()),
        value: value.map(Into::into),
        ..message(0, 1, "")
    };
    broker.produce(&[
        keyed(b"a", Some("{\"n\": 1}")),
        keyed(b"{\"id\": \"b\"}", Some("{\"n\": 2, \"_kafka\": {\"tombstone\": true}}")),
        keyed(&7u64.to_be_bytes(), Some("{\"n\": 3}")),
        keyed(b"a", None),
        keyed(b"b", Some("{}")),
    ]);
    let outcome = trial.submit();
    assert_eq!((outcome.counts("s"), outcome.checks("s")), ([5, 4, 1, 0], json!({"n.missing": 1})));
    assert_eq!(trial.project.output().table("current").select("id, n"), json!([["0000000000000007", 3], ["b", 2]]));
}
