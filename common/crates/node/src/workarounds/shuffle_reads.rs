//! Checks each shuffle read against the number of rows that its writers reported.
//!
//! **Upstream:** Ballista takes a transfer that ends early for a complete one, and so loses rows in silence. It also
//! reports a connection that breaks during a transfer as an Arrow error, like that of any other operator.
//!
//! **Here:** every shuffle reader's rows are counted. Any error that comes out of a shuffle reader is a
//! [`FetchError`], whatever its type or its text.

use std::sync::{Arc, OnceLock};
use std::task::{Poll, ready};

use ballista_core::execution_plans::ShuffleReaderExec;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::physical_plan::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, stream};
use thresher_common::plan::{Plan, WrapStreamExec};
use thresher_proto::ShuffleRead;

use crate::shuffle::{describe_read, row_count};

#[derive(Debug, Clone)]
pub struct FetchError {
    /// The stage whose output could not be read.
    pub stage: usize,
    pub cause: String,
}

/// What one task reads of other stages' output.
#[derive(Default)]
pub struct ShuffleReads {
    reads: Vec<ShuffleRead>,
    first_error: Arc<OnceLock<FetchError>>,
}

impl ShuffleReads {
    /// Records the blocks that the plan's shuffle readers will read, and wraps each reader so that its rows are
    /// counted.
    pub fn watch(&mut self, plan: Plan) -> Result<Plan> {
        let wrap_reader = |plan: Plan| {
            let Some(reader) = plan.downcast_ref::<ShuffleReaderExec>() else { return Ok(Transformed::no(plan)) };
            let (stage, broadcast, first_error) = (reader.stage_id, reader.broadcast, self.first_error.clone());
            self.reads.push(describe_read(stage, reader.partition.iter().flatten()));
            let expected: Vec<u64> = reader.partition.iter().map(|blocks| blocks.iter().map(row_count).sum()).collect();
            Ok(Transformed::yes(WrapStreamExec::plan("CountedShuffleRead", plan, move |partition, batches| {
                let first_error = first_error.clone();
                let report = move |cause: &str| drop(first_error.set(FetchError { stage, cause: cause.to_owned() }));
                expect_rows(batches, expected[if broadcast { 0 } else { partition }], report)
            })))
        };
        plan.transform_up(wrap_reader).data()
    }

    /// The first fetch that failed.
    pub fn first_error(&self) -> Option<FetchError> {
        self.first_error.get().cloned()
    }

    pub fn into_reads(self) -> Vec<ShuffleRead> {
        self.reads
    }
}

/// Fails unless `batches` has `expected` rows, and passes the cause of any error to `report`.
pub fn expect_rows(
    mut batches: SendableRecordBatchStream,
    expected: u64,
    report: impl Fn(&str) + Send + 'static,
) -> SendableRecordBatchStream {
    let (schema, mut count, mut ended) = (batches.schema(), 0, false);
    let next = stream::poll_fn(move |context| {
        let next = if ended { None } else { ready!(batches.poll_next_unpin(context)) };
        let next = match next {
            Some(batch) => Some(batch.inspect(|batch| count += batch.num_rows() as u64)),
            None if std::mem::replace(&mut ended, true) || count == expected => None,
            None => Some(Err(exec_datafusion_err!("{count} rows arrived, but {expected} were written"))),
        };
        Poll::Ready(next.map(|batch| batch.inspect_err(|error| report(&error.to_string()))))
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, next))
}

#[cfg(test)]
mod tests {
    use arrow::array::{RecordBatch, RecordBatchOptions};
    use arrow::datatypes::Schema;
    use arrow::ipc::writer::StreamWriter;
    use ballista_core::client::BlockDataStream;
    use bytes::Bytes;
    use datafusion::error::DataFusionError;
    use futures::TryStreamExt;

    use super::*;
    use crate::workarounds::canary;

    #[tokio::test]
    async fn a_transfer_with_too_few_or_too_many_rows_is_a_fetch_failure() {
        let (schema, five_rows) = (Arc::new(Schema::empty()), RecordBatchOptions::new().with_row_count(Some(5)));
        let batch = RecordBatch::try_new_with_options(schema.clone(), Vec::new(), &five_rows).unwrap();
        for (batches, is_whole) in [(1, false), (2, true), (3, false)] {
            let arriving = stream::iter(vec![batch.clone(); batches]).map(Ok);
            let reported = Arc::new(OnceLock::new());
            let report = {
                let reported = reported.clone();
                move |cause: &str| drop(reported.set(cause.to_owned()))
            };
            let read = expect_rows(Box::pin(RecordBatchStreamAdapter::new(schema.clone(), arriving)), 10, report);
            assert_eq!(read.try_collect::<Vec<_>>().await.is_ok(), is_whole);
            assert_eq!(reported.get().is_none(), is_whole);
        }
    }

    /// Ballista receives a block of two batches without its last 20 bytes, and then `end`.
    async fn receive_truncated_block(end: Option<DataFusionError>) -> Result<Vec<RecordBatch>> {
        let batch = canary::batch();
        let mut writer = StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
        writer.write(&batch).unwrap();
        writer.write(&batch).unwrap();
        let block = Bytes::from(writer.into_inner().unwrap());
        let mut received = vec![Ok(block.slice(..block.len() - 20))];
        received.extend(end.map(Err));
        BlockDataStream::try_new(stream::iter(received)).await?.try_collect().await
    }

    #[tokio::test]
    async fn ballista_accepts_a_transfer_that_ends_early() {
        assert!(
            receive_truncated_block(None).await.is_ok_and(|batches| batches.len() == 1),
            "Ballista now notices a truncated block: delete the counting of rows in `workarounds/shuffle_reads.rs`"
        );
    }

    #[tokio::test]
    async fn ballista_reports_a_broken_connection_as_an_arrow_error() {
        let reset = DataFusionError::IoError(std::io::ErrorKind::ConnectionReset.into());
        assert!(
            matches!(receive_truncated_block(Some(reset)).await, Err(DataFusionError::ArrowError(..))),
            "Ballista now keeps the type of a transport error: delete `FetchError` in `workarounds/shuffle_reads.rs`"
        );
    }
}
