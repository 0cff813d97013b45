//! The conversation with the brokers about one topic, and its failures in a user's words.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::message::BorrowedMessage;
use rdkafka::{ClientContext, Message, Offset, TopicPartitionList};
use thresher_base::{Error, Result};
use thresher_job::Kafka;
use tokio_util::sync::CancellationToken;

use super::settings::Settings;

/// Short ones first, so that a refusal shows at once.
const CONNECT_SECONDS: [u64; 4] = [1, 2, 4, 8];
/// How long complaints are collected after each of those.
const HEARING: Duration = Duration::from_secs(1);
const ANSWER: Duration = Duration::from_secs(10);
/// How long the brokers may send nothing while messages are due.
const STALL: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_millis(100);
const MESSAGES_BETWEEN_LISTINGS: i64 = 5000;

pub struct Client {
    consumer: BaseConsumer<Complaints>,
    pub kafka: Kafka,
    settings: Settings,
    cancel: CancellationToken,
}

/// What comes next from a partition.
pub enum Event<'a> {
    Message(BorrowedMessage<'a>),
    /// It has no more for now. The offset, if known, is past any transaction markers.
    End(Option<i64>),
}

/// Keeps librdkafka's explanations, which its error codes lack.
#[derive(Default)]
struct Complaints {
    latest: Mutex<Option<String>>,
    /// Why the consumer group is closed to this client.
    group: Mutex<Option<String>>,
}

impl ClientContext for Complaints {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!("{facility}: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        match error.rdkafka_error_code() {
            Some(Code::AllBrokersDown | Code::PartitionEOF) => {}
            Some(Code::GroupAuthorizationFailed | Code::InvalidGroupId) => *self.group.lock() = Some(reason.to_owned()),
            _ => *self.latest.lock() = Some(reason.to_owned()),
        }
    }
}

impl ConsumerContext for Complaints {}

impl Client {
    pub fn new(kafka: &Kafka, group: &str, cancel: &CancellationToken) -> Result<Self> {
        let settings = Settings::from_environment()?;
        let consumer = settings.config(kafka, group).create_with_context(Complaints::default());
        let consumer = consumer.map_err(|error| settings.refused(error))?;
        Ok(Self { consumer, kafka: kafka.clone(), settings, cancel: cancel.clone() })
    }

    pub fn error(&self, cause: impl Display, remedy: impl Display) -> Error {
        let place = format!("the Kafka topic `{}` at {}", self.kafka.topic, self.kafka.brokers.join(","));
        Error::input(place, self.settings.without_secrets(cause.to_string()), remedy)
    }

    fn failure(&self, what: &str, code: Option<Code>) -> Error {
        let (cause, remedy) = match code {
            Some(Code::UnknownTopicOrPartition | Code::UnknownTopic | Code::UnknownPartition) => {
                return self.error("there is no such topic", "check `topic` in the job file, or create the topic");
            }
            Some(Code::Authentication | Code::SaslAuthenticationFailed) => {
                ("authentication failed", "check the THRESHER_KAFKA_SASL_* variables")
            }
            Some(Code::SSL) => {
                ("TLS failed", "check THRESHER_KAFKA_SECURITY_PROTOCOL and the THRESHER_KAFKA_SSL_* variables")
            }
            Some(Code::TopicAuthorizationFailed) => ("access is denied", "let this user describe and read the topic"),
            Some(Code::AutoOffsetReset | Code::OffsetOutOfRange) => {
                ("offsets went away while they were being read", "run again, which reports what is gone")
            }
            _ => (
                what,
                "check `brokers`, that they run and can be reached from here, and THRESHER_KAFKA_SECURITY_PROTOCOL",
            ),
        };
        match self.consumer.context().latest.lock().take().or(code.map(|code| code.to_string())) {
            Some(detail) => self.error(format!("{cause} ({detail})"), remedy),
            None => self.error(cause, remedy),
        }
    }

    fn checked<T>(&self, result: KafkaResult<T>) -> Result<T> {
        result.map_err(|error| self.failure("the brokers did not answer", error.rdkafka_error_code()))
    }

    /// librdkafka mends a lost connection by itself. Anything else would repeat.
    fn unless_passing(&self, error: &KafkaError) -> Result<()> {
        if self.cancel.is_cancelled() {
            return Err(Error::Cancelled);
        }
        match error.rdkafka_error_code() {
            Some(Code::AllBrokersDown | Code::BrokerTransportFailure | Code::Resolve | Code::OperationTimedOut) => {
                Ok(())
            }
            // Reading needs no group. The commit will warn of this.
            Some(Code::GroupAuthorizationFailed | Code::InvalidGroupId) => Ok(()),
            code => Err(self.failure("it cannot be read", code)),
        }
    }

    /// The offsets that each partition holds now. They end before any transaction that is still open.
    pub fn offsets(&self) -> Result<BTreeMap<i32, Range<i64>>> {
        let mut held = self.listed(&self.partitions()?)?;
        // Tansu lists as the end an offset inside its last batch. A message at an end that has not moved shows this.
        let mut longer = Vec::new();
        self.read(held.iter().map(|(partition, held)| (*partition, held.end)).collect(), |partition, event| {
            longer.extend(matches!(event, Event::Message(_)).then_some(partition));
            Ok(false)
        })?;
        let mut understated = BTreeMap::new();
        for (partition, now) in self.listed(&longer)? {
            if held.insert(partition, now.clone()).is_some_and(|before| before.end == now.end) {
                understated.insert(partition, now.end);
            }
        }
        self.read(understated.clone(), |partition, event| {
            let (Event::Message(message), Some(held)) = (event, held.get_mut(&partition)) else { return Ok(false) };
            held.end = message.offset() + 1;
            if (held.end - understated[&partition]) % MESSAGES_BETWEEN_LISTINGS == 0 {
                // A producer could keep this going forever. But once the listed end moves, it is past that batch.
                let now = self.listed(&[partition])?[&partition].end;
                held.end = held.end.max(now);
                return Ok(now == understated[&partition]);
            }
            Ok(true)
        })?;
        Ok(held)
    }

