//! What building the tables finds out on the way, so that most checks need no pass of their own.
//!
//! A source is measured by the first table that reads it, and a table while it is written. What is not known here is
//! computed by a query.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use thresher_base::Result;
use thresher_base::parallel::try_map;
use thresher_common::measure::{Measure, MetricStates};
use thresher_common::plan::InputProvider;
use thresher_common::quality::{KeySender, MeasuredSplits};
use thresher_common::table::WrittenFile;
use thresher_formats::output::PartitionKey;
use thresher_sql::{Metric, Query, RowRule, Subject};
use thresher_storage as storage;

use crate::manifest::StoredTable;
use crate::run::Context;
use crate::run::judge::{Reach, Verdicts};

#[derive(Default)]
pub struct Measurements {
    /// By source or table.
    measured: HashMap<String, Measured>,
    /// The sources' partitions that are still to be measured, each with the numbers of its splits.
    awaited: Vec<(usize, PartitionKey, Vec<u32>)>,
    splits: HashMap<u32, MetricStates>,
    /// The staged files that `splits` were read from.
    files: HashSet<String>,
    /// For each table whose keys were compared, the partitions that were written, unless two rows had one key.
    unique: HashMap<String, BTreeSet<PartitionKey>>,
}

struct Measured {
    measure: Arc<Measure>,
    partitions: BTreeMap<PartitionKey, Vec<MetricStates>>,
}

/// What is to be found out about a table's rows while they are written.
#[derive(Default)]
pub struct Observed {
    pub measure: Option<Arc<Measure>>,
    pub key: Vec<usize>,
}

impl Measurements {
    pub(super) fn new(context: &Context, verdicts: &mut Verdicts) -> Self {
        let (mut this, mut numbers) = (Self::default(), 0..);
        for subject in context.subjects() {
            let of_rows = subject.row_checks.iter().filter_map(|check| match &check.rule {
                RowRule::Expect(metric) => Some(&**metric),
                RowRule::Key | RowRule::References(_) => None,
            });
            let metrics = subject.checks.iter().filter_map(|check| check.rule.metric()).chain(of_rows);
            let Some(measure) =
                Measure::new((&subject.name, &subject.schema), metrics, &context.job.params, context.now)
            else {
                continue;
            };
            this.measured
                .insert(subject.name.clone(), Measured { measure: Arc::new(measure), partitions: BTreeMap::new() });
            let Some(index) = verdicts.index_of(&subject.name) else { continue };
            // Where files hold the partition columns, a split has rows of several partitions.
            let is_own = |key: &&PartitionKey| key.is_whole() == subject.partition_columns.is_empty();
            let keys: Vec<_> =
                verdicts.changed(index, Reach::Processed).into_iter().map(|(key, _)| key).filter(is_own).collect();
            for key in keys {
                let splits = verdicts.splits_mut(index, key).zip(numbers.by_ref());
                this.awaited.push((
                    index,
                    key.clone(),
                    splits.map(|(split, number)| *split.measured_as.insert(number)).collect(),
                ));
            }
        }
        this
    }

    /// Has a source's rows measured when they are read.
    pub fn measuring(&self, context: &Context, source: &str, mut rows: InputProvider) -> InputProvider {
        let measured = self.measured.get(source).filter(|_| !self.awaited.is_empty());
        rows.measure = measured.map(|measured| (measured.measure.clone(), context.staged.clone()));
        rows
    }

    /// Takes in what tasks have staged since the last call.
    pub fn add_sources(&mut self, context: &Context, verdicts: &mut Verdicts) -> Result<()> {
        if self.awaited.is_empty() {
            return Ok(());
        }
        let staged = &context.staged;
        let mut names = storage::names(staged)?;
        names.retain(|name| name.ends_with(MeasuredSplits::EXTENSION) && self.files.insert(name.clone()));
        for json in try_map(&names, |name| storage::read_all(&staged.join(name)))? {
            // A task that was killed may have left half a file.
            self.splits.extend(serde_json::from_slice::<MeasuredSplits>(&json).unwrap_or_default().0);
        }
        let is_complete =
            |(.., splits): &mut (_, _, Vec<u32>)| splits.iter().all(|split| self.splits.contains_key(split));
        for (index, key, splits) in Vec::from_iter(self.awaited.extract_if(.., is_complete)) {
            verdicts.splits_mut(index, &key).for_each(|split| split.measured_as = None);
            if let Some(measured) = self.measured.get_mut(&verdicts.plans[index].source.name) {
                measured.partitions.insert(key, splits.iter().filter_map(|split| self.splits.remove(split)).collect());
            }
        }
        Ok(())
    }

    /// `kept` has the table's partitions that are not built.
    pub fn of_table(&mut self, context: &Context, query: &Query, kept: &StoredTable) -> Observed {
        let name = &query.table.name;
        let is_comparable = |subject: &&Subject| {
            let can_hash =
                subject.key.iter().all(|&column| KeySender::can_hash(subject.schema.field(column).data_type()));
            can_hash && !subject.key.is_empty() && (has_key_within_partitions(subject) || kept.files().next().is_none())
        };
        let key = context.program.subject(name).filter(is_comparable).map(|subject| subject.key.clone());
        if key.is_some() {
            self.unique.insert(name.clone(), BTreeSet::new());
        }
        Observed {
            measure: self.measured.get(name).map(|measured| measured.measure.clone()),
            key: key.unwrap_or_default(),
        }
    }

    pub fn add_table(&mut self, query: &Query, kept: &StoredTable, written: &[WrittenFile], has_duplicates: bool) {
        let name = &query.table.name;
        // A partition that stays does not get these files.
        let written = || written.iter().filter(|file| !kept.partitions.contains_key(&file.partition));
        if let Some(unique) = self.unique.get_mut(name).filter(|_| !has_duplicates) {
            unique.extend(written().map(|file| file.partition.clone()));
        }
        if let Some(Measured { partitions, .. }) = self.measured.get_mut(name) {
            written().for_each(|file| partitions.entry(file.partition.clone()).or_default().push(file.metrics.clone()));
        }
    }

    /// The outer `None` says that it is not known.
    pub(super) fn value(&self, subject: &str, key: &PartitionKey, metric: &Metric) -> Option<Option<f64>> {
        let Measured { measure, partitions } = self.measured.get(subject)?;
        measure.merge(&metric.spec, partitions.get(key).filter(|states| !states.is_empty())?)
    }

    /// Whether it is known that no row of the partition shares its key with another row of the table.
    pub(super) fn is_unique(&self, table: &str, key: &PartitionKey) -> bool {
        self.unique.get(table).is_some_and(|partitions| partitions.contains(key))
    }
}

/// Whether two rows with the same key lie in the same partition.
pub(super) fn has_key_within_partitions(subject: &Subject) -> bool {
    subject.partition_columns.iter().all(|column| subject.key.contains(column))
}
