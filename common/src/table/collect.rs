//! The step that counts a query's rows, and sends the first of them to the coordinator as text.

use arrow::array::RecordBatch;
use arrow::compute::{SortColumn, concat_batches, lexsort_to_indices, take_record_batch};
use serde::{Deserialize, Serialize};
use thresher_base::{OrInternal, Result};
use thresher_formats::output::value_text;

use crate::step::message::{MessageKind, Outbox};
use crate::step::{Pull, StepTask, TaskMetrics};

/// Its input has one partition.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Collect {
    /// How many rows to send. They are the first in the order of their values, so they do not depend on the tasks.
    pub limit: usize,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Collected {
    pub count: u64,
    pub rows: Vec<Vec<Option<String>>>,
}

impl Collect {
    pub(crate) fn start(&self) -> impl StepTask + use<> {
        CollectTask { limit: self.limit, count: 0, kept: Vec::new(), done: false }
    }
}

struct CollectTask {
    limit: usize,
    count: u64,
    kept: Vec<RecordBatch>,
    done: bool,
}

impl CollectTask {
    fn keep_first(&mut self) -> Result<()> {
        let Some(schema) = self.kept.first().map(RecordBatch::schema) else { return Ok(()) };
        let all = concat_batches(&schema, &self.kept).or_internal()?;
        let columns: Vec<_> =
            all.columns().iter().map(|values| SortColumn { values: values.clone(), options: None }).collect();
        let limit = self.limit.min(all.num_rows());
        self.kept = vec![match lexsort_to_indices(&columns, Some(limit)) {
            Ok(first) => take_record_batch(&all, &first).or_internal()?,
            // Some types have no order.
            Err(_) => all.slice(0, limit),
        }];
        Ok(())
    }
}

impl StepTask for CollectTask {
    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        self.count += batch.num_rows() as u64;
        self.kept.push(batch);
        if self.count > self.limit as u64 { self.keep_first() } else { Ok(()) }
    }

    fn pull(&mut self, ended: bool) -> Result<Pull> {
        if !ended || std::mem::replace(&mut self.done, true) {
            return Ok(Pull::Idle);
        }
        self.keep_first()?;
        let mut rows = Vec::new();
        for batch in &self.kept {
            for row in 0..batch.num_rows() {
                rows.push(batch.columns().iter().map(|column| value_text(column, row)).collect::<Result<_>>()?);
            }
        }
        let mut outbox = Outbox::default();
        outbox.send_json(0, MessageKind::Outcome, &Collected { count: self.count, rows })?;
        outbox.idle()
    }

    fn metrics(&self) -> TaskMetrics {
        TaskMetrics::rows(self.count)
    }
}
