//! Builds and cuts plans for the canaries, with nothing but DataFusion and Ballista.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use ballista_core::JobId;
use ballista_core::execution_plans::ShuffleWriterExec;
use ballista_scheduler::planner::{DefaultDistributedPlanner, DistributedPlanner};
use datafusion::common::Result;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, SendableRecordBatchStream};
use datafusion::prelude::SessionConfig;
use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use parking_lot::Mutex;
use thresher_common::plan::Plan;

/// Two rows of one column, [`key`].
pub fn batch() -> RecordBatch {
    let keys: ArrayRef = Arc::new(Int64Array::from(vec![1, 2]));
    RecordBatch::try_from_iter_with_nullable([("key", keys, true)]).unwrap()
}

pub fn key() -> Arc<dyn PhysicalExpr> {
    Arc::new(Column::new("key", 0))
}

/// Gives one [`batch`] in each partition.
pub fn scan(partitions: usize) -> Plan {
    MemorySourceConfig::try_new_exec(&vec![vec![batch()]; partitions], batch().schema(), None).unwrap()
}

pub fn job_id() -> JobId {
    JobId::from("canary".to_owned())
}

/// The plan of each stage, with its shuffle writer at the root. The last stage gives the result.
pub fn cut_into_stages(plan: Plan) -> Vec<Plan> {
    let config = SessionConfig::new().with_target_partitions(4).with_round_robin_repartition(false);
    let stages = DefaultDistributedPlanner::new().plan_query_stages(&job_id(), plan, config.options()).unwrap();
    stages.into_iter().map(|stage| stage as Plan).collect()
}

/// The topmost operator of this type.
pub fn find<T: ExecutionPlan>(plan: &Plan) -> Option<&T> {
    plan.downcast_ref().or_else(|| plan.children().into_iter().find_map(find))
}

#[derive(Debug)]
struct ChannelPartition {
    schema: arrow::datatypes::SchemaRef,
    receiver: Mutex<Option<UnboundedReceiver<Result<RecordBatch>>>>,
}

impl PartitionStream for ChannelPartition {
    fn schema(&self) -> &arrow::datatypes::SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), self.receiver.lock().take().unwrap()))
    }
}

/// Starts a shuffle writer of one partition. Gives the channel from which it reads, and its output.
pub fn start_shuffle_writer(folder: &Path) -> (UnboundedSender<Result<RecordBatch>>, SendableRecordBatchStream) {
    let (sender, receiver) = unbounded();
    let partition = Arc::new(ChannelPartition { schema: batch().schema(), receiver: Mutex::new(Some(receiver)) });
    let input = StreamingTableExec::try_new(batch().schema(), vec![partition], None, [], false, None).unwrap();
    let writer = ShuffleWriterExec::try_new(job_id(), 1, Arc::new(input), folder.display().to_string()).unwrap();
    (sender, writer.execute(0, Arc::default()).unwrap())
}
