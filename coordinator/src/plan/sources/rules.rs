//! The rules that give one partition of a source its [`Decision`].

use std::collections::{BTreeMap, BTreeSet, HashSet};

use chrono::NaiveDate;
use thresher_base::digest::Digest;
use thresher_formats::output::PartitionKey;

use super::decision::{
    Changes, Decision, FrozenReason, KeepReason, ProcessReason, RemoveReason, SkipReason, Unapplied,
};
use super::expiry::{Arrival, Evidence, Expiry, FileDifference};
use super::reference::Referenced;
use super::{Partition, Refinement, SourcePlanner, withholds_copies};
use crate::manifest::{EPOCH, InputFile, SourcePartition, StoredSource};
use crate::plan::folders::{present_key, stored_path_values};
use crate::plan::gates::Cause;
use crate::plan::listing::SourceFile;
use crate::request::Scope;

/// What is the same for all partitions of a source.
pub(super) struct SourceState<'a> {
    pub planner: &'a SourcePlanner<'a>,
    pub evidence: Evidence<'a>,
    pub old: &'a StoredSource,
    /// The dropped partitions, under the keys that the present rules give them.
    pub dropped: BTreeMap<PartitionKey, Vec<InputFile>>,
    /// The digest of the source's rules as they are now.
    pub rules: &'a Digest,
    pub pruned_before: Option<NaiveDate>,
    pub stores_rows: bool,
    pub refinement: &'a Refinement,
}

/// A partition that is listed, stored or both.
pub(super) struct Candidate<'a> {
    pub state: &'a SourceState<'a>,
    pub key: &'a PartitionKey,
    /// Set if the source is partitioned by date.
    pub day: Option<NaiveDate>,
    pub files: Vec<SourceFile>,
    /// Whether some of its files wait for the file that `ready` names.
    pub has_waiting_files: bool,
    /// Whether `--partition` names it. `None` if the flags name no column of its source.
    pub selected: Option<bool>,
    pub references: Vec<Referenced<'a>>,
    pub notes: Notes,
}

/// What deciding on a partition found, besides the decision.
#[derive(Default)]
pub(super) struct Notes {
    pub gates: Vec<Cause>,
    /// The indices of the stored inputs whose rows are dropped, and must be announced.
    pub lost: Vec<usize>,
    /// Set if what is stored stays and accounts for the listed files: the indices of its inputs that have expired.
    pub expired: Option<Vec<usize>>,
    /// The new [`SourcePartition::waived`].
    pub waived: Option<Digest>,
    /// Whether it was dropped, and comes back only because `--partition` names it.
    pub is_revived: bool,
}

pub(super) enum Presence {
    /// The output has the partition after this run.
    Present(Partition),
    Absent(Decision),
}

