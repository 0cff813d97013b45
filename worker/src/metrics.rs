//! What a worker's probes show.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use datafusion::execution::runtime_env::RuntimeEnv;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use thresher_common::resources::Spilled;
use thresher_node::telemetry::http::{Probed, gauge};
use tokio_util::sync::CancellationToken;

pub struct Metrics {
    pub joined: AtomicBool,
    pub running: Gauge,
    pub tasks: Counter,
    pub busy_seconds: Counter<f64, AtomicU64>,
    /// By DataFusion's operators.
    pub spilled_bytes: Counter,
    slots: usize,
    memory: u64,
    environment: Arc<RuntimeEnv>,
    drain: CancellationToken,
}

impl Metrics {
    pub fn new(slots: usize, memory: u64, environment: Arc<RuntimeEnv>, drain: CancellationToken) -> Self {
        let (joined, running, tasks, busy_seconds, spilled_bytes) = Default::default();
        Self { joined, running, tasks, busy_seconds, spilled_bytes, slots, memory, environment, drain }
    }
}

#[tonic::async_trait]
impl Probed for Metrics {
    fn unready(&self) -> Option<&'static str> {
        if self.drain.is_cancelled() {
            return Some("draining");
        }
        (!self.joined.load(Ordering::Relaxed)).then_some("no coordinator is joined")
    }

    async fn measure(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("thresher_worker");
        let (on_disk, ever) = Spilled::totals();
        gauge(registry, "slots", "Tasks that it runs at once", self.slots);
        registry.register("running_tasks", "Tasks that it is running", self.running.clone());
        registry.register("tasks", "Tasks that have ended", self.tasks.clone());
        registry.register("busy_seconds", "The time of the tasks that have ended", self.busy_seconds.clone());
        gauge(
            registry,
            "memory_reserved_bytes",
            "What operators hold of --memory",
            self.environment.memory_pool.reserved(),
        );
        gauge(registry, "memory_limit_bytes", "--memory", self.memory);
        gauge(registry, "spill_bytes", "Spill files on disk", on_disk);
        registry.register("spilled_bytes", "All that was spilled", ConstCounter::new(ever + self.spilled_bytes.get()));
    }
}
