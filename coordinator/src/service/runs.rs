//! The runs of a serving coordinator, each on a thread of its own.
//!
//! With etcd they belong to one term. When that ends they are stopped without being recorded as ended, and the next
//! leader resumes them from their records.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use parking_lot::Mutex;
use prost::Message;
use thresher_base::panic::catch_panics;
use thresher_base::{Error, Result};
use thresher_proto::{StoredRun, SubmitRequest};
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::encoding::decode_request;
use super::error::CallError;
use super::metrics::LastRuns;
use super::run_handle::{RunHandle, RunState};
use super::runner::ClusterRunner;
use super::term::Term;
use super::{Service, stored_run};
use crate::alert;
use crate::report::Report;
use crate::request::Request;
use crate::run::{Host, Leadership, run};

/// How many ended runs `status` still knows. Their reports stay in their outputs.
const MAX_ENDED_RUNS: usize = 200;
/// This limit applies only with etcd, which holds the job file of each unfinished run.
const MAX_UNFINISHED: usize = 100;
/// A run that kills its coordinator must not go on to kill every later leader.
const MAX_RESUMPTIONS: u32 = 10;

fn too_many_resumptions() -> Error {
    Error::cluster(
        format!("the leader changed over {MAX_RESUMPTIONS} times during this run"),
        "see the coordinators' logs for why, such as a lack of memory; then submit again",
    )
}

pub struct Runs {
    service: Arc<Service>,
    term: Option<Arc<Term>>,
    runs: Mutex<IndexMap<String, Arc<RunHandle>>>,
    /// For each job, how its last runs went.
    pub last_runs: Mutex<BTreeMap<String, LastRuns>>,
    /// Runs are accepted one at a time, so that a repeated token finds the first run.
    accepting: tokio::sync::Mutex<()>,
    closing: CancellationToken,
    threads: TaskTracker,
}

impl Runs {
    pub fn new(service: Arc<Service>, term: Option<Arc<Term>>) -> Self {
        let closing = term.as_ref().map(|term| term.over.child_token()).unwrap_or_default();
        let (runs, last_runs, accepting, threads) = Default::default();
        Self { service, term, runs, last_runs, accepting, closing, threads }
    }

    /// A token that is cancelled when the term ends, and these runs pass to another leader.
    pub fn term_ended(&self) -> CancellationToken {
        self.term.as_ref().map(|term| term.over.clone()).unwrap_or_default()
    }

    pub fn has_term_ended(&self) -> bool {
        self.term.as_ref().is_some_and(|term| term.is_over())
    }

    async fn wait_for(&self, run: &RunHandle, condition: fn(&RunState) -> bool) -> Result<Arc<Report>, CallError> {
        self.term_ended().run_until_cancelled(run.wait_for(condition)).await.ok_or(CallError::NoLeader)?;
        Ok(run.report())
    }

    /// Returns once the run holds its output's lock, or has failed before that.
    pub async fn start(self: Arc<Self>, submitted: SubmitRequest) -> Result<Arc<Report>, CallError> {
        // A client that hangs up must not leave a run stored and never started.
        let handle = tokio::spawn(self.clone().accept(submitted)).await.map_err(Error::internal)??;
        self.wait_for(&handle, |state| state.has_started).await
    }

