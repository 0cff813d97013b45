//! Limits that several layers must agree on.

/// The most columns that a source or a file may have.
pub const MAX_COLUMNS: usize = 10_000;

/// The most rows in a record batch.
pub const BATCH_ROWS: usize = 8192;

/// The stack of a thread that plans or evaluates SQL, which recurses as deep as the SQL nests.
pub const STACK_BYTES: usize = 64 << 20;
