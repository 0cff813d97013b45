//! What a run's page shows beyond its report. The run gathers it as it goes, and only the page keeps it.

use std::collections::BTreeMap;
use std::sync::Arc;

use thresher_common::quality::Counts;
use thresher_common::table::{SampleSpec, Samples, read_as_text};
use thresher_formats::output::PartitionKey;
use thresher_job::Source;
use thresher_sql::Query;
use thresher_storage::FileRef;

use super::catch_render_panic;
use super::rates::PartitionRates;
use super::rules::FailedRule;
use super::tables::SmallTable;
use crate::manifest::{StoredFile, StoredSource, StoredTable};
use crate::report::PastRun;

/// Sample rows are kept for this many of a source's commonest reasons.
const MAX_SAMPLED_REASONS: usize = 20;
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
    /// Oldest first.
    pub(super) past: Vec<PastRun>,
}

pub(super) struct SourceDetails {
    pub source: Arc<Source>,
    pub samples: Vec<(SampleSpec, Samples)>,
    pub partitions: PartitionRates,
}

impl Details {
    pub fn new(sources: &[Arc<Source>], past: Vec<PastRun>) -> Self {
        let entry = |source: &Arc<Source>| {
            let details =
                SourceDetails { source: source.clone(), samples: Vec::new(), partitions: PartitionRates::default() };
            (source.name.clone(), details)
        };
        Self { sources: sources.iter().map(entry).collect(), tables: BTreeMap::new(), past }
    }

    /// Chooses the reasons of a source for which sample rows are collected.
    pub fn choose_sampled_reasons(&mut self, source: &Source, counts: &Counts) -> Vec<SampleSpec> {
        let reasons = counts.leading_reasons().into_iter().take(MAX_SAMPLED_REASONS);
        let wanted: Vec<_> =
            reasons.filter_map(|(reason, _)| Some(FailedRule::of(source, reason)?.sampled(source, reason))).collect();
        if let Some(details) = self.sources.get_mut(&source.name) {
            details.samples = wanted.iter().map(|sampled| (sampled.clone(), Samples::default())).collect();
        }
        wanted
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
            let rows = match &table.preview {
                Some(preview) => preview.rows.clone(),
                None => read_as_text(&query.schema, &files)?,
            };
            Ok(SmallTable::new(&query.schema, &query.partition_columns, &query.table.sql.text, rows))
        });
        if let Ok(small) = small {
            self.tables.insert(query.table.name.clone(), small);
        }
    }
}
