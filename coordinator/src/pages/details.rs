//! What a run's page shows beyond its report. The run gathers it as it goes, and only the page keeps it.

use std::collections::BTreeMap;
use std::sync::Arc;

use thresher_common::quality::Counts;
use thresher_common::table::{Sampled, Samples, read_as_text};
use thresher_formats::output::PartitionKey;
use thresher_job::Source;
use thresher_sql::Query;
use thresher_storage::FileRef;

use super::contained;
use super::rates::Partitions;
use super::rules::Cause;
use super::tables::SmallTable;
use crate::report::PastRun;
use crate::store::manifest::{StoredFile, StoredSource, StoredTable};

/// The commonest reasons of a source have samples.
const SAMPLED_REASONS: usize = 20;
/// So many tables are shown in full, if they are within the limits below.
const TABLES: usize = 12;
const TABLE_ROWS: u64 = 100;
const TABLE_COLUMNS: usize = 24;
const TABLE_FILES: usize = 32;
const TABLE_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Details {
    pub(super) sources: BTreeMap<String, SourceDetails>,
    pub(super) tables: BTreeMap<String, SmallTable>,
    /// Oldest first.
    pub(super) past: Vec<PastRun>,
}

pub(super) struct SourceDetails {
    pub source: Arc<Source>,
    pub samples: Vec<(Sampled, Samples)>,
    pub partitions: Partitions,
}

impl Details {
    pub fn new(sources: &[Arc<Source>], past: Vec<PastRun>) -> Self {
        let entry = |source: &Arc<Source>| {
            let details =
                SourceDetails { source: source.clone(), samples: Vec::new(), partitions: Partitions::default() };
            (source.name.clone(), details)
        };
        Self { sources: sources.iter().map(entry).collect(), tables: BTreeMap::new(), past }
    }

    /// Chooses the reasons of a source that are to have samples.
    pub fn want_samples(&mut self, source: &Source, counts: &Counts) -> Vec<Sampled> {
        let reasons = counts.leading_reasons().into_iter().take(SAMPLED_REASONS);
        let wanted: Vec<_> =
            reasons.filter_map(|(reason, _)| Some(Cause::of(source, reason)?.sampled(source, reason))).collect();
        if let Some(details) = self.sources.get_mut(&source.name) {
            details.samples = wanted.iter().map(|sampled| (sampled.clone(), Samples::default())).collect();
        }
        wanted
    }

    /// Takes what one task found, in the order of [`Self::want_samples`].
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
            details.partitions = Partitions::of(&details.source, stored, is_processed);
        }
    }

    /// Keeps a table's rows if it is small. One that cannot be read is only listed.
    pub fn add_table(&mut self, query: &Query, table: &StoredTable, locate: impl Fn(&StoredFile) -> FileRef) {
        let is_small = (1..=TABLE_ROWS).contains(&table.files().map(|file| file.rows).sum())
            && query.schema.fields().len() <= TABLE_COLUMNS
            && table.files().count() <= TABLE_FILES
            && table.files().map(|file| file.size).sum::<u64>() <= TABLE_BYTES;
        if !is_small || self.tables.len() >= TABLES {
            return;
        }
        let mut files = Vec::new();
        for (key, partition) in &table.partitions {
            let file = |file: &StoredFile| file.readable_at(locate(file), key.clone());
            files.extend(partition.files.iter().map(file));
        }
        let small = contained(|| {
            let rows = match &table.preview {
                Some(preview) => preview.rows.clone(),
                None => read_as_text(&query.schema, &files)?,
            };
            Ok(SmallTable::new(&query.schema, &query.partition_columns, &query.table.sql.text, rows))
        });
        self.tables.extend(small.ok().map(|small| (query.table.name.clone(), small)));
    }
}
