//! Assigns the tasks of the running plans to workers.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use ballista_core::serde::protobuf::TaskStatus;
use ballista_core::serde::scheduler::{ExecutorMetadata, PartitionLocation};
use chrono::Utc;
use parking_lot::Mutex;
use prost::Message as _;
use thresher_base::{Error, Result};
use thresher_common::plan::Plan;
use thresher_node::cluster::{FlightClients, WorkerState};
use thresher_proto::to_worker::Message;
use thresher_proto::{TaskDone, TaskId, ToWorker};
use thresher_storage::unique_name;
use tokio::sync::{mpsc, watch};
use tonic::Status;

use super::graph::Seat;
use super::metrics::Metrics;
use super::running_plan::RunningPlan;
use crate::pages::site::LostWorker;
use crate::runner::Stage;

/// How many lost workers the pages show.
const MAX_LOST_WORKERS: usize = 20;

pub type Outgoing = mpsc::UnboundedSender<Result<ToWorker, Status>>;

/// An error is ignored, since the worker's session notices the closed stream when it next receives.
pub fn send(outgoing: &Outgoing, message: Message) {
    let _ = outgoing.send(Ok(ToWorker { message: Some(message), label: None }));
}

/// A worker that has joined.
#[derive(Clone)]
pub struct WorkerInfo {
    pub id: String,
    pub address: String,
    pub slots: u32,
    pub memory: u64,
    pub state: WorkerState,
    pub running: u32,
    pub tasks_done: u64,
}

impl From<WorkerInfo> for thresher_proto::Worker {
    fn from(WorkerInfo { id, address, slots, memory, state, running, tasks_done }: WorkerInfo) -> Self {
        Self { id, address, slots, memory, state: state.name().to_owned(), running, tasks_done }
    }
}

pub struct Scheduler {
    pub flight: FlightClients,
    /// Signals that a plan has changed: there may be tasks to hand out, a result to fetch, or a draining worker to
    /// release.
    pub changes: watch::Sender<()>,
    pub metrics: Arc<Metrics>,
    network_timeout: Duration,
    /// Messages to workers are sent under this lock, so that none overtakes another.
    state: Mutex<SchedulerState>,
}

#[derive(Default)]
struct SchedulerState {
    workers: BTreeMap<String, WorkerConnection>,
    plans: HashMap<String, RunningPlan>,
    /// The latest first.
    lost_workers: VecDeque<LostWorker>,
    has_a_worker_left: bool,
}

struct WorkerConnection {
    worker: WorkerInfo,
    outgoing: Outgoing,
    /// Whether its last task is one that must run alone.
    is_exclusive: bool,
}

impl Scheduler {
    pub fn new(flight: FlightClients, metrics: Arc<Metrics>, network_timeout: Duration) -> Arc<Self> {
        let changes = watch::Sender::new(());
        Arc::new(Self { flight, changes, metrics, network_timeout, state: Mutex::default() })
    }

    pub fn workers(&self) -> Vec<WorkerInfo> {
        self.state.lock().workers.values().map(|connection| connection.worker.clone()).collect()
    }

    /// The slots of the workers that take tasks.
    pub fn slots(&self) -> usize {
        let state = self.state.lock();
        let workers = state.workers.values().map(|connection| &connection.worker);
        workers.filter(|worker| worker.state == WorkerState::Active).map(|worker| worker.slots as usize).sum()
    }

    /// Tasks that could run now, if there were a slot.
    pub fn pending_tasks(&self) -> usize {
        self.state.lock().plans.values().map(|plan| plan.graph.pending_tasks()).sum()
    }

    /// The tasks of one run that wait for a slot or are running.
    pub fn tasks_of(&self, run: &str) -> usize {
        let state = self.state.lock();
        let plans = state.plans.values().filter(|plan| plan.run() == run);
        plans.map(|plan| plan.graph.pending_tasks() + plan.graph.running_tasks()).sum()
    }

    pub fn lost_workers(&self) -> Vec<LostWorker> {
        self.state.lock().lost_workers.clone().into()
    }

    /// Whether any worker has left.
    pub fn has_a_worker_left(&self) -> bool {
        self.state.lock().has_a_worker_left
    }

    /// What is to be said of the workers that a plan has lost since the last call.
    pub fn take_losses(&self, id: &str) -> Vec<String> {
        self.state.lock().plans.get_mut(id).map(|plan| std::mem::take(&mut plan.losses)).unwrap_or_default()
    }

    pub fn has_plans(&self) -> bool {
        !self.state.lock().plans.is_empty()
    }

    /// Adds a worker, or records its current state.
    pub fn update_worker(&self, worker: &WorkerInfo, outgoing: &Outgoing) {
        let joined = || WorkerConnection { worker: worker.clone(), outgoing: outgoing.clone(), is_exclusive: false };
        self.state.lock().workers.entry(worker.id.clone()).or_insert_with(joined).worker.clone_from(worker);
    }

    /// Whether a running plan may need a worker's shuffle files.
    pub fn needs_files_of(&self, worker: &str) -> bool {
        self.state.lock().plans.values().any(|plan| plan.workers.contains(worker))
    }

