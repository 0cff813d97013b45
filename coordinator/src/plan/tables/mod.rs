//! Decides what to build of each table, and from what.
//!
//! A table's [`Strategy`] divides it into *targets*: each partition, or the whole table. Each target gets a
//! [`Decision`]. Tables are planned in the order in which they are built, since each depends on what its inputs became.

mod decision;
mod dependency;
mod findings;
mod gates;
mod history;
mod input;
mod rules;
mod strategy;
#[cfg(test)]
mod tests;
mod upgrade;

use std::collections::{BTreeMap, BTreeSet, HashSet};

use thresher_base::digest::Digest;
use thresher_base::wording::abbreviated_list;
use thresher_base::{Error, Result};
use thresher_formats::output::PartitionKey;
use thresher_sql::Query;

pub use self::decision::{BuildReason, Decision, FrozenReason, KeepReason};
use self::dependency::{Dependency, PartitionSet};
pub use self::findings::{DimensionChange, Findings, Lineage, Reach};
pub use self::history::Retired;
use self::input::Input;
pub use self::input::InputPartition;
use self::rules::{StoredTarget, Target};
pub use self::strategy::Strategy;
use super::gates::Gate;
use super::sources::SourcePlan;
use crate::manifest::{EPOCH, Manifest, State, StoredTable, TablePartition};
use crate::request::Scope;

#[derive(Debug)]
pub struct TablePlan {
    pub strategy: Strategy,
    /// One for each target, and one for each further partition that stays as history.
    pub decisions: BTreeMap<PartitionKey, Decision>,
    /// The targets to build, with their new versions.
    pub build: BTreeMap<PartitionKey, Digest>,
    /// The partitions of each input that those are built from.
    pub reads: BTreeMap<String, BTreeSet<PartitionKey>>,
    /// The stored partitions that stay.
    kept: BTreeMap<PartitionKey, TablePartition>,
    /// The new [`StoredTable::lacks`].
    lacks: BTreeMap<PartitionKey, usize>,
    /// The new [`StoredTable::held`].
    held: BTreeMap<PartitionKey, Digest>,
    /// The new [`StoredTable::waived`].
    waived: BTreeMap<String, BTreeSet<PartitionKey>>,
    pub gates: Vec<Gate>,
    pub warnings: Vec<String>,
    /// The targets that are built, added or removed only because of an upgrade.
    upgraded: BTreeSet<PartitionKey>,
    /// Whether a target of another epoch stays, because input is gone.
    stays_behind_epoch: bool,
    /// The frozen targets that a change cannot reach, and that no gate names.
    unreached: Vec<PartitionKey>,
}

pub struct TablePlanner<'a> {
    run: &'a str,
    scope: &'a Scope,
    /// The manifest's files that are gone or altered.
    missing: &'a HashSet<String>,
    sources: &'a [SourcePlan],
    /// The sources, and the tables that are recorded so far.
    inputs: BTreeMap<String, Input>,
    tables_behind_epoch: Vec<String>,
    out_of_date: usize,
}

impl<'a> TablePlanner<'a> {
    pub fn new(run: &'a str, scope: &'a Scope, missing: &'a HashSet<String>, sources: &'a [SourcePlan]) -> Self {
        let inputs = sources.iter().map(|plan| (plan.source.name.clone(), Input::of_source(plan))).collect();
        Self { run, scope, missing, sources, inputs, tables_behind_epoch: Vec::new(), out_of_date: 0 }
    }

    /// Those of a source, or of a table that has been recorded.
    pub fn partitions(&self, input: &str) -> &BTreeMap<PartitionKey, InputPartition> {
        &self.inputs[input].partitions
    }

    /// The version of all of them together.
    pub fn version_of(&self, input: &str) -> Digest {
        PartitionSet::new(self.partitions(input).iter().collect()).version
    }

    /// [`State::rules`] for the states of a table.
    pub fn state_rules(&self, query: &Query) -> Digest {
        State::rules_of(&(&query.rules, &query.method_digest))
    }