    /// Not by `fetch_watermarks`: if one of its two requests fails, it may give the end as the start and no error.
    fn listed(&self, partitions: &[i32]) -> Result<BTreeMap<i32, Range<i64>>> {
        let starts = self.edges(partitions, Offset::Beginning)?;
        let both = starts.into_iter().zip(self.edges(partitions, Offset::End)?.into_values());
        Ok(both.map(|((partition, start), end)| (partition, start..end.max(start))).collect())
    }

    /// Asks again while leaders change.
    fn edges(&self, partitions: &[i32], edge: Offset) -> Result<BTreeMap<i32, i64>> {
        if partitions.is_empty() {
            return Ok(BTreeMap::new());
        }
        let ask = |patience: Duration| {
            let mut list = TopicPartitionList::new();
            partitions
                .iter()
                .try_for_each(|partition| list.add_partition_offset(&self.kafka.topic, *partition, edge))?;
            let answer = self.consumer.offsets_for_times(list, patience)?;
            let edges = answer.elements().into_iter().map(|found| match (found.error(), found.offset()) {
                (Ok(()), Offset::Offset(offset)) => Ok((found.partition(), offset)),
                (result, _) => result.and(Err(KafkaError::OffsetFetch(Code::OffsetNotAvailable))),
            });
            edges.collect::<KafkaResult<_>>()
        };
        let started = Instant::now();
        loop {
            match ask(ANSWER.saturating_sub(started.elapsed())) {
                Err(_) if self.cancel.is_cancelled() => return Err(Error::Cancelled),
                Err(_) if started.elapsed() + 2 * POLL < ANSWER => std::thread::sleep(POLL),
                result => return self.checked(result),
            }
        }
    }

    fn partitions(&self) -> Result<Vec<i32>> {
        for seconds in CONNECT_SECONDS {
            match self.consumer.fetch_metadata(Some(&self.kafka.topic), Duration::from_secs(seconds)) {
                Ok(metadata) => {
                    let topic = metadata.topics().first();
                    match (topic.and_then(|topic| topic.error()).map(Code::from), topic.map(|topic| topic.partitions()))
                    {
                        (None, Some(all @ [_, ..])) => return Ok(all.iter().map(|partition| partition.id()).collect()),
                        (Some(Code::LeaderNotAvailable), _) => std::thread::sleep(Duration::from_secs(seconds)),
                        (code, _) => return Err(self.failure("it cannot be read", code.or(Some(Code::UnknownTopic)))),
                    }
                }
                Err(error) => {
                    // The true cause waits in the queue, behind any number of log lines.
                    let started = Instant::now();
                    while started.elapsed() < HEARING {
                        if let Some(Err(earlier)) = self.consumer.poll(POLL) {
                            self.unless_passing(&earlier)?;
                        }
                    }
                    self.unless_passing(&error)?;
                }
            }
        }
        Err(self.failure("no broker can be reached", None))
    }

    fn list(&self, offsets: impl IntoIterator<Item = (i32, i64)>) -> Result<TopicPartitionList> {
        let mut list = TopicPartitionList::new();
        for (partition, offset) in offsets {
            self.checked(list.add_partition_offset(&self.kafka.topic, partition, Offset::Offset(offset)))?;
        }
        Ok(list)
    }

    /// Reads partitions from these offsets. `take` says whether it wants more of that partition.
    pub fn read(&self, mut open: BTreeMap<i32, i64>, mut take: impl FnMut(i32, Event) -> Result<bool>) -> Result<()> {
        if open.is_empty() {
            return Ok(());
        }
        self.checked(self.consumer.assign(&self.list(open.clone())?))?;
        let mut silent_since = None;
        while !open.is_empty() {
            if self.cancel.is_cancelled() {
                return Err(Error::Cancelled);
            }
            let (partition, event) = match self.consumer.poll(POLL) {
                Some(Ok(message)) => (message.partition(), Event::Message(message)),
                Some(Err(KafkaError::PartitionEOF(partition))) => (partition, Event::End(self.position(partition))),
                nothing => {
                    nothing.and_then(Result::err).map_or(Ok(()), |error| self.unless_passing(&error))?;
                    if silent_since.get_or_insert_with(Instant::now).elapsed() > STALL {
                        return Err(self.failure(&format!("no message came for {} s", STALL.as_secs()), None));
                    }
                    continue;
                }
            };
            silent_since = None;
            let ended = matches!(event, Event::End(_));
            if open.contains_key(&partition) && (!take(partition, event)? || ended) {
                open.remove(&partition);
                self.checked(self.consumer.incremental_unassign(&self.list([(partition, 0)])?))?;
            }
        }
        Ok(())
    }

    fn position(&self, partition: i32) -> Option<i64> {
        match self.consumer.position().ok()?.find_partition(&self.kafka.topic, partition)?.offset() {
            Offset::Offset(offset) => Some(offset),
            _ => None,
        }
    }

    /// Tells the consumer group. No run reads this back.
    pub fn commit(&self, offsets: &BTreeMap<i32, i64>) -> Result<(), String> {
        // A commit would wait for the group in vain, and then not say why.
        self.consumer.context().group.lock().take().map_or(Ok(()), Err)?;
        let list = self.list(offsets.clone()).map_err(|error| error.one_line())?;
        self.consumer.commit(&list, CommitMode::Sync).map_err(|error| error.to_string())
    }
}
