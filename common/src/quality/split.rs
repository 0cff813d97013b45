//! Splits, and reading them with the values that their folders give.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, StringViewArray, UInt32Array};
use arrow::compute::take;
use serde::{Deserialize, Serialize};
use thresher_base::{OrInternal, Result};
use thresher_formats::input::{Batch, FileRange, Findings, Marks, Need, RangeReader};
use thresher_formats::output::TableFile;
use thresher_formats::value::{ColumnBuilder, Values};
use thresher_job::Source;
use thresher_storage::unique_name;

use super::Counts;
use super::verdict::StagedVerdict;
use crate::scan::Known;
use crate::step::TaskMetrics;

/// Consecutive file ranges of one partition. A row's position is its split and its index in that.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Split {
    /// Orders the splits of a partition as their rows are ordered.
    pub id: u32,
    pub files: Vec<PartitionedFile>,
    /// For each reference that was joined and not broadcast, a verdict on that check alone.
    pub joined: Vec<(usize, StagedVerdict)>,
    /// The hashes of the keys for which another partition has the row that counts.
    pub displaced: Vec<TableFile>,
    /// The hashes of the [`Source::deciding_columns`] of the rows whose key another row keeps.
    pub outranked: Vec<TableFile>,
}

/// A file range with the values that its folders give.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PartitionedFile {
    pub file_range: FileRange,
    /// The file's path, relative to the job's input.
    pub name: String,
    /// The index and the text of each column that the file's folders give.
    pub path_values: Vec<(usize, String)>,
    /// This and `first_line` are known only once the range is judged.
    pub rows: u64,
    pub first_line: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct JudgedSplit {
    /// Names its accepted rows in a cache. A split that is judged again gets another.
    pub id: String,
    pub split: Split,
    /// For some columns, the least and the greatest number that judging saw.
    pub ranges: Vec<(usize, (i128, i128))>,
    pub verdict: Option<StagedVerdict>,
    pub counts: Counts,
    /// If its metrics are wanted, a number that no other split of the run has.
    pub measured_as: Option<u32>,
}

impl JudgedSplit {
    pub fn new(split: Split, verdict: Option<StagedVerdict>, counts: Counts) -> Self {
        let id = unique_name() + &unique_name();
        Self { id, split, ranges: Vec::new(), verdict, counts, measured_as: None }
    }

    pub(super) fn known(&self, source: &Source, column: usize) -> Known {
        let files = self.split.files.iter();
        let mut texts = files.map(|file| file.path_values.iter().find(|(given, _)| *given == column));
        if let Some(first @ Some((_, text))) = texts.next()
            && texts.all(|other| other == first)
        {
            return Known::Constant(parse_path_value(source, column, text).array);
        }
        let range = self.ranges.iter().find(|(ranged, _)| *ranged == column);
        range.map_or(Known::Nothing, |(_, range)| Known::numbers(*range))
    }
}

impl Split {
    pub fn weight(&self) -> u64 {
        self.files.iter().map(PartitionedFile::weight).sum()
    }

    /// Records in a task's metrics that the task reads this split of `source`.
    pub(super) fn add_to_metrics(&self, source: &Source, metrics: &mut TaskMetrics) {
        metrics.sources.insert(source.name.clone());
        for file in &self.files {
            metrics.bytes += file.file_range.weight;
            metrics.weight += file.weight();
            let partition_values =
                file.path_values.iter().filter(|(column, _)| source.partition_columns.contains(column));
            let folders: Vec<_> =
                partition_values.map(|(column, value)| format!("{}={value}", source.columns[*column].name)).collect();
            if !folders.is_empty() {
                metrics.partitions.insert(folders.join("/"));
            }
        }
    }
}

impl PartitionedFile {
    /// What it costs to open a file, in bytes that could be read meanwhile.
    pub const OVERHEAD: u64 = 8 << 10;

    pub fn weight(&self) -> u64 {
        self.file_range.weight + Self::OVERHEAD
    }

