//! A file of a table, with what its reader verifies.

use serde::{Deserialize, Serialize};
use thresher_base::digest::Digest;
use thresher_storage::FileRef;

use super::PartitionKey;
use crate::input::Fingerprint;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TableFile {
    pub file: FileRef,
    pub partition: PartitionKey,
    pub rows: u64,
    /// The digest of its footer. Files of release 0.1 have none.
    pub checksum: Option<Digest>,
}

impl TableFile {
    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint { rows: self.rows, checksum: self.checksum.clone() }
    }
}
