//! The step that reads judged splits as their accepted, rejected or warned rows.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, BooleanBufferBuilder, Int64Array, ListBuilder, RecordBatch, RecordBatchOptions,
    StringBuilder, StringViewArray, UInt32Array,
};
use arrow::compute::{filter_record_batch, take};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use serde::{Deserialize, Serialize};
use thresher_base::{Error, OrInternal, Result};
use thresher_formats::input::Batch;
use thresher_job::Source;

use super::reason::Reasons;
use super::split::{JudgedSplit, PartitionedFile, PartitionedFileReader, arrays, needs};
use super::verdict::{PackedMarks, Verdict};
use crate::step::message::parsed;
use crate::step::{Pull, StepTask, TaskMetrics};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct View {
    pub source: Arc<Source>,
    pub rows: Rows,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Rows {
    /// With these columns.
    Accepted(Vec<usize>),
    /// With all columns, and `_errors`, `_file`, `_row` and `_raw`, like `Warned`.
    Rejected,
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
        let mut fields: Vec<Field> =
            self.columns().into_iter().map(|index| self.source.columns[index].field()).collect();
        if !matches!(self.rows, Rows::Accepted(_)) {
            fields.extend([
                Field::new("_errors", DataType::new_list(DataType::Utf8, true), true),
                Field::new("_file", DataType::Utf8View, true),
                Field::new("_row", DataType::Int64, true),
                Field::new("_raw", DataType::Utf8View, true),
            ]);
        }
        Arc::new(Schema::new(fields))
    }

    pub(crate) fn start(&self) -> impl StepTask + use<> {
        Viewing {
            view: self.clone(),
            columns: self.columns(),
            schema: self.schema(),
            reasons: Reasons::of(&self.source),
            splits: VecDeque::new(),
            parts: VecDeque::new(),
            marks: Vec::new().into_iter(),
            verdict: Verdict::default(),
            rejects: Vec::new(),
            part_end: 0,
            current: None,
            rows: 0,
            metrics: TaskMetrics::default(),
        }
    }
}

struct Viewing {
    view: View,
    columns: Vec<usize>,
    schema: SchemaRef,
    reasons: Reasons,
    splits: VecDeque<JudgedSplit>,
    /// What is left of the current split.
    parts: VecDeque<PartitionedFile>,
    marks: std::vec::IntoIter<PackedMarks>,
    verdict: Verdict,
    /// For each of the verdict's sets of reasons, whether it rejects.
    rejects: Vec<bool>,
    /// The index in the split of the row after the current part.
    part_end: u64,
    current: Option<Reading>,
    rows: u64,
    metrics: TaskMetrics,
}

struct Reading {
    part: PartitionedFile,
    reader: PartitionedFileReader,
    /// The rows that have come, and how many must.
    rows: u64,
    expected: u64,
    /// For rejected or warned rows, the set of reasons of each.
    sets: Vec<u32>,
}

impl Viewing {
    fn open(&mut self, part: PartitionedFile) -> Result<Option<Reading>> {
        let (start, marks) = (self.part_end, self.marks.next());
        self.part_end += part.rows;
        let (mut only, mut sets) = (None, Vec::new());
        if !matches!(self.view.rows, Rows::Accepted(_)) {
            let rows: &mut Vec<u64> = only.insert(Vec::new());
            while let Some((row, set)) = self.verdict.next_before(self.part_end) {
                if self.rejects[set] == (self.view.rows == Rows::Rejected) {
                    rows.push(row - start);
                    sets.push(set as u32);
                }
            }
        }
        let expected = only.as_ref().map_or(part.rows, |rows| rows.len() as u64);
        if expected == 0 {
            return Ok(None);
        }
        let needs = needs(&self.view.source, self.columns.iter().copied());
        let marks = marks.filter(|_| only.is_some());
        let mut reader = PartitionedFileReader::open(&self.view.source, &part, &needs, only)?;
        if let Some((known, marks)) = reader.marks().zip(marks) {
            *known = marks.unpack();
        }
        Ok(Some(Reading { part, reader, rows: 0, expected, sets }))
    }

