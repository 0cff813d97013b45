//! The step that reads judged splits as their stored rows: every row, with its state and where it came from.
//!
//! `thresher_formats::input::stored` describes the columns. One more, the last, numbers the split, so that each split
//! is written to files of its own and their rows keep the order of the input.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringViewBuilder};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use serde::{Deserialize, Serialize};
use thresher_base::{Error, OrInternal, Result};
use thresher_formats::input::Batch;
use thresher_formats::input::stored::{ERRORS, FILE, Outcome, RAW, ROW, RowState};
use thresher_job::{Raw, Source};

use super::disclosure;
use super::reason::{Reason, Reasons};
use super::split::{JudgedSplit, PartitionedFile, PartitionedFileReader, column_arrays, need_values};
use super::verdict::{PackedMarks, Verdict};
use crate::step::message::parse_json_messages;
use crate::step::{Pull, ReadProgress, StepTask, TaskMetrics};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RowsToStore {
    pub source: Arc<Source>,
}

impl RowsToStore {
    pub fn schema(&self) -> SchemaRef {
        let own = [
            (ERRORS, DataType::Utf8View),
            (FILE, DataType::Utf8View),
            (ROW, DataType::Int64),
            (RAW, DataType::Utf8View),
            ("_split", DataType::Int64),
        ];
        let own = own.into_iter().map(|(name, data_type)| Field::new(name, data_type, true));
        Arc::new(Schema::new(self.source.columns.iter().map(|column| column.field()).chain(own).collect::<Vec<_>>()))
    }

    /// The index of the column that holds [`super::Split::id`].
    pub fn split_column(&self) -> usize {
        self.schema().fields().len() - 1
    }

    pub(crate) fn start(&self) -> impl StepTask + use<> {
        RowsToStoreTask {
            source: self.source.clone(),
            schema: self.schema(),
            reasons: Reasons::of(&self.source),
            queued: VecDeque::new(),
            split: None,
            current: None,
            rows: 0,
            metrics: TaskMetrics::default(),
        }
    }
}

struct RowsToStoreTask {
    source: Arc<Source>,
    schema: SchemaRef,
    reasons: Reasons,
    queued: VecDeque<JudgedSplit>,
    split: Option<OpenSplit>,
    current: Option<OpenRange>,
    rows: u64,
    metrics: TaskMetrics,
}

struct OpenSplit {
    id: u32,
    /// The ranges that have not been opened, and their marks.
    files: VecDeque<PartitionedFile>,
    marks: std::vec::IntoIter<PackedMarks>,
    verdict: Verdict,
    /// The index in the split of the next range's first row.
    next_row: u64,
}

struct OpenRange {
    split: u32,
    file: PartitionedFile,
    reader: PartitionedFileReader,
    rows: u64,
    /// The failed rows that are still to come, each with its index in the range.
    failed: VecDeque<(u64, RowState)>,
    /// Reads only the failed rows, since a record as text costs more than its values.
    failed_reader: Option<PartitionedFileReader>,
    /// For the next failed rows, `_raw` and whether that is made from values.
    records: VecDeque<(Option<String>, bool)>,
}

impl RowsToStoreTask {
    fn state(&self, reasons: &[Reason]) -> RowState {
        let outcome = match self.reasons.reject(reasons) {
            _ if reasons.contains(&Reasons::MALFORMED) => Outcome::Malformed,
            true => Outcome::Rejected,
            false => Outcome::Accepted,
        };
        let invalid = reasons.iter().filter_map(|reason| self.reasons.invalid_field(*reason));
        let missing = reasons.iter().filter_map(|reason| self.reasons.missing_nested_field(*reason));
        RowState { outcome, is_raw_derived: false, invalid: invalid.collect(), missing: missing.collect() }
    }

    fn open(&self, split: &mut OpenSplit, file: PartitionedFile) -> Result<Option<OpenRange>> {
        let (start, marks) = (split.next_row, split.marks.next());
        split.next_row += file.rows;
        if file.rows == 0 {
            return Ok(None);
        }
        let mut failed = VecDeque::new();
        while let Some((row, set)) = split.verdict.next_before(split.next_row) {
            failed.push_back((row - start, self.state(&split.verdict.sets[set])));
        }
        let all = need_values(&self.source, 0..self.source.columns.len());
        let reader = PartitionedFileReader::with_positions(&self.source, &file, &all)?;
        let mut failed_reader = None;
        if !failed.is_empty() {
            let selection = Some(failed.iter().map(|(row, _)| *row).collect());
            let needs = if self.source.raw == Raw::Declared { all } else { need_values(&self.source, []) };
            let reader = PartitionedFileReader::open(&self.source, &file, &needs, selection)?;
            if let Some((reader_marks, marks)) = failed_reader.insert(reader).marks().zip(marks) {
                *reader_marks = marks.unpack();
            }
        }
        Ok(Some(OpenRange { split: split.id, file, reader, rows: 0, failed, failed_reader, records: VecDeque::new() }))
    }