    async fn accept(self: Arc<Self>, submitted: SubmitRequest) -> Result<Arc<RunHandle>, CallError> {
        let _one_at_a_time = self.accepting.lock().await;
        let token = submitted.token.clone().map(|token| token.chars().take(64).collect());
        if let Some(first) = self.all().into_iter().find(|run| token.is_some() && run.token == token) {
            return Ok(first);
        }
        // A run that has ended says nothing of the input that has come since, so its key is free again.
        let has_key = |run: &Arc<RunHandle>| run.key.is_some() && run.key == submitted.key && !run.has_ended();
        if let Some(unfinished) = self.all().into_iter().find(has_key) {
            tracing::info!("a request with the same key follows run {}", unfinished.report().run);
            unfinished.push_notice("a request with the same key follows this run");
            return Ok(unfinished);
        }
        let request = decode_request(submitted.clone())?;
        let report = Report::new(request.date);
        let record = StoredRun { request: Some(submitted), token, ..StoredRun::default() };
        if let Some(term) = &self.term {
            if record.encoded_len() > stored_run::MAX_REQUEST_BYTES {
                return Err(Error::usage(
                    "the job file and its flags are too large for etcd",
                    "give shorter --set values",
                )
                .into());
            } else if self.all().iter().filter(|run| !run.has_ended()).count() >= MAX_UNFINISHED {
                let cause = format!("the cluster has {MAX_UNFINISHED} unfinished runs, which is its limit");
                return Err(Error::cluster(cause, "wait for some to end, add workers, or cancel some").into());
            } else if let Err(error) = term.store(&report.run, Some(&stored_run::encode(&record, &report))).await {
                // etcd may have stored the record despite the error.
                let _ = term.store(&report.run, None).await;
                return Err(error);
            }
        }
        let handle = self.insert(record, report);
        self.launch(&handle, Ok(request), 0).await;
        Ok(handle)
    }

    /// Reads the stored runs, and starts again those that have not ended.
    pub async fn resume_stored_runs(self: &Arc<Self>, term: &Term) -> Result<()> {
        let start_deadline = Instant::now() + Duration::from_secs(3);
        for (name, bytes) in term.etcd.runs().await? {
            let Some((mut record, report)) = stored_run::decode(&bytes) else {
                tracing::warn!("run {} is left alone: this release cannot read its record", name.escape_debug());
                continue;
            };
            let Some(submitted) = record.request.clone() else {
                LastRuns::update(&mut self.last_runs.lock(), &report);
                self.insert(record, report);
                continue;
            };
            record.resumptions = record.resumptions.saturating_add(1);
            term.store(&name, Some(&stored_run::encode(&record, &report))).await?;
            let resumptions = record.resumptions;
            // Even the attempt that only recorded the failure has killed its leader, so the job file is not parsed
            // again.
            let request =
                if resumptions > MAX_RESUMPTIONS + 1 { Err(too_many_resumptions()) } else { decode_request(submitted) };
            tracing::info!("taking up run {name}");
            let handle = self.insert(record, report);
            handle.push_progress("a new leader has taken the run up");
            self.launch(&handle, request, resumptions).await;
            // This run was submitted first, so it should lock its output before a later run does.
            let _ = timeout_at(start_deadline, handle.wait_for(|state| state.has_started)).await;
        }
        Ok(())
    }

    async fn launch(self: &Arc<Self>, handle: &Arc<RunHandle>, request: Result<Request>, resumptions: u32) {
        let failed_report = |handle: &RunHandle, error| {
            let mut report = Report::clone(&handle.report());
            report.end(Some(&error));
            report
        };
        let runs = self.clone();
        let thread_handle = handle.clone();
        let network = Handle::current();
        let thread_token = self.threads.token();
        let thread = std::thread::Builder::new().spawn(move || {
            let execute = |request: Request| {
                catch_panics(|| Ok(runs.execute(&request, &thread_handle, &network, resumptions))).or_else(|panic| {
                    let mut report = failed_report(&thread_handle, panic);
                    catch_panics(|| {
                        alert::notify_for_request(&request, &mut report);
                        Ok(report)
                    })
                })
            };
            let ended = request.and_then(execute).unwrap_or_else(|error| failed_report(&thread_handle, error));
            network.block_on(runs.record_end(&thread_handle, ended));
            drop(thread_token);
        });
        if let Err(error) = thread {
            let cause = format!("the coordinator cannot start another run: {}", error.kind());
            self.record_end(handle, failed_report(handle, Error::cluster(cause, "try again later"))).await;
        }
    }

