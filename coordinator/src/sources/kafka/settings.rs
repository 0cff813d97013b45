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
    // The default backoff of one second after a full queue would halve the throughput.
    ("fetch.queue.backoff.ms", "5"),
    ("fetch.wait.max.ms", "50"),
    ("check.crcs", "true"),
    // These two bound the wait for a consumer group that cannot be reached.
    ("session.timeout.ms", "10000"),
    ("socket.timeout.ms", "10000"),
    ("enable.metrics.push", "false"),
];

/// Landing each message exactly once depends on these.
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

/// The environment variable that sets a property.
fn variable_name(property: &str) -> String {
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
            let unprefixed = property.strip_prefix("topic.").unwrap_or(&property);
            if FIXED.iter().any(|fixed| fixed.0 == unprefixed && fixed.1 != value) {
                return Err(Error::usage(
                    format!("{name} cannot be changed: exactly-once landing depends on it"),
                    remedy,
                ));
            }
            properties.push((property, value));
        }
        // The statically linked OpenSSL does not know where this system keeps its certificates.
        if !properties.iter().any(|(property, _)| matches!(&**property, "ssl.ca.location" | "ssl.ca.pem")) {
            let file = std::env::var("SSL_CERT_FILE").ok().filter(|file| !file.is_empty());
            properties.push(("ssl.ca.location".into(), file.unwrap_or_else(|| "probe".into())));
        }
        Ok(Self(properties))
    }

    pub fn config(&self, kafka: &Kafka, group: &str) -> ClientConfig {
        let brokers = kafka.brokers.join(",");
        let built_in = [("bootstrap.servers", &*brokers), ("group.id", group)].into_iter().chain(DEFAULTS).chain(FIXED);
        let from_environment = self.0.iter().map(|(property, value)| (&**property, &**value));
        built_in.chain(from_environment).map(|(property, value)| (property.to_owned(), value.to_owned())).collect()
    }

    /// Explains why librdkafka could not create a client.
    pub fn creation_error(&self, error: KafkaError) -> Error {
        let cause = match error {
            KafkaError::ClientConfig(_, cause, property, _) => format!("{}: {cause}", variable_name(&property)),
            KafkaError::ClientCreation(cause) => format!("the {PREFIX}* variables do not work: {cause}"),
            _ => format!("the {PREFIX}* variables do not work"),
        };
        Error::usage(
            self.redact(cause),
            "each variable sets a property of librdkafka, as THRESHER_KAFKA_SASL_USERNAME sets sasl.username",
        )
    }

    /// Replaces the value of each secret property in a message.
    pub fn redact(&self, text: String) -> String {
        let is_secret = |property: &str| {
            ["password", "secret", "key.pem", "config"].iter().any(|suffix| property.ends_with(suffix))
        };
        let secrets = self.0.iter().filter(|(property, _)| is_secret(property));
        secrets.fold(text, |text, (_, secret)| text.replace(secret, "***"))
    }
}
