//! A local or mounted file system as a [`Storage`], and the calls that only a file system has.

mod file;
mod list;

use std::collections::BTreeSet;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Write};

use bytes::Bytes;
use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;
use thresher_base::{Error, Location, Result};

pub use self::file::read_exactly;
use self::file::{DiskReader, DiskWriter};
use crate::backend::{Capabilities, FileRef, FolderFilter, Listing, ReadHandle, Storage, WriteHandle};
use crate::fault;

pub(crate) struct Disk;

impl Storage for Disk {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            atomic_rename: true,
            empty_folders: true,
            symbolic_links: true,
            modification_times: true,
            file_handles: true,
            definite_writes: true,
        }
    }

    fn list(&self, root: &Location, excluded: &Location) -> Result<Option<Listing>> {
        list::list(root, excluded)
    }

    fn names(&self, folder: &Location) -> Result<Vec<String>> {
        let entries = unless_absent(fs::read_dir(folder.path()).and_then(Iterator::collect::<io::Result<Vec<_>>>));
        let entries = entries.map_err(|error| Error::io("list", folder, error))?.unwrap_or_default();
        let mut names: Vec<String> = entries.iter().filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort();
        Ok(names)
    }

    fn subfolders(&self, folder: &Location) -> Result<BTreeSet<String>> {
        Ok(self.names(folder)?.into_iter().collect())
    }

    fn find(&self, root: &Location, is_wanted: fn(&str) -> bool, descends: FolderFilter) -> Result<Vec<String>> {
        let (mut found, mut pending) = (Vec::new(), vec![(String::new(), 0)]);
        while let Some((folder, depth)) = pending.pop() {
            for name in self.names(&root.join(&folder))? {
                let path = if folder.is_empty() { name.clone() } else { format!("{folder}/{name}") };
                if is_wanted(&name) {
                    found.push(path);
                } else if descends(depth, &name) {
                    pending.push((path, depth + 1));
                }
            }
        }
        found.sort();
        Ok(found)
    }

    fn size_of(&self, file: &Location) -> Result<Option<u64>> {
        Ok(metadata_of("read", file)?.map(|found| found.len()))
    }

    fn sizes_of(&self, folder: &Location, paths: &[&str]) -> Result<Vec<Option<u64>>> {
        paths.iter().map(|path| self.size_of(&folder.join(path))).collect()
    }

    fn open(&self, file: &FileRef) -> Result<Box<dyn ReadHandle>> {
        Ok(Box::new(DiskReader::open(file)?))
    }

    fn read_all(&self, file: &Location) -> Result<Bytes> {
        fs::read(file.path()).map(Bytes::from).map_err(|error| Error::io("read", file, error))
    }

    fn create(&self, file: &Location) -> Result<Box<dyn WriteHandle>> {
        Ok(Box::new(DiskWriter::create(file)?))
    }

    fn write_temporary(&self, file: &Location, bytes: &[u8]) -> Result<()> {
        let written = File::create_new(file.path()).and_then(|mut file| file.write_all(bytes));
        written.map_err(|error| Error::io("write", file, error))
    }

    fn write(&self, file: &Location, bytes: &[u8]) -> Result<()> {
        change("write", file, || {
            let mut file = File::create(file.path())?;
            file.write_all(bytes)?;
            file.sync_all()
        })
    }

    fn write_atomically(&self, temporary: &Location, file: &Location, bytes: &[u8]) -> Result<()> {
        self.write(temporary, bytes)?;
        self.rename(temporary, file)
    }

    fn write_if_absent(&self, temporary: &Location, file: &Location, bytes: &[u8]) -> Result<bool> {
        self.write(temporary, bytes)?;
        change("write", file, || {
            let renamed = match renameat_with(CWD, temporary.path(), CWD, file.path(), RenameFlags::NOREPLACE) {
                // Network file systems lack the flag, but refuse to link to a name that is taken.
                Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => fs::hard_link(temporary.path(), file.path()),
                renamed => renamed.map_err(io::Error::from),
            };
            match renamed {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
                renamed => renamed.map(|()| true),
            }
        })
    }

    fn rename(&self, from: &Location, to: &Location) -> Result<()> {
        change("write", to, || fs::rename(from.path(), to.path()))
    }

    /// A hard link, where the file system has them.
    fn duplicate(&self, from: &Location, to: &Location) -> Result<bool> {
        change("write", to, || {
            let Some(original) = unless_absent(fs::canonicalize(from.path()))? else { return Ok(false) };
            unless_absent(fs::remove_file(to.path()))?;
            if fs::hard_link(&original, to.path()).is_err() {
                fs::copy(&original, to.path())?;
                File::open(to.path())?.sync_all()?;
            }
            Ok(true)
        })
    }

    fn create_folder(&self, folder: &Location) -> Result<()> {
        change("create", folder, || fs::create_dir_all(folder.path()))
    }

    fn flush_folder(&self, folder: &Location) -> Result<()> {
        change("flush", folder, || unless_absent(File::open(folder.path()))?.map_or(Ok(()), |folder| folder.sync_all()))
    }

    fn remove_files(&self, files: &[Location]) -> Result<()> {
        files
            .iter()
            .try_for_each(|file| change("remove", file, || unless_absent(fs::remove_file(file.path())).map(drop)))
    }

    fn remove_matching(
        &self,
        root: &Location,
        is_ours: fn(&str) -> bool,
        guard: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        let names = self.names(root)?;
        guard()?;
        for name in names {
            let entry = root.join(&name);
            if link_metadata(&entry)?.is_some_and(|found| found.is_dir()) {
                self.remove_matching(&entry, is_ours, guard)?;
            } else if is_ours(&name) {
                self.remove_files(&[entry])?;
            }
        }
        // This fails, as it should, if someone else's files are left.
        let _ = fs::remove_dir(root.path());
        Ok(())
    }

    fn discard(&self, folder: &Location, in_use: &Location) {
        // Without their folder, tasks that are still running can add no more files.
        let _ = fs::rename(in_use.path(), folder.join("discarded").path());
        let _ = fs::remove_dir_all(folder.path());
    }
}

