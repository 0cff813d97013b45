//! Ports for servers that cannot be told to choose their own.

use std::net::TcpListener;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

/// A port on loopback where nothing listens, and that no other test is given.
///
/// It lies below the kernel's ephemeral range, where another connection could take it before the server starts.
pub fn free() -> u16 {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| AtomicU32::new(rand::random_range(0..7000)));
    let next = || 12_000 + (NEXT.fetch_add(1, Ordering::Relaxed) % 7000) as u16;
    std::iter::repeat_with(next).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}
