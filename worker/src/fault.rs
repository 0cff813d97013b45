//! Faults on purpose. In a debug build, `THRESHER_FAULT=KIND:TEXT` strikes at the first task whose
//! stage has TEXT in its name.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::{Signal, getpid, kill_process};
use thresher_base::{Error, Result};

fn strikes(kind: &str, stage: &str) -> bool {
    static STRUCK: AtomicBool = AtomicBool::new(false);
    let fault = std::env::var("THRESHER_FAULT").ok().filter(|_| cfg!(debug_assertions)).unwrap_or_default();
    fault.split_once(':').is_some_and(|(own, text)| own == kind && stage.contains(text))
        && !STRUCK.swap(true, Ordering::Relaxed)
}

/// `stop` freezes the process, so that the task does its work late. `term` drains the worker.
/// `passing` fails the task as storage might.
pub fn before(stage: &str) -> Result<()> {
    for (kind, signal) in [("stop", Signal::STOP), ("term", Signal::TERM)] {
        if strikes(kind, stage) {
            let _ = kill_process(getpid(), signal);
            if signal == Signal::STOP {
                // It stops this thread only once the main one has had its turn.
                std::thread::sleep(std::time::Duration::from_millis(200));
            }
        }
    }
    if strikes("passing", stage) {
        Err(Error::io("read", "a file, on purpose", io::ErrorKind::TimedOut.into()))
    } else {
        Ok(())
    }
}

/// `kill` ends the process when the task has written its files and not yet said so.
pub fn after(stage: &str) {
    if strikes("kill", stage) {
        let _ = kill_process(getpid(), Signal::KILL);
    }
}
