//! Finds the partitions that have none of the keys which a referenced source has gained or lost.
//!
//! The state has the referenced keys as they last were. Only a row that failed can have a key that is new.

use std::collections::{BTreeMap, BTreeSet};

use thresher_base::Result;
use thresher_common::plan::InputProvider;
use thresher_formats::output::PartitionKey;
use thresher_job::{Check, ColumnType, Job, Reference, Source};
use thresher_sql::quoted;

use crate::manifest::{SourcePartition, State, StoredFile};
use crate::plan::sources::{ReferenceChange, SourcePlan};
use crate::plan::stored_rows;
use crate::run::judge::Verdicts;
use crate::run::keeper::{Keeper, column_list};

const MAX_KEYS: u64 = 5_000_000;

/// Whether each partition of the source references all of another by values that may be kept.
fn is_followed(job: &Job, source: &Source, reference: &Reference) -> bool {
    let is_plain = |source: &Source, names: &[String]| {
        source
            .column_indices(names)
            .iter()
            .all(|&index| !source.columns[index].sensitive && source.columns[index].kind != ColumnType::Double)
    };
    let is_in_step = |target: &Source| {
        let pairs = |name: &String| {
            reference.pairs().any(|(own, other)| other == name && source.partition_names().contains(own))
        };
        !target.partition_columns.is_empty() && target.partition_names().iter().all(pairs)
    };
    !source.partition_columns.is_empty()
        && is_plain(source, &reference.on)
        && job
            .source(&reference.target)
            .is_some_and(|target| is_plain(target, reference.target_columns()) && !is_in_step(target))
}

pub(super) fn may_be_followed(job: &Job, source: &Source) -> bool {
    source.references().any(|(_, reference)| is_followed(job, source, reference))
}

/// By the position of each `references` among those of the source.
pub(super) fn compare(
    keeper: &mut Keeper,
    verdicts: &mut Verdicts,
    index: usize,
) -> Result<BTreeMap<usize, ReferenceChange>> {
    let (plans, mut changes) = (verdicts.plans, BTreeMap::new());
    let plan = &plans[index];
    for (position, (check, reference)) in plan.source.references().enumerate() {
        let Some(target) = verdicts.index_of(&reference.target) else { continue };
        if plan.partitions.len() < 2
            || !is_followed(keeper.context.job, &plan.source, reference)
            || plans[target].frozen().next().is_some()
        {
            continue;
        }
        let (name, referenced) = (format!("referenced-{position}"), &plans[target].source);
        let columns = referenced.column_indices(reference.target_columns());
        let types = Vec::from_iter(columns.iter().map(|&column| &referenced.columns[column]));
        let old = keeper.old(&name, &State::rules_of(&(&reference.target, types)));
        let versions = BTreeMap::from([(reference.target.clone(), plans[target].version())]);
        if old.files.is_some()
            && old.versions == versions
            && !plans[target].decisions().any(|(_, decision)| decision.changes_rows())
        {
            keeper.new.insert(name, old);
            continue;
        }
        let rows = verdicts.accepted(target, plans[target].partitions.keys())?;
        if rows.rows() > MAX_KEYS {
            continue;
        }
        let values =
            (0..).zip(reference.target_columns()).map(|(number, name)| format!("{} AS c{number}", quoted(name)));
        let (query, inputs) =
            Keeper::generated(&format!("SELECT DISTINCT {} FROM t", Vec::from_iter(values).join(", ")), [("t", rows)])?;
        let files = keeper.stored(&name, None, keeper.write(&query, &inputs, 0)?);
        if let Some((before, old_files)) = old.versions.get(&reference.target).zip(old.files.as_ref()) {
            let keys = Keys { keeper, schema: query.schema(), old: old_files, new: &files };
            changes.insert(
                position,
                ReferenceChange { before: before.clone(), untouched: keys.untouched(plan, check, reference)? },
            );
        }
        keeper.new.insert(name, State { files: Some(files), versions, ..old });
    }
    Ok(changes)
}

