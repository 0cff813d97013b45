//! What is kept of a source or a table only so that the next run has less to do. All of it can be made again.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use serde::{Deserialize, Serialize};
use thresher_base::digest::Digest;
use thresher_formats::output::PartitionKey;

use super::{EPOCH, StoredFile};

/// It has a folder for each source and table.
pub const STATE_FOLDER: &str = "_thresher/state";
/// The version of what states hold. A release that lays one out in another way raises it, and all are then made again.
const STATE_FORMAT: u32 = 1;

/// By name.
pub type States = BTreeMap<String, State>;
/// A row as text.
pub type Values = Vec<Option<String>>;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    /// See [`State::rules_of`].
    pub rules: Digest,
    /// By the partition of the input that each was made from.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub parts: BTreeMap<PartitionKey, StatePart>,
    /// What was made of all the parts together.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub files: Option<Vec<StoredFile>>,
    /// The versions of the other inputs that it was made from.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub versions: BTreeMap<String, Digest>,
    /// The paths of the table's own files that belong to it.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub settled: BTreeSet<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StatePart {
    pub version: Digest,
    /// `None` if none were written, or one is lost.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub files: Option<Vec<StoredFile>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub values: Vec<Values>,
}

impl State {
    /// A digest of all that decides what a state holds, besides its input.
    pub fn rules_of(definition: &impl Serialize) -> Digest {
        Digest::of(&(STATE_FORMAT, EPOCH, definition))
    }

    /// The state of this name without its `missing` files. It is empty unless it was made under these rules.
    pub fn find(states: Option<&States>, name: &str, rules: Digest, missing: &HashSet<String>) -> Self {
        let found = states.and_then(|states| states.get(name)).filter(|state| state.rules == rules);
        found.map_or_else(|| Self { rules, ..Self::default() }, |state| state.clone().without(missing))
    }

    pub fn without(mut self, missing: &HashSet<String>) -> Self {
        for files in self.parts.values_mut().map(|part| &mut part.files).chain([&mut self.files]) {
            files.take_if(|files| files.iter().any(|file| missing.contains(&file.path)));
        }
        self
    }

    pub fn all_files(&self) -> impl Iterator<Item = &StoredFile> {
        self.parts.values().map(|part| &part.files).chain([&self.files]).flatten().flatten()
    }

    pub(super) fn all_files_mut(&mut self) -> impl Iterator<Item = &mut StoredFile> {
        self.parts.values_mut().map(|part| &mut part.files).chain([&mut self.files]).flatten().flatten()
    }
}
