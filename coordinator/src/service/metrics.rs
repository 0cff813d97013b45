//! What a coordinator's probes show. The job's label is `job_name`, since Prometheus sets `job` itself.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use thresher_common::plan::TaskRecord;
use thresher_node::telemetry::http::{Probed, gauge};

use super::{Role, Service};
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

/// How a job's last runs went.
#[derive(Default)]
pub struct Latest {
    success: Option<f64>,
    ended: Option<f64>,
    exit_code: Option<f64>,
    seconds: Option<f64>,
    skew: Option<f64>,
}

impl Latest {
    pub fn note(jobs: &mut BTreeMap<String, Self>, report: &Report) {
        if report.status == Status::Cancelled || report.job.is_empty() {
            return;
        }
        let latest = jobs.entry(report.job.clone()).or_default();
        let ended = Some(report.ended().timestamp_millis() as f64 / 1000.0);
        if report.status == Status::Succeeded && ended > latest.success {
            latest.success = ended;
        }
        if ended > latest.ended {
            (latest.ended, latest.exit_code) = (ended, report.exit_code.map(f64::from));
            (latest.seconds, latest.skew) = (Some(report.millis as f64 / 1000.0), report.skew());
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
        // From zero, or `rate` would miss what is counted before the first scrape.
        for kind in ["judge", "write", "other"] {
            metrics.task_rows.get_or_create(&labels([("kind", kind)])).inc_by(0);
        }
        metrics
    }

    /// `increase` misses the first count of a series that was never seen at zero.
    pub fn begun(&self, job: &str) {
        for status in [Status::Succeeded, Status::Failed, Status::Gated, Status::Cancelled] {
            self.runs.get_or_create(&labels([("job_name", job), ("status", &status.to_string())])).inc_by(0);
        }
    }

    pub fn ended(&self, report: &Report) {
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

    pub fn task(&self, task: &TaskRecord) {
        let kind = task.stage.split(' ').next().filter(|kind| matches!(*kind, "judge" | "write")).unwrap_or("other");
        self.task_rows.get_or_create(&labels([("kind", kind)])).inc_by(task.rows);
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

fn gauges<'a>(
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

fn register_latest(registry: &mut Registry, jobs: &BTreeMap<String, Latest>) {
    let mut register = |name, help, value: fn(&Latest) -> Option<f64>| {
        gauges(
            registry,
            name,
            help,
            "job_name",
            jobs.iter().filter_map(|(job, latest)| Some((&**job, value(latest)?))),
        );
    };
    register("last_success_timestamp_seconds", "When a run last succeeded", |latest| latest.success);
    register("last_run_timestamp_seconds", "When the last run ended", |latest| latest.ended);
    register("last_run_exit_code", "The last run's exit code", |latest| latest.exit_code);
    register("last_run_duration_seconds", "How long the last run took", |latest| latest.seconds);
    register("last_run_skew_ratio", "The most that a stage's slowest task took over its median", |latest| latest.skew);
}

#[tonic::async_trait]
impl Probed for Service {
    fn unready(&self) -> Option<&'static str> {
        matches!(*self.role.borrow(), Role::Following(None)).then_some("no leader is known")
    }

    async fn measure(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("thresher");
        let (runs, workers) = (self.runs(), self.scheduler.workers());
        gauge(registry, "leader", "1 if this coordinator leads", u8::from(runs.is_some()));
        gauge(registry, "pending_tasks", "Tasks that wait for a slot", self.scheduler.pending_tasks());
        gauge(
            registry,
            "running_tasks",
            "Tasks that are running",
            workers.iter().map(|worker| worker.running).sum::<u32>(),
        );
        gauge(registry, "slots", "Slots of the workers that take tasks", self.scheduler.slots());
        let active = workers.iter().filter(|worker| worker.state == "active");
        gauge(
            registry,
            "free_slots",
            "Slots without a task",
            active.map(|worker| worker.slots.saturating_sub(worker.running)).sum::<u32>(),
        );
        let in_state = |state| (state, workers.iter().filter(|worker| worker.state == state).count() as f64);
        gauges(
            registry,
            "workers",
            "Workers that have joined",
            "state",
            ["active", "draining"].map(in_state).into_iter(),
        );
        let all = runs.as_ref().map(|runs| runs.all()).unwrap_or_default();
        let with = |(name, status)| (name, all.iter().filter(|run| run.report().status == status).count() as f64);
        let unfinished = [("queued", Status::Queued), ("running", Status::Running)].map(with);
        gauges(registry, "active_runs", "Runs that have not ended", "status", unfinished.into_iter());
        if let Some(runs) = runs {
            register_latest(registry, &runs.latest.lock());
        }
        self.metrics.register(registry);
    }
}
