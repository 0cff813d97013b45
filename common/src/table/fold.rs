//! The step that folds change events or snapshots into the versions of each key, and writes those.
//!
//! ```text
//! earlier versions ∪ new rows ─► HashRows ─► by key ─► sort by key and order ─► Fold ─► files, by EventKind
//! ```

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Date32Array, Int64Array, RecordBatch, new_null_array};
use arrow::compute::interleave;
use arrow::datatypes::{Date32Type, Decimal128Type, Int64Type, SchemaRef};
use serde::{Deserialize, Serialize};
use thresher_base::{OrInternal, Result};
use thresher_formats::output::value_text;
use thresher_sql::{ChangeTable, EventKind};
use thresher_storage::PendingFlushes;

use super::WriteTable;
use crate::quality::rows_without_nulls;
use crate::step::message::{MessageKind, Outbox};
use crate::step::{Pull, StepTask, TaskMetrics};

/// The columns that follow those of the table, by their distance from its last.
pub(crate) const KIND: usize = 0;
pub(crate) const DAY: usize = 1;
pub(crate) const KEY_HASH: usize = 2;
const ORDER_HASH: usize = 3;
pub(crate) const VALUES_HASH: usize = 4;
const TRACKED_HASH: usize = 5;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Fold {
    /// Its first partition column is the kind: `Open`, `Closed`, `Deleted`, or `Upsert` for a row of a late key.
    pub(crate) write: WriteTable,
    /// The number of the table's columns.
    pub(crate) width: usize,
    pub(crate) key: Vec<usize>,
    pub(crate) order_by: Vec<usize>,
    pub(crate) has_all_versions: bool,
    /// Empty for events.
    pub(crate) snapshots: Vec<Snapshot>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Snapshot {
    /// Since 1970.
    pub day: i32,
    /// Whether a key that it lacks is deleted.
    pub deletes: bool,
}

/// What a task has found, besides its files.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Tally {
    /// The rows that have the key and the order of another, and other values.
    pub conflicts: Faults,
    /// The rows with a null in their key or order.
    pub nulls: Faults,
    /// For each snapshot, how many keys it adds and how many it deletes.
    pub snapshots: Vec<(u64, u64)>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Faults {
    pub count: u64,
    /// The key and the order of one of them.
    pub example: Option<Vec<Option<String>>>,
}

impl Tally {
    pub fn add(&mut self, other: Self) {
        for (own, other) in [(&mut self.conflicts, other.conflicts), (&mut self.nulls, other.nulls)] {
            own.count += other.count;
            own.example = own.example.take().max(other.example);
        }
        self.snapshots.resize(other.snapshots.len(), (0, 0));
        self.snapshots
            .iter_mut()
            .zip(other.snapshots)
            .for_each(|(own, other)| *own = (own.0 + other.0, own.1 + other.1));
    }
}

impl Fold {
    /// What the partitions of the files of this kind start with.
    pub fn folder_of(kind: EventKind) -> String {
        format!("{}={}", ChangeTable::KIND, kind as usize)
    }

    pub(crate) fn start(
        &self,
        input: SchemaRef,
        pending_flushes: Option<Arc<PendingFlushes>>,
    ) -> Result<impl StepTask + use<>> {
        let schema = Arc::new(input.project(&Vec::from_iter(0..=self.width + KIND)).or_internal()?);
        Ok(FoldTask {
            step: self.clone(),
            writer: Box::new(self.write.start(schema.clone(), pending_flushes)?),
            schema,
            batches: Vec::new(),
            current: None,
            outgoing: Default::default(),
            tally: Tally { snapshots: vec![(0, 0); self.snapshots.len()], ..Tally::default() },
            rows: 0,
            has_ended: false,
        })
    }
}

/// An index into [`FoldTask::batches`], and one of a row there.
type Row = (usize, usize);

/// One row of the input.
#[derive(Clone, Copy)]
struct Event {
    row: Row,
    kind: EventKind,
    key: i128,
    order: i128,
    values: i128,
    tracked: i128,
    /// How many snapshots are folded once its own is.
    next_snapshot: usize,
}

/// What the events of one key have come to so far.
#[derive(Clone, Copy)]
struct Current {
    last: Event,
    /// The row at which its version began. `None` while it is deleted.
    since: Option<Row>,
    /// Whether a new event comes before one that was folded earlier.
    is_late: bool,
}

#[derive(Clone, Copy)]
enum Until {
    /// As its row says.
    Unchanged,
    Event(Row),
    Snapshot(usize),
}

/// A row to write: its values, and where its `valid_from` and `valid_to` are.
type Version = (Row, Row, Until);

struct FoldTask {
    step: Fold,
    writer: Box<dyn StepTask>,
    schema: SchemaRef,
    /// Those that `current` refers to, and then the one that is being folded.
    batches: Vec<RecordBatch>,
    current: Option<Current>,
    /// For each kind.
    outgoing: [Vec<Version>; EventKind::ALL.len()],
    tally: Tally,
    rows: u64,
    has_ended: bool,
}

impl FoldTask {
    fn fold(&mut self, event: Event) -> Result<()> {
        if self.current.is_some_and(|current| current.last.key != event.key) {
            self.finish_key();
        }
        if let EventKind::Open | EventKind::Deleted = event.kind {
            let since = (event.kind == EventKind::Open).then_some(event.row);
            self.current = Some(Current { last: event, since, is_late: self.current.is_some() });
            return Ok(());
        }
        if let Some(Current { last, .. }) = self.current.filter(|current| current.last.order == event.order) {
            if last.values != event.values && event.kind != EventKind::Held {
                self.note(|tally| &mut tally.conflicts, event.row)?;
            }
            return Ok(());
        }
        self.delete_if_absent(event.next_snapshot.saturating_sub(1));
        let before = self.current.unwrap_or(Current { last: event, since: None, is_late: false });
        if event.kind == EventKind::Held {
            self.current =
                Some(Current { last: Event { next_snapshot: event.next_snapshot, ..before.last }, ..before });
            return Ok(());
        }
        let goes_on = event.kind == EventKind::Upsert && event.tracked == before.last.tracked;
        match before.since {
            Some(since) if !goes_on => self.close(before.last.row, since, Until::Event(event.row)),
            Some(_) => {}
            None if event.next_snapshot > 0 => self.tally.snapshots[event.next_snapshot - 1].0 += 1,
            None => {}
        }
        let since = before.since.filter(|_| goes_on).or((event.kind == EventKind::Upsert).then_some(event.row));
        self.current = Some(Current { last: event, since, ..before });
        Ok(())
    }

    /// Ends the current version at the first snapshot before `end` that lacks its key.
    fn delete_if_absent(&mut self, end: usize) {
        let Some(current @ Current { last, since: Some(since), .. }) = self.current else { return };
        if let Some(snapshot) = (last.next_snapshot..end).find(|&snapshot| self.step.snapshots[snapshot].deletes) {
            self.close(last.row, since, Until::Snapshot(snapshot));
            self.tally.snapshots[snapshot].1 += 1;
            self.current = Some(Current { since: None, ..current });
        }
    }

    fn close(&mut self, row: Row, since: Row, until: Until) {
        if self.step.has_all_versions {
            self.outgoing[EventKind::Closed as usize].push((row, since, until));
        }
    }

    fn finish_key(&mut self) {
        self.delete_if_absent(self.step.snapshots.len());
        let Some(Current { last, since, is_late }) = self.current.take() else { return };
        let kind = match since {
            _ if is_late => EventKind::Upsert,
            Some(_) => EventKind::Open,
            None if self.step.snapshots.is_empty() => EventKind::Deleted,
            None => return,
        };
        self.outgoing[kind as usize].push((last.row, since.unwrap_or(last.row), Until::Unchanged));
    }

    fn note(&mut self, faults: fn(&mut Tally) -> &mut Faults, (batch, row): Row) -> Result<()> {
        let (faults, Fold { key, order_by, width, snapshots, .. }) = (faults(&mut self.tally), &self.step);
        faults.count += 1;
        if faults.example.is_none() {
            let shown = key.iter().chain(order_by).copied().chain((!snapshots.is_empty()).then_some(width + DAY));
            faults.example =
                Some(shown.map(|column| value_text(self.batches[batch].column(column), row)).collect::<Result<_>>()?);
        }
        Ok(())
    }

    fn write_outgoing(&mut self) -> Result<()> {
        let Fold { width, has_all_versions, snapshots, .. } = &self.step;
        let of_batches = |column: usize| Vec::from_iter(self.batches.iter().map(|batch| batch.column(column).clone()));
        let pick = |arrays: &[ArrayRef], rows: &[Row]| {
            interleave(&Vec::from_iter(arrays.iter().map(|array| &**array)), rows).or_internal()
        };
        for (kind, versions) in
            self.outgoing.iter_mut().map(std::mem::take).enumerate().filter(|(_, versions)| !versions.is_empty())
        {
            let rows = Vec::from_iter(versions.iter().map(|(row, ..)| *row));
            let values =
                (0..width - if *has_all_versions { 2 } else { 0 }).map(|column| pick(&of_batches(column), &rows));
            let mut columns = values.collect::<Result<Vec<_>>>()?;
            if *has_all_versions {
                let (from, to, batches) = (of_batches(width - 2), of_batches(width - 1), self.batches.len());
                let days: ArrayRef = match snapshots.is_empty() {
                    true => new_null_array(from[0].data_type(), 0),
                    false => Arc::new(Date32Array::from_iter_values(snapshots.iter().map(|snapshot| snapshot.day))),
                };
                let ends = versions.iter().map(|&((batch, row), _, until)| match until {
                    Until::Event(row) => row,
                    Until::Unchanged => (batches + batch, row),
                    Until::Snapshot(snapshot) => (2 * batches, snapshot),
                });
                columns.push(pick(&from, &Vec::from_iter(versions.iter().map(|(_, since, _)| *since)))?);
                columns.push(pick(&[from, to, vec![days]].concat(), &Vec::from_iter(ends))?);
            }
            columns.push(Arc::new(Int64Array::from_value(kind as i64, rows.len())));
            self.writer.push(RecordBatch::try_new(self.schema.clone(), columns).or_internal()?)?;
        }
        Ok(())
    }
}

impl StepTask for FoldTask {
    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        let (width, index) = (self.step.width, self.batches.len());
        self.batches.push(batch.clone());
        self.rows += batch.num_rows() as u64;
        let [keys, orders, values, tracked] = [KEY_HASH, ORDER_HASH, VALUES_HASH, TRACKED_HASH]
            .map(|hash| batch.column(width + hash).as_primitive::<Decimal128Type>().values());
        let (kinds, days) = (
            batch.column(width + KIND).as_primitive::<Int64Type>(),
            batch.column(width + DAY).as_primitive::<Date32Type>(),
        );
        let complete = rows_without_nulls(&Vec::from_iter(
            self.step.key.iter().chain(&self.step.order_by).map(|&column| batch.column(column).clone()),
        ));
        for at in 0..batch.num_rows() {
            let (row, kind) = ((index, at), EventKind::ALL[kinds.value(at) as usize]);
            match (kind, complete.as_ref().is_some_and(|rows| rows.is_null(at))) {
                (EventKind::Closed, _) => self.outgoing[kind as usize].push((row, row, Until::Unchanged)),
                (EventKind::Held, true) => {}
                (_, true) => self.note(|tally| &mut tally.nulls, row)?,
                (_, false) => {
                    let next_snapshot = self
                        .step
                        .snapshots
                        .partition_point(|snapshot| days.is_valid(at) && snapshot.day <= days.value(at));
                    self.fold(Event {
                        row,
                        kind,
                        key: keys[at],
                        order: orders[at],
                        values: values[at],
                        tracked: tracked[at],
                        next_snapshot,
                    })?;
                }
            }
        }
        self.write_outgoing()?;
        let earlier = std::mem::take(&mut self.batches);
        for (batch, _) in
            self.current.iter_mut().flat_map(|current| current.since.iter_mut().chain([&mut current.last.row]))
        {
            self.batches.push(earlier[std::mem::replace(batch, self.batches.len())].clone());
        }
        Ok(())
    }

    fn pull(&mut self, ended: bool) -> Result<Pull> {
        if !ended || std::mem::replace(&mut self.has_ended, true) {
            return self.writer.pull(ended);
        }
        self.finish_key();
        self.write_outgoing()?;
        let mut outbox = Outbox::default();
        outbox.send_json(0, MessageKind::Verdict, &self.tally)?;
        outbox.idle()
    }

    fn metrics(&self) -> TaskMetrics {
        TaskMetrics { rows: self.rows, ..self.writer.metrics() }
    }
}
