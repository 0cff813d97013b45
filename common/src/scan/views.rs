//! Keeps string views from holding on to more than their own texts.
//!
//! A view array lists the buffers that its texts lie in. Filtering it keeps them all, and concatenating arrays joins
//! their lists. Each batch that a join takes from its build side copies that list, and a shuffle writes every buffer.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, StringViewArray};
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;

const MAX_BUFFERS: usize = 4;

/// The memory that a batch's values take, without what it only shares a buffer with.
pub fn used_bytes(batch: &RecordBatch) -> usize {
    let of_column = |column: &ArrayRef| match column.as_string_view_opt() {
        Some(texts) => texts.views().inner().len() + texts.total_buffer_bytes_used(),
        None if column.data_type().is_nested() => column.get_array_memory_size(),
        None => column.to_data().get_slice_memory_size().unwrap_or_else(|_| column.get_array_memory_size()),
    };
    batch.columns().iter().map(of_column).sum()
}

/// Copies the texts of each column that uses less than half of its buffers.
pub fn compact_if_sparse(batch: &RecordBatch) -> Result<RecordBatch, ArrowError> {
    compact_where(batch, |texts| {
        let held: usize = texts.data_buffers().iter().map(|buffer| buffer.capacity().max(buffer.len())).sum();
        held > 0 && held > 2 * texts.total_buffer_bytes_used()
    })
}

/// One batch whose columns have few buffers.
pub fn concat_compactly(schema: &SchemaRef, batches: Vec<RecordBatch>) -> Result<RecordBatch, ArrowError> {
    let all = concat_batches(schema, &batches)?;
    drop(batches);
    compact_where(&all, |texts| texts.data_buffers().len() > MAX_BUFFERS)
}

fn compact_where(batch: &RecordBatch, test: impl Fn(&StringViewArray) -> bool) -> Result<RecordBatch, ArrowError> {
    let compact = |column: &ArrayRef| match column.as_string_view_opt() {
        Some(texts) if test(texts) => Arc::new(texts.gc()),
        _ => column.clone(),
    };
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    RecordBatch::try_new_with_options(batch.schema(), batch.columns().iter().map(compact).collect(), &options)
}
