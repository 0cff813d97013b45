//! Counts what this process spills.

use std::sync::atomic::{AtomicU64, Ordering};

static ON_DISK: AtomicU64 = AtomicU64::new(0);
static TOTAL: AtomicU64 = AtomicU64::new(0);

/// The length of one spill file, counted until this is dropped.
#[derive(Default)]
pub struct SpilledBytes(u64);

impl SpilledBytes {
    pub fn add(&mut self, bytes: u64) {
        self.0 += bytes;
        ON_DISK.fetch_add(bytes, Ordering::Relaxed);
        TOTAL.fetch_add(bytes, Ordering::Relaxed);
    }

    pub fn bytes(&self) -> u64 {
        self.0
    }

    /// The bytes that this process has in spill files now.
    pub fn on_disk() -> u64 {
        ON_DISK.load(Ordering::Relaxed)
    }

    /// The bytes that this process has spilled since it started.
    pub fn total() -> u64 {
        TOTAL.load(Ordering::Relaxed)
    }
}

impl Drop for SpilledBytes {
    fn drop(&mut self) {
        ON_DISK.fetch_sub(self.0, Ordering::Relaxed);
    }
}
