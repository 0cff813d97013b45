//! Connections to workers' Arrow Flight services, one for each worker.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use ballista_core::client::BallistaClient;
use ballista_core::client_pool::{BallistaClientPool, PooledClient};
use ballista_core::error::{BallistaError, Result};
use ballista_core::extension::BallistaConfigGrpcEndpoint;
use ballista_core::serde::scheduler::PartitionLocation;
use ballista_core::utils::GrpcClientConfig;
use futures::TryStreamExt;
use parking_lot::Mutex;
use thresher_proto::MAX_MESSAGE_BYTES;
use tokio::runtime::Handle;
use tokio::sync::OnceCell;

use super::Security;
use crate::shuffle::row_count;
use crate::workarounds::expect_rows;

/// At this many connections all are dropped, since most then belong to workers that have left.
const MAX_CONNECTIONS: usize = 4096;
const WINDOW_BYTES: u32 = 16 << 20;

type Connection = Arc<OnceCell<BallistaClient>>;

pub struct FlightClients {
    security: Security,
    /// Connections live on the runtime that does no computing, so that their pings are on time.
    network: Handle,
    connections: Mutex<HashMap<(String, u16), Connection>>,
}

impl FlightClients {
    /// Must be called on the network runtime.
    pub fn new(security: Security) -> Self {
        Self { security, network: Handle::current(), connections: Mutex::default() }
    }

    /// Fetches all of one shuffle block. The error is the cause, for the log.
    pub async fn fetch_block(&self, location: &PartitionLocation) -> std::result::Result<Vec<RecordBatch>, String> {
        let worker = &location.executor_meta;
        let batches = async {
            let mut client = self.get(&worker.host, worker.port).await?;
            client.fetch_partition(&worker.id, &location.partition_id, location.file_id, location.layout(), false).await
        };
        let batches = batches.await.map_err(|error| error.to_string())?;
        expect_rows(batches, row_count(location), |_| {}).try_collect().await.map_err(|error| error.to_string())
    }

    async fn get(&self, host: &str, port: u16) -> Result<BallistaClient> {
        let connection = {
            let mut connections = self.connections.lock();
            if connections.len() >= MAX_CONNECTIONS {
                connections.clear();
            }
            connections.entry((host.to_owned(), port)).or_default().clone()
        };
        let (host, security) = (host.to_owned(), self.security.clone());
        let connect = async move {
            let tls = security.has_tls();
            let configure =
                BallistaConfigGrpcEndpoint::new(Arc::new(move |endpoint| Ok(security.configure(endpoint)?)));
            let configure = Some(Arc::new(configure));
            BallistaClient::try_new(&host, port, MAX_MESSAGE_BYTES, tls, configure, 1, 100, WINDOW_BYTES, WINDOW_BYTES)
                .await
        };
        let connected =
            || async { self.network.spawn(connect).await.map_err(|error| BallistaError::Internal(error.to_string()))? };
        connection.get_or_try_init(connected).await.cloned()
    }
}

#[async_trait]
impl BallistaClientPool for FlightClients {
    async fn acquire(
        &self,
        host: &str,
        port: u16,
        _: &GrpcClientConfig,
        _: Option<Arc<BallistaConfigGrpcEndpoint>>,
    ) -> Result<PooledClient> {
        // One connection carries many streams and reconnects by itself, so nothing is returned to the pool.
        Ok(PooledClient::new(self.get(host, port).await?, Box::new(drop)))
    }

    async fn evict_idle(&self) {}
}

impl fmt::Debug for FlightClients {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("FlightClients")
    }
}
