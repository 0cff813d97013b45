//! What the coordinator and its workers share about the network and about Ballista.

mod codec;
pub mod etcd;
mod first_error;
mod flight;
mod recursion;
mod security;
pub mod shuffle;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::config::BallistaConfig;
use ballista_core::registry::BallistaFunctionRegistry;
use ballista_core::serde::{BallistaCodec, BallistaLogicalExtensionCodec};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionConfig;

pub use codec::Codec;
pub use first_error::FirstError;
pub use flight::FlightClients;
pub use recursion::wrap_recursive_queries;
pub use security::{Listener, Security, SecurityArgs, describe};

use thresher_sql::{self as sql, Joins};

/// How often a worker says that it lives.
pub const HEARTBEAT: Duration = Duration::from_secs(1);
/// How long a peer may be silent before it counts as lost.
pub const SILENCE: Duration = Duration::from_secs(6);

pub fn codec() -> BallistaCodec {
    BallistaCodec::new(Arc::new(BallistaLogicalExtensionCodec::default()), Arc::new(Codec::default()))
}

/// The settings under which Ballista cuts and runs our plans.
pub fn session_config(partitions: usize) -> SessionConfig {
    let session = sql::session(partitions, Arc::new(RuntimeEnv::default()), Joins::Hash);
    let broadcast = session.config().options().optimizer.hash_join_single_partition_threshold;
    (session.config().clone().with_option_extension(BallistaConfig::default()))
        .set_usize("ballista.optimizer.broadcast_join_threshold_bytes", broadcast)
        .set_usize("ballista.shuffle.sort_based.memory_limit_per_task_bytes", 128 << 20)
        // Most of what is exchanged is hashes, which do not compress.
        .set_str("ballista.shuffle.compression.codec", "none")
        // The coordinator decides when a failed fetch is tried again.
        .set_usize("ballista.client.io_retries_times", 1)
        .set_usize("ballista.client.io_retry_wait_time_ms", 100)
}

pub fn functions() -> BallistaFunctionRegistry {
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
