//! A `references` check, as far as it matters to reruns: a partition's verdicts depend on what it references.

use thresher_base::digest::Digest;
use thresher_formats::output::PartitionKey;
use thresher_job::Source;

use super::{Partition, SourcePlan};

pub(super) struct Reference<'a> {
    pub referenced: &'a SourcePlan,
    rule: &'a thresher_job::Reference,
    /// The state of all the referenced partitions together.
    version: Digest,
    any_frozen: bool,
    any_changed: bool,
}

/// The state of what one partition references through one check.
pub(super) struct Referenced<'a> {
    /// `None` if the one partition that it references does not exist.
    pub version: Option<&'a Digest>,
    pub is_frozen: bool,
    /// Whether this run processes or removes any of it.
    pub is_changed: bool,
}

impl<'a> Reference<'a> {
    /// `planned` has every source that `source` references.
    pub fn all_of(source: &'a Source, planned: &'a [SourcePlan]) -> Vec<Self> {
        let reference = |(_, rule): (_, &'a thresher_job::Reference)| {
            let referenced = planned.iter().find(|plan| plan.source.name == rule.target)?;
            Some(Self {
                referenced,
                rule,
                version: referenced.version(),
                any_frozen: referenced.frozen().next().is_some(),
                any_changed: referenced
                    .decisions()
                    .any(|(_, decision)| decision.is_removed() || decision.changes_rows()),
            })
        };
        source.references().filter_map(reference).collect()
    }

    pub fn seen_from(&self, referrer: &PartitionKey) -> Referenced<'_> {
        let Some(key) = self.referenced.referenced_partition(referrer, self.rule) else {
            return Referenced {
                version: Some(&self.version),
                is_frozen: self.any_frozen,
                is_changed: self.any_changed,
            };
        };
        match self.referenced.partitions.get(&key) {
            Some(Partition { decision, version, .. }) => Referenced {
                version: Some(version),
                is_frozen: decision.is_frozen(),
                is_changed: decision.changes_rows(),
            },
            None => Referenced { version: None, is_frozen: false, is_changed: self.referenced.is_removed(&key) },
        }
    }
}
