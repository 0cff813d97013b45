//! Lands a topic's new messages as files, each exactly once.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::mpsc::sync_channel;
use std::time::Instant;

use chrono::{DateTime, Datelike, NaiveDate, Utc};
use rdkafka::Message;
use thresher_base::wording::{abbreviated_list, counted};
use thresher_base::{Error, Location, Result};
use thresher_formats::input::LandedName;
use thresher_job::{Job, Kafka, Source};
use thresher_storage::{self as storage};
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::client::{Client, Event};
use super::cursor::Cursor;
use super::message::Decoder;
use super::transactions;
use crate::manifest::{LastMessage, Positions};
use crate::report::KafkaReport;
use crate::sources::LandingOptions;
use crate::store::Landing;

/// How many bytes of messages are buffered before they land.
const BATCH_BYTES: u64 = 16 << 20;
/// The day of a message without a usable timestamp. It must be the same whenever that is read.
const NO_DAY: NaiveDate = DateTime::UNIX_EPOCH.naive_utc().date();

/// A topic whose end offsets have been noted.
pub struct Topic<'a> {
    pub source: &'a Source,
    client: Client,
    group: String,
    cancel: CancellationToken,
    available: BTreeMap<i32, Range<i64>>,
}

pub struct Drained {
    pub positions: Positions,
    pub report: KafkaReport,
    pub warnings: Vec<String>,
}

type Cursors = BTreeMap<i32, Cursor>;
/// A batch: the path and the lines of each file.
type Files = Vec<(String, Vec<u8>)>;

impl<'a> Topic<'a> {
    pub fn connect(job: &Job, source: &'a Source, kafka: &Kafka, cancel: &CancellationToken) -> Result<Self> {
        let group = format!("thresher.{}.{}", job.name, source.name);
        let client = Client::new(kafka, &group, cancel)?;
        Ok(Self { source, available: client.offsets()?, client, group, cancel: cancel.clone() })
    }

    pub fn label(&self) -> String {
        self.client.kafka.label()
    }

    /// Lands all up to the noted end that neither `recorded` nor a landed file covers.
    pub fn drain(mut self, options: &LandingOptions, recorded: &Positions) -> Result<Drained> {
        let started = Instant::now();
        let landing =
            Landing::open(&self.source.location, options.attempt, |location| options.allowed.check(location))?;
        let mut cursors = self.cursors(recorded, options.output)?;
        self.check_same_topic(&cursors)?;

        let mut warnings = Vec::new();
        for (partition, available) in &self.available {
            let cursor = cursors.entry(*partition).or_default();
            let reached = cursor.reached();
            if let Some(Range { start, end }) = cursor.skip_to(available.start) {
                let how = if start < reached { "before a run had recorded them as landed" } else { "unread" };
                warnings.push(format!(
                    "retention removed the offsets {start} to {} of partition {partition} {how}. \
                     Run more often, or keep messages longer",
                    end - 1
                ));
            }
        }
        let mut report = KafkaReport { topic: self.client.kafka.topic.clone(), ..KafkaReport::default() };
        let days = self.land_messages(options, &landing, &mut cursors, &mut report)?;
        drop(landing);
        report.millis = started.elapsed().as_millis() as u64;
        report.offsets = cursors.iter().map(|(partition, cursor)| (*partition, cursor.next)).collect();

        warnings.extend(day_warnings(&days, options.pruned_before));
        if report.tombstones > 0 && self.source.tombstone_column().is_none() {
            warnings.push(format!(
                "{} skipped: a message without a value is no row, unless a bool column reads `_kafka.tombstone`",
                counted(report.tombstones, "tombstone")
            ));
        }
        if cursors.values().all(|cursor| cursor.last.is_none()) {
            warnings.push("it has no message yet".into());
        }
        match self.hanging_transactions() {
            Ok(found) => warnings.extend(found),
            Err(Error::Cancelled) => return Err(Error::Cancelled),
            Err(error) => warnings.push(format!("it is not known whether a transaction hangs: {}", error.one_line())),
        }
        if let Err(cause) = self.client.commit(&report.offsets) {
            warnings.push(format!(
                "its offsets were not committed to the consumer group, which only lag monitors read: {cause}"
            ));
        }
        let named = |warning| format!("{}, topic `{}`: {warning}", self.source.name, report.topic);
        let warnings = warnings.into_iter().map(named).collect();
        let positions = cursors.iter().map(|(partition, cursor)| (*partition, cursor.position())).collect();
        Ok(Drained { positions, report, warnings })
    }

