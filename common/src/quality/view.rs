//! The step that reads judged splits as their accepted, rejected or warned rows.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, BooleanBufferBuilder, Int64Array, ListBuilder, RecordBatch, StringBuilder, StringViewArray,
};
use arrow::compute::FilterBuilder;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use serde::{Deserialize, Serialize};
use thresher_base::{Error, Location, OrInternal, Result};
use thresher_formats::input::Batch;
use thresher_job::{Column, Source};
use thresher_storage::stage;

use super::disclosure::{self, InvalidTexts};
use super::reason::Reasons;
use super::split::{JudgedSplit, PartitionedFile, PartitionedFileReader, column_arrays, need_values};
use super::verdict::{PackedMarks, Verdict};
use crate::measure::{Measure, Measuring, MetricStates};
use crate::scan::{ScanOptions, Scanner, Sharing};
use crate::step::message::parse_json_messages;
use crate::step::{Pull, ReadProgress, StepTask, TaskMetrics};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct View {
    pub source: Arc<Source>,
    pub rows: Rows,
    /// The metrics to compute of accepted rows on their way, and the folder in which to stage those.
    pub measure: Option<(Arc<Measure>, Location)>,
    pub sharing: Option<Sharing>,
}

/// The content of a staged file of metrics: their states, by [`JudgedSplit::measured_as`].
///
/// A view is part of a query, and so cannot send a message. A split that is read twice has the same rows each time, so
/// any task's states will do.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct MeasuredSplits(pub Vec<(u32, MetricStates)>);

impl MeasuredSplits {
    pub const EXTENSION: &str = "metrics";
}

