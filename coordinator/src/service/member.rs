//! The coordinator's side of one worker's membership.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::serde::scheduler::ExecutorMetadata;
use thresher_node::cluster::{SILENCE, describe};
use thresher_proto::membership_server::Membership;
use thresher_proto::{Empty, FromWorker, Hello, ToWorker, VERSION, Worker, from_worker, to_worker};
use thresher_storage::unique_name;
use tokio::sync::mpsc::unbounded_channel;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use super::Service;
use super::scheduler::{Outgoing, Scheduler, send};

/// Nothing announces the end of a task's wait before it is tried again, so idle workers also look by themselves.
const RETRY_CHECK: Duration = Duration::from_millis(200);
/// How long a draining worker with no task left stays for the sake of its shuffle files.
const LINGER: Duration = Duration::from_secs(20);

pub struct Members(pub Arc<Service>);

#[tonic::async_trait]
impl Membership for Members {
    type JoinStream = UnboundedReceiverStream<Result<ToWorker, Status>>;

    async fn join(&self, request: Request<Streaming<FromWorker>>) -> Result<Response<Self::JoinStream>, Status> {
        let runs = self.0.runs().ok_or_else(|| Status::aborted("it does not lead the cluster"))?;
        let peer = request.remote_addr().map(|address| address.ip().to_canonical());
        let mut incoming = request.into_inner();
        let Ok(Ok(Some(FromWorker { message: Some(from_worker::Message::Hello(hello)) }))) =
            timeout(SILENCE, incoming.message()).await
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
        let worker = Worker {
            id,
            address,
            slots: hello.slots,
            memory: hello.memory,
            state: "active".into(),
            running: 0,
            tasks_done: 0,
        };
        let (outgoing, messages) = unbounded_channel();
        send(&outgoing, to_worker::Message::Welcome(worker.id.clone()));
        self.0.scheduler.update(&worker, &outgoing);
        tokio::spawn(
            Member { scheduler: self.0.scheduler.clone(), handed_over: runs.handed_over(), worker, executor, outgoing }
                .serve(incoming),
        );
        Ok(Response::new(UnboundedReceiverStream::new(messages)))
    }
}

/// The host by which others reach a worker, as a URL has it. A refusal is `cause; remedy`.
fn admit(hello: &Hello, peer: Option<IpAddr>) -> Result<String, Status> {
    if hello.version != VERSION {
        return Err(Status::failed_precondition(format!(
            "the worker is version {}, and the coordinator is version {VERSION}; run the same release of Thresher on both",
            hello.version.escape_debug()
        )));
    }
    let host = hello.host.clone().or(peer.map(|peer| peer.to_string())).unwrap_or_default();
    match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(own) if own.is_loopback() && peer.is_some_and(|peer| !peer.is_loopback()) => {
            Err(Status::failed_precondition(
                "it listens on loopback, but joins from another machine; give it --listen with an address that other workers reach",
            ))
        }
        Ok(IpAddr::V6(own)) => Ok(format!("[{own}]")),
        _ if !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_')) => {
            Ok(host)
        }
        _ => Err(Status::failed_precondition(format!(
            "`{}` is no host; give --advertise a name or an address, without a port",
            host.escape_debug()
        ))),
    }
}

struct Member {
    scheduler: Arc<Scheduler>,
    handed_over: CancellationToken,
    worker: Worker,
    executor: ExecutorMetadata,
    outgoing: Outgoing,
}

impl Member {
    async fn serve(mut self, incoming: Streaming<FromWorker>) {
        let ended = self.dispatch(incoming).await;
        let id = &self.worker.id;
        self.scheduler.remove(id);
        match ended {
            Ok(()) => {
                tracing::info!("{id} has drained");
                send(&self.outgoing, to_worker::Message::Release(Empty {}));
            }
            Err(status) if self.handed_over.is_cancelled() => drop(self.outgoing.send(Err(status))),
            Err(status) => {
                self.scheduler.metrics.workers_lost.inc();
                tracing::warn!("{id} is lost, and its work will be done again: {}", describe(&status));
                let _ = self.outgoing.send(Err(status));
            }
        }
    }

    /// Keeps the worker's slots full until it has drained or is lost.
    async fn dispatch(&mut self, mut incoming: Streaming<FromWorker>) -> Result<(), Status> {
        let scheduler = self.scheduler.clone();
        let mut work = scheduler.work.subscribe();
        let (mut heard, mut last_task, mut draining) = (Instant::now(), Instant::now(), false);
        loop {
            let busy = scheduler.has_plans();
            if busy && !draining {
                self.worker.running += scheduler.assign(&self.worker);
            }
            scheduler.update(&self.worker, &self.outgoing);
            let is_wanted =
                || scheduler.needs(&self.worker.id) && scheduler.slots() > 0 && last_task.elapsed() < LINGER;
            if draining && self.worker.running == 0 && !is_wanted() {
                return Ok(());
            }

            let idle = self.worker.running < self.worker.slots;
            tokio::select! {
                biased;
                () = self.handed_over.cancelled() => return Err(Status::unavailable("the coordinator has stepped down")),
                message = incoming.message() => {
                    heard = Instant::now();
                    match message?.ok_or_else(|| Status::unavailable("it closed its connection"))?.message {
                        Some(from_worker::Message::Done(done)) => {
                            scheduler.record(&self.executor, done)?;
                            self.worker.running = self.worker.running.saturating_sub(1);
                            self.worker.tasks_done += 1;
                            last_task = heard;
                        }
                        Some(from_worker::Message::Drain(_)) => (draining, last_task, self.worker.state) = (true, heard, "draining".into()),
                        _ => {}
                    }
                }
                _ = work.changed(), if idle => {}
                () = sleep(RETRY_CHECK), if idle && busy => {}
                () = sleep_until(heard + SILENCE) => {
                    return Err(Status::deadline_exceeded(format!("it was silent for {} s", SILENCE.as_secs())));
                }
            }
        }
    }
}
