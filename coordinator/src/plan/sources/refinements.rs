//! What a run learns from rows, and then plans its sources again with.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use thresher_base::digest::Digest;
use thresher_formats::output::PartitionKey;
use thresher_job::Job;

use crate::manifest::{Manifest, State};

/// The states of a key across partitions: each partition's keys, and those of them for which another has the row that counts.
pub const KEYS: &str = "keys";
pub const DISPLACED: &str = "displaced";

/// By source.
#[derive(Debug, Default)]
pub struct Refinements(pub BTreeMap<String, Refinement>);

#[derive(Debug, Default)]
pub struct Refinement {
    /// For a key across partitions, a digest of each partition's displaced keys. One without an entry has none.
    pub displaced: BTreeMap<PartitionKey, Digest>,
    /// The partitions whose displaced keys this run changes.
    pub moved: BTreeSet<PartitionKey>,
    /// By the position of a `references` among them, how what it references has changed.
    pub references: BTreeMap<usize, ReferenceChange>,
}

#[derive(Debug)]
pub struct ReferenceChange {
    pub before: Digest,
    /// The partitions that have none of the keys that came or went.
    pub untouched: BTreeSet<PartitionKey>,
}

impl Refinements {
    /// As earlier runs have left them.
    pub fn stored(job: &Job, manifest: &Manifest, missing: &HashSet<String>) -> Self {
        let of_source = |name: &String| {
            let [keys, displaced] = [KEYS, DISPLACED]
                .map(|state| State::find(manifest.states.get(name), state, State::rules_of(&()), missing));
            let digest = |key: &PartitionKey| match (keys.parts.get(key), displaced.parts.get(key)) {
                (Some(keys), displaced)
                    if keys.files.is_some() && displaced.is_none_or(|part| part.files.is_some()) =>
                {
                    displaced.map(|part| part.version.clone())
                }
                // With a version that it cannot have, it is read again.
                _ => Some(Digest::of(&"lost")),
            };
            let stored = manifest
                .sources
                .get(name)
                .into_iter()
                .flat_map(|source| source.partitions.keys())
                .filter(|key| !key.is_whole());
            Refinement {
                displaced: stored.filter_map(|key| Some((key.clone(), digest(key)?))).collect(),
                ..Refinement::default()
            }
        };
        Self(
            job.sources
                .iter()
                .filter(|source| source.has_key_across_partitions())
                .map(|source| (source.name.clone(), of_source(&source.name)))
                .collect(),
        )
    }
}
