//! Takes part in the election of a leader, for as long as the coordinator runs.

use std::sync::Arc;
use std::time::Duration;

use thresher_base::{Error, Result};
use thresher_node::cluster::etcd::{Etcd, LEASE_TTL, Leader, POLL_INTERVAL};
use thresher_node::faults::FaultLog;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::runs::Runs;
use super::term::Term;
use super::{Role, Service};

/// A leader steps down this long before etcd could choose another.
const STEP_DOWN_MARGIN: Duration = Duration::from_secs(2);

pub struct Election {
    service: Arc<Service>,
    etcd: Arc<Etcd>,
    url: String,
    lease: Option<i64>,
    /// Leases that this coordinator has abandoned and must still revoke.
    stale_leases: Vec<i64>,
    leading: Option<(Arc<Term>, Arc<Runs>)>,
}

impl Election {
    pub fn new(service: Arc<Service>, etcd: Arc<Etcd>, url: String) -> Self {
        service.coordinators.lock().push(url.clone());
        Self { service, etcd, url, lease: None, stale_leases: Vec::new(), leading: None }
    }

    /// Returns after `stop`, and leaves the runs to the next leader. Fails only if etcd refuses this process from the
    /// start.
    pub async fn run(mut self, stop: &CancellationToken) -> Result<()> {
        let mut faults = FaultLog::default();
        let mut has_reached_etcd = false;
        while !stop.is_cancelled() {
            let term = self.leading.as_ref().map(|(term, _)| term.clone());
            let result = tokio::select! {
                biased;
                () = stop.cancelled() => break,
                () = wait_for_end(term.as_deref()) => {
                    self.step_down("its lease was not renewed in time, or is gone");
                    continue;
                }
                result = self.poll_etcd() => result,
            };
            let has_failed = result.is_err();
            match result {
                Ok(()) => {
                    if faults.clear() {
                        tracing::info!("etcd answers again");
                    }
                    has_reached_etcd = true;
                }
                Err(error @ Error::Usage { .. }) if !has_reached_etcd => return Err(error),
                Err(error) => faults.record(&error, "trying again"),
            }
            if has_failed && self.leading.is_none() {
                self.service.role.send_if_modified(|role| role.follow(None));
            }
            let _ = timeout(POLL_INTERVAL, wait_for_end(term.as_deref())).await;
        }
        if let Some(runs) = self.step_down("it is stopping, and leaves its runs to the next leader") {
            let _ = timeout(STEP_DOWN_MARGIN, runs.close()).await;
        }
        for lease in self.stale_leases.iter().chain(&self.lease) {
            let _ = self.etcd.revoke(*lease).await;
        }
        Ok(())
    }

    /// Renews the lease, campaigns if there is no leader, and takes the role that etcd gives this coordinator.
    async fn poll_etcd(&mut self) -> Result<()> {
        while let Some(&lease) = self.stale_leases.last() {
            self.etcd.revoke(lease).await?;
            self.stale_leases.pop();
        }
        // The lease's time starts no earlier than the request for it.
        let deadline = Instant::now() + LEASE_TTL - STEP_DOWN_MARGIN;
        let lease = match self.lease {
            Some(lease) if self.etcd.renew(lease).await? => lease,
            _ => {
                self.step_down("its lease is gone");
                *self.lease.insert(self.etcd.register(&self.url).await?)
            }
        };
        let mut leader = self.etcd.leader().await?;
        if leader.is_none() && self.leading.is_none() {
            self.etcd.campaign(&self.url, lease).await?;
            leader = self.etcd.leader().await?;
        }
        match (leader, &self.leading) {
            (Some(leader), Some((term, _))) if leader.term == term.number => {
                if !term.is_over() {
                    *term.deadline.lock() = deadline;
                }
            }
            (_, Some(_)) => drop(self.step_down("etcd no longer names it")),
            (Some(leader), None) if leader.lease == lease => self.lead(&leader, deadline),
            // A leader with our URL and another lease is this coordinator before a restart.
            (leader, None) => {
                let url = leader.map(|leader| leader.url).filter(|url| *url != self.url);
                if self.service.role.send_if_modified(|role| role.follow(url.clone()))
                    && let Some(url) = url
                {
                    tracing::info!("following {url}");
                }
            }
        }
        let urls = self.etcd.coordinators().await?;
        if !urls.is_empty() {
            *self.service.coordinators.lock() = urls;
        }
        Ok(())
    }

    fn lead(&mut self, leader: &Leader, deadline: Instant) {
        let term = Arc::new(Term {
            etcd: self.etcd.clone(),
            number: leader.term,
            over: CancellationToken::new(),
            deadline: deadline.into(),
        });
        let runs = Arc::new(Runs::new(self.service.clone(), Some(term.clone())));
        self.leading = Some((term.clone(), runs.clone()));
        // The lease must be renewed while the stored runs are read.
        let service = self.service.clone();
        tokio::spawn(async move {
            if let Err(error) = runs.resume_stored_runs(&term).await {
                tracing::warn!("cannot read the stored runs: {}", error.one_line());
                term.over.cancel();
            }
            service.role.send_if_modified(|role| {
                let leads = !term.is_over();
                if leads {
                    *role = Role::Leading(runs);
                    tracing::info!("leading, in term {}", term.number);
                }
                leads
            });
        });
    }

    fn step_down(&mut self, reason: &str) -> Option<Arc<Runs>> {
        let (term, runs) = self.leading.take()?;
        term.over.cancel();
        self.service.role.send_replace(Role::Following(None));
        self.stale_leases.extend(self.lease.take());
        tracing::warn!("stepping down: {reason}");
        Some(runs)
    }
}

async fn wait_for_end(term: Option<&Term>) {
    let Some(term) = term else { return std::future::pending().await };
    while !term.is_over() {
        sleep(Duration::from_millis(50)).await;
    }
}
