//! A source's files, as the planner gets them.

use chrono::NaiveDate;
use thresher_base::Result;
use thresher_common::quality::PartitionedFile;
use thresher_formats::input::FileRange;
use thresher_formats::output::PartitionKey;
use thresher_storage::FileRef;

use crate::manifest::InputFile;

#[derive(Debug, Default)]
pub struct SourceListing {
    /// Ordered by path.
    pub files: Vec<SourceFile>,
    /// Files that are no input, and why.
    pub skipped: Vec<(InputFile, String)>,
    pub warnings: Vec<String>,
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
    /// Gives each of the file's ranges the file's name and path values.
    pub fn partitioned(&self, ranges: &[FileRange]) -> impl Iterator<Item = PartitionedFile> {
        ranges.iter().map(|range| PartitionedFile {
            file_range: range.clone(),
            name: self.input.path.clone(),
            path_values: self.path_values.clone(),
            rows: 0,
            first_line: 0,
        })
    }
}