    /// `_file`, for each row of a batch that was read from this range.
    pub(super) fn names(&self, batch: &Batch) -> Result<ArrayRef> {
        match batch.positions.as_ref().and_then(|positions| positions.files.clone()) {
            Some(files) => Ok(files),
            None => {
                take(&StringViewArray::from_iter_values([&self.name]), &UInt32Array::from_value(0, batch.rows), None)
                    .or_internal()
            }
        }
    }
}

/// A folder's text as the one value of a column, cleaned like any other value.
pub fn parse_path_value(source: &Source, column: usize, text: &str) -> Values {
    let mut builder = ColumnBuilder::new(source, column);
    builder.push_text(text);
    builder.finish()
}

pub(super) struct PartitionedFileReader {
    reader: RangeReader,
    /// The columns that the folders give. Each array repeats its value for as many rows as the largest batch so far.
    path_values: Vec<(usize, Values)>,
}

impl PartitionedFileReader {
    pub fn open(
        source: &Arc<Source>,
        file: &PartitionedFile,
        needs: &[Need],
        selected_rows: Option<Vec<u64>>,
    ) -> Result<Self> {
        Self::new(source, file, needs, |needs| RangeReader::open(source, &file.file_range, needs, selected_rows))
    }

    /// See [`RangeReader::with_positions`].
    pub fn with_positions(source: &Arc<Source>, file: &PartitionedFile, needs: &[Need]) -> Result<Self> {
        Self::new(source, file, needs, |needs| RangeReader::with_positions(source, &file.file_range, needs))
    }

    fn new(
        source: &Source,
        file: &PartitionedFile,
        needs: &[Need],
        open: impl FnOnce(&[Need]) -> Result<RangeReader>,
    ) -> Result<Self> {
        let mut needs = needs.to_vec();
        let mut path_values = Vec::new();
        let is_name = |column: &&usize| {
            source.columns[**column].is_file_name() && file.path_values.iter().all(|(given, _)| given != *column)
        };
        let of_name = file.file_range.path_columns().iter().filter(is_name).map(|column| (column, &file.name));
        for (column, text) in file.path_values.iter().map(|(column, text)| (column, text)).chain(of_name) {
            if needs[*column] != Need::Nothing {
                path_values.push((*column, parse_path_value(source, *column, text)));
                // The value comes from the path, so the column is not read from the file.
                needs[*column] = Need::Nothing;
            }
        }
        Ok(Self { reader: open(&needs)?, path_values })
    }

    pub fn next_batch(&mut self) -> Result<Option<Batch>> {
        let Some(mut batch) = self.reader.next_batch()? else { return Ok(None) };
        for (column, value) in &mut self.path_values {
            if value.array.len() < batch.rows {
                value.array = take(&value.array, &UInt32Array::from_value(0, batch.rows), None).or_internal()?;
            }
            let invalid = if value.invalid.is_empty() { Vec::new() } else { (0..batch.rows as u32).collect() };
            batch.columns[*column] = Some(Values::new(value.array.slice(0, batch.rows), invalid));
        }
        Ok(Some(batch))
    }

    pub fn marks(&mut self) -> Option<&mut Marks> {
        self.reader.marks()
    }

    pub fn finish(self) -> Result<Findings> {
        self.reader.finish()
    }
}

/// Asks a reader for the values of these columns, and for nothing of the others.
pub(super) fn need_values(source: &Source, columns: impl IntoIterator<Item = usize>) -> Vec<Need> {
    let mut needs = vec![Need::Nothing; source.columns.len()];
    columns.into_iter().for_each(|column| needs[column] = Need::Values);
    needs
}

/// The arrays of these columns of a batch. They must have been read with their values.
pub(super) fn column_arrays(batch: &Batch, columns: &[usize]) -> Vec<ArrayRef> {
    columns.iter().filter_map(|&column| Some(batch.columns[column].as_ref()?.array.clone())).collect()
}
