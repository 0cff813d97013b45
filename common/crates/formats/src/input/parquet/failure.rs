//! Tells a corrupt file from a bug of ours.
//!
//! Only two things may blame a file: a failure inside the `parquet` crate, which is called through [`call_parquet_crate`], and
//! an explicit check of what the file holds. A panic anywhere else is an internal error.

use std::cell::Cell;
use std::fmt::{self, Display};
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use thresher_base::{Error, Result};

/// Why decoding stopped. The file is corrupt, unless [`super::ParquetFile::failure`] gives another cause.
#[derive(Debug)]
pub struct DecodeError(String);

impl DecodeError {
    pub fn new(cause: impl Display) -> Self {
        // The crate's prefixes say nothing to a user.
        Self(cause.to_string().replace("Parquet argument error: ", "").replace("Parquet error: ", ""))
    }
}

impl Display for DecodeError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

/// Runs a call into the `parquet` crate, which panics on some corrupt files. `call` must run no logic of ours.
pub fn call_parquet_crate<T, E: Display>(call: impl FnOnce() -> Result<T, E>) -> Result<T, DecodeError> {
    match catch_panic(Report::Silent, call) {
        Ok(result) => result.map_err(DecodeError::new),
        Err(_) => Err(DecodeError::new("it cannot be decoded")),
    }
}

/// Whether the process's panic hook sees a panic.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Report {
    ToHook,
    /// For a panic that a corrupt file may cause.
    Silent,
}

/// Turns a panic into an internal error. Calls may nest, and the innermost decides how a panic is reported.
pub fn catch_panic<T>(report: Report, call: impl FnOnce() -> T) -> Result<T> {
    thread_local!(static REPORT: Cell<Report> = const { Cell::new(Report::ToHook) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let previous_hook = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if REPORT.get() == Report::ToHook {
                previous_hook(panic);
            }
        }));
    });
    let outer = REPORT.replace(report);
    let result = panic::catch_unwind(AssertUnwindSafe(call));
    REPORT.set(outer);
    result.map_err(|payload| {
        let message = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
        Error::internal(message.unwrap_or("no cause is known"))
    })
}
