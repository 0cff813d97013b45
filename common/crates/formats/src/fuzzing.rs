//! What the fuzz targets need beyond the public API.

pub use crate::output::{ROUND_BYTES, TextCompressor};

pub type RowGroupReader = crate::input::RowGroupReader;
pub type ParquetFile = crate::input::ParquetFile;
pub type Selection = crate::input::Selection;

/// Runs a call into the `parquet` crate, and gives `None` if it fails or panics. libFuzzer never sees that panic.
pub fn unless_it_panics<T, E: std::fmt::Display>(call: impl FnOnce() -> Result<T, E>) -> Option<T> {
    crate::input::call_parquet_crate(call).ok()
}
