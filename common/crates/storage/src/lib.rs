//! Where files lie, and reading, writing and listing them.
//!
//! The calls block. Readers and writers are busy decoding and encoding between calls, so they are
//! plain loops on a compute thread.
//!
//! This crate is internal, and its items change without notice.
#![doc(hidden)]

mod list;
mod read;
pub mod remote;
mod write;

use serde::{Deserialize, Serialize};
use thresher_base::Location;

pub use list::{Listing, list, names, size_of, unless_absent};
pub use read::{Reader, digest_of, read_all, read_exactly};
pub use write::{Finished, Flusher, PendingFlushes, Writer, stage};

/// A file as it was listed. Reading fails once it no longer is that.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileRef {
    pub location: Location,
    pub size: u64,
    /// The modification time in nanoseconds, or the ETag. Files that Thresher wrote never change, and have none.
    pub version: Option<String>,
}

/// A name that no other attempt of any task uses.
pub fn unique_name() -> String {
    format!("{:016x}", rand::random::<u64>())
}

fn version(metadata: &std::fs::Metadata) -> String {
    use std::os::unix::fs::MetadataExt;
    format!("{}.{:09}", metadata.mtime(), metadata.mtime_nsec())
}
