//! A worker's side of its membership: joining, heartbeats, taking tasks and draining.
//!
//! When the stream ends, for whatever reason, the coordinator has already given this worker's tasks
//! to others. So the worker drops all that it has, and joins again as a new worker.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ballista_core::serde::protobuf::TaskDefinition;
use prost::Message as _;
use thresher_base::{Error, Result};
use thresher_node::cluster::{HEARTBEAT_INTERVAL, Security, root_cause};
use thresher_node::faults::FaultLog;
use thresher_node::workarounds::LiveTasks;
use thresher_proto::membership_client::MembershipClient;
use thresher_proto::{
    Empty, FromWorker, Hello, MAX_MESSAGE_BYTES, TaskDone, TaskId, TaskLabel, ToWorker, from_worker, to_worker,
};
use thresher_storage::{PendingFlushes, objects};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::task::JoinSet;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status, Streaming};

use crate::discovery::Discovery;
use crate::supervisor::Supervisor;
use crate::task::{Assignment, TaskRunner, empty_status};
use crate::work_folder::WorkFolder;

const MIN_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(1);
/// A worker is not told when a run ends, so it drops the columns and objects that no task has read for this long.
const CACHE_LIFETIME: Duration = Duration::from_secs(60);
const NEW_LEADER: &str = "another coordinator leads now";

pub struct Member<'a> {
    pub security: Security,
    pub hello: Hello,
    pub runner: Arc<TaskRunner>,
    pub folder: &'a WorkFolder,
    pub supervisor: Arc<Supervisor>,
    pub drain: CancellationToken,
}

type Outgoing = UnboundedSender<FromWorker>;

/// An error is ignored, since the session notices the closed stream when it next receives.
fn send(outgoing: &Outgoing, message: from_worker::Message) {
    let _ = outgoing.send(FromWorker { message: Some(message) });
}

/// `None` for a message that this release does not know.
fn with_label(message: ToWorker) -> Option<(to_worker::Message, Option<TaskLabel>)> {
    Some((message.message?, message.label))
}

/// The tasks of one plan.
#[derive(Default)]
struct PlanTasks {
    cancel: CancellationToken,
    /// A child of `cancel` for each running task.
    tasks: HashMap<u32, CancellationToken>,
    /// The tasks that may still write a shuffle file.
    writers: LiveTasks,
}