/// The referenced keys before and after.
struct Keys<'k> {
    keeper: &'k Keeper<'k>,
    schema: arrow::datatypes::SchemaRef,
    old: &'k [StoredFile],
    new: &'k [StoredFile],
}

impl Keys<'_> {
    fn untouched(&self, plan: &SourcePlan, check: &Check, reference: &Reference) -> Result<BTreeSet<PartitionKey>> {
        let (keeper, source) = (self.keeper, &plan.source);
        let is_intact = |stored: &SourcePartition| {
            stored.rules == plan.stored.rules
                && stored.all_files().all(|file| !keeper.baseline.missing.contains(&file.path))
        };
        let mut candidates = BTreeMap::from_iter(plan.stored.partitions.iter().filter(|(_, stored)| is_intact(stored)));
        let (came, went) = (self.only_in(self.new, self.old)?, self.only_in(self.old, self.new)?);
        if !went.is_empty() {
            candidates.retain(|_, stored| stored.rows.is_some());
            let files = candidates.values().flat_map(|stored| &stored.rows).flat_map(|rows| &rows.files);
            let splits = Vec::from_iter(
                files.map(|file| stored_rows::as_judged(file, file.in_output(&keeper.context.job.output))),
            );
            let rows = candidates.values().map(|stored| stored.counts.accepted).sum();
            let accepted =
                InputProvider::accepted(source, &Vec::from_iter(&splits), rows, &keeper.context.parallelism())?;
            let holding = self.holding(source, reference, accepted, &went)?;
            candidates.retain(|key, _| !holding.contains(&key.texts()));
        }
        let may_have_change = |stored: &SourcePartition| {
            !went.is_empty() || !came.is_empty() && stored.counts.checks.contains_key(&check.name)
        };
        let failed = candidates.iter().filter(|(_, stored)| may_have_change(stored));
        let failed = keeper.read_partitioned(
            &source.schema(),
            failed.flat_map(|(key, stored)| stored.files.iter().map(|file| (PartitionKey::clone(key), file))),
        )?;
        let holding = self.holding(source, reference, failed, &[came, went].concat())?;
        Ok(candidates.into_keys().filter(|key| !holding.contains(&key.texts())).cloned().collect())
    }

    /// Stages the keys that are in one list of files and not in the other.
    fn only_in(&self, one: &[StoredFile], other: &[StoredFile]) -> Result<Vec<StoredFile>> {
        let inputs = [("one", self.keeper.read(&self.schema, one)?), ("other", self.keeper.read(&self.schema, other)?)];
        let (query, inputs) = Keeper::generated("SELECT * FROM one EXCEPT SELECT * FROM other", inputs)?;
        Ok(self.keeper.stored("changed", None, self.keeper.write(&query, &inputs, 0)?))
    }

    /// The values of the partitions in which any of the `rows` has one of the `keys`.
    fn holding(
        &self,
        source: &Source,
        reference: &Reference,
        rows: InputProvider,
        keys: &[StoredFile],
    ) -> Result<BTreeSet<Vec<Option<String>>>> {
        if rows.rows() == 0 {
            return Ok(BTreeSet::new());
        }
        let on =
            Vec::from_iter((0..).zip(&reference.on).map(|(number, name)| format!("r.{} = k.c{number}", quoted(name))))
                .join(" AND ");
        let partition = column_list(&source.schema(), source.partition_columns.iter().copied());
        let sql = format!("SELECT DISTINCT {partition} FROM (SELECT r.* FROM r LEFT SEMI JOIN k ON {on})");
        let (query, inputs) = Keeper::generated(&sql, [("r", rows), ("k", self.keeper.read(&self.schema, keys)?)])?;
        Ok(self.keeper.collect(&query, &inputs, usize::MAX)?.rows.into_iter().collect())
    }
}
