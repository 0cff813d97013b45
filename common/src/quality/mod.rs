//! Judges rows, and shows a source as its accepted, rejected and warned rows.
//!
//! ```text
//! splits ─► Judge ─► by key hash ─► Compare ─► by split ─► Settle ─► a verdict per split ─► View
//! ```
//!
//! Rows never move. Only 128-bit hashes of keys, with their positions, are exchanged.

mod compare;
mod hash;
mod judge;
mod keys;
mod pairs;
mod reason;
mod settle;
mod split;
mod verdict;
mod view;

pub use compare::CompareKeys;
pub(crate) use hash::complete;
pub use judge::{Judge, Purpose};
pub use keys::Keys;
pub use reason::{Counts, Reasons};
pub use settle::{Finalize, SplitOutcome};
pub use split::{JudgedSplit, PartitionedFile, Split, folder_value};
pub use view::{Rows, View};
