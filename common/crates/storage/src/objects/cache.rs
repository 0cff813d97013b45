//! Local copies of what a process has downloaded or uploaded, since a run reads most of it again.
//!
//! Only what cannot change is kept: a listed object under its ETag, and a file of a unique name that this process wrote.
//! Any failure here only means that the store is asked again.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use thresher_base::{Location, Result};
use tokio::sync::OnceCell;

use crate::read_exactly;

pub(super) const BLOCK_BYTES: u64 = 8 << 20;
/// An object's end is kept in memory. It has the footer, or all of a small object.
pub(super) const TAIL_BYTES: u64 = 128 << 10;
const MAX_TAIL_MEMORY: u64 = 16 << 20;
/// The blocks take at most this part of the temporary folder's free space.
const FREE_SPACE_DIVISOR: u64 = 4;

static CACHE: LazyLock<Mutex<Cache>> = LazyLock::new(Mutex::default);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Key {
    pub location: Location,
    pub version: Option<String>,
    /// The index of a block, or `None` for the tail.
    pub block: Option<u64>,
}

/// It is empty while its bytes are on their way. They are `None` if they could not be written.
pub(super) type Entry = Arc<OnceCell<Option<Content>>>;

pub(super) enum Content {
    Memory(Bytes),
    Disk(Slot),
}

/// A block's place in a temporary file. It is not used again while the file is open.
pub(super) struct Slot {
    file: Arc<File>,
    offset: u64,
}

/// Once it is full, it keeps what it has. Evicting the oldest block would make a second pass over the input miss all.
#[derive(Default)]
struct Cache {
    limit: u64,
    entries: HashMap<Key, Entry>,
    /// What the entries take, or will.
    disk_bytes: u64,
    memory_bytes: u64,
    /// The file of blocks, and its length.
    file: Option<(Arc<File>, u64)>,
    used: Option<Instant>,
}

/// Lets the cache take this much of the temporary folder. It keeps nothing until this is called.
pub fn enable_cache(max_bytes: u64) {
    let free = rustix::fs::statvfs(std::env::temp_dir()).map_or(0, |disk| disk.f_bavail.saturating_mul(disk.f_frsize));
    CACHE.lock().limit = max_bytes.min(free / FREE_SPACE_DIVISOR);
}

/// Empties the cache, if it has not been of use for this long.
pub fn clear_cache_unused_for(time: Duration) {
    let mut cache = CACHE.lock();
    if cache.used.is_some_and(|used| used.elapsed() >= time) {
        *cache = Cache { limit: cache.limit, ..Cache::default() };
    }
}

pub(super) fn find(key: &Key) -> Option<Entry> {
    let mut cache = CACHE.lock();
    let entry = cache.entries.get(key).cloned()?;
    cache.used = Some(Instant::now());
    Some(entry)
}

/// `None` if there is no such entry, and no room for one of this size.
pub(super) fn find_or_add(key: &Key, bytes: u64) -> Option<Entry> {
    find(key).or_else(|| {
        let cache = &mut *CACHE.lock();
        let (taken, limit) = match key.block {
            Some(_) => (&mut cache.disk_bytes, cache.limit),
            None => (&mut cache.memory_bytes, MAX_TAIL_MEMORY.min(cache.limit)),
        };
        *taken = Some(*taken + bytes).filter(|total| *total <= limit)?;
        cache.used = Some(Instant::now());
        Some(cache.entries.entry(key.clone()).or_default().clone())
    })
}

/// Keeps a copy of a part of a file that this process is writing.
pub(super) fn insert(location: &Location, block: Option<u64>, bytes: &[u8]) {
    let key = Key { location: location.clone(), version: None, block };
    if let Some(entry) = find_or_add(&key, bytes.len() as u64) {
        let _ = entry.set(Content::new(&key, bytes));
    }
}

impl Content {
    pub fn new(key: &Key, bytes: &[u8]) -> Option<Self> {
        if key.block.is_none() {
            return Some(Self::Memory(Bytes::copy_from_slice(bytes)));
        }
        let slot = {
            let mut cache = CACHE.lock();
            if cache.file.is_none() {
                cache.file = Some((Arc::new(tempfile::tempfile().ok()?), 0));
            }
            let (file, length) = cache.file.as_mut()?;
            *length += bytes.len() as u64;
            Slot { file: file.clone(), offset: *length - bytes.len() as u64 }
        };
        slot.file.write_all_at(bytes, slot.offset).ok().map(|()| Self::Disk(slot))
    }

    /// `range` counts from the start of the block or the tail.
    pub fn read(&self, range: Range<u64>) -> Option<Bytes> {
        match self {
            Self::Memory(bytes) => {
                (range.end <= bytes.len() as u64).then(|| bytes.slice(range.start as usize..range.end as usize))
            }
            Self::Disk(Slot { file, offset }) => {
                read_exactly(file, offset + range.start..offset + range.end).ok().map(Bytes::from)
            }
        }
    }
}

/// The content of an entry, which `download` gives unless another reader has started on it.
pub(super) async fn filled<'a>(
    entry: &'a Entry,
    key: &Key,
    download: impl Future<Output = Result<Bytes>>,
) -> Result<Option<&'a Content>> {
    let content = entry.get_or_try_init(|| async { Ok(Content::new(key, &download.await?)) });
    content.await.map(Option::as_ref)
}
