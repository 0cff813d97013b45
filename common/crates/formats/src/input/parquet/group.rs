//! Decodes rows of one row group. Our [`flat`] decoder reads the columns that it supports, and the crate the others.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema};
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder, RowSelection,
};
use parquet::arrow::{ProjectionMask, parquet_to_arrow_field_levels};
use parquet::file::metadata::RowGroupMetaData;

use super::failure::{DecodeError, call_parquet_crate};
use super::file::ParquetFile;
use super::flat::{self, ColumnDecoder};
use super::repetition::CheckedRowGroup;

/// What to read of a file.
pub struct Selection {
    /// The index of the row group.
    pub group: usize,
    /// The leaf columns, in ascending order.
    pub leaves: Vec<usize>,
    /// Counted from the row group's start, and in ascending order.
    pub rows: VecDeque<Range<usize>>,
    pub batch_rows: usize,
}

/// After an error, [`ParquetFile::failure`] says whether the file is to blame.
pub struct RowGroupReader {
    file: ParquetFile,
    footer: ArrowReaderMetadata,
    /// While there are flat decoders, its rows are those that are still to be read.
    selection: Selection,
    /// Our decoders, by the index of their top-level field.
    flat: BTreeMap<usize, Box<dyn ColumnDecoder>>,
    general: Option<GeneralReader>,
}

/// The crate's reader, for the fields that have no flat decoder.
struct GeneralReader {
    /// The indices of those top-level fields.
    fields: Vec<usize>,
    batches: ParquetRecordBatchReader,
}

impl GeneralReader {
    fn next_batch(&mut self) -> Result<Option<RecordBatch>, DecodeError> {
        call_parquet_crate(|| self.batches.next().transpose())
    }
}

impl RowGroupReader {
    /// The columns get the types of the footer's schema, except that a dictionary of text may hold string views.
    pub fn new(file: &ParquetFile, footer: ArrowReaderMetadata, selection: Selection) -> Result<Self, DecodeError> {
        file.run_own_code(|| {
            let group = footer.metadata().row_group(selection.group);
            file.reader().prefetch(selection.leaves.iter().filter_map(|&leaf| chunk_range(group, leaf)));
            let flat = flat_decoders(file, &footer, &selection);
            let mut reader = Self { file: file.clone(), footer, selection, flat, general: None };
            reader.open_general()?;
            Ok(reader)
        })?
    }

    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>, DecodeError> {
        self.file.clone().run_own_code(|| self.decode_batch())?
    }

    /// The indices of the fields that our own decoder reads.
    #[cfg(fuzzing)]
    pub fn flat_columns(&self) -> Vec<usize> {
        self.flat.keys().copied().collect()
    }

    fn open_general(&mut self) -> Result<(), DecodeError> {
        let Selection { leaves, rows, .. } = &self.selection;
        let schema = self.footer.parquet_schema();
        let leaves = leaves.iter().copied().filter(|leaf| !self.flat.contains_key(&schema.get_column_root_idx(*leaf)));
        let mut fields: Vec<usize> = leaves.clone().map(|leaf| schema.get_column_root_idx(leaf)).collect();
        fields.dedup();
        if fields.is_empty() && !self.flat.is_empty() {
            return Ok(());
        }
        let has_lists = leaves.clone().any(|leaf| schema.column(leaf).max_rep_level() > 0);
        let projection = ProjectionMask::leaves(schema, leaves);
        let all_rows = self.footer.metadata().row_group(self.selection.group).num_rows() as usize;
        let skips_rows = rows.iter().map(Range::len).sum::<usize>() < all_rows;
        let rows = skips_rows.then(|| RowSelection::from_consecutive_ranges(rows.iter().cloned(), all_rows));
        let batches = if has_lists && skips_rows {
            self.checked_reader(projection, rows)?
        } else {
            self.unchecked_reader(projection, rows)?
        };
        self.general = Some(GeneralReader { fields, batches });
        Ok(())
    }

    fn unchecked_reader(
        &self,
        projection: ProjectionMask,
        rows: Option<RowSelection>,
    ) -> Result<ParquetRecordBatchReader, DecodeError> {
        let mut builder = ParquetRecordBatchReaderBuilder::new_with_metadata(self.file.clone(), self.footer.clone())
            .with_row_groups(vec![self.selection.group])
            .with_projection(projection)
            .with_batch_size(self.selection.batch_rows);
        if let Some(rows) = rows {
            builder = builder.with_row_selection(rows);
        }
        call_parquet_crate(|| builder.build())
    }

