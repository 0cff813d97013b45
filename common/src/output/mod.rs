//! Writes tables as files that Spark, DuckDB, Polars and pyarrow read, and reads them back.

mod export;
mod parquet;
mod partition;
mod read;
mod write;

pub use export::Preview;
pub use partition::{PartitionKey, unescape, value_text};
pub use read::{ReadTable, TableFile};
pub use write::{WriteTable, Written, WrittenExport};
