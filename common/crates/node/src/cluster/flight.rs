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
use tokio_rustls::rustls::pki_types::DnsName;

use super::Security;
use super::certificates::Credentials;
use crate::shuffle::row_count;
use crate::workarounds::expect_rows;

/// At this many connections all are dropped, since most then belong to workers that have left.
const MAX_CONNECTIONS: usize = 4096;
const WINDOW_BYTES: u32 = 16 << 20;

type Connection = Arc<OnceCell<BallistaClient>>;

#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "Mutual TLS")]
pub struct FlightArgs {
    /// The name that every worker's certificate has, whatever its address [default: the host that it advertises]
    #[arg(long, env = "THRESHER_TLS_WORKER_NAME", value_name = "NAME", value_parser = parse_name)]
    tls_worker_name: Option<String>,
}

fn parse_name(text: &str) -> std::result::Result<String, &'static str> {
    DnsName::try_from(text).map(|_| text.to_owned()).map_err(|_| "write a DNS name, such as worker.example")
}

pub struct FlightClients {
    security: Security,
    worker_name: Option<String>,
    /// Connections live on the runtime that does no computing, so that their pings are on time.
    network: Handle,
    connections: Mutex<Connections>,
}

#[derive(Default)]
struct Connections {
    by_address: HashMap<(String, u16), Connection>,
    /// Those with which they were made, and would connect again.
    credentials: Option<Arc<Credentials>>,
}

impl FlightClients {
    /// Must be called on the network runtime.
    pub fn new(security: Security, args: &FlightArgs) -> Self {
        let worker_name = args.tls_worker_name.clone();
        Self { security, worker_name, network: Handle::current(), connections: Mutex::default() }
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
            let (mut connections, credentials) = (self.connections.lock(), self.security.credentials());
            let are_renewed =
                credentials.as_ref().map(Arc::as_ptr) != connections.credentials.as_ref().map(Arc::as_ptr);
            if are_renewed || connections.by_address.len() >= MAX_CONNECTIONS {
                *connections = Connections { by_address: HashMap::new(), credentials };
            }
            connections.by_address.entry((host.to_owned(), port)).or_default().clone()
        };
        let (host, security, name) = (host.to_owned(), self.security.clone(), self.worker_name.clone());
        let connect = async move {
            let tls = security.has_tls();
            let configure = BallistaConfigGrpcEndpoint::new(Arc::new(move |endpoint| {
                Ok(security.configure(endpoint, name.as_deref())?)
            }));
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
