//! A source's `kafka`: the topic that is drained into its folder.

use serde::{Deserialize, Serialize};
use thresher_base::Result;

use super::entry::Entry;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Kafka {
    /// Each is `host:port`.
    pub brokers: Vec<String>,
    pub topic: String,
    /// Starts at 1. A topic that was deleted and recreated needs the next generation, since its offsets start again.
    pub generation: u16,
}

impl Kafka {
    pub(super) fn parse(entry: &Entry) -> Result<Self> {
        let fields = entry.table(super::keys::KAFKA)?;
        let generation = |entry: &Entry| {
            let number = entry.integer().filter(|number| (1..1000).contains(number));
            number.map(|number| number as u16).ok_or_else(|| entry.expected("a number from 1 to 999", "2"))
        };
        Ok(Self {
            brokers: parse_brokers(fields.require("brokers", "brokers = \"host:9092\"")?)?,
            topic: parse_topic(fields.require("topic", "topic = \"events\"")?)?,
            generation: fields.read("generation", generation)?.unwrap_or(1),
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
