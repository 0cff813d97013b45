//! What is known about a task, for the run report and the trace.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::step::TaskMetrics;

/// A task, as the run report lists it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct TaskRecord {
    pub stage: String,
    pub worker: String,
    pub rows: u64,
    pub millis: u64,
    pub attempt: u32,
    /// When the task started, in milliseconds after the epoch. In a report it is in milliseconds after the run's start.
    #[serde(default)]
    pub start: u64,
}

/// A session extension in which the steps of a local run record their tasks.
#[derive(Debug, Default)]
pub struct TaskLog {
    pub tasks: Mutex<Vec<TaskRecord>>,
}

/// A session extension with the `traceparent` of a local plan's stage, which is the parent of its tasks' spans.
#[derive(Debug)]
pub struct StageTrace(pub Option<String>);

/// A session extension in which the steps of one task on a worker merge their metrics.
#[derive(Debug, Default)]
pub struct TaskMetricsTotal(pub Mutex<TaskMetrics>);

pub fn epoch_millis() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}
