//! Calls to a cluster. Where coordinators share an etcd, a call waits out a change of leader.

use std::time::{Duration, Instant};

use thresher_base::{Error, Result};
use thresher_node::cluster::Security;
use thresher_proto::coordinator_client::CoordinatorClient;
use thresher_proto::{Empty, MAX_MESSAGE_BYTES};
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use crate::service::wire::decode_error;

pub const PATIENCE: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_millis(300);

pub type Client = CoordinatorClient<Channel>;

pub struct Connection {
    /// Those that the user named, and those that they told of. The first is in use.
    urls: Vec<String>,
    client: Option<Client>,
    security: Security,
    /// Whether runs outlive their coordinator.
    pub has_failover: bool,
    /// How long a call waits for a leader.
    pub patience: Duration,
}

impl Connection {
    pub fn new(urls: &[String], security: Security) -> Self {
        Self { urls: urls.to_vec(), client: None, security, has_failover: false, patience: PATIENCE }
    }

    pub fn url(&self) -> &str {
        self.urls.first().map_or("", String::as_str)
    }

    /// Finds the first coordinator that answers.
    async fn connect(&mut self) -> Result<Client> {
        if let Some(client) = &self.client {
            return Ok(client.clone());
        }
        let mut failure = Error::usage("no coordinator is named", "give --cluster URL");
        for _ in 0..self.urls.len() {
            let url = self.url().to_owned();
            match self.security.connect(&url).await {
                Ok(channel) => {
                    let client = CoordinatorClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
                    // A frozen coordinator still accepts connections, so it must answer a question too.
                    match self.learn_coordinators(client.clone()).await {
                        Ok(()) => return Ok(self.client.insert(client).clone()),
                        Err(status) => failure = self.security.unreachable(&url, &status),
                    }
                }
                Err(error @ Error::Usage { .. }) if !self.has_failover => return Err(error),
                Err(error) => failure = error,
            }
            self.urls.rotate_left(1);
        }
        Err(failure)
    }

    async fn learn_coordinators(&mut self, mut client: Client) -> Result<(), Status> {
        let urls = match client.list_coordinators(Empty {}).await {
            Err(status) if status.code() == Code::Unimplemented => Vec::new(),
            answer => answer?.into_inner().urls,
        };
        self.has_failover |= !urls.is_empty();
        for url in urls {
            if !self.urls.contains(&url) {
                self.urls.push(url);
            }
        }
        Ok(())
    }

    /// Coordinators come and go during a long run.
    pub async fn refresh(&mut self) -> Result<(), Status> {
        match self.client.clone().filter(|_| self.has_failover) {
            Some(client) => self.learn_coordinators(client).await,
            None => Ok(()),
        }
    }

    /// Has the next call try the other coordinators first.
    pub async fn give_up(&mut self) {
        self.client = None;
        self.urls.rotate_left(1);
        tokio::time::sleep(PAUSE).await;
    }

    /// `call` may be repeated.
    pub async fn call<T>(&mut self, call: impl AsyncFn(&mut Client) -> Result<Response<T>, Status>) -> Result<T> {
        let started = Instant::now();
        loop {
            let failure = match self.connect().await {
                Ok(mut client) => match call(&mut client).await {
                    Ok(answer) => return Ok(answer.into_inner()),
                    Err(status) => match decode_error(&status) {
                        Some(error) if status.code() != Code::Unavailable => return Err(error),
                        error => error.unwrap_or_else(|| self.security.unreachable(self.url(), &status)),
                    },
                },
                Err(error) => error,
            };
            if !self.has_failover || started.elapsed() > self.patience {
                return Err(failure);
            }
            self.give_up().await;
        }
    }
}
