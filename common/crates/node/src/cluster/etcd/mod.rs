//! What a cluster keeps in etcd.
//!
//! ```text
//! PREFIX/leader                  the leader's URL, under its lease; the revision that created it is the term
//! PREFIX/coordinators/LEASE      each coordinator's URL, under its lease
//! PREFIX/runs/RUN                a run that was accepted, written only by the current leader
//! ```
//!
//! Keys are polled and never watched, so compaction cannot disturb anything.

#![cfg_attr(not(feature = "etcd"), expect(dead_code))]

#[cfg_attr(not(feature = "etcd"), path = "stub.rs")]
mod client;

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use thresher_base::{Error, Result};

use self::client::Client;

pub const LEASE_TTL: Duration = Duration::from_secs(8);
/// How often leases are renewed and the leader is looked up.
pub const POLL_INTERVAL: Duration = Duration::from_millis(500);
const FORMAT: u32 = 1;
const LEADER_KEY: &str = "leader";

#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "Failover")]
pub struct EtcdArgs {
    /// The etcd through which coordinators elect a leader, and workers find it
    #[arg(long, env = "THRESHER_ETCD", value_name = "URL", value_delimiter = ',')]
    pub etcd: Vec<String>,

    /// What this cluster's keys start with
    #[arg(long, env = "THRESHER_ETCD_PREFIX", value_name = "KEY", default_value = "/thresher")]
    etcd_prefix: String,

    /// The authority that signed etcd's certificate, in PEM [default: the system's]
    #[arg(long, env = "THRESHER_ETCD_CA", value_name = "FILE")]
    etcd_ca: Option<PathBuf>,

    /// A client certificate for etcd, in PEM
    #[arg(long, env = "THRESHER_ETCD_CERT", value_name = "FILE", requires = "etcd_key")]
    etcd_cert: Option<PathBuf>,

    /// Its private key, in PEM
    #[arg(long, env = "THRESHER_ETCD_KEY", value_name = "FILE", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,

    /// The user to log in as, whose password is in THRESHER_ETCD_PASSWORD
    #[arg(long, env = "THRESHER_ETCD_USER", value_name = "NAME")]
    etcd_user: Option<String>,
}

pub struct Etcd {
    client: Client,
    prefix: String,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Leader {
    pub url: String,
    /// It is greater than the term of every earlier leader.
    pub term: u64,
    pub lease: i64,
}

struct Entry {
    value: Vec<u8>,
    create_revision: i64,
    lease: i64,
}

struct GuardedWrite<'a> {
    /// The write happens only if this key was created at this revision. Revision 0 means that the key is absent.
    guard: Option<(String, i64)>,
    key: String,
    /// `None` removes the key.
    value: Option<&'a [u8]>,
    lease: i64,
}

#[derive(Serialize, Deserialize)]
struct Address {
    format: u32,
    url: String,
}

impl Address {
    fn json(url: &str) -> Vec<u8> {
        serde_json::to_vec(&Self { format: FORMAT, url: url.to_owned() }).expect("an address is plain data")
    }
}

impl EtcdArgs {
    /// `None` without `--etcd`. The client connects only when it is first used.
    pub fn load(&self) -> Result<Option<Etcd>> {
        if self.etcd.is_empty() {
            return Ok(None);
        }
        Ok(Some(Etcd { client: Client::new(self)?, prefix: self.etcd_prefix.trim_end_matches('/').to_owned() }))
    }
}

impl Etcd {
    fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.prefix)
    }

    pub async fn leader(&self) -> Result<Option<Leader>> {
        let Some(Entry { value, create_revision, lease }) = self.client.get(self.key(LEADER_KEY)).await? else {
            return Ok(None);
        };
        let address: Address = serde_json::from_slice(&value).map_err(|_| {
            Error::usage(
                format!("the key {} in etcd is not Thresher's", self.key(LEADER_KEY)),
                "choose another --etcd-prefix",
            )
        })?;
        Ok(Some(Leader { url: address.url, term: create_revision as u64, lease }))
    }

    pub async fn coordinators(&self) -> Result<Vec<String>> {
        let entries = self.client.list(self.key("coordinators/")).await?;
        Ok(entries
            .iter()
            .filter_map(|(_, json)| serde_json::from_slice::<Address>(json).ok())
            .map(|address| address.url)
            .collect())
    }

    /// Lists a coordinator under a new lease, and returns the lease.
    pub async fn register(&self, url: &str) -> Result<i64> {
        let lease = self.client.grant(LEASE_TTL).await?;
        let key = self.key(&format!("coordinators/{lease:x}"));
        self.client
            .write(GuardedWrite { guard: None, key, value: Some(&Address::json(url)), lease })
            .await
            .map(|_| lease)
    }

    /// Returns whether the lease still existed.
    pub async fn renew(&self, lease: i64) -> Result<bool> {
        self.client.renew(lease).await
    }

    pub async fn revoke(&self, lease: i64) -> Result<()> {
        self.client.revoke(lease).await
    }

    /// Makes this coordinator the leader, unless there is one.
    pub async fn campaign(&self, url: &str, lease: i64) -> Result<()> {
        let guard = Some((self.key(LEADER_KEY), 0));
        self.client
            .write(GuardedWrite { guard, key: self.key(LEADER_KEY), value: Some(&Address::json(url)), lease })
            .await
            .map(drop)
    }

    /// Each stored run's name and record, oldest first.
    pub async fn runs(&self) -> Result<Vec<(String, Vec<u8>)>> {
        self.client.list(self.key("runs/")).await
    }

    /// Stores a run's record, or removes it. Returns whether it did, which only the leader of that term can.
    pub async fn store_run(&self, term: u64, run: &str, value: Option<&[u8]>) -> Result<bool> {
        let guard = Some((self.key(LEADER_KEY), term as i64));
        self.client.write(GuardedWrite { guard, key: self.key(&format!("runs/{run}")), value, lease: 0 }).await
    }
}
