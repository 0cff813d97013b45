//! What both programs need of their process: signals and the allocator.

use std::sync::atomic::{AtomicBool, Ordering};

use thresher_base::resources::default_memory;
use thresher_base::{Error, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

static WAS_TERMINATED: AtomicBool = AtomicBool::new(false);

/// Whether the signal that [`on_interrupt`] saw was SIGTERM.
pub fn was_terminated() -> bool {
    WAS_TERMINATED.load(Ordering::SeqCst)
}

/// Cancels `token` at the first SIGINT or SIGTERM. A second one ends the process at once.
pub fn on_interrupt(token: CancellationToken) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().map_err(Error::internal)?;
    // The runtime is entered and not blocked on, because the caller may be inside a runtime of its own.
    let listen = |kind| {
        let _entered = runtime.enter();
        signal(kind).map_err(Error::internal)
    };
    let (mut interrupt, mut terminate) = (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    // With a handler, a limit on file size gives a failed write and not a dead process.
    drop(listen(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
    let wait = async move {
        loop {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => WAS_TERMINATED.store(true, Ordering::SeqCst),
            }
            if token.is_cancelled() {
                std::process::exit(1);
            }
            token.cancel();
        }
    };
    std::thread::Builder::new().spawn(move || runtime.block_on(wait)).map(drop).map_err(Error::internal)
}

/// Sets how long the allocator keeps freed memory, given `--memory`. It must be called before a thread is started.
///
/// Stages free and allocate much memory in turn, and the kernel zeroing it again costs a tenth of a run. A quarter of a
/// second saves most of that. But the retained memory and the unused parts of huge pages are too much beside a low limit.
pub fn configure_allocator(memory: Option<u64>) {
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    let is_low_limit = memory.unwrap_or_else(default_memory) < 1 << 30;
    // SAFETY: this stores one integer. It is not synchronised, but there is no other thread yet.
    #[expect(unsafe_code)]
    unsafe {
        libmimalloc_sys::mi_option_set_default(PURGE_DELAY, if is_low_limit { 25 } else { 250 });
    }
    #[cfg(target_os = "linux")]
    if is_low_limit {
        let _ = rustix::thread::disable_transparent_huge_pages(true);
    }
}
