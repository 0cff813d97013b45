//! The lock that lets one run at a time write an output. On a disk the kernel frees it when its
//! process dies; in an object store it is a [`Lease`]. Either passes at once to a later leader that
//! takes the same run up, since the earlier one may be frozen while it holds the lock.

use std::fs::{File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use thresher_base::{Error, Location, Result};
use thresher_storage::{self as storage};

use super::attempt::{Attempt, Holder};
use super::lease::Lease;

const FORMAT: u32 = 1;

/// What the lock file on a disk holds while it is locked.
#[derive(Serialize, Deserialize)]
struct LockFile {
    format: u32,
    #[serde(flatten)]
    holder: Holder,
}

/// The result of trying to take a lock.
pub(super) enum Taken<T> {
    Ours(T),
    HeldBy(Holder),
}

fn read_holder(location: &Location) -> Holder {
    let text = std::fs::read_to_string(location.path()).unwrap_or_default();
    serde_json::from_str::<LockFile>(&text).map_or_else(|_| Holder::from_description(text), |file| file.holder)
}

pub enum Lock {
    File { file: File, location: Location, taken_over: bool },
    Lease(Lease),
}

fn is_at(file: &File, location: &Location) -> io::Result<bool> {
    let own = file.metadata()?;
    match location.path().metadata() {
        Ok(found) => Ok((found.dev(), found.ino()) == (own.dev(), own.ino())),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error),
    }
}

impl Lock {
    pub fn take(output: &Location, state: &Location, attempt: &Attempt) -> Result<Self> {
        let location = state.join("lock");
        let taken = if storage::capabilities(&location).file_handles {
            Self::take_file(&location, attempt).map_err(|error| Error::io("lock", &location, error))?
        } else {
            match Lease::take(location, attempt)? {
                Taken::Ours(lease) => Taken::Ours(Self::Lease(lease)),
                Taken::HeldBy(holder) => Taken::HeldBy(holder),
            }
        };
        match taken {
            Taken::Ours(lock) => Ok(lock),
            Taken::HeldBy(holder) => {
                let other = if holder.is_nobody() { "another run" } else { &holder.description };
                Err(Error::output(output, format!("{other} is writing this output"), "wait for it to end, or stop it"))
            }
        }
    }

    fn take_file(location: &Location, attempt: &Attempt) -> io::Result<Taken<Self>> {
        let content = serde_json::to_vec(&LockFile { format: FORMAT, holder: attempt.as_holder() })?;
        let open = |path: &std::path::Path| File::options().create(true).append(true).open(path);
        let write_holder = |mut file: &File| file.set_len(0).and_then(|()| file.write_all(&content));
        let mut file = open(location.path())?;
        let taken_over = match file.try_lock() {
            Ok(()) if !is_at(&file, location)? => return Self::take_file(location, attempt),
            Ok(()) => write_holder(&file).map(|()| false)?,
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) => {
                // The holder may have the lock and not yet have written its name.
                std::thread::sleep(Duration::from_millis(50));
                let holder = read_holder(location);
                // A leader that has stepped down may have let go just now.
                if holder.is_nobody() && file.try_lock().is_ok() {
                    drop(file);
                    return Self::take_file(location, attempt);
                }
                // An earlier leader may have frozen before it wrote its name. Any other holder that is so new came after
                // this run, and may be replaced too.
                if !(attempt.succeeds(&holder) || holder.is_nobody() && attempt.resumed) {
                    return Ok(Taken::HeldBy(holder));
                }
                // The kernel's lock cannot be broken, so another file takes the locked one's place.
                let replacement = location.path().with_extension(storage::unique_name());
                file = open(&replacement)?;
                file.lock()
                    .and_then(|()| write_holder(&file))
                    .and_then(|()| std::fs::rename(&replacement, location.path()))?;
                true
            }
        };
        Ok(Taken::Ours(Self::File { file, location: location.clone(), taken_over }))
    }

    /// Whether the run that had it before may still try to commit.
    pub fn is_taken_over(&self) -> bool {
        match self {
            Self::File { taken_over, .. } => *taken_over,
            Self::Lease(lease) => lease.taken_over,
        }
    }

    /// The loss of this lock if it is lost, since that explains whatever else has failed; otherwise `error`.
    pub fn explain(&self, output: &Location, error: Error) -> Error {
        self.check_held(output).err().unwrap_or(error)
    }

    pub fn check_held(&self, output: &Location) -> Result<()> {
        let cause = match self {
            Self::Lease(lease) if !lease.is_held()? => {
                "this run stalled, so its lease ran out and another run took the output over"
            }
            Self::File { file, location, .. }
                if !is_at(file, location).map_err(|error| Error::io("lock", location, error))? =>
            {
                "this run's lock was removed or taken over"
            }
            _ => return Ok(()),
        };
        Err(Error::output(output, format!("{cause}; it published nothing"), "submit again once that run has ended"))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if let Self::File { file, .. } = self {
            let _ = file.set_len(0);
        }
    }
}
