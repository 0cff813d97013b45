//! What every step implements, and the messages that steps exchange. [`crate::plan`] lists the steps and runs them.

pub mod message;
pub(crate) mod schema_form;

use std::collections::BTreeSet;

use arrow::array::RecordBatch;
use thresher_base::Result;
use thresher_base::wording::abbreviated_list;

use crate::trace::Span;

/// One task of a step. Its calls block, but none for long, so that it can be cancelled.
pub trait StepTask: Send {
    /// Takes a batch of input. Called only after `pull` gave [`Pull::Idle`].
    fn push(&mut self, batch: RecordBatch) -> Result<()>;

    /// `ended` says that no input will follow.
    fn pull(&mut self, ended: bool) -> Result<Pull>;

    fn metrics(&self) -> TaskMetrics;

    /// Only a step that reads files has any progress.
    fn read_progress(&self) -> ReadProgress {
        ReadProgress::default()
    }
}

/// How much a task has read so far.
#[derive(Debug, Clone, Copy, Default)]
pub struct ReadProgress {
    pub rows: u64,
    /// The weight of the splits that it has started, including the current one.
    pub started_weight: u64,
}

pub enum Pull {
    Batch(RecordBatch),
    /// Some work was done, and there is more.
    Busy,
    /// There is nothing to do without more input.
    Idle,
}

/// What a step, or all steps of a task, read or wrote.
#[derive(Debug, Clone, Default)]
pub struct TaskMetrics {
    pub rows: u64,
    pub bytes: u64,
    /// The total weight of the splits that it read.
    pub weight: u64,
    pub sources: BTreeSet<String>,
    pub partitions: BTreeSet<String>,
}

impl TaskMetrics {
    pub fn rows(rows: u64) -> Self {
        Self { rows, ..Self::default() }
    }

    /// Steps of one task pass the same rows on, so this takes the maximum and not the sum.
    pub fn merge(&mut self, step: Self) {
        self.rows = self.rows.max(step.rows);
        self.bytes = self.bytes.max(step.bytes);
        self.sources.extend(step.sources);
        self.partitions.extend(step.partitions);
    }

    pub fn add_to_span(&self, span: &Span, stage: &str, worker: &str, attempt: u32) {
        span.text("thresher.stage", stage);
        span.text("thresher.worker", worker);
        span.number("thresher.attempt", attempt.into());
        span.number("thresher.rows", self.rows);
        span.number("thresher.bytes", self.bytes);
        for (key, names) in [("thresher.source", &self.sources), ("thresher.partition", &self.partitions)] {
            if !names.is_empty() {
                span.text(key, &abbreviated_list(names));
            }
        }
    }
}
