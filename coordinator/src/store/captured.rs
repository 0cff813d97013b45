//! `_thresher/captured/`: copies of undated files whose content is not published yet.
//!
//! Such a file is overwritten in place, so a run that stops would otherwise lose its day. A copy is written before the
//! index names it, and removed after the index has stopped naming it. There is an index from before the first copy on.

use std::collections::HashSet;

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};
use thresher_base::digest::Digest;
use thresher_base::parallel::try_map;
use thresher_base::{Error, Location, Result};
use thresher_storage::{self as storage, FileRef};

use super::{STATE, Store};
use crate::manifest::InputFile;

const FORMAT: u32 = 1;
const INDEX: &str = "index.json";

#[derive(Serialize, Deserialize)]
struct Index {
    format: u32,
    files: Vec<CapturedFile>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CapturedFile {
    pub source: String,
    pub day: NaiveDate,
    pub input: InputFile,
    /// The paths of the files that its day had when it was captured. Those do not replace it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub siblings: Vec<String>,
    /// Whether it has no copy, because it has sensitive values. The entry still keeps its day from being lost unseen.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub withheld: bool,
}

fn folder(output: &Location) -> Location {
    output.join(STATE).join("captured")
}

impl CapturedFile {
    /// It ends as the file's own name does, since that may tell its format.
    fn name(&self) -> String {
        let own = self.input.path.rsplit('/').next().unwrap_or_default();
        let ending = &own[own.ceil_char_boundary(own.len().saturating_sub(100))..];
        format!("{}-{ending}", Digest::of(&self.input.content))
    }

    pub fn copy(&self, output: &Location) -> FileRef {
        FileRef { location: folder(output).join(&self.name()), size: self.input.size, version: None }
    }

    /// Reads the copy, and fails unless it has the content that was captured.
    pub fn check(&self, output: &Location) -> Result<()> {
        let copy = self.copy(output);
        if storage::size_of(&copy.location)? == Some(copy.size)
            && Some(storage::digest_of(&copy)?) == self.input.content
        {
            return Ok(());
        }
        let Self { source, day, input: InputFile { path, .. }, .. } = self;
        let give_up = format!("or give that day up with `drop --source {source} --partition date={day}`");
        Err(match self.withheld {
            true => Error::input(
                path,
                format!(
                    "no run has published it as it was on {day}, and no copy was kept because a column is sensitive"
                ),
                format!(
                    "put it in a folder of that day, and submit with --partition date={day}; {give_up}. `history = \"keep\"` keeps such copies"
                ),
            ),
            false => Error::output(
                &copy.location,
                format!("this copy of {path} as it was on {day} is gone or damaged"),
                format!("restore it from a backup; {give_up}"),
            ),
        })
    }

    /// All that an output has, in the order in which they were captured.
    pub fn load(output: &Location) -> Result<Vec<Self>> {
        let (index, names) = (folder(output).join(INDEX), storage::names(&folder(output))?);
        if names.is_empty() {
            return Ok(Vec::new());
        }
        if names.iter().all(|name| name != INDEX) {
            return Err(Error::output(
                &index,
                "this list of undated files that stopped runs have kept is gone",
                "restore it from a backup; or move the files of its folder into date folders of the input",
            ));
        }
        match serde_json::from_slice::<Index>(&storage::read_all(&index)?) {
            Ok(Index { format: FORMAT, files }) => Ok(files),
            _ => Err(Error::output(
                &index,
                "this list of undated files that stopped runs have kept is damaged, or of a later release",
                "use the release that wrote it; or move the files beside it into date folders of the input, and remove it",
            )),
        }
    }
}

impl Store {
    /// Makes `files` the captured ones. `new` are those of them that have no copy yet, each with its original.
    pub fn set_captured(&self, files: &[CapturedFile], new: &[(&CapturedFile, &FileRef)]) -> Result<()> {
        let folder = folder(&self.output);
        let names = storage::names(&folder)?;
        if names.is_empty() {
            if files.is_empty() {
                return Ok(());
            }
            storage::create_folder(&folder)?;
            self.write_captured_index(&[])?;
        }
        try_map(new, |(captured, original)| self.copy_to_captured(original, &captured.copy(&self.output).location))?;
        storage::flush_folder(&folder)?;
        self.write_captured_index(files)?;
        self.lock.check_held(&self.output)?;
        let needed: HashSet<String> = files.iter().map(CapturedFile::name).chain([INDEX.into()]).collect();
        let unused: Vec<_> =
            names.iter().filter(|name| !needed.contains(*name)).map(|name| folder.join(name)).collect();
        storage::remove_files(&unused)
    }

    fn write_captured_index(&self, files: &[CapturedFile]) -> Result<()> {
        let folder = folder(&self.output);
        self.lock.check_held(&self.output)?;
        let index = serde_json::to_vec(&Index { format: FORMAT, files: files.to_vec() }).map_err(Error::internal)?;
        storage::of(&folder).write_atomically(&self.staging.join(INDEX), &folder.join(INDEX), &index)?;
        [&folder, &self.output.join(STATE)].into_iter().try_for_each(storage::flush_folder)
    }

    /// Another entry may have the same content, so the name never holds half a copy.
    fn copy_to_captured(&self, original: &FileRef, to: &Location) -> Result<()> {
        if !storage::capabilities(to).atomic_rename {
            return storage::copy_content(original, to);
        }
        let temporary = self.staging.join(&storage::unique_name());
        storage::copy_content(original, &temporary)?;
        storage::rename(&temporary, to)
    }
}
