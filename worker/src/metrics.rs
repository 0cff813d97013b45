//! A worker's Prometheus metrics and its readiness.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use datafusion::execution::runtime_env::RuntimeEnv;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use thresher_common::resources::SpilledBytes;
use thresher_node::telemetry::http::{Monitored, register_gauge};
use tokio_util::sync::CancellationToken;

pub struct Metrics {
    pub joined: AtomicBool,
    pub running: Gauge,
    pub tasks: Counter,
    pub busy_seconds: Counter<f64, AtomicU64>,
    slots: usize,
    memory: u64,
    runtime_env: Arc<RuntimeEnv>,
    drain: CancellationToken,
}

impl Metrics {
    pub fn new(slots: usize, memory: u64, runtime_env: Arc<RuntimeEnv>, drain: CancellationToken) -> Self {
        let (joined, running, tasks, busy_seconds) = Default::default();
        Self { joined, running, tasks, busy_seconds, slots, memory, runtime_env, drain }
    }
}

#[tonic::async_trait]
impl Monitored for Metrics {
    fn not_ready_reason(&self) -> Option<&'static str> {
        if self.drain.is_cancelled() {
            return Some("draining");
        }
        (!self.joined.load(Ordering::Relaxed)).then_some("no coordinator is joined")
    }

    async fn register_metrics(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("thresher_worker");
        register_gauge(registry, "slots", "Tasks that it runs at once", self.slots);
        registry.register("running_tasks", "Tasks that it is running", self.running.clone());
        registry.register("tasks", "Tasks that have ended", self.tasks.clone());
        registry.register("busy_seconds", "The time of the tasks that have ended", self.busy_seconds.clone());
        register_gauge(
            registry,
            "memory_reserved_bytes",
            "What operators hold of --memory",
            self.runtime_env.memory_pool.reserved(),
        );
        register_gauge(registry, "memory_limit_bytes", "--memory", self.memory);
        register_gauge(registry, "spill_bytes", "Spill files on disk", SpilledBytes::on_disk());
        registry.register("spilled_bytes", "All that was spilled", ConstCounter::new(SpilledBytes::total()));
    }
}
