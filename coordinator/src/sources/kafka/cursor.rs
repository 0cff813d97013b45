//! The position in one Kafka partition, and which of its messages have not landed yet. This module does no I/O.
//!
//! A batch is a range of offsets, landed as one file for each day in it. A crash may leave some of
//! those files missing, so the last batch is read again, and a message lands unless a file of its
//! own day already covers it. Everything before the position in the manifest has landed
//! completely, though its files may have expired since.

use std::collections::BTreeMap;
use std::ops::Range;

use chrono::NaiveDate;
use thresher_formats::input::{LandedName, push_line};

use crate::manifest::{LastMessage, Position};

#[derive(Debug, Default)]
pub struct Cursor {
    /// Every message before this offset has landed, or is in the batch.
    pub next: i64,
    /// The latest message that is known to have been in the partition.
    pub last: Option<LastMessage>,
    /// For each day, the offset before which its messages have landed.
    landed_before: BTreeMap<NaiveDate, i64>,
    batch: Option<Batch>,
}

#[derive(Debug)]
struct Batch {
    start: i64,
    last: LastMessage,
    /// The lines of each day's file.
    days: BTreeMap<NaiveDate, Vec<u8>>,
}

impl Cursor {
    pub fn recorded(position: &Position) -> Self {
        Self { next: position.next, last: position.last, ..Self::default() }
    }

    pub fn position(&self) -> Position {
        Position { next: self.next, last: self.last }
    }

    /// Records a file that has already landed.
    pub fn add_landed_file(&mut self, day: NaiveDate, file: &LandedName) {
        self.next = self.next.max(file.start);
        self.last = self.last.max(Some(LastMessage { offset: file.end - 1, digest: file.digest }));
        let end = self.landed_before.entry(day).or_default();
        *end = file.end.max(*end);
    }

    /// The offset that the partition is known to have reached.
    pub fn reached(&self) -> i64 {
        self.last.map_or(self.next, |last| self.next.max(last.offset + 1))
    }

    /// Moves past the offsets that the broker no longer holds, and returns them.
    pub fn skip_to(&mut self, first_held: i64) -> Option<Range<i64>> {
        if self.next >= first_held {
            return None;
        }
        let skipped = self.next..first_held;
        self.next = first_held;
        Some(skipped)
    }

    /// Adds the next message to the batch, and returns whether it is new. One without a payload is a tombstone.
    pub fn take(&mut self, message: LastMessage, day: NaiveDate, payload: Option<&[u8]>) -> bool {
        if message.offset < self.next {
            return false;
        }
        let batch = self.batch.get_or_insert_with(|| Batch { start: self.next, last: message, days: BTreeMap::new() });
        batch.last = message;
        self.next = message.offset + 1;
        self.last = self.last.max(Some(message));
        let is_new = self.landed_before.get(&day).is_none_or(|end| message.offset >= *end);
        if let Some(payload) = payload.filter(|_| is_new) {
            push_line(batch.days.entry(day).or_default(), payload);
        }
        is_new
    }

    /// Ends the batch, and returns its files. They must land before any file of the next batch.
    pub fn finish_batch(&mut self, topic: &str, partition: i32) -> Vec<(NaiveDate, LandedName, Vec<u8>)> {
        let Some(Batch { start, last, days }) = self.batch.take() else { return Vec::new() };
        let name = LandedName { topic: topic.to_owned(), partition, start, end: last.offset + 1, digest: last.digest };
        days.into_iter().map(|(day, lines)| (day, name.clone(), lines)).collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    /// Simulates runs that end batches anywhere and crash between any two files, while published files expire.
    #[test]
    fn every_message_lands_once_and_in_order() {
        for seed in 0..2000 {
            let mut random = StdRng::seed_from_u64(seed);
            let day = |number| NaiveDate::from_ymd_opt(2024, 1, number).unwrap();
            let offsets: Vec<i64> = (0..40).filter(|_| random.random_bool(0.8)).collect();
            let topic: Vec<_> = offsets.into_iter().map(|offset| (offset, day(random.random_range(1..4)))).collect();
            let (mut files, mut all_landed) = (Vec::new(), BTreeMap::new());
            let mut recorded = Position::default();
            for run in (0..8).rev() {
                let mut cursor = Cursor::recorded(&recorded);
                files.iter().for_each(|(day, name)| cursor.add_landed_file(*day, name));
                let available = &topic[..topic.len() - (run * 3).min(topic.len())];
                let mut crashed = false;
                for (index, (offset, day)) in available.iter().enumerate() {
                    cursor.take(LastMessage { offset: *offset, digest: 0 }, *day, Some(offset.to_string().as_bytes()));
                    if index + 1 == available.len() || random.random_bool(0.2) {
                        let crashes = run > 0 && random.random_bool(0.3);
                        for (day, name, lines) in
                            cursor.finish_batch("t", 0).into_iter().filter(|_| !crashes || random.random())
                        {
                            assert_eq!(all_landed.insert((day, name.to_string()), lines), None, "seed {seed}");
                            files.push((day, name));
                        }
                        if crashes {
                            crashed = true;
                            break;
                        }
                    }
                }
                if !crashed && (run == 0 || random.random()) {
                    recorded = cursor.position();
                    files.retain(|_| random.random());
                }
            }
            let lines = all_landed.iter().flat_map(|((day, _), lines)| {
                std::str::from_utf8(lines).unwrap().lines().map(|line| (line.parse::<i64>().unwrap(), *day))
            });
            let mut expected = topic.clone();
            expected.sort_by_key(|(offset, day)| (*day, *offset));
            assert_eq!(lines.collect::<Vec<_>>(), expected, "seed {seed}");
        }
    }
}
