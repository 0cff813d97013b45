//! A workaround that gives DataFusion spill files which need no descriptor while they wait, and do not outlive a kill.
//!
//! **Upstream:** DataFusion keeps each spill file open until it has been read, so a large sort or a slow exchange runs
//! out of descriptors. It removes the files only when their owner is dropped. After a SIGKILL they stay for ever, and
//! nothing distinguishes them from those of a running process.
//!
//! **Here:** a file is open only while it is written or read. It lies in a [`ScratchFolder`], which the next process
//! finds abandoned. Our own operators need none of this: they spill to a few files without a name.

use std::env::temp_dir;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::error::Result;
use datafusion::execution::disk_manager::{DiskManager, DiskManagerBuilder};
use datafusion::execution::spill_file::{SpillFile, SpillWriter, TempFileFactory};
use futures::{Stream, TryFutureExt, TryStreamExt};
use parking_lot::Mutex;
use tempfile::{NamedTempFile, TempPath};
use tokio_util::io::ReaderStream;

use super::{ScratchFolder, SpilledBytes};

const PREFIX: &str = "thresher-spill-";
const READ_BYTES: usize = 128 << 10;

/// A disk manager that spills into a [`ScratchFolder`]. This also removes what killed processes have spilled.
pub fn disk_manager() -> DiskManagerBuilder {
    ScratchFolder::remove_abandoned(&temp_dir(), PREFIX);
    DiskManager::builder().with_temp_file_factory(Arc::new(SpillFolder::default()))
}

/// The folder is made at the first spill, since a run that needs none may have no temporary folder to write to.
#[derive(Default)]
struct SpillFolder(Mutex<Option<Arc<ScratchFolder>>>);

impl SpillFolder {
    fn get_or_create(&self) -> io::Result<Arc<ScratchFolder>> {
        match &mut *self.0.lock() {
            Some(folder) => Ok(folder.clone()),
            none => Ok(none.insert(Arc::new(ScratchFolder::create(&temp_dir(), PREFIX)?)).clone()),
        }
    }
}

impl TempFileFactory for SpillFolder {
    fn create_temp_file(&self, _description: &str) -> Result<Arc<dyn SpillFile>> {
        let folder = self.get_or_create()?;
        let path = NamedTempFile::new_in(folder.path())?.into_temp_path();
        Ok(Arc::new(ClosedFile { path, length: Arc::default(), _folder: folder }))
    }
}

struct ClosedFile {
    path: TempPath,
    length: Arc<Mutex<SpilledBytes>>,
    _folder: Arc<ScratchFolder>,
}

impl SpillFile for ClosedFile {
    fn path(&self) -> Option<&Path> {
        Some(&self.path)
    }

    fn size(&self) -> Option<u64> {
        Some(self.length.lock().bytes())
    }

    fn read_stream(&self) -> Result<Pin<Box<dyn Stream<Item = Result<Bytes>> + Send>>> {
        let opened = tokio::fs::File::open(self.path.to_path_buf());
        let chunks = opened.map_ok(|file| ReaderStream::with_capacity(file, READ_BYTES)).try_flatten_stream();
        Ok(Box::pin(chunks.err_into()))
    }

    fn open_writer(&self) -> Result<Box<dyn SpillWriter>> {
        let file = File::options().append(true).open(&self.path)?;
        Ok(Box::new(Writer { file, length: self.length.clone() }))
    }
}

struct Writer {
    file: File,
    length: Arc<Mutex<SpilledBytes>>,
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes)?;
        self.length.lock().add(written as u64);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

impl SpillWriter for Writer {
    fn finish(&mut self) -> Result<()> {
        Ok(())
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
            "DataFusion's spill files now have no name. Unless they stay open, delete `resources/spill_folder.rs`"
        );
    }
}
