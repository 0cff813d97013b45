//! The rules that give one target of a table its [`Decision`].

use std::collections::HashSet;

use thresher_base::digest::Digest;
use thresher_formats::output::PartitionKey;
use thresher_sql::Query;

use super::TablePlanner;
use super::decision::{BuildReason, Decision, FrozenReason, KeepReason};
use super::dependency::{Dependency, PartitionSet};
use super::findings::DimensionChange;
use super::input::InputPartition;
use crate::manifest::{BuiltWith, EPOCH, StoredTable, TablePartition};
use crate::request::Scope;

/// What is stored of one target.
pub(super) struct StoredTarget<'a> {
    /// `None` if the table is now built whole, and was built by partition.
    version: Option<&'a Digest>,
    /// See [`StoredTable::held`].
    pub held_version: Option<&'a Digest>,
    built_with: BuiltWith,
    /// How many frozen partitions it was built without.
    pub lacks: usize,
    pub partitions: Vec<(&'a PartitionKey, &'a TablePartition)>,
    export: Option<&'a String>,
}

impl<'a> StoredTarget<'a> {
    pub fn find(table: &'a StoredTable, key: &PartitionKey, whole: bool) -> Option<Self> {
        let (held_version, lacks) = (table.held.get(key), table.lacks.get(key).copied().unwrap_or(0));
        if whole {
            let export = table.export.as_ref().map(|file| &file.path);
            let (version, partitions) = (table.whole.as_ref(), table.partitions.iter().collect());
            return Some(Self { version, held_version, built_with: table.built_with, lacks, partitions, export });
        }
        let (key, partition) = table.partitions.get_key_value(key)?;
        let (version, built_with) = (Some(&partition.version), partition.built_with);
        Some(Self { version, held_version, built_with, lacks, partitions: vec![(key, partition)], export: None })
    }

    pub fn has_other_epoch(&self) -> bool {
        self.built_with.epoch != EPOCH
    }

    pub fn is_damaged(&self, missing: &HashSet<String>) -> bool {
        let files = self.partitions.iter().flat_map(|(_, partition)| &partition.files);
        files.map(|file| &file.path).chain(self.export).any(|path| missing.contains(path))
    }
}

/// A target as its inputs are now.
pub(super) struct Target<'a> {
    planner: &'a TablePlanner<'a>,
    query: &'a Query,
    whole: bool,
    dependencies: &'a [Dependency<'a>],
    key: &'a PartitionKey,
    /// A digest of the table's rules and of what the target reads. Manifests store it.
    pub version: Digest,
    /// The version without the changes that wait for a later execution day, if any does.
    pub version_until_due: Option<Digest>,
    /// How many frozen partitions it would be built without.
    pub lacks: usize,
}

