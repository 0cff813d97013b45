//! The coordinator's side of one worker's membership.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::serde::scheduler::ExecutorMetadata;
use thresher_node::cluster::{PEER_TIMEOUT, WorkerState, root_cause};
use thresher_proto::membership_server::Membership;
use thresher_proto::{Empty, FromWorker, Hello, ToWorker, VERSION, from_worker, to_worker};
use thresher_storage::unique_name;
use tokio::sync::mpsc::unbounded_channel;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use super::Service;
use super::scheduler::{Outgoing, Scheduler, WorkerInfo, send};

/// Nothing signals the end of a task's backoff, so an idle worker's session also polls at this interval.
const BACKOFF_POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How long a draining worker with no task left stays for the sake of its shuffle files.
const DRAIN_LINGER: Duration = Duration::from_secs(20);

pub struct MembershipService(pub Arc<Service>);

#[tonic::async_trait]
impl Membership for MembershipService {
    type JoinStream = UnboundedReceiverStream<Result<ToWorker, Status>>;

    async fn join(&self, request: Request<Streaming<FromWorker>>) -> Result<Response<Self::JoinStream>, Status> {
        let runs = self.0.runs().ok_or_else(|| Status::aborted("it does not lead the cluster"))?;
        let peer = request.remote_addr().map(|address| address.ip().to_canonical());
        let mut incoming = request.into_inner();
        let Ok(Ok(Some(FromWorker { message: Some(from_worker::Message::Hello(hello)) }))) =
            timeout(PEER_TIMEOUT, incoming.message()).await
        else {
            return Err(Status::invalid_argument("a worker must begin with Hello"));
        };
        let host =
            admit(&hello, peer).inspect_err(|refusal| tracing::warn!("refused a worker: {}", refusal.message()))?;
        let id = format!("worker-{}", &unique_name()[..8]);
        let address = format!("{host}:{}", hello.port);
        tracing::info!("{id} joined from {address} with {}", thresher_base::wording::counted(hello.slots, "slot"));

        let executor = ExecutorMetadata {
            id: id.clone(),
            host,
            port: u16::try_from(hello.port).map_err(|_| Status::invalid_argument("the worker's port is no port"))?,
            grpc_port: 0,
            specification: Default::default(),
            os_info: Default::default(),
        };
        let worker = WorkerInfo {
            id,
            address,
            slots: hello.slots,
            memory: hello.memory,
            state: WorkerState::Active,
            running: 0,
            tasks_done: 0,
        };
        let (outgoing, messages) = unbounded_channel();
        send(&outgoing, to_worker::Message::Welcome(worker.id.clone()));
        self.0.scheduler.update_worker(&worker, &outgoing);
        tokio::spawn(
            WorkerSession {
                scheduler: self.0.scheduler.clone(),
                term_ended: runs.term_ended(),
                worker,
                executor,
                outgoing,
                flushing: 0,
            }
            .serve(incoming),
        );
        Ok(Response::new(UnboundedReceiverStream::new(messages)))
    }
}

/// Checks a joining worker, and returns the host by which others reach it, as it is written in a URL. The message of a
/// refusal has the form `cause; remedy`.
fn admit(hello: &Hello, peer: Option<IpAddr>) -> Result<String, Status> {
    if hello.version != VERSION {
        return Err(Status::failed_precondition(format!(
            "the worker is version {}, and the coordinator is version {VERSION}; run the same release of Thresher on both",
            hello.version.escape_debug()
        )));
    }
    let host = hello.host.clone().or(peer.map(|peer| peer.to_string())).unwrap_or_default();
    match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) if address.is_loopback() && peer.is_some_and(|peer| !peer.is_loopback()) => {
            Err(Status::failed_precondition(
                "it listens on loopback, but joins from another machine; give it --listen with an address that other workers reach",
            ))
        }
        Ok(IpAddr::V6(address)) => Ok(format!("[{address}]")),
        _ if !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_')) => {
            Ok(host)
        }
        _ => Err(Status::failed_precondition(format!(
            "`{}` is no host; give --advertise a name or an address, without a port",
            host.escape_debug()
        ))),
    }
}

struct WorkerSession {
    scheduler: Arc<Scheduler>,
    term_ended: CancellationToken,
    worker: WorkerInfo,
    executor: ExecutorMetadata,
    outgoing: Outgoing,
    /// The tasks that have left their slots, and wait until their files are durable.
    flushing: u32,
}

impl WorkerSession {
    async fn serve(mut self, incoming: Streaming<FromWorker>) {
        let ended = self.dispatch(incoming).await;
        let id = &self.worker.id;
        let cause = ended.as_ref().err().filter(|_| !self.term_ended.is_cancelled()).map(|status| root_cause(status));
        self.scheduler.remove_worker(&self.worker, cause.as_deref());
        match ended {
            Ok(()) => {
                tracing::info!("{id} has drained");
                send(&self.outgoing, to_worker::Message::Release(Empty {}));
            }
            Err(status) if self.term_ended.is_cancelled() => drop(self.outgoing.send(Err(status))),
            Err(status) => {
                self.scheduler.metrics.workers_lost.inc();
                tracing::warn!("{id} is lost, and its work will be done again: {}", root_cause(&status));
                let _ = self.outgoing.send(Err(status));
            }
        }
    }

    /// Keeps the worker's slots full until it has drained or is lost.
    async fn dispatch(&mut self, mut incoming: Streaming<FromWorker>) -> Result<(), Status> {
        let scheduler = self.scheduler.clone();
        let mut changes = scheduler.changes.subscribe();
        let mut last_heard = Instant::now();
        let mut last_task = last_heard;
        loop {
            let draining = self.worker.state == WorkerState::Draining;
            let has_plans = scheduler.has_plans();
            // A worker whose disk falls behind is given no more to write.
            if has_plans && !draining && self.flushing <= self.worker.slots {
                self.worker.running += scheduler.assign(&self.worker);
            }
            scheduler.update_worker(&self.worker, &self.outgoing);
            let should_linger = || {
                scheduler.needs_files_of(&self.worker.id) && scheduler.slots() > 0 && last_task.elapsed() < DRAIN_LINGER
            };
            if draining && self.worker.running + self.flushing == 0 && !should_linger() {
                return Ok(());
            }

            let has_free_slot = self.worker.running < self.worker.slots;
            tokio::select! {
                biased;
                () = self.term_ended.cancelled() => return Err(Status::unavailable("the coordinator has stepped down")),
                message = incoming.message() => {
                    last_heard = Instant::now();
                    match message?.ok_or_else(|| Status::unavailable("it closed its connection"))?.message {
                        Some(from_worker::Message::Done(done)) => {
                            let count = if done.was_flushing { &mut self.flushing } else { &mut self.worker.running };
                            *count = count.saturating_sub(1);
                            scheduler.record_task_end(&self.executor, done)?;
                            self.worker.tasks_done += 1;
                            last_task = last_heard;
                        }
                        Some(from_worker::Message::Flushing(_)) => {
                            self.worker.running = self.worker.running.saturating_sub(1);
                            self.flushing += 1;
                        }
                        Some(from_worker::Message::Drain(_)) => {
                            self.worker.state = WorkerState::Draining;
                            last_task = last_heard;
                        }
                        _ => {}
                    }
                }
                _ = changes.changed(), if has_free_slot => {}
                () = sleep(BACKOFF_POLL_INTERVAL), if has_free_slot && has_plans => {}
                () = sleep_until(last_heard + PEER_TIMEOUT) => {
                    return Err(Status::deadline_exceeded(format!("it was silent for {} s", PEER_TIMEOUT.as_secs())));
                }
            }
        }
    }
}
