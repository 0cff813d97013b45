//! What the coordinator and its workers share about the network and about Ballista.

mod certificates;
mod codec;
pub mod etcd;
mod flight;
mod incoming;
mod security;
mod worker_state;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::config::BallistaConfig;
use ballista_core::registry::BallistaFunctionRegistry;
use ballista_core::serde::{BallistaCodec, BallistaLogicalExtensionCodec};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionConfig;
use thresher_common::plan::CLUSTER_BROADCAST_BYTES;
use thresher_sql::{self as sql, Joins};

pub use codec::Codec;
pub use flight::{FlightArgs, FlightClients};
pub use security::{Listener, Security, SecurityArgs, root_cause};
pub use worker_state::WorkerState;

/// How often a worker sends a heartbeat.
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// How long a peer may be silent before it counts as lost.
pub const PEER_TIMEOUT: Duration = Duration::from_secs(6);

pub fn codec() -> BallistaCodec {
    BallistaCodec::new(Arc::new(BallistaLogicalExtensionCodec::default()), Arc::new(Codec::default()))
}

/// The settings under which Ballista cuts and runs our plans.
pub fn session_config(partitions: usize) -> SessionConfig {
    let session = sql::session(partitions, Arc::new(RuntimeEnv::default()), Joins::Hash);
    (session.config().clone().with_option_extension(BallistaConfig::default()))
        .set_usize("ballista.optimizer.broadcast_join_threshold_bytes", CLUSTER_BROADCAST_BYTES)
        .set_usize("ballista.shuffle.sort_based.memory_limit_per_task_bytes", 128 << 20)
        // Most of what is exchanged is hashes, which do not compress.
        .set_str("ballista.shuffle.compression.codec", "none")
        // The coordinator decides when a failed fetch is tried again.
        .set_usize("ballista.client.io_retries_times", 1)
        .set_usize("ballista.client.io_retry_wait_time_ms", 100)
}

pub fn function_registry() -> BallistaFunctionRegistry {
    fn by_name<T>(functions: Vec<Arc<T>>, name: impl Fn(&T) -> &str) -> HashMap<String, Arc<T>> {
        functions.into_iter().map(|function| (name(&function).to_owned(), function)).collect()
    }
    let aggregates = [sql::aggregate_functions(), sql::window_aggregates()].concat();
    BallistaFunctionRegistry {
        scalar_functions: by_name(sql::scalar_functions(), |function| function.name()),
        aggregate_functions: by_name(aggregates, |function| function.name()),
        window_functions: by_name(sql::window_functions(), |function| function.name()),
        ..BallistaFunctionRegistry::default()
    }
}
