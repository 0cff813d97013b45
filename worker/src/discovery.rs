//! Which coordinator a worker tries next.

use thresher_base::{Error, Result};
use thresher_node::cluster::etcd::{Etcd, POLL_INTERVAL};

pub enum Discovery {
    /// These URLs are tried in turn. If the coordinators use etcd, only their leader lets a worker join.
    Urls(Vec<String>),
    /// The leader is looked up in etcd.
    Leader(Box<Etcd>),
}

pub struct Coordinator {
    pub url: String,
    term: u64,
}

impl Discovery {
    pub async fn find(&self, attempt: usize) -> Result<Coordinator> {
        match self {
            Self::Urls(urls) => Ok(Coordinator { url: urls[attempt % urls.len()].clone(), term: 0 }),
            Self::Leader(etcd) => match etcd.leader().await? {
                Some(leader) => Ok(Coordinator { url: leader.url, term: leader.term }),
                None => Err(Error::cluster("no coordinator leads", "start `coordinator serve` with the same --etcd")),
            },
        }
    }

    /// Returns once another coordinator leads.
    pub async fn wait_for_new_leader(&self, coordinator: &Coordinator) {
        let Self::Leader(etcd) = self else { return std::future::pending().await };
        while !matches!(etcd.leader().await, Ok(Some(leader)) if leader.term != coordinator.term) {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}