/// The columns with which a source's rejected and warned rows are stored.
pub fn failed_rows_schema(source: &Source) -> SchemaRef {
    let own = [
        Field::new("_errors", DataType::new_list(DataType::Utf8, true), true),
        Field::new("_file", DataType::Utf8View, true),
        Field::new("_row", DataType::Int64, true),
        Field::new("_raw", DataType::Utf8View, true),
    ];
    Arc::new(Schema::new(source.columns.iter().map(Column::field).chain(own).collect::<Vec<_>>()))
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Rows {
    /// The accepted rows, with these columns.
    Accepted(Vec<usize>),
    /// The rejected rows, as [`failed_rows_schema`] has them. A last column has their [`InvalidTexts`].
    Rejected,
    /// The warned rows, with the same columns as `Rejected`.
    Warned,
}

impl View {
    fn columns(&self) -> Vec<usize> {
        match &self.rows {
            Rows::Accepted(columns) => columns.clone(),
            Rows::Rejected | Rows::Warned => (0..self.source.columns.len()).collect(),
        }
    }

    pub fn schema(&self) -> SchemaRef {
        let fields: Vec<Field> = match &self.rows {
            Rows::Accepted(columns) => columns.iter().map(|&index| self.source.columns[index].field()).collect(),
            Rows::Rejected | Rows::Warned => {
                let stored = failed_rows_schema(&self.source);
                let invalid = Field::new("_invalid texts", DataType::Utf8View, true);
                stored.fields().iter().map(|field| Field::clone(field)).chain([invalid]).collect()
            }
        };
        Arc::new(Schema::new(fields))
    }

    pub(crate) fn start(&self, options: ScanOptions) -> Result<impl StepTask + use<>> {
        Ok(ViewTask {
            view: self.clone(),
            scanner: Scanner::new(&self.schema(), self.columns(), self.sharing.as_ref(), options)?,
            phase: Phase::BetweenSplits,
            columns: self.columns(),
            schema: self.schema(),
            reasons: Reasons::of(&self.source),
            splits: VecDeque::new(),
            files: VecDeque::new(),
            marks: Vec::new().into_iter(),
            verdict: Verdict::default(),
            rejects: Vec::new(),
            file_end: 0,
            current: None,
            measuring: None,
            measured: MeasuredSplits::default(),
            rows: 0,
            metrics: TaskMetrics::default(),
        })
    }
}

#[derive(PartialEq)]
enum Phase {
    BetweenSplits,
    Decoding,
    /// All the columns of the split are cached.
    Unpacking,
}

struct ViewTask {
    view: View,
    /// Accepted rows pass through it.
    scanner: Scanner,
    phase: Phase,
    /// The columns to decode of the current split.
    columns: Vec<usize>,
    schema: SchemaRef,
    reasons: Reasons,
    splits: VecDeque<JudgedSplit>,
    /// The files of the current split that have not been opened.
    files: VecDeque<PartitionedFile>,
    marks: std::vec::IntoIter<PackedMarks>,
    verdict: Verdict,
    /// For each of the verdict's sets of reasons, whether it rejects a row.
    rejects: Vec<bool>,
    /// The index in the split of the row after the current file range.
    file_end: u64,
    current: Option<OpenRange>,
    /// Set while a split is read whose metrics are wanted.
    measuring: Option<(u32, Measuring)>,
    measured: MeasuredSplits,
    /// Those that did not pass through `scanner`.
    rows: u64,
    metrics: TaskMetrics,
}

struct OpenRange {
    file: PartitionedFile,
    reader: PartitionedFileReader,
    /// The rows that have been read so far.
    rows: u64,
    /// The rows that the file must give, or else it has changed since it was judged.
    expected: u64,
    /// For rejected or warned rows, the index of each row's set of reasons.
    sets: Vec<u32>,
}

impl ViewTask {
    fn begin(&mut self, split: JudgedSplit) -> Result<()> {
        split.split.add_to_metrics(&self.view.source, &mut self.metrics);
        self.measuring = split.measured_as.zip(self.view.measure.as_ref().map(|(measure, _)| measure.start()));
        if matches!(self.view.rows, Rows::Accepted(_)) {
            // Metrics are of all rows, and of columns that may not be cached.
            let is_measured = self.measuring.is_some();
            if !is_measured && !self.scanner.may_match(|column| split.known(&self.view.source, column)) {
                return Ok(());
            }
            let is_text = split.split.files.iter().any(|file| !file.file_range.is_columnar());
            let Some(columns) = self.scanner.begin(Some(&*split.id).filter(|_| !is_measured), is_text) else {
                self.phase = Phase::Unpacking;
                return Ok(());
            };
            self.columns = columns;
        }
        self.verdict = Verdict::read(split.verdict.as_ref())?;
        self.rejects = self.verdict.sets.iter().map(|set| self.reasons.reject(set)).collect();
        self.marks = std::mem::take(&mut self.verdict.marks).into_iter();
        (self.files, self.file_end, self.phase) = (split.split.files.into(), 0, Phase::Decoding);
        Ok(())
    }

    fn open(&mut self, file: PartitionedFile) -> Result<Option<OpenRange>> {
        let start = self.file_end;
        let marks = self.marks.next();
        self.file_end += file.rows;
        let (mut selected_rows, mut sets) = (None, Vec::new());
        if !matches!(self.view.rows, Rows::Accepted(_)) {
            let rows: &mut Vec<u64> = selected_rows.insert(Vec::new());
            while let Some((row, set)) = self.verdict.next_before(self.file_end) {
                if self.rejects[set] == (self.view.rows == Rows::Rejected) {
                    rows.push(row - start);
                    sets.push(set as u32);
                }
            }
        }
        let expected = selected_rows.as_ref().map_or(file.rows, |rows| rows.len() as u64);
        if expected == 0 {
            return Ok(None);
        }
        let measure = self.view.measure.iter().filter(|_| self.measuring.is_some());
        let measured = measure.flat_map(|(measure, _)| measure.columns());
        let needs = need_values(&self.view.source, self.columns.iter().copied().chain(measured));
        let marks = marks.filter(|_| selected_rows.is_some());
        let mut reader = PartitionedFileReader::open(&self.view.source, &file, &needs, selected_rows)?;
        if let Some((reader_marks, marks)) = reader.marks().zip(marks) {
            *reader_marks = marks.unpack();
        }
        Ok(Some(OpenRange { file, reader, rows: 0, expected, sets }))
    }

    fn read(&mut self, mut range: OpenRange) -> Result<Pull> {
        let batch = range.reader.next_batch()?;
        let rows = range.rows + batch.as_ref().map_or(0, |batch| batch.rows as u64);
        if rows > range.expected || (batch.is_none() && rows < range.expected) {
            return Err(Error::changed(&range.file.file_range.file.location));
        }
        let Some(batch) = batch else { return range.reader.finish().map(|_| Pull::Busy) };
        let pulled = match self.view.rows {
            Rows::Accepted(_) => {
                self.accepted(&batch, self.file_end - range.file.rows + range.rows).map(|()| Pull::Busy)
            }
            Rows::Rejected | Rows::Warned => {
                self.rows += batch.rows as u64;
                self.with_reasons(&batch, &range).map(Pull::Batch)
            }
        };
        self.current = Some(OpenRange { rows, ..range });
        pulled
    }

    fn accepted(&mut self, batch: &Batch, first: u64) -> Result<()> {
        let mut kept = BooleanBufferBuilder::new(batch.rows);
        kept.append_n(batch.rows, true);
        while let Some((row, set)) = self.verdict.next_before(first + batch.rows as u64) {
            kept.set_bit((row - first) as usize, !self.rejects[set]);
        }
        // Stored rows that are read as they were judged have no verdict.
        batch.malformed.iter().for_each(|row| kept.set_bit(*row as usize, false));
        let kept = FilterBuilder::new(&BooleanArray::new(kept.finish(), None)).optimize().build();
        let accepted = column_arrays(batch, &self.columns).into_iter().map(|array| kept.filter(&array));
        let accepted: Vec<ArrayRef> = accepted.collect::<Result<_, _>>().or_internal()?;
        if let Some(((measure, _), (_, measuring))) = self.view.measure.as_ref().zip(self.measuring.as_mut()) {
            let column = |column: usize| match self.columns.iter().position(|own| *own == column) {
                Some(index) => Some(accepted[index].clone()),
                None => kept.filter(&batch.columns[column].as_ref()?.array).ok(),
            };
            measure.update(measuring, kept.count(), column);
        }
        self.scanner.push(&accepted, kept.count())
    }

    fn with_reasons(&self, batch: &Batch, range: &OpenRange) -> Result<RecordBatch> {
        let mut errors = ListBuilder::new(StringBuilder::new());
        for &set in &range.sets[range.rows as usize..][..batch.rows] {
            errors.append_value(self.verdict.sets[set as usize].iter().map(|&reason| Some(self.reasons.name(reason))));
        }
        let lines = batch.origins.iter().map(|origin| (range.file.first_line + origin.line) as i64);
        let source = &self.view.source;
        let mut columns = disclosure::columns(source, batch);
        columns.extend([
            Arc::new(errors.finish()) as ArrayRef,
            range.file.names(batch)?,
            Arc::new(Int64Array::from_iter_values(lines)),
            Arc::new(StringViewArray::from_iter(disclosure::raw_records(source, batch)?)),
            InvalidTexts::column(source, batch),
        ]);
        RecordBatch::try_new(self.schema.clone(), columns).or_internal()
    }
}

impl StepTask for ViewTask {
    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        self.splits.extend(parse_json_messages::<JudgedSplit>(&[batch])?);
        Ok(())
    }

    fn pull(&mut self, ended: bool) -> Result<Pull> {
        if let Some(batch) = self.scanner.pop() {
            return Ok(Pull::Batch(batch));
        } else if let Some(range) = self.current.take() {
            return self.read(range);
        } else if let Some(file) = self.files.pop_front() {
            self.current = self.open(file)?;
        } else if self.phase != Phase::BetweenSplits {
            if self.phase == Phase::Decoding || !self.scanner.push_cached()? {
                self.phase = Phase::BetweenSplits;
                self.scanner.end()?;
            }
        } else if let Some((split, measuring)) = self.measuring.take() {
            self.measured.0.push((split, measuring.finish()));
        } else if let Some(split) = self.splits.pop_front() {
            self.begin(split)?;
        } else if let Some((_, folder)) = self.view.measure.as_ref().filter(|_| ended && !self.measured.0.is_empty()) {
            let json = serde_json::to_vec(&std::mem::take(&mut self.measured)).or_internal()?;
            stage(folder, MeasuredSplits::EXTENSION, &json)?;
        } else {
            return Ok(Pull::Idle);
        }
        Ok(Pull::Busy)
    }

    fn metrics(&self) -> TaskMetrics {
        TaskMetrics { rows: self.rows + self.scanner.rows(), ..self.metrics.clone() }
    }

    fn read_progress(&self) -> ReadProgress {
        ReadProgress { rows: self.rows + self.scanner.rows(), started_weight: self.metrics.weight }
    }
}
