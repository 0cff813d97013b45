//! How much of the current stage's input has been read, for a progress bar.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::step::ReadProgress;

/// A session extension to which the steps that read files add their progress.
#[derive(Debug, Default)]
pub struct ProgressMeter {
    stage: Mutex<Progress>,
    /// The bytes that later stages are known to read.
    later_bytes: AtomicU64,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Progress {
    pub stage: String,
    pub rows: u64,
    /// The weight of the splits that are finished.
    pub bytes: u64,
    /// The weight of all the stage's splits, or 0 if that is unknown.
    pub total: u64,
}

impl ProgressMeter {
    pub fn begin(&self, stage: &str, total: u64) {
        *self.stage.lock() = Progress { stage: stage.to_owned(), total, ..Progress::default() };
    }

    pub fn rename(&self, stage: &str) {
        stage.clone_into(&mut self.stage.lock().stage);
    }

    /// Adds to the total, when the stage turns out to read more.
    pub fn expect(&self, bytes: u64) {
        self.stage.lock().total += bytes;
    }

    pub fn add(&self, rows: u64, bytes: u64) {
        let mut progress = self.stage.lock();
        progress.rows += rows;
        progress.bytes += bytes;
    }

    /// Takes back work that must be done again.
    pub fn subtract(&self, rows: u64, bytes: u64) {
        let mut progress = self.stage.lock();
        progress.rows = progress.rows.saturating_sub(rows);
        progress.bytes = progress.bytes.saturating_sub(bytes);
    }

    pub fn expect_later(&self, bytes: u64) {
        self.later_bytes.store(bytes, Ordering::Relaxed);
    }

    /// What this stage and the later ones are known to have left to read.
    pub fn remaining_bytes(&self) -> u64 {
        let progress = self.stage.lock();
        progress.total.saturating_sub(progress.bytes) + self.later_bytes.load(Ordering::Relaxed)
    }

    pub fn read(&self) -> Progress {
        self.stage.lock().clone()
    }

    pub fn set(&self, progress: Progress) {
        *self.stage.lock() = progress;
    }
}

/// Adds one task's progress to a meter, and remembers how much it has added.
pub(super) struct ProgressReporter {
    meter: Arc<ProgressMeter>,
    last: ReadProgress,
    finished_weight: u64,
}

impl ProgressReporter {
    pub fn new(meter: Arc<ProgressMeter>) -> Self {
        Self { meter, last: ReadProgress::default(), finished_weight: 0 }
    }

    /// A split counts as finished once the next one is started, or the task is idle.
    pub fn update(&mut self, current: ReadProgress, is_idle: bool) {
        let finished_weight = if is_idle {
            current.started_weight
        } else if current.started_weight > self.last.started_weight {
            self.last.started_weight
        } else {
            self.finished_weight
        };
        if current.rows != self.last.rows || finished_weight != self.finished_weight {
            self.meter.add(current.rows - self.last.rows, finished_weight - self.finished_weight);
        }
        self.last = current;
        self.finished_weight = finished_weight;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_split_counts_once_it_is_finished() {
        let meter = Arc::new(ProgressMeter::default());
        let mut reporter = ProgressReporter::new(meter.clone());
        let updates = [(0, 10, false), (5, 10, false), (5, 30, false), (9, 30, false), (9, 30, true)];
        let seen = updates.map(|(rows, started_weight, is_idle)| {
            reporter.update(ReadProgress { rows, started_weight }, is_idle);
            (meter.read().rows, meter.read().bytes)
        });
        assert_eq!(seen, [(0, 0), (5, 0), (5, 10), (9, 10), (9, 30)]);
    }
}
