//! Turns a panic into an internal error, so that a user never sees one.

use std::panic::AssertUnwindSafe;
use std::sync::Once;

use parking_lot::Mutex;

use crate::limits::STACK_BYTES;
use crate::{Error, Result};

static LAST_PANIC: Mutex<String> = Mutex::new(String::new());

/// Calls `work` on a thread with a deep stack. A panic becomes an internal error, and prints no backtrace unless
/// `THRESHER_BACKTRACE` is set.
pub fn catch_panics<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let default_hook = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            *LAST_PANIC.lock() = panic.payload_as_str().unwrap_or("no cause is known").to_owned();
            if std::env::var_os("THRESHER_BACKTRACE").is_some() {
                default_hook(panic);
            }
        }));
    });
    with_deep_stack(work)
}

/// Like [`catch_panics`], but installs no panic hook. This is for a host process that embeds Thresher as a library.
pub fn with_deep_stack<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, AssertUnwindSafe(work));
        thread.map_err(Error::internal)?.join().map_err(|_| panicked())?
    })
}

/// The error for a thread or task that has panicked.
pub fn panicked() -> Error {
    Error::internal(LAST_PANIC.lock())
}
