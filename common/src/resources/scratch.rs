//! A process's own temporary folder. The folder of a killed process is removed by the next process that starts.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::TempDir;

const LOCK: &str = "lock";

/// The folder is removed when this is dropped. Until then it holds a lock, which the kernel frees if the process dies.
pub struct ScratchFolder {
    folder: TempDir,
    _lock: File,
}

impl ScratchFolder {
    pub fn create(parent: &Path, prefix: &str) -> io::Result<Self> {
        let folder = tempfile::Builder::new().prefix(prefix).tempdir_in(parent.canonicalize()?)?;
        fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o700))?;
        // The file is locked before it gets its name, or another process could take the folder for abandoned.
        let lock = File::create(folder.path().join("new"))?;
        lock.lock()?;
        fs::rename(folder.path().join("new"), folder.path().join(LOCK))?;
        Ok(Self { folder, _lock: lock })
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// Removes the folders with this prefix whose processes are gone, as far as it can.
    pub fn remove_abandoned(parent: &Path, prefix: &str) {
        let entries = fs::read_dir(parent).into_iter().flatten().flatten();
        for entry in entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix)) {
            if File::open(entry.path().join(LOCK)).is_ok_and(|lock| lock.try_lock().is_ok()) {
                let _ = fs::remove_dir_all(entry.path());
            }
        }
    }
}