impl Candidate<'_> {
    pub fn decide(&mut self, stored: Option<&SourcePartition>) -> Presence {
        let is_pruned = self.day.is_some() && self.day < self.state.pruned_before;
        let is_dropped_now = matches!(self.scope(), Scope::Drop { .. }) && self.selected == Some(true);
        match stored {
            Some(_) if is_pruned => Presence::Absent(Decision::Remove(RemoveReason::Pruned)),
            None if is_pruned => Presence::Absent(Decision::Skip(SkipReason::Pruned)),
            _ if is_dropped_now => Presence::Absent(Decision::Remove(RemoveReason::Dropped)),
            None => self.decide_new(),
            Some(stored) => self.decide_stored(stored),
        }
    }

    fn decide_new(&mut self) -> Presence {
        let dropped = self.state.dropped.get(self.key);
        let has_only_dropped_files = |inputs: &Vec<InputFile>| {
            let difference = FileDifference::between(inputs, &BTreeSet::new(), &self.files);
            difference.new.is_empty() && difference.changed.is_empty()
        };
        if dropped.is_some_and(has_only_dropped_files) {
            if !self.is_forced() {
                return Presence::Absent(Decision::Skip(SkipReason::Dropped));
            }
            self.notes.is_revived = !self.files.is_empty();
        }
        if self.files.is_empty() {
            return Presence::Absent(Decision::Skip(SkipReason::NotReady));
        }
        if self.is_after_execution_day() {
            return Presence::Absent(Decision::Skip(SkipReason::AfterExecutionDay));
        }
        // A source that the flags do not name is read once, since the others may need it.
        if !self.scope().reads_new_input() || self.selected == Some(false) {
            return Presence::Absent(Decision::Skip(SkipReason::NotSelected));
        }
        let version = self.version(self.files.iter().map(|file| &file.input));
        let (reason, version) = if self.references_frozen() {
            self.notes.gates.push(Cause::FrozenReference);
            // It gets a version that nothing equals, so that it is judged again once the referenced input is back.
            (ProcessReason::NewWithFrozenReference, Digest::of(&version))
        } else if *self.scope() == Scope::FullRefresh {
            (ProcessReason::FullRefresh, version)
        } else {
            (ProcessReason::New, version)
        };
        Presence::Present(Partition::of_files(Decision::Process(reason), version, std::mem::take(&mut self.files)))
    }

    fn decide_stored(&mut self, stored: &SourcePartition) -> Presence {
        let difference = FileDifference::between(&stored.inputs, &stored.expired, &self.files);
        let went_now = |index: &usize| !stored.expired.contains(&stored.inputs[*index].path);
        let is_waiting = self.has_waiting_files && difference.gone.iter().any(went_now);
        // Once a run has read the destination of a move, no later one can see that it was a move.
        if (is_waiting || !self.takes_change()) && self.gate_move(stored, &difference, |arrival| arrival.is_due) {
            return Presence::Present(self.hold(stored, KeepReason::Rewritten));
        }
        if is_waiting {
            return Presence::Present(self.hold(stored, KeepReason::NotReady));
        }
        let mut expiry = self.state.evidence.expiry(stored, &difference, self.key.is_whole());
        if self.is_forced() {
            expiry.confirm(|index| self.state.evidence.destination(stored, &stored.inputs[index]).is_some());
        }
        if self.gives_up_expired(stored, &difference, &expiry) {
            expiry.lost.extend(&expiry.expired);
            expiry.replaced.append(&mut expiry.expired);
        } else if !expiry.unexplained.is_empty() {
            return Presence::Present(self.gate_rewrite(stored, &difference, &expiry));
        }

        if self.files.is_empty() && expiry.expired.is_empty() {
            if !self.takes_change() {
                return Presence::Present(self.hold(stored, self.reason_to_defer()));
            }
            self.notes.lost = expiry.lost;
            return Presence::Absent(Decision::Remove(RemoveReason::Deleted));
        }
        let obstacle = match expiry.expired.is_empty() || self.has_rows(stored) {
            false if self.files.is_empty() => Some(FrozenReason::InputGone),
            false => Some(FrozenReason::InputPartlyExpired),
            true => self.references_frozen().then_some(FrozenReason::ReferenceFrozen),
        };
        Presence::Present(match obstacle {
            Some(reason) => self.freeze(stored, reason, &difference, expiry),
            None => self.decide_readable(stored, expiry),
        })
    }

    /// Whether the user has asked for the partition to be made of the files that it has now, where the rows of the
    /// others are not stored or may have been replaced.
    fn gives_up_expired(&mut self, stored: &SourcePartition, difference: &FileDifference, expiry: &Expiry) -> bool {
        let is_frozen = !expiry.expired.is_empty() && !self.has_rows(stored);
        if *self.scope() == Scope::FullRefresh {
            return is_frozen;
        }
        if !self.is_forced() || self.files.is_empty() || self.references_frozen() {
            return false;
        }
        if is_frozen && difference.new.is_empty() && difference.changed.is_empty() {
            self.notes.gates.push(Cause::PartlyExpired);
        }
        is_frozen || !expiry.unexplained.is_empty()
    }

    fn gate_rewrite(&mut self, stored: &SourcePartition, difference: &FileDifference, expiry: &Expiry) -> Partition {
        if !self.takes_change() {
            return self.hold(stored, self.reason_to_defer());
        }
        if !self.gate_move(stored, difference, |_| true) {
            self.notes.gates.push(Cause::Rewritten {
                gone: expiry.unexplained.iter().map(|&index| stored.inputs[index].path.clone()).collect(),
                new: [&difference.new[..], &difference.changed].concat(),
                has_rows: self.has_rows(stored),
            });
        }
        self.hold(stored, KeepReason::Rewritten)
    }

    /// Adds a gate, and says so, if an input may have become an arrival that `counts`.
    fn gate_move(
        &mut self,
        stored: &SourcePartition,
        difference: &FileDifference,
        counts: fn(&Arrival) -> bool,
    ) -> bool {
        let gone = difference.gone.iter().map(|&index| &stored.inputs[index]);
        let moves: Vec<_> =
            gone.filter_map(|file| Some((file, self.state.evidence.destination(stored, file)?))).collect();
        let Some((from, to)) = moves.iter().find(|(_, arrival)| counts(arrival)) else { return false };
        let needs_drop = self.files.is_empty() && !self.has_rows(stored) && moves.len() < difference.gone.len();
        self.notes.gates.push(Cause::Moved { from: from.path.clone(), to: to.path.clone(), needs_drop });
        true
    }

    /// What is stored stays, whatever the files are now. Tables can read it only if its rows are stored.
    fn hold(&self, stored: &SourcePartition, reason: KeepReason) -> Partition {
        let reads_stored = self.has_rows(stored);
        let decision = match reads_stored {
            true => Decision::Keep(reason),
            false => Decision::Frozen(FrozenReason::Held(reason), Unapplied::default()),
        };
        Partition { reads_stored, ..Partition::of_files(decision, stored.version.clone(), Vec::new()) }
    }

    /// The partition cannot be judged again. Any change that it needs is a gate.
    fn freeze(
        &mut self,
        stored: &SourcePartition,
        reason: FrozenReason,
        difference: &FileDifference,
        expiry: Expiry,
    ) -> Partition {
        let with_stored_files = self.version_beside(stored, stored.inputs.iter().collect());
        let unapplied = Unapplied {
            rules: ![&with_stored_files, &Digest::of(&with_stored_files)].contains(&&stored.version),
            files: !(difference.new.is_empty() && difference.changed.is_empty() && expiry.replaced.is_empty()),
            selection: self.is_forced(),
        };
        let is_stored = stored_file_test(stored);
        let unread: Vec<_> =
            self.files.iter().filter(|file| !is_stored(file)).map(|file| file.input.identity()).collect();
        let changes = Digest::of(&(&with_stored_files, unread));
        if stored.waived.as_ref() != Some(&changes) {
            let are_rules_due = self.takes_change() || self.follows_references();
            let of_rules = if stored.rows.is_some() && self.is_respelled(stored) {
                Cause::respelled()
            } else {
                Cause::UnappliedRules
            };
            let causes = [
                (unapplied.files && self.takes_change(), Cause::UnreadFiles),
                (unapplied.rules && are_rules_due && !stored.legacy, of_rules),
            ];
            for (_, cause) in causes.into_iter().filter(|(applies, _)| *applies) {
                let is_own = reason != FrozenReason::ReferenceFrozen;
                // Displaced keys have a gate of their own.
                if cause != Cause::UnappliedRules || !self.state.refinement.moved.contains(self.key) {
                    self.notes.gates.push(if is_own { cause } else { Cause::FrozenReference });
                }
                self.notes.waived = Some(changes.clone());
            }
        }
        if !unapplied.files {
            self.notes.expired = Some(expiry.expired);
        }
        match self.has_rows(stored) {
            true if unapplied.rules || unapplied.files => self.hold(stored, KeepReason::ReferenceFrozen),
            true => self.hold(stored, KeepReason::Unchanged),
            false => Partition::of_files(Decision::Frozen(reason, unapplied), stored.version.clone(), Vec::new()),
        }
    }

    /// All its rows can be read, from its files or from what is stored.
    fn decide_readable(&mut self, stored: &SourcePartition, expiry: Expiry) -> Partition {
        let version = self.version_with(stored, &expiry.expired);
        let damaged = stored.all_files().any(|file| self.state.planner.missing.contains(&file.path));
        let epoch = stored.epoch != EPOCH;
        let takes_all = self.scope().takes_all_changes();

        let decision = if *self.scope() == Scope::FullRefresh {
            Decision::Process(ProcessReason::FullRefresh)
        } else if version == stored.version && !damaged {
            // An upgrade reads nothing new, so it need not wait for the partition's day.
            match epoch {
                true if takes_all || self.is_forced() => Decision::Process(ProcessReason::Upgrade),
                true => Decision::Keep(KeepReason::UpgradeNotSelected),
                false if self.is_forced() => Decision::Process(ProcessReason::Selected),
                false if takes_all && self.state.stores_rows && stored.rows.is_none() => {
                    Decision::Process(ProcessReason::StoreRows)
                }
                false
                    if takes_all
                        && stored.rows.is_some()
                        && expiry.expired.is_empty()
                        && withholds_copies(self.state.evidence.source) =>
                {
                    Decision::Process(ProcessReason::RemoveStoredRows)
                }
                false => Decision::Keep(KeepReason::Unchanged),
            }
        } else if self.takes_change() {
            let files = Changes::of_files(&stored.inputs, &self.files, expiry.expired.len());
            Decision::Process(ProcessReason::Changed(Changes {
                rules: stored.rules != *self.state.rules,
                damaged,
                epoch,
                ..files
            }))
        } else {
            return self.defer_change(stored, expiry, damaged);
        };
        if decision.is_processed() {
            self.notes.lost = expiry.lost;
        } else {
            self.notes.expired = Some(expiry.expired.clone());
        }
        self.partition(stored, decision, version, expiry.expired)
    }

    /// The partition has changed, but this run is not to take the change in.
    fn defer_change(&mut self, stored: &SourcePartition, expiry: Expiry, damaged: bool) -> Partition {
        // Files that came later stay unread, if the stored ones are all there.
        let (is_stored, listed, mut expired) = (stored_file_test(stored), self.files.len(), expiry.expired);
        if self.has_rows(stored) {
            self.files.retain(&is_stored);
            expired = FileDifference::between(&stored.inputs, &stored.expired, &self.files).gone;
        } else if self.files.iter().filter(|file| is_stored(file)).count() == stored.inputs.len() {
            self.files.retain(&is_stored);
        }
        let (version, waits) = (self.version_with(stored, &expired), self.is_after_execution_day());
        let leaves_new_files = !waits && self.files.len() < listed;
        let decision = if damaged && *self.scope() == Scope::Repair {
            Decision::Process(ProcessReason::Repair { leaves_new_files })
        } else if self.follows_references() {
            Decision::Process(ProcessReason::ReferenceChanged { leaves_new_files })
        } else {
            Decision::Keep(self.reason_to_defer())
        };
        let version_until_due =
            (waits && !decision.is_processed() && version != stored.version).then(|| stored.version.clone());
        Partition { version_until_due, is_deferred: true, ..self.partition(stored, decision, version, expired) }
    }

    fn partition(
        &mut self,
        stored: &SourcePartition,
        decision: Decision,
        version: Digest,
        expired: Vec<usize>,
    ) -> Partition {
        let reads_stored = !decision.is_processed() && version == stored.version && self.has_rows(stored);
        let obstacle = if reads_stored { None } else { self.conversion_obstacle(stored, &expired) };
        if decision.is_processed() {
            self.notes.gates.extend(obstacle.clone().map(Cause::Unconvertible));
        }
        Partition {
            reads_stored,
            expired,
            obstacle,
            ..Partition::of_files(decision, version, std::mem::take(&mut self.files))
        }
    }

    /// Why the stored rows of these inputs do not give the source's columns as their files would.
    fn conversion_obstacle(&self, stored: &SourcePartition, inputs: &[usize]) -> Option<String> {
        let (rows, source, old) = (stored.rows.as_ref()?, self.state.evidence.source, self.state.old);
        let mut seen = HashSet::new();
        inputs.iter().filter(|&&input| rows.inputs[input].0 > 0).find_map(|&input| {
            let values = stored_path_values(source, &stored.inputs[input].path, self.key);
            let (layout, path_columns) =
                (&rows.inputs[input].1, Vec::from_iter(values.into_iter().map(|(column, _)| column)));
            seen.insert((layout, path_columns.clone())).then_some(())?;
            old.schemas.get(&rows.schema)?.obstacle(source, old.layouts.get(layout)?, &path_columns, rows.all_raw)
        })
    }

    /// A digest of the rules, the files, what the partition references and its displaced keys. Manifests store it.
    fn version<'f>(&self, files: impl Iterator<Item = &'f InputFile>) -> Digest {
        self.version_against(files, self.references.iter().map(|referenced| referenced.version))
    }

    fn version_against<'f, 'd>(
        &'d self,
        files: impl Iterator<Item = &'f InputFile>,
        references: impl Iterator<Item = Option<&'d Digest>>,
    ) -> Digest {
        let mut files: Vec<_> = files.map(InputFile::identity).collect();
        files.sort();
        // A compaction changes the number of files.
        if self.state.evidence.source.is_delta {
            files.dedup();
        }
        let references: Vec<_> = references.chain(self.state.refinement.displaced.get(self.key).map(Some)).collect();
        Digest::of(&(self.state.rules, files, references))
    }

    /// The same, or the stored version if that differs only by referenced keys that the partition does not have.
    fn version_beside(&self, stored: &SourcePartition, files: Vec<&InputFile>) -> Digest {
        let is_stored = |version: &Digest| *version == stored.version || Some(version) == stored.as_good_as.as_ref();
        let (version, changes) = (self.version(files.iter().copied()), &self.state.refinement.references);
        let before = self.references.iter().enumerate().map(|(index, referenced)| {
            changes
                .get(&index)
                .filter(|change| change.untouched.contains(self.key))
                .map(|change| &change.before)
                .or(referenced.version)
        });
        if is_stored(&version) || !changes.is_empty() && is_stored(&self.version_against(files.into_iter(), before)) {
            stored.version.clone()
        } else {
            version
        }
    }

    /// The new [`SourcePartition::as_good_as`], for one whose stored rows stay.
    pub fn as_good_as(&self, stored: &SourcePartition) -> Option<Digest> {
        let version = (!self.references.is_empty())
            .then(|| self.version(stored.inputs.iter()))
            .filter(|version| *version != stored.version)?;
        (self.version_beside(stored, stored.inputs.iter().collect()) == stored.version)
            .then_some(version)
            .or(stored.as_good_as.clone())
    }

    /// The version for the listed files together with these stored inputs.
    fn version_with(&self, stored: &SourcePartition, inputs: &[usize]) -> Digest {
        self.version_beside(
            stored,
            self.files
                .iter()
                .map(|file| &file.input)
                .chain(inputs.iter().map(|&input| &stored.inputs[input]))
                .collect(),
        )
    }

    fn scope(&self) -> &Scope {
        self.state.planner.scope
    }

    fn has_rows(&self, stored: &SourcePartition) -> bool {
        let missing = self.state.planner.missing;
        stored.rows.as_ref().is_some_and(|rows| rows.files.iter().all(|file| !missing.contains(&file.path)))
            && !self.is_respelled(stored)
    }

    /// Whether changed rules give its folders another value, so that its stored rows belong to another partition.
    fn is_respelled(&self, stored: &SourcePartition) -> bool {
        stored.rules != *self.state.rules
            && present_key(self.state.evidence.source, self.key, &stored.inputs) != *self.key
    }

    fn is_after_execution_day(&self) -> bool {
        self.day > Some(self.state.planner.today.execution)
    }

    fn is_forced(&self) -> bool {
        self.selected == Some(true) && !self.is_after_execution_day()
    }

    fn takes_change(&self) -> bool {
        self.is_forced() || self.scope().takes_all_changes() && !self.is_after_execution_day()
    }

    fn reason_to_defer(&self) -> KeepReason {
        if self.is_after_execution_day() { KeepReason::AfterExecutionDay } else { KeepReason::NotSelected }
    }

    /// Whether a command that takes in no new input changes what it references, or any run its displaced keys.
    fn follows_references(&self) -> bool {
        !self.scope().reads_new_input() && self.references.iter().any(|referenced| referenced.is_changed)
            || self.state.refinement.moved.contains(self.key)
    }

    fn references_frozen(&self) -> bool {
        self.references.iter().any(|referenced| referenced.is_frozen)
    }
}

/// Tells whether a listed file is one of those that the partition was judged from, unchanged.
fn stored_file_test(stored: &SourcePartition) -> impl Fn(&SourceFile) -> bool {
    let inputs: HashSet<_> = stored.inputs.iter().map(|input| input.identity()).collect();
    move |file| inputs.contains(&file.input.identity())
}
