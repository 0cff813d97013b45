//! A worker's own folder for shuffle files. The folder of a killed worker is removed by the next worker that starts.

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

    pub fn shuffle_path(&self) -> String {
        self.folder.path().join("shuffle").to_string_lossy().into_owned()
    }

    pub fn remove_plan(&self, plan: &str) {
        // The id comes from the network, and must not name any other folder.
        if !plan.is_empty() && plan.chars().all(|c| c.is_ascii_alphanumeric()) {
            self.remove_in_background(&self.folder.path().join("shuffle").join(plan));
        }
    }

    pub fn remove_all_plans(&self) {
        self.remove_in_background(&self.folder.path().join("shuffle"));
    }

    fn remove_in_background(&self, folder: &Path) {
        // The folder is renamed first, since new tasks may use its name at once.
        let removed = self.folder.path().join(thresher_storage::unique_name());
        if fs::rename(folder, &removed).is_ok() {
            tokio::task::spawn_blocking(|| fs::remove_dir_all(removed));
        }
    }
}
