//! What the steps that read files share in order to read less: filters, ranges of values, and decoded columns.
//!
//! None of it changes a result. A filter drops only rows that an operator above would drop.

mod bounds;
mod cache;
mod filter;
mod key_filter;
mod packed;
mod scanner;
mod sketch;
#[cfg(test)]
mod tests;
mod views;

pub use bounds::{Bound, Known};
pub use cache::{ColumnCache, Sharing};
pub use filter::{KeySlot, ScanFilter, comparison};
pub use key_filter::KeyFilter;
pub use scanner::{ScanOptions, Scanner};
pub use sketch::ColumnSketch;
pub use views::{compact_if_sparse, concat_compactly, used_bytes};
