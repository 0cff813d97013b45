//! Takes part in the election of a leader, for as long as the coordinator runs.

use std::sync::Arc;
use std::time::Duration;

use thresher_base::{Error, Result};
use thresher_node::cluster::etcd::{Etcd, LEASE, Leader, POLL};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::runs::Runs;
use super::term::Term;
use super::{Role, Service};

/// A leader steps down this long before etcd could choose another.
const MARGIN: Duration = Duration::from_secs(2);

pub struct Election {
    service: Arc<Service>,
    etcd: Arc<Etcd>,
    url: String,
    lease: Option<i64>,
    /// Leases that were given up, and that etcd may still count.
    stale: Vec<i64>,
    leading: Option<(Arc<Term>, Arc<Runs>)>,
}

impl Election {
    pub fn new(service: Arc<Service>, etcd: Arc<Etcd>, url: String) -> Self {
        service.coordinators.lock().push(url.clone());
        Self { service, etcd, url, lease: None, stale: Vec::new(), leading: None }
    }

    /// Returns after `stop`, with the runs left to the next leader, or if etcd refuses this process from the start.
    pub async fn take_part(mut self, stop: &CancellationToken) -> Result<()> {
        let (mut told, mut has_worked) = (None, false);
        while !stop.is_cancelled() {
            let term = self.leading.as_ref().map(|(term, _)| term.clone());
            let result = tokio::select! {
                biased;
                () = stop.cancelled() => break,
                () = end_of(term.as_deref()) => {
                    self.step_down("its lease was not renewed in time, or is gone");
                    continue;
                }
                result = self.step() => result,
            };
            match result {
                Ok(()) => (told, has_worked) = (None, true),
                Err(error @ Error::Usage { .. }) if !has_worked => return Err(error),
                Err(error) if told.replace(error.clone()).as_ref() != Some(&error) => {
                    tracing::warn!("{}; trying again", error.one_line());
                }
                Err(_) => {}
            }
            if told.is_some() && self.leading.is_none() {
                self.service.role.send_if_modified(|role| role.follow(None));
            }
            let _ = timeout(POLL, end_of(term.as_deref())).await;
        }
        if let Some(runs) = self.step_down("it is stopping, and leaves its runs to the next leader") {
            let _ = timeout(MARGIN, runs.close()).await;
        }
        for lease in self.stale.iter().chain(&self.lease) {
            let _ = self.etcd.revoke(*lease).await;
        }
        Ok(())
    }

    async fn step(&mut self) -> Result<()> {
        while let Some(&stale) = self.stale.last() {
            self.etcd.revoke(stale).await?;
            self.stale.pop();
        }
        // The lease lasts at least from the moment of asking.
        let until = Instant::now() + LEASE - MARGIN;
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
                    *term.until.lock() = until;
                }
            }
            (_, Some(_)) => drop(self.step_down("etcd no longer names it")),
            (Some(leader), None) if leader.lease == lease => self.lead(&leader, until),
            // Its own URL under another lease is this coordinator before a restart.
            (leader, None) => {
                let url = leader.map(|leader| leader.url).filter(|url| *url != self.url);
                if self.service.role.send_if_modified(|role| role.follow(url.clone())) {
                    url.inspect(|url| tracing::info!("following {url}"));
                }
            }
        }
        let all = self.etcd.coordinators().await?;
        if !all.is_empty() {
            *self.service.coordinators.lock() = all;
        }
        Ok(())
    }

    fn lead(&mut self, leader: &Leader, until: Instant) {
        let (etcd, over) = (self.etcd.clone(), CancellationToken::new());
        let term = Arc::new(Term { etcd, number: leader.term, over, until: until.into() });
        let runs = Arc::new(Runs::new(self.service.clone(), Some(term.clone())));
        self.leading = Some((term.clone(), runs.clone()));
        // The lease must be renewed while the stored runs are read.
        let service = self.service.clone();
        tokio::spawn(async move {
            if let Err(error) = runs.take_up(&term).await {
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
        self.stale.extend(self.lease.take());
        tracing::warn!("stepping down: {reason}");
        Some(runs)
    }
}

async fn end_of(term: Option<&Term>) {
    let Some(term) = term else { return std::future::pending().await };
    while !term.is_over() {
        sleep(Duration::from_millis(50)).await;
    }
}
