//! The runs of a serving coordinator, each on a thread of its own.
//!
//! With etcd they belong to one term. When that ends they are dropped without a trace, and the next
//! leader takes them up from their records.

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

use super::entry::{Run, RunState};
use super::metrics::Latest;
use super::runner::OnCluster;
use super::term::{Term, deposed};
use super::wire::decode_request;
use super::{Service, record};
use crate::alert;
use crate::report::Report;
use crate::request::Request;
use crate::run::{Host, Leadership, run};

/// Ended runs that `status` still knows. Their reports stay in their outputs.
const REMEMBERED: usize = 200;
/// With etcd, which holds their job files.
const MAX_UNFINISHED: usize = 100;
/// A run that kills its coordinator must not kill them all, for ever.
const MAX_RESUMPTIONS: u32 = 10;

fn restless() -> Error {
    Error::cluster(
        format!("the leader changed over {MAX_RESUMPTIONS} times during this run"),
        "see the coordinators' logs for why, such as a lack of memory; then submit again",
    )
}

pub struct Runs {
    service: Arc<Service>,
    term: Option<Arc<Term>>,
    runs: Mutex<IndexMap<String, Arc<Run>>>,
    /// For each job, how its last runs went.
    pub latest: Mutex<BTreeMap<String, Latest>>,
    accepting: tokio::sync::Mutex<()>,
    closing: CancellationToken,
    threads: TaskTracker,
}

impl Runs {
    pub fn new(service: Arc<Service>, term: Option<Arc<Term>>) -> Self {
        let closing = term.as_ref().map(|term| term.over.child_token()).unwrap_or_default();
        let (runs, latest, accepting, threads) = Default::default();
        Self { service, term, runs, latest, accepting, closing, threads }
    }

    /// Is cancelled when these runs pass to another leader.
    pub fn handed_over(&self) -> CancellationToken {
        self.term.as_ref().map(|term| term.over.clone()).unwrap_or_default()
    }

    pub fn is_handed_over(&self) -> bool {
        self.term.as_ref().is_some_and(|term| term.is_over())
    }

    async fn wait_for(&self, run: &Run, condition: fn(&RunState) -> bool) -> Result<Arc<Report>> {
        self.handed_over().run_until_cancelled(run.wait_for(condition)).await.ok_or_else(deposed)?;
        Ok(run.report())
    }

    /// Returns once the run holds its output's lock, or has failed before that.
    pub async fn start(self: Arc<Self>, submitted: SubmitRequest) -> Result<Arc<Report>> {
        // A client that hangs up must not leave a run stored and never started.
        let entry = tokio::spawn(self.clone().accept(submitted)).await.map_err(Error::internal)??;
        self.wait_for(&entry, |state| state.begun).await
    }

    async fn accept(self: Arc<Self>, submitted: SubmitRequest) -> Result<Arc<Run>> {
        let _one_at_a_time = self.accepting.lock().await;
        let token = submitted.token.clone().map(|token| token.chars().take(64).collect());
        if let Some(first) = self.all().into_iter().find(|run| token.is_some() && run.token == token) {
            return Ok(first);
        }
        let request = decode_request(submitted.clone())?;
        let report = Report::new(request.date);
        let record = StoredRun { request: Some(submitted), token, ..StoredRun::default() };
        if let Some(term) = &self.term {
            if record.encoded_len() > record::MAX_REQUEST_BYTES {
                return Err(Error::usage(
                    "the job file and its flags are too large for etcd",
                    "give shorter --set values",
                ));
            } else if self.all().iter().filter(|run| !run.has_ended()).count() >= MAX_UNFINISHED {
                let cause = format!("the cluster has {MAX_UNFINISHED} unfinished runs, which is its limit");
                return Err(Error::cluster(cause, "wait for some to end, add workers, or cancel some"));
            } else if let Err(error) = term.store(&report.run, Some(&record::encode(&record, &report))).await {
                // etcd may have taken it all the same.
                let _ = term.store(&report.run, None).await;
                return Err(error);
            }
        }
        let entry = self.remember(record, report);
        self.launch(&entry, Ok(request), 0).await;
        Ok(entry)
    }

    /// Reads the stored runs, and starts again those that have not ended.
    pub async fn take_up(self: &Arc<Self>, term: &Term) -> Result<()> {
        let patience = Instant::now() + Duration::from_secs(3);
        for (name, bytes) in term.etcd.runs().await? {
            let Some((mut record, report)) = record::decode(&bytes) else {
                tracing::warn!("run {} is left alone: this release cannot read its record", name.escape_debug());
                continue;
            };
            let Some(submitted) = record.request.clone() else {
                Latest::note(&mut self.latest.lock(), &report);
                self.remember(record, report);
                continue;
            };
            record.resumptions = record.resumptions.saturating_add(1);
            term.store(&name, Some(&record::encode(&record, &report))).await?;
            let resumptions = record.resumptions;
            // Even the attempt that only gave up has killed its leader, so the job is not looked at again.
            let request = if resumptions > MAX_RESUMPTIONS + 1 { Err(restless()) } else { decode_request(submitted) };
            tracing::info!("taking up run {name}");
            let entry = self.remember(record, report);
            entry.tell("a new leader has taken the run up");
            self.launch(&entry, request, resumptions).await;
            // It was first, so it gets its output before a later run asks.
            let _ = timeout_at(patience, entry.wait_for(|state| state.begun)).await;
        }
        Ok(())
    }