    fn hanging_transactions(&self) -> Result<Vec<String>> {
        let uncommitted = Client::uncommitted(&self.client.kafka, &self.group, &self.cancel)?;
        let ends = self.available.iter().map(|(partition, range)| (*partition, range.end)).collect();
        transactions::warnings(&self.client, &uncommitted, &ends)
    }

    fn cursors(&self, recorded: &Positions, output: &Location) -> Result<Cursors> {
        let mut cursors: Cursors = recorded.iter().map(|(partition, at)| (*partition, Cursor::recorded(at))).collect();
        let (folder, label) = (&self.source.location, self.label());
        for file in storage::list(folder, output)?.unwrap_or_default().files {
            let landed =
                file.location.relative_to(folder).and_then(|path| path.rsplit_once('/')).and_then(|(day, name)| {
                    Some((NaiveDate::parse_from_str(day, "%Y/%m/%d").ok()?, LandedName::parse(name)?))
                });
            if let Some((day, name)) = landed.filter(|(_, name)| name.topic == label) {
                cursors.entry(name.partition).or_default().add_landed_file(day, &name);
            }
        }
        Ok(cursors)
    }

    /// In a topic that was deleted and created again, the same offsets mean other messages.
    fn check_same_topic(&mut self, cursors: &Cursors) -> Result<()> {
        let is_short = |available: &BTreeMap<i32, Range<i64>>, (partition, cursor): &(&i32, &Cursor)| {
            available.get(partition).is_none_or(|available| available.end < cursor.reached())
        };
        // Another job may have landed more here since the end was noted.
        if cursors.iter().any(|cursor| is_short(&self.available, &cursor)) {
            self.available = self.client.offsets()?;
        }
        if let Some((partition, cursor)) = cursors.iter().find(|cursor| is_short(&self.available, cursor)) {
            return Err(self.recreated(match self.available.get(partition) {
                Some(available) => {
                    format!(
                        "partition {partition} ends at offset {}, but had reached {}",
                        available.end,
                        cursor.reached()
                    )
                }
                None => format!("partition {partition} is gone"),
            }));
        }
        let known = cursors.iter().filter_map(|(partition, cursor)| Some((*partition, cursor.last?.offset)));
        let still_available = known.filter(|(partition, offset)| self.available[partition].contains(offset)).collect();
        self.client.read(still_available, |partition, event| match (event, cursors[&partition].last) {
            (Event::Message(message), Some(last)) if message.offset() <= last.offset => {
                if message.offset() == last.offset && fingerprint(&message) != last {
                    return Err(self
                        .recreated(format!("offset {} of partition {partition} holds another message", last.offset)));
                }
                Ok(message.offset() < last.offset)
            }
            // Compaction has removed it.
            _ => Ok(false),
        })
    }

    fn recreated(&self, evidence: String) -> Error {
        self.client.error(
            format!("it was deleted and made anew, or has lost messages: {evidence}"),
            format!(
                "to read it from its start and keep what has landed, put `generation = {}` in the source's `kafka`",
                self.client.kafka.generation + 1
            ),
        )
    }

    /// Returns the days that got files. Batches land one at a time and in order, each while the next is read.
    fn land_messages(
        &self,
        options: &LandingOptions,
        landing: &Landing,
        cursors: &mut Cursors,
        report: &mut KafkaReport,
    ) -> Result<BTreeSet<NaiveDate>> {
        std::thread::scope(|scope| {
            let (sender, batches) = sync_channel::<Files>(0);
            let writer = scope.spawn(move || batches.iter().try_for_each(|files| landing.land(&files)));
            let land = move |files| sender.send(files).map_err(|_| Error::internal("messages no longer land"));
            let read = self.read_batches(options, land, cursors, report);
            // If the writer has failed, its error is why the reading stopped.
            writer.join().map_err(|_| thresher_base::panic::panicked())?.and(read)
        })
    }

