//! The rules that give one partition of a source its [`Decision`].

use std::collections::HashSet;

use chrono::NaiveDate;
use thresher_base::digest::Digest;

use super::decision::{Changes, Decision, FrozenReason, KeepReason, ProcessReason, SkipReason, Unapplied};
use super::reference::Referenced;
use super::{Partition, SourcePlanner};
use crate::manifest::{EPOCH, SourcePartition};
use crate::plan::listing::SourceFile;
use crate::request::Scope;

/// A partition that is listed, stored or both.
pub(super) struct Candidate<'a> {
    pub planner: &'a SourcePlanner<'a>,
    /// The digest of the source's rules as they are now.
    pub rules: &'a Digest,
    /// Set if the source is partitioned by date.
    pub day: Option<NaiveDate>,
    pub files: Vec<SourceFile>,
    /// Whether `--partition` names it. `None` if the flags name no column of its source.
    pub selected: Option<bool>,
    pub references: Vec<Referenced<'a>>,
}

pub(super) enum Presence {
    /// The output has the partition after this run.
    Present(Partition),
    Absent(Decision),
}

impl Candidate<'_> {
    pub fn decide(self, stored: Option<&SourcePartition>) -> Presence {
        let is_pruned = self.day.is_some() && self.day < self.planner.pruned_before;
        match stored {
            Some(_) if is_pruned => Presence::Absent(Decision::Remove),
            None if is_pruned => Presence::Absent(Decision::Skip(SkipReason::Pruned)),
            None => self.decide_new(),
            Some(stored) => Presence::Present(match self.frozen_reason(stored) {
                Some(reason) => self.freeze(stored, reason),
                None => self.decide_stored(stored),
            }),
        }
    }

    fn decide_new(self) -> Presence {
        if self.is_after_execution_day() {
            return Presence::Absent(Decision::Skip(SkipReason::AfterExecutionDay));
        }
        let is_wanted = match self.planner.scope {
            Scope::Changed | Scope::FullRefresh => true,
            // A source that the flags do not name is read once, since the others may need it.
            Scope::Partitions(_) => self.selected.unwrap_or(true),
            Scope::Prune(_) => false,
        };
        if !is_wanted {
            return Presence::Absent(Decision::Skip(SkipReason::NotSelected));
        }
        let (reason, version) = if self.references_frozen() {
            // It gets a version that nothing equals, so that it is judged again once the referenced input is back.
            (ProcessReason::NewWithFrozenReference, Digest::of(&self.version()))
        } else if *self.planner.scope == Scope::FullRefresh {
            (ProcessReason::FullRefresh, self.version())
        } else {
            (ProcessReason::New, self.version())
        };
        Presence::Present(self.into_partition(Decision::Process(reason), version))
    }

    fn frozen_reason(&self, stored: &SourcePartition) -> Option<FrozenReason> {
        // On the execution day, and in a source without days, a missing file was replaced and has not expired.
        let can_expire = self.day.is_some_and(|day| day != self.planner.today);
        if self.files.is_empty() {
            Some(FrozenReason::InputGone)
        } else if self.references_frozen() {
            Some(FrozenReason::ReferenceFrozen)
        } else if can_expire && !self.is_forced() && self.misses_a_file_of(stored) {
            Some(FrozenReason::InputPartlyExpired)
        } else {
            None
        }
    }

    fn freeze(self, stored: &SourcePartition, reason: FrozenReason) -> Partition {
        let is_stored = stored_file_test(stored);
        let unapplied = Unapplied {
            rules: stored.rules != *self.rules,
            files: !self.is_forced() && !self.files.iter().all(is_stored),
            selection: self.is_forced(),
        };
        let decision = Decision::Frozen(reason, unapplied);
        Partition { decision, version: stored.version.clone(), version_until_due: None, files: Vec::new() }
    }

    fn decide_stored(self, stored: &SourcePartition) -> Partition {
        let version = self.version();
        let damaged = stored.files.iter().any(|file| self.planner.missing.contains(&file.path));
        let epoch = stored.epoch != EPOCH;
        let takes_all = *self.planner.scope == Scope::Changed;

        if version == stored.version && !damaged {
            // An upgrade reads nothing new, so it need not wait for the partition's day.
            let decision = match epoch {
                true if takes_all || self.is_forced() => Decision::Process(ProcessReason::Upgrade),
                true => Decision::Keep(KeepReason::UpgradeNotSelected),
                false if self.is_forced() => Decision::Process(ProcessReason::Selected),
                false => Decision::Keep(KeepReason::Unchanged),
            };
            return self.into_partition(decision, version);
        }
        if self.is_forced() || takes_all && !self.is_after_execution_day() {
            let files = Changes::of_files(&stored.inputs, &self.files);
            let changes = Changes { rules: stored.rules != *self.rules, damaged, epoch, ..files };
            return self.into_partition(Decision::Process(ProcessReason::Changed(changes)), version);
        }
        self.defer_change(stored)
    }

    /// The partition has changed, but this run is not to take the change in.
    fn defer_change(mut self, stored: &SourcePartition) -> Partition {
        // Files that came later stay unread, if the stored ones are all there.
        let (is_stored, listed) = (stored_file_test(stored), self.files.len());
        if self.files.iter().filter(|file| is_stored(file)).count() == stored.inputs.len() {
            self.files.retain(is_stored);
        }
        let (version, waits) = (self.version(), self.is_after_execution_day());
        let is_pruning = matches!(self.planner.scope, Scope::Prune(_));
        if is_pruning && self.references.iter().any(|referenced| referenced.is_changed) {
            let leaves_new_files = !waits && self.files.len() < listed;
            self.into_partition(Decision::Process(ProcessReason::ReferencePruned { leaves_new_files }), version)
        } else if waits {
            let version_until_due = (version != stored.version).then(|| stored.version.clone());
            Partition {
                version_until_due,
                ..self.into_partition(Decision::Keep(KeepReason::AfterExecutionDay), version)
            }
        } else {
            self.into_partition(Decision::Keep(KeepReason::NotSelected), version)
        }
    }

    fn into_partition(self, decision: Decision, version: Digest) -> Partition {
        Partition { decision, version, version_until_due: None, files: self.files }
    }

    /// A digest of the rules, the files and what the partition references. Manifests store it.
    fn version(&self) -> Digest {
        let mut files: Vec<_> = self.files.iter().map(|file| file.input.identity()).collect();
        files.sort();
        let references: Vec<_> = self.references.iter().map(|referenced| referenced.version).collect();
        Digest::of(&(self.rules, files, references))
    }

    fn is_after_execution_day(&self) -> bool {
        self.day > Some(self.planner.today)
    }

    fn is_forced(&self) -> bool {
        self.selected == Some(true) && !self.is_after_execution_day()
    }

    fn references_frozen(&self) -> bool {
        self.references.iter().any(|referenced| referenced.is_frozen)
    }

    /// A file that was rewritten under its name is not missing.
    fn misses_a_file_of(&self, stored: &SourcePartition) -> bool {
        let listed: HashSet<_> = self.files.iter().map(|file| file.input.name_or_content()).collect();
        stored.inputs.iter().any(|input| !listed.contains(&input.name_or_content()))
    }
}

/// Tells whether a listed file is one of those that the partition was judged from, unchanged.
fn stored_file_test(stored: &SourcePartition) -> impl Fn(&SourceFile) -> bool {
    let inputs: HashSet<_> = stored.inputs.iter().map(|input| input.identity()).collect();
    move |file| inputs.contains(&file.input.identity())
}
