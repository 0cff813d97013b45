//! A consumer of one topic, which turns librdkafka's errors into messages for the user.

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
use thresher_base::resources::retry_time;
use thresher_base::{Error, Result};
use thresher_job::Kafka;
use tokio_util::sync::CancellationToken;

use super::settings::Settings;

/// The timeout of each attempt to connect. Short ones come first, so that a refusal is reported at once.
const CONNECT_TIMEOUT_SECONDS: [u64; 4] = [1, 2, 4, 8];
/// How long librdkafka's queue is polled for errors after a failed attempt.
const ERROR_POLL_DURATION: Duration = Duration::from_secs(1);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// How librdkafka describes a connection that broke, as opposed to a broker's answer.
const CONNECTION_FAILURES: [&str; 2] = ["Local: Broker transport failure", "Local: Timed out"];
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// While reading past an understated end offset, the end is listed again after this many messages.
const MESSAGES_BETWEEN_LISTINGS: i64 = 5000;

pub struct Client {
    consumer: BaseConsumer<ErrorContext>,
    pub kafka: Kafka,
    settings: Settings,
    /// How long brokers that have answered once may be away, as during a failover.
    retry_time: Duration,
    cancel: CancellationToken,
}

/// What comes next from a partition.
pub enum Event<'a> {
    Message(BorrowedMessage<'a>),
    /// The partition has no more messages for now. The offset, if known, is past any transaction markers.
    End(Option<i64>),
}

/// Keeps librdkafka's explanations, which its error codes lack.
#[derive(Default)]
struct ErrorContext {
    last_reason: Mutex<Option<String>>,
    /// Why this client may not use the consumer group.
    group_error: Mutex<Option<String>>,
}

impl ClientContext for ErrorContext {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!("{facility}: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        match error.rdkafka_error_code() {
            Some(Code::AllBrokersDown | Code::PartitionEOF) => {}
            Some(Code::GroupAuthorizationFailed | Code::InvalidGroupId) => {
                *self.group_error.lock() = Some(reason.to_owned())
            }
            _ => *self.last_reason.lock() = Some(reason.to_owned()),
        }
    }
}

impl ConsumerContext for ErrorContext {}

/// Whether this error ends by itself once a broker is back, or another has taken its place.
fn is_failover(code: Code) -> bool {
    use Code::*;
    matches!(
        code,
        AllBrokersDown
            | BrokerTransportFailure
            | DestroyBroker
            | Resolve
            | OperationTimedOut
            | TimedOutQueue
            | RequestTimedOut
            | NetworkException
            | BrokerNotAvailable
            | LeaderNotAvailable
            | NotLeaderForPartition
            | ReplicaNotAvailable
            | OffsetNotAvailable
            | KafkaStorageError
            | FencedLeaderEpoch
            | UnknownLeaderEpoch
    )
}

impl Client {
    pub fn new(kafka: &Kafka, group: &str, cancel: &CancellationToken) -> Result<Self> {
        Self::create(kafka, group, cancel, "read_committed")
    }

    /// A client that also sees open transactions. Nothing that it reads may land.
    pub fn uncommitted(kafka: &Kafka, group: &str, cancel: &CancellationToken) -> Result<Self> {
        Self::create(kafka, group, cancel, "read_uncommitted")
    }

    fn create(kafka: &Kafka, group: &str, cancel: &CancellationToken, isolation: &str) -> Result<Self> {
        let (settings, retry_time) = (Settings::from_environment()?, retry_time()?);
        let mut config = settings.config(kafka, group);
        let consumer = config.set("isolation.level", isolation).create_with_context(ErrorContext::default());
        let consumer = consumer.map_err(|error| settings.creation_error(error))?;
        Ok(Self { consumer, kafka: kafka.clone(), settings, retry_time, cancel: cancel.clone() })
    }

    /// An input error that names the topic and shows no secret.
    pub fn error(&self, cause: impl Display, remedy: impl Display) -> Error {
        let place = format!("the Kafka topic `{}` at {}", self.kafka.topic, self.kafka.brokers.join(","));
        Error::input(place, self.settings.redact(cause.to_string()), remedy)
    }