    fn read(&mut self, mut range: OpenRange) -> Result<Pull> {
        let batch = range.reader.next_batch()?;
        let rows = range.rows + batch.as_ref().map_or(0, |batch| batch.rows as u64);
        if rows > range.file.rows || (batch.is_none() && rows < range.file.rows) {
            return Err(range.changed());
        }
        let Some(batch) = batch else { return range.reader.finish().map(|_| Pull::Busy) };
        let mut columns = column_arrays(&batch, &Vec::from_iter(0..self.source.columns.len()));
        columns.extend(range.own_columns(&self.source, &batch)?);
        self.current = Some(OpenRange { rows, ..range });
        self.rows += batch.rows as u64;
        RecordBatch::try_new(self.schema.clone(), columns).map(Pull::Batch).or_internal()
    }
}

impl OpenRange {
    fn changed(&self) -> Error {
        Error::changed(&self.file.file_range.file.location)
    }

    fn next_record(&mut self, source: &Source) -> Result<(Option<String>, bool)> {
        if self.records.is_empty()
            && let Some(reader) = &mut self.failed_reader
            && let Some(batch) = reader.next_batch()?
        {
            let is_derived = batch.origins.iter().map(|origin| origin.is_derived || !source.raw.is_all());
            self.records = disclosure::raw_records(source, &batch)?.into_iter().zip(is_derived).collect();
        }
        self.records.pop_front().ok_or_else(|| self.changed())
    }

    fn own_columns(&mut self, source: &Source, batch: &Batch) -> Result<[ArrayRef; 5]> {
        let (mut states, mut raws) = (StringViewBuilder::new(), StringViewBuilder::new());
        for row in (self.rows..).take(batch.rows) {
            let Some((_, state)) = self.failed.pop_front_if(|(failed, _)| *failed == row) else {
                states.append_null();
                raws.append_null();
                continue;
            };
            let (raw, is_derived) = self.next_record(source)?;
            states.append_value(RowState { is_raw_derived: is_derived, ..state }.to_string());
            raws.append_option(raw);
        }
        let positions =
            batch.positions.as_ref().ok_or_else(|| Error::internal("rows were read without their positions"))?;
        let lines = positions.lines.iter().map(|line| (self.file.first_line + line) as i64);
        Ok([
            Arc::new(states.finish()),
            self.file.names(batch)?,
            Arc::new(Int64Array::from_iter_values(lines)),
            Arc::new(raws.finish()),
            Arc::new(Int64Array::from_value(self.split.into(), batch.rows)),
        ])
    }
}

impl StepTask for RowsToStoreTask {
    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        self.queued.extend(parse_json_messages::<JudgedSplit>(&[batch])?);
        Ok(())
    }

    fn pull(&mut self, _: bool) -> Result<Pull> {
        if let Some(range) = self.current.take() {
            return self.read(range);
        } else if let Some(mut split) = self.split.take() {
            if let Some(file) = split.files.pop_front() {
                self.current = self.open(&mut split, file)?;
                self.split = Some(split);
            }
        } else if let Some(JudgedSplit { split, verdict, .. }) = self.queued.pop_front() {
            split.add_to_metrics(&self.source, &mut self.metrics);
            let mut verdict = Verdict::read(verdict.as_ref())?;
            let marks = std::mem::take(&mut verdict.marks).into_iter();
            self.split = Some(OpenSplit { id: split.id, files: split.files.into(), marks, verdict, next_row: 0 });
        } else {
            return Ok(Pull::Idle);
        }
        Ok(Pull::Busy)
    }

    fn metrics(&self) -> TaskMetrics {
        TaskMetrics { rows: self.rows, ..self.metrics.clone() }
    }

    fn read_progress(&self) -> ReadProgress {
        ReadProgress { rows: self.rows, started_weight: self.metrics.weight }
    }
}
