//! A worker's own folder for shuffle files. That of a killed worker is removed by the next one to start.

use std::fs;
use std::path::Path;

use thresher_base::{Error, Result};
use thresher_common::resources::ScratchFolder;

const PREFIX: &str = "thresher-worker-";

pub struct WorkFolder {
    folder: ScratchFolder,
}

impl WorkFolder {
    pub fn create(parent: &Path) -> Result<Self> {
        ScratchFolder::remove_abandoned(parent, PREFIX);
        let folder = fs::create_dir_all(parent).and_then(|()| ScratchFolder::create(parent, PREFIX));
        Ok(Self { folder: folder.map_err(|error| Error::io("write", parent.display(), error))? })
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
        let removed = self.folder.path().join(thresher_storage::unique_name());
        if fs::rename(folder, &removed).is_ok() {
            tokio::task::spawn_blocking(|| fs::remove_dir_all(removed));
        }
    }
}
