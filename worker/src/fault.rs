//! Fault injection. In a debug build, `THRESHER_FAULT=KIND:TEXT` hits the first task whose stage has TEXT in its name.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::{Signal, getpid, kill_process};
use thresher_base::{Error, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fault {
    /// Suspends the process, so that the task does its work late.
    Suspend,
    /// Makes the task take a minute, while the worker goes on answering.
    Slow,
    /// Drains the worker.
    Terminate,
    /// Fails the task with a transient storage error.
    TransientError,
    /// Ends the process when the task has written its files and not yet reported them.
    Kill,
}

/// The fault, and the text that the stage's name must contain.
fn configured_fault() -> Option<(Fault, String)> {
    if !cfg!(debug_assertions) {
        return None;
    }
    let variable = std::env::var("THRESHER_FAULT").ok()?;
    let (kind, text) = variable.split_once(':')?;
    let fault = match kind {
        "stop" => Fault::Suspend,
        "slow" => Fault::Slow,
        "term" => Fault::Terminate,
        "passing" => Fault::TransientError,
        "kill" => Fault::Kill,
        _ => return None,
    };
    Some((fault, text.to_owned()))
}

/// It is true at most once in a process.
fn should_inject(fault: Fault, stage: &str) -> bool {
    static INJECTED: AtomicBool = AtomicBool::new(false);
    configured_fault().is_some_and(|(configured, text)| configured == fault && stage.contains(&text))
        && !INJECTED.swap(true, Ordering::Relaxed)
}

pub fn before_task(stage: &str) -> Result<()> {
    if should_inject(Fault::Suspend, stage) {
        let _ = kill_process(getpid(), Signal::STOP);
        // The signal stops this thread only once the main thread has been scheduled.
        std::thread::sleep(std::time::Duration::from_millis(200));
    }
    if should_inject(Fault::Slow, stage) {
        std::thread::sleep(std::time::Duration::from_secs(60));
    }
    if should_inject(Fault::Terminate, stage) {
        let _ = kill_process(getpid(), Signal::TERM);
    }
    if should_inject(Fault::TransientError, stage) {
        return Err(Error::io("read", "a file, on purpose", io::ErrorKind::TimedOut.into()));
    }
    Ok(())
}

pub fn after_task(stage: &str) {
    if should_inject(Fault::Kill, stage) {
        let _ = kill_process(getpid(), Signal::KILL);
    }
}
