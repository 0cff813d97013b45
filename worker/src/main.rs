//! The `worker` program.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    thresher_common::process::keep_freed_memory();
    thresher_worker::main()
}
