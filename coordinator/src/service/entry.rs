//! One run of a serving coordinator, as its clients and its own thread see it.

use std::sync::Arc;

use thresher_common::plan::ProgressMeter;
use thresher_proto::StoredRun;
use tokio::sync::{Mutex, watch};
use tokio_util::sync::CancellationToken;

use crate::report::{Report, Status};

pub struct Run {
    pub state: watch::Sender<RunState>,
    pub cancel: CancellationToken,
    pub meter: Arc<ProgressMeter>,
    pub token: Option<String>,
    /// What etcd has, apart from the report. Locked while it is written.
    pub record: Mutex<StoredRun>,
}

#[derive(Clone)]
pub struct RunState {
    pub report: Arc<Report>,
    pub progress: Vec<String>,
    /// Whether it holds its output, or is past that.
    pub begun: bool,
}

impl RunState {
    pub fn has_ended(&self) -> bool {
        self.report.exit_code.is_some()
    }
}

impl Run {
    pub fn new(record: StoredRun, report: Report, cancel: CancellationToken) -> Self {
        let state = RunState { begun: report.exit_code.is_some(), report: Arc::new(report), progress: Vec::new() };
        Self {
            state: watch::Sender::new(state),
            cancel,
            meter: Arc::default(),
            token: record.token.clone(),
            record: record.into(),
        }
    }

    pub fn report(&self) -> Arc<Report> {
        self.state.borrow().report.clone()
    }

    pub fn set_report(&self, report: Report) {
        self.state.send_modify(|state| (state.report, state.begun) = (Arc::new(report), true));
    }

    pub fn has_ended(&self) -> bool {
        self.state.borrow().has_ended()
    }

    pub async fn wait_for(&self, condition: fn(&RunState) -> bool) {
        let _ = self.state.subscribe().wait_for(condition).await;
    }

    pub fn tell(&self, line: &str) {
        self.state.send_modify(|state| state.progress.push(line.to_owned()));
    }

    pub fn set_waiting(&self, waiting: bool) {
        if waiting {
            self.tell("waiting for a worker: none has joined; start one with `worker --coordinator URL`");
        }
        let status = if waiting { Status::Queued } else { Status::Running };
        self.state.send_modify(|state| Arc::make_mut(&mut state.report).status = status);
    }
}
