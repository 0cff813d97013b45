//! What a run's page shows beyond its report. The run gathers it as it goes, and only the page keeps it.

use std::collections::BTreeMap;
use std::sync::Arc;

use thresher_common::quality::Counts;
use thresher_common::table::{SampleSpec, Samples, read_as_text};
use thresher_formats::output::{PartitionKey, withhold};
use thresher_job::{Job, Source};
use thresher_sql::{Program, Query};
use thresher_storage::FileRef;

use super::catch_render_panic;
use super::graph::Graph;
use super::rates::PartitionRates;
use super::rules::{CheckRule, FailedRule, rules_of};
use super::tables::SmallTable;
use crate::check_result::{CheckResult, CheckStatus};
use crate::manifest::{StoredFile, StoredSource, StoredTable};
use crate::report::PastRun;

/// Sample rows are kept for this many of a source's commonest reasons.
const MAX_SAMPLED_REASONS: usize = 20;
/// This many metrics are charted, each with this many partitions.
const MAX_SERIES: usize = 24;
const MAX_POINTS: usize = 90;
/// This many tables are shown in full, if they are within the limits below.
const MAX_TABLES: usize = 12;
const MAX_TABLE_ROWS: u64 = 100;
const MAX_TABLE_COLUMNS: usize = 24;
const MAX_TABLE_FILES: usize = 32;
const MAX_TABLE_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Details {
    pub(super) sources: BTreeMap<String, SourceDetails>,
    pub(super) tables: BTreeMap<String, SmallTable>,
    /// By subject and name, what each check demands.
    pub(super) rules: BTreeMap<(String, String), CheckRule>,
    /// The last results of some metrics, each with whether this run has judged it.
    pub(super) series: Vec<Vec<(CheckResult, bool)>>,
    /// Oldest first.
    pub(super) past: Vec<PastRun>,
    pub(super) graph: Graph,
}

pub(super) struct SourceDetails {
    pub source: Arc<Source>,
    pub samples: Vec<(SampleSpec, Samples)>,
    pub partitions: PartitionRates,
    /// Those of the partitions that stay as earlier runs judged them.
    pub kept: Counts,
}

impl Details {
    pub fn new(job: &Job, program: &Program, past: Vec<PastRun>) -> Self {
        let entry = |source: &Arc<Source>| {
            let (samples, partitions, kept) = Default::default();
            (source.name.clone(), SourceDetails { source: source.clone(), samples, partitions, kept })
        };
        Self {
            sources: job.sources.iter().map(entry).collect(),
            rules: rules_of(job),
            past,
            graph: Graph::of(job, program),
            ..Self::default()
        }
    }

    /// Chooses what to sample of a source: its commonest reasons, and those that stop the run in their own partitions.
    pub fn choose_sampled_reasons(
        &mut self,
        source: &Source,
        counts: &Counts,
        tripping: &[(String, PartitionKey)],
    ) -> Vec<SampleSpec> {
        let spec = |reason: &str| Some(FailedRule::of(source, reason)?.sampled(source, reason));
        let of_partition = |(reason, key): &(String, PartitionKey)| {
            Some(SampleSpec { partition: Some(key.clone()).filter(|key| !key.is_whole()), ..spec(reason)? })
        };
        let mut wanted: Vec<_> = tripping.iter().filter_map(of_partition).collect();
        let is_tripping = |reason: &str| tripping.iter().any(|(own, _)| own == reason);
        let reasons = counts.leading_reasons().into_iter().take(MAX_SAMPLED_REASONS);
        wanted.extend(reasons.filter(|(reason, _)| !is_tripping(reason)).filter_map(|(reason, _)| spec(reason)));
        if let Some(details) = self.sources.get_mut(&source.name) {
            details.samples = wanted.iter().map(|sampled| (sampled.clone(), Samples::default())).collect();
        }
        wanted
    }

    /// The sample rows of a reason in one partition, or with `None` in any.
    pub fn samples_of(&self, source: &str, reason: &str, key: Option<&PartitionKey>) -> Option<&(SampleSpec, Samples)> {
        let is_wanted =
            |spec: &SampleSpec| key.is_none_or(|key| key.is_whole() || spec.partition.as_ref() == Some(key));
        let mut found = self.sources.get(source)?.samples.iter();
        found.find(|(spec, samples)| spec.reason == reason && is_wanted(spec) && !samples.rows().is_empty())
    }

    /// Keeps the end of a metric's results, or the stretch in which this run has found one to fail.
    pub fn add_series(&mut self, mut results: Vec<(CheckResult, bool)>) {
        let has_failed = |(result, is_judged): &(CheckResult, bool)| *is_judged && result.status >= CheckStatus::Warned;
        let failure = results.iter().rposition(has_failed);
        results.truncate(failure.map_or(usize::MAX, |index| index + MAX_POINTS / 2));
        results.drain(..results.len().saturating_sub(MAX_POINTS));
        if results.iter().filter(|(result, _)| result.value.is_some()).count() > 1 {
            self.series.insert(if failure.is_some() { 0 } else { self.series.len() }, results);
            self.series.truncate(MAX_SERIES);
        }
    }

    /// Adds the sample rows that one task found, in the order of [`Self::choose_sampled_reasons`].
    pub fn add_samples(&mut self, source: &str, found: Vec<Samples>) {
        let known = self.sources.get_mut(source).into_iter().flat_map(|details| &mut details.samples);
        known.zip(found).for_each(|((_, samples), found)| samples.merge(found));
    }

    pub fn add_partitions(
        &mut self,
        source: &str,
        stored: &StoredSource,
        is_processed: impl Fn(&PartitionKey) -> bool,
    ) {
        if let Some(details) = self.sources.get_mut(source) {
            let kept = stored.partitions.iter().filter(|(key, _)| !is_processed(key));
            details.kept = Counts::sum(kept.map(|(_, partition)| &partition.counts));
            details.partitions = PartitionRates::of(&details.source, stored, is_processed);
        }
    }

    /// Keeps a table's rows if it is small. One that cannot be read is only listed.
    pub fn add_table(&mut self, query: &Query, table: &StoredTable, locate: impl Fn(&StoredFile) -> FileRef) {
        let is_small = (1..=MAX_TABLE_ROWS).contains(&table.files().map(|file| file.rows).sum())
            && query.schema.fields().len() <= MAX_TABLE_COLUMNS
            && table.files().count() <= MAX_TABLE_FILES
            && table.files().map(|file| file.size).sum::<u64>() <= MAX_TABLE_BYTES;
        if !is_small || self.tables.len() >= MAX_TABLES {
            return;
        }
        let mut files = Vec::new();
        for (key, partition) in &table.partitions {
            let file = |file: &StoredFile| file.readable_at(locate(file), key.clone());
            files.extend(partition.files.iter().map(file));
        }
        let small = catch_render_panic(|| {
            let mut rows = match &table.preview {
                Some(preview) => preview.rows.clone(),
                None => read_as_text(&query.schema, &files)?,
            };
            withhold(&mut rows, &query.sensitivity.columns);
            Ok(SmallTable::new(&query.schema, &query.partition_columns, &query.table.sql.text, rows))
        });
        if let Ok(small) = small {
            self.tables.insert(query.table.name.clone(), small);
        }
    }
}
