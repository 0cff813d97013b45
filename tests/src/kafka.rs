//! A real Kafka broker, Tansu, on loopback. It starts quickly, so each test has its own.

use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use chrono::NaiveDate;
use futures::executor::block_on;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::producer::{BaseRecord, DeliveryResult, Producer, ProducerContext, ThreadedProducer};
use rdkafka::{ClientConfig, ClientContext, TopicPartitionList};

use crate::program::{Running, installed, wait_until};

pub const TOPIC: &str = "events";
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, Clone)]
pub struct Message {
    pub partition: i32,
    pub millis: i64,
    pub key: Option<Vec<u8>>,
    /// `None` in a tombstone.
    pub value: Option<Vec<u8>>,
}

impl Message {
    /// At noon of a day such as `2020-03-01`.
    pub fn new(partition: i32, day: &str, value: impl AsRef<[u8]>) -> Self {
        let noon = day.parse::<NaiveDate>().unwrap().and_hms_opt(12, 0, 0).unwrap();
        Self { partition, millis: noon.and_utc().timestamp_millis(), key: None, value: Some(value.as_ref().to_vec()) }
    }
}

/// An address on loopback where nothing listens.
pub fn free_address() -> String {
    format!("127.0.0.1:{}", crate::ports::free())
}

pub struct Broker {
    pub address: String,
    _process: Running,
}

impl Broker {
    /// Starts a broker, and creates [`TOPIC`] with this many partitions.
    pub fn start(partitions: i32) -> Self {
        let address = free_address();
        let url = format!("tcp://{address}");
        let flags = ["--listener-url", &url, "--advertised-listener-url", &url, "--storage-engine", "memory://tansu/"];
        let process = Running::start(Command::new(installed("tansu")).env_clear().arg("broker").args(flags));
        wait_until("the Kafka broker", || TcpStream::connect(&address).is_ok());
        let broker = Self { address, _process: process };
        broker.create_topic(partitions);
        broker
    }

    fn admin(&self) -> AdminClient<DefaultClientContext> {
        config(&self.address).create().unwrap()
    }

    pub fn create_topic(&self, partitions: i32) {
        let topic = NewTopic::new(TOPIC, partitions, TopicReplication::Fixed(1));
        block_on(self.admin().create_topics([&topic], &AdminOptions::new())).unwrap().remove(0).unwrap();
    }

    pub fn delete_topic(&self) {
        block_on(self.admin().delete_topics(&[TOPIC], &AdminOptions::new())).unwrap().remove(0).unwrap();
    }

    pub fn produce(&self, messages: &[Message]) {
        Sender::new(&self.address, &[]).send(messages);
    }

    /// A consumer group's committed offsets in the partitions `0..partitions`.
    pub fn committed(&self, group: &str, partitions: i32) -> Vec<i64> {
        let consumer: BaseConsumer = config(&self.address).set("group.id", group).create().unwrap();
        let mut wanted = TopicPartitionList::new();
        wanted.add_partition_range(TOPIC, 0, partitions - 1);
        let found = consumer.committed_offsets(wanted, TIMEOUT).unwrap();
        found.elements().iter().map(|partition| partition.offset().to_raw().unwrap()).collect()
    }
}

fn config(address: &str) -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", address).set("allow.auto.create.topics", "false");
    config.set_log_level(RDKafkaLogLevel::Emerg);
    config
}

/// Collects the errors of delivery reports.
#[derive(Default)]
struct DeliveryErrors(std::sync::Mutex<Vec<String>>);

impl ClientContext for DeliveryErrors {}

impl ProducerContext for DeliveryErrors {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        self.0.lock().unwrap().extend(result.as_ref().err().map(|(error, _)| error.to_string()));
    }
}

/// A producer to [`TOPIC`] of any broker.
pub struct Sender(ThreadedProducer<DeliveryErrors>);

impl Sender {
    pub fn new(address: &str, properties: &[(&str, &str)]) -> Self {
        let mut config = config(address);
        // One request at a time keeps the order through a retry.
        for (name, value) in [("max.in.flight", "1")].iter().chain(properties) {
            config.set(*name, *value);
        }
        Self(config.create_with_context(DeliveryErrors::default()).unwrap())
    }

    /// Produces the messages, and waits until the broker has acknowledged them all.
    pub fn send(&self, messages: &[Message]) {
        for Message { partition, millis, key, value } in messages {
            let mut record = BaseRecord::<[u8], [u8]>::to(TOPIC).partition(*partition).timestamp(*millis);
            record.key = key.as_deref();
            record.payload = value.as_deref();
            self.0.send(record).map_err(|(error, _)| error).unwrap();
        }
        wait_until("the broker to take the messages", || self.0.in_flight_count() == 0);
        assert_eq!(*self.0.context().0.lock().unwrap(), Vec::<String>::new());
    }

    /// Commits each list as a transaction. It needs the property `transactional.id`.
    pub fn send_transactions(&self, transactions: &[&[Message]]) {
        self.0.init_transactions(TIMEOUT).unwrap();
        for messages in transactions {
            self.0.begin_transaction().unwrap();
            self.send(messages);
            self.0.commit_transaction(TIMEOUT).unwrap();
        }
    }
}
