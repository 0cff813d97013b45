//! The columns that a process has decoded, for the other scans of the run that read them too.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::packed::Packed;

/// The cache takes at most this part of `--memory`.
const MEMORY_DIVISOR: u64 = 4;

/// Which columns of a source or a table several scans read.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Sharing {
    /// No run reads what another has decoded.
    pub run: String,
    pub columns: Vec<usize>,
}

/// A column of a split.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct CacheKey {
    pub split: Arc<str>,
    pub column: usize,
}

/// Once it is full, it keeps what it has. Evicting the oldest column would make each of a series of scans miss.
#[derive(Debug)]
pub struct ColumnCache {
    limit: usize,
    /// It changes only while `entries` is locked.
    bytes: AtomicUsize,
    entries: Mutex<HashMap<CacheKey, Entry>>,
}

#[derive(Debug)]
struct Entry {
    batches: Arc<[Packed]>,
    bytes: usize,
    used: Instant,
}

impl ColumnCache {
    pub fn new(memory: u64) -> Self {
        let limit = usize::try_from(memory / MEMORY_DIVISOR).unwrap_or(usize::MAX);
        Self { limit, bytes: AtomicUsize::new(0), entries: Mutex::default() }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    pub(super) fn has_room_for(&self, bytes: usize) -> bool {
        self.bytes() + bytes <= self.limit
    }

    pub(super) fn get(&self, key: &CacheKey) -> Option<Arc<[Packed]>> {
        let mut entries = self.entries.lock();
        let entry = entries.get_mut(key)?;
        entry.used = Instant::now();
        Some(entry.batches.clone())
    }

    pub(super) fn insert(&self, key: CacheKey, batches: Vec<Packed>) {
        let (bytes, mut entries) = (batches.iter().map(Packed::bytes).sum(), self.entries.lock());
        if self.has_room_for(bytes) && !entries.contains_key(&key) {
            self.bytes.fetch_add(bytes, Ordering::Relaxed);
            entries.insert(key, Entry { batches: batches.into(), bytes, used: Instant::now() });
        }
    }

    /// With a time of zero, that is all.
    pub fn evict_unused_for(&self, time: Duration) {
        let (now, mut entries) = (Instant::now(), self.entries.lock());
        entries.retain(|_, entry| now.saturating_duration_since(entry.used) < time);
        self.bytes.store(entries.values().map(|entry| entry.bytes).sum(), Ordering::Relaxed);
    }
}
