//! Decodes rows of one row group: the columns that [`flat`] knows with that, and the others with the crate.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema};
use arrow::error::ArrowError;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder, RowSelection,
};
use parquet::file::metadata::RowGroupMetaData;

use super::file::ParquetFile;
use super::flat::{self, Decode};

/// What to read of a file.
pub struct Selection {
    pub group: usize,
    /// In ascending order.
    pub leaves: Vec<usize>,
    /// Counted from the group's start, and in ascending order.
    pub rows: VecDeque<Range<usize>>,
    pub batch_rows: usize,
}

pub struct GroupReader {
    file: ParquetFile,
    footer: ArrowReaderMetadata,
    /// Its rows are those still to come.
    selection: Selection,
    /// By the index of their field in the file.
    flat: BTreeMap<usize, Box<dyn Decode>>,
    /// The indices of the other fields, and their reader.
    others: Option<(Vec<usize>, ParquetRecordBatchReader)>,
}

impl GroupReader {
    /// The columns get the types of the footer's schema, but a dictionary of text may hold views.
    pub fn new(file: &ParquetFile, footer: ArrowReaderMetadata, selection: Selection) -> Result<Self, ArrowError> {
        let (group, stored) = (footer.metadata().row_group(selection.group), footer.parquet_schema());
        file.reader().prefetch(selection.leaves.iter().filter_map(|&leaf| chunk_range(group, leaf)));
        // A struct without fields has no place among Arrow's.
        let is_aligned = footer.schema().fields().len() == stored.root_schema().get_fields().len();
        let decoder = |&leaf: &usize| {
            let root = stored.get_column_root_idx(leaf);
            let data_type = footer.schema().field(root).data_type();
            Some((root, flat::decoder(file, group.columns().get(leaf)?, group.num_rows() as usize, data_type)?))
        };
        let flat = selection.leaves.iter().filter(|_| is_aligned).filter_map(decoder).collect();
        let mut reader = Self { file: file.clone(), footer, selection, flat, others: None };
        reader.open_others()?;
        Ok(reader)
    }

    fn open_others(&mut self) -> Result<(), ArrowError> {
        let (Selection { group, leaves, rows, batch_rows }, stored) = (&self.selection, self.footer.parquet_schema());
        let leaves = leaves.iter().copied().filter(|leaf| !self.flat.contains_key(&stored.get_column_root_idx(*leaf)));
        let mut roots: Vec<usize> = leaves.clone().map(|leaf| stored.get_column_root_idx(leaf)).collect();
        roots.dedup();
        if roots.is_empty() && !self.flat.is_empty() {
            return Ok(());
        }
        let mut builder = ParquetRecordBatchReaderBuilder::new_with_metadata(self.file.clone(), self.footer.clone())
            .with_row_groups(vec![*group])
            .with_projection(ProjectionMask::leaves(stored, leaves))
            .with_batch_size(*batch_rows);
        let all = self.footer.metadata().row_group(*group).num_rows() as usize;
        if rows.iter().map(Range::len).sum::<usize>() < all {
            builder = builder.with_row_selection(RowSelection::from_consecutive_ranges(rows.iter().cloned(), all));
        }
        self.others = Some((roots, builder.build()?));
        Ok(())
    }

    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>, ArrowError> {
        if !self.flat.is_empty() && !self.selection.rows.is_empty() {
            if let Some(batch) = self.next_with_flat() {
                return Ok(Some(batch));
            }
            (self.flat, self.others) = Default::default();
            if let Some(failure) = self.file.failure() {
                return Err(ArrowError::ExternalError(Box::new(failure)));
            }
            // The crate either reads it after all, or says what is wrong with it.
            self.open_others()?;
        }
        self.others.as_mut().filter(|_| self.flat.is_empty()).and_then(|(_, others)| others.next()).transpose()
    }

    /// Leaves the selection as it is unless it succeeds.
    fn next_with_flat(&mut self) -> Option<RecordBatch> {
        let mut columns: BTreeMap<usize, ArrayRef> = BTreeMap::new();
        if let Some((roots, others)) = &mut self.others {
            columns.extend(roots.iter().copied().zip(others.next()?.ok()?.columns().iter().cloned()));
        }
        let most = columns.values().next().map_or(self.selection.batch_rows, |column| column.len());
        let mut rows = 0;
        let share = |range: &Range<usize>| {
            let length = range.len().min(most.checked_sub(rows).filter(|room| *room > 0)?);
            rows += length;
            Some(range.start..range.start + length)
        };
        let ranges: Vec<Range<usize>> = self.selection.rows.iter().map_while(share).collect();
        for (root, decoder) in &mut self.flat {
            columns.insert(*root, decoder.read(&ranges, rows)?);
        }
        let field = |(root, column): (&usize, &ArrayRef)| {
            Field::clone(self.footer.schema().field(*root)).with_data_type(column.data_type().clone())
        };
        let schema = Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()));
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(schema, columns.into_values().collect(), &options).ok()?;

        let (end, waiting) = (ranges.last()?.end, &mut self.selection.rows);
        waiting.drain(..waiting.partition_point(|range| range.end <= end));
        waiting.iter_mut().take(1).for_each(|range| range.start = range.start.max(end));
        Some(batch)
    }
}

/// Where the chunk of a leaf column lies in the file.
fn chunk_range(group: &RowGroupMetaData, leaf: usize) -> Option<Range<u64>> {
    let chunk = group.columns().get(leaf)?;
    let start = u64::try_from(chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset())).ok()?;
    Some(start..start.checked_add(chunk.compressed_size().try_into().ok()?)?)
}
