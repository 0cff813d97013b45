//! A source's `kafka`: the topic that is drained into its folder.

use serde::{Deserialize, Serialize};
use thresher_base::Result;

use super::entry::Entry;
use super::{Column, ColumnType, Source, keys};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Kafka {
    /// Each is `host:port`.
    pub brokers: Vec<String>,
    pub topic: String,
    /// Starts at 1. A topic that was deleted and recreated needs the next generation, since its offsets start again.
    pub generation: u16,
    /// The URL of a schema registry, without a slash at its end.
    pub schema_registry: Option<String>,
    /// Whether a message whose schema cannot be had lands as a malformed record, and does not fail the run.
    pub rejects_unknown_schemas: bool,
}

/// The field that a message gains if a column reads from it. It has the message's key, offset and the like.
pub const KAFKA_FIELD: &str = "_kafka";

impl Column {
    /// Whether one of its names in the input lies in [`KAFKA_FIELD`].
    pub fn reads_kafka_field(&self) -> bool {
        self.from.iter().any(|name| name.split('.').next() == Some(KAFKA_FIELD))
    }
}

impl Source {
    /// The column that tells a tombstone from another message. Only with one do tombstones become rows.
    pub fn tombstone_column(&self) -> Option<usize> {
        let name = format!("{KAFKA_FIELD}.tombstone");
        self.columns.iter().position(|column| column.kind == ColumnType::Bool && column.from == [name.as_str()])
    }
}

impl Kafka {
    pub(super) fn parse(entry: &Entry) -> Result<Self> {
        let fields = entry.table(keys::KAFKA)?;
        let generation = |entry: &Entry| {
            let number = entry.integer().filter(|number| (1..1000).contains(number));
            number.map(|number| number as u16).ok_or_else(|| entry.expected("a number from 1 to 999", "2"))
        };
        Ok(Self {
            brokers: parse_brokers(fields.require("brokers", "brokers = \"host:9092\"")?)?,
            topic: parse_topic(fields.require("topic", "topic = \"events\"")?)?,
            generation: fields.read("generation", generation)?.unwrap_or(1),
            schema_registry: fields.read("schema_registry", parse_registry)?,
            rejects_unknown_schemas: fields
                .read("on_unknown_schema", |action| action.choice(keys::ON_UNKNOWN_SCHEMA))?
                .unwrap_or(false),
        })
    }

    /// Names the topic in landed files and in the manifest. A later generation sorts later.
    pub fn label(&self) -> String {
        // A file name has at most 255 bytes and a topic name may have 249, so a long one is shortened with a hash.
        let topic = match self.topic.get(..128).filter(|_| self.topic.len() > 144) {
            Some(start) => format!("{start}{:016x}", xxhash_rust::xxh3::xxh3_64(self.topic.as_bytes())),
            None => self.topic.clone(),
        };
        match self.generation {
            1 => topic,
            later => format!("{topic}@{later:03}"),
        }
    }
}

fn is_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-')
}

fn parse_brokers(entry: &Entry) -> Result<Vec<String>> {
    let is_host = |host: &str| match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => !host.is_empty() && host.chars().all(is_name_char),
    };
    let is_broker = |text: &String| {
        text.rsplit_once(':').is_some_and(|(host, port)| is_host(host) && port.parse::<std::num::NonZeroU16>().is_ok())
    };
    let brokers: Vec<String> =
        entry.texts()?.iter().flat_map(|list| list.split(',')).map(|broker| broker.trim().to_owned()).collect();
    if brokers.is_empty() || !brokers.iter().all(is_broker) {
        return Err(entry.key_error(
            "each broker must be `host:port`",
            "write it like `brokers = \"one:9092,two:9092\"`; TLS and credentials go in THRESHER_KAFKA_* variables",
        ));
    }
    Ok(brokers)
}

fn parse_topic(entry: &Entry) -> Result<String> {
    match entry.non_empty_text()? {
        topic if topic.len() <= 249 && topic.chars().all(is_name_char) && !matches!(topic, "." | "..") => {
            Ok(topic.into())
        }
        _ => Err(entry.expected("one topic's name: up to 249 letters, digits, `.`, `_` and `-`", "\"events\"")),
    }
}

fn parse_registry(entry: &Entry) -> Result<String> {
    let url = entry.text()?.trim_end_matches('/');
    let rest = url.strip_prefix("http://").or(url.strip_prefix("https://")).unwrap_or_default();
    if rest.is_empty() || rest.contains(['@', '?', '#', '\\', ' ']) {
        return Err(entry.key_error(
            "`schema_registry` must be a plain http or https URL",
            "write it like \"https://registry:8081\"; credentials go in THRESHER_REGISTRY_USER and THRESHER_REGISTRY_PASSWORD",
        ));
    }
    Ok(url.to_owned())
}
