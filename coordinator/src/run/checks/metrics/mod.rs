//! `metric` and `newest`: a number for each partition, which is computed once and stored.

mod bounds;
mod newest;

use std::collections::{BTreeMap, BTreeSet};

use thresher_base::{Error, Result};
use thresher_formats::output::PartitionKey;
use thresher_sql::{Assertion, Compiled, Metric, Statement, quoted};

use super::inputs::Part;
use super::{Judging, not_computable};
use crate::manifest::{Measured, StoredCheck};

type Parts = BTreeMap<PartitionKey, Part>;

/// One check on its way to a verdict.
struct Pending<'a> {
    check: &'a Compiled<Assertion>,
    metric: &'a Metric,
    entry: StoredCheck,
    /// The partitions that it must judge.
    due: BTreeSet<PartitionKey>,
    values: BTreeMap<PartitionKey, Measured>,
    /// The partitions that a query must compute it for.
    wanted: BTreeSet<PartitionKey>,
    /// What to say of each partition on whose rows that query failed.
    errors: BTreeMap<PartitionKey, String>,
}

impl Pending<'_> {
    fn value(&self, key: &PartitionKey) -> Measured {
        self.values.get(key).copied().unwrap_or_default()
    }

    /// A value as the manifest may have it.
    fn storable(&self, value: Measured) -> Measured {
        if self.metric.is_sensitive() && !value.is_unknown() { Measured::Withheld } else { value }
    }
}

