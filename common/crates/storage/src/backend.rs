//! The interface that a disk and an object store share.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use thresher_base::{Location, Result};

use crate::flush::Flusher;

/// A file as it was listed. Reading it fails once it has changed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileRef {
    pub location: Location,
    pub size: u64,
    /// The modification time in nanoseconds, or the ETag. Files that Thresher wrote never change, and have none.
    pub version: Option<String>,
}

#[derive(Debug, Default)]
pub struct Listing {
    /// Ordered by path.
    pub files: Vec<FileRef>,
    /// What could not be listed, and why.
    pub skipped: Vec<(Location, &'static str)>,
    /// The symbolic links that were followed.
    pub links: Vec<Location>,
    /// The files and folders that were left out because their names start with `.` or `_`.
    pub hidden: BTreeSet<Location>,
    /// The hidden files that may mark a folder as complete, such as `_SUCCESS`, each with the time when it was written.
    pub markers: BTreeMap<Location, String>,
}

/// The differences that an interface cannot hide, because locking and publishing must be built differently on them.
#[derive(Debug, Clone, Copy)]
pub struct Capabilities {
    /// A rename of a file or a folder is atomic. Otherwise it is a copy, which may end after its caller has died.
    pub atomic_rename: bool,
    /// A folder exists by itself. Otherwise it is gone with its last file.
    pub empty_folders: bool,
    pub symbolic_links: bool,
    /// A file's version is its modification time, which a rename keeps. Otherwise it follows from its content.
    pub modification_times: bool,
    /// The kernel locks files, frees a dead process's locks, and keeps an open file readable after its removal.
    pub file_handles: bool,
    /// A write that has failed or was given up on never takes effect later.
    pub definite_writes: bool,
}

/// Decides by a subfolder's depth, from 0, and its name whether [`Storage::find`] looks into it.
pub type FolderFilter<'a> = &'a dyn Fn(usize, &str) -> bool;

/// A disk or an object store. Every call that changes something can be made to fail by [`crate::fault`], except
/// those that write a task's files and those that only clean up.
pub trait Storage: Sync {
    fn capabilities(&self) -> Capabilities;

    /// The files at or under `root`, or `None` if there is no such file or folder.
    ///
    /// Names that start with `.` or `_` are left out, and so is the folder `excluded`.
    fn list(&self, root: &Location, excluded: &Location) -> Result<Option<Listing>>;

    /// The names in a folder, sorted. A folder that does not exist has none.
    fn names(&self, folder: &Location) -> Result<Vec<String>>;

    /// The names in a folder that holds only folders, without any that a store lists although its files are gone.
    fn subfolders(&self, folder: &Location) -> Result<BTreeSet<String>>;

    /// The paths, relative to `root` and sorted, of the files whose name `is_wanted`.
    fn find(&self, root: &Location, is_wanted: fn(&str) -> bool, descends: FolderFilter) -> Result<Vec<String>>;

    /// The size of a file, if it exists.
    fn size_of(&self, file: &Location) -> Result<Option<u64>>;

    /// The sizes of many files, by their paths under one folder.
    fn sizes_of(&self, folder: &Location, paths: &[&str]) -> Result<Vec<Option<u64>>>;

    fn open(&self, file: &FileRef) -> Result<Box<dyn ReadHandle>>;

    fn read_all(&self, file: &Location) -> Result<Bytes>;

    /// Starts a file that does not exist yet.
    fn create(&self, file: &Location) -> Result<Box<dyn WriteHandle>>;

    /// Writes a new file that need not survive a crash.
    fn write_temporary(&self, file: &Location, bytes: &[u8]) -> Result<()>;

    /// Writes a file and makes it durable. A crash may leave a part of it.
    fn write(&self, file: &Location, bytes: &[u8]) -> Result<()>;

    /// Writes or replaces a file atomically, by way of `temporary` where that is needed.
    fn write_atomically(&self, temporary: &Location, file: &Location, bytes: &[u8]) -> Result<()>;

    /// Like [`Self::write_atomically`], unless the file exists. Returns whether it was written.
    fn write_if_absent(&self, temporary: &Location, file: &Location, bytes: &[u8]) -> Result<bool>;

    /// Without [`Capabilities::atomic_rename`] this is a confirmed copy, and `from` stays until it is removed.
    fn rename(&self, from: &Location, to: &Location) -> Result<()>;

    /// Gives a file that never changes a second name, in place of any file that has it. Returns `false` if `from` does
    /// not exist.
    fn duplicate(&self, from: &Location, to: &Location) -> Result<bool>;

    /// Also creates the folders above it.
    fn create_folder(&self, folder: &Location) -> Result<()>;

    /// Makes the names in a folder durable.
    fn flush_folder(&self, folder: &Location) -> Result<()>;

    /// A file that does not exist is no error.
    fn remove_files(&self, files: &[Location]) -> Result<()>;

    /// Removes the files under `root` whose name `is_ours`, and the folders that this empties. `guard` is called
    /// between each listing and its removals, and stops them if it fails.
    fn remove_matching(&self, root: &Location, is_ours: fn(&str) -> bool, guard: &dyn Fn() -> Result<()>)
    -> Result<()>;

    /// Removes a folder with all that it holds, as far as that is possible now. Tasks may still be creating files in its
    /// subfolder `in_use`.
    fn discard(&self, folder: &Location, in_use: &Location);
}

/// An open file, pinned to the version with which it was listed.
pub trait ReadHandle: Send + Sync {
    /// Fills some of a buffer that is not empty and does not reach past the file's end. Returns how much.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize>;

    /// Reads a range that lies inside the file.
    fn read_range(&self, range: Range<u64>) -> Result<Bytes>;

    fn check_unchanged(&self) -> Result<()>;

    fn prefetch(&self, ranges: &mut dyn Iterator<Item = Range<u64>>);

    /// Whether many small reads at scattered offsets are cheap.
    fn seeks_cheaply(&self) -> bool;
}

/// A file that is being written.
pub trait WriteHandle: Send {
    /// Takes some of the bytes, and returns how many.
    fn write(&mut self, bytes: &[u8]) -> Result<usize>;

    /// Says that this run will read the file, whose name no other file will ever have.
    fn expect_reads(&mut self) {}

    /// Ends the file, and hands `flusher` what is left to make it durable.
    fn finish(self: Box<Self>, flusher: &mut Flusher) -> Result<()>;
}

/// Hadoop puts a hidden checksum beside every file, and those are too many to look at.
pub(crate) fn may_be_marker(hidden_name: &str) -> bool {
    !hidden_name.ends_with(".crc")
}

/// A name that no other attempt of any task uses.
pub fn unique_name() -> String {
    format!("{:016x}", rand::random::<u64>())
}
