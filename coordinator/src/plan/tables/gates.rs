//! The gates on tables: none is published without rows whose input is gone, or with rows that a change has not reached.

use std::collections::{BTreeMap, BTreeSet};

use thresher_base::wording::abbreviated_list;
use thresher_formats::output::PartitionKey;
use thresher_sql::Query;

use super::dependency::Dependency;
use super::{TablePlan, TablePlanner};
use crate::manifest::{StoredTable, TablePartition};
use crate::plan::gates::{Affected, Cause, Gate};
use crate::plan::partition_label;
use crate::plan::sources::SourcePlan;

impl TablePlanner<'_> {
    fn source(&self, name: &str) -> Option<&SourcePlan> {
        self.sources.iter().find(|plan| plan.source.name == name)
    }

    /// Gates what is built without frozen partitions, unless the user has let the table lack those before.
    pub(super) fn gate_incomplete(
        &self,
        plan: &mut TablePlan,
        table: &str,
        input: &Dependency,
        old: Option<&StoredTable>,
    ) {
        let Some(source) = self.source(input.name) else { return };
        let mut waived = old.and_then(|old| old.waived.get(input.name)).cloned().unwrap_or_default();
        waived.retain(|key| source.partitions.get(key).is_some_and(|partition| partition.decision.is_frozen()));
        // Every target reads the same of an input that is read whole.
        let targets = plan.build.keys().take(if input.is_by_target() { usize::MAX } else { 1 });
        let lacking = with_accepted_rows(source, targets.flat_map(|target| input.frozen_for(target)));
        let (known, new): (Affected, Affected) = lacking.into_iter().partition(|(key, _)| waived.contains(key));
        if !known.is_empty() {
            plan.warnings.push(format!(
                "{table} was built without these frozen partitions of the source {}, as --ignore-gates once allowed: {}",
                input.name,
                abbreviated_list(known.keys().map(|key| partition_label(&source.source, key)))
            ));
        }
        waived.extend(new.keys().cloned());
        plan.waived.extend((!waived.is_empty()).then(|| (input.name.clone(), waived)));
        plan.gates.extend(source.gate_on_no_files(table).filter(|_| !plan.build.is_empty()));
        if !new.is_empty() {
            plan.gates.push(Gate {
                source: input.name.clone(),
                cause: Cause::Incomplete { table: table.to_owned() },
                partitions: new,
            });
        }
    }

    /// The gates on a frozen target that a change cannot reach. Partitions that were frozen before rows were stored
    /// keep their tables, unless those would keep rows that are being removed.
    pub(super) fn gates_on_unreached(&self, table: &str, inputs: &[Dependency], target: &PartitionKey) -> Vec<Gate> {
        if !self.scope.takes_all_changes()
            && !inputs.iter().any(|input| input.is_changed_for(target) || input.may_be_changed())
        {
            return Vec::new();
        }
        let keeps_removed_rows = inputs.iter().any(|input| input.is_shrunk_for(target));
        let gate = |input: &Dependency| {
            let source = self.source(input.name)?;
            let frozen =
                input.frozen_for(target).filter(|key| keeps_removed_rows || !source.stored.partitions[*key].legacy);
            let partitions: Affected =
                frozen.map(|key| (key.clone(), source.stored.partitions[key].counts.accepted)).collect();
            let cause = Cause::Unreached { table: table.to_owned() };
            (!partitions.is_empty()).then(|| Gate { source: input.name.clone(), cause, partitions })
        };
        inputs.iter().filter_map(gate).collect()
    }

    /// The gate on a table that holds rows of frozen partitions in `history`, and now reads nothing that has them.
    pub(super) fn gate_on_abandoned(
        &self,
        query: &Query,
        old: &StoredTable,
        history: &BTreeMap<&PartitionKey, &TablePartition>,
    ) -> Option<Gate> {
        let reached: BTreeSet<_> = query.reads.iter().flat_map(|name| &self.inputs[name].sources).collect();
        let mut former = old.reads.iter().filter(|name| !reached.contains(name)).filter_map(|name| self.source(name));
        let source = former.find(|source| source.frozen().next().is_some())?;
        let holds_rows = history.values().any(|partition| !partition.files.is_empty());
        let cause = Cause::Abandoned { table: query.table.name.clone() };
        holds_rows.then(|| Gate {
            source: source.source.name.clone(),
            cause,
            partitions: with_accepted_rows(source, source.frozen()),
        })
    }
}

/// Those of the partitions that have any accepted rows, with their number.
fn with_accepted_rows<'a>(source: &SourcePlan, keys: impl Iterator<Item = &'a PartitionKey>) -> Affected {
    keys.map(|key| (key.clone(), source.stored.partitions[key].counts.accepted)).filter(|(_, rows)| *rows > 0).collect()
}
