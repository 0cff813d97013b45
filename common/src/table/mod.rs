//! The steps that write a table's files and read them back.

mod read;
mod sample;
mod write;

pub(crate) use read::TableSplit;
pub use read::{ReadTable, read_as_text};
pub use sample::{SampleSpec, Samples};
pub use write::{WriteTable, WrittenExport, WrittenFile};