impl<'a> Judging<'_, 'a> {
    pub(super) fn judge_metrics(&mut self) -> Result<()> {
        let checks: Vec<_> =
            self.subject.checks.iter().filter_map(|check| Some((check, check.rule.metric()?))).collect();
        if checks.is_empty() {
            return Ok(());
        }
        let parts = self.measured_parts(checks.iter().map(|(check, _)| *check))?;
        let mut pending: Vec<Pending> =
            checks.into_iter().map(|(check, metric)| self.pending(check, metric, &parts)).collect();
        let mut open = Vec::from_iter(pending.iter_mut().filter(|pending| !pending.wanted.is_empty()));
        self.compute(&mut open, &parts.keys().cloned().collect())?;
        for mut pending in pending {
            pending.due.extend(pending.errors.keys().cloned());
            match &pending.check.rule {
                Assertion::Metric(_, bounds) => self.judge_bounds(&mut pending, bounds, &parts)?,
                Assertion::Newest(_, within) => self.judge_newest(&mut pending, within, &parts),
                Assertion::NoRows(..) | Assertion::Equals { .. } => {}
            }
            self.stored.checks.insert(pending.check.name.clone(), pending.entry);
        }
        Ok(())
    }

    /// The partitions that have a metric each. A subject without any has one, with no rows.
    fn measured_parts(&mut self, checks: impl Iterator<Item = &'a Compiled<Assertion>>) -> Result<Parts> {
        let mut parts = self.parts(&self.subject.name);
        if let Some(whole) = parts.get(&PartitionKey::default()).filter(|_| !self.subject.partition_columns.is_empty())
        {
            parts = self.partitions_in_files(whole, checks)?.into_iter().map(|key| (key, whole.clone())).collect();
        }
        if parts.is_empty() && self.context.request.scope.reads_new_input() {
            let version = self.version_of(&self.subject.name);
            parts
                .insert(PartitionKey::default(), Part { version, is_fresh: false, is_readable: true, has_rows: false });
        }
        Ok(parts)
    }

    /// The partitions of a source whose files hold its partition columns, and which a run therefore takes as one.
    fn partitions_in_files(
        &mut self,
        whole: &Part,
        checks: impl Iterator<Item = &'a Compiled<Assertion>>,
    ) -> Result<BTreeSet<PartitionKey>> {
        let judged = checks.filter_map(|check| self.old.checks.get(&check.name)).flat_map(|old| &old.partitions);
        let known = judged.filter(|(key, judgement)| !key.is_whole() && judgement.version == whole.version);
        let known: BTreeSet<_> = known.map(|(key, _)| key.clone()).collect();
        if !known.is_empty() && !whole.is_fresh || !whole.is_readable {
            return Ok(known);
        }
        let subject = self.subject;
        let columns = Vec::from_iter(subject.column_names(&subject.partition_columns).iter().map(|name| quoted(name)));
        let sql = format!("SELECT DISTINCT {} FROM checked", columns.join(", "));
        let query = Statement::generated(&sql, [("checked".into(), subject.schema.clone())])?;
        let rows = self.all_rows_of(&subject.name)?;
        let found = self.collect(&query, &self.begin([("checked", rows)]), usize::MAX, false)?;
        Ok(found.rows.iter().map(|row| self.key_of(row)).collect())
    }

    fn pending(&self, check: &'a Compiled<Assertion>, metric: &'a Metric, parts: &Parts) -> Pending<'a> {
        let bounds = if let Assertion::Metric(_, bounds) = &check.rule { Some(bounds) } else { None };
        let (entry, mut due, mut values) = (Self::blank_entry(check, bounds), BTreeSet::new(), BTreeMap::new());
        for (key, part) in parts {
            let standing = self.standing(check, &entry, key, &part.version);
            if part.is_fresh || standing.is_none_or(|judgement| judgement.value.is_unknown() && part.is_readable) {
                due.insert(key.clone());
            }
            let stored = self.judgement(check, key).filter(|judgement| {
                judgement.version == part.version && !(part.is_readable && (part.is_fresh || check.volatile))
            });
            let measured = || self.measurements.value(&self.subject.name, key, metric).map(Measured::Value);
            values.extend(stored.map(|judgement| judgement.value).or_else(measured).map(|value| (key.clone(), value)));
        }
        // Only a sensitive metric lacks the values of partitions that are not due.
        let needs_all = bounds.is_none_or(|bounds| bounds.like_previous.is_some() && !due.is_empty());
        let is_wanted = |(key, part): &(&PartitionKey, &Part)| {
            part.is_readable
                && (needs_all || due.contains(*key))
                && !matches!(values.get(*key), Some(Measured::Value(_)))
        };
        let wanted = parts.iter().filter(is_wanted).map(|(key, _)| key.clone()).collect();
        Pending { check, metric, entry, due, values, wanted, errors: BTreeMap::new() }
    }

    /// Computes all that these checks want among `keys`, in one query. If that fails, smaller queries find which check
    /// fails in which partition, so that the others get the verdict that a run of their own would give them.
    fn compute(&mut self, checks: &mut [&mut Pending], keys: &BTreeSet<PartitionKey>) -> Result<()> {
        let wanted = checks.iter().flat_map(|pending| pending.wanted.intersection(keys));
        let mut keys: BTreeSet<PartitionKey> = wanted.cloned().collect();
        if keys.is_empty() {
            return Ok(());
        }
        let metrics = Vec::from_iter(checks.iter().map(|pending| pending.metric));
        let found = match (self.query_metrics(&metrics, &keys), &mut *checks) {
            (Ok(found), _) => found,
            (Err(Error::Query { cause, remedy, .. }), [only]) => {
                let is_read_whole = self.parts(&self.subject.name).contains_key(&PartitionKey::default());
                if let Some(middle) =
                    keys.iter().nth(keys.len() / 2).filter(|_| keys.len() > 1 && !is_read_whole).cloned()
                {
                    let later = keys.split_off(&middle);
                    return [keys, later].iter().try_for_each(|half| self.compute(checks, half));
                }
                let message = not_computable(&only.check.name, &cause, &remedy);
                only.errors.extend(keys.into_iter().map(|key| (key, message.clone())));
                return Ok(());
            }
            (Err(Error::Query { .. }), several) => {
                return several.chunks_mut(1).try_for_each(|one| self.compute(one, &keys));
            }
            (Err(error), _) => return Err(error),
        };
        for (index, pending) in checks.iter_mut().enumerate() {
            let has_empty = pending.wanted.intersection(&keys).any(|key| !found.contains_key(key));
            let of_no_rows = if has_empty { self.value_of_no_rows(pending.metric)? } else { None };
            let value = |key: &PartitionKey| Measured::Value(found.get(key).map_or(of_no_rows, |values| values[index]));
            pending.values.extend(pending.wanted.intersection(&keys).map(|key| (key.clone(), value(key))));
        }
        Ok(())
    }

    /// The metrics of each of these partitions that has rows.
    fn query_metrics(
        &mut self,
        metrics: &[&Metric],
        keys: &BTreeSet<PartitionKey>,
    ) -> Result<BTreeMap<PartitionKey, Vec<Option<f64>>>> {
        let (subject, whole) = (self.subject, PartitionKey::default());
        // A source that is one partition has all its rows under that key.
        let rows = self.rows_of(&subject.name, keys.iter().chain((!keys.contains(&whole)).then_some(&whole)))?;
        let group_by = subject.column_names(&subject.partition_columns);
        let reads_sensitive = metrics.iter().any(|metric| metric.sensitivity.is_read);
        let query = Metric::query(&subject.name, metrics, &group_by);
        let found = self.collect(&query, &self.begin([(&subject.name, rows)]), usize::MAX, reads_sensitive)?;
        let numbers = |row: &[Option<String>]| row[group_by.len()..].iter().map(number).collect::<Result<_>>();
        found.rows.iter().map(|row| Ok((self.key_of(row), numbers(row)?))).collect()
    }

    /// A metric that fails without rows, as a ratio to their number does, has no value.
    fn value_of_no_rows(&mut self, metric: &Metric) -> Result<Option<f64>> {
        let value = match metric.mergeable(self.context.now) {
            Some(mergeable) => mergeable.merge(std::iter::empty()).ok().flatten(),
            None => {
                let name = &self.subject.name;
                let nothing = self.rows_of(name, std::iter::empty())?;
                match self.collect(&Metric::query(name, &[metric], &[]), &self.begin([(name, nothing)]), 1, false) {
                    Ok(found) => found.rows.iter().flatten().map(number).next().transpose()?.flatten(),
                    Err(Error::Query { .. }) => None,
                    Err(error) => return Err(error),
                }
            }
        };
        Ok(value.filter(|value| value.is_finite()))
    }
}

fn number(text: &Option<String>) -> Result<Option<f64>> {
    text.as_ref().map(|text| text.parse().map_err(|_| Error::internal("a metric is no number"))).transpose()
}
