//! The steps that write a table's files, read them back, and check them.

mod by_partition;
mod collect;
mod failing_rows;
pub(crate) mod fold;
mod hash_rows;
mod read;
mod sample;
mod write;

pub use collect::{Collect, Collected};
pub use failing_rows::{FailingRows, failing_rows_schema};
pub use fold::{Faults, Fold, Snapshot, Tally};
pub use hash_rows::{HashRows, HashSums};
pub(crate) use read::TableSplit;
pub use read::{ReadTable, read_as_text};
pub use sample::{Sample, SampleSpec, Samples};
pub use write::{DeltaFiles, WriteTable, WrittenExport, WrittenFile, new_part_name};
