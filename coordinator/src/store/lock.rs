//! The lock that lets one run at a time write an output. On a disk the kernel frees it when its
//! process dies; in an object store it is a [`Lease`]. Either passes at once to a later leader that
//! takes the same run up, since the earlier one may be frozen with the lock in its hands.

use std::fmt;
use std::fs::{File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use thresher_base::{Error, Location, Result};

use super::lease::Lease;

/// One attempt at a run: the only one, or that of one leader.
#[derive(Debug, Clone, PartialEq)]
pub struct Attempt {
    pub run: String,
    pub term: Option<u64>,
    /// Whether an earlier leader had accepted the run.
    pub resumed: bool,
}

impl Attempt {
    /// Names its staging folder.
    pub fn name(&self) -> String {
        self.term.map_or_else(|| self.run.clone(), |term| format!("{}@{term}", self.run))
    }

    /// Whether `holder`, as a lock says it, is an earlier attempt at this run.
    pub fn succeeds(&self, holder: &str) -> bool {
        let term = || holder.strip_prefix(&format!("run {} (term ", self.run))?.split_once(',')?.0.parse::<u64>().ok();
        term().is_some_and(|earlier| Some(earlier) < self.term)
    }
}

impl fmt::Display for Attempt {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (host, term) =
            (rustix::system::uname(), self.term.map(|term| format!("term {term}, ")).unwrap_or_default());
        write!(out, "run {} ({term}process {} on {})", self.run, std::process::id(), host.nodename().to_string_lossy())
    }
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
        let taken = match location.is_remote() {
            true => Lease::take(location, attempt)?.map(Self::Lease),
            false => Self::take_file(&location, attempt).map_err(|error| Error::io("lock", &location, error))?,
        };
        taken.map_err(|other| {
            Error::output(output, format!("{other} is writing this output"), "wait for it to end, or stop it")
        })
    }

    /// `Err` in the result names the run that holds it.
    fn take_file(location: &Location, attempt: &Attempt) -> io::Result<Result<Self, String>> {
        let open = |path: &std::path::Path| File::options().create(true).append(true).open(path);
        let sign = |mut file: &File| file.set_len(0).and_then(|()| file.write_all(attempt.to_string().as_bytes()));
        let mut file = open(location.path())?;
        let taken_over = match file.try_lock() {
            Ok(()) if !is_at(&file, location)? => return Self::take_file(location, attempt),
            Ok(()) => sign(&file).map(|()| false)?,
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) => {
                // The holder may have the lock and not yet have written its name.
                std::thread::sleep(Duration::from_millis(50));
                let holder = std::fs::read_to_string(location.path()).unwrap_or_default();
                // A leader that has stepped down may have let go just now.
                if holder.is_empty() && file.try_lock().is_ok() {
                    drop(file);
                    return Self::take_file(location, attempt);
                }
                // It may also have frozen before it could sign. Any other holder so new came after this run.
                if !(attempt.succeeds(&holder) || holder.is_empty() && attempt.resumed) {
                    return Ok(Err(if holder.is_empty() { "another run".into() } else { holder }));
                }
                // The kernel's lock cannot be broken, so another file takes the locked one's place.
                let draft = location.path().with_extension(thresher_storage::unique_name());
                file = open(&draft)?;
                file.lock().and_then(|()| sign(&file)).and_then(|()| std::fs::rename(&draft, location.path()))?;
                true
            }
        };
        Ok(Ok(Self::File { file, location: location.clone(), taken_over }))
    }

    /// Whether the run that had it before may still try to commit.
    pub fn is_taken_over(&self) -> bool {
        match self {
            Self::File { taken_over, .. } => *taken_over,
            Self::Lease(lease) => lease.taken_over,
        }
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
