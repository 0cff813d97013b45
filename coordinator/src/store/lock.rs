//! The lock that lets one run at a time write an output. On a disk the kernel frees it when its
//! process dies; in an object store it is a [`Lease`].

use std::fs::{File, TryLockError};
use std::io::Write;
use std::time::Duration;

use thresher_common::storage::Location;
use thresher_common::{Error, Result};

use super::lease::Lease;

pub enum Lock {
    File(File),
    Lease(Lease),
}

impl Lock {
    pub fn take(output: &Location, state: &Location, run: &str) -> Result<Self> {
        let location = state.join("lock");
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let holder = format!("run {run} (process {} on {host})", std::process::id());
        let taken = match location.is_remote() {
            true => Lease::take(location, holder)?.map(Self::Lease),
            false => Self::take_file(&location, &holder).map_err(|error| Error::io("lock", &location, error))?,
        };
        taken.map_err(|other| {
            Error::output(output, format!("{other} is writing this output"), "wait for it to end, or stop it")
        })
    }

    fn take_file(location: &Location, holder: &str) -> std::io::Result<Result<Self, String>> {
        let mut file = File::options().create(true).append(true).open(location.path())?;
        match file.try_lock() {
            Ok(()) => file.set_len(0).and_then(|()| file.write_all(holder.as_bytes())).map(|()| Ok(Self::File(file))),
            Err(TryLockError::Error(error)) => Err(error),
            Err(TryLockError::WouldBlock) => {
                // The holder may have the lock and not yet have written its name.
                std::thread::sleep(Duration::from_millis(50));
                let holder = std::fs::read_to_string(location.path()).ok().filter(|holder| !holder.is_empty());
                Ok(Err(holder.unwrap_or_else(|| "another run".into())))
            }
        }
    }

    /// Whether the run that had it before may still try to commit.
    pub fn is_taken_over(&self) -> bool {
        matches!(self, Self::Lease(lease) if lease.taken_over)
    }

    pub fn check_held(&self, output: &Location) -> Result<()> {
        match self {
            Self::Lease(lease) if !lease.is_held()? => Err(Error::output(
                output,
                "this run stalled, so its lease ran out and another run took the output over; it published nothing",
                "submit again once that run has ended",
            )),
            _ => Ok(()),
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if let Self::File(file) = self {
            let _ = file.set_len(0);
        }
    }
}
