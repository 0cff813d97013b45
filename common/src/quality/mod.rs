//! Judges rows, and shows a source as its accepted, rejected and warned rows.
//!
//! ```text
//! splits ─► Judge ─► by key hash ─► CompareKeys ─► by split ─► Finalize ─► a verdict per split ─► View
//! ```
//!
//! Rows never move. Only 128-bit hashes of keys, with their positions, are exchanged.

mod compare;
mod disclosure;
mod finalize;
mod hash;
mod judge;
mod keys;
mod pairs;
mod reason;
mod split;
mod store;
mod verdict;
mod view;

pub use compare::CompareKeys;
pub(crate) use disclosure::InvalidTexts;
pub use finalize::{Finalize, SplitOutcome};
pub use hash::HASH_TYPE;
pub(crate) use hash::as_decimal;
pub(crate) use hash::{KeyHasher, rows_without_nulls};
pub use judge::{Judge, JudgeMode};
pub use keys::{KEY_HASH, KeySender, Keys};
pub use reason::{Counts, Reasons};
pub use split::{JudgedSplit, PartitionedFile, Split, parse_path_value};
pub use store::RowsToStore;
pub use view::{MeasuredSplits, Rows, View, failed_rows_schema};
