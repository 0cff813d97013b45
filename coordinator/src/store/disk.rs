//! The calls that publishing is made of, on a disk and, as far as it has them, in an object store.
//! Each can be made to fail by [`fault`].

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Write};

use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;
use thresher_base::Location;
use thresher_base::{Error, Result};
pub use thresher_storage::names;
use thresher_storage::{remote, unless_absent};

use super::fault;

fn change<T>(action: &str, location: &Location, call: impl FnOnce() -> io::Result<T>) -> Result<T> {
    fault::inject().and_then(|()| call()).map_err(|error| Error::io(action, location, error))
}

fn change_object<T>(action: &str, location: &Location, call: impl FnOnce() -> Result<T>) -> Result<T> {
    change(action, location, || Ok(call()?))
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

/// `None` if there is no such file. A symbolic link is not followed.
pub fn stat(location: &Location) -> Result<Option<Metadata>> {
    unless_absent(location.path().symlink_metadata()).map_err(|error| Error::io("read", location, error))
}

pub fn exists(location: &Location) -> Result<bool> {
    Ok(stat(location)?.is_some())
}

pub fn parent(location: &Location) -> Location {
    location.resolve("..").unwrap_or_else(|_| location.clone())
}

pub fn create_folder(folder: &Location) -> Result<()> {
    if folder.is_remote() {
        return Ok(());
    }
    change("create", folder, || fs::create_dir_all(folder.path()))
}

/// Writes a file and flushes it to disk.
pub fn write(file: &Location, bytes: &[u8]) -> Result<()> {
    if file.is_remote() {
        return change_object("write", file, || remote::put(file, bytes));
    }
    change("write", file, || {
        File::create(file.path()).and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()))
    })
}

pub fn flush_folder(folder: &Location) -> Result<()> {
    if folder.is_remote() {
        return Ok(());
    }
    change("flush", folder, || match File::open(folder.path()) {
        Err(error) if is_absent(&error) => Ok(()),
        folder => folder?.sync_all(),
    })
}

/// In an object store this is a confirmed copy, and `from` stays until its folder is discarded.
pub fn rename(from: &Location, to: &Location) -> Result<()> {
    if to.is_remote() {
        let gone = || Error::output(from, "this was removed while the run needed it", "run again");
        return change_object("write", to, || remote::copy(from, to, None)?.then_some(()).ok_or_else(gone));
    }
    change("write", to, || fs::rename(from.path(), to.path()))
}

/// Writes a file unless its name is taken, atomically. Says whether it did. On a disk it is drafted at `from`.
pub fn write_if_free(from: &Location, to: &Location, bytes: &[u8]) -> Result<bool> {
    if to.is_remote() {
        return change_object("write", to, || Ok(remote::put_if(to, bytes, None)?.is_some()));
    }
    write(from, bytes)?;
    change("write", to, || {
        let renamed = match renameat_with(CWD, from.path(), CWD, to.path(), RenameFlags::NOREPLACE) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => fs::hard_link(from.path(), to.path()),
            renamed => renamed.map_err(io::Error::from),
        };
        renamed
            .map(|()| true)
            .or_else(|error| if error.kind() == ErrorKind::AlreadyExists { Ok(false) } else { Err(error) })
    })
}

/// Swaps two folders atomically. Says whether it did: network file systems cannot.
pub fn exchange(one: &Location, other: &Location) -> Result<bool> {
    change("write", other, || match renameat_with(CWD, one.path(), CWD, other.path(), RenameFlags::EXCHANGE) {
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => Ok(false),
        swapped => Ok(swapped.map(|()| true)?),
    })
}

pub fn remove_files(files: &[Location]) -> Result<()> {
    match files.first().filter(|file| file.is_remote()) {
        Some(first) => change_object("remove", first, || remote::remove(files)),
        None => files.iter().try_for_each(remove_file),
    }
}

pub fn remove_file(file: &Location) -> Result<()> {
    if file.is_remote() {
        return remove_files(std::slice::from_ref(file));
    }
    change("remove", file, || {
        fs::remove_file(file.path()).or_else(|error| if is_absent(&error) { Ok(()) } else { Err(error) })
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
    let inside = folder.path().ancestors().take_while(|folder| *folder != root.path());
    for folder in inside {
        if fs::remove_dir(folder).is_err_and(|error| !is_absent(&error)) {
            break;
        }
    }
}

/// Removes a staging folder. What cannot be removed now is removed by the next run.
pub fn discard(staging: &Location) {
    if staging.is_remote() {
        let _ = remote::list(staging)
            .and_then(|files| remote::remove(&files.into_iter().map(|file| file.location).collect::<Vec<_>>()));
        return;
    }
    // Without their folder, tasks that are still running can add no more files.
    let _ = fs::rename(staging.join("files").path(), staging.join("discarded").path());
    let _ = fs::remove_dir_all(staging.path());
}