    /// Every table that `query` reads must have been recorded.
    pub fn plan(&self, query: &Query, stored: Option<&StoredTable>, findings: &Findings) -> Result<TablePlan> {
        let old = self.unless_repartitioned(query, stored)?;
        let mut plan = TablePlan::new(Strategy::choose(query, &self.inputs, findings.reach.is_some()));
        let whole = plan.strategy.is_whole();
        let dependencies = self.dependencies(query, &plan.strategy, findings, |input| input);
        let reads_upgraded = query.reads.iter().any(|name| self.inputs[name].without_upgrade.is_some());
        let without_upgrade = reads_upgraded.then(|| {
            self.dependencies(query, &plan.strategy, findings, |input| {
                input.without_upgrade.as_deref().unwrap_or(input)
            })
        });

        let keys = target_keys(&dependencies, whole);
        if let Some(dependencies) = &without_upgrade {
            plan.upgraded.extend(keys.symmetric_difference(&target_keys(dependencies, whole)).cloned());
        }
        let mut history = old.map(|old| self.history(query, old, whole)).unwrap_or_default();
        if !query.reads.iter().any(|name| self.inputs[name].is_incomplete) {
            plan.gates.extend(old.and_then(|old| self.gate_on_abandoned(query, old, &history)));
            history.clear();
        }
        for key in &keys {
            let target = Target::new(self, query, whole, &dependencies, key);
            let stored_target = old.and_then(|old| StoredTarget::find(old, key, whole));
            let decision = match &stored_target {
                Some(stored) if target.is_untouched(stored, &findings.dimensions) => {
                    Decision::Keep(KeepReason::Untouched)
                }
                Some(stored) => {
                    let other = without_upgrade.as_ref().map(|inputs| Target::new(self, query, whole, inputs, key));
                    target.decide(stored, other.as_ref().unwrap_or(&target), history.contains_key(key))
                }
                None if old.is_some() => Decision::Build(target.build_reason(None)),
                None if stored.is_some() => Decision::Build(BuildReason::Repartitioned),
                None => Decision::Build(BuildReason::of_new_table(self.scope)),
            };
            // A damaged target fails the run in another way.
            let is_unreached = decision == Decision::Frozen(FrozenReason::ChangeNotApplied)
                && stored_target.as_ref().is_some_and(|stored| !stored.is_damaged(self.missing));
            let gates =
                if is_unreached { self.gates_on_unreached(&query.table.name, &dependencies, key) } else { Vec::new() };
            plan.add(key, decision, &target, stored_target);
            if !gates.is_empty() {
                // If the gate is ignored, the next run must not stop at the same change.
                plan.unreached.pop();
                plan.held.insert(key.clone(), target.version.clone());
                gates.into_iter().for_each(|gate| gate.add_to(&mut plan.gates));
            }
        }
        for (key, partition) in history.into_iter().filter(|(key, _)| !plan.build.contains_key(key)) {
            plan.kept.insert(key.clone(), partition.clone());
            plan.decisions.entry(key.clone()).or_insert(Decision::Frozen(FrozenReason::History));
        }
        plan.warn_of_unreached(&query.table.name);
        for input in &dependencies {
            plan.add_reads(input);
            self.gate_incomplete(&mut plan, &query.table.name, input, old);
        }
        Ok(plan)
    }

    /// Notes what a planned table has become, for the tables that read it.
    pub fn record(&mut self, query: &Query, plan: &TablePlan, new: &StoredTable, old: Option<&StoredTable>) {
        let without_upgrade =
            upgrade::undo(&plan.upgraded, new, old).map(|table| Box::new(Input::of_table(&table, old)));
        let (name, inputs) = (&query.table.name, || query.reads.iter().map(|name| &self.inputs[name]));
        let is_table = |name: &&String| self.sources.iter().all(|plan| plan.source.name != **name);
        let is_incomplete =
            !new.lacks.is_empty() || query.reads.iter().filter(is_table).any(|name| self.inputs[name].is_incomplete);
        let sources = inputs().flat_map(|input| &input.sources).cloned().collect();
        self.inputs
            .insert(name.clone(), Input { without_upgrade, is_incomplete, sources, ..Input::of_table(new, old) });
        let is_out_of_date = |decision: &&Decision| **decision == Decision::Keep(KeepReason::NotSelected);
        self.out_of_date += plan.decisions.values().filter(is_out_of_date).count();
        if plan.stays_behind_epoch {
            self.tables_behind_epoch.push(name.to_owned());
        }
    }

    /// How many targets of the recorded tables have changed, and are left by this run.
    pub fn out_of_date(&self) -> usize {
        self.out_of_date
    }

    /// If this run brings `old` to the present epoch: what must stay behind.
    pub fn upgrade_warning(&self, old: &Manifest) -> Option<String> {
        if !self.scope.takes_all_changes() || old.epoch == EPOCH {
            return None;
        }
        upgrade::warning(self.sources, &self.tables_behind_epoch)
    }

    /// A table whose `partition_by` has changed is built afresh. That is refused where it would lose history.
    fn unless_repartitioned<'t>(
        &self,
        query: &Query,
        stored: Option<&'t StoredTable>,
    ) -> Result<Option<&'t StoredTable>> {
        let Some(table) = stored.filter(|table| table.partition_by != query.table.partition_by) else {
            return Ok(stored);
        };
        let Some(source) = self.frozen_source(table) else { return Ok(None) };
        Err(Error::usage(
            format!(
                "the table `{}` cannot change its `partition_by`: it holds rows of `{source}` whose input is gone",
                query.table.name
            ),
            "undo the change and add a table that reads this one, or give that history up with --full-refresh",
        ))
    }

    /// `state` picks an input as it is, or as it would be without an upgrade.
    fn dependencies<'s>(
        &'s self,
        query: &'s Query,
        strategy: &Strategy,
        findings: &Findings,
        state: fn(&Input) -> &Input,
    ) -> Vec<Dependency<'s>> {
        let dependency = |name: &'s String| match findings.reach.as_ref().and_then(|reach| reach.get(name)) {
            Some(reach) => Dependency::by_lineage(name, state(&self.inputs[name]), reach),
            None => Dependency::new(query, name, state(&self.inputs[name]), strategy.partition_positions(name)),
        };
        query.reads.iter().map(dependency).collect()
    }
}

