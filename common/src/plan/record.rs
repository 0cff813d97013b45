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
    /// Milliseconds after the run's start. Until the task is in a report, after the epoch.
    #[serde(default)]
    pub start: u64,
}

/// A session extension in which the steps of a local run record their tasks.
#[derive(Debug, Default)]
pub struct TaskLog {
    pub tasks: Mutex<Vec<TaskRecord>>,
    /// The span of the stage that is running.
    pub traceparent: Mutex<Option<String>>,
}

/// A session extension that learns what the steps of one task on a worker handled.
#[derive(Debug, Default)]
pub struct TaskTotal(pub Mutex<TaskMetrics>);

pub fn epoch_millis() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}
