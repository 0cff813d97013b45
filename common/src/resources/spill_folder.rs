//! A workaround that cleans up the spill files of a killed process.
//!
//! **Upstream:** DataFusion spills to named files, and removes them only when their owner is dropped. After a SIGKILL
//! they stay for ever, and nothing distinguishes them from those of a running process.
//!
//! **Here:** they go into a [`ScratchFolder`], which the next process finds abandoned. Our own operators need none of
//! this: they spill to files without a name, which the kernel removes.

use std::env::temp_dir;
use std::sync::{Arc, Weak};

use datafusion::error::Result;
use datafusion::execution::disk_manager::{DiskManager, DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::spill_file::{SpillFile, TempFileFactory};
use parking_lot::Mutex;
use thresher_base::Error;
use thresher_sql::external;

use super::ScratchFolder;

const PREFIX: &str = "thresher-spill-";

static MANAGERS: Mutex<Vec<Weak<DiskManager>>> = Mutex::new(Vec::new());

/// The folder is made at the first spill, since a run that needs none may have no temporary folder to write to.
#[derive(Default)]
struct SpillFolder(Mutex<Option<(Arc<DiskManager>, ScratchFolder)>>);

/// A disk manager that spills into a [`ScratchFolder`]. This also removes what killed processes have spilled.
pub fn disk_manager() -> DiskManagerBuilder {
    ScratchFolder::remove_abandoned(&temp_dir(), PREFIX);
    DiskManager::builder().with_temp_file_factory(Arc::new(SpillFolder::default()))
}

/// The bytes in all spill folders of this process.
pub fn bytes_on_disk() -> u64 {
    MANAGERS.lock().iter().filter_map(Weak::upgrade).map(|manager| manager.used_disk_space()).sum()
}

fn create() -> Result<(Arc<DiskManager>, ScratchFolder)> {
    let folder = ScratchFolder::create(&temp_dir(), PREFIX);
    let folder = folder.map_err(|error| external(Error::io("spill to", temp_dir().display(), error)))?;
    let mode = DiskManagerMode::Directories(vec![folder.path().to_owned()]);
    let manager = Arc::new(DiskManager::builder().with_mode(mode).with_max_temp_directory_size(u64::MAX).build()?);
    let mut managers = MANAGERS.lock();
    managers.retain(|manager| manager.strong_count() > 0);
    managers.push(Arc::downgrade(&manager));
    Ok((manager, folder))
}

impl TempFileFactory for SpillFolder {
    fn create_temp_file(&self, description: &str) -> Result<Arc<dyn SpillFile>> {
        let mut created = self.0.lock();
        let folder = created.take().map_or_else(create, Ok)?;
        created.insert(folder).0.create_tmp_file(description)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn datafusion_spills_to_named_files() {
        let manager = Arc::new(DiskManager::builder().build().unwrap());
        let file = manager.create_tmp_file("a canary").unwrap();
        assert!(
            file.path().is_some_and(|path| path.exists()),
            "DataFusion's spill files now have no name, so the kernel removes them: delete `resources/spill_folder.rs`"
        );
    }
}