impl Member<'_> {
    /// Returns when the worker has drained, or is refused permanently.
    pub async fn serve(&self, discovery: &Discovery) -> Result<()> {
        let mut backoff = MIN_BACKOFF;
        let mut faults = FaultLog::default();
        for attempt in 0.. {
            let joining = async {
                let coordinator = discovery.find(attempt).await?;
                let joined = tokio::select! {
                    joined = self.join(&coordinator.url) => joined?,
                    () = discovery.wait_for_new_leader(&coordinator) => return Err(Error::cluster(NEW_LEADER, "nothing need be done")),
                };
                Ok((coordinator, joined))
            };
            let Some(joined) = self.drain.run_until_cancelled(joining).await else { break };
            match joined {
                Ok((coordinator, (outgoing, incoming))) => {
                    self.runner.metrics.joined.store(true, Ordering::Relaxed);
                    let ended = self
                        .run_session(&coordinator.url, &outgoing, incoming, discovery.wait_for_new_leader(&coordinator))
                        .await;
                    self.runner.metrics.joined.store(false, Ordering::Relaxed);
                    self.folder.remove_all_plans();
                    if let Err(status) = ended {
                        tracing::warn!("no longer a member: {}", root_cause(&status));
                    }
                    backoff = MIN_BACKOFF;
                    faults.clear();
                }
                Err(error @ Error::Usage { .. }) => return Err(error),
                Err(error) => faults.record(&error, "trying again"),
            }
            self.drain.run_until_cancelled(tokio::time::sleep(backoff)).await;
            if self.drain.is_cancelled() {
                break;
            }
            backoff = (backoff * 2).min(MAX_BACKOFF);
        }
        tracing::info!("drained");
        Ok(())
    }

    async fn join(&self, url: &str) -> Result<(Outgoing, Streaming<ToWorker>)> {
        let client = MembershipClient::new(self.security.connect(url).await?);
        let mut client =
            client.max_decoding_message_size(MAX_MESSAGE_BYTES).max_encoding_message_size(MAX_MESSAGE_BYTES);
        let (outgoing, messages) = unbounded_channel();
        send(&outgoing, from_worker::Message::Hello(self.hello.clone()));
        match client.join(UnboundedReceiverStream::new(messages)).await {
            Ok(response) => Ok((outgoing, response.into_inner())),
            Err(status) if status.code() == Code::FailedPrecondition => {
                let (cause, remedy) = status.message().split_once("; ").unwrap_or((status.message(), "see its log"));
                Err(Error::usage(format!("the coordinator at {url} refused this worker: {cause}"), remedy))
            }
            Err(status) if status.code() == Code::Aborted => Err(Error::cluster(
                format!("the coordinator at {url} does not lead the cluster"),
                "if none comes to lead, see the coordinators' logs",
            )),
            Err(status) => Err(self.security.unreachable(url, &status)),
        }
    }

    fn start_task(
        &self,
        task: TaskDefinition,
        label: TaskLabel,
        worker: &str,
        plan: &mut PlanTasks,
        outgoing: Outgoing,
    ) -> impl Future<Output = (TaskId, TaskDone)> + use<> {
        let (id, cancel) = (TaskId { plan: task.job_id.clone(), task: task.task_id }, plan.cancel.child_token());
        plan.tasks.insert(id.task, cancel.clone());
        let (flushes, without_result) = (Arc::new(PendingFlushes::default()), empty_status(&task).encode_to_vec());
        let assignment = Assignment { task, label, worker: worker.to_owned(), cancel, flushes: flushes.clone() };
        let computing = self.supervisor.clone().run(self.runner.clone(), assignment, plan.writers.guard());
        async move {
            let mut done = computing.await;
            if !flushes.is_empty() {
                send(&outgoing, from_worker::Message::Flushing(Empty {}));
                let flushed = tokio::task::spawn_blocking(move || flushes.wait()).await;
                if let Err(error) = flushed.map_err(Error::internal).flatten() {
                    (done.status, done.error) = (without_result, serde_json::to_string(&error).ok());
                }
                done.was_flushing = true;
            }
            (id, done)
        }
    }

    /// Runs the tasks that one coordinator sends. Returns `Ok` once that has released this worker.
    async fn run_session(
        &self,
        url: &str,
        outgoing: &Outgoing,
        mut incoming: Streaming<ToWorker>,
        new_leader: impl Future<Output = ()>,
    ) -> Result<(), Status> {
        let mut new_leader = std::pin::pin!(new_leader);
        let mut plans: HashMap<String, PlanTasks> = HashMap::new();
        let (mut running, mut stopping_plans) = (JoinSet::new(), JoinSet::<String>::new());
        let mut heartbeat = tokio::time::interval(HEARTBEAT_INTERVAL);
        let (mut id, mut draining) = (String::new(), false);
        let ended = loop {
            tokio::select! {
                biased;
                () = self.drain.cancelled(), if !draining => {
                    tracing::info!("draining");
                    draining = true;
                    send(outgoing, from_worker::Message::Drain(Empty {}));
                }
                () = &mut new_leader => break Err(Status::unavailable(NEW_LEADER)),
                _ = heartbeat.tick() => {
                    send(outgoing, from_worker::Message::Heartbeat(Empty {}));
                    self.runner.cache.evict_unused_for(CACHE_LIFETIME);
                    objects::clear_cache_unused_for(CACHE_LIFETIME);
                }
                Some(done) = running.join_next() => {
                    let Ok((TaskId { plan, task }, done)) = done else { break Err(Status::internal("a task stopped")) };
                    if let Some(plan) = plans.get_mut(&plan) {
                        plan.tasks.remove(&task);
                    }
                    send(outgoing, from_worker::Message::Done(done));
                }
                Some(Ok(plan)) = stopping_plans.join_next() => self.folder.remove_plan(&plan),
                message = incoming.message() => match message.map(|message| message.and_then(with_label)) {
                    Ok(Some((to_worker::Message::Welcome(assigned_id), _))) => {
                        tracing::info!("joined {url} as {assigned_id}");
                        id = assigned_id;
                    }
                    Ok(Some((to_worker::Message::Task(bytes), label))) => {
                        let Ok(task) = TaskDefinition::decode(&*bytes) else { break Err(Status::internal("a task was unreadable")) };
                        let plan = plans.entry(task.job_id.clone()).or_default();
                        running.spawn(self.start_task(task, label.unwrap_or_default(), &id, plan, outgoing.clone()));
                    }
                    Ok(Some((to_worker::Message::Cancel(TaskId { plan, task }), _))) => {
                        if let Some(cancel) = plans.get(&plan).and_then(|plan| plan.tasks.get(&task)) {
                            cancel.cancel();
                        }
                    }
                    Ok(Some((to_worker::Message::Forget(plan), _))) => {
                        let PlanTasks { cancel, writers, .. } = plans.remove(&plan).unwrap_or_default();
                        cancel.cancel();
                        self.folder.remove_plan(&plan);
                        // Ballista's writer outlives a cancelled task and creates the folder again, so that is removed
                        // a second time. See `detached_writers` among the workarounds.
                        stopping_plans.spawn(async move {
                            writers.all_stopped().await;
                            plan
                        });
                    }
                    Ok(Some((to_worker::Message::Release(_), _))) => break Ok(()),
                    Ok(None) => break Err(Status::unavailable("the coordinator closed the connection")),
                    Err(status) => break Err(status),
                },
            }
        };
        plans.values().for_each(|plan| plan.cancel.cancel());
        while running.join_next().await.is_some() {}
        ended
    }
}
