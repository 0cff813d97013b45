//! The wheel's `coordinator`, which is also its `worker` when it is started by that name. The two have most of their
//! code in common, and twice that would take the wheel over 100 MB.

use std::path::PathBuf;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    let is_worker = std::env::args_os().next().is_some_and(|name| PathBuf::from(name).ends_with("worker"));
    if is_worker { thresher_worker::main() } else { thresher_coordinator::main() }
}
