//! Makes of a message the JSON that lands for it.
//!
//! In Confluent's wire format, a zero byte and the four bytes of a schema's number come before the value.

use std::borrow::Cow;

use chrono::{DateTime, SecondsFormat};
use rdkafka::Message;
use serde::de::IgnoredAny;
use serde_json::Value;
use thresher_base::{Error, Result};
use thresher_formats::input::{hex, members_of};
use thresher_job::{Column, KAFKA_FIELD, Kafka, Source};
use tokio_util::sync::CancellationToken;

use super::registry::{Registry, Schema};

pub struct Decoder<'a> {
    kafka: &'a Kafka,
    registry: Option<Registry>,
    /// Whether the source reads [`KAFKA_FIELD`], and so whether that is added.
    adds_field: bool,
    keeps_tombstones: bool,
}

/// The error says why its schema cannot be had.
type Unframed<'m> = Result<Cow<'m, [u8]>, String>;

fn is_json(bytes: &[u8]) -> bool {
    serde_json::from_slice::<IgnoredAny>(bytes).is_ok()
}

impl<'a> Decoder<'a> {
    pub fn new(source: &Source, kafka: &'a Kafka, cancel: &CancellationToken) -> Result<Self> {
        Ok(Self {
            kafka,
            registry: kafka.schema_registry.as_deref().map(|url| Registry::new(url, cancel)).transpose()?,
            adds_field: source.columns.iter().any(Column::reads_kafka_field),
            keeps_tombstones: source.tombstone_column().is_some(),
        })
    }

    /// `None` for a tombstone that is no row. What cannot be decoded lands as it is, and so is malformed.
    pub fn decode<'m>(&mut self, message: &'m impl Message) -> Result<Option<Cow<'m, [u8]>>> {
        let value = match message.payload() {
            None if !self.keeps_tombstones => return Ok(None),
            None => Cow::Borrowed(&b"{}"[..]),
            Some(payload) => match self.unframe(payload)? {
                Ok(value) => value,
                Err(_) if self.kafka.rejects_unknown_schemas => payload.into(),
                Err(why) => return Err(self.unknown_schema(message, &why)),
            },
        };
        let text = std::str::from_utf8(&value)
            .ok()
            .filter(|_| self.adds_field)
            .map(|text| text.trim_start_matches('\u{feff}').trim());
        let Some((members, start)) = text.and_then(|text| members_of(text).zip(text.strip_suffix('}'))) else {
            return Ok(Some(value));
        };
        let time = message.timestamp().to_millis().and_then(DateTime::from_timestamp_millis);
        // It comes last, so that it wins over any field of that name in the message.
        let with_field = format!(
            r#"{start}{}"{KAFKA_FIELD}":{{"key":{},"partition":{},"offset":{},"timestamp":{},"tombstone":{}}}}}"#,
            if members.is_empty() { "" } else { "," },
            message.key().map_or(Ok("null".into()), |key| self.key_as_json(key))?,
            message.partition(),
            message.offset(),
            Value::from(time.map(|time| time.to_rfc3339_opts(SecondsFormat::Millis, true))),
            message.payload().is_none(),
        );
        Ok(Some(with_field.into_bytes().into()))
    }

    fn unframe<'m>(&mut self, bytes: &'m [u8]) -> Result<Unframed<'m>> {
        // No registry gives out the number 0.
        let Some((id @ 1.., value)) = bytes
            .strip_prefix(&[0])
            .and_then(<[u8]>::split_first_chunk)
            .map(|(id, value)| (u32::from_be_bytes(*id), value))
        else {
            return Ok(Ok(bytes.into()));
        };
        let Some(registry) = &mut self.registry else {
            let is_text = value.starts_with(b"{\"")
                || value.starts_with(b"\"") && is_json(value)
                || value.starts_with(b"{") && is_json(value);
            return Ok(if is_text { Ok(value.into()) } else { Err(format!("its schema {id} needs a registry")) });
        };
        Ok(match registry.schema(id)? {
            Schema::Json => Ok(value.into()),
            Schema::Avro(schema) => Ok(schema.decode(value).map_or(bytes.into(), Cow::Owned)),
            Schema::Unusable(why) => Err(format!("its schema {id} {why}")),
        })
    }

    /// A key that is neither JSON nor text is written in hexadecimal.
    fn key_as_json(&mut self, key: &[u8]) -> Result<String> {
        let decoded = self.unframe(key)?.ok().filter(|decoded| decoded.len() != key.len() || **decoded != *key);
        let bytes = decoded.as_deref().unwrap_or(key);
        Ok(match std::str::from_utf8(bytes) {
            Ok(json) if (decoded.is_some() || json.starts_with(['{', '"'])) && is_json(bytes) => {
                json.replace(['\n', '\r'], " ")
            }
            Ok(text) if !text.contains(|c: char| c.is_control() && !c.is_whitespace()) => Value::from(text).to_string(),
            _ => Value::from(hex(key)).to_string(),
        })
    }

    fn unknown_schema(&self, message: &impl Message, why: &str) -> Error {
        Error::input(
            format!("the topic `{}`, partition {}, offset {}", self.kafka.topic, message.partition(), message.offset()),
            format!("the message is in Confluent's wire format, but {why}"),
            "set `schema_registry` in the source's `kafka`; or set `on_unknown_schema = \"reject\"` there to pass over such messages",
        )
    }
}
