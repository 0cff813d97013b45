//! Calls to a cluster. Where coordinators share an etcd, a call is retried until there is a new leader.

use std::time::{Duration, Instant};

use thresher_base::{Error, Result};
use thresher_node::cluster::Security;
use thresher_proto::coordinator_client::CoordinatorClient;
use thresher_proto::{Empty, MAX_MESSAGE_BYTES};
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use crate::service::encoding::decode_error;

pub const LEADER_TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_DELAY: Duration = Duration::from_millis(300);

pub type GrpcClient = CoordinatorClient<Channel>;

pub struct ClusterConnection {
    /// The coordinators that the user named, and those that they listed in turn. The first is in use.
    urls: Vec<String>,
    client: Option<GrpcClient>,
    security: Security,
    /// Whether another coordinator takes over the runs of one that is lost.
    pub has_failover: bool,
    /// How long a call waits for a leader.
    pub leader_timeout: Duration,
}

impl ClusterConnection {
    pub fn new(urls: &[String], security: Security) -> Self {
        Self { urls: urls.to_vec(), client: None, security, has_failover: false, leader_timeout: LEADER_TIMEOUT }
    }

    pub fn url(&self) -> &str {
        self.urls.first().map_or("", String::as_str)
    }

    /// Finds the first coordinator that answers.
    async fn connect(&mut self) -> Result<GrpcClient> {
        if let Some(client) = &self.client {
            return Ok(client.clone());
        }
        let mut last_error = Error::usage("no coordinator was given", "give --cluster URL");
        for _ in 0..self.urls.len() {
            let url = self.url().to_owned();
            match self.security.connect(&url).await {
                Ok(channel) => {
                    let client = CoordinatorClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
                    // A coordinator that hangs still accepts connections, so it must also answer a call.
                    match self.discover_coordinators(client.clone()).await {
                        Ok(()) => return Ok(self.client.insert(client).clone()),
                        Err(status) => last_error = self.security.unreachable(&url, &status),
                    }
                }
                Err(error @ Error::Usage { .. }) if !self.has_failover => return Err(error),
                Err(error) => last_error = error,
            }
            self.urls.rotate_left(1);
        }
        Err(last_error)
    }

    async fn discover_coordinators(&mut self, mut client: GrpcClient) -> Result<(), Status> {
        let urls = match client.list_coordinators(Empty {}).await {
            Err(status) if status.code() == Code::Unimplemented => Vec::new(),
            response => response?.into_inner().urls,
        };
        self.has_failover |= !urls.is_empty();
        for url in urls {
            if !self.urls.contains(&url) {
                self.urls.push(url);
            }
        }
        Ok(())
    }

    /// Updates the list of coordinators, which may change during a long run.
    pub async fn refresh_coordinators(&mut self) -> Result<(), Status> {
        match self.client.clone().filter(|_| self.has_failover) {
            Some(client) => self.discover_coordinators(client).await,
            None => Ok(()),
        }
    }

    /// Drops the connection, so that the next call tries the other coordinators first.
    pub async fn switch_coordinator(&mut self) {
        self.client = None;
        self.urls.rotate_left(1);
        tokio::time::sleep(RETRY_DELAY).await;
    }

    /// Retries `call` while there is no leader, so it must be idempotent.
    pub async fn call<T>(&mut self, call: impl AsyncFn(&mut GrpcClient) -> Result<Response<T>, Status>) -> Result<T> {
        let started = Instant::now();
        loop {
            let last_error = match self.connect().await {
                Ok(mut client) => match call(&mut client).await {
                    Ok(response) => return Ok(response.into_inner()),
                    Err(status) => match decode_error(&status) {
                        Some(error) if status.code() != Code::Unavailable => return Err(error),
                        error => error.unwrap_or_else(|| self.security.unreachable(self.url(), &status)),
                    },
                },
                Err(error) => error,
            };
            if !self.has_failover || started.elapsed() > self.leader_timeout {
                return Err(last_error);
            }
            self.switch_coordinator().await;
        }
    }
}
