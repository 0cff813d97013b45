//! Which coordinator a worker tries next.

use thresher_base::{Error, Result};
use thresher_node::cluster::etcd::{Etcd, POLL};

pub enum Finder {
    /// These in turn. Of several with etcd, only the leader lets a worker join.
    Named(Vec<String>),
    Leader(Box<Etcd>),
}

pub struct Found {
    pub url: String,
    term: u64,
}

impl Finder {
    pub async fn find(&self, attempt: usize) -> Result<Found> {
        match self {
            Self::Named(urls) => Ok(Found { url: urls[attempt % urls.len()].clone(), term: 0 }),
            Self::Leader(etcd) => match etcd.leader().await? {
                Some(leader) => Ok(Found { url: leader.url, term: leader.term }),
                None => Err(Error::cluster("no coordinator leads", "start `coordinator serve` with the same --etcd")),
            },
        }
    }

    /// Returns once another coordinator leads.
    pub async fn superseded(&self, found: &Found) {
        let Self::Leader(etcd) = self else { return std::future::pending().await };
        while !matches!(etcd.leader().await, Ok(Some(leader)) if leader.term != found.term) {
            tokio::time::sleep(POLL).await;
        }
    }
}
