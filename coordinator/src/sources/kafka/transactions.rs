//! Finds transactions that hang. Each holds back every later message of its partition, from whichever producer.

use std::collections::BTreeMap;

use chrono::{DateTime, SecondsFormat, TimeDelta, Utc};
use rdkafka::{Message, Offset};
use thresher_base::Result;
use thresher_base::wording::counted;

use super::client::{Client, Event};

/// Brokers abort a transaction after this long at most, unless `transaction.max.timeout.ms` is raised.
const MAX_AGE: TimeDelta = TimeDelta::minutes(15);

/// `stable_ends` are the offsets up to which committed messages could be read when the run began.
pub fn warnings(committed: &Client, uncommitted: &Client, stable_ends: &BTreeMap<i32, i64>) -> Result<Vec<String>> {
    let partitions = Vec::from_iter(stable_ends.keys().copied());
    let ends = uncommitted.list_offsets(&partitions, Offset::End)?;
    let longer = Vec::from_iter(partitions.into_iter().filter(|partition| ends[partition] > stable_ends[partition]));
    // Where the stable end has moved, messages have only arrived meanwhile.
    let mut stuck = committed.list_offsets(&longer, Offset::End)?;
    stuck.retain(|partition, now| *now == stable_ends[partition]);

    let mut warnings = Vec::new();
    uncommitted.read(stuck, |partition, event| {
        let Event::Message(first) = event else { return Ok(false) };
        let time = first.timestamp().to_millis().and_then(DateTime::from_timestamp_millis);
        if let Some(time) = time.filter(|time| Utc::now() - *time > MAX_AGE) {
            let start = stable_ends[&partition];
            warnings.push(format!(
                "a transaction that is open since {} holds back {} of partition {partition}, from {start} on. \
                 They land once it ends; if its producer is gone, abort it with `kafka-transactions.sh`",
                time.to_rfc3339_opts(SecondsFormat::Secs, true),
                counted((ends[&partition] - start) as u64, "offset"),
            ));
        }
        Ok(false)
    })?;
    Ok(warnings)
}
