//! Reads a range of a Parquet file's rows into batches, one row group after another.

use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, new_null_array};
use arrow::compute::{is_null, nullif};
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use thresher_base::{Error, OrInternal, Result};
use thresher_job::Source;
use thresher_storage::Reader;

use super::failure::{Report, call_parquet_crate, catch_panic};

#[cfg(test)]
use super::faults::{self, Fault};
use super::file::ParquetFile;
use super::group::{RowGroupReader, Selection};
use super::in_table::InTable;
use super::logical_types::{TextFormatters, without_intervals};
use super::rebase::Rebase;
use super::schema::{self, FieldIndex, StoredColumn};
use crate::input::{BATCH_BYTES, Batch, ColumnSink, Findings, Origin, batch_rows};
use crate::json::write::rows_as_json;
use crate::value::find_field;
use crate::value::{Converter, Values};

pub struct ParquetReader {
    file: ParquetFile,
    footer: ArrowReaderMetadata,
    formatters: TextFormatters,
    outputs: Vec<OutputColumn>,
    source_columns: usize,
    /// The leaf columns to decode.
    leaves: Vec<usize>,
    /// The indices of their top-level fields, which are the columns of a decoded batch.
    roots: Vec<usize>,
    rebase: Option<Rebase>,
    /// The leaves that become numbers. If one holds text, each row has a vote on the decimal mark, so it is not read
    /// as a dictionary.
    number_leaves: HashSet<usize>,
    pending: VecDeque<RowGroupRanges>,
    current: Option<OpenRowGroup>,
    /// The indices in the file range of the rows that are still to be read, if origins are wanted.
    lines: Option<std::vec::IntoIter<u64>>,
    rows: u64,
}

struct OutputColumn {
    column: usize,
    /// `None` if the column is not read, and so is all null.
    stored: Option<StoredColumn>,
    converter: Converter,
    data_type: DataType,
    nulls: Option<ArrayRef>,
}

/// The rows to read of one row group, counted from its start.
struct RowGroupRanges {
    group: usize,
    ranges: Vec<Range<usize>>,
}

struct OpenRowGroup {
    index: usize,
    rows_left: usize,
    /// `None` if no column is read.
    batches: Option<RowGroupReader>,
}

impl ParquetReader {
    pub fn open(
        source: &Source,
        reader: &Reader,
        table: Option<&InTable>,
        range: Range<u64>,
        sinks: Vec<ColumnSink>,
        selection: Option<Vec<u64>>,
    ) -> Result<Self> {
        let file = ParquetFile::new(reader);
        let mut footer = table.map_or_else(|| file.footer(None), |table| table.footer(&file))?;
        let formatters = TextFormatters::new(footer.parquet_schema());
        if let Some(schema) = without_intervals(footer.parquet_schema()) {
            footer = file.footer(Some(schema))?;
        }
        let fields = FieldIndex::new(footer.schema().fields(), 0).for_columns(&source.columns);
        let mut number_leaves = HashSet::new();
        let output = |sink: ColumnSink| {
            let column = &source.columns[sink.column];
            let stored =
                fields.locate(column).filter(|stored| !(sink.from_path || sink.ignores_text && stored.is_text));
            if let Some(stored) = stored.as_ref().filter(|_| column.kind.is_number()) {
                number_leaves.insert(stored.leaves.start);
            }
            let (converter, data_type) = (Converter::new(sink.builder), column.data_type());
            OutputColumn { column: sink.column, stored, converter, data_type, nulls: None }
        };
        let outputs: Vec<OutputColumn> = sinks.into_iter().map(output).collect();
        let all_leaves = 0..footer.parquet_schema().num_columns();
        let needed: HashSet<usize> =
            outputs.iter().flat_map(|output| &output.stored).flat_map(|stored| stored.leaves.clone()).collect();
        // An origin has all of a row's values.
        let mut leaves = Vec::from_iter(all_leaves.filter(|leaf| selection.is_some() || needed.contains(leaf)));
        let is_dropped = |leaf: usize| footer.parquet_schema().column(leaf).path().parts().iter().any(String::is_empty);
        leaves.retain(|&leaf| table.is_none() || !is_dropped(leaf));
        let (wants_origins, with_deletions) = (selection.is_some(), table.filter(|table| !table.deleted.is_empty()));
        let selection = with_deletions.map(|table| table.live_rows(&range, selection.as_deref())).or(selection);
        let mut roots = Vec::from_iter(leaves.iter().map(|&leaf| fields.field_of(leaf)));
        roots.dedup();
        Ok(Self {
            rebase: Rebase::of(&footer, &leaves),
            leaves,
            roots,
            pending: ranges_by_row_group(&footer, &range, selection.as_deref()),
            current: None,
            lines: selection.filter(|_| wants_origins).map(Vec::into_iter),
            rows: 0,
            source_columns: source.columns.len(),
            file,
            footer,
            formatters,
            outputs,
            number_leaves,
        })
    }

