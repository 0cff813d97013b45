//! Keeps the type of the error that ends a task.
//!
//! **Upstream:** Ballista's shuffle writer wraps its input's error in a `BallistaError`, which has no `source`. That
//! cuts the chain of causes, so a transient error differs from a permanent one only in its text.
//!
//! **Here:** [`FirstError`] records the error below the writer, before Ballista sees it.

use std::sync::{Arc, OnceLock};

use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::TryStreamExt;
use thresher_base::Error;
use thresher_common::plan::{Plan, WrapStreamExec};
use thresher_sql::plan_error;

#[derive(Default)]
pub struct FirstError(Arc<OnceLock<Error>>);

impl FirstError {
    /// Wraps the input of a shuffle writer, so that its first error is recorded.
    pub fn watch(&self, plan: Plan) -> Plan {
        let first = self.0.clone();
        WrapStreamExec::plan("FirstError", plan, move |_, batches| {
            let (schema, first) = (batches.schema(), first.clone());
            let watched = batches.inspect_err(move |error| drop(first.set(plan_error("", error))));
            Box::pin(RecordBatchStreamAdapter::new(schema, watched))
        })
    }

    /// The error names no stage, since the coordinator adds that.
    pub fn get(&self) -> Option<Error> {
        self.0.get().cloned()
    }
}

#[cfg(test)]
mod tests {
    use datafusion::error::DataFusionError;
    use futures::TryStreamExt;

    use crate::workarounds::canary::start_shuffle_writer;

    #[tokio::test]
    async fn ballistas_shuffle_writer_hides_the_cause_of_an_error() {
        let folder = tempfile::tempdir().unwrap();
        let (input, mut output) = start_shuffle_writer(folder.path());
        input.unbounded_send(Err(DataFusionError::ResourcesExhausted("the cause".into()))).unwrap();
        let error = output.try_next().await.unwrap_err();
        assert!(error.to_string().contains("the cause"), "{error}");
        assert!(
            !matches!(error.find_root(), DataFusionError::ResourcesExhausted(_)),
            "Ballista now keeps the cause of a task's error: delete `workarounds/first_error.rs`"
        );
    }
}