/// Makes a change, unless a test injects a fault here.
fn change<T>(action: &str, location: &Location, call: impl FnOnce() -> io::Result<T>) -> Result<T> {
    fault::before_change(action, location)?;
    call().map_err(|error| Error::io(action, location, error))
}

/// `None` where a call failed because there is no such file. Any other failure says nothing about that.
fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
        result => result.map(Some),
    }
}

/// `None` if there is no such file. A symbolic link is followed. `action` is what an error says could not be done.
pub fn metadata_of(action: &str, location: &Location) -> Result<Option<Metadata>> {
    unless_absent(fs::metadata(location.path())).map_err(|error| Error::io(action, location, error))
}

/// `None` if there is no such file. A symbolic link is not followed.
pub fn link_metadata(location: &Location) -> Result<Option<Metadata>> {
    unless_absent(location.path().symlink_metadata()).map_err(|error| Error::io("read", location, error))
}

pub fn exists(location: &Location) -> Result<bool> {
    Ok(link_metadata(location)?.is_some())
}

/// Swaps two folders atomically. Returns whether it did: network file systems cannot.
pub fn exchange(one: &Location, other: &Location) -> Result<bool> {
    change("write", other, || match renameat_with(CWD, one.path(), CWD, other.path(), RenameFlags::EXCHANGE) {
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => Ok(false),
        swapped => Ok(swapped.map(|()| true)?),
    })
}

/// Moves everything in a folder, whatever its name, to another.
pub fn move_contents(from: &Location, to: &Location) -> Result<()> {
    let entries = unless_absent(fs::read_dir(from.path())).map_err(|error| Error::io("list", from, error))?;
    for entry in entries.into_iter().flatten() {
        change("write", to, || {
            let entry = entry?;
            fs::create_dir_all(to.path())?;
            fs::rename(entry.path(), to.path().join(entry.file_name()))
        })?;
    }
    Ok(())
}

/// Removes a folder, and those above it up to `root`, as far as they are empty.
pub fn remove_empty(folder: &Location, root: &Location) {
    for folder in folder.path().ancestors().take_while(|folder| *folder != root.path()) {
        if unless_absent(fs::remove_dir(folder)).is_err() {
            break;
        }
    }
}
