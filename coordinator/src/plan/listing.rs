//! A source's files, as the planner gets them.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;

use chrono::NaiveDate;
use thresher_base::Result;
use thresher_common::quality::PartitionedFile;
use thresher_formats::input::{FileRange, InTable};
use thresher_formats::output::PartitionKey;
use thresher_storage::FileRef;

use crate::delta::Snapshot;
use crate::manifest::{DeltaSource, InputFile};

#[derive(Debug, Clone, Default)]
pub struct SourceListing {
    /// Ordered by path.
    pub files: Vec<SourceFile>,
    /// The files of folders that lack the file which `ready` names.
    pub waiting: Vec<SourceFile>,
    /// The files of pruned days, which are not opened.
    pub pruned: Vec<InputFile>,
    /// Copies of undated files that a run saw and did not publish, each placed on its day.
    pub captured: Vec<SourceFile>,
    /// For the day and path of each of those, the paths that the day had when it was captured.
    pub siblings: HashMap<(NaiveDate, String), Vec<String>>,
    /// The folders that have a `_SUCCESS`, or the file which `ready` names, by their path as [`InputFile`] has it.
    pub markers: BTreeMap<String, Marker>,
    /// Whether the source lies in the output of another job.
    pub is_in_output: bool,
    /// Whether a file's version is its modification time, and not an ETag.
    pub versions_are_times: bool,
    /// Files that are no input, and why.
    pub skipped: Vec<(InputFile, String)>,
    pub warnings: Vec<String>,
    pub delta: Option<DeltaSource>,
}

#[derive(Debug, Clone)]
pub struct Marker {
    /// When it was written.
    pub stamp: String,
    /// Whether its folder belongs to one partition. One that lies above several is written anew for any of them.
    pub is_in_partition: bool,
}

impl SourceListing {
    pub fn has_no_file(&self) -> bool {
        self.files.is_empty() && self.waiting.is_empty() && self.pruned.is_empty() && self.captured.is_empty()
    }
}

/// The folders above a file, the nearest first. The last is the empty path.
pub fn folders_above(path: &str) -> impl Iterator<Item = &str> {
    path.rmatch_indices('/').map(|(end, _)| &path[..end]).chain([""])
}

/// Whether a file or folder is named as an unfinished or a spare copy.
pub fn is_spare_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    [".part", ".tmp", ".crdownload", ".bak", "~"].iter().any(|ending| name.ends_with(ending))
}

#[derive(Debug, Clone)]
pub struct SourceFile {
    pub file: FileRef,
    /// The file as the manifest records it.
    pub input: InputFile,
    /// The columns that its folders give, with their text.
    pub path_values: Vec<(usize, String)>,
    pub place: Place,
    /// Set if it was opened. A file that cannot be read fails only a run that needs it.
    pub ranges: Option<Result<Vec<FileRange>>>,
    pub in_delta: Option<InDelta>,
}

/// One of the files of a Delta table.
#[derive(Clone)]
pub struct InDelta {
    pub snapshot: Arc<Snapshot>,
    pub index: usize,
}

impl InDelta {
    /// This reads its deletion vector.
    pub fn in_table(&self) -> Result<InTable> {
        let deleted = self.snapshot.deleted_rows(&self.snapshot.files[self.index])?;
        Ok(InTable { fields: self.snapshot.fields.clone(), deleted })
    }
}

impl fmt::Debug for InDelta {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.snapshot.files[self.index].fmt(out)
    }
}

/// Where a file's path puts it.
#[derive(Debug, Clone, PartialEq)]
pub enum Place {
    Partition(PartitionKey),
    Day(NaiveDate),
    /// Its folders name no partition, or no day.
    Nowhere,
}

impl SourceFile {
    pub fn day(&self) -> Option<NaiveDate> {
        if let Place::Day(day) = self.place { Some(day) } else { None }
    }

    /// Whether it is one of [`SourceListing::captured`]. Only files that Thresher wrote have no version.
    pub fn is_captured(&self) -> bool {
        self.input.content.is_some() && self.file.version.is_none()
    }

    /// What `_file` has for the rows of one of its ranges.
    pub fn name_of(&self, range: &FileRange) -> String {
        format!("{}{}", self.input.path, range.suffix())
    }

    /// Gives each of the file's ranges the file's name and path values.
    pub fn partitioned(&self, ranges: &[FileRange]) -> impl Iterator<Item = PartitionedFile> {
        ranges.iter().map(|range| PartitionedFile {
            file_range: range.clone(),
            name: self.name_of(range),
            path_values: self.path_values.clone(),
            rows: 0,
            first_line: 0,
        })
    }
}
