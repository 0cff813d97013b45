//! Delta Lake's log, for a table that is a source and for one that a job publishes.
//!
//! `delta_kernel` replays the log, reads deletion vectors and writes checkpoints. The commits are written here, since
//! it cannot drop or retype a column, and they must go through our storage to be durable.

mod commit;
mod engine;
mod features;
mod log;
mod schema;
mod snapshot;

pub use self::commit::{Commit, NewFile};
pub use self::engine::LOG_FOLDER;
pub use self::log::{Change, Log};
pub use self::schema::{Layout, PartitionValues};
pub use self::snapshot::{DataFile, Snapshot};
