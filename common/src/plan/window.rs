//! Keeps window functions within `--memory`.
//!
//! **Upstream:** DataFusion's window operators hold rows without asking the memory pool. `WindowAggExec` holds all its
//! input, and `BoundedWindowAggExec` all rows whose frame has not ended, which may be all that share an ORDER BY value.
//!
//! **Here:** the first is given its input a few partitions at a time. The rows that either holds are reserved, so a
//! partition that is too large fails with a clear message.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::{concat, partition};
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr_common::utils::evaluate_expressions_to_arrays;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{ExecutionPlan, SendableRecordBatchStream, WindowExpr};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use thresher_base::Error;
use thresher_base::limits::BATCH_ROWS;
use thresher_sql::external;

use super::wrap::{ReplaceStreamExec, StreamExec};
use super::{Plan, with_children};
use crate::scan::{compact_if_sparse, concat_compactly, used_bytes};

/// Rows are held once as they arrive, and once more when they are concatenated.
const COPIES: usize = 2;

pub(super) fn within_memory(plan: Plan) -> Result<Plan> {
    if plan.is::<BoundedWindowAggExec>() {
        return Ok(ReplaceStreamExec::plan(plan, execute_bounded));
    }
    Ok(if plan.is::<WindowAggExec>() { ReplaceStreamExec::plan(plan, execute_by_partition) } else { plan })
}

/// The memory of the rows that a window has taken in and not yet given out.
struct HeldRows {
    reservation: MemoryReservation,
    /// The rows and the bytes of each batch.
    batches: VecDeque<(usize, usize)>,
}

impl HeldRows {
    fn new(context: &TaskContext) -> Self {
        Self { reservation: MemoryConsumer::new("window").register(context.memory_pool()), batches: VecDeque::new() }
    }

    fn add(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        let batch = compact_if_sparse(batch)?;
        let bytes = COPIES * used_bytes(&batch);
        // The pool may be full of what others hold, and a few batches are no large partition.
        match self.batches.len() {
            ..4 => self.reservation.grow(bytes),
            _ => self
                .reservation
                .try_grow(bytes)
                .map_err(|_| external(Error::Memory { stage: String::new(), in_window: true }))?,
        }
        self.batches.push_back((batch.num_rows(), bytes));
        Ok(batch)
    }

    fn release(&mut self, mut rows: usize) {
        while let Some((_, bytes)) = self.batches.pop_front_if(|(own, _)| *own <= rows).inspect(|(own, _)| rows -= own)
        {
            self.reservation.shrink(bytes);
        }
        self.batches.iter_mut().take(1).for_each(|(own, _)| *own -= rows);
    }
}

fn execute_bounded(plan: &Plan, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
    let (input, held) = (plan.children()[0], Arc::new(Mutex::new(HeldRows::new(&context))));
    let taking = held.clone();
    let rows = input.execute(partition, context.clone())?.map(move |batch| taking.lock().add(&batch?));
    let input = StreamExec::plan(input, Box::pin(RecordBatchStreamAdapter::new(input.schema(), rows)));
    let output = with_children(plan.clone(), vec![input])?.execute(partition, context)?;
    let output = output.inspect_ok(move |batch| held.lock().release(batch.num_rows()));
    Ok(Box::pin(RecordBatchStreamAdapter::new(plan.schema(), output)))
}

fn execute_by_partition(plan: &Plan, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
    let Some(window) = plan.downcast_ref::<WindowAggExec>() else { return plan.execute(partition, context) };
    let task = WindowTask {
        held: HeldRows::new(&context),
        input: Some(window.input().execute(partition, context)?),
        keys: window.window_expr().first().map_or_else(Vec::new, |function| function.partition_by().to_vec()),
        functions: window.window_expr().to_vec(),
        schema: window.schema(),
        open: Vec::new(),
    };
    let results = stream::try_unfold(task, |mut task| async {
        Ok::<_, datafusion::error::DataFusionError>(task.next().await?.map(|rows| (rows, task)))
    });
    let in_batches = |rows: RecordBatch| {
        let starts = (0..rows.num_rows()).step_by(BATCH_ROWS);
        stream::iter(starts.map(move |start| Ok(rows.slice(start, BATCH_ROWS.min(rows.num_rows() - start)))))
    };
    Ok(Box::pin(RecordBatchStreamAdapter::new(plan.schema(), results.map_ok(in_batches).try_flatten())))
}

/// Its input is sorted by `keys`.
struct WindowTask {
    input: Option<SendableRecordBatchStream>,
    keys: Vec<PhysicalExprRef>,
    functions: Vec<Arc<dyn WindowExpr>>,
    schema: SchemaRef,
    /// Rows of which the last partition may go on.
    open: Vec<RecordBatch>,
    held: HeldRows,
}

impl WindowTask {
    /// The result for some whole partitions.
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        while let Some(input) = &mut self.input {
            let Some(batch) = input.try_next().await? else { break };
            let batch = self.held.add(&batch)?;
            let last_start = self.partitions(&batch)?.last().map_or(0, |rows| rows.start);
            let is_new = match self.open.last().filter(|_| last_start == 0 && batch.num_rows() > 0) {
                Some(open) => {
                    let boundary = vec![open.slice(open.num_rows() - 1, 1), batch.slice(0, 1)];
                    self.partitions(&concat_compactly(&batch.schema(), boundary)?)?.len() > 1
                }
                None => last_start > 0,
            };
            if is_new {
                let rest = vec![batch.slice(last_start, batch.num_rows() - last_start)];
                let mut whole = std::mem::replace(&mut self.open, rest);
                whole.push(batch.slice(0, last_start));
                return self.evaluate(whole);
            }
            self.open.extend((batch.num_rows() > 0).then_some(batch));
        }
        self.input = None;
        let last = std::mem::take(&mut self.open);
        self.evaluate(last)
    }

    fn partitions(&self, rows: &RecordBatch) -> Result<Vec<std::ops::Range<usize>>> {
        if self.keys.is_empty() || rows.num_rows() == 0 {
            return Ok(std::iter::once(0..rows.num_rows()).collect());
        }
        Ok(partition(&evaluate_expressions_to_arrays(&self.keys, rows)?)?.ranges())
    }

    fn evaluate(&mut self, batches: Vec<RecordBatch>) -> Result<Option<RecordBatch>> {
        let Some(schema) = batches.first().map(RecordBatch::schema) else { return Ok(None) };
        let rows = concat_compactly(&schema, batches)?;
        let (partitions, mut columns) = (self.partitions(&rows)?, rows.columns().to_vec());
        for function in &self.functions {
            let results = partitions.iter().map(|own| function.evaluate(&rows.slice(own.start, own.len())));
            let results = results.collect::<Result<Vec<ArrayRef>>>()?;
            columns.push(concat(&Vec::from_iter(results.iter().map(AsRef::as_ref)))?);
        }
        self.held.release(rows.num_rows());
        Ok(Some(RecordBatch::try_new(self.schema.clone(), columns)?))
    }
}
