//! A coordinator's Prometheus metrics and its readiness. The job's label is `job_name`, since Prometheus sets `job`
//! itself.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use thresher_common::plan::TaskRecord;
use thresher_node::cluster::WorkerState;
use thresher_node::telemetry::http::{Monitored, register_gauge};

use super::runner::remaining_tasks;
use super::{Role, Service};
use crate::check_result::{CheckResult, CheckStatus, most_severe};
use crate::report::{Report, Status};

type Labels = Vec<(&'static str, String)>;
type Counters = Family<Labels, Counter>;

pub struct Metrics {
    runs: Counters,
    rows: Counters,
    failed_rows: Counters,
    kafka_messages: Counters,
    task_rows: Counters,
    task_seconds: Histogram,
    pub retries: Counter,
    pub workers_lost: Counter,
}

/// The `kind` label of `task_rows`.
#[derive(Clone, Copy)]
enum TaskKind {
    Judge,
    Write,
    Other,
}

impl TaskKind {
    const ALL: [Self; 3] = [Self::Judge, Self::Write, Self::Other];

    /// A task's record has only the name of its stage, such as `judge orders`. This is the one place that parses it
    /// here.
    fn of_stage(name: &str) -> Self {
        match name.split(' ').next() {
            Some("judge") => Self::Judge,
            Some("write") => Self::Write,
            _ => Self::Other,
        }
    }

    fn label(self) -> (&'static str, &'static str) {
        let value = match self {
            Self::Judge => "judge",
            Self::Write => "write",
            Self::Other => "other",
        };
        ("kind", value)
    }
}

/// How a job's last run went, and when it last succeeded.
#[derive(Default)]
pub struct LastRuns {
    success: Option<f64>,
    ended: Option<f64>,
    exit_code: Option<f64>,
    seconds: Option<f64>,
    skew: Option<f64>,
    /// By subject and name, the most severe result of each check in the last run that judged it, and when that ended.
    checks: BTreeMap<(String, String), (Option<f64>, CheckResult)>,
}

impl LastRuns {
    pub fn update(jobs: &mut BTreeMap<String, Self>, report: &Report) {
        if report.status == Status::Cancelled || report.job.is_empty() || report.dry_run {
            return;
        }
        let last_runs = jobs.entry(report.job.clone()).or_default();
        let ended = Some(report.ended().timestamp_millis() as f64 / 1000.0);
        if report.status == Status::Succeeded && ended > last_runs.success {
            last_runs.success = ended;
        }
        for result in most_severe(&report.checks) {
            let key = (result.subject.clone(), result.name.clone());
            if last_runs.checks.get(&key).is_none_or(|(judged, _)| *judged < ended) {
                last_runs.checks.insert(key, (ended, CheckResult { message: None, samples: None, ..result.clone() }));
            }
        }
        if report.status == Status::Succeeded && ended > last_runs.ended {
            // What stopped an earlier run has passed or has left the job, even if this run has no result for it.
            last_runs.checks.retain(|_, (_, result)| !result.stops_run());
        }
        if ended > last_runs.ended {
            last_runs.ended = ended;
            last_runs.exit_code = report.exit_code.map(f64::from);
            last_runs.seconds = Some(report.millis as f64 / 1000.0);
            last_runs.skew = report.skew();
        }
    }
}

fn labels<const N: usize>(pairs: [(&'static str, &str); N]) -> Labels {
    pairs.map(|(name, value)| (name, value.to_owned())).into()
}

impl Metrics {
    pub fn new() -> Self {
        let (runs, rows, failed_rows, kafka_messages, task_rows, retries, workers_lost) = Default::default();
        let task_seconds = Histogram::new(exponential_buckets(0.01, 2.0, 16));
        let metrics = Self { runs, rows, failed_rows, kafka_messages, task_rows, task_seconds, retries, workers_lost };
        // These series start at zero, or `rate` would miss what is counted before the first scrape.
        for kind in TaskKind::ALL {
            metrics.task_rows.get_or_create(&labels([kind.label()])).inc_by(0);
        }
        metrics
    }

    /// Creates the job's series at zero, since `increase` misses the first count of a series that was never zero.
    pub fn record_run_start(&self, job: &str) {
        for status in [Status::Succeeded, Status::Failed, Status::Gated, Status::Cancelled] {
            self.runs.get_or_create(&labels([("job_name", job), ("status", &status.to_string())])).inc_by(0);
        }
    }

    pub fn record_run_end(&self, report: &Report) {
        if report.dry_run {
            return;
        }
        let job = ("job_name", &*report.job);
        self.runs.get_or_create(&labels([job, ("status", &report.status.to_string())])).inc();
        for (name, source) in &report.sources {
            let (counts, name) = (&source.counts, ("source", &**name));
            for (verdict, rows) in
                [("accepted", counts.accepted), ("rejected", counts.rejected), ("warned", counts.warned)]
            {
                self.rows.get_or_create(&labels([job, name, ("verdict", verdict)])).inc_by(rows);
            }
            for (reason, rows) in &counts.checks {
                self.failed_rows.get_or_create(&labels([job, name, ("reason", reason)])).inc_by(*rows);
            }
            if let Some(kafka) = &source.kafka {
                self.kafka_messages.get_or_create(&labels([job, name])).inc_by(kafka.landed);
            }
        }
    }

    pub fn record_task(&self, task: &TaskRecord) {
        let kind = TaskKind::of_stage(&task.stage);
        self.task_rows.get_or_create(&labels([kind.label()])).inc_by(task.rows);
        self.task_seconds.observe(task.millis as f64 / 1000.0);
    }

    fn register(&self, registry: &mut Registry) {
        for (name, help, counters) in [
            ("runs", "Runs that have ended", &self.runs),
            ("rows", "Rows that were judged; warned rows are also accepted", &self.rows),
            ("failed_rows", "Rows that failed, once for each reason", &self.failed_rows),
            ("kafka_messages", "Messages that were landed", &self.kafka_messages),
            ("task_rows", "Rows that tasks handled", &self.task_rows),
        ] {
            registry.register(name, help, counters.clone());
        }
        registry.register("task_duration_seconds", "The time of tasks that succeeded", self.task_seconds.clone());
        registry.register("task_retries", "Tasks that were handed out again", self.retries.clone());
        registry.register("workers_lost", "Workers that went without draining", self.workers_lost.clone());
    }
}

fn register_gauges<'a>(
    registry: &mut Registry,
    name: &str,
    help: &str,
    label: &'static str,
    values: impl Iterator<Item = (&'a str, f64)>,
) {
    let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
    for (text, value) in values {
        family.get_or_create(&labels([(label, text)])).set(value);
    }
    registry.register(name, help, family);
}

fn register_last_runs(registry: &mut Registry, jobs: &BTreeMap<String, LastRuns>) {
    let mut register = |name, help, value: fn(&LastRuns) -> Option<f64>| {
        register_gauges(
            registry,
            name,
            help,
            "job_name",
            jobs.iter().filter_map(|(job, last_runs)| Some((&**job, value(last_runs)?))),
        );
    };
    register("last_success_timestamp_seconds", "When a run last succeeded", |last_runs| last_runs.success);
    register("last_run_timestamp_seconds", "When the last run ended", |last_runs| last_runs.ended);
    register("last_run_exit_code", "The last run's exit code", |last_runs| last_runs.exit_code);
    register("last_run_duration_seconds", "How long the last run took", |last_runs| last_runs.seconds);
    register("last_run_skew_ratio", "The most that a stage's slowest task took over its median", |last_runs| {
        last_runs.skew
    });
}

fn register_checks(registry: &mut Registry, jobs: &BTreeMap<String, LastRuns>) {
    let [statuses, values] = [(); 2].map(|()| Family::<Labels, Gauge<f64, AtomicU64>>::default());
    for (job, last_runs) in jobs {
        for (_, result) in last_runs.checks.values() {
            let check = labels([("job_name", job), ("subject", &result.subject), ("check", &result.name)]);
            for status in CheckStatus::ALL {
                let series = [check.clone(), labels([("status", status.name())])].concat();
                statuses.get_or_create(&series).set(f64::from(u8::from(status == result.status)));
            }
            if let Some(value) = result.value {
                values.get_or_create(&check).set(value);
            }
        }
    }
    registry.register(
        "check_status",
        "1 for the most severe status that a check had when it was last judged",
        statuses,
    );
    registry.register("check_value", "The check's value in the last partition with that status", values);
}

#[tonic::async_trait]
impl Monitored for Service {
    fn not_ready_reason(&self) -> Option<&'static str> {
        matches!(*self.role.borrow(), Role::Following(None)).then_some("no leader is known")
    }

    async fn register_metrics(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("thresher");
        let (runs, workers) = (self.runs(), self.scheduler.workers());
        register_gauge(registry, "leader", "1 if this coordinator leads", u8::from(runs.is_some()));
        register_gauge(registry, "pending_tasks", "Tasks that wait for a slot", self.scheduler.pending_tasks());
        register_gauge(
            registry,
            "running_tasks",
            "Tasks that are running",
            workers.iter().map(|worker| worker.running).sum::<u32>(),
        );
        register_gauge(registry, "slots", "Slots of the workers that take tasks", self.scheduler.slots());
        let active = workers.iter().filter(|worker| worker.state == WorkerState::Active);
        register_gauge(
            registry,
            "free_slots",
            "Slots without a task",
            active.map(|worker| worker.slots.saturating_sub(worker.running)).sum::<u32>(),
        );
        let in_state =
            |state: WorkerState| (state.name(), workers.iter().filter(|worker| worker.state == state).count() as f64);
        register_gauges(
            registry,
            "workers",
            "Workers that have joined",
            "state",
            WorkerState::ALL.map(in_state).into_iter(),
        );
        let all = runs.as_ref().map(|runs| runs.all()).unwrap_or_default();
        let remaining = all.iter().filter(|run| !run.has_ended()).map(|run| remaining_tasks(&self.scheduler, run));
        register_gauge(registry, "remaining_tasks", "Tasks that runs are known to have left", remaining.sum::<u64>());
        let count_runs = |(name, status)| (name, all.iter().filter(|run| run.report().status == status).count() as f64);
        let unfinished = [("queued", Status::Queued), ("running", Status::Running)].map(count_runs);
        register_gauges(registry, "active_runs", "Runs that have not ended", "status", unfinished.into_iter());
        if let Some(runs) = runs {
            let jobs = runs.last_runs.lock();
            register_last_runs(registry, &jobs);
            register_checks(registry, &jobs);
        }
        self.metrics.register(registry);
    }
}
