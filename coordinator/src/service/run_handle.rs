//! One run of a serving coordinator, as its clients and its own thread see it.

use std::sync::Arc;

use thresher_common::plan::ProgressMeter;
use thresher_proto::StoredRun;
use tokio::sync::{Mutex, watch};
use tokio_util::sync::CancellationToken;

use crate::report::{Report, Status};

pub struct RunHandle {
    pub state: watch::Sender<RunState>,
    pub cancel: CancellationToken,
    pub meter: Arc<ProgressMeter>,
    /// The client's idempotency token.
    pub token: Option<String>,
    /// The key by which a retry follows it.
    pub key: Option<String>,
    /// The run's record in etcd, without the report. It is locked while it is written.
    pub record: Mutex<StoredRun>,
}

#[derive(Clone)]
pub struct RunState {
    pub report: Arc<Report>,
    /// The steps so far, and the notices between them.
    pub progress: Vec<String>,
    pub step: Option<String>,
    /// A sentence for each worker that the run has lost.
    pub losses: Vec<String>,
    /// Whether the run has locked its output, or has ended.
    pub has_started: bool,
}

impl RunState {
    pub fn has_ended(&self) -> bool {
        self.report.exit_code.is_some()
    }
}

impl RunHandle {
    pub fn new(record: StoredRun, report: Report, cancel: CancellationToken) -> Self {
        let state = RunState {
            has_started: report.exit_code.is_some(),
            report: Arc::new(report),
            progress: Vec::new(),
            step: None,
            losses: Vec::new(),
        };
        Self {
            state: watch::Sender::new(state),
            cancel,
            meter: Arc::default(),
            token: record.token.clone(),
            key: record.request.as_ref().and_then(|request| request.key.clone()),
            record: record.into(),
        }
    }

    pub fn report(&self) -> Arc<Report> {
        self.state.borrow().report.clone()
    }

    pub fn set_report(&self, report: Report) {
        self.state.send_modify(|state| {
            state.report = Arc::new(report);
            state.has_started = true;
        });
    }

    pub fn has_ended(&self) -> bool {
        self.state.borrow().has_ended()
    }

    pub async fn wait_for(&self, condition: fn(&RunState) -> bool) {
        let _ = self.state.subscribe().wait_for(condition).await;
    }

    pub fn push_progress(&self, line: &str) {
        self.state.send_modify(|state| state.progress.push(state.step.insert(line.to_owned()).clone()));
    }

    /// A line that starts no step.
    pub fn push_notice(&self, line: &str) {
        self.state.send_modify(|state| state.progress.push(line.to_owned()));
    }

    /// Returns whether it is news.
    pub fn record_loss(&self, loss: &str) -> bool {
        self.state.send_if_modified(|state| {
            let is_new = !state.losses.iter().any(|known| known == loss);
            if is_new {
                state.losses.push(loss.to_owned());
                state.progress.push(loss.to_owned());
            }
            is_new
        })
    }

    pub fn set_waiting(&self, waiting: bool, has_a_worker_left: bool) {
        if waiting {
            let why = if has_a_worker_left { "none is left" } else { "none has joined" };
            self.push_notice(&format!("waiting for a worker: {why}; start one with `worker --coordinator URL`"));
        }
        let status = if waiting { Status::Queued } else { Status::Running };
        self.state.send_modify(|state| Arc::make_mut(&mut state.report).status = status);
    }
}
