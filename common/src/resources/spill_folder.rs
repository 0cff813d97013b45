//! Keeps the spill files of DataFusion's operators in a [`ScratchFolder`], so that a killed process's are found again.
//!
//! Our own operators spill to files without a name, which the kernel removes.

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

/// Also removes what killed processes have spilled.
pub fn disk_manager() -> DiskManagerBuilder {
    ScratchFolder::remove_abandoned(&temp_dir(), PREFIX);
    DiskManager::builder().with_temp_file_factory(Arc::new(SpillFolder::default()))
}

/// In all such folders of this process.
pub fn bytes_on_disk() -> u64 {
    MANAGERS.lock().iter().filter_map(Weak::upgrade).map(|manager| manager.used_disk_space()).sum()
}

fn create() -> Result<(Arc<DiskManager>, ScratchFolder)> {
    let folder = ScratchFolder::create(&temp_dir(), PREFIX);
    let folder = folder.map_err(|error| Error::io("spill to", temp_dir().display(), error)).map_err(external)?;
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