    pub fn next_batch(&mut self) -> Result<Option<Batch>> {
        catch_panic(Report::ToHook, || self.read_batch())?
    }

    pub fn finish(mut self) -> Findings {
        Findings::new(self.rows, self.outputs.iter_mut().flat_map(|output| output.converter.take_all_evidence()), None)
    }

    fn read_batch(&mut self) -> Result<Option<Batch>> {
        let mut group = match self.current.take().filter(|group| group.rows_left > 0) {
            Some(group) => group,
            None => match self.pending.pop_front() {
                Some(ranges) => self.open_row_group(ranges)?,
                None => return Ok(None),
            },
        };
        let batch = match group.batches.as_mut().map(RowGroupReader::next_batch) {
            None => self.convert(group.rows_left.min(batch_rows(self.outputs.len())), None)?,
            Some(Ok(Some(decoded))) if (1..=group.rows_left).contains(&decoded.num_rows()) => {
                self.convert_decoded(group.index, &decoded)?
            }
            // The pages cannot be decoded, or do not have the rows that the footer counts.
            Some(_) => return Err(self.file.row_group_error(group.index)),
        };
        group.rows_left -= batch.rows;
        self.rows += batch.rows as u64;
        self.current = Some(group);
        Ok(Some(batch))
    }

    fn open_row_group(&self, RowGroupRanges { group: index, ranges }: RowGroupRanges) -> Result<OpenRowGroup> {
        let rows_left = ranges.iter().map(Range::len).sum();
        if self.leaves.is_empty() {
            return Ok(OpenRowGroup { index, rows_left, batches: None });
        }
        let metadata = self.footer.metadata();
        let schema = schema::for_row_group(self.footer.schema(), metadata.row_group(index), &self.number_leaves);
        let options = ArrowReaderOptions::new().with_schema(Arc::new(schema));
        let retyped = call_parquet_crate(|| ArrowReaderMetadata::try_new(metadata.clone(), options));
        let (leaves, batch_rows) = (self.leaves.clone(), self.batch_rows(index));
        let selection = Selection { group: index, leaves, rows: ranges.into(), batch_rows };
        let batches = RowGroupReader::new(&self.file, retyped.unwrap_or_else(|_| self.footer.clone()), selection);
        Ok(OpenRowGroup { index, rows_left, batches: Some(batches.map_err(|_| self.file.row_group_error(index))?) })
    }

    /// How many of a row group's rows fit in a batch. A corrupt footer may give any sizes.
    fn batch_rows(&self, group: usize) -> usize {
        let group = self.footer.metadata().row_group(group);
        let bytes = self.leaves.iter().map(|leaf| group.column(*leaf).uncompressed_size()).fold(0, i64::saturating_add);
        let row_bytes = (bytes as usize / group.num_rows() as usize).max(1);
        (BATCH_BYTES / row_bytes).clamp(1, batch_rows(self.leaves.len().max(self.outputs.len())))
    }

    /// The crate may turn a corrupt page into arrays that fail only when they are converted. To check every batch
    /// would be slow, so only one that has failed is checked.
    fn convert_decoded(&mut self, group: usize, decoded: &RecordBatch) -> Result<Batch> {
        let converted = catch_panic(Report::Silent, || {
            let rebased = self.rebase.as_ref().map_or_else(|| Ok(decoded.clone()), |rebase| rebase.apply(decoded));
            let formatted = self.formatters.apply(rebased.or_internal()?).or_internal()?;
            self.convert(decoded.num_rows(), Some(&formatted))
        });
        converted.flatten().map_err(|error| match call_parquet_crate(|| validate(decoded)) {
            Ok(()) => error,
            Err(_) => self.file.row_group_error(group),
        })
    }

