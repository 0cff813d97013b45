//! Inputs of an exchange that spill at the same moment, with our options and with DataFusion's.

use std::sync::{Arc, Barrier};
use std::time::Duration;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::common::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::disk_manager::DiskManager;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::spill_file::{SpillFile, TempFileFactory};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, SpillMetrics};
use datafusion::physical_plan::spill::spill_pool::mpsc_channel;
use futures::StreamExt;

use crate::session::{Joins, session};

/// Gives no file until two are asked for.
struct TwoAtOnce(Barrier, Arc<DiskManager>);

impl TempFileFactory for TwoAtOnce {
    fn create_temp_file(&self, description: &str) -> Result<Arc<dyn SpillFile>> {
        self.0.wait();
        self.1.create_tmp_file(description)
    }
}

/// Whether the batches of two inputs that spill at once can both be read while those inputs live.
async fn both_arrive(options: &ConfigOptions, patience: Duration) -> bool {
    let files = TwoAtOnce(Barrier::new(2), Arc::new(DiskManager::builder().build().unwrap()));
    let disk = DiskManager::builder().with_temp_file_factory(Arc::new(files));
    let runtime = RuntimeEnvBuilder::new().with_disk_manager_builder(disk).build_arc().unwrap();
    let batch = RecordBatch::try_from_iter([("n", Arc::new(Int64Array::from(vec![1])) as ArrayRef)]).unwrap();
    let manager = SpillManager::new(runtime, SpillMetrics::new(&ExecutionPlanMetricsSet::new(), 0), batch.schema());
    let (writer, mut reader) = mpsc_channel(options.execution.max_spill_file_size_bytes.get(), Arc::new(manager));
    std::thread::scope(|scope| {
        scope.spawn(|| writer.push_batch(&batch).unwrap());
        scope.spawn(|| writer.push_batch(&batch).unwrap());
    });
    assert_eq!(reader.next().await.unwrap().unwrap(), batch);
    tokio::time::timeout(patience, reader.next()).await.is_ok_and(|second| second.unwrap().unwrap() == batch)
}

#[tokio::test]
async fn inputs_that_spill_at_once_are_both_read() {
    let session = session(2, Arc::default(), Joins::Hash);
    assert!(both_arrive(session.config_options(), Duration::from_secs(60)).await);
}

#[tokio::test]
async fn datafusion_still_waits_at_the_older_file() {
    assert!(
        !both_arrive(&ConfigOptions::new(), Duration::from_millis(500)).await,
        "DataFusion's exchange now reads both files: delete `workarounds::exchange_spill_deadlock`"
    );
}
