//! Reads, writes and lists files, on a disk or in an object store. Both are a [`Storage`].
//!
//! The calls block. Readers and writers are busy decoding and encoding between calls, so they are
//! plain loops on a compute thread.
//!
//! This crate is internal, and its items change without notice.
#![doc(hidden)]

mod backend;
pub mod disk;
pub mod fault;
mod flush;
pub mod library;
pub mod objects;
mod read;
#[cfg(test)]
mod tests;
mod write;

use bytes::Bytes;
use thresher_base::{Location, Result};

pub use self::backend::{Capabilities, FileRef, Listing, ReadHandle, Storage, unique_name};
pub use self::disk::read_exactly;
pub use self::flush::{Flusher, PendingFlushes};
pub use self::read::{Reader, digest_of};
pub use self::write::{Finished, Writer, copy_content, stage};

/// The storage that holds `location`.
pub fn of(location: &Location) -> &'static dyn Storage {
    if location.is_remote() { &objects::Objects } else { &disk::Disk }
}

/// See [`Storage::capabilities`]. This function and those below choose the storage by their location.
pub fn capabilities(location: &Location) -> Capabilities {
    of(location).capabilities()
}

pub fn list(root: &Location, excluded: &Location) -> Result<Option<Listing>> {
    of(root).list(root, excluded)
}

pub fn names(folder: &Location) -> Result<Vec<String>> {
    of(folder).names(folder)
}

pub fn size_of(file: &Location) -> Result<Option<u64>> {
    of(file).size_of(file)
}

pub fn read_all(file: &Location) -> Result<Bytes> {
    of(file).read_all(file)
}

pub fn write(file: &Location, bytes: &[u8]) -> Result<()> {
    of(file).write(file, bytes)
}

pub fn rename(from: &Location, to: &Location) -> Result<()> {
    of(to).rename(from, to)
}

pub fn duplicate(from: &Location, to: &Location) -> Result<bool> {
    of(to).duplicate(from, to)
}

pub fn create_folder(folder: &Location) -> Result<()> {
    of(folder).create_folder(folder)
}

pub fn flush_folder(folder: &Location) -> Result<()> {
    of(folder).flush_folder(folder)
}

pub fn remove_files(files: &[Location]) -> Result<()> {
    files.first().map_or(Ok(()), |first| of(first).remove_files(files))
}

pub fn remove_file(file: &Location) -> Result<()> {
    remove_files(std::slice::from_ref(file))
}