    fn read(&mut self, mut reading: Reading) -> Result<Pull> {
        let batch = reading.reader.next_batch()?;
        let rows = reading.rows + batch.as_ref().map_or(0, |batch| batch.rows as u64);
        if rows > reading.expected || (batch.is_none() && rows < reading.expected) {
            return Err(Error::changed(&reading.part.file_range.file.location));
        }
        let Some(batch) = batch else { return reading.reader.finish().map(|_| Pull::Busy) };
        let shown = match self.view.rows {
            Rows::Accepted(_) => self.accepted(&batch, self.part_end - reading.part.rows + reading.rows)?,
            Rows::Rejected | Rows::Warned => self.with_reasons(&batch, &reading)?,
        };
        self.current = Some(Reading { rows, ..reading });
        self.rows += shown.num_rows() as u64;
        Ok(if shown.num_rows() == 0 { Pull::Busy } else { Pull::Batch(shown) })
    }

    fn accepted(&mut self, batch: &Batch, first: u64) -> Result<RecordBatch> {
        let mut kept = BooleanBufferBuilder::new(batch.rows);
        kept.append_n(batch.rows, true);
        while let Some((row, set)) = self.verdict.next_before(first + batch.rows as u64) {
            kept.set_bit((row - first) as usize, !self.rejects[set]);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(batch.rows));
        let all = RecordBatch::try_new_with_options(self.schema.clone(), arrays(batch, &self.columns), &options)
            .or_internal()?;
        filter_record_batch(&all, &BooleanArray::new(kept.finish(), None)).or_internal()
    }

    fn with_reasons(&self, batch: &Batch, reading: &Reading) -> Result<RecordBatch> {
        let mut errors = ListBuilder::new(StringBuilder::new());
        for &set in &reading.sets[reading.rows as usize..][..batch.rows] {
            errors.append_value(self.verdict.sets[set as usize].iter().map(|&reason| Some(self.reasons.name(reason))));
        }
        let lines = batch.origins.iter().map(|origin| (reading.part.first_line + origin.line) as i64);
        let mut columns = arrays(batch, &self.columns);
        columns.extend([
            Arc::new(errors.finish()) as ArrayRef,
            take(
                &StringViewArray::from_iter_values([&reading.part.name]),
                &UInt32Array::from_value(0, batch.rows),
                None,
            )
            .or_internal()?,
            Arc::new(Int64Array::from_iter_values(lines)),
            Arc::new(StringViewArray::from_iter_values(batch.origins.iter().map(|origin| &origin.raw))),
        ]);
        RecordBatch::try_new(self.schema.clone(), columns).or_internal()
    }
}

impl StepTask for Viewing {
    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        self.splits.extend(parsed::<JudgedSplit>(&[batch])?);
        Ok(())
    }

    fn pull(&mut self, _: bool) -> Result<Pull> {
        if let Some(reading) = self.current.take() {
            return self.read(reading);
        } else if let Some(part) = self.parts.pop_front() {
            self.current = self.open(part)?;
        } else if let Some(split) = self.splits.pop_front() {
            self.metrics.add_split(&self.view.source, &split.split);
            self.verdict = Verdict::read(split.verdict.as_ref())?;
            self.rejects = self.verdict.sets.iter().map(|set| self.reasons.reject(set)).collect();
            self.marks = std::mem::take(&mut self.verdict.marks).into_iter();
            (self.parts, self.part_end) = (split.split.files.into(), 0);
        } else {
            return Ok(Pull::Idle);
        }
        Ok(Pull::Busy)
    }

    fn metrics(&self) -> TaskMetrics {
        TaskMetrics { rows: self.rows, ..self.metrics.clone() }
    }

    fn read_so_far(&self) -> (u64, u64) {
        (self.rows, self.metrics.weight)
    }
}