    /// Removes a worker, and reschedules the tasks that it was running or whose output it held. `cause` says why it
    /// counts as lost, if it does.
    pub fn remove_worker(&self, worker: &WorkerInfo, cause: Option<&str>) {
        self.change(|state| {
            state.workers.remove(&worker.id);
            state.has_a_worker_left = true;
            state.plans.values_mut().for_each(|plan| plan.lose_worker(&worker.id, cause));
            if let Some(cause) = cause {
                let WorkerInfo { id, address, .. } = worker.clone();
                state.lost_workers.push_front(LostWorker { id, address, time: Utc::now(), cause: cause.to_owned() });
                state.lost_workers.truncate(MAX_LOST_WORKERS);
            }
        });
    }

    /// Returns the plan's id. The caller must pass that to [`Self::remove_plan`] in the end.
    pub fn submit(&self, stage: &Stage, repeats: u32, plan: Plan) -> Result<String> {
        let id = unique_name();
        let plan = RunningPlan::new(&id, stage, repeats, plan, self.slots().max(1), self.network_timeout)?;
        self.change(|state| state.plans.insert(id.clone(), plan));
        Ok(id)
    }

    /// Where a plan's result is, or why there will be none. `None` while it is running.
    pub fn result(&self, id: &str) -> Option<Result<Vec<PartitionLocation>>> {
        self.state.lock().plans.get(id).map_or_else(|| Some(Err(unknown_plan())), RunningPlan::result)
    }

    pub fn record_result_fetch_failure(&self, id: &str, cause: &str) {
        self.change(|state| state.plans.get_mut(id).map(|plan| plan.record_result_fetch_failure(cause)));
    }

    /// Stops whatever is left of a plan, and tells the workers to remove its shuffle files.
    pub fn remove_plan(&self, id: &str) -> Result<RunningPlan> {
        self.change(|state| {
            let plan = state.plans.remove(id).ok_or_else(unknown_plan)?;
            for connection in plan.workers.iter().filter_map(|worker| state.workers.get(worker)) {
                send(&connection.outgoing, Message::Forget(id.to_owned()));
            }
            Ok(plan)
        })
    }

    /// Records a worker's report that a task has ended.
    pub fn record_task_end(&self, worker: &ExecutorMetadata, done: TaskDone) -> Result<(), Status> {
        let status = TaskStatus::decode(&*done.status)
            .map_err(|_| Status::invalid_argument("a task's status was unreadable"))?;
        self.change(|state| {
            let plan = state.plans.get_mut(&status.job_id);
            if let Some(record) = plan.and_then(|plan| plan.record_task_end(worker, status, done)) {
                self.metrics.record_task(record);
            }
        });
        Ok(())
    }

    /// Fills a worker's free slots, each from the plan that has the fewest tasks running, or else with a straggler.
    /// Returns the number of new tasks.
    pub fn assign(&self, worker: &WorkerInfo) -> u32 {
        let SchedulerState { workers, plans, .. } = &mut *self.state.lock();
        let seat = Seat { index: workers.keys().take_while(|id| **id != worker.id).count(), count: workers.len() };
        let Some(connection) = workers.get_mut(&worker.id) else { return 0 };
        let mut running = worker.running;
        while running < worker.slots && (running == 0 || !connection.is_exclusive) {
            let has_pending = plans.values().any(|plan| plan.next_task(seat).is_some());
            let next = |plan: &RunningPlan| if has_pending { plan.next_task(seat) } else { plan.straggler(&worker.id) };
            let ready = plans.values_mut().filter_map(|plan| Some((next(plan)?, plan)));
            let Some((task, plan)) = ready.min_by_key(|(_, plan)| plan.graph.running_tasks()) else { break };
            let alone = plan.must_run_alone(task);
            if alone && running > 0 {
                break;
            }
            let Some((definition, label)) = plan.start(task, &worker.id) else { break };
            if !has_pending {
                tracing::info!("a task of `{}` is slow, so {} runs it too", label.stage, worker.id);
            }
            self.metrics.retries.inc_by((label.attempt > 1).into());
            let message = Some(Message::Task(definition.encode_to_vec()));
            let _ = connection.outgoing.send(Ok(ToWorker { message, label: Some(label) }));
            running += 1;
            connection.is_exclusive = alone;
        }
        running - worker.running
    }

    /// Changes the state, cancels the tasks that this has superseded, and wakes whoever waits for a change.
    fn change<T>(&self, change: impl FnOnce(&mut SchedulerState) -> T) -> T {
        let state = &mut *self.state.lock();
        let result = change(state);
        for (id, plan) in &mut state.plans {
            for (task, worker) in plan.graph.take_superseded() {
                if let Some(connection) = state.workers.get(&worker) {
                    send(&connection.outgoing, Message::Cancel(TaskId { plan: id.clone(), task }));
                }
            }
        }
        self.changes.send_replace(());
        result
    }
}

fn unknown_plan() -> Error {
    Error::internal("the scheduler does not know the plan")
}
