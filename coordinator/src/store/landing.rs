//! The folder that a topic is landed in.
//!
//! ```text
//! PATH/_landing/lock                  held by the one run that lands files here
//! PATH/_landing/drafts/               files that are not yet in place
//! PATH/_landing/drafts/NAME.moves     in an object store: drafts whose copying may have begun
//! ```
//!
//! A file is written in `drafts`, the lock is checked, and only then is it moved. The next holder removes
//! all drafts before it looks at what has landed, so a run that stalled can add nothing afterwards.
//!
//! A store may still be copying when the run that asked for it is dead. The next holder therefore makes
//! those copies itself, and one that ends late changes nothing.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};
use thresher_base::parallel::try_map;
use thresher_base::{Error, Location, Result};
use thresher_storage::{self as storage, fault, objects};

use super::Attempt;
use super::lock::Lock;

const FORMAT: u32 = 1;
const MOVES: &str = ".moves";

#[derive(Serialize, Deserialize)]
struct Moves {
    format: u32,
    /// Each draft's name, and its path under the folder.
    moves: Vec<(String, String)>,
}

pub struct Landing {
    folder: Location,
    drafts: Location,
    lock: Lock,
}

impl Landing {
    /// `guard` sees every place before it is written.
    pub fn open(folder: &Location, attempt: &Attempt, guard: impl Fn(&Location) -> Result<()>) -> Result<Self> {
        let state = folder.join("_landing");
        let drafts = state.join("drafts");
        [&state.join("lock"), &drafts].into_iter().try_for_each(guard)?;
        storage::create_folder(&state)?;
        let landing = Self { folder: folder.clone(), drafts, lock: Lock::take(folder, &state, attempt)? };
        storage::create_folder(&landing.drafts)?;
        landing.clear_drafts()?;
        folder.parent().iter().try_for_each(storage::flush_folder)?;
        Ok(landing)
    }

    fn renames_atomically(&self) -> bool {
        storage::capabilities(&self.folder).atomic_rename
    }

    fn clear_drafts(&self) -> Result<()> {
        let left: Vec<_> = storage::names(&self.drafts)?.iter().map(|name| self.drafts.join(name)).collect();
        if left.is_empty() {
            return Ok(());
        }
        // Without the lock, these files might belong to a run that came later.
        self.lock.check_held(&self.folder)?;
        for list in left.iter().filter(|file| !self.renames_atomically() && file.name().ends_with(MOVES)) {
            let begun =
                serde_json::from_slice::<Moves>(&storage::read_all(list)?).ok().filter(|begun| begun.format == FORMAT);
            let cause = "what an interrupted run was landing cannot be read";
            let begun = begun.ok_or_else(|| Error::output(list, cause, "use the release that wrote it"))?;
            // A draft that is gone was cleared by an earlier holder.
            let copy = |(draft, path): &(String, String)| {
                objects::copy(&self.drafts.join(draft), &self.folder.join(path), None)
            };
            try_map(&begun.moves, copy)?;
        }
        storage::remove_files(&left)
    }

    /// Returns once all of these files, each at a path under the folder, are in place and durable.
    pub fn land(&self, files: &[(String, Vec<u8>)]) -> Result<()> {
        let moves = try_map(files, |(path, lines)| {
            let draft = storage::unique_name();
            storage::write(&self.drafts.join(&draft), lines).map(|()| (draft, path.clone()))
        })?;
        let mut drafts: Vec<_> = moves.iter().map(|(draft, _)| self.drafts.join(draft)).collect();
        self.lock.check_held(&self.folder)?;
        if !self.renames_atomically() {
            let list = self.drafts.join(&(storage::unique_name() + MOVES));
            let json = serde_json::to_vec(&Moves { format: FORMAT, moves: moves.clone() }).map_err(Error::internal)?;
            storage::write(&list, &json)?;
            // Whoever has the lock after this sees the list.
            self.lock.check_held(&self.folder)?;
            drafts.push(list);
        }
        let moved = try_map(&moves, |(draft, path)| {
            let file = self.folder.join(path);
            file.parent().iter().try_for_each(storage::create_folder)?;
            storage::rename(&self.drafts.join(draft), &file).inspect(|()| inject_fault_after_landing())
        });
        moved.map_err(|error| self.lock.explain(&self.folder, error))?;
        let above = files.iter().flat_map(|(path, _)| path.match_indices('/').map(|(end, _)| &path[..end]));
        let changed: BTreeSet<_> = above.chain([""]).map(|folder| self.folder.join(folder)).collect();
        try_map(&Vec::from_iter(changed), storage::flush_folder)?;
        storage::remove_files(&drafts)
    }
}

/// In a debug build, `THRESHER_FAULT=landed:N` kills the process after the Nth file that it lands.
fn inject_fault_after_landing() {
    static FILES: AtomicU64 = AtomicU64::new(0);
    if fault::is_requested("landed", FILES.fetch_add(1, Ordering::Relaxed) + 1) {
        fault::kill_self();
    }
}