    /// Chooses the cause and the remedy by the error code. `default_cause` is for codes that have none of their own.
    fn broker_error(&self, default_cause: &str, code: Option<Code>) -> Error {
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
                ("offsets were removed while they were being read", "run again, which reports the removed offsets")
            }
            _ => (
                default_cause,
                "check `brokers`, that they run and can be reached from here, and THRESHER_KAFKA_SECURITY_PROTOCOL",
            ),
        };
        match self.consumer.context().last_reason.lock().take().or(code.map(|code| code.to_string())) {
            Some(detail) => self.error(format!("{cause} ({detail})"), remedy),
            None => self.error(cause, remedy),
        }
    }

    fn or_broker_error<T>(&self, result: KafkaResult<T>) -> Result<T> {
        result.map_err(|error| self.broker_error("the brokers did not answer", error.rdkafka_error_code()))
    }

    /// librdkafka restores a lost connection by itself. Any other error is permanent, and is returned.
    fn ignore_if_transient(&self, error: &KafkaError) -> Result<()> {
        if self.cancel.is_cancelled() {
            return Err(Error::Cancelled);
        }
        match error.rdkafka_error_code() {
            Some(code) if is_failover(code) => Ok(()),
            // librdkafka reports any failure of the SASL handshake as this, even a broker that restarts.
            Some(Code::Authentication) if self.has_connection_failed() => Ok(()),
            // Reading needs no consumer group. `commit` reports this error later.
            Some(Code::GroupAuthorizationFailed | Code::InvalidGroupId) => Ok(()),
            code => Err(self.broker_error("it cannot be read", code)),
        }
    }

    fn has_connection_failed(&self) -> bool {
        let reason = self.consumer.context().last_reason.lock();
        reason.as_ref().is_some_and(|reason| CONNECTION_FAILURES.iter().any(|failure| reason.contains(failure)))
    }

    /// The offsets that each partition holds now. They end before any transaction that is still open.
    pub fn offsets(&self) -> Result<BTreeMap<i32, Range<i64>>> {
        let mut ranges = self.list_ranges(&self.partitions()?)?;
        // The Tansu broker understates the end: it lists an offset inside its last batch. This shows when a message
        // can be read at the listed end although that end has not moved. The true end is then found by reading on.
        let mut with_more_messages = Vec::new();
        self.read(ranges.iter().map(|(partition, range)| (*partition, range.end)).collect(), |partition, event| {
            if matches!(event, Event::Message(_)) {
                with_more_messages.push(partition);
            }
            Ok(false)
        })?;
        let mut understated = BTreeMap::new();
        for (partition, now) in self.list_ranges(&with_more_messages)? {
            if ranges.insert(partition, now.clone()).is_some_and(|before| before.end == now.end) {
                understated.insert(partition, now.end);
            }
        }
        self.read(understated.clone(), |partition, event| {
            let (Event::Message(message), Some(range)) = (event, ranges.get_mut(&partition)) else { return Ok(false) };
            range.end = message.offset() + 1;
            if (range.end - understated[&partition]) % MESSAGES_BETWEEN_LISTINGS == 0 {
                // A producer could keep this going forever. But once the listed end moves, it is past that batch.
                let now = self.list_ranges(&[partition])?[&partition].end;
                range.end = range.end.max(now);
                return Ok(now == understated[&partition]);
            }
            Ok(true)
        })?;
        Ok(ranges)
    }

    /// The range of offsets that the brokers list for each partition.
    ///
    /// `fetch_watermarks` is not used: if one of its two requests fails, it may return the end as the start, and no
    /// error.
    fn list_ranges(&self, partitions: &[i32]) -> Result<BTreeMap<i32, Range<i64>>> {
        let starts = self.list_offsets(partitions, Offset::Beginning)?;
        let ends = self.list_offsets(partitions, Offset::End)?.into_values();
        Ok(starts.into_iter().zip(ends).map(|((partition, start), end)| (partition, start..end.max(start))).collect())
    }

    /// The first or the end offset of each partition. It retries, since a partition's leader may be changing.
    pub fn list_offsets(&self, partitions: &[i32], which: Offset) -> Result<BTreeMap<i32, i64>> {
        if partitions.is_empty() {
            return Ok(BTreeMap::new());
        }
        let request = || {
            let mut list = TopicPartitionList::new();
            partitions
                .iter()
                .try_for_each(|partition| list.add_partition_offset(&self.kafka.topic, *partition, which))?;
            let response = self.consumer.offsets_for_times(list, REQUEST_TIMEOUT)?;
            let offsets = response.elements().into_iter().map(|found| match (found.error(), found.offset()) {
                (Ok(()), Offset::Offset(offset)) => Ok((found.partition(), offset)),
                (result, _) => result.and(Err(KafkaError::OffsetFetch(Code::OffsetNotAvailable))),
            });
            offsets.collect::<KafkaResult<_>>()
        };
        let started = Instant::now();
        loop {
            let patience = |error: &KafkaError| match error.rdkafka_error_code() {
                Some(
                    Code::TopicAuthorizationFailed
                    | Code::Authentication
                    | Code::UnknownTopic
                    | Code::UnknownTopicOrPartition,
                ) => REQUEST_TIMEOUT,
                _ => self.retry_time,
            };
            match request() {
                Err(_) if self.cancel.is_cancelled() => return Err(Error::Cancelled),
                Err(error) if started.elapsed() < patience(&error) => {
                    std::thread::sleep(POLL_INTERVAL);
                    // Only this tells a client that is not fetching of a partition's new leader.
                    let _ = self.consumer.fetch_metadata(Some(&self.kafka.topic), ERROR_POLL_DURATION);
                }
                // The partition exists, so this code means that its leader is not among the brokers.
                Err(error) if error.rdkafka_error_code() == Some(Code::UnknownPartition) => {
                    return Err(self.broker_error("a partition has no leader", None));
                }
                result => return self.or_broker_error(result),
            }
        }
    }

    fn partitions(&self) -> Result<Vec<i32>> {
        let (first_try, mut timeouts) = (Instant::now(), CONNECT_TIMEOUT_SECONDS.into_iter().peekable());
        while let Some(&seconds) = timeouts.peek() {
            match self.consumer.fetch_metadata(Some(&self.kafka.topic), Duration::from_secs(seconds)) {
                Ok(metadata) => {
                    let topic = metadata.topics().first();
                    match (topic.and_then(|topic| topic.error()).map(Code::from), topic.map(|topic| topic.partitions()))
                    {
                        (None, Some(all @ [_, ..])) => return Ok(all.iter().map(|partition| partition.id()).collect()),
                        (Some(Code::LeaderNotAvailable), _) if first_try.elapsed() < self.retry_time => {
                            self.ignore_if_transient(&KafkaError::MetadataFetch(Code::LeaderNotAvailable))?;
                            std::thread::sleep(ERROR_POLL_DURATION);
                        }
                        (code, _) => {
                            return Err(self.broker_error("it cannot be read", code.or(Some(Code::UnknownTopic))));
                        }
                    }
                }
                Err(error) => {
                    // The real cause is in librdkafka's queue, behind any number of log lines.
                    let started = Instant::now();
                    while started.elapsed() < ERROR_POLL_DURATION {
                        if let Some(Err(earlier)) = self.consumer.poll(POLL_INTERVAL) {
                            self.ignore_if_transient(&earlier)?;
                        }
                    }
                    self.ignore_if_transient(&error)?;
                    timeouts.next();
                }
            }
        }
        Err(self.broker_error("no broker can be reached", None))
    }

    fn partition_list(&self, offsets: impl IntoIterator<Item = (i32, i64)>) -> Result<TopicPartitionList> {
        let mut list = TopicPartitionList::new();
        for (partition, offset) in offsets {
            self.or_broker_error(list.add_partition_offset(&self.kafka.topic, partition, Offset::Offset(offset)))?;
        }
        Ok(list)
    }

    /// Reads each partition from its offset, until it ends or `on_event` returns `false` for it.
    pub fn read(
        &self,
        mut unfinished: BTreeMap<i32, i64>,
        mut on_event: impl FnMut(i32, Event) -> Result<bool>,
    ) -> Result<()> {
        if unfinished.is_empty() {
            return Ok(());
        }
        self.or_broker_error(self.consumer.assign(&self.partition_list(unfinished.clone())?))?;
        let mut idle_since = None;
        while !unfinished.is_empty() {
            if self.cancel.is_cancelled() {
                return Err(Error::Cancelled);
            }
            let (partition, event) = match self.consumer.poll(POLL_INTERVAL) {
                Some(Ok(message)) => (message.partition(), Event::Message(message)),
                Some(Err(KafkaError::PartitionEOF(partition))) => (partition, Event::End(self.position(partition))),
                no_event => {
                    if let Some(Err(error)) = no_event {
                        self.ignore_if_transient(&error)?;
                    }
                    if idle_since.get_or_insert_with(Instant::now).elapsed() > self.retry_time {
                        return Err(
                            self.broker_error(&format!("no message came for {} s", self.retry_time.as_secs()), None)
                        );
                    }
                    continue;
                }
            };
            idle_since = None;
            let ended = matches!(event, Event::End(_));
            if unfinished.contains_key(&partition) && (!on_event(partition, event)? || ended) {
                unfinished.remove(&partition);
                self.or_broker_error(self.consumer.incremental_unassign(&self.partition_list([(partition, 0)])?))?;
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

    /// Commits offsets to the consumer group, for lag monitors. No run reads them back.
    pub fn commit(&self, offsets: &BTreeMap<i32, i64>) -> Result<(), String> {
        // A commit to a group that refused this client would time out, without saying why.
        if let Some(reason) = self.consumer.context().group_error.lock().take() {
            return Err(reason);
        }
        let list = self.partition_list(offsets.clone()).map_err(|error| error.one_line())?;
        self.consumer.commit(&list, CommitMode::Sync).map_err(|error| error.to_string())
    }
}
