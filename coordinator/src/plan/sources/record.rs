//! Records the decision on a partition in its source's plan, with the gates and the losses that follow from it.

use std::collections::HashSet;

use thresher_base::digest::Digest;
use thresher_formats::output::PartitionKey;

use super::SourcePlan;
use super::decision::{Decision, RemoveReason};
use super::rules::{Candidate, Notes, Presence};
use crate::manifest::{InputFile, SourcePartition};
use crate::plan::gates::{Cause, Gate, Loss, LossCause};
use crate::plan::partition_label;
use crate::request::Scope;

/// All that a source's folder holds, whether it is read or not.
pub(super) struct ListedFiles {
    paths: HashSet<String>,
    contents: HashSet<Digest>,
}

impl ListedFiles {
    pub fn new<'a>(files: impl Iterator<Item = &'a InputFile> + Clone) -> Self {
        Self {
            paths: files.clone().map(|file| file.path.clone()).collect(),
            contents: files.filter_map(|file| file.content.clone().or(file.rows_version.clone())).collect(),
        }
    }

    /// The indices of a partition's inputs that the folder no longer holds.
    pub fn absent_inputs(&self, stored: &SourcePartition) -> Vec<usize> {
        let is_listed = |input: &InputFile| match &input.content {
            Some(content) => self.contents.contains(content),
            None => {
                self.paths.contains(&input.path) || input.rows_version.iter().any(|rows| self.contents.contains(rows))
            }
        };
        (0..stored.inputs.len()).filter(|&index| !is_listed(&stored.inputs[index])).collect()
    }
}

impl SourcePlan {
    /// Decides on a partition, and notes all that follows from that.
    pub(super) fn add(&mut self, mut candidate: Candidate, listed: &ListedFiles) {
        let (state, key) = (candidate.state, candidate.key);
        let before = state.old.partitions.get(key);
        let presence = candidate.decide(before);
        let as_good_as = before.and_then(|stored| candidate.as_good_as(stored));
        let Candidate { files, notes: Notes { gates, lost, expired, waived, is_revived }, .. } = candidate;
        self.revived.extend(is_revived.then(|| key.clone()));
        let name = self.source.name.clone();
        for cause in gates {
            let rows = before.map_or(0, |stored| stored.counts.accepted);
            Gate { source: name.clone(), cause, partitions: [(key.clone(), rows)].into() }.add_to(&mut self.gates);
        }
        let (cause, lost) = match (&presence, before) {
            (Presence::Absent(Decision::Remove(RemoveReason::Pruned)), Some(stored)) => {
                (LossCause::Pruned, listed.absent_inputs(stored))
            }
            (Presence::Absent(Decision::Remove(RemoveReason::Dropped)), Some(stored)) => {
                (LossCause::Dropped, listed.absent_inputs(stored))
            }
            _ if *state.planner.scope == Scope::FullRefresh => (LossCause::FullRefresh, lost),
            _ => (LossCause::Replaced, lost),
        };
        if let Some(stored) = before {
            Loss::of_inputs(&name, cause, key, stored, &lost).add_to(&mut self.losses);
        }

        let mut partition = match presence {
            Presence::Present(partition) => partition,
            Presence::Absent(decision) => {
                if decision == Decision::Remove(RemoveReason::Dropped) {
                    let stored = before.iter().flat_map(|stored| {
                        stored.inputs.iter().filter(|input| files.iter().all(|file| file.input != **input))
                    });
                    self.stored
                        .dropped
                        .insert(key.clone(), files.iter().map(|file| &file.input).chain(stored).cloned().collect());
                }
                self.absent.insert(key.clone(), decision);
                return;
            }
        };
        if self.stored.dropped.remove(key).is_some() {
            self.warnings.push(format!(
                "{name}: {} was dropped, and comes back with all the files that it has now",
                partition_label(&self.source, key)
            ));
        }
        let kept_inputs = before.iter().flat_map(|stored| partition.expired.iter().map(|&input| &stored.inputs[input]));
        partition.markers =
            state.evidence.markers_of(partition.files.iter().map(|file| &file.input).chain(kept_inputs));
        if let Some(mut stored) = before.cloned() {
            (stored.waived, stored.as_good_as) = (waived.or(stored.waived), as_good_as);
            if let Some(expired) = expired.filter(|_| state.planner.scope.takes_all_changes()) {
                stored.expired = expired.iter().map(|&input| stored.inputs[input].path.clone()).collect();
                stored.markers = state.evidence.markers_of(stored.inputs.iter());
                stored.legacy &= partition.decision.is_frozen();
                if self.stored.mirror && !partition.files.is_empty() {
                    (stored.rows, partition.reads_stored) = (None, false);
                }
            }
            self.stored.partitions.insert(key.clone(), stored);
        }
        self.partitions.insert(key.clone(), partition);
    }

    /// A partition whose files now belong to another leaves the rows of its expired ones behind.
    pub(super) fn add_moved(&mut self, key: &PartitionKey, stored: &SourcePartition, listed: &ListedFiles) {
        let absent = listed.absent_inputs(stored);
        if self.stored.mirror || absent.is_empty() {
            return;
        }
        let source = self.source.name.clone();
        Loss::of_inputs(&source, LossCause::Replaced, key, stored, &absent).add_to(&mut self.losses);
        Gate { source, cause: Cause::respelled(), partitions: [(key.clone(), stored.counts.accepted)].into() }
            .add_to(&mut self.gates);
    }

    /// The gate on making `reader` from this source, if that has lost all its files.
    pub fn gate_on_no_files(&self, reader: &str) -> Option<Gate> {
        let partitions = self.stored.partitions.iter().map(|(key, stored)| (key.clone(), stored.counts.accepted));
        let cause = Cause::NoFiles { reader: reader.to_owned() };
        self.has_lost_all_files.then(|| Gate {
            source: self.source.name.clone(),
            cause,
            partitions: partitions.collect(),
        })
    }
}
