//! A worker's side of its membership: joining, heartbeats, taking tasks and draining.
//!
//! When the stream ends, for whatever reason, the coordinator has already given this worker's tasks
//! to others. So the worker drops all that it has, and joins again as a new one.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ballista_core::serde::protobuf::TaskDefinition;
use prost::Message as _;
use thresher_base::{Error, Result};
use thresher_node::cluster::{HEARTBEAT, Security};
use thresher_proto::membership_client::MembershipClient;
use thresher_proto::{
    Empty, FromWorker, Hello, MAX_MESSAGE_BYTES, TaskDone, TaskId, TaskLabel, ToWorker, from_worker, to_worker,
};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status, Streaming};

use crate::finder::Finder;
use crate::supervisor::Supervisor;
use crate::task::{Assignment, Tasks};
use crate::work_folder::WorkFolder;

const FIRST_WAIT: Duration = Duration::from_millis(50);
const LONGEST_WAIT: Duration = Duration::from_secs(1);
const SUPERSEDED: &str = "another coordinator leads now";

pub struct Member<'a> {
    pub security: Security,
    pub hello: Hello,
    pub tasks: Arc<Tasks>,
    pub folder: &'a WorkFolder,
    pub supervisor: Arc<Supervisor>,
    pub drain: CancellationToken,
}

type Outgoing = UnboundedSender<FromWorker>;

/// A closed stream shows on its receiving side.
fn send(outgoing: &Outgoing, message: from_worker::Message) {
    let _ = outgoing.send(FromWorker { message: Some(message) });
}

/// The tasks of one plan.
#[derive(Default)]
struct PlanTasks {
    cancel: CancellationToken,
    /// A child of `cancel` for each running task.
    tasks: HashMap<u32, CancellationToken>,
    /// Has a receiver for each task that may still write a shuffle file.
    writers: watch::Sender<()>,
}

impl Member<'_> {
    /// Returns when the worker has drained, or is refused for good.
    pub async fn serve(&self, finder: &Finder) -> Result<()> {
        let (mut wait, mut told) = (FIRST_WAIT, HashSet::new());
        for attempt in 0.. {
            let joining = async {
                let found = finder.find(attempt).await?;
                let joined = tokio::select! {
                    joined = self.join(&found.url) => joined?,
                    () = finder.superseded(&found) => return Err(Error::cluster(SUPERSEDED, "nothing need be done")),
                };
                Ok((found, joined))
            };
            let Some(joined) = self.drain.run_until_cancelled(joining).await else { break };
            match joined {
                Ok((found, (outgoing, incoming))) => {
                    self.tasks.metrics.joined.store(true, Ordering::Relaxed);
                    let ended = self.work(&found.url, &outgoing, incoming, finder.superseded(&found)).await;
                    self.tasks.metrics.joined.store(false, Ordering::Relaxed);
                    self.folder.remove(None);
                    if let Err(status) = ended {
                        tracing::warn!("no longer a member: {}", thresher_node::cluster::describe(&status));
                    }
                    wait = FIRST_WAIT;
                    told.clear();
                }
                Err(error @ Error::Usage { .. }) => return Err(error),
                Err(error) if told.insert(error.one_line()) => tracing::warn!("{}; trying again", error.one_line()),
                Err(_) => {}
            }
            self.drain.run_until_cancelled(tokio::time::sleep(wait)).await;
            if self.drain.is_cancelled() {
                break;
            }
            wait = (wait * 2).min(LONGEST_WAIT);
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

    fn start(
        &self,
        task: TaskDefinition,
        label: TaskLabel,
        worker: &str,
        plan: &mut PlanTasks,
    ) -> impl Future<Output = (TaskId, TaskDone)> + use<> {
        let (id, cancel) = (TaskId { plan: task.job_id.clone(), task: task.task_id }, plan.cancel.child_token());
        plan.tasks.insert(id.task, cancel.clone());
        let assignment = Assignment { task, label, worker: worker.to_owned(), cancel };
        let done = self.supervisor.clone().run(self.tasks.clone(), assignment, plan.writers.subscribe());
        async { (id, done.await) }
    }

    /// `Ok` once the coordinator has released this worker.
    async fn work(
        &self,
        url: &str,
        outgoing: &Outgoing,
        mut incoming: Streaming<ToWorker>,
        superseded: impl Future<Output = ()>,
    ) -> Result<(), Status> {
        let mut superseded = std::pin::pin!(superseded);
        let mut plans: HashMap<String, PlanTasks> = HashMap::new();
        let (mut running, mut forgotten) = (JoinSet::new(), JoinSet::<String>::new());
        let mut heartbeat = tokio::time::interval(HEARTBEAT);
        let (mut id, mut draining) = (String::new(), false);
        let ended = loop {
            tokio::select! {
                biased;
                () = self.drain.cancelled(), if !draining => {
                    tracing::info!("draining");
                    draining = true;
                    send(outgoing, from_worker::Message::Drain(Empty {}));
                }
                () = &mut superseded => break Err(Status::unavailable(SUPERSEDED)),
                _ = heartbeat.tick() => send(outgoing, from_worker::Message::Heartbeat(Empty {})),
                Some(done) = running.join_next() => {
                    let Ok((TaskId { plan, task }, done)) = done else { break Err(Status::internal("a task stopped")) };
                    plans.get_mut(&plan).map(|plan| plan.tasks.remove(&task));
                    send(outgoing, from_worker::Message::Done(done));
                }
                Some(Ok(plan)) = forgotten.join_next() => self.folder.remove(Some(&plan)),
                message = incoming.message() => match message.map(|message| message.and_then(|message| Some((message.message?, message.label)))) {
                    Ok(Some((to_worker::Message::Welcome(given), _))) => {
                        tracing::info!("joined {url} as {given}");
                        id = given;
                    }
                    Ok(Some((to_worker::Message::Task(bytes), label))) => {
                        let Ok(task) = TaskDefinition::decode(&*bytes) else { break Err(Status::internal("a task was unreadable")) };
                        let plan = plans.entry(task.job_id.clone()).or_default();
                        running.spawn(self.start(task, label.unwrap_or_default(), &id, plan));
                    }
                    Ok(Some((to_worker::Message::Cancel(TaskId { plan, task }), _))) => {
                        plans.get(&plan).and_then(|plan| plan.tasks.get(&task)).inspect(|task| task.cancel());
                    }
                    Ok(Some((to_worker::Message::Forget(plan), _))) => {
                        let PlanTasks { cancel, writers, .. } = plans.remove(&plan).unwrap_or_default();
                        cancel.cancel();
                        self.folder.remove(Some(&plan));
                        // Ballista's writer outlives a cancelled task, and makes its folder anew.
                        forgotten.spawn(async move {
                            writers.closed().await;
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
