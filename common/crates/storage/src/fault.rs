//! Injected faults, for tests. In a debug build, `THRESHER_FAULT=abort:N` kills the process before its Nth change to
//! storage, `stop:N` freezes it there, and `error:N` makes that change fail as on a full disk.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::process::{Signal, getpid, kill_process};
use thresher_base::{Error, Location, Result};

/// Whether `THRESHER_FAULT` is `KIND:NUMBER`.
pub fn is_requested(kind: &str, number: u64) -> bool {
    cfg!(debug_assertions) && std::env::var("THRESHER_FAULT").is_ok_and(|fault| fault == format!("{kind}:{number}"))
}

pub fn kill_self() {
    let _ = kill_process(getpid(), Signal::KILL);
}

/// Counts a change to storage, and injects the fault that is requested for it.
pub fn before_change(action: &str, location: &Location) -> Result<()> {
    static CHANGES: AtomicU64 = AtomicU64::new(0);
    let change = CHANGES.fetch_add(1, Ordering::Relaxed) + 1;
    if is_requested("abort", change) {
        kill_self();
    }
    if is_requested("stop", change) {
        let _ = kill_process(getpid(), Signal::STOP);
        // The signal stops this thread only once the main one has had its turn.
        std::thread::sleep(std::time::Duration::from_millis(200));
    }
    if is_requested("error", change) {
        eprintln!("fault injected");
        return Err(Error::io(action, location, ErrorKind::StorageFull.into()));
    }
    Ok(())
}
