//! The lock of an output in an object store: an object that its holder rewrites every two seconds.
//!
//! No clocks are compared. Another run watches the object: if it changes, its holder lives, and if
//! it stays the same for [`LEASE`], it is taken over. A holder that was only slow must then be kept
//! from committing, which [`super::manifest_file::fence`] sees to.

use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::{JoinHandle, sleep};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use thresher_base::{Error, Location, Result};
use thresher_storage::objects::Version;
use thresher_storage::{self as storage, objects};

use super::attempt::{Attempt, Holder};
use super::lock::Taken;

const FORMAT: u32 = 1;
const RENEWAL: Duration = Duration::from_secs(2);
/// Google Cloud Storage and R2 take one write a second to an object.
const WRITE_GAP: Duration = Duration::from_millis(1050);
/// For so long after a renewal, most of the lease is left, and it is enough to look at it.
const FRESH: Duration = Duration::from_secs(4);
const LEASE: Duration = Duration::from_secs(15);
const WATCH: Duration = Duration::from_millis(200);

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct LeaseFile {
    format: u32,
    /// Nobody, once the lease is released.
    #[serde(flatten)]
    holder: Holder,
    /// The kernel and namespace in which `process` is an id, if they are known.
    machine: Option<String>,
    process: u32,
    /// Makes each write differ from every other.
    nonce: String,
}

impl LeaseFile {
    fn json(&self) -> Vec<u8> {
        serde_json::to_vec(&Self { format: FORMAT, nonce: storage::unique_name(), ..self.clone() })
            .expect("a lease is plain data")
    }

    /// Whether its process is known to be gone, so that there is no need to wait.
    fn is_orphan(&self) -> bool {
        let process = rustix::process::Pid::from_raw(self.process.try_into().unwrap_or(0));
        let is_gone = |process| rustix::process::test_kill_process(process) == Err(rustix::io::Errno::SRCH);
        self.machine.is_some() && self.machine == machine() && process.is_some_and(is_gone)
    }
}

/// This boot of this kernel, and this namespace of process ids.
fn machine() -> Option<String> {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    Some(format!("{} {}", boot.trim(), std::fs::read_link("/proc/self/ns/pid").ok()?.display()))
}

struct Held {
    location: Location,
    content: LeaseFile,
    /// `None` once another run has the lease.
    version: Option<Version>,
    /// A renewal that failed, and that the store may have taken all the same. Only its own bytes can tell.
    in_doubt: Option<Vec<u8>>,
    /// When the last write that succeeded was sent.
    renewed: Instant,
    /// When the last write ended, in whichever way.
    written: Instant,
}

impl Held {
    fn renew(&mut self) -> Result<bool> {
        if let Some(version) = &self.version {
            sleep(WRITE_GAP.saturating_sub(self.written.elapsed()));
            let sent = if self.in_doubt.is_some() { self.renewed } else { Instant::now() };
            let json = self.in_doubt.get_or_insert_with(|| self.content.json());
            let result = objects::put_if(&self.location, json, Some(version));
            self.written = Instant::now();
            (self.version, self.in_doubt, self.renewed) = (result?, None, sent);
        }
        Ok(self.version.is_some())
    }

    fn check(&mut self) -> Result<bool> {
        if self.in_doubt.is_none() && self.renewed.elapsed() < FRESH {
            let found = objects::get(&self.location)?.map(|(_, found)| found.e_tag);
            let is_unchanged = found == self.version.as_ref().map(|version| version.e_tag.clone());
            if self.version.is_some() && is_unchanged && self.renewed.elapsed() < FRESH {
                return Ok(true);
            }
        }
        self.renew()
    }
}

pub struct Lease {
    held: Arc<Mutex<Held>>,
    renewer: Option<(Sender<()>, JoinHandle<()>)>,
    /// Whether it was taken from a run that may still be alive.
    pub taken_over: bool,
}

impl Lease {
    pub(super) fn take(location: Location, attempt: &Attempt) -> Result<Taken<Self>> {
        let content = LeaseFile {
            holder: attempt.as_holder(),
            machine: machine(),
            process: std::process::id(),
            ..LeaseFile::default()
        };
        let mut watched: Option<(Version, Instant)> = None;
        let (version, renewed, taken_over) = loop {
            let found = objects::get(&location)?;
            let other: LeaseFile =
                found.as_ref().and_then(|(json, _)| serde_json::from_slice(json).ok()).unwrap_or_default();
            let holder = other.holder.clone().migrate();
            let may_be_alive = !holder.is_nobody() && !other.is_orphan() && !attempt.succeeds(&holder);
            if may_be_alive && let Some((_, version)) = &found {
                let (first, since) = watched.get_or_insert_with(|| (version.clone(), Instant::now()));
                if first != version {
                    return Ok(Taken::HeldBy(holder));
                } else if since.elapsed() < LEASE {
                    sleep(WATCH);
                    continue;
                }
            }
            let sent = Instant::now();
            if let Some(version) =
                objects::put_if(&location, &content.json(), found.as_ref().map(|(_, version)| version))?
            {
                break (version, sent, !holder.is_nobody());
            }
        };
        let written = Instant::now();
        Self::check_conditions(&location)?;

        let held =
            Arc::new(Mutex::new(Held { location, content, version: Some(version), in_doubt: None, renewed, written }));
        let ((stop, stopped), renewed) = (channel(), held.clone());
        let renew = move || {
            // A renewal that fails is tried again; whether the lease was lost meanwhile shows then.
            while stopped.recv_timeout(RENEWAL) == Err(RecvTimeoutError::Timeout) && renewed.lock().renew() != Ok(false)
            {
            }
        };
        let renewer = std::thread::Builder::new().spawn(renew).map_err(Error::internal)?;
        Ok(Taken::Ours(Self { held, renewer: Some((stop, renewer)), taken_over }))
    }

    /// Some stores take a conditional write and ignore its condition. These two must both be refused.
    fn check_conditions(location: &Location) -> Result<()> {
        let stale = Version { e_tag: Some("\"00000000000000000000000000000000\"".into()), version: Some("1".into()) };
        for expected in [None, Some(&stale)] {
            if objects::put_if(location, &LeaseFile::default().json(), expected)?.is_some() {
                return Err(Error::output(
                    location,
                    "this store ignores conditional writes, so two runs could overwrite each other",
                    "keep the output in a store that has If-None-Match and If-Match, or on a disk",
                ));
            }
        }
        Ok(())
    }

    /// Whether this run still has it, with most of its time left.
    pub fn is_held(&self) -> Result<bool> {
        self.held.lock().check()
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some((stop, renewer)) = self.renewer.take() {
            drop(stop);
            let _ = renewer.join();
        }
        // Not removed, because a removal cannot be made conditional.
        let mut held = self.held.lock();
        if held.in_doubt.is_none() || held.renew().is_ok() {
            held.content = LeaseFile::default();
            let _ = held.renew();
        }
    }
}