fn target_keys(dependencies: &[Dependency], whole: bool) -> BTreeSet<PartitionKey> {
    if whole { [PartitionKey::default()].into() } else { dependencies.iter().flat_map(Dependency::targets).collect() }
}

impl TablePlan {
    fn new(strategy: Strategy) -> Self {
        Self {
            strategy,
            decisions: BTreeMap::new(),
            build: BTreeMap::new(),
            reads: BTreeMap::new(),
            kept: BTreeMap::new(),
            lacks: BTreeMap::new(),
            held: BTreeMap::new(),
            waived: BTreeMap::new(),
            gates: Vec::new(),
            warnings: Vec::new(),
            upgraded: BTreeSet::new(),
            stays_behind_epoch: false,
            unreached: Vec::new(),
        }
    }

    pub fn build_reasons(&self) -> impl Iterator<Item = &BuildReason> {
        self.decisions.values().filter_map(|decision| match decision {
            Decision::Build(reason) => Some(reason),
            _ => None,
        })
    }

    /// The table's entry in the manifest, without the targets that are to be built.
    pub fn kept_table(&self, query: &Query, old: Option<&StoredTable>) -> StoredTable {
        let mut table = StoredTable {
            partitions: self.kept.clone(),
            lacks: self.lacks.clone(),
            held: self.held.clone(),
            waived: self.waived.clone(),
            partition_by: query.table.partition_by.clone(),
            ..StoredTable::default()
        };
        if let Some(old) = old {
            table.columns.clone_from(&old.columns);
            if !table.partitions.is_empty() {
                table.reads.clone_from(&old.reads);
            }
            if self.strategy.is_whole() && self.build.is_empty() {
                (table.whole, table.export, table.preview) =
                    (old.whole.clone(), old.export.clone(), old.preview.clone());
                table.built_with = old.built_with;
            }
        }
        table.reads.extend(query.reads.iter().cloned());
        table.reads.sort();
        table.reads.dedup();
        table
    }

    fn add(&mut self, key: &PartitionKey, decision: Decision, target: &Target, stored: Option<StoredTarget>) {
        let mut lacks = target.lacks;
        if let Decision::Build(reason) = &decision {
            self.build.insert(key.clone(), target.version.clone());
            if reason.is_upgrade() {
                self.upgraded.insert(key.clone());
            }
        } else if let Some(stored) = stored {
            lacks = stored.lacks;
            self.keep(key, &decision, target, &stored);
        }
        if lacks > 0 {
            self.lacks.insert(key.clone(), lacks);
        }
        self.decisions.insert(key.clone(), decision);
    }

    fn keep(&mut self, key: &PartitionKey, decision: &Decision, target: &Target, stored: &StoredTarget) {
        self.kept.extend(stored.partitions.iter().map(|&(key, partition)| (key.clone(), partition.clone())));
        if let Some(partition) = self.kept.get_mut(key).filter(|_| *decision == Decision::Keep(KeepReason::Untouched)) {
            (partition.same_rows_as, partition.version) = (Some(partition.rows_version()), target.version.clone());
        }
        let mut held_version = stored.held_version;
        if let Decision::Frozen(reason) = decision {
            self.stays_behind_epoch |= stored.has_other_epoch();
            match reason {
                FrozenReason::ChangeNotApplied => self.unreached.push(key.clone()),
                FrozenReason::UpgradeNotApplied => {
                    // Without this, the next run would take the upgraded input for a change by the user.
                    held_version = Some(target.version_until_due.as_ref().unwrap_or(&target.version));
                    // What stays behind an epoch has a warning of its own.
                    if !stored.has_other_epoch() {
                        self.unreached.push(key.clone());
                    }
                }
                FrozenReason::InputGone | FrozenReason::History => {}
            }
        }
        self.held.extend(held_version.map(|version| (key.clone(), version.clone())));
    }

    fn warn_of_unreached(&mut self, table: &str) {
        if self.unreached.is_empty() {
            return;
        }
        let targets =
            abbreviated_list(self.unreached.iter().map(|key| if key.is_whole() { "all of it" } else { key.as_str() }));
        self.warnings.push(format!(
            "{table}: a change cannot reach what is frozen, because input is gone, so this stays as it is: {targets}. \
             To fix this, restore the input"
        ));
    }

    fn add_reads(&mut self, input: &Dependency) {
        // Every target reads the same of an input that is read whole.
        let targets = self.build.keys().take(if input.is_by_target() { usize::MAX } else { 1 });
        let partitions = targets.filter_map(|target| input.read_by(target)).flat_map(|set| &set.partitions);
        let readable = partitions.filter(|(_, partition)| !partition.is_frozen).map(|(key, _)| (*key).clone());
        self.reads.insert(input.name.clone(), readable.collect());
    }
}
