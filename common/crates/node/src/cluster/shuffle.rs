//! Reads of shuffle files, held to the number of rows that their writers reported.
//!
//! Ballista reports some broken connections as Arrow errors, and takes a transfer that ends early for a whole one. So a
//! fetch failure is told by where it happened: in a shuffle reader, whatever its type or its text.

use std::sync::{Arc, OnceLock};
use std::task::{Poll, ready};

use arrow::array::RecordBatch;
use ballista_core::execution_plans::ShuffleReaderExec;
use ballista_core::serde::protobuf::PartitionStats;
use ballista_core::serde::scheduler::PartitionLocation;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::physical_plan::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, TryStreamExt, stream};
use thresher_common::plan::{Plan, WrapStreamExec};
use thresher_proto::{ShuffleBlock, ShuffleRead};

use super::FlightClients;

#[derive(Debug, Clone)]
pub struct FetchFailure {
    /// The stage whose output could not be read.
    pub stage: usize,
    pub cause: String,
}

/// What one task reads of other stages' output.
#[derive(Default)]
pub struct ShuffleReads {
    reads: Vec<ShuffleRead>,
    failure: Arc<OnceLock<FetchFailure>>,
}

impl ShuffleReads {
    /// Notes what the plan's shuffle readers are to read, and has each count its rows.
    pub fn check(&mut self, plan: Plan) -> Result<Plan> {
        let check = |plan: Plan| {
            let Some(reader) = plan.downcast_ref::<ShuffleReaderExec>() else { return Ok(Transformed::no(plan)) };
            let (stage, broadcast, failure) = (reader.stage_id, reader.broadcast, self.failure.clone());
            self.reads.push(read_of(stage, reader.partition.iter().flatten()));
            let expected: Vec<u64> = reader.partition.iter().map(|blocks| blocks.iter().map(rows).sum()).collect();
            Ok(Transformed::yes(WrapStreamExec::plan("CountedShuffleRead", plan, move |partition, batches| {
                let failure = failure.clone();
                let report = move |cause: &str| drop(failure.set(FetchFailure { stage, cause: cause.to_owned() }));
                counted(batches, expected[if broadcast { 0 } else { partition }], report)
            })))
        };
        plan.transform_up(check).data()
    }

    /// The first fetch that failed.
    pub fn failure(&self) -> Option<FetchFailure> {
        self.failure.get().cloned()
    }

    pub fn into_reads(self) -> Vec<ShuffleRead> {
        self.reads
    }
}

pub fn rows(location: &PartitionLocation) -> u64 {
    let statistics: PartitionStats = location.partition_stats.into();
    statistics.num_rows.max(0) as u64
}

pub fn read_of<'a>(stage: usize, locations: impl IntoIterator<Item = &'a PartitionLocation>) -> ShuffleRead {
    let block = |location: &PartitionLocation| ShuffleBlock {
        task: location.map_partition_id as u32,
        partition: location.partition_id.partition_id as u32,
        rows: rows(location),
    };
    ShuffleRead { stage: stage as u32, blocks: locations.into_iter().map(block).collect() }
}

/// All of one block, or why it could not be had.
pub async fn fetch(clients: &FlightClients, location: &PartitionLocation) -> Result<Vec<RecordBatch>, String> {
    let worker = &location.executor_meta;
    let batches = async {
        let mut client = clients.get(&worker.host, worker.port).await?;
        client.fetch_partition(&worker.id, &location.partition_id, location.file_id, location.layout(), false).await
    };
    let batches = batches.await.map_err(|error| error.to_string())?;
    counted(batches, rows(location), |_| {}).try_collect().await.map_err(|error| error.to_string())
}

/// Fails unless there are `expected` rows, and reports the cause of any failure.
fn counted(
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
    use arrow::array::RecordBatchOptions;
    use arrow::datatypes::Schema;

    use super::*;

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
            let read = counted(Box::pin(RecordBatchStreamAdapter::new(schema.clone(), arriving)), 10, report);
            assert_eq!(read.try_collect::<Vec<_>>().await.is_ok(), is_whole);
            assert_eq!(reported.get().is_none(), is_whole);
        }
    }
}
