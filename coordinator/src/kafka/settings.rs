//! The client's properties: ours, and those that `THRESHER_KAFKA_*` variables set.

use rdkafka::ClientConfig;
use rdkafka::error::KafkaError;
use thresher_base::{Error, Result};
use thresher_job::Kafka;

const PREFIX: &str = "THRESHER_KAFKA_";

const DEFAULTS: [(&str, &str); 9] = [
    ("client.id", "thresher"),
    // With the batch that is being landed, these bound the memory.
    ("queued.max.messages.kbytes", "16384"),
    ("fetch.max.bytes", "16777216"),
    // The usual second of rest after a full queue would halve the rate.
    ("fetch.queue.backoff.ms", "5"),
    ("fetch.wait.max.ms", "50"),
    ("check.crcs", "true"),
    // These two bound the wait for a consumer group that cannot be reached.
    ("session.timeout.ms", "10000"),
    ("socket.timeout.ms", "10000"),
    ("enable.metrics.push", "false"),
];

/// Landing each message exactly once rests on these.
const FIXED: [(&str, &str); 6] = [
    ("isolation.level", "read_committed"),
    ("auto.offset.reset", "error"),
    ("enable.auto.commit", "false"),
    ("enable.auto.offset.store", "false"),
    ("enable.partition.eof", "true"),
    ("allow.auto.create.topics", "false"),
];

/// Properties, by their names in librdkafka.
pub struct Settings(Vec<(String, String)>);

fn variable(property: &str) -> String {
    format!("{PREFIX}{}", property.to_uppercase().replace('_', "__").replace('.', "_"))
}

impl Settings {
    pub fn from_environment() -> Result<Self> {
        let mut properties = Vec::new();
        for (name, value) in std::env::vars_os() {
            let name = name.to_string_lossy();
            // An empty variable counts as unset, since that is how templates leave one out.
            let Some(rest) = name.strip_prefix(PREFIX).filter(|_| !value.is_empty()) else { continue };
            let property = rest.to_lowercase().replace('_', ".").replace("..", "_");
            let remedy = format!("unset {name}");
            if matches!(&*property, "bootstrap.servers" | "metadata.broker.list") {
                return Err(Error::usage(format!("{name} cannot be set: the job file names the brokers"), remedy));
            }
            let value = value.into_string().map_err(|_| Error::usage(format!("{name} is not UTF-8 text"), &remedy))?;
            // librdkafka also takes a topic's properties with this prefix.
            let plain = property.strip_prefix("topic.").unwrap_or(&property);
            if FIXED.iter().any(|fixed| fixed.0 == plain && fixed.1 != value) {
                return Err(Error::usage(
                    format!("{name} cannot be changed: landing exactly once rests on it"),
                    remedy,
                ));
            }
            properties.push((property, value));
        }
        // The OpenSSL that is built in knows nothing of where this system keeps its certificates.
        if !properties.iter().any(|(property, _)| matches!(&**property, "ssl.ca.location" | "ssl.ca.pem")) {
            let file = std::env::var("SSL_CERT_FILE").ok().filter(|file| !file.is_empty());
            properties.push(("ssl.ca.location".into(), file.unwrap_or_else(|| "probe".into())));
        }
        Ok(Self(properties))
    }

    pub fn config(&self, kafka: &Kafka, group: &str) -> ClientConfig {
        let brokers = kafka.brokers.join(",");
        let own = [("bootstrap.servers", &*brokers), ("group.id", group)].into_iter().chain(DEFAULTS).chain(FIXED);
        let given = self.0.iter().map(|(property, value)| (&**property, &**value));
        own.chain(given).map(|(property, value)| (property.to_owned(), value.to_owned())).collect()
    }

    /// Why no client could be made.
    pub fn refused(&self, error: KafkaError) -> Error {
        let cause = match error {
            KafkaError::ClientConfig(_, cause, property, _) => format!("{}: {cause}", variable(&property)),
            KafkaError::ClientCreation(cause) => format!("the {PREFIX}* variables do not work: {cause}"),
            _ => format!("the {PREFIX}* variables do not work"),
        };
        Error::usage(
            self.without_secrets(cause),
            "each variable sets a property of librdkafka, as THRESHER_KAFKA_SASL_USERNAME sets sasl.username",
        )
    }

    pub fn without_secrets(&self, text: String) -> String {
        let is_secret =
            |property: &str| ["password", "secret", "key.pem", "config"].iter().any(|end| property.ends_with(end));
        let secrets = self.0.iter().filter(|(property, _)| is_secret(property));
        secrets.fold(text, |text, (_, secret)| text.replace(secret, "***"))
    }
}
