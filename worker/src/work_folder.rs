//! A worker's own folder for shuffle files. That of a killed worker is removed by the next one to start.

use std::fs::{self, File};
use std::path::Path;

use tempfile::TempDir;
use thresher_common::{Error, Result};

const PREFIX: &str = "thresher-worker-";
const LOCK: &str = "lock";

pub struct WorkFolder {
    folder: TempDir,
    _lock: File,
}

impl WorkFolder {
    pub fn create(parent: &Path) -> Result<Self> {
        let create = || {
            fs::create_dir_all(parent)?;
            remove_abandoned(parent);
            let folder = tempfile::Builder::new().prefix(PREFIX).tempdir_in(parent.canonicalize()?)?;
            fs::set_permissions(folder.path(), std::os::unix::fs::PermissionsExt::from_mode(0o700))?;
            // Locked before it has its name, or another worker could take the folder for abandoned.
            let lock = File::create(folder.path().join("new"))?;
            lock.lock()?;
            fs::rename(folder.path().join("new"), folder.path().join(LOCK))?;
            Ok(Self { folder, _lock: lock })
        };
        create().map_err(|error| Error::io("write", parent.display(), error))
    }

    pub fn shuffle(&self) -> String {
        self.folder.path().join("shuffle").to_string_lossy().into_owned()
    }

    /// Removes the files of one plan, or of all, in the background.
    pub fn remove(&self, plan: Option<&str>) {
        let shuffle = self.folder.path().join("shuffle");
        let folder = match plan {
            Some(plan) if plan.is_empty() || !plan.chars().all(|c| c.is_ascii_alphanumeric()) => return,
            Some(plan) => shuffle.join(plan),
            None => shuffle,
        };
        // Renamed first, since new tasks may use the name at once.
        let removed = self.folder.path().join(thresher_common::storage::unique_name());
        if fs::rename(folder, &removed).is_ok() {
            tokio::task::spawn_blocking(|| fs::remove_dir_all(removed));
        }
    }
}

fn remove_abandoned(parent: &Path) {
    let entries = fs::read_dir(parent).into_iter().flatten().flatten();
    for entry in entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(PREFIX)) {
        if File::open(entry.path().join(LOCK)).is_ok_and(|lock| lock.try_lock().is_ok()) {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
}
