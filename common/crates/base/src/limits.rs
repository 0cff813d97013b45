//! Limits that several layers must agree on.
//!
//! Fuzzers get far lower limits, so that short inputs exceed them.

/// The most columns that a source or a file may have.
pub const MAX_COLUMNS: usize = if cfg!(fuzzing) { 50 } else { 10_000 };

/// The most rows in a record batch.
pub const BATCH_ROWS: usize = if cfg!(fuzzing) { 7 } else { 8192 };

/// The stack of a thread that plans or evaluates SQL, which recurses as deep as the SQL nests.
pub const STACK_BYTES: usize = 64 << 20;