    async fn launch(self: &Arc<Self>, entry: &Arc<Run>, request: Result<Request>, resumptions: u32) {
        let failed = |entry: &Run, error| {
            let mut report = Report::clone(&entry.report());
            report.end(Some(&error));
            report
        };
        let (runs, own, network, alive) = (self.clone(), entry.clone(), Handle::current(), self.threads.token());
        let thread = std::thread::Builder::new().spawn(move || {
            let carried_out = |request: Request| {
                catch_panics(|| Ok(runs.carry_out(&request, &own, &network, resumptions))).or_else(|panic| {
                    let mut report = failed(&own, panic);
                    catch_panics(|| {
                        alert::raise_for(&request, &mut report);
                        Ok(report)
                    })
                })
            };
            let ended = request.and_then(carried_out).unwrap_or_else(|error| failed(&own, error));
            network.block_on(runs.conclude(&own, ended));
            drop(alive);
        });
        if let Err(error) = thread {
            let cause = format!("the coordinator cannot start another run: {}", error.kind());
            self.conclude(entry, failed(entry, Error::cluster(cause, "try again later"))).await;
        }
    }

    fn carry_out(&self, request: &Request, entry: &Run, network: &Handle, resumptions: u32) -> Report {
        let waiting = |waiting| entry.set_waiting(waiting);
        let runner = OnCluster::new(&self.service.scheduler, network.clone(), &entry.cancel, &waiting);
        let begun = |report: &Report| {
            tracing::info!("run {} of `{}` started", report.run, report.job.escape_debug());
            self.service.metrics.begun(&report.job);
            entry.set_report(report.clone());
        };
        let confirm = || self.term.as_ref().map_or(Ok(()), |term| network.block_on(term.confirm()));
        let (resumed, gives_up) = (resumptions > 0, (resumptions > MAX_RESUMPTIONS).then(restless));
        let leadership =
            self.term.as_ref().map(|term| Leadership { term: term.number, resumed, gives_up, confirm: &confirm });
        let (allowed, progress) = (&self.service.allowed, &|line: &str| entry.tell(line));
        let host = Host {
            runner: &runner,
            cancel: &entry.cancel,
            allowed,
            progress,
            meter: &entry.meter,
            begun: &begun,
            leadership,
        };
        run(request, Report::clone(&entry.report()), &host)
    }

    async fn conclude(&self, entry: &Run, ended: Report) {
        let mut record = entry.record.lock().await;
        let stored = self.store(&ended.run, Some(&record::encode(&record, &ended))).await;
        let log = thresher_node::telemetry::in_run(&ended.run, ended.trace_id.as_deref());
        if self.is_handed_over() {
            return log.in_scope(|| tracing::info!("run {} is left to the next leader", ended.run));
        }
        log.in_scope(|| {
            stored.unwrap_or_else(|error| tracing::warn!("the run's end was not stored: {}", error.one_line()));
            let cause = ended
                .error
                .iter()
                .flat_map(|error| error.lines().next())
                .map(|line| format!(": {}", line.escape_debug()));
            tracing::info!(
                "run {} of `{}` {}{}",
                ended.run,
                ended.job.escape_debug(),
                ended.status,
                String::from_iter(cause)
            );
        });
        record.request = None;
        self.service.metrics.ended(&ended);
        Latest::note(&mut self.latest.lock(), &ended);
        entry.set_report(ended);
        while let Some(oldest) = self.forget_oldest() {
            let _ = self.store(&oldest, None).await;
        }
    }

    async fn store(&self, run: &str, record: Option<&[u8]>) -> Result<()> {
        match &self.term {
            Some(term) => term.store(run, record).await,
            None => Ok(()),
        }
    }

    /// Returns once the run has ended.
    pub async fn cancel(&self, id: &str) -> Result<Arc<Report>> {
        let run = self.find(id)?;
        let mut record = run.record.lock().await;
        if !run.has_ended() {
            record.cancelled = true;
            self.store(id, Some(&record::encode(&record, &run.report()))).await?;
        }
        drop(record);
        run.cancel.cancel();
        self.wait_for(&run, RunState::has_ended).await
    }

    fn remember(&self, record: StoredRun, report: Report) -> Arc<Run> {
        let (id, cancel) = (report.run.clone(), self.closing.child_token());
        record.cancelled.then(|| cancel.cancel());
        let run = Arc::new(Run::new(record, report, cancel));
        self.runs.lock().insert(id, run.clone());
        run
    }

    /// The one that ended first, if too many have.
    fn forget_oldest(&self) -> Option<String> {
        let mut runs = self.runs.lock();
        let ended: Vec<_> = runs.values().filter(|run| run.has_ended()).map(|run| run.report()).collect();
        let oldest = ended.iter().min_by_key(|report| report.ended()).filter(|_| ended.len() > REMEMBERED)?;
        runs.shift_remove_entry(&oldest.run).map(|(id, _)| id)
    }

    pub fn find(&self, id: &str) -> Result<Arc<Run>> {
        self.runs.lock().get(id).cloned().ok_or_else(|| {
            let remedy = "`coordinator status --cluster URL` lists those that it knows, and `coordinator runs JOB` a job's past runs";
            Error::usage(format!("the coordinator knows no run `{id}`"), remedy)
        })
    }

    pub fn all(&self) -> Vec<Arc<Run>> {
        self.runs.lock().values().cloned().collect()
    }

    /// Stops every run, and returns once all have stopped.
    pub async fn close(&self) {
        self.closing.cancel();
        self.threads.close();
        self.threads.wait().await;
    }
}
