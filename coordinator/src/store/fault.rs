//! Faults on purpose. In a debug build, `THRESHER_FAULT=abort:N` kills the process before its Nth
//! change to the output, and `error:N` makes that change fail as on a full disk.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

pub fn inject() -> io::Result<()> {
    static CHANGES: AtomicU64 = AtomicU64::new(0);
    let Some(fault) = std::env::var("THRESHER_FAULT").ok().filter(|_| cfg!(debug_assertions)) else { return Ok(()) };
    let change = CHANGES.fetch_add(1, Ordering::Relaxed) + 1;
    if fault == format!("abort:{change}") {
        rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL)?;
    }
    if fault == format!("error:{change}") {
        eprintln!("fault injected");
        return Err(io::ErrorKind::StorageFull.into());
    }
    Ok(())
}
