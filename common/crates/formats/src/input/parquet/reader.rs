//! Reads a range of a Parquet file's rows into batches, one row group after another.

use std::collections::{HashMap, HashSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, new_null_array};
use arrow::compute::{is_null, nullif};
use arrow::datatypes::DataType;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use thresher_base::Result;
use thresher_job::Source;
use thresher_storage::Reader;

use super::file::ParquetFile;
use super::group::{GroupReader, Selection};
use super::packed::{Packed, without_intervals};
use super::raw::rows_as_json;
use super::schema::{self, Level, Place};
use crate::input::{BATCH_BYTES, Batch, Findings, Origin, Sink, batch_rows};
use crate::value::{Converter, Values};

pub struct ParquetReader {
    file: ParquetFile,
    footer: ArrowReaderMetadata,
    packed: Packed,
    outputs: Vec<Output>,
    width: usize,
    /// The Parquet columns to decode.
    leaves: Vec<usize>,
    /// Text that is read as numbers. Each row has a vote on the decimal mark, however it is stored.
    spelled_out: HashSet<usize>,
    waiting: VecDeque<Part>,
    current: Option<Group>,
    /// The places of the rows still to come, if origins are wanted.
    lines: Option<std::vec::IntoIter<u64>>,
    rows: u64,
}

struct Output {
    column: usize,
    /// `None` if the column is not read, and so is all null.
    place: Option<Place>,
    converter: Converter,
    data_type: DataType,
    nulls: Option<ArrayRef>,
}

/// The rows to read of one row group, counted from its start.
struct Part {
    group: usize,
    ranges: Vec<Range<usize>>,
}

struct Group {
    index: usize,
    left: usize,
    /// `None` if no column is read.
    batches: Option<GroupReader>,
}

impl ParquetReader {
    pub fn open(
        source: &Source,
        reader: &Reader,
        range: Range<u64>,
        sinks: Vec<Sink>,
        only: Option<Vec<u64>>,
    ) -> Result<Self> {
        let file = ParquetFile::new(reader);
        let mut footer = file.footer(None)?;
        let packed = Packed::new(footer.parquet_schema());
        if let Some(schema) = without_intervals(footer.parquet_schema()) {
            footer = file.footer(Some(schema))?;
        }
        let top = Level::new(footer.schema().fields(), 0);
        let mut spelled_out = HashSet::new();
        let output = |sink: Sink| {
            let column = &source.columns[sink.column];
            let place = top.place(column).filter(|place| !(sink.given || sink.ignores_text && place.is_text));
            spelled_out.extend(place.iter().filter(|_| column.kind.is_number()).map(|place| place.leaves.start));
            let (converter, data_type) = (Converter::new(sink.builder), column.kind.data_type());
            Output { column: sink.column, place, converter, data_type, nulls: None }
        };
        let outputs: Vec<Output> = sinks.into_iter().map(output).collect();
        let all = 0..footer.parquet_schema().num_columns();
        let needed: HashSet<usize> =
            outputs.iter().flat_map(|output| &output.place).flat_map(|place| place.leaves.clone()).collect();
        Ok(Self {
            leaves: all.filter(|leaf| only.is_some() || needed.contains(leaf)).collect(),
            waiting: parts(&footer, &range, only.as_deref()),
            current: None,
            lines: only.map(Vec::into_iter),
            rows: 0,
            width: source.columns.len(),
            file,
            footer,
            packed,
            outputs,
            spelled_out,
        })
    }

    pub fn next_batch(&mut self) -> Result<Option<Batch>> {
        let mut group = match self.current.take().filter(|group| group.left > 0) {
            Some(group) => group,
            None => match self.waiting.pop_front() {
                Some(part) => self.start(part)?,
                None => return Ok(None),
            },
        };
        let file = self.file.clone();
        // Arrays from a corrupt page may be found out only when they are converted.
        let batch = file.decode(group.index, || match &mut group.batches {
            None => self.convert(group.left.min(batch_rows(self.outputs.len())), None),
            Some(batches) => {
                let stored =
                    batches.next_batch().ok()?.filter(|stored| (1..=group.left).contains(&stored.num_rows()))?;
                self.convert(stored.num_rows(), Some(&self.packed.unpack(stored)?))
            }
        })?;
        group.left -= batch.rows;
        self.rows += batch.rows as u64;
        self.current = Some(group);
        Ok(Some(batch))
    }

    pub fn finish(mut self) -> Findings {
        Findings::new(
            self.rows,
            self.outputs.iter_mut().map(|output| (output.column, output.converter.take_evidence())),
            None,
        )
    }

