//! The files that targets give to the engine. `fuzz/run` makes their folder, and removes it.

use std::path::PathBuf;
use std::sync::LazyLock;

use thresher_base::Location;
use thresher_storage::FileRef;

static FOLDER: LazyLock<PathBuf> =
    LazyLock::new(|| std::env::var_os("FUZZ_FOLDER").expect("start this with fuzz/run").into());

pub fn path(name: &str) -> PathBuf {
    FOLDER.join(name)
}

pub fn location(name: &str) -> Location {
    Location::from_path(&path(name)).unwrap()
}

/// Replaces any file of that name.
pub fn write(name: &str, bytes: &[u8]) -> FileRef {
    std::fs::write(path(name), bytes).unwrap();
    FileRef { location: location(name), size: bytes.len() as u64, version: None }
}