    /// A reader that can skip rows of lists safely. [`super::repetition`] says why that takes a check.
    fn checked_reader(
        &self,
        projection: ProjectionMask,
        rows: Option<RowSelection>,
    ) -> Result<ParquetRecordBatchReader, DecodeError> {
        let (schema, metadata) = (self.footer.parquet_schema(), self.footer.metadata());
        let types = self.footer.schema().fields();
        // The crate refuses its own Arrow schema as a hint if it has left a struct without fields out of that.
        let Ok(levels) = call_parquet_crate(|| parquet_to_arrow_field_levels(schema, projection.clone(), Some(types)))
        else {
            return self.unchecked_reader(projection, rows);
        };
        let group = CheckedRowGroup { file: &self.file, metadata, group: metadata.row_group(self.selection.group) };
        call_parquet_crate(|| {
            ParquetRecordBatchReader::try_new_with_row_groups(&levels, &group, self.selection.batch_rows, rows)
        })
    }

    fn decode_batch(&mut self) -> Result<Option<RecordBatch>, DecodeError> {
        if !self.flat.is_empty() {
            if self.selection.rows.is_empty() {
                return Ok(None);
            }
            if let Some(batch) = self.decode_with_flat() {
                return Ok(Some(batch));
            }
            self.fall_back_to_general()?;
        }
        self.general.as_mut().map_or(Ok(None), GeneralReader::next_batch)
    }

    /// Leaves all remaining rows to the crate, which either reads them after all, or says what is wrong with them.
    fn fall_back_to_general(&mut self) -> Result<(), DecodeError> {
        self.flat.clear();
        self.general = None;
        match self.file.failure() {
            Some(failure) => Err(DecodeError::new(failure)),
            None => self.open_general(),
        }
    }

    /// Leaves the selection as it is unless it succeeds.
    fn decode_with_flat(&mut self) -> Option<RecordBatch> {
        let mut columns: BTreeMap<usize, ArrayRef> = BTreeMap::new();
        if let Some(general) = &mut self.general {
            let batch = general.next_batch().ok()??;
            columns.extend(general.fields.iter().copied().zip(batch.columns().iter().cloned()));
        }
        let max_rows = columns.values().next().map_or(self.selection.batch_rows, |column| column.len());
        let ranges = self.selection.first_rows(max_rows);
        let rows = ranges.iter().map(Range::len).sum();
        for (field, decoder) in &mut self.flat {
            columns.insert(*field, decoder.read(&ranges, rows)?);
        }
        let field = |(index, column): (&usize, &ArrayRef)| {
            Field::clone(self.footer.schema().field(*index)).with_data_type(column.data_type().clone())
        };
        let schema = Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()));
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(schema, columns.into_values().collect(), &options).ok()?;
        self.selection.remove_rows_before(ranges.last()?.end);
        Some(batch)
    }
}

impl Selection {
    /// The ranges of the first `count` rows, or of all if there are fewer.
    fn first_rows(&self, mut count: usize) -> Vec<Range<usize>> {
        let mut ranges = Vec::new();
        for range in &self.rows {
            if count == 0 {
                break;
            }
            let length = range.len().min(count);
            ranges.push(range.start..range.start + length);
            count -= length;
        }
        ranges
    }

    fn remove_rows_before(&mut self, row: usize) {
        self.rows.drain(..self.rows.partition_point(|range| range.end <= row));
        if let Some(first) = self.rows.front_mut() {
            first.start = first.start.max(row);
        }
    }
}

fn flat_decoders(
    file: &ParquetFile,
    footer: &ArrowReaderMetadata,
    selection: &Selection,
) -> BTreeMap<usize, Box<dyn ColumnDecoder>> {
    let (group, schema) = (footer.metadata().row_group(selection.group), footer.parquet_schema());
    // Arrow's schema leaves out a struct without fields, and its indices then differ from Parquet's.
    if footer.schema().fields().len() != schema.root_schema().get_fields().len() {
        return BTreeMap::new();
    }
    let decoder = |&leaf: &usize| {
        let field = schema.get_column_root_idx(leaf);
        let data_type = footer.schema().field(field).data_type();
        Some((field, flat::decoder(file, group.columns().get(leaf)?, group.num_rows() as usize, data_type)?))
    };
    selection.leaves.iter().filter_map(decoder).collect()
}

/// Where the column chunk of a leaf lies in the file.
fn chunk_range(group: &RowGroupMetaData, leaf: usize) -> Option<Range<u64>> {
    let chunk = group.columns().get(leaf)?;
    let start = u64::try_from(chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset())).ok()?;
    Some(start..start.checked_add(chunk.compressed_size().try_into().ok()?)?)
}