    fn convert(&mut self, rows: usize, decoded: Option<&RecordBatch>) -> Result<Batch> {
        #[cfg(test)]
        {
            faults::panic_if_injected(Fault::ConversionPanic);
            faults::fail_if_injected(Fault::ConversionError)?;
        }
        let columns = vec![None; self.source_columns];
        let mut batch = Batch::new(rows, columns);
        for output in &mut self.outputs {
            let values = match &output.stored {
                Some(StoredColumn { root, path, .. }) => {
                    let array = self.roots.binary_search(root).ok().and_then(|index| decoded?.columns().get(index));
                    output.converter.convert(&nested_field(array.ok_or_else(|| not_decoded(&path[0]))?, &path[1..])?)?
                }
                None => output.all_null(rows),
            };
            batch.columns[output.column] = Some(values);
        }
        if let Some(lines) = &mut self.lines {
            let raws = decoded.map_or_else(|| vec!["{}".to_owned(); rows], rows_as_json);
            batch.origins =
                raws.into_iter().zip(lines).map(|(raw, line)| Origin { line, raw, is_derived: false }).collect();
        }
        Ok(batch)
    }
}

impl OutputColumn {
    fn all_null(&mut self, rows: usize) -> Values {
        let nulls = self.nulls.take().filter(|nulls| nulls.len() >= rows);
        self.nulls.insert(nulls.unwrap_or_else(|| new_null_array(&self.data_type, rows))).slice(0, rows).into()
    }
}

/// Fails unless Arrow finds the arrays valid, and each value is in the range of its type, such as that of timestamps.
fn validate(batch: &RecordBatch) -> Result<(), ArrowError> {
    for column in batch.columns() {
        column.to_data().validate_full()?;
        let formatter = ArrayFormatter::try_new(column, &FormatOptions::new().with_display_error(false))?;
        for row in 0..column.len() {
            formatter.value(row).try_to_string()?;
        }
    }
    Ok(())
}

fn not_decoded(name: &str) -> Error {
    Error::internal(format!("the Parquet field `{name}` was not decoded"))
}

/// The field that `path` leads to through structs. It is null wherever one of those is.
fn nested_field(array: &ArrayRef, path: &[String]) -> Result<ArrayRef> {
    let Some((name, rest)) = path.split_first() else { return Ok(array.clone()) };
    if array.as_map_opt().is_some() {
        return Ok(find_field(array, name, &[])?.unwrap_or_else(|| new_null_array(&DataType::Null, array.len())));
    }
    let field =
        array.as_struct_opt().and_then(|fields| fields.column_by_name(name)).ok_or_else(|| not_decoded(name))?;
    if array.null_count() == 0 || field.data_type().is_null() {
        return nested_field(field, rest);
    }
    nested_field(&nullif(field, &is_null(array).or_internal()?).or_internal()?, rest)
}

/// Divides `range`, or the `selection` of its rows, among the row groups.
fn ranges_by_row_group(
    footer: &ArrowReaderMetadata,
    range: &Range<u64>,
    mut selection: Option<&[u64]>,
) -> VecDeque<RowGroupRanges> {
    let mut groups = VecDeque::new();
    let mut end = 0;
    for (group, metadata) in footer.metadata().row_groups().iter().enumerate() {
        let start = end;
        end += metadata.num_rows() as u64;
        let overlap = range.start.max(start)..range.end.min(end);
        if overlap.is_empty() {
            continue;
        }
        let relative = |rows: Range<u64>| (rows.start - start) as usize..(rows.end - start) as usize;
        let ranges: Vec<_> = match &mut selection {
            None => vec![relative(overlap)],
            Some(selection) => {
                let (here, later) =
                    selection.split_at(selection.partition_point(|row| range.start + row < overlap.end));
                *selection = later;
                let runs = here.chunk_by(|row, next| row + 1 == *next);
                runs.map(|run| relative(range.start + run[0]..range.start + run[0] + run.len() as u64)).collect()
            }
        };
        if !ranges.is_empty() {
            groups.push_back(RowGroupRanges { group, ranges });
        }
    }
    groups
}