impl<'a> Target<'a> {
    pub fn new(
        planner: &'a TablePlanner,
        query: &'a Query,
        whole: bool,
        dependencies: &'a [Dependency],
        key: &'a PartitionKey,
    ) -> Self {
        let sets: Vec<Option<&PartitionSet>> = dependencies.iter().map(|input| input.read_by(key)).collect();
        let digest = |version: for<'s> fn(&'s PartitionSet) -> &'s Digest| {
            let versions: Vec<_> = sets.iter().map(|set| set.map(version)).collect();
            version_of(planner, query, whole, &versions)
        };
        let any_waits = sets.iter().flatten().any(|set| set.version_until_due.is_some());
        Self {
            planner,
            query,
            whole,
            dependencies,
            key,
            version: digest(|set| &set.version),
            version_until_due: any_waits.then(|| digest(|set| set.version_until_due.as_ref().unwrap_or(&set.version))),
            lacks: sets.iter().flatten().map(|set| set.frozen).sum(),
        }
    }

    /// For a target that is stored. `without_upgrade` is the same target over its inputs as they would be without this
    /// run's upgrade. `is_history` says that it stands for a frozen partition of a source that it was once built from.
    pub fn decide(&self, stored: &StoredTarget, without_upgrade: &Self, is_history: bool) -> Decision {
        let takes_all = self.planner.scope.takes_all_changes();
        let is_current = self.matches(stored);
        let user_changed_nothing = takes_all && without_upgrade.matches(stored);
        let needs_upgrade = stored.built_with != BuiltWith::now(&self.query.table);
        // A target of another epoch is upgraded only if it can be built from all of its input.
        let would_lose_rows = self.lacks > if stored.has_other_epoch() { 0 } else { stored.lacks };

        if self.has_no_input(is_history) || user_changed_nothing && would_lose_rows {
            return Decision::Frozen(if is_current {
                FrozenReason::InputGone
            } else if user_changed_nothing {
                FrozenReason::UpgradeNotApplied
            } else {
                FrozenReason::ChangeNotApplied
            });
        }
        if self.waits_for_its_day() {
            return Decision::Keep(KeepReason::AfterExecutionDay);
        }
        if takes_all && is_current && !needs_upgrade {
            return Decision::Keep(KeepReason::Unchanged);
        }
        let is_repaired = *self.planner.scope == Scope::Repair && stored.is_damaged(self.planner.missing);
        if !takes_all && !is_repaired && !self.is_selected(is_current) {
            let is_out_of_date = !is_current || needs_upgrade && !would_lose_rows;
            return Decision::Keep(if is_out_of_date { KeepReason::NotSelected } else { KeepReason::Unchanged });
        }
        Decision::Build(match self.build_reason(Some(stored)) {
            BuildReason::InputsChanged(names) if user_changed_nothing => BuildReason::InputsUpgraded(names),
            _ if user_changed_nothing => BuildReason::Upgrade,
            reason => reason,
        })
    }

    /// Whether it would be current but for a change of dimensions, in keys that it does not have.
    pub fn is_untouched(&self, stored: &StoredTarget, change: &DimensionChange) -> bool {
        let sets = || self.dependencies.iter().map(|input| (input, input.read_by(self.key)));
        let before =
            Vec::from_iter(sets().map(|(input, set)| change.before.get(input.name).or(set.map(|set| &set.version))));
        let is_touched = |(input, set): (&Dependency, Option<&PartitionSet>)| {
            !change.before.contains_key(input.name) && input.is_changed_for(self.key)
                || set.iter().flat_map(|set| &set.partitions).any(|(key, _)| change.touches(input.name, key))
        };
        !self.whole
            && stored.version != Some(&self.version)
            && stored.version == Some(&version_of(self.planner, self.query, false, &before))
            && stored.built_with == BuiltWith::now(&self.query.table)
            && stored.lacks <= self.lacks
            && !stored.is_damaged(self.planner.missing)
            && !sets().any(is_touched)
    }

    /// Why a target of a stored table is built, if not for an upgrade.
    pub fn build_reason(&self, stored: Option<&StoredTarget>) -> BuildReason {
        let mut changed: Vec<String> = self.changed_inputs().map(|input| input.name.clone()).collect();
        if changed.is_empty() {
            changed.extend(
                self.dependencies.iter().filter(|input| input.may_be_changed()).map(|input| input.name.clone()),
            );
        }
        if !changed.is_empty() {
            BuildReason::InputsChanged(changed)
        } else if self.query.volatile {
            BuildReason::Volatile
        } else if stored.is_some_and(|stored| stored.is_damaged(self.planner.missing)) {
            BuildReason::Damaged
        } else {
            BuildReason::DefinitionChanged
        }
    }

    /// Whether what is stored has this version, is intact, and lacks no more than a new build would.
    fn matches(&self, stored: &StoredTarget) -> bool {
        let is_ours = |version: &Digest| *version == self.version || Some(version) == self.version_until_due.as_ref();
        stored.version.into_iter().chain(stored.held_version).any(is_ours)
            && stored.lacks <= self.lacks
            && !stored.is_damaged(self.planner.missing)
    }

    /// Whether all that it reads from some input is frozen.
    fn has_no_input(&self, is_history: bool) -> bool {
        let mut sets = self.dependencies.iter().filter_map(|input| input.read_by(self.key));
        // A table that was put between this one and its source has no rows for what was frozen by then.
        sets.any(PartitionSet::is_all_frozen) || is_history && self.an_input_has_only(|partition| partition.is_empty)
    }

    fn waits_for_its_day(&self) -> bool {
        self.version_until_due.is_some()
            && !self.changed_inputs().any(Dependency::is_by_target)
            && self.an_input_has_only(|partition| partition.version_until_due.is_some())
    }

    /// Whether a run that is limited to some partitions builds it. An input that every partition reads whole counts
    /// only if it really differs, or else naming one partition would rebuild all.
    fn is_selected(&self, is_current: bool) -> bool {
        self.changed_inputs().any(|input| self.whole || !is_current || input.is_by_target())
            || !is_current && self.dependencies.iter().any(Dependency::may_be_changed)
    }

    fn changed_inputs(&self) -> impl Iterator<Item = &'a Dependency<'a>> {
        self.dependencies.iter().filter(|input| input.is_changed_for(self.key))
    }

    fn an_input_has_only(&self, test: fn(&InputPartition) -> bool) -> bool {
        self.dependencies.iter().any(|input| input.has_only(self.key, test))
    }
}

/// `inputs` has the version of what the target reads of each.
fn version_of(planner: &TablePlanner, query: &Query, whole: bool, inputs: &[Option<&Digest>]) -> Digest {
    Digest::of(&(&query.rules, query.volatile.then_some(planner.run), whole, inputs))
}
