//! The lock that lets one run at a time write an output. The kernel frees it when its process dies.

use std::fs::{File, TryLockError};
use std::io::Write;
use std::time::Duration;

use thresher_common::storage::Location;
use thresher_common::{Error, Result};

pub struct Lock(File);

impl Lock {
    pub fn take(output: &Location, state: &Location, run: &str) -> Result<Self> {
        let location = state.join("lock");
        let failed = |error| Error::io("lock", &location, error);
        let mut file = File::options().create(true).append(true).open(location.path()).map_err(failed)?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(error)) => return Err(failed(error)),
            Err(TryLockError::WouldBlock) => {
                // The holder may have the lock and not yet have written its name.
                std::thread::sleep(Duration::from_millis(50));
                let holder = std::fs::read_to_string(location.path()).ok().filter(|holder| !holder.is_empty());
                let holder = holder.unwrap_or_else(|| "another run".into());
                return Err(Error::output(
                    output,
                    format!("{holder} is writing this output"),
                    "wait for it to end, or stop it",
                ));
            }
        }
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let holder = format!("run {run} (process {} on {host})", std::process::id());
        file.set_len(0).and_then(|()| file.write_all(holder.as_bytes())).map_err(failed)?;
        Ok(Self(file))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let _ = self.0.set_len(0);
    }
}
