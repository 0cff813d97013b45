//! Splits, and reading them with the values that their folders give.

use std::sync::Arc;

use arrow::array::{Array, UInt32Array};
use arrow::compute::take;
use serde::{Deserialize, Serialize};
use thresher_base::{OrInternal, Result};
use thresher_formats::input::{Batch, FileRange, Findings, Marks, Need, RangeReader};
use thresher_formats::value::{ColumnBuilder, Values};
use thresher_job::Source;
use thresher_storage::FileRef;

use super::Counts;
use crate::step::TaskMetrics;

/// Consecutive pieces of one partition. A row's position is its split and its index in that.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Split {
    /// Orders the splits of a partition as their rows are ordered.
    pub id: u32,
    pub files: Vec<PartitionedFile>,
    /// For each reference that was joined and not broadcast, a verdict on that check alone.
    pub joined: Vec<(usize, FileRef)>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PartitionedFile {
    pub file_range: FileRange,
    /// The file's path, relative to the job's input.
    pub name: String,
    /// The columns that the file's folders give, and their text.
    pub given: Vec<(usize, String)>,
    /// Known once it is judged, like `first_line`.
    pub rows: u64,
    pub first_line: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct JudgedSplit {
    pub split: Split,
    pub verdict: Option<FileRef>,
    pub counts: Counts,
}

impl Split {
    pub fn weight(&self) -> u64 {
        self.files.iter().map(PartitionedFile::weight).sum()
    }
}

impl TaskMetrics {
    pub fn add_split(&mut self, source: &Source, split: &Split) {
        self.sources.insert(source.name.clone());
        for part in &split.files {
            self.bytes += part.file_range.weight;
            self.weight += part.weight();
            let given = part.given.iter().filter(|(column, _)| source.partition_columns.contains(column));
            let values: Vec<_> =
                given.map(|(column, value)| format!("{}={value}", source.columns[*column].name)).collect();
            self.partitions.extend((!values.is_empty()).then(|| values.join("/")));
        }
    }
}

impl PartitionedFile {
    /// What it costs to open a file, in bytes that could be read meanwhile.
    pub const OVERHEAD: u64 = 8 << 10;

    pub fn weight(&self) -> u64 {
        self.file_range.weight + Self::OVERHEAD
    }
}

/// A folder's text as the one value of a column, cleaned like any other.
pub fn folder_value(source: &Source, column: usize, text: &str) -> Values {
    let mut builder = ColumnBuilder::new(source, column);
    builder.push_text(text);
    builder.finish()
}

pub(super) struct PartitionedFileReader {
    reader: RangeReader,
    /// Each holds its value as often as the largest batch so far needed it.
    given: Vec<(usize, Values)>,
}

impl PartitionedFileReader {
    pub fn open(source: &Arc<Source>, part: &PartitionedFile, needs: &[Need], only: Option<Vec<u64>>) -> Result<Self> {
        let mut needs = needs.to_vec();
        let given = (part.given.iter())
            .filter(|(column, _)| std::mem::replace(&mut needs[*column], Need::Nothing) != Need::Nothing)
            .map(|(column, text)| (*column, folder_value(source, *column, text)))
            .collect();
        Ok(Self { reader: RangeReader::open(source, &part.file_range, &needs, only)?, given })
    }

    pub fn next_batch(&mut self) -> Result<Option<Batch>> {
        let Some(mut batch) = self.reader.next_batch()? else { return Ok(None) };
        for (column, value) in &mut self.given {
            if value.array.len() < batch.rows {
                value.array = take(&value.array, &UInt32Array::from_value(0, batch.rows), None).or_internal()?;
            }
            let invalid = if value.invalid.is_empty() { Vec::new() } else { (0..batch.rows as u32).collect() };
            batch.columns[*column] = Some(Values { array: value.array.slice(0, batch.rows), invalid });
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

pub(super) fn needs(source: &Source, values: impl IntoIterator<Item = usize>) -> Vec<Need> {
    let mut needs = vec![Need::Nothing; source.columns.len()];
    values.into_iter().for_each(|column| needs[column] = Need::Values);
    needs
}

/// Columns of a batch that was read with their values.
pub(super) fn arrays(batch: &Batch, columns: &[usize]) -> Vec<arrow::array::ArrayRef> {
    columns.iter().filter_map(|&column| Some(batch.columns[column].as_ref()?.array.clone())).collect()
}