    fn execute(&self, request: &Request, handle: &RunHandle, network: &Handle, resumptions: u32) -> Report {
        let runner = ClusterRunner::new(&self.service.scheduler, network.clone(), handle);
        let begun = |report: &Report| {
            tracing::info!("run {} of `{}` started", report.run, report.job.escape_debug());
            self.service.metrics.record_run_start(&report.job);
            handle.set_report(report.clone());
        };
        let confirm =
            || self.term.as_ref().map_or(Ok(()), |term| network.block_on(term.confirm()).map_err(Error::from));
        let (resumed, gives_up) = (resumptions > 0, (resumptions > MAX_RESUMPTIONS).then(too_many_resumptions));
        let leadership =
            self.term.as_ref().map(|term| Leadership { term: term.number, resumed, gives_up, confirm: &confirm });
        let (allowed, progress) = (&self.service.allowed, &|line: &str| handle.push_progress(line));
        let host = Host {
            runner: &runner,
            cancel: &handle.cancel,
            allowed,
            progress,
            meter: &handle.meter,
            begun: &begun,
            leadership,
        };
        run(request, Report::clone(&handle.report()), &host)
    }

    async fn record_end(&self, handle: &RunHandle, ended: Report) {
        let mut record = handle.record.lock().await;
        let stored = self.store(&ended.run, Some(&stored_run::encode(&record, &ended))).await;
        let log = thresher_node::telemetry::run_span(&ended.run, ended.trace_id.as_deref());
        if self.has_term_ended() {
            return log.in_scope(|| tracing::info!("run {} is left to the next leader", ended.run));
        }
        log.in_scope(|| {
            if let Err(error) = stored {
                tracing::warn!("the run's end was not stored: {}", Error::from(error).one_line());
            }
            let first_line = ended.error.as_ref().and_then(|error| error.lines().next());
            let cause = first_line.map(|line| format!(": {}", line.escape_debug())).unwrap_or_default();
            tracing::info!("run {} of `{}` {}{cause}", ended.run, ended.job.escape_debug(), ended.status);
        });
        record.request = None;
        self.service.metrics.record_run_end(&ended);
        LastRuns::update(&mut self.last_runs.lock(), &ended);
        handle.set_report(ended);
        while let Some(oldest) = self.evict_oldest() {
            let _ = self.store(&oldest, None).await;
        }
    }

    async fn store(&self, run: &str, record: Option<&[u8]>) -> Result<(), CallError> {
        match &self.term {
            Some(term) => term.store(run, record).await,
            None => Ok(()),
        }
    }

    /// Returns once the run has ended.
    pub async fn cancel(&self, id: &str) -> Result<Arc<Report>, CallError> {
        let run = self.find(id)?;
        let mut record = run.record.lock().await;
        if !run.has_ended() {
            record.cancelled = true;
            self.store(id, Some(&stored_run::encode(&record, &run.report()))).await?;
        }
        drop(record);
        run.cancel.cancel();
        self.wait_for(&run, RunState::has_ended).await
    }

    fn insert(&self, record: StoredRun, report: Report) -> Arc<RunHandle> {
        let (id, cancel) = (report.run.clone(), self.closing.child_token());
        if record.cancelled {
            cancel.cancel();
        }
        let run = Arc::new(RunHandle::new(record, report, cancel));
        self.runs.lock().insert(id, run.clone());
        run
    }

    /// If too many runs have ended, removes the one that ended first and returns its name.
    fn evict_oldest(&self) -> Option<String> {
        let mut runs = self.runs.lock();
        let ended: Vec<_> = runs.values().filter(|run| run.has_ended()).map(|run| run.report()).collect();
        let oldest = ended.iter().min_by_key(|report| report.ended()).filter(|_| ended.len() > MAX_ENDED_RUNS)?;
        runs.shift_remove_entry(&oldest.run).map(|(id, _)| id)
    }

    pub fn find(&self, id: &str) -> Result<Arc<RunHandle>> {
        self.runs.lock().get(id).cloned().ok_or_else(|| {
            let remedy = "`coordinator status --cluster URL` lists those that it knows, and `coordinator runs JOB` a job's past runs";
            Error::usage(format!("the coordinator knows no run `{id}`"), remedy)
        })
    }

    pub fn all(&self) -> Vec<Arc<RunHandle>> {
        self.runs.lock().values().cloned().collect()
    }

    /// Stops every run, and returns once all have stopped.
    pub async fn close(&self) {
        self.closing.cancel();
        self.threads.close();
        self.threads.wait().await;
    }
}