    fn read_batches(
        &self,
        options: &LandingOptions,
        land: impl Fn(Files) -> Result<()>,
        cursors: &mut Cursors,
        report: &mut KafkaReport,
    ) -> Result<BTreeSet<NaiveDate>> {
        let (label, mut days) = (self.label(), BTreeSet::new());
        let mut land_batch = |cursors: &mut Cursors| {
            let mut files = Vec::new();
            for (day, name, lines) in
                cursors.iter_mut().flat_map(|(partition, cursor)| cursor.finish_batch(&label, *partition))
            {
                let path = format!("{}/{name}", day.format("%Y/%m/%d"));
                options.allowed.check(&self.source.location.join(&path))?;
                days.insert(day);
                files.push((path, lines));
            }
            if files.is_empty() { Ok(()) } else { land(files) }
        };
        let starts = cursors.iter().map(|(partition, cursor)| (*partition, cursor.next));
        let (mut waiting, mut decoder) = (0, Decoder::new(self.source, &self.client.kafka, &self.cancel)?);
        self.client.read(
            starts.filter(|(partition, next)| *next < self.available[partition].end).collect(),
            |partition, event| {
                let (cursor, end) = (cursors.entry(partition).or_default(), self.available[&partition].end);
                let message = match event {
                    Event::Message(message) if message.offset() < end => message,
                    Event::Message(_) => {
                        cursor.next = end;
                        return Ok(false);
                    }
                    Event::End(position) => {
                        cursor.next = position.unwrap_or(0).clamp(cursor.next, end);
                        return Ok(false);
                    }
                };
                let decoded = decoder.decode(&message)?;
                if cursor.take(fingerprint(&message), day_of(&message), decoded.as_deref()) {
                    let bytes = message.payload().map(|payload| payload.len() as u64);
                    *(if bytes.is_some() { &mut report.landed } else { &mut report.tombstones }) += 1;
                    report.bytes += bytes.unwrap_or(0);
                    waiting += decoded.map_or(0, |line| line.len() as u64 + 1);
                }
                if waiting >= options.batch_bytes.unwrap_or(BATCH_BYTES) {
                    land_batch(cursors)?;
                    waiting = 0;
                }
                Ok(message.offset() + 1 < end)
            },
        )?;
        land_batch(cursors)?;
        Ok(days)
    }
}

fn fingerprint(message: &impl Message) -> LastMessage {
    let time = message.timestamp().to_millis().unwrap_or(-1) as u64;
    let parts = [message.key(), message.payload()].map(Option::unwrap_or_default);
    let digest = parts.iter().fold(time, |seed, part| xxh3_64_with_seed(part, seed));
    LastMessage { offset: message.offset(), digest: digest as u32 }
}

fn day_of(message: &impl Message) -> NaiveDate {
    let time = message.timestamp().to_millis().and_then(DateTime::from_timestamp_millis);
    time.map(|time| time.date_naive()).filter(|day| (1970..=9999).contains(&day.year())).unwrap_or(NO_DAY)
}

/// Warnings about landed days that no run will soon read as a user would expect.
fn day_warnings(days: &BTreeSet<NaiveDate>, pruned_before: Option<NaiveDate>) -> impl Iterator<Item = String> {
    let tomorrow = Utc::now().date_naive().succ_opt();
    let warning = |what: &str, applies: &dyn Fn(NaiveDate) -> bool| {
        let days: Vec<String> = days.iter().filter(|day| applies(**day)).map(NaiveDate::to_string).collect();
        (!days.is_empty()).then(|| format!("messages landed in {}, {what}", abbreviated_list(days)))
    };
    [
        warning("because their timestamps are missing or not in milliseconds", &|day| day == NO_DAY),
        warning("which is in the future; check the producer's clock", &|day| Some(day) > tomorrow),
        warning("which is pruned and will not be read", &|day| Some(day) < pruned_before),
    ]
    .into_iter()
    .flatten()
}
