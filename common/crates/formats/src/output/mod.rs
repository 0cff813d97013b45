//! Writes tables as files that Spark, DuckDB, Polars, pyarrow and fastparquet read, and reads them back.

mod export;
mod parquet;
mod partition;
mod print;
mod statistics;
mod table_file;

pub use self::export::{ExportFile, Preview, withhold};
pub use self::parquet::ParquetWriter;
#[cfg(fuzzing)]
pub use self::parquet::{ROUND_BYTES, TextCompressor};
pub use self::partition::{PartitionKey, unescape, value_text};
pub use self::print::Printer;
pub use self::statistics::delta_statistics;
pub use self::table_file::TableFile;