    fn start(&self, part: Part) -> Result<Group> {
        let (index, left) = (part.group, part.ranges.iter().map(Range::len).sum());
        let batches = (!self.leaves.is_empty()).then(|| self.file.decode(index, || self.decoder(part)));
        Ok(Group { index, left, batches: batches.transpose()? })
    }

    fn decoder(&self, part: Part) -> Option<GroupReader> {
        let metadata = self.footer.metadata();
        let group = metadata.row_group(part.group);
        let rows = group.num_rows() as usize;
        let schema = schema::for_group(self.footer.schema(), group, &self.spelled_out);
        let typed =
            ArrowReaderMetadata::try_new(metadata.clone(), ArrowReaderOptions::new().with_schema(Arc::new(schema)));
        let bytes: i64 = self.leaves.iter().map(|leaf| group.column(*leaf).uncompressed_size()).sum();
        let fitting = BATCH_BYTES / (bytes as usize / rows).max(1);
        let most = batch_rows(self.leaves.len().max(self.outputs.len()));
        let (leaves, batch_rows) = (self.leaves.clone(), fitting.clamp(1, most));
        let selection = Selection { group: part.group, leaves, rows: part.ranges.into(), batch_rows };
        GroupReader::new(&self.file, typed.unwrap_or_else(|_| self.footer.clone()), selection).ok()
    }

    fn convert(&mut self, rows: usize, stored: Option<&RecordBatch>) -> Option<Batch> {
        // Reversed, so that the first of two columns of one name wins.
        let named = stored.iter().flat_map(|stored| stored.schema_ref().fields().iter().zip(stored.columns()).rev());
        let arrays: HashMap<&String, &ArrayRef> = named.map(|(field, array)| (field.name(), array)).collect();
        let mut batch = Batch { rows, columns: vec![None; self.width], malformed: Vec::new(), origins: Vec::new() };
        for output in &mut self.outputs {
            batch.columns[output.column] =
                Some(match output.place.as_ref().and_then(|place| place.path.split_first()) {
                    Some((top, below)) => output.converter.convert(&descend(arrays.get(top)?, below)?).ok()?,
                    None => output.all_null(rows),
                });
        }
        if let Some(lines) = &mut self.lines {
            let raws = stored.map_or_else(|| vec!["{}".to_owned(); rows], rows_as_json);
            batch.origins = raws.into_iter().zip(lines).map(|(raw, line)| Origin { line, raw }).collect();
        }
        Some(batch)
    }
}

impl Output {
    fn all_null(&mut self, rows: usize) -> Values {
        let nulls = self.nulls.take().filter(|nulls| nulls.len() >= rows);
        self.nulls.insert(nulls.unwrap_or_else(|| new_null_array(&self.data_type, rows))).slice(0, rows).into()
    }
}

/// The field that `path` leads to through structs. It is null wherever one of those is.
fn descend(array: &ArrayRef, path: &[String]) -> Option<ArrayRef> {
    let Some((name, below)) = path.split_first() else { return Some(array.clone()) };
    let field = array.as_struct_opt()?.column_by_name(name)?;
    if array.null_count() == 0 || field.data_type().is_null() {
        return descend(field, below);
    }
    descend(&nullif(field, &is_null(array).ok()?).ok()?, below)
}

/// The row groups' shares of `range`, or of `only` those rows in it.
fn parts(footer: &ArrowReaderMetadata, range: &Range<u64>, mut only: Option<&[u64]>) -> VecDeque<Part> {
    let mut parts = VecDeque::new();
    let mut end = 0;
    for (group, metadata) in footer.metadata().row_groups().iter().enumerate() {
        let start = end;
        end += metadata.num_rows() as u64;
        let shared = range.start.max(start)..range.end.min(end);
        if shared.is_empty() {
            continue;
        }
        let within = |rows: Range<u64>| (rows.start - start) as usize..(rows.end - start) as usize;
        let ranges: Vec<_> = match &mut only {
            None => vec![within(shared)],
            Some(only) => {
                let (here, later) = only.split_at(only.partition_point(|line| range.start + line < shared.end));
                *only = later;
                let runs = here.chunk_by(|line, next| line + 1 == *next);
                runs.map(|run| within(range.start + run[0]..range.start + run[0] + run.len() as u64)).collect()
            }
        };
        if !ranges.is_empty() {
            parts.push_back(Part { group, ranges });
        }
    }
    parts
}
