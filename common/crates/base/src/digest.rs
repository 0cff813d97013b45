//! Fingerprints of rules, file lists and contents, by which a run knows what has changed.

use std::fmt;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

/// 128 bits of XXH3, in hexadecimal.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Digest(String);

impl Digest {
    /// The digest of a value's JSON form, in which the boundaries between fields are unambiguous.
    pub fn of(value: &impl Serialize) -> Self {
        let json = serde_json::to_vec(value).expect("fingerprinted values have only string keys");
        Self::of_bytes(&json)
    }

    pub fn of_bytes(bytes: &[u8]) -> Self {
        Self::from(xxh3_128(bytes))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl From<u128> for Digest {
    fn from(hash: u128) -> Self {
        Self(format!("{hash:032x}"))
    }
}
