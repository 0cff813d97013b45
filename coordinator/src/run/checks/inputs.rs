//! The rows that checks read, as the run would publish them, and the queries that read those.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use thresher_base::digest::Digest;
use thresher_base::wording::{abbreviated_list, truncate_chars};
use thresher_base::{Error, Result};
use thresher_common::plan::{InputProvider, Step, StepExec};
use thresher_common::step::message::parse_json_messages;
use thresher_common::table::{Collect, Collected};
use thresher_formats::output::{PartitionKey, Preview, withhold};
use thresher_sql::{Calendar, Statement, Subject};

use super::Judging;
use crate::plan::checks::day_in;
use crate::plan::partition_label;
use crate::run::build::stored_rows;

pub(super) const SAMPLE_ROWS: usize = 5;
const SAMPLE_COLUMNS: usize = 24;

pub(super) type Providers = HashMap<String, Arc<dyn TableProvider>>;

/// One partition of a source or a table.
#[derive(Clone)]
pub(super) struct Part {
    /// A digest of its rows.
    pub version: Digest,
    /// Whether this run has processed or built it.
    pub is_fresh: bool,
    pub is_readable: bool,
    pub has_rows: bool,
}

impl<'a> Judging<'_, 'a> {
    pub(super) fn subject_named(&self, name: &str) -> Result<&'a Subject> {
        self.context.program.subject(name).ok_or_else(|| Error::internal(format!("a check reads the unknown {name}")))
    }

    pub(super) fn parts(&self, name: &str) -> BTreeMap<PartitionKey, Part> {
        let Some(index) = self.verdicts.index_of(name) else {
            let partitions = self.new.tables.get(name).into_iter().flat_map(|table| &table.partitions);
            let part = |files: &[crate::manifest::StoredFile]| Part {
                // Files get new names whenever they are written.
                version: Digest::of(&Vec::from_iter(files.iter().map(|file| &file.path))),
                is_fresh: files.iter().any(|file| file.staged.is_some()),
                is_readable: true,
                has_rows: files.iter().any(|file| file.rows > 0),
            };
            return partitions.map(|(key, partition)| (key.clone(), part(&partition.files))).collect();
        };
        let plan = &self.verdicts.plans[index];
        let parts = plan.partitions.iter().map(|(key, partition)| {
            // A change that this run leaves for later counts only once a table has read it.
            let stored = plan.stored.partitions.get(key).filter(|_| self.verdicts.get(index, key).is_none());
            let version = stored.map_or(&partition.version, |stored| &stored.version).clone();
            let is_readable = !partition.decision.is_frozen() && version == partition.version;
            let recorded = self.new.sources.get(name).and_then(|source| source.partitions.get(key));
            let has_rows = recorded.is_some_and(|recorded| recorded.counts.accepted > 0);
            (key.clone(), Part { version, is_fresh: partition.decision.changes_rows(), is_readable, has_rows })
        });
        parts.collect()
    }

    /// A digest of all rows of a source or a table.
    pub(super) fn version_of(&self, name: &str) -> Digest {
        let versions: Vec<(PartitionKey, Digest)> = match self.verdicts.index_of(name) {
            Some(index) => {
                let partitions = self.verdicts.plans[index].partitions.iter();
                partitions.map(|(key, partition)| (key.clone(), partition.version.clone())).collect()
            }
            None => self.parts(name).into_iter().map(|(key, part)| (key, part.version)).collect(),
        };
        Digest::of(&versions)
    }

    /// Why a check cannot read all rows of these sources and tables, if it cannot.
    pub(super) fn obstacle<'n>(&self, check: &str, names: impl IntoIterator<Item = &'n String>) -> Option<String> {
        let mut plans = names.into_iter().filter_map(|name| Some(&self.verdicts.plans[self.verdicts.index_of(name)?]));
        let plan = plans.find(|plan| plan.frozen().next().is_some())?;
        Some(format!(
            "`{check}` cannot be judged, because the input of `{}` is gone and its rows are not stored for {}; \
             restore that input, or check against a table that holds those rows",
            plan.source.name,
            abbreviated_list(plan.frozen().map(|key| partition_label(&plan.source, key)))
        ))
    }

    pub(super) fn rows_of<'k>(
        &mut self,
        name: &str,
        keys: impl Iterator<Item = &'k PartitionKey> + Clone,
    ) -> Result<InputProvider> {
        if let Some(index) = self.verdicts.index_of(name) {
            return self.verdicts.accepted(index, keys);
        }
        let table = self.new.tables.get(name);
        let partitions = keys.filter_map(|key| table?.partitions.get_key_value(key));
        stored_rows(self.context, name, &self.subject_named(name)?.schema, partitions)
    }

    pub(super) fn all_rows_of(&mut self, name: &str) -> Result<InputProvider> {
        self.rows_of(name, self.parts(name).keys())
    }

    /// Starts a stage of the subject's checks that reads these inputs, under these names.
    pub(super) fn begin(&self, inputs: impl IntoIterator<Item = (impl Into<String>, InputProvider)>) -> Providers {
        let inputs: Vec<_> = inputs.into_iter().collect();
        let bytes = inputs.iter().map(|(_, input)| input.bytes()).sum();
        match self.has_begun.replace(true) {
            true => self.context.host.meter.begin(&self.stage(), bytes),
            false => self.context.begin_stage(&self.stage(), bytes),
        }
        inputs.into_iter().map(|(name, input)| (name.into(), Arc::new(input) as _)).collect()
    }

    pub(super) fn stage(&self) -> String {
        format!("checking {}", self.subject.name)
    }

    /// Counts a query's rows, and gives the first `limit` in the order of their values.
    pub(super) fn collect(
        &self,
        query: &Statement,
        inputs: &Providers,
        limit: usize,
        reads_sensitive: bool,
    ) -> Result<Collected> {
        let (context, stage) = (self.context, self.stage());
        context.with_session(|session| {
            let mut rows = futures::executor::block_on(query.plan(&stage, session, inputs, context.now))?;
            if rows.output_partitioning().partition_count() != 1 {
                rows = Arc::new(CoalescePartitionsExec::new(rows));
            }
            let plan = StepExec::plan(format!("check {}", self.subject.name), Step::Collect(Collect { limit }), rows);
            let mut collected =
                parse_json_messages::<Collected>(&context.execute_sql(&stage, plan, reads_sensitive)?)?;
            collected
                .pop()
                .filter(|_| collected.is_empty())
                .ok_or_else(|| Error::internal("a check's rows were not counted once"))
        })
    }

    /// The partition that the first values of a row name, which are those of the subject's partition columns.
    pub(super) fn key_of(&self, row: &[Option<String>]) -> PartitionKey {
        let names = self.subject.column_names(&self.subject.partition_columns);
        PartitionKey::new(names.iter().map(String::as_str).zip(row.iter().map(Option::as_deref)))
    }

    /// A partition of the subject, as a report names it.
    pub(super) fn label(&self, key: &PartitionKey) -> Option<String> {
        let Subject { name, calendar, partition_columns, .. } = self.subject;
        let is_day = matches!(calendar, Some(Calendar::Parts(_))) && partition_columns.len() == 3;
        (!key.is_whole()).then(|| match (self.context.job.source(name), day_in(*calendar, key).filter(|_| is_day)) {
            (Some(source), _) => partition_label(source, key),
            (None, Some(day)) => format!("date={day}"),
            (None, None) => key.to_string(),
        })
    }
}

/// Rows as a result shows them.
pub(super) fn samples(mut columns: Vec<String>, mut rows: Vec<Vec<Option<String>>>, sensitive: &[bool]) -> Preview {
    withhold(&mut rows, sensitive);
    columns.truncate(SAMPLE_COLUMNS);
    for row in &mut rows {
        row.truncate(SAMPLE_COLUMNS);
        row.iter_mut().flatten().for_each(|cell| *cell = truncate_chars(cell, Preview::CELL_CHARS));
    }
    Preview { columns, rows }
}

/// SQL that gives one form of zero and one of NaN. Each has several, which would be grouped apart.
pub(super) fn canonical_float(value: &str) -> String {
    format!("CASE WHEN isnan({value}) THEN CAST('NaN' AS DOUBLE) ELSE {value} + CAST(0 AS DOUBLE) END")
}
