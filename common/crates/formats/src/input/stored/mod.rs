//! Reads the files that Thresher wrote: any of them as it is, and a source's *stored rows* as input.
//!
//! Stored rows stand in for input files. A file of them has every row that was read, in the order of the input, with
//! the source's columns and these:
//!
//! | Column | |
//! |---|---|
//! | `_errors` | the row's [`RowState`] |
//! | `_file`, `_row` | where it came from |
//! | `_raw` | if it is rejected or warned, its record as the input had it, or else its earlier values as JSON |
//!
//! So they can be judged again under other rules. A column that is still read in the same way takes its stored values.
//! Any other is parsed from `_raw`, or else derived from the stored value, which [`RowSchema::obstacle`] judges.

mod file;
mod raw;
mod reader;
mod schema;
mod state;

use std::ops::Range;

use serde::{Deserialize, Serialize};
use thresher_storage::FileRef;

pub use self::file::{Fingerprint, StoredFileReader};
pub use self::raw::{FileLayout, RecordSyntax};
pub(super) use self::reader::StoredRowsReader;
pub use self::schema::RowSchema;
pub use self::state::{Outcome, RowState};
use super::{FileRange, Format};

pub const ERRORS: &str = "_errors";
pub const FILE: &str = "_file";
pub const ROW: &str = "_row";
pub const RAW: &str = "_raw";

/// All that a reader of stored rows must know beforehand.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredFormat {
    pub fingerprint: Fingerprint,
    pub mode: StoredMode,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum StoredMode {
    /// The verdicts stand. Every rejected row is given as malformed, so that it is left out.
    AsJudged,
    /// The rows are to be judged again. They all come from files of one layout.
    AsInput { schema: Box<RowSchema>, layout: FileLayout },
}

impl StoredFormat {
    /// That of the CSV files that the rows came from.
    pub(super) fn delimiter(&self) -> Option<u8> {
        match &self.mode {
            StoredMode::AsInput { layout, .. } => layout.delimiter(),
            StoredMode::AsJudged => None,
        }
    }
}

impl FileRange {
    /// Some rows of a file of stored rows.
    pub fn of_stored_rows(file: FileRef, rows: Range<u64>, format: StoredFormat, path_columns: Vec<usize>) -> Self {
        let share =
            u128::from(file.size) * u128::from(rows.end - rows.start) / u128::from(format.fingerprint.rows.max(1));
        // Rows that compress to nothing are still work.
        let weight = (share as u64).max(rows.end - rows.start).max(1);
        let format = Format::Stored(Box::new(format));
        Self {
            file,
            part: Default::default(),
            in_table: None,
            weight,
            range: rows,
            format,
            path_columns,
            styles: Vec::new(),
            notes: None,
        }
    }
}
